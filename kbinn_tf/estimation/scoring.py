"""Maximising the filter's likelihood by Fisher scoring within a box of trust.

A step d maximises gᵀd − dᵀId/2, with the score g and Fisher's information I. The package's three other Newton loops
have other jobs. `training.mean` eliminates thousands of weights by a banded factor, which cannot take a box, so it
damps. `problem.sensor_inverse` and `problem.steady` solve many tiny problems side by side, each with its own step: the
first for least squares, the second for a root that keeps the conserved totals.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbinn_tf.base.pace import must_stop, report_step
from kbinn_tf.estimation.likelihood import Evaluation, Likelihood
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.problem.blocks import Information
from kbinn_tf.problem.parameters import NUDGE

# A gain of 0.005 in log-likelihood is a step of a tenth of a standard error.
TOLERANCE = 0.005
# The most steps, and how many more each parameter brings: a long, curved ridge is followed in many short ones.
_STEPS = 50
_STEPS_EACH = 5
# Of the trust region.
_WIDEST_RADIUS = 2.0
# In e-folds, a variance may move this many times as far as a parameter.
_VARIANCE_REACH = 4.0
# The difference step for equations with kinks, in standard errors.
_COARSE = 0.5
# With more unknowns, a step that may well fail is first tried without the derivatives.
_FEW_LANES = 12
# The rate of progress is averaged over so many steps.
_PACE_STEPS = 8
# A step that gains this many times what it promised would have been best a third longer.
_UNDERSHOT = 1.25
# In multiples of this step and of the one before. Eight lanes cost about as much as one.
_LONGER_STEPS = ((1, 0), (2, 0), (4, 0), (1, 0.5), (2, 0.5), (1, 1), (2, 1), (2, 2))

# A factor on the damping, and a share of the step before. The bold ones share a vector, since they may diverge.
_DAMPED_STEPS = ((1 / 30, 0), (1 / 5, 0), (1 / 3, 0.7), (1, 1), (1, 0), (2, 0.6), (5, 0), (30, 0))
# The first damping, as a share of the usual curvature, and the most steps. The least damping is a thousand roundings.
_FROM_AFAR = 1e-3, 150
_FROM_NEARBY = 1e-6, 25
_LEAST_DAMPING = 1e-13
# Such a climb also ends once so many steps have each gained less than its tolerance.
_CREEPING_STEPS = 5


class Optimum(NamedTuple):
    at: Evaluation
    steps: np.ndarray  # the differences that suit this point
    remaining: float  # the gain that one more step promises
    history: list[float]
    fitted: np.ndarray
    cut: bool = False  # whether the time ran out on the way


def maximise(
    likelihood: Likelihood,
    values: np.ndarray,
    fitted: np.ndarray,
    tolerance: float = TOLERANCE,
    information: Information | None = None,
    goal: float = -np.inf,
) -> Optimum:
    """Over the unknowns marked in `fitted`. The others keep their values.

    `information` from a point nearby sizes the first differences. A climb that at its present pace would not reach
    the `goal` in the steps that it has left is given up.
    """
    unknowns = likelihood.unknowns
    fineness = likelihood.fineness
    tolerance *= likelihood.slack
    if likelihood.sloppy:
        return _damped(likelihood, values, fitted, tolerance, information)
    steps = difference_steps(unknowns, values, information, fineness)
    now = likelihood.evaluate(values, steps * fitted)
    history = [now.log_posterior]
    radius = 1.0
    length = 1.0
    damping = 0.0
    remaining = np.inf
    misses = 0
    last = np.zeros(len(values))
    # With many unknowns a rejected step would waste all their lanes, so unless the start is near, it is tried alone.
    wary = information is None
    most = _STEPS + _STEPS_EACH * int(len(unknowns.problem.free.columns) - unknowns.problem.free.weights.sum())
    for left in range(most if np.isfinite(now.log_posterior) else 0, 0, -1):
        widest = best_step(unknowns, now, fitted, _WIDEST_RADIUS)
        remaining = _gain(now, widest)
        if likelihood.large:
            remaining /= max(_scatter_along(now, widest) / likelihood.slack, 1.0)
        pace = (history[-1] - history[-1 - _PACE_STEPS]) / _PACE_STEPS if len(history) > _PACE_STEPS else np.inf
        report_step(len(history), -now.log_posterior)
        if remaining < tolerance or now.log_posterior + remaining + left * pace < goal or must_stop():
            break
        trusted = radius == _WIDEST_RADIUS and not damping
        step = length * (widest if trusted else best_step(unknowns, now, fitted, radius, damping))
        values = moved(unknowns, now.values, step, logarithmic(unknowns, now))
        budget = 10 * now.substeps + 10_000
        steps = difference_steps(unknowns, values, now.information, fineness)
        alone = likelihood.dear or (wary and fitted.sum() > _FEW_LANES)
        trial = likelihood.evaluate(values, None, budget) if alone else None
        if likelihood.dear and trial and _as_promised(now, trial, step, _gain(now, widest), tolerance):
            now = now._replace(values=trial.values, gradient=now.gradient - now.information @ step)
            now = now._replace(log_likelihood=trial.log_likelihood, log_posterior=trial.log_posterior)
            remaining = 0.0
            history.append(now.log_posterior)
            break
        if likelihood.large and trial and trial.log_posterior - now.log_posterior > _UNDERSHOT * _gain(now, step):
            values = _further(likelihood, now, step, last)
        if trial is None or trial.log_posterior > now.log_posterior:
            trial = likelihood.evaluate(values, steps * fitted, budget)
        gain = trial.log_posterior - now.log_posterior
        promised = _gain(now, step)
        wary = wary or not gain > 0
        if gain > 0:
            last = trial.values - now.values
            now = trial
            misses = misses * (gain < tolerance)
            history.append(now.log_posterior)
        if gain > 0.25 * promised:
            radius = min(1.5 * radius, _WIDEST_RADIUS)
            length = min(2 * length, 1.0)
            damping = damping / 10
        elif gain > 0:
            length = 0.6 * length
            misses = misses + (gain < tolerance)
        else:
            radius = radius / 2
            length = length / 2
            damping = max(10 * damping, 1e-6)
            misses = misses + 1
        if misses >= 5:
            # A wide difference would take a trigger's cliff for a slope.
            if fineness >= _COARSE or remaining < 10 * tolerance or unknowns.problem.model.triggers:
                break
            # A kink makes the likelihood rough, and then only a wide difference sees its slope.
            fineness = _COARSE
            radius = 1.0
            length = 1.0
            damping = 0.0
            misses = 0
            steps = difference_steps(unknowns, now.values, now.information, fineness)
            wide = likelihood.evaluate(now.values, steps * fitted, budget)
            now = wide if np.isfinite(wide.log_posterior) else now
    steps = difference_steps(unknowns, now.values, now.information, fineness)
    return Optimum(now, steps, remaining, history, fitted, cut=remaining >= tolerance and must_stop())


def _damped(
    likelihood: Likelihood, values: np.ndarray, fitted: np.ndarray, tolerance: float, information: Information | None
) -> Optimum:
    """Levenberg's steps, for the long and curved valleys of a network's weights, which a box follows only slowly.

    Several dampings are compared side by side, since that costs far less than the derivatives.
    """
    unknowns = likelihood.unknowns
    steps = difference_steps(unknowns, values, information, likelihood.fineness)
    now = likelihood.evaluate(values, steps * fitted)
    history = [now.log_posterior]
    damping, most = _FROM_AFAR if information is None else _FROM_NEARBY
    last = np.zeros(len(values))
    remaining = np.inf
    for _ in range(most if np.isfinite(now.log_posterior) else 0):
        report_step(len(history), -now.log_posterior)
        step_at = _damped_steps(unknowns, now, fitted)
        remaining = _gain(now, step_at(_LEAST_DAMPING))
        if len(history) > _CREEPING_STEPS:
            remaining = min(remaining, (history[-1] - history[-1 - _CREEPING_STEPS]) / _CREEPING_STEPS)
        if remaining < tolerance or damping > 1 / _LEAST_DAMPING or must_stop():
            break
        moves = [step_at(damping * factor) + share * last for factor, share in _DAMPED_STEPS]
        trials = np.clip(now.values + np.array(moves), unknowns.lower, unknowns.upper)
        heights = likelihood.compare(trials)
        best = int(np.argmax(heights))
        steps = difference_steps(unknowns, trials[best], now.information, likelihood.fineness)
        rises = heights[best] > now.log_posterior
        trial = likelihood.evaluate(trials[best], steps * fitted, 10 * now.substeps + 10_000) if rises else now
        if trial.log_posterior > now.log_posterior:
            damping = max(damping * _DAMPED_STEPS[best][0], _LEAST_DAMPING)
            last = (trial.values - now.values) * ~unknowns.variances
            now = trial
            history.append(now.log_posterior)
        else:
            damping *= _DAMPED_STEPS[-1][0] ** 2
    steps = difference_steps(unknowns, now.values, now.information, likelihood.fineness)
    return Optimum(now, steps, remaining, history, fitted, cut=remaining >= tolerance and must_stop())


def _damped_steps(unknowns: Unknowns, at: Evaluation, fitted: np.ndarray) -> Callable[[float], np.ndarray]:
    """From a damping to its step. That is a share of the usual curvature, with each unknown in units of its size."""
    curvature = at.information.diagonal
    pressed = np.where(at.gradient > 0, at.values >= unknowns.upper, at.values <= unknowns.lower)
    moving = fitted & (curvature > 0) & ~pressed
    damped = moving & ~unknowns.variances
    size = np.where(damped, np.maximum(abs(at.values), unknowns.scale), 1.0)
    size[np.flatnonzero(unknowns.problem.free.weights)] = 1.0
    pull = damped * np.mean((curvature * size**2)[damped]) / size**2 if damped.any() else 0.0
    information = at.information.scaled(1.0 * moving)
    # A variance falls by a factor, and so never reaches zero in one step.
    least = np.where(unknowns.variances, np.expm1(-_VARIANCE_REACH) * at.values, -np.inf)

    def step_at(damping: float) -> np.ndarray:
        ridge = np.where(moving, damping * pull + _LEAST_DAMPING * curvature, 1.0)
        try:
            return np.maximum(information.plus(ridge).solve(at.gradient * moving)[0], least) * moving
        except np.linalg.LinAlgError:
            return np.zeros(len(moving))

    return step_at


def _further(likelihood: Likelihood, at: Evaluation, step: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The likeliest of some longer steps. Under a wrong model, the information can overstate the curvature."""
    unknowns = likelihood.unknowns
    logarithms = logarithmic(unknowns, at)
    trials = np.array([moved(unknowns, at.values, a * step + b * last, logarithms) for a, b in _LONGER_STEPS])
    return trials[np.argmax(likelihood.compare(trials))]


