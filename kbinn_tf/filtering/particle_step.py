"""One particle's compiled steps: across a short stretch of time, and at a sample. The last axis holds the particles.

A particle is a small Gaussian. To move, it draws a point from itself, and the filter's `predict` takes that point to
the next Gaussian. At a sample the filter's `update` conditions it, and the innovation's density is its weight. So the
last stretch of noise before a sample is integrated out, and the sensor may be as precise as it likes.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.density import Kinds, log_density
from kbinn_tf.filtering.step import Draws, FilterConstants, Interval, interval_of, marks_of, predict, row_size, update
from kbinn_tf.graph.algebra import apply, identity, product, root
from kbinn_tf.graph.linearisation import Model, once_per_model
from kbinn_tf.graph.moments import axis_points, skewed
from kbinn_tf.integration.packing import Packing
from kbinn_tf.integration.row_loop import RowLoop, flattened
from kbinn_tf.integration.substeps import Propagated

# In front of the step's own columns: 0 for the one set of constants, and then 1 or 0 for each of these. The row only
# fills a gap in a table. It begins with a draw. No time has passed before it, so the spread is that of the start.
LABELS = 4


class Particle(NamedTuple):
    """The fields as they are carried, one after another."""

    log_weight: Any
    guided: Any  # 1 or 0, until the next sample
    # Since the last sample, the guided path's density over the unguided one's is √(factor·e^exponent).
    exponent: Any
    factor: Any
    mean: Any
    covariance: Any

    @staticmethod
    def sizes(states: int) -> list[int]:
        return [1, 1, 1, 1, states, states * states]


def moved_fields(model: Model) -> Packing:
    """What the step `move` keeps."""
    return Packing(point=(model.states,), drift=(model.states,))


def weighed_fields(model: Model) -> Packing:
    """What the step `weigh` keeps. The first two are from before the sample."""
    outputs = (model.outputs,)
    return Packing(log_weight=(1,), mean=(model.states,), innovation=outputs, variance=outputs, log_density=outputs)


class Steps(NamedTuple):
    move: RowLoop
    weigh: RowLoop


@once_per_model
def particle_steps(model: Model, integrator: Any, scheduled: bool, marked: bool, robust: bool) -> Steps:
    """The constants are the parameters, both kinds of variance, the tolerances and the resolution.

    A row ends with the guide: for each output a slope in the states, and then a target.
    """
    n = model.states
    q = model.outputs
    constant_sizes = [model.parameters, model.sources, model.levels, n, 1]
    columns = row_size(model, scheduled, marked)

    def unpacked(
        carried: tf.Tensor, constants: tf.Tensor, row: tf.Tensor
    ) -> tuple[Particle, FilterConstants, Interval]:
        *scalars, mean, covariance = tf.split(carried, Particle.sizes(n))
        particle = Particle._make([*(each[0] for each in scalars), mean, tf.reshape(covariance, [n, n, -1])])
        parameters, process, noise, tolerance, resolution = tf.split(constants, constant_sizes)
        setting = FilterConstants(
            parameters,
            process,
            noise,
            tolerance,
            resolution[0],
            robust=np.float64(1) if robust else None,
            draws=Draws(axis_points(n), from_point=True),
        )
        return particle, setting, interval_of(model, row[LABELS : LABELS + columns], marked)

    def move(carried: tf.Tensor, constants: tf.Tensor, row: tf.Tensor, shocks: tf.Tensor) -> list[tf.Tensor]:
        particle, setting, span = unpacked(carried, constants, row)
        guide = tf.reshape(row[LABELS + columns :], [q, n + 1, -1])
        factor = root(particle.covariance)
        particle, shocks = _guided(particle, factor, guide[:, :n], guide[:, n], shocks)
        arguments = span.start_inputs, setting.parameters, span.start
        fills, draws, opens = tf.unstack(row[1:LABELS] > 0)
        noise = tf.where(opens, np.float64(0), setting.process_variance)
        point = model.inside(particle.mean + skewed(model, particle.mean, factor, shocks, noise, *arguments))
        point = tf.where(draws, point, particle.mean)
        spread = tf.where(draws, np.float64(0), particle.covariance)
        after = predict(model, integrator, point, spread, span, setting)
        moved = flattened(particle._replace(mean=after.mean, covariance=after.covariance))
        return [
            tf.where(fills, carried, moved),
            moved_fields(model).packed({"point": point, "drift": after.mean - point}),
        ]

    def weigh(carried: tf.Tensor, constants: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        particle, setting, span = unpacked(carried, constants, row)
        step = update(model, Propagated(particle.mean, particle.covariance, None, None), span, setting)
        densities = _densities(model, span, step.innovation, step.variance, robust)
        # Half of the particles are guided, so each is weighed against that mixture, and no weight more than doubles.
        ratio = tf.sqrt(particle.factor) * tf.exp(particle.exponent / 2)
        before = particle.log_weight - tf.math.log((1 + ratio) / 2)
        log_weight = before + tf.reduce_sum(densities, 0)
        alive = tf.math.is_finite(log_weight + tf.reduce_sum(step.mean, 0))
        log_weight, before = (tf.where(alive, each, np.float64("-inf")) for each in (log_weight, before))
        zero = tf.zeros_like(before)
        # A particle that has failed must not spoil a weighted sum.
        belief = (tf.where(alive, each, np.float64(0)) for each in (step.mean, step.covariance))
        after = Particle(log_weight, particle.guided, zero, zero + 1, *belief)
        kept = {
            "log_weight": before,
            "mean": particle.mean,
            "innovation": step.innovation,
            "variance": step.variance,
            "log_density": densities,
        }
        return [flattened(after), weighed_fields(model).packed(kept)]

    sizes = sum(Particle.sizes(n)), sum(constant_sizes), LABELS + columns + q * (n + 1)
    return Steps(RowLoop(move, (*sizes, n), large=model.large), RowLoop(weigh, sizes, large=model.large))


def _guided(
    particle: Particle, factor: tf.Tensor, slopes: tf.Tensor, targets: tf.Tensor, shocks: tf.Tensor
) -> tuple[Particle, tf.Tensor]:
    """The shocks z for the point mean + factor·z, and the particle with their densities noted.

    A guided particle draws them as if slopes·x had been measured as the targets, ± 1. Each of those measurements
    narrows the root of their covariance by Potter's update.
    """
    targets -= apply(slopes, particle.mean)
    slopes = product(slopes, factor)
    mean = tf.zeros_like(shocks)
    narrowed = identity(shocks.shape[0]) + tf.zeros_like(factor)
    exponent = particle.exponent
    variances = particle.factor
    for slope, target in zip(tf.unstack(slopes), tf.unstack(targets), strict=True):
        reach = tf.reduce_sum(tf.expand_dims(slope, 1) * narrowed, 0)
        variance = 1 + tf.reduce_sum(tf.square(reach), 0)
        innovation = target - tf.reduce_sum(slope * mean, 0)
        column = apply(narrowed, reach)
        pull = innovation / variance
        mean += column * pull
        narrowed -= tf.expand_dims(column / (variance + tf.sqrt(variance)), 1) * reach
        exponent += innovation * pull
        variances *= variance
    shocks = tf.where(particle.guided > 0, mean + apply(narrowed, shocks), shocks)
    exponent -= tf.reduce_sum(tf.square(targets - apply(slopes, shocks)), 0)
    return particle._replace(exponent=exponent, factor=variances), shocks


def _densities(model: Model, span: Interval, innovation: tf.Tensor, variance: tf.Tensor, robust: bool) -> tf.Tensor:
    """[outputs, particles], and 0 where a sample is missing."""
    found = []
    for index, censored in enumerate(marks_of(model, span)[1]):
        sample = span.outputs[index]
        everywhere = tf.ones_like(sample, tf.bool)
        counts = everywhere if model.sensors.traits.discrete[index] else None
        logarithmic = everywhere if model.sensors.traits.logarithmic[index] else None
        kinds = Kinds(counts, logarithmic, censored, censored_counts=False)
        density = log_density(innovation[index], variance[index], sample, kinds, robust)
        found.append(tf.where(tf.math.is_nan(sample), np.float64(0), density))
    return tf.stack(found)
