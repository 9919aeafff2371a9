"""The dynamics, the measurement and a step in time, with the fitted values and their covariance."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError
from kbinn_tf.export.casadi import stepping
from kbinn_tf.export.casadi.printing import library, printed
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.equation import Equation
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, scalars_of
from kbinn_tf.model.components import by_component
from kbinn_tf.model.hidden import Median, Setting
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import check_conditions, series_of
from kbinn_tf.model.system import System, names

_SYMBOLS = list("xupt")
# A failure gives NaN and no error, so that an optimiser can step back from it.
_ROOT_OPTIONS = {"abstol": 0.0, "abstolStep": 1e-13, "max_iter": 400, "error_on_fail": False}
# As shares of a residual's terms and of 1 + |start|: what counts as a root, and how far from a start the search begins,
# since a flow's square has no slope at zero.
_SOLVED = 1e-8
_NUDGE = 1e-6


class CasadiModel:
    """The functions take the columns x, u and p in the order of the names, and the time t. They have no noise.

    Attributes:
        dynamics, measurement: The rates and the outputs. Algebraic states are solved from their values in x, and have
            the rate zero.
        residuals: Those of the algebraic states, at x as it is.
        parameters: The fitted values, to be passed as p. The fixed ones and a function's weights are among them.
        covariance: Theirs. It is zero for a fixed one, and has infinity on its diagonal for one that is undetermined.
        states, inputs, outputs, parameter_names: The names, with a vector's by component. A rotation is a quaternion,
            and the inner points of the delays' histories are the last states.
        algebraic: The names of the algebraic states.
    """

    def __init__(self, fitted: Fitted, record: int, values: np.ndarray) -> None:
        system = fitted.system
        model = fitted.model
        self._fitted = fitted
        self._record = record
        self._values = values
        self._listed = [place for place, each in enumerate(system.parameters) if not isinstance(each, Median | Setting)]
        self.states = names(system.states)
        self.inputs = names(system.inputs)
        self.outputs = names(system.outputs)
        self.parameter_names = [system.parameters[place].name for place in self._listed]
        self.algebraic = [self.states[place] for place in model.constraints.places]
        self.parameters = values[self._listed]
        self.covariance = _covariance(fitted, record)[np.ix_(self._listed, self._listed)]

        casadi = library()
        sizes = model.states, model.inputs, len(self._listed), 1
        self._point = [casadi.SX.sym(*each) for each in zip(_SYMBOLS, sizes, strict=True)]
        x = self._point[0]
        written = self._printed(model.f.as_written)
        lower, upper = map(casadi.DM, (model.lower, model.upper))
        held = casadi.logic_or((x <= lower) * (written < 0), (x >= upper) * (written > 0)) if model.bounded else 0
        rates = casadi.if_else(casadi.logic_or(held, casadi.DM(model.constraints.roots)), 0, written)
        outputs = self._printed(model.g.as_written) if model.g else x[list(model.read_states or ())]
        self.residuals = self._function("residuals", written[model.constraints.places, :])
        self.dynamics = self._solving(self._function("dynamics", rates))
        self.measurement = self._solving(self._function("measurement", outputs))

    def __repr__(self) -> str:
        return f"CasadiModel({self._fitted.system.name!r}, states={self.states}, inputs={self.inputs})"

    def step(self, sample_time: float, substeps: int | None = None) -> Any:
        """The function from x at t to the states that much later, under a constant u.

        It takes so many steps of the classical Runge-Kutta method. By default they are enough for a relative error of
        1e-8 in the range of the fitted records, and a model that would need hundreds gets CVODES.
        """
        if isinstance(sample_time, bool) or not isinstance(sample_time, numbers.Real) or not 0 < sample_time < np.inf:
            raise InputError(f"sample_time is {sample_time!r}. Give a positive number.")
        if substeps is not None and not (isinstance(substeps, numbers.Integral) and 0 < substeps <= stepping.MOST):
            raise InputError(
                f"substeps is {substeps!r}. Give a whole number from 1 to {stepping.MOST}, or leave it out."
            )
        return stepping.step_function(self._plant, float(sample_time), substeps)

    @functools.cached_property
    def _plant(self) -> stepping.Stepped:
        casadi = library()
        model = self._fitted.model
        x = casadi.fmin(casadi.fmax(self._point[0], model.lower), model.upper) if model.bounded else self._point[0] * 1
        for first in model.quaternions:
            x[first : first + 4] /= casadi.norm_2(x[first : first + 4])
        settled = self._solving(self._function("settled", x))
        return stepping.Stepped(
            self.dynamics, settled, *stepping.probes_of(self._fitted, self._record), self.parameters
        )

    def _function(self, name: str, value: Any) -> Any:
        return library().Function(name, self._point, [value], _SYMBOLS, [name])

    def _printed(self, equation: Equation) -> Any:
        """Its results at zero noise."""
        model = self._fitted.model
        sizes = model.states, model.inputs, model.parameters, 1

        def evaluated(*point: tf.Tensor) -> list[tf.Tensor]:
            arguments = [each for part in point for each in tf.unstack(part)]
            noise = [tf.zeros_like(arguments[-1])] * (equation.arguments - len(arguments))
            return equation([*arguments, *noise])

        unroller = Unroller()
        x, u, p, t = (unroller.inputs(*each, 1) for each in zip(_SYMBOLS, sizes, strict=True))
        known = self._values.astype(object)[:, None]
        known[self._listed] = p[: len(self._listed)]
        try:
            results = unroller.call(graph_function(evaluated, *(floats(size, 1) for size in sizes)), x, u, known, t)
            symbols = {name: library().vertsplit(each) for name, each in zip(_SYMBOLS, self._point, strict=True)}
            return printed([scalars_of(each).item() for each in results], symbols)
        except NoScalarForm as error:
            raise InputError(
                f"{equation.role} uses the operation {error}, which CasADi does not have. Write it with arithmetic and "
                "elementary functions."
            ) from None

    def _solving(self, function: Any) -> Any:
        """The same with the algebraic states solved first."""
        if not self.algebraic:
            return function
        casadi = library()
        x, *others = (casadi.MX.sym(name, each.numel()) for name, each in zip(_SYMBOLS, self._point, strict=True))
        value = function(self._roots(x, *others), *others)
        return casadi.Function(function.name(), [x, *others], [value], _SYMBOLS, function.name_out())

    @functools.cached_property
    def _roots(self) -> Callable[..., Any]:
        """x with the algebraic states solved, on MX. It is NaN where there is no root."""
        casadi = library()
        places = self._fitted.model.constraints.places
        roots = casadi.SX.sym("roots", len(places))

        def replaced(x: Any, values: Any) -> Any:
            entries = casadi.vertsplit(x)
            for place, value in zip(places, casadi.vertsplit(values), strict=True):
                entries[place] = value
            return casadi.vertcat(*entries)

        residuals = self.residuals(replaced(self._point[0], roots), *self._point[1:])
        point = casadi.vertcat(*self._point)
        problem = {"x": roots, "p": point, "g": residuals}
        finder = casadi.rootfinder("roots", "newton", problem, _ROOT_OPTIONS)
        errors = self.residuals(*self._point)
        terms = casadi.fabs(casadi.jacobian(errors, point)) @ (casadi.fabs(point) + _SOLVED)
        exists = self._function("exists", casadi.logic_all(casadi.fabs(errors) <= _SOLVED * terms))

        def solved(x: Any, *others: Any) -> Any:
            start = x[places] + _NUDGE * (1 + casadi.fabs(x[places]))
            found = replaced(x, finder(start, casadi.vertcat(x, *others)))
            return found * casadi.if_else(exists(found, *others), 1, np.nan)

        return solved


def casadi_model(fitted: Fitted, record: int, constants: Mapping[str, float] | None) -> CasadiModel:
    library()
    system = fitted.system
    _check_plain(system)
    constants = by_component(constants, names(system.parameters), "The constant")
    given = series_of(Record([0.0], {}, constants=constants, name="to_casadi"), ["y"], [])
    check_conditions(given, system.states, system.parameters)
    pairs = zip(names(system.parameters), fitted.by_record[record], strict=True)
    return CasadiModel(fitted, record, np.array([given.constants.get(*each) for each in pairs], float))


def _check_plain(system: System) -> None:
    """A function of x, u, p and t has no jumps and no memory."""
    for number, trigger in enumerate(system.triggers, 1):
        raise InputError(
            f"CasADi's functions cannot hold trigger {number}, which makes {_listed(trigger.set)} jump. Write it as a "
            "steep but smooth force, or use export_c, whose model has triggers."
        )
    for event in system.events:
        raise InputError(
            f"CasADi's functions cannot hold the system's event on {_listed(event.amounts)}. Give the events to the "
            "records instead, or make them an input."
        )
    for signal in (each for each in system.inputs if each.delay != 0):
        raise InputError(
            f'CasADi\'s functions cannot hold the dead time of the input "{signal.name}". Let the input drive a fast '
            "state, and delay that by kb.Delayed; or use linearise().to_control()."
        )


def _listed(states: Sequence[str] | Mapping[str, Any]) -> str:
    return ", ".join(f'"{name}"' for name in states)


def _covariance(fitted: Fitted, record: int) -> np.ndarray:
    """Of all the system's parameters."""
    free = fitted.free
    own = free.index[record, free.columns]
    covariance = np.zeros((fitted.model.parameters,) * 2)
    covariance[np.ix_(free.columns, free.columns)] = fitted.firm.take(own)
    undetermined = free.columns[fitted.numbers.undetermined[own] | np.isinf(fitted.numbers.quantile)]
    covariance[undetermined, undetermined] = np.inf
    return covariance