def last_step(unknowns: Unknowns, optimum: Optimum) -> np.ndarray:
    """The values after the step that a climb has left out."""
    step = best_step(unknowns, optimum.at, optimum.fitted, radius=1.0)
    return moved(unknowns, optimum.at.values, step, logarithmic(unknowns, optimum.at))


def difference_steps(
    unknowns: Unknowns, values: np.ndarray, information: Information | None, fineness: float
) -> np.ndarray:
    """For the likelihood's slopes, in standard errors once those are known, since the integrator's error is noise.

    A function that is exact to rounding takes `NUDGE` instead. The differences in `analysis.spread`,
    `analysis.nonlinearity` and `analysis.tuning` run along axes of a covariance, so they too are in standard errors.
    """
    steps = NUDGE * np.maximum(abs(values), 0.1 * unknowns.scale)
    # A start may lie decades closer to its bound than its scale says.
    own = unknowns.initial
    room = np.minimum(values - unknowns.lower, unknowns.upper - values)[own]
    steps[own] = np.minimum(steps[own], 1e-4 * room + 1e-12 * abs(values[own]))
    if information is not None:
        curvature = information.diagonal
        largest = np.maximum(abs(values), unknowns.scale) * np.where(unknowns.variances, 1e3, 1.0)
        std = 1 / np.sqrt(np.maximum(curvature, 1e-300))
        modest = min(fineness, _COARSE)
        wanted = np.minimum(np.where(unknowns.variances, modest, fineness) * std, modest * largest)
        steps = np.where(curvature > 0, np.maximum(1e-9 * abs(values), wanted), steps)
    steps = np.maximum(steps, np.maximum(unknowns.least_step, 1e-4 * values * unknowns.variances))
    return np.where(values + steps < unknowns.upper, steps, -steps)


