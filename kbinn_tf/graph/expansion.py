"""A system with unknown functions and populations, rewritten as one that has only plain parameters.

A function becomes its weights and settings. A parameter that varies becomes a value for each record and a median. So
the networks, the filter and the exports need nothing new, and only `problem.shrinkage` ties these numbers together.
"""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.equation import Equation
from kbinn_tf.graph.forms import Form
from kbinn_tf.graph.network_forms import form_of
from kbinn_tf.graph.sensors import shapes_of
from kbinn_tf.graph.tracing import Values
from kbinn_tf.model.components import with_wholes
from kbinn_tf.model.functions import Curve, Network
from kbinn_tf.model.hidden import MARK, Effect, Hidden, Median, Setting, Weight
from kbinn_tf.model.parts import Parameter, bounds
from kbinn_tf.model.system import System, names, wholes_of

# Marks in a graph what a function is called with, and its place among the system's functions.
_ARGUMENTS = "kbinn_arguments_"


class Placed(NamedTuple):
    """A function, with the columns of its numbers among an expanded system's parameters."""

    form: Form
    weights: slice
    settings: slice

    @property
    def name(self) -> str:
        return self.form.declared.name


def expanded(system: System) -> System:
    """The system itself, if it has nothing to expand."""
    system = _with_shapes(system)
    declared: Sequence[Any] = system.parameters
    if not any(isinstance(each, Curve | Network) or each.varies for each in declared):
        return system
    parameters = [part for each in declared for part in _parts(each)]
    count = sum(isinstance(each, Weight) for each in parameters)
    if count > limits.MAX_WEIGHTS:
        raise InputError(
            f'System "{system.name}": its functions have {count:,} weights; the limit is {limits.MAX_WEIGHTS:,}. '
            "Use fewer or smaller ones."
        )
    plain = dataclasses.replace(system, parameters=parameters)
    if not count:
        return plain
    sensor = system.measurement and WithFunctions(system.measurement, plain)
    return dataclasses.replace(plain, dynamics=WithFunctions(system.dynamics, plain), measurement=sensor)


def _with_shapes(system: System) -> System:
    """With the parameters of its sensors' distributions, unless it declares those itself."""
    declared = {each.name: each for each in system.parameters}
    shapes = [shape for output in system.outputs for shape in shapes_of(output)]
    for shape in shapes:
        own = declared.get(shape.name, shape)
        if not isinstance(own, Parameter) or (own.guess if own.fixed else bounds(own)[0]) < bounds(shape)[0]:
            raise InputError(
                f'"{shape.name}" shapes a sensor\'s noise, and must be a parameter of at least {shape.lower:g}. Fix it '
                f"at such a value, give it lower={shape.lower:g}, or leave it out to have it estimated."
            )
    added = [shape for shape in shapes if shape.name not in declared]
    return dataclasses.replace(system, parameters=[*system.parameters, *added]) if added else system


def _parts(declared: Any) -> list[Parameter]:
    if isinstance(declared, Curve | Network):
        form = form_of(declared)
        stem = declared.name + MARK
        weights = enumerate(zip(form.weights.tolist(), form.least.tolist(), strict=True))
        return [
            *(Weight(f"{stem}{place}", guess, least=least, form=form) for place, (guess, least) in weights),
            *(Setting(f"{stem}scale{place}", value, fixed=True) for place, value in enumerate(form.settings.tolist())),
        ]
    if not declared.varies or declared.fixed:
        return [dataclasses.replace(declared, varies=False)]
    fields = vars(declared) | {"varies": False}
    return [
        Median(**fields | {"name": f"{declared.name}{MARK}median"}),
        Effect(**fields | {"prior": None, "per_record": True}),
    ]


def functions_of(system: System) -> list[Placed]:
    """Of an expanded system."""
    found: dict[str, Placed] = {}
    for column, each in enumerate(system.parameters):
        if isinstance(each, Weight) and each.owner not in found:
            end = column + len(each.form.weights)
            found[each.owner] = Placed(each.form, slice(column, end), slice(end, end + len(each.form.settings)))
    return list(found.values())


class WithFunctions:
    """The user's equation, with a `p` that has the functions in place of their numbers."""

    def __init__(self, equation: Callable[..., Any], system: System) -> None:
        self.__wrapped__ = equation
        self._system = system

    def __call__(self, x: Any, u: Any, p: Any, t: Any, *noise: Any) -> Any:
        return self.__wrapped__(x, u, as_declared(self._system, p), t, *noise)


def as_declared(system: System, p: Mapping[str, Any] | Values) -> Values:
    """From the values of all of an expanded system's parameters."""
    labels = names(system.parameters)
    values = {each.name: p[each.name] for each in system.parameters if not isinstance(each, Hidden)}
    for place, each in enumerate(functions_of(system)):
        values[each.name] = _Callable(each, place, [p[name] for name in labels[each.weights] + labels[each.settings]])
    return Values("p", with_wholes(values, wholes_of(system)))


class _Callable:
    def __init__(self, function: Placed, place: int, numbers: list[Any]) -> None:
        self._function = function
        self._place = place
        self._numbers = numbers

    def __call__(self, *arguments: Any) -> Any:
        form = self._function.form
        name = self._function.name
        like = tf.convert_to_tensor(self._numbers[0])
        if len(arguments) != form.inputs:
            raise InputError(f"calls p.{name} with {len(arguments)} arguments, but it takes {form.inputs}.")
        given = [
            tf.cast(each, tf.float64) if tf.is_tensor(each) else tf.constant(each, tf.float64) for each in arguments
        ]
        if any(each.shape.rank not in (0, 1) for each in given):
            raise InputError(f"calls p.{name} with several values in one argument. Call it for each of them.")
        zero = tf.zeros_like(like, tf.float64)
        stacked = tf.identity(tf.stack([each + zero for each in given]), name=f"{_ARGUMENTS}{self._place}")
        parts = self._numbers[: len(form.weights)], self._numbers[len(form.weights) :]
        weights, settings = (tf.cast(tf.stack(part), tf.float64) for part in parts)
        values = tf.unstack(tf.cast(form(weights, settings, stacked), like.dtype), form.outputs)
        return tuple(values) if form.outputs > 1 else values[0]

    def _refuse(self, *_: Any) -> Any:
        name = self._function.name
        raise InputError(f"uses p.{name} as a number, but it is a function. Call it, as in p.{name}(x.speed).")

    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __truediv__ = __rtruediv__ = _refuse
    __neg__ = __pow__ = __float__ = __tf_tensor__ = _refuse


def arguments_of(equations: Sequence[Equation | None], count: int, rows: np.ndarray) -> list[list[np.ndarray]]:
    """For each of `count` functions, the arguments [points, inputs] of each call. `rows` is x, u, p and t by points."""
    calls: list[list[np.ndarray]] = [[] for _ in range(count)]
    for equation in filter(None, equations):
        padded = np.pad(rows, [(0, equation.arguments - len(rows)), (0, 0)])
        for name, tensor in equation.replay(list(map(tf.constant, padded))).items():
            marked = re.search(_ARGUMENTS + r"(\d+)", name)
            if marked:
                calls[int(marked[1])].append(tensor.numpy().T)
    return calls
