"""A trace on a system's arguments in their order, replayed so that it survives leaving its domain.

Noise or a trial step can make a level negative under a root. Guarding the root alone keeps every other term
of the equation, which a test of the result for NaN could not.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.rounding import arithmetic_behind, decides, hidden
from kbinn_tf.graph.table import LOOK_UP
from kbinn_tf.graph.trace import Key, Trace

# Marks the operations of a spline or of the default network. Together they are smooth, and known to compile.
SMOOTH = "kbinn_smooth"
_TINY = 1e-100
_ALMOST_ONE = 1 - 1e-12
DOMAINS = {
    "Sqrt": (_TINY, None),
    "Rsqrt": (_TINY, None),
    "Log": (_TINY, None),
    "Log1p": (-_ALMOST_ONE, None),
    "Acosh": (2 - _ALMOST_ONE, None),
    "Asin": (-_ALMOST_ONE, _ALMOST_ONE),
    "Acos": (-_ALMOST_ONE, _ALMOST_ONE),
    "Atanh": (-_ALMOST_ONE, _ALMOST_ONE),
}


class Equation:
    """Callable on one float64 tensor for each of the `keys`."""

    def __init__(self, trace: Trace, keys: Sequence[Key], role: str, compared: bool = False) -> None:
        """`compared` says that the results themselves are compared with zero, as a trigger's level is."""
        self.trace = trace
        self.keys = keys
        self.role = role
        self.arguments = len(keys)
        self.operations = trace.operations
        self._compared = compared

    @property
    def as_written(self) -> "Equation":
        """With any algebraic states as they are given; see `graph.constraints`."""
        return self

    @functools.cached_property
    def moving(self) -> set[str]:
        """The names of the tensors that depend on a state."""
        return self.trace.downstream(key for key in self.keys if key[0] == "x")

    def downstream(self, arguments: Iterable[int]) -> set[str]:
        """The names of the tensors whose values depend on these arguments."""
        return self.trace.downstream(self.keys[index] for index in arguments)

    def reads(self, argument: int) -> bool:
        return not self.downstream([argument]).isdisjoint(tensor.name for tensor in self.trace.results.values())

    def fingerprint(self) -> tuple[Any, ...]:
        """Equal for two equations that compute the same, whichever Python function made them."""
        places = {key: place for place, key in enumerate(self.keys)}
        return self.trace.digest, *(places[key] for key in self.trace.inputs)

    def unguarded(self, rows: np.ndarray) -> np.ndarray:
        """The function exactly as written, from [arguments, points] to [results, points]."""
        results = self.trace.evaluate(dict(zip(self.keys, rows, strict=True)))
        return np.array([np.broadcast_to(result, rows.shape[1:]) for result in results], dtype=float)

    def __call__(self, arguments: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        values = self.replay(arguments)
        return [values[tensor.name] for tensor in self.trace.results.values()]

    def replay(self, arguments: Sequence[tf.Tensor]) -> dict[str, tf.Tensor]:
        """Every tensor of the graph, by name."""
        return self.trace.replay(dict(zip(self.keys, arguments, strict=False)), self._adjusted)

    @functools.cached_property
    def _exact(self) -> set[tf.Operation]:
        # From one piece of a spline or a table to the next, the value does not jump.
        decisions = [op for op in self.operations if decides(op) and SMOOTH not in op.name and LOOK_UP not in op.name]
        if self._compared:
            decisions += [tensor.op for tensor in self.trace.results.values()]
        return {each for each in arithmetic_behind(decisions) if SMOOTH not in each.name}

    def _adjusted(self, operation: tf.Operation, inputs: list[tf.Tensor]) -> list[tf.Tensor]:
        # Only what depends on a state is guarded: a parameter outside its domain must fail, not go flat.
        if any(tensor.name in self.moving for tensor in operation.inputs):
            inputs = [_inside_domain(operation.type, inputs), *inputs[1:]]
        return hidden(inputs) if operation in self._exact else inputs


def is_whole(exponent: tf.Tensor) -> bool:
    value = tf.get_static_value(exponent)
    return value is not None and bool(np.all(value == np.round(value)))


def _inside_domain(kind: str, inputs: list[tf.Tensor]) -> tf.Tensor:
    argument = inputs[0]
    if kind == "Pow":
        if is_whole(inputs[1]):
            return argument
        return tf.where(tf.equal(inputs[1], tf.round(inputs[1])), argument, tf.maximum(argument, _TINY))
    lower, upper = DOMAINS.get(kind, (None, None))
    argument = argument if lower is None else tf.maximum(argument, lower)
    return argument if upper is None else tf.minimum(argument, upper)
