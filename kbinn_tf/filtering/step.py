"""One step of the continuous-discrete Kalman filter: predict to a sample, then use it.

The extended filter takes f and g at the mean. The sampled one, which has `draws`, takes their moments over the belief.
Everything has a last axis of independent lanes: perturbed parameters in a fit, streams in an export, or particles.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.conditioning import Sample, aligned, conditioned, joint_belief
from kbinn_tf.graph.algebra import apply, diagonal, identity, noise_covariance, product, root
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.graph.moments import moments_of
from kbinn_tf.graph.rotations import normalised
from kbinn_tf.integration.crossings import Levels, Surfaces, fired, stopped
from kbinn_tf.integration.integrators import MAX_TURN, Bend, Field, Tolerance, TrialStep, matching_moments
from kbinn_tf.integration.packing import Packing
from kbinn_tf.integration.substeps import Propagated, TimedSwitches, in_one_step, integrate

# The sampled filter fits its line to g so often again, each time at most so many of the prior's deviations further on.
_RELINEARISATIONS = 3
_FURTHEST = 2.0
# The share of a state that is added to its tolerance, for one that has left its usual range far behind.
RELATIVE = 1e-8


class Draws(NamedTuple):
    """Of the standard normal, for the moments."""

    points: np.ndarray  # [states, draws]
    from_point: bool = False  # whether each interval is one short step from a point, as a particle's is
    reach: Any = 1.0  # [lanes]: 0 where the filter is to be the extended one


class FilterConstants(NamedTuple):
    """What the filter holds constant over a record."""

    parameters: Any  # [parameters, lanes]
    process_variance: Any  # [sources, lanes], the density of each w
    noise_variance: Any  # [levels, lanes]; see `graph.sensors`
    tolerance: Any  # [states, lanes], for the integrator's low-order error estimate
    resolution: Any  # the time to which a kink is located, and the substep of a state stuck at a jump
    robust: Any  # 1 to give outliers no weight and 0 otherwise, or None where that is known ahead
    single: bool = False  # whether the arithmetic will be done in floats
    turn: Any = MAX_TURN
    draws: Draws | None = None

    def offsets(self, covariance: tf.Tensor) -> tf.Tensor:
        """The draws for that covariance, less their mean, as [states, draws, lanes]."""
        assert self.draws is not None
        factor = root(covariance, 1e-6 if self.single else 1e-15) * self.draws.reach
        return product(factor, tf.constant(self.draws.points[:, :, None]))


class Interval(NamedTuple):
    """From one sample or instant to the next."""

    start: tf.Tensor  # [lanes]
    end: tf.Tensor  # [lanes]
    start_inputs: tf.Tensor  # [inputs, lanes]
    end_inputs: tf.Tensor  # [inputs, lanes]
    outputs: tf.Tensor  # [outputs, lanes], sampled at the end, NaN where missing
    # The rest is None in a record without a schedule. See `problem.timeline.Timeline`.
    rate: Any = None  # [states, lanes]
    keep: Any = None  # of the jump at the end
    jump: Any = None
    bends: Any = None  # [2 × inputs, lanes], only where an input is cubic
    marks: Any = None  # [2 × outputs, lanes], as in a Series


class Step(NamedTuple):
    """Each innovation is conditional on the outputs before it. A missing sample gives 0 with variance 1.

    The innovation of a log-normal output is that of its logarithm, and a censored sample's is that of its limit.
    """

    mean: tf.Tensor
    covariance: tf.Tensor
    innovation: tf.Tensor  # [outputs, lanes]
    variance: tf.Tensor  # [outputs, lanes]
    prediction: Propagated


def predict(
    model: Model,
    integrator: Callable[..., TrialStep],
    mean: tf.Tensor,
    covariance: tf.Tensor,
    span: Interval,
    setting: FilterConstants,
    relative: Any = RELATIVE,
) -> Propagated:
    """x' = f and P' = AP + PAᵀ + Q̂ across the interval. `relative` adds that share of the state to the tolerance.

    At its end the algebraic states are solved, and get their covariance from the others.
    """
    end = _propagated(model, integrator, mean, covariance, span, setting, relative)
    if not model.constraints:
        return end
    solved = model.consistent_slopes(end.mean, span.end_inputs, setting.parameters, span.end)
    end = end.jumped(solved.value, solved.state)
    return end._replace(mean=tf.where(tf.math.is_finite(tf.reduce_sum(end.mean, 0)), end.mean, _float(np.nan)))


def _propagated(
    model: Model,
    integrator: Callable[..., TrialStep],
    mean: tf.Tensor,
    covariance: tf.Tensor,
    span: Interval,
    setting: FilterConstants,
    relative: Any,
) -> Propagated:
    length = span.end - span.start
    earlier = span.start_inputs
    if "next" in model.holds:
        ending = np.array(model.holds)[:, None] == "next"
        span = span._replace(start_inputs=tf.where(ending, span.end_inputs, span.start_inputs))
    holds = np.array(model.linear_holds, dtype=float).reshape(-1, 1)
    slope = tf.math.divide_no_nan((span.end_inputs - span.start_inputs) * holds, length)

    def curve(at: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """What cubic inputs add to the straight line, and to its slope."""
        square, cube = tf.split(span.bends, 2)
        offset = at * (at - length) * (square + cube * (at + length))
        turn = square * (2 * at - length) + cube * (3 * at**2 - length**2)
        return offset, turn

    def arguments(x: tf.Tensor, at: tf.Tensor) -> tuple[tf.Tensor, ...]:
        inputs = span.start_inputs + slope * at if holds.any() else span.start_inputs
        return x, inputs if span.bends is None else inputs + curve(at)[0], setting.parameters, span.start + at

    def linearise(x: tf.Tensor, at: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        f = model.dynamics(*arguments(x, at))
        value = f.value if span.rate is None else f.value + span.rate
        jacobian = f.state
        if model.bounded:
            held = model.is_held(x, value)
            value = tf.where(held, _float(0), value)
            jacobian = tf.where(held[:, None], _float(0), jacobian)
        return value, jacobian, noise_covariance(f.noise, setting.process_variance)

    def rate(x: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        value = model.rate(*arguments(x, at))
        value = value if span.rate is None else value + span.rate
        return tf.where(model.is_held(x, value), _float(0), value) if model.bounded else value

    def bend(x: tf.Tensor, at: tf.Tensor, spread: tf.Tensor) -> Bend:
        found = _bend(model, setting, _within_bounds(model, x, setting.offsets(spread)), *arguments(x, at))
        return found if not model.bounded else _unless_held(model, found, x)

    def branches(x: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        own = [model.state_branches(*arguments(x, at))] if switches.moving else []
        return tf.concat([*own, tf.sign(model.inside(x) - x)], 0) if model.bounded else own[0]

    def timed_branches(at: tf.Tensor) -> tf.Tensor:
        inputs = span.start_inputs
        tangent = slope
        if span.bends is not None:
            offset, turn = curve(at)
            inputs = inputs + offset - turn * at
            tangent = slope + turn
        return model.timed_branches(inputs, tangent, setting.parameters, span.start, at)[0]

    def bounded(field: Field, x: tf.Tensor, spread: tf.Tensor, at: tf.Tensor, step: tf.Tensor, *more: Any) -> TrialStep:
        """Each substep also moves the algebraic states on, so that they keep to their branch of roots."""
        trial = integrator(field, x, spread, at, step, *more)
        reached = model.inside(trial.mean)
        return trial._replace(mean=model.consistent(*arguments(reached, at + step)) if model.constraints else reached)

    if setting.draws is not None:
        integrator = matching_moments(integrator, setting.draws.from_point)
    switches = model.switches
    field = Field(rate, linearise, branches if switches.moving or model.bounded else None, switches.jumps, bend)
    rounding, sliver = _roundings(setting)
    clock = TimedSwitches(timed_branches, rounding * tf.abs(span.start) + sliver * length) if switches.timed else None
    weights = model.history.pace_weights(MAX_TURN)[:, :, None] if model.history else None
    tolerance = Tolerance(setting.tolerance, relative, setting.turn, weights)
    if setting.draws is not None and setting.draws.from_point:
        return _after_event(model, in_one_step(bounded, field, clock, (mean, covariance), length, tolerance), span)
    if not model.triggers:
        end = integrate(bounded, field, clock, (mean, covariance), length, tolerance, setting.resolution)
        return _after_event(model, end, span)

    def inputs(at: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        return arguments(mean, at)[1], slope if span.bends is None else slope + curve(at)[1]

    # An input's step or an event can also carry a level across zero.
    within = _surfaces(model, span, setting, inputs)
    zero = tf.zeros_like(length)
    start = Propagated(
        mean, covariance, identity(model.states) + tf.zeros_like(covariance), tf.constant(0), zero + np.inf
    )
    if "next" in model.holds:
        start = _at_once(within, _surfaces(model, span, setting, earlier).levels(mean, zero), start, zero, setting)
    end = integrate(bounded, field, clock, start[:2], length, tolerance, setting.resolution, within)
    crossing = tf.minimum(end.crossing, start.crossing + length)
    end = end._replace(transition=product(end.transition, start.transition), crossing=crossing)
    if model.inputs or span.jump is not None:
        before = within.levels(end.mean, length)
        end = _after_event(model, end, span)
        end = _at_once(_surfaces(model, span, setting, span.end_inputs), before, end, length, setting)
    return end._replace(mean=model.inside(end.mean))


def _bend(model: Model, setting: FilterConstants, offsets: tf.Tensor, x: tf.Tensor, *arguments: tf.Tensor) -> Bend:
    """Where a draw leaves the domain of f there is none."""
    centre = model.dynamics(x, *arguments)
    spread = moments_of(model.dynamics, x, offsets, *arguments)
    noise = tf.zeros_like(centre.state)
    if centre.noise is not None:
        noise = spread.noise_covariance(setting.process_variance)
        noise -= noise_covariance(centre.noise, setting.process_variance)
    parts = spread.value - centre.value, spread.state - centre.state, noise
    return Bend(*(tf.where(tf.math.is_finite(each), each, _float(0)) for each in parts))


def _within_bounds(model: Model, x: tf.Tensor, offsets: tf.Tensor) -> tf.Tensor:
    """The offsets, cut short alike on both sides, so that the draws keep their mean."""
    if not model.bounded:
        return offsets
    room = tf.expand_dims(tf.maximum(tf.minimum(x - model.lower[:, None], model.upper[:, None] - x), 0), 1)
    return tf.maximum(tf.minimum(offsets, room), -room)


def _unless_held(model: Model, bend: Bend, x: tf.Tensor) -> Bend:
    held = (x <= model.lower[:, None]) | (x >= model.upper[:, None])
    return bend._replace(
        rate=tf.where(held, _float(0), bend.rate), jacobian=tf.where(held[:, None], _float(0), bend.jacobian)
    )


def _after_event(model: Model, end: Propagated, span: Interval) -> Propagated:
    if span.jump is None:
        return end
    rows = tf.expand_dims(span.keep, 1)
    return end._replace(
        mean=model.inside(span.keep * end.mean + span.jump),
        covariance=rows * end.covariance * span.keep,
        transition=rows * end.transition,
    )


def _roundings(setting: FilterConstants) -> tuple[float, float]:
    """A few roundings of the time, and a sliver of the interval for where the time is near zero."""
    return (1e-6, 1e-6) if setting.single else (2e-15, 1e-12)


def _surfaces(model: Model, span: Interval, setting: FilterConstants, inputs: Any) -> Surfaces:
    """`inputs` are constant, or a function from the time since the last sample to them and their slopes."""
    rounding, sliver = _roundings(setting)
    directions = model.triggers.directions

    def arguments(x: tf.Tensor, at: tf.Tensor) -> tuple[tuple[tf.Tensor, ...], tf.Tensor]:
        """Those of the equations, and the inputs' slopes."""
        u, slopes = inputs(at) if callable(inputs) else (inputs, tf.zeros_like(inputs))
        time = span.start + at
        if model.trigger_branches:
            # A level that leaps at a sample's time must have done so, however the end of the interval is rounded.
            time += rounding * abs(time)
        return (x, u, setting.parameters, time), slopes

    def linearised(function: Any, x: tf.Tensor, at: tf.Tensor) -> tuple[Any, tf.Tensor, tuple[tf.Tensor, ...]]:
        point, slopes = arguments(x, at)
        found = function(*point)
        return found, apply(found.parameter, tf.concat([slopes, tf.ones_like(at)[None]], 0)), point

    def branches(x: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        assert model.trigger_branches is not None
        return model.trigger_branches(*arguments(x, at)[0])

    def levels(x: tf.Tensor, at: tf.Tensor) -> Levels:
        h, by_time, point = linearised(model.trigger_levels, x, at)
        rate = model.rate(*point) if span.rate is None else model.rate(*point) + span.rate
        slope = apply(h.state, rate) + by_time
        blur = rounding * (apply(abs(h.state), abs(x)) + abs(by_time * point[3]))
        value = h.value + blur * tf.sign(slope)
        # At rest on the surface, it is on the side from which it can fire.
        above = (value > 0) | (tf.equal(value, 0) & ((slope > 0) | (tf.equal(slope, 0) & (directions <= 0))))
        # So is a start exactly on it. A state that has already fired has been moved clear.
        fresh = tf.equal(h.value, 0) & tf.equal(at, 0) & (tf.reduce_sum(abs(h.state), 1) > 0) & (directions != 0)
        return Levels(value, slope, tf.where(fresh, directions < 0, above), blur, h.state, rate)

    def reset(index: int, x: tf.Tensor, at: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        found, by_time, _ = linearised(model.trigger_resets[index], x, at)
        return found.value, found.state, by_time

    # The margin is wider than the clock's, since it takes a substep to get nearer.
    margin = rounding * abs(span.start) + 100 * sliver * (span.end - span.start)
    return Surfaces(model.triggers, levels, reset, branches if model.trigger_branches else None, margin)


def _at_once(
    surfaces: Surfaces, before: Levels, now: Propagated, at: tf.Tensor, setting: FilterConstants
) -> Propagated:
    """After the triggers whose levels have leapt across zero."""
    due = surfaces.due(before.above, surfaces.levels(now.mean, at).above)
    zero = tf.zeros_like(at)
    now = now.jumped(*fired(surfaces, due, now.mean, at, zero, zero > 0, setting.tolerance))
    return now._replace(crossing=tf.where(tf.reduce_any(due, 0), zero, now.crossing))


def update(model: Model, prior: Propagated, span: Interval, setting: FilterConstants) -> Step:
    """Conditions the joint Gaussian of states and outputs on one output at a time.

    That needs no matrix inverse, and is exact for correlated noise with any samples missing. The sampled filter has its
    innovations from the prior's draws. Its belief is from g's line over draws from that belief itself, since a precise
    sensor is straighter there, and a line that was fitted far from the sample would overshoot.
    """
    first = _updated(model, prior, span, setting, prior[:2])
    if setting.draws is None or setting.draws.from_point or model.read_states is not None:
        return first
    reach = _FURTHEST * tf.sqrt(tf.maximum(diagonal(prior.covariance), 1e-300))

    def again(count: tf.Tensor, centre: tf.Tensor, mean: tf.Tensor, covariance: tf.Tensor) -> list[tf.Tensor]:
        move = mean - centre
        found = [centre + move / tf.maximum(tf.reduce_max(tf.abs(move) / reach, 0), 1.0)]
        found += _updated(model, prior, span, setting, (found[0], covariance))[:2]
        return [count + 1, *(tf.ensure_shape(new, old.shape) for new, old in zip(found, first_belief, strict=True))]

    first_belief = prior.mean, first.mean, first.covariance
    *_, mean, covariance = tf.while_loop(lambda count, *_: count < _RELINEARISATIONS, again, [0, *first_belief])
    return first._replace(mean=mean, covariance=covariance)


def _updated(
    model: Model, prior: Propagated, span: Interval, setting: FilterConstants, around: Sequence[tf.Tensor]
) -> Step:
    """With g taken at that mean, or over draws from it and that covariance."""
    levels = setting.noise_variance
    scatter, censored = marks_of(model, span)
    if scatter is not None:
        levels = levels * tf.pad(scatter, [(0, model.levels - model.outputs), (0, 0)], constant_values=1)
    centre, spread = around
    offsets = None
    if setting.draws is not None and model.read_states is None:
        offsets = _within_bounds(model, centre, setting.offsets(spread))
    point = centre, span.end_inputs, setting.parameters, span.end
    joint = joint_belief(model, prior.mean, prior.covariance, point, levels, offsets)

    innovations = []
    variances = []
    by_level = tf.unstack(levels)
    for index, value in enumerate(aligned(model, span.outputs, joint.tangent_point)):
        sample = Sample(index, value, censored[index], by_level, setting.parameters)
        joint, innovation, variance = conditioned(
            model, joint, sample, setting.draws is not None, setting.robust, setting.single
        )
        innovations.append(innovation)
        variances.append(variance)
    mean = joint.mean
    covariance = joint.covariance
    if model.read_states is None:
        mean = mean[: model.states]
        covariance = covariance[: model.states, : model.states]
    for first in model.quaternions:
        mean, covariance = normalised(mean, covariance, first)
    mean = shifted(model, span, setting, prior.mean, mean, covariance)
    return Step(mean, covariance, tf.stack(innovations), tf.stack(variances), prior)


def shifted(
    model: Model, span: Interval, setting: FilterConstants, before: tf.Tensor, after: tf.Tensor, covariance: tf.Tensor
) -> tf.Tensor:
    """The state after a sample or a random force has moved it: within its bounds and constraints, and not past a
    trigger unseen.
    """
    if model.triggers:
        after = stopped(
            _surfaces(model, span, setting, span.end_inputs), before, after, covariance, span.end - span.start
        )
    return model.consistent(model.inside(after), span.end_inputs, setting.parameters, span.end)


def marks_of(model: Model, span: Interval) -> tuple[tf.Tensor | None, list[Any]]:
    """Each sample's variance as a multiple of its level, and by output whether it is censored. None is never."""
    if span.marks is None:
        limits = enumerate(model.sensors.limits)
        return None, [span.outputs[index] <= limit if np.isfinite(limit) else None for index, limit in limits]
    scatter, censored = tf.split(span.marks, 2)
    return tf.where(scatter > 0, scatter, _float(1)), tf.unstack(censored > 0)


def interval_of(model: Model, row: tf.Tensor, marked: bool = False) -> Interval:
    """The row's length tells whether it has the columns for events."""
    scheduled = row.shape[0] != row_size(model, False, marked)
    return Interval(**_columns(model, scheduled, marked).unpacked(row))


def row_size(model: Model, scheduled: bool, marked: bool = False) -> int:
    return _columns(model, scheduled, marked).size


def _columns(model: Model, scheduled: bool, marked: bool) -> Packing:
    """Their order is part of an export's format."""
    columns = Packing(
        start=(),
        end=(),
        start_inputs=(model.inputs,),
        end_inputs=(model.inputs,),
        bends=(2 * model.inputs,),
        rate=(model.states,),
        keep=(model.states,),
        jump=(model.states,),
        marks=(2 * model.outputs,),
        outputs=(model.outputs,),
    )
    if not scheduled:
        columns = columns.without("bends", "rate", "keep", "jump")
    if not model.cubic:
        columns = columns.without("bends")
    return columns if marked else columns.without("marks")


def _float(value: float) -> tf.Tensor:
    return tf.constant(value, tf.float64)
