"""One trial step of the mean, with its transition matrix, its noise and a measure of its error."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from kbinn_tf.graph.algebra import apply, identity, product, sandwich, transpose
from kbinn_tf.graph.sparse_lu import UNPIVOTED

# The most that an explicit step may turn or decay the fastest mode, in radians.
MAX_TURN = 0.3
# Of the difference for ∂f/∂t, as a share of the step. Its error is the square of this.
_TIME_STEP = 1e-3
_LAST = [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946]
_RODAS_A: list[list[float]] = [
    *([], [3.0], [2.849394379747939, 0.45842242204463923]),
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    *(_LAST, [*_LAST, 1.0], [*_LAST, 1.0, 1.0]),
]
_RODAS_C: list[list[float]] = [
    *([], [-14.155112264123755], [-17.97296035885952, -2.859693295451294]),
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [
        *(30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783),
        *(-19.097331116725623, -28.087943162872662),
    ],
    [
        *(37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047),
        *(-40.06618937091002, -54.66780262877968, -9.48861652309627),
    ],
]
_RODAS_TIMES = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0]
_RODAS_DRIFTS = [0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734, 2.325825639765069]
_RODAS_DRIFTS += [0.0] * 3


class Field(NamedTuple):
    """The dynamics as functions of the state and of the time since the last sample."""

    rate: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]
    linearise: Callable[[tf.Tensor, tf.Tensor], tuple[tf.Tensor, tf.Tensor, tf.Tensor]]  # f, A, Q̂
    branches: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] | None  # of the guards, kinks and jumps that a state moves
    jumps: bool
    bend: Callable[[tf.Tensor, tf.Tensor, tf.Tensor], "Bend"] | None = None  # also takes the covariance


class Bend(NamedTuple):
    """What the spread of the state adds to f, A and Q̂: their means over it, less their values at its centre."""

    rate: tf.Tensor
    jacobian: tf.Tensor
    noise: tf.Tensor


class Tolerance(NamedTuple):
    absolute: tf.Tensor  # [states, lanes]
    relative: float | tf.Tensor
    turn: float | tf.Tensor = MAX_TURN
    pace_weights: Any = None  # [states, states, 1], on the terms of `_pace`


class TrialStep(NamedTuple):
    mean: tf.Tensor
    covariance: tf.Tensor
    transition: tf.Tensor
    excess: tf.Tensor  # the step's length over the longest that the error allows
    turn: tf.Tensor  # the step's length over the longest for which Φ is accurate
    crossed: tf.Tensor  # whether a stage is on another branch than the start


def explicit_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> TrialStep:
    """Classical Runge-Kutta for the mean; Φ from A at the midpoint, and Simpson's rule for the noise."""
    half = step / 2
    k1 = field.rate(mean, at)
    k2, jacobian, noise = field.linearise(mean + half * k1, at + half)
    result, excess, crossed = _runge_kutta(field, mean, at, step, tolerance, k1, k2)

    turn = step * _pace(jacobian, tolerance.pace_weights)
    # Beside a root's infinite slope even the shortest step is too long; Φ must stay bounded there.
    scaled = jacobian * (half / tf.maximum(turn, 1.0))
    unit = identity(mean.shape[0])
    midway = unit + product(scaled, unit + product(scaled / 2, unit + scaled / 3))
    noise = noise * (step / 6)
    covariance = sandwich(midway, sandwich(midway, covariance + noise) + 4 * noise) + noise
    return TrialStep(result, covariance, product(midway, midway), excess, turn / tolerance.turn, crossed)


def explicit_mean_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> TrialStep:
    """The same for a mean without any covariance, which needs no Jacobian."""
    k1 = field.rate(mean, at)
    k2 = field.rate(mean + step / 2 * k1, at + step / 2)
    result, excess, crossed = _runge_kutta(field, mean, at, step, tolerance, k1, k2)
    nothing = tf.zeros_like(covariance)
    return TrialStep(result, nothing, nothing, excess, tf.zeros_like(step), crossed)