def logarithmic(unknowns: Unknowns, at: Evaluation) -> np.ndarray:
    """The positive parameters that would be clearly above zero if the others were known.

    Rates and factors trade off as products, so a ridge of the likelihood is straighter in their logarithms.
    """
    clear = at.values * np.sqrt(at.information.diagonal) > 3
    free = unknowns.problem.free
    own = unknowns.parameters
    clear[own] = (clear[own] | free.effects | free.medians) & ~free.weights
    return clear & (unknowns.lower >= 0) & (np.arange(len(clear)) < own.stop)


def moved(unknowns: Unknowns, values: np.ndarray, step: np.ndarray, logarithms: np.ndarray) -> np.ndarray:
    """The values after a step, within their bounds. For those marked, it is a step in value × logarithm."""
    return np.clip(np.where(logarithms, values * np.exp(step / values), values + step), unknowns.lower, unknowns.upper)


def best_step(
    unknowns: Unknowns, at: Evaluation, fitted: np.ndarray, radius: float, damping: float = 0.0
) -> np.ndarray:
    """The maximum of the quadratic model within the box. Only a weight may step right onto its bound."""
    values = at.values
    curvature = at.information.diagonal
    moving = fitted & (curvature > 0)
    std = 1 / np.sqrt(np.where(moving, curvature, 1.0))
    size = np.maximum(abs(values), np.minimum(np.where(unknowns.variances, 0.01, 3.0) * std, unknowns.scale))
    size[unknowns.initial] = unknowns.scale[unknowns.initial]
    weights = np.flatnonzero(unknowns.problem.free.weights)
    size[weights] = np.maximum(size, unknowns.scale)[weights]
    reach = radius * np.where(unknowns.variances, _VARIANCE_REACH, 1.0)
    down, up = (
        np.minimum(-np.expm1(-reach) * room, np.expm1(reach) * size)
        for room in (values - unknowns.lower, unknowns.upper - values)
    )
    down[weights] = np.minimum(values - unknowns.lower, up)[weights]
    box = np.where(logarithmic(unknowns, at), values * np.log1p([-down, up] / values), [-down, up])
    # A faint pull to the present point keeps the step still along directions that the data does not determine.
    ridge = np.where(unknowns.variances, 0.0, (0.3 / size) ** 2) + (damping + 1e-12) * curvature
    unit = np.where(moving, (curvature + ridge) ** -0.5, 0.0)
    normal = at.information.scaled(unit).plus(np.where(moving, ridge * unit**2, 1.0))
    lower, upper = np.where(moving, box / unit, [[-1.0], [1.0]])
    return normal.maximum_within(at.gradient * unit, lower, upper + 1e-300) * unit


def _as_promised(now: Evaluation, trial: Evaluation, step: np.ndarray, remaining: float, tolerance: float) -> bool:
    """Whether a whole step of about a standard error gained what it should, so that new slopes would show nothing."""
    promised = _gain(now, step)
    gain = trial.log_posterior - now.log_posterior
    return bool(0.9 * remaining < promised < len(step) / 2 and (gain - promised) ** 2 < 4 * tolerance * promised)


def _scatter_along(at: Evaluation, step: np.ndarray) -> float:
    """The score's variance over the stretches of the data, as a multiple of what the information foresees.

    A wrong model's is far above 1, and so are its errors. A step that is small beside them is not worth a dear pass.
    """
    scores = at.block_scores @ step
    return float(np.nan_to_num(len(scores) * scores.var() / (step @ (at.information @ step))))


def _gain(at: Evaluation, step: np.ndarray) -> float:
    return float(at.gradient @ step - step @ (at.information @ step) / 2)
