"""The joint Gaussian of states and outputs, and what one sample teaches it. The last axis holds the lanes.

Each kind of sensor turns its sample into a `Reading`, which is Gaussian on a scale of its own. One conditioning then
serves them all.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.density import below_limit
from kbinn_tf.graph.algebra import apply, mirrored, product, transpose
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.graph.moments import Moments, moments_of
from kbinn_tf.graph.rotations import turn_between
from kbinn_tf.graph.sensor_kinds import Comparison, Lesson

# An innovation of this many standard deviations has half its weight in the robust filter.
_OUTLIER_SIZE = 4.5


class Joint(NamedTuple):
    """The states, and after them the outputs unless those are states."""

    mean: tf.Tensor
    covariance: tf.Tensor
    rows: Sequence[int]  # of the outputs
    relative: Any = None  # [outputs]: the variance of a logarithm, where the measurement takes its noise itself
    tangent_point: Any = None  # [outputs]: g where it was linearised


class Sample(NamedTuple):
    output: int
    value: tf.Tensor  # NaN where missing
    censored: Any  # None if it never is
    levels: Sequence[tf.Tensor]
    parameters: tf.Tensor


def joint_belief(
    model: Model,
    mean: tf.Tensor,
    covariance: tf.Tensor,
    point: Sequence[tf.Tensor],
    levels: tf.Tensor,
    offsets: tf.Tensor | None,
) -> Joint:
    """g is a line through the `point` x, u, p and t. With `offsets`, it is the line that fits those draws."""
    if model.read_states is not None:
        return Joint(mean, covariance, model.read_states)
    centre = point[0]
    g = _measured(model, centre, point[1:], offsets)
    value = g.value if centre is mean else g.value + apply(g.state, mean - centre)
    cross = product(g.state, covariance)
    spread = product(cross, transpose(g.state))
    if offsets is not None:
        spread += g.scatter
    relative = None
    logarithmic = model.sensors.traits.logarithmic
    if model.noisy_measurement and logarithmic.any():
        # A logarithm's noise is a share of the value, and enters with its sample.
        relative = apply(tf.square(g.noise), g.repeated(levels)) / tf.maximum(tf.square(g.value), 1e-200)
        g = g._replace(noise=g.noise * ~logarithmic[:, None, None])
    if model.noisy_measurement:
        spread += g.noise_covariance(levels)
    whole = tf.concat([tf.concat([covariance, transpose(cross)], 1), tf.concat([cross, spread], 1)], 0)
    return Joint(
        tf.concat([mean, value], 0), whole, range(model.states, model.states + model.outputs), relative, g.value
    )


def _measured(model: Model, mean: tf.Tensor, point: Sequence[tf.Tensor], offsets: tf.Tensor | None) -> Moments:
    if offsets is None:
        g = model.measurement(mean, *point)
        return Moments(g.value, g.state, g.noise, None)
    # Where a draw leaves the domain of g, all of them fall back on the mean.
    inside = tf.math.is_finite(tf.reduce_sum(moments_of(model.measurement, mean, offsets, *point).value, 0))
    moments = moments_of(model.measurement, mean, tf.where(inside, offsets, _float(0)), *point)
    if not model.rotation_outputs:
        return moments
    # Rotation vectors cannot be averaged, and the turn from the mean is odd in the draws anyway.
    plain = ~model.rotation_axes
    value = tf.where(plain[:, None], moments.value, model.output(mean, *point))
    return moments._replace(
        value=value, scatter=tf.where(np.outer(plain, plain)[:, :, None], moments.scatter, _float(0))
    )


def aligned(model: Model, samples: tf.Tensor, outputs: tf.Tensor | None) -> list[tf.Tensor]:
    """By output. A rotation's samples become those outputs plus the turn that leads from them to the sample."""
    found = tf.unstack(samples)
    for first in model.rotation_outputs:
        own = slice(first, first + 3)
        centre = tf.unstack(outputs)[own]
        found[own] = [value + turn for value, turn in zip(centre, turn_between(centre, found[own]), strict=True)]
    return found


def conditioned(
    model: Model, joint: Joint, sample: Sample, sampled: bool, robust: Any, single: bool
) -> tuple[Joint, tf.Tensor, tf.Tensor]:
    """The belief after the sample, and the innovation with its variance. The last arguments are the filter's."""
    limit = model.sensors.limits[sample.output]
    if np.isfinite(limit):
        sample = sample._replace(value=tf.where(sample.value < limit, _float(limit), sample.value))
    reading = model.sensors.by_output[sample.output].reading(_comparison(model, joint, sample, sampled))
    innovation = tf.where(reading.missing, _float(0), reading.innovation)
    variance = tf.where(reading.missing, _float(1), reading.spread + reading.noise)
    lesson = _lesson(innovation, variance, reading.noise, sample.censored, robust)
    if reading.translate:
        lesson = reading.translate(lesson)

    row = joint.rows[sample.output]
    column = tf.where(reading.missing, _float(0), joint.covariance[row])
    covariance = joint.covariance - tf.expand_dims(lesson.shrink * column, 1) * column
    if single:
        # In the measured row that difference is of nearly equal numbers. As a product it keeps its digits.
        left = joint.covariance[row] * tf.where(reading.missing, _float(1), lesson.left)
        own = np.arange(left.shape[0]) == row
        covariance = tf.where(own[:, None, None], left[None], tf.where(own[:, None], left[:, None], covariance))
    if model.large:
        covariance = mirrored(covariance)
    if reading.unit is not None:
        innovation = innovation / reading.unit
        variance = tf.where(reading.missing, variance, variance / tf.square(reading.unit))
    return joint._replace(mean=joint.mean + lesson.pull * column, covariance=covariance), innovation, variance


def _lesson(innovation: tf.Tensor, variance: tf.Tensor, noise: Any, censored: Any, robust: Any) -> Lesson:
    expected = innovation
    used = 1.0
    weight = 1.0
    if censored is not None:
        shift, share = below_limit(innovation * tf.math.rsqrt(variance))
        expected = tf.where(censored, shift * tf.sqrt(variance), innovation)
        used = tf.where(censored, share, _float(1))
    if robust is not None:
        weight = inlier_weight(robust * tf.square(expected) / variance)
    precision = weight / variance
    return Lesson(precision * expected, precision * used, 1 - weight * used + precision * used * noise)


def _comparison(model: Model, joint: Joint, sample: Sample, sampled: bool) -> Comparison:
    sensors = model.sensors
    index = sample.output
    row = joint.rows[index]

    def noise_at(value: tf.Tensor) -> Any:
        if not model.noisy_measurement:
            return sensors.variance(index, value, sample.levels, sample.parameters)
        # The joint covariance has the noise already, unless it is that of a logarithm.
        return joint.relative[index] if sensors.traits.logarithmic[index] else 0.0

    return Comparison(
        sample=sample.value,
        mean=joint.mean[row],
        spread=joint.covariance[row, row],
        noise_at=noise_at,
        shapes=[sample.parameters[column] for column in sensors.shapes[index]],
        censored=sample.censored,
        angle=model.angles[index],
        sampled=sampled,
    )


def inlier_weight(squared_size: Any) -> Any:
    """1 for an ordinary innovation. The slow tail lets a filter that has lost track find it again."""
    ratio = squared_size / _OUTLIER_SIZE**2
    square = ratio * ratio
    core = 1 / (1 + square * square * square)
    return core + (1 - core) / (1 + squared_size)


def _float(value: float) -> tf.Tensor:
    return tf.constant(value, tf.float64)
