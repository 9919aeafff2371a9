"""read_sbml(): an SBML model as a System."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.exchange.documents import path_of
from kbinn_tf.exchange.equations import Equations
from kbinn_tf.exchange.events import Events
from kbinn_tf.exchange.formulas import Program, named
from kbinn_tf.exchange.network import network_of
from kbinn_tf.model.parts import OptionalOutput, Parameter
from kbinn_tf.model.system import System, names


def read_sbml(path: str | os.PathLike[str]) -> System:
    """The model in an SBML file, with every parameter fixed at the file's value.

    `with_parameters(free=[...])` frees those to fit. Each species and each variable of a rule is an output, and
    `read_record` reads those that a file has. Needs the extra "petab".
    """
    path = path_of(path)
    network = network_of(path)
    equations = Equations(network)
    try:
        events = Events(equations, process_noise=None)
        states = events.states
        outputs = [name for name in network.observable if name not in equations.parameters] or names(states)
        readings = {name: equations.resolved(named(name), "An output") for name in outputs[: limits.MAX_CHANNELS]}
        return System(
            name=network.name,
            states=[*states, *equations.delayed_states()],
            parameters=[Parameter(name, value, fixed=True) for name, value in equations.parameters.items()],
            dynamics=events.dynamics,
            outputs=[OptionalOutput(name) for name in readings],
            measurement=None if readings.keys() <= set(names(states)) else _SpeciesOutputs(Program(readings)),
            events=events.events,
            triggers=events.triggers,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


class _SpeciesOutputs:
    def __init__(self, program: Program) -> None:
        self._program = program

    def __call__(self, x: Any, u: Any, p: Any, t: Any) -> Mapping[str, Any]:
        return _OnRequest(self._program(x, u, p, t))


class _OnRequest(dict[str, Any]):
    """Lists none of its entries, so that a copy of the system with fewer outputs can keep the measurement."""

    def __iter__(self) -> Iterator[str]:
        return iter(())
