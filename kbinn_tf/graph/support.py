"""Finding out before a fit whether TensorFlow can compile and differentiate what the user wrote."""

import dataclasses
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.compiler import prefer_whole_loops
from kbinn_tf.graph.equation import SMOOTH, Equation
from kbinn_tf.graph.tracing import MIXED_POINTS

# An equation of only these needs no trial, which takes a few tenths of a second.
_ORDINARY = re.compile(
    "Placeholder|Const|Identity|NoOp|Cast|Add(V2|N)|Sub|Mul|RealDiv|Neg|Pow|Square|Sqrt|Exp|Log|Sin|Cos|Tan|Tanh|Abs|"
    "Sign|Sigmoid|Maximum|Minimum|SelectV2|(Less|Greater)(Equal)?|Logical(And|Or|Not)|FloorMod|Pack|Unpack|StridedSlice|"
    "(Zeros|Ones)Like|Reshape|ExpandDims|Squeeze|UpperBound|GatherV2|SplitV|Atan2?|Asin|Acos|Sinh|Cosh|Log1p|Expm1"
)
_POINTS = 60
_AGREEMENT = 1e-3  # loose enough for a function in float32


def check_backend() -> None:
    import keras

    backend = keras.backend.backend()
    if backend != "tensorflow":
        raise InputError(
            f"Keras runs on {backend}, and kbinn_tf needs it on TensorFlow. Set the environment variable "
            "KERAS_BACKEND=tensorflow before TensorFlow or Keras is imported."
        )


def check_equation(equation: Equation, compiled: bool) -> None:
    """`compiled` says whether XLA may have to run it."""
    if not equation.trace.inputs:
        return
    if not is_ordinary(equation):
        _check_derivatives(equation, compiled)
    _check_points_apart(equation)


def _check_derivatives(equation: Equation, compiled: bool) -> None:
    values, slopes = _try(equation, lambda arguments: _slopes(equation, arguments), compiled)
    if not any("_gradient_op_type" in operation.node_def.attr for operation in equation.operations):
        return
    # A custom gradient cannot be replayed. That is harmless where it only restates the derivative, as in tf.nn.silu.
    points = trial_points(equation)
    wanted = _written_slopes(equation).unguarded(points).reshape(-1, *points.shape)
    comparable = np.isclose(values, equation.unguarded(points), rtol=_AGREEMENT)[:, None] & np.isfinite(wanted)
    size = np.where(comparable, abs(wanted), 0).max(axis=-1, keepdims=True)
    if (comparable & ~np.isclose(slopes, wanted, rtol=_AGREEMENT, atol=1e-6 * size + 1e-12)).any():
        raise InputError(
            f"{equation.role} has a tf.custom_gradient that differs from the derivative of its value. Standard errors "
            "need the true derivative: remove it, and compute the value with differentiable functions."
        )


def _written_slopes(equation: Equation) -> Equation:
    """Of each result in each argument, by the function's own gradients."""
    trace = equation.trace
    slopes = []
    with trace.graph.as_default():
        zero = tf.constant(0.0, tf.float64)
        for result in trace.results.values():
            by_key = dict(zip(trace.inputs, tf.gradients(result, list(trace.inputs.values())), strict=True))
            slopes += [zero if by_key.get(key) is None else tf.convert_to_tensor(by_key[key]) for key in equation.keys]
    results = {str(place): slope for place, slope in enumerate(slopes)}
    return Equation(dataclasses.replace(trace, results=results), equation.keys, equation.role)


def _check_points_apart(equation: Equation) -> None:
    """Tracing has refused a sum over all points. This finds what keeps their number, such as a cumulative sum."""
    points = trial_points(equation)
    order = np.random.default_rng(0).permutation(_POINTS)
    try:
        values = equation.unguarded(points)[:, order]
        shuffled = equation.unguarded(points[:, order])
    except tf.errors.OpError:  # The trial points may lie outside the function's domain.
        return
    for name, one, other in zip(equation.trace.results, values, shuffled, strict=True):
        # A vector's last elements may be computed by other instructions, and so differ in their last digit.
        if np.mean(np.isclose(one, other, rtol=_AGREEMENT, atol=0, equal_nan=True)) < 0.9:
            raise InputError(f'{equation.role} mixes different times in "{name}": {MIXED_POINTS}')


def is_ordinary(equation: Equation) -> bool:
    return all(_ORDINARY.fullmatch(each.type) or SMOOTH in each.name for each in equation.operations)


def trial_points(equation: Equation) -> np.ndarray:
    """[arguments, points]. Of several sizes, and mostly positive, since most quantities are."""
    random = np.random.default_rng(0)
    sizes = 10 ** random.uniform(-1, 1, (equation.arguments, _POINTS))
    sizes[:, ::3] *= random.choice([-1, 1], sizes[:, ::3].shape)
    return sizes


def _slopes(function: Callable[..., Any], arguments: list[tf.Tensor]) -> tuple[tf.Tensor, tf.Tensor]:
    """The results [results, points] and their derivatives [results, arguments, points]."""
    zero = tf.zeros_like(arguments[0])
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(arguments)
        results = [result + zero for result in function(arguments)]
    rows = [tape.gradient(result, arguments, unconnected_gradients="zero") for result in results]
    return tf.stack(results), tf.stack([tf.stack([tf.convert_to_tensor(each) for each in row]) for row in rows])


def _try(equation: Equation, function: Callable[..., Any], compiled: bool) -> Any:
    prefer_whole_loops()
    try:
        trial = tf.function(lambda arguments: function(arguments), autograph=False, jit_compile=compiled)
        traced = trial.get_concrete_function([tf.TensorSpec([None], tf.float64)] * equation.arguments)
    except (LookupError, NotImplementedError) as error:
        raise InputError(
            f"{equation.role} uses an operation that TensorFlow cannot differentiate ({str(error).splitlines()[0]}). "
            "Write it with other functions."
        ) from None
    try:
        return traced(list(map(tf.constant, trial_points(equation))))
    except tf.errors.OpError as error:
        if not compiled:  # The trial points may lie outside the function's domain.
            return np.nan, np.nan
        missing = re.search(r"No registered '(\w+)' OpKernel", error.message)
        what = missing[1] if missing else f"an operation ({error.message.strip().splitlines()[0][:200]})"
        raise InputError(
            f"{equation.role} needs {what}, which XLA cannot compile. Write it with other functions, such as a "
            "polynomial or a series that holds over the range of your data."
        ) from None