def _runge_kutta(
    field: Field, mean: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance, k1: tf.Tensor, k2: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """From its first two stages: the mean, the excess and whether it crossed a switch, as in a `TrialStep`."""
    half = step / 2
    k3 = field.rate(mean + half * k2, at + half)
    k4 = field.rate(mean + step * k3, at + step)
    result = mean + step / 6 * (k1 + 2 * (k2 + k3) + k4)
    error = k1 - k2 - k3 + k4
    stages = [(mean + half * k1, half), (mean + half * k2, half), (mean + step * k3, step), (result, step)]
    crossed = _crossed(field, mean, at, stages)
    if field.branches is not None:
        # Across a switch those terms can cancel, and only the stages' whole spread bounds the error.
        error = tf.where(crossed, 2 * (tf.abs(k2 - k1) + tf.abs(k3 - k1) + tf.abs(k4 - k1)), error)
    return result, _excess(step / 6 * error, result, tolerance), crossed


def exponential_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> TrialStep:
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
    crossed = _ended_across(field, mean, result, at, step, tolerance)
    return TrialStep(result, covariance, transition, _excess(error, result, tolerance), tf.zeros_like(step), crossed)


def rosenbrock_step(
    field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> TrialStep:
    """For a mean without any covariance: Rodas5P, of order 5(4) and L-stable (Steinebach, BIT 63, 2023).

    Stage i solves (I/γh − A)kᵢ = f(x + Σaᵢⱼkⱼ, t + αᵢh) + Σcᵢⱼkⱼ/h + γᵢh·∂f/∂t. The last is the error's estimate.
    """
    rate, jacobian, _ = field.linearise(mean, at)
    matrix = tf.transpose(identity(mean.shape[0]) / (_RODAS_DRIFTS[0] * step) - jacobian, [2, 0, 1])
    near, far = (field.rate(mean, at + share * step) - rate for share in (_TIME_STEP, 2 * _TIME_STEP))
    drift = (4 * near - far) / (2 * _TIME_STEP)
    pace = 1 / step
    stages = list[tf.Tensor]()
    for weights, couplings, time, share in zip(_RODAS_A, _RODAS_C, _RODAS_TIMES, _RODAS_DRIFTS, strict=True):
        point = sum((weight * stage for weight, stage in zip(weights, stages, strict=True)), mean)
        side = share * drift + (field.rate(point, at + time * step) if stages else rate)
        side += pace * sum(coupling * stage for coupling, stage in zip(couplings, stages, strict=True))
        solved = tf.raw_ops.MatrixSolve(matrix=matrix, rhs=tf.transpose(side)[..., None], name=UNPIVOTED)
        stages.append(tf.transpose(solved[..., 0]))
    result = point + stages[-1]
    nothing = tf.zeros_like(covariance)
    excess = _excess(stages[-1], tf.maximum(tf.abs(mean), tf.abs(result)), tolerance, order=5)
    return TrialStep(
        result, nothing, nothing, excess, tf.zeros_like(step), _ended_across(field, mean, result, at, step, tolerance)
    )


def matching_moments(integrator: Callable[..., TrialStep], from_point: bool) -> Callable[..., TrialStep]:
    """The integrator for x' = E f and P' = E[A]·P + P·E[A]ᵀ + E Q̂, the Gaussian assumed-density filter.

    The bend is held at its value halfway through the step. `from_point` is for a spread that has only begun to grow:
    the way to that middle then needs no bend, and E[A] − A is of a higher order than the step's own error.
    """

    def step(
        field: Field, mean: tf.Tensor, covariance: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
    ) -> TrialStep:
        assert field.bend is not None
        first = field if from_point else _bent(field, field.bend(mean, at, covariance), mean)
        half = integrator(first, mean, covariance, at, step / 2, tolerance)
        bend = field.bend(half.mean, at + step / 2, half.covariance)
        if from_point:
            bend = bend._replace(jacobian=0 * bend.jacobian)
        trial = integrator(_bent(field, bend, half.mean), mean, covariance, at, step, tolerance)
        return trial._replace(turn=tf.maximum(trial.turn, step * _pace(bend.jacobian) / tolerance.turn))

    return step


def _bent(field: Field, bend: Bend, centre: tf.Tensor) -> Field:
    def added(x: tf.Tensor) -> tf.Tensor:
        return bend.rate + apply(bend.jacobian, x - centre)

    def linearise(x: tf.Tensor, at: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        rate, jacobian, noise = field.linearise(x, at)
        return rate + added(x), jacobian + bend.jacobian, noise + bend.noise

    return field._replace(rate=lambda x, at: field.rate(x, at) + added(x), linearise=linearise)


def _pace(jacobian: tf.Tensor, weights: Any = None) -> tf.Tensor:
    """Σ|AᵢⱼAⱼᵢ| stands in for the squared spectral radius: it is cheap, and the same in any units."""
    terms = tf.abs(jacobian * transpose(jacobian))
    return tf.sqrt(tf.reduce_max(tf.reduce_sum(terms if weights is None else terms * weights, 1), 0))


def _ended_across(
    field: Field, mean: tf.Tensor, result: tf.Tensor, at: tf.Tensor, step: tf.Tensor, tolerance: Tolerance
) -> tf.Tensor:
    """A stiff state, such as a conducting diode, rests closer to its kink than the tolerance. That is no crossing."""
    margins = [0.0] if field.jumps else [tolerance.absolute, -tolerance.absolute]
    return tf.reduce_all([_crossed(field, mean, at, [(result + margin, step)]) for margin in margins], 0)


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
    matrix = matrix * fraction
    noise = noise * fraction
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


def _excess(error: tf.Tensor, result: tf.Tensor, tolerance: Tolerance, order: int = 3) -> tf.Tensor:
    """From an error estimate that grows with that power of the step."""
    ratio = tf.reduce_sum(tf.square(error / (tolerance.absolute + tolerance.relative * tf.abs(result))), 0)
    return tf.pow(ratio, 0.5 / order)
