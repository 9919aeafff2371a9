"""One trial step of the mean, with its transition matrix, its noise and a measure of its error."""

import math
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from kbinn_tf.graph.algebra import apply, identity, product, sandwich, transpose

# The most that an explicit step may turn or decay the fastest mode, in radians.
_MAX_TURN = 0.3


class Field(NamedTuple):
    """The dynamics as functions of the state and of the time since the last sample."""

    rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
    linearise: Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]]  # f, A, Q̂
    branches: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None  # of the guards, kinks and jumps that a state moves
    jumps: bool


class Tolerance(NamedTuple):
    absolute: tf.Tensor  # [states, lanes]
    relative: float


class Trial(NamedTuple):
    mean: tf.Tensor
    covariance: tf.Tensor
    transition: tf.Tensor
    excess: tf.Tensor  # the step's length over the longest that the error allows
    turn: tf.Tensor  # the step's length over the longest for which Φ is accurate
    crossed: tf.Tensor  # whether a stage is on another branch than the start


def explicit_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> Trial:
    """Classical Runge-Kutta for the mean; Φ from A at the midpoint, and Simpson's rule for the noise."""
    half = step / 2
    k1 = field.rate(mean, at)
    k2, jacobian, noise = field.linearise(mean + half * k1, at + half)
    k3 = field.rate(mean + half * k2, at + half)
    k4 = field.rate(mean + step * k3, at + step)
    result = mean + step / 6 * (k1 + 2 * (k2 + k3) + k4)

    # Σ|AᵢⱼAⱼᵢ| stands in for the squared spectral radius: it is cheap, and the same in any units.
    turn = step * tf.sqrt(tf.reduce_max(tf.reduce_sum(tf.abs(jacobian * transpose(jacobian)), 1), 0))
    # Beside a root's infinite slope even the shortest step is too long; Φ must stay bounded there.
    scaled = jacobian * (half / tf.maximum(turn, 1.0))
    unit = identity(mean.shape[0])
    midway = unit + product(scaled, unit + product(scaled / 2, unit + scaled / 3))
    noise = noise * (step / 6)
    covariance = sandwich(midway, sandwich(midway, covariance + noise) + 4 * noise) + noise
    error = k1 - k2 - k3 + k4
    stages = [(mean + half * k1, half), (mean + half * k2, half), (mean + step * k3, step), (result, step)]
    crossed = _crossed(field, mean, at, stages)
    if field.branches is not None:
        # Across a switch those terms can cancel, and only the stages' whole spread bounds the error.
        error = tf.where(crossed, 2 * (tf.abs(k2 - k1) + tf.abs(k3 - k1) + tf.abs(k4 - k1)), error)
    excess = _excess(step / 6 * error, result, tolerance)
    return Trial(result, covariance, product(midway, midway), excess, turn / _MAX_TURN, crossed)


def exponential_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> Trial:
    """Exponential Rosenbrock of order 3(2): exact for linear dynamics, however stiff."""
    rate, jacobian, noise = field.linearise(mean, at)
    drift = field.rate(mean, at + step) - rate
    bend = field.rate(mean, at + step / 2) - rate - drift / 2
    size = tf.reduce_max(apply(tf.abs(jacobian), tolerance.absolute) / tolerance.absolute, 0) * step
    growth, phi1, phi2, phi3, noise = _exponentials(jacobian * step, noise * step, size)

    change = step * (apply(phi1, rate) + apply(phi2, drift))
    remainder = field.rate(mean + change, at + step) - rate - drift - apply(jacobian, change)
    nonlinear = 2 * step * apply(phi3, remainder)
    result = mean + change + nonlinear + 4 * step * apply(phi2 - 2 * phi3, bend)
    error = tf.abs(nonlinear) + tf.abs(step * apply(phi1, bend))
    transition = growth + identity(mean.shape[0])
    covariance = sandwich(transition, covariance) + noise
    # A stiff state, such as a conducting diode, rests closer to its kink than the tolerance. That is no crossing.
    margins = [0.0] if field.jumps else [tolerance.absolute, -tolerance.absolute]
    crossed = tf.reduce_all([_crossed(field, mean, at, [(result + margin, step)]) for margin in margins], 0)
    return Trial(result, covariance, transition, _excess(error, result, tolerance), tf.zeros_like(step), crossed)


def _crossed(field: Field, mean: tf.Tensor, at: tf.Tensor, stages: list[tuple[tf.Tensor, tf.Tensor]]) -> tf.Tensor:
    if field.branches is None:
        return tf.zeros_like(at, tf.bool)
    first = field.branches(mean, at)
    return tf.reduce_any(tf.add_n([tf.abs(field.branches(x, at + later) - first) for x, later in stages]) > 0, 0)


def _exponentials(matrix: tf.Tensor, noise: tf.Tensor, size: tf.Tensor) -> list[tf.Tensor]:
    """e^M − I, φ₁(M), φ₂(M), φ₃(M) and ∫₀¹ e^{Ms}·noise·e^{Mᵀs} ds, by scaling and doubling."""
    unit = identity(matrix.shape[0])
    size = tf.where(tf.math.is_finite(size), size, tf.ones_like(size))
    doublings = tf.clip_by_value(tf.math.ceil(tf.math.log(32 * size) / math.log(2)), 0.0, 80.0)
    fraction = tf.exp(-math.log(2) * doublings)
    matrix, noise = matrix * fraction, noise * fraction
    phi3 = unit / 6 + product(matrix, unit / 24 + product(matrix, unit / 120 + matrix / 720))
    phi2 = unit / 2 + product(matrix, phi3)
    phi1 = unit + product(matrix, phi2)
    growth = product(matrix, phi1)
    midway = unit + matrix / 2 + product(matrix, matrix) / 8
    noise = (noise + 4 * sandwich(midway, noise) + sandwich(unit + growth, noise)) / 6

    def double(left: tf.Tensor, parts: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
        # e^M − I is doubled, not e^M, in which a slow mode would vanish beside the 1.
        growth, phi1, phi2, phi3, noise = parts
        both = growth + 2 * unit
        doubled = [
            product(both, growth),
            product(both, phi1) / 2,
            (product(both, phi2) + phi1) / 4,
            (product(both, phi3) + phi2 + phi1 / 2) / 8,
            sandwich(growth + unit, noise) + noise,
        ]
        return left - 1, [tf.where(left > 0, new, old) for new, old in zip(doubled, parts, strict=True)]

    start = (doublings, [growth, phi1, phi2, phi3, noise])
    return tf.while_loop(lambda left, _: tf.reduce_any(left > 0), double, start)[1]


def _excess(error: tf.Tensor, result: tf.Tensor, tolerance: Tolerance) -> tf.Tensor:
    """From an error estimate that grows with the cube of the step."""
    ratio = tf.reduce_sum(tf.square(error / (tolerance.absolute + tolerance.relative * tf.abs(result))), 0)
    return tf.pow(ratio, 1 / 6)
