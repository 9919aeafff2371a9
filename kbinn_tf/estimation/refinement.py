"""From a first estimate to the maximum of the exact filter likelihood."""

import dataclasses
from typing import NamedTuple

import numpy as np

from kbinn_tf.estimation.averaging import group_size
from kbinn_tf.estimation.evidence import most_evident
from kbinn_tf.estimation.likelihood import PARTS, Likelihood
from kbinn_tf.estimation.process_noise import earned
from kbinn_tf.estimation.scoring import Optimum, maximise
from kbinn_tf.estimation.small_starts import across_decades
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.integration.row_loop import CHUNK_ROWS
from kbinn_tf.problem.problem import Estimate, Problem, linearise_at

# Beyond this decay in one sampling interval, the exponential integrator is cheaper than explicit substeps.
_STIFF_DECAY = 4.0
# Its error estimate is closer to its true error, so its tolerance is this share of the other's.
_STIFF_ACCURACY = 0.1
# An exponential substep costs roughly as much as this many explicit ones.
_EXPONENTIAL_COST = 5
_PROBED_RECORDS = 12
# A state can matter many decades below its size, so the tolerance may be tightened several times by this factor.
_TIGHTER = 30
_MOST_TIGHTENINGS = 5
# An error of the integration that changes the log-likelihood by δ moves the maximum by about δ standard errors.
_UNNOTICED = 0.05
# In log-likelihood, on a part of the rows. Chance alone puts its maximum 3/8 for each unknown above that of the whole.
_NEAR_ENOUGH = 1.0


class Refined(NamedTuple):
    likelihood: Likelihood
    optimum: Optimum


def refine(likelihood: Likelihood, values: np.ndarray, hold: bool = False, goal: float = -np.inf) -> Refined:
    """With `hold` the parameters stay, and only the noise levels and initial states are fitted."""
    unknowns = likelihood.unknowns
    fitted = _fitted(likelihood, hold)
    optimum = climb(likelihood, across_decades(likelihood, values), fitted, goal)
    if not np.isfinite(optimum.at.log_posterior):
        # Looser process noise keeps a filter on track that has diverged.
        loose = unknowns.first.copy()
        loose[unknowns.process] *= 1e3
        optimum = climb(likelihood, loose, fitted)
    return Refined(likelihood, optimum)


def _fitted(likelihood: Likelihood, hold: bool) -> np.ndarray:
    fitted = likelihood.unknowns.fitted.copy()
    fitted[likelihood.unknowns.parameters] = not hold
    return fitted


def nearer(likelihood: Likelihood, values: np.ndarray, hold: bool = False) -> np.ndarray:
    """The maximum on a part of the rows, if there is a part and that is likelier on all of them. Else these values."""
    part = likelihood.part
    if part is None:
        return values
    fitted = _fitted(likelihood, hold)
    process = likelihood.unknowns.process
    fitted[process] = values[process] > 0
    start = nearer(part, values, hold) if part.part else across_decades(part, values)
    found = maximise(part, start, fitted, _NEAR_ENOUGH).at.values
    before, after = likelihood.compare(np.array([values, found]))
    return found if after > before else values


def are_one_maximum(refined: Refined, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two results of `nearer` differ by no more than its tolerance lets them, so that one climb serves both.

    The measure is the information of all the rows, from the first one's climb, since a part may be blind to a change.
    """
    unknowns = refined.likelihood.unknowns
    if unknowns.active_noises(first).any() != unknowns.active_noises(second).any():
        return False
    change = np.zeros(len(first))
    change[unknowns.parameters] = (second - first)[unknowns.parameters]
    # Each lies within the tolerance of the part's maximum, so they are up to twice that distance apart.
    return bool(change @ (refined.optimum.at.information @ change) / 2 < 4 * PARTS * _NEAR_ENOUGH)


def climb(likelihood: Likelihood, values: np.ndarray, fitted: np.ndarray, goal: float = -np.inf) -> Optimum:
    """To a maximum with the process noises that earn their place, and with the shrinkage that suits it."""
    if not likelihood.problem.free.shrinkage:
        return _climb(likelihood, values, fitted, goal)
    # Until the precisions are chosen, the height says nothing of the goal.
    optimum = most_evident(likelihood, _climb(likelihood, values, fitted, -np.inf))
    fewer = earned(likelihood, optimum)
    return optimum if fewer is optimum else most_evident(likelihood, fewer)


def _climb(likelihood: Likelihood, values: np.ndarray, fitted: np.ndarray, goal: float) -> Optimum:
    """On averaged rows, as far as those allow."""
    noise = likelihood.unknowns.noise
    process = likelihood.unknowns.process
    fitted = fitted.copy()
    fitted[process] = values[process] > 0
    if likelihood.rough is not likelihood:
        # Averages say little of the measurement noise, which the first guess has from all the samples.
        searched = fitted.copy()
        searched[noise] = False
        near = earned(likelihood.rough, maximise(likelihood.rough, values, searched))
        if np.isfinite(near.at.log_posterior):
            kept = near.fitted.copy()
            kept[noise] = fitted[noise]
            optimum = maximise(likelihood, near.at.values, kept, information=near.at.information)
            if np.isfinite(optimum.at.log_posterior):
                return optimum
    return earned(likelihood, maximise(likelihood, values, fitted, goal=goal))


def confirmed(refined: Refined) -> Refined:
    """The same maximum if it holds under a far tighter integration, and otherwise that integration's."""
    if refined.likelihood.filter != "extended":
        return refined  # It has the integration that the extended filter confirmed.
    # A state that is stuck at a jump takes the shortest substep throughout, so each tightening triples its cost.
    for _ in range(2 if refined.likelihood.problem.model.sticks else _MOST_TIGHTENINGS):
        likelihood = refined.likelihood
        at = refined.optimum.at
        used = refined.likelihood.integration
        if not np.isfinite(at.log_posterior):
            break
        finer = dataclasses.replace(used.tighter(_TIGHTER), resolution=used.resolution / 3)
        tighter = Likelihood(likelihood.unknowns, finer, likelihood.robust).with_slack(likelihood.slack)
        unnoticed = _UNNOTICED * likelihood.slack
        change = abs(tighter.evaluate(at.values).log_posterior - at.log_posterior)
        if change <= unnoticed:
            break
        optimum = maximise(tighter, at.values, refined.optimum.fitted, information=at.information)
        if not np.isfinite(optimum.at.log_posterior):
            break
        refined = Refined(tighter, optimum._replace(history=refined.optimum.history + optimum.history))
        if max(change, abs(optimum.at.log_posterior - at.log_posterior)) < _TIGHTER * unnoticed / 2:
            break
    return refined


def integration_for(problem: Problem, estimate: Estimate, states: np.ndarray, features: list[int]) -> Integration:
    """Chooses the integrator from the modes along `states`, a path at the first record's `spread` rows."""
    series = problem.series[0]
    scales = estimate.scales
    spacing = min(each.spacing for each in problem.series)
    parameters = problem.free.by_record(estimate.parameters)[0]
    rows = series.spread(len(states))
    pace = np.median(scales.rate / scales.size)
    stiff = False
    fastest = 0.0
    # The records' constants can set other rates, so some of each are tried along this path.
    by_record = np.unique(problem.free.by_record(estimate.parameters), axis=0)
    for own in by_record[np.unique(np.linspace(0, len(by_record) - 1, _PROBED_RECORDS).astype(int))]:
        modes = local_modes(problem, states, rows, own)
        decay = -modes.real.min(axis=1) * series.spacing
        turn = np.median(abs(modes.imag).max(axis=1))
        # A diode or an end stop is stiff for only a part of the time, but then far beyond what substeps can follow.
        at_times = np.quantile(decay, 0.9) > 50 * _STIFF_DECAY
        stiff |= bool(at_times or np.median(decay) > max(_STIFF_DECAY, 10 * max(turn, pace) * series.spacing))
        fastest = max(fastest, float(np.median(abs(modes).max(axis=1))))

    sensor = linearise_at(problem.model.measurement, states, series.inputs[rows], parameters, series.time[rows])
    signal = np.nan_to_num(np.median(np.sum((sensor.state * scales.size) ** 2, axis=2), axis=0))
    noise = estimate.noise_variance if sensor.noise is None else np.median(sensor.noise**2, 0) @ estimate.noise_variance
    precision = np.sqrt(np.nanmin(noise / np.maximum(signal, 1e-300), initial=1.0))
    # The error estimate is of lower order than the result, whose true error stays far below the noise.
    accuracy = np.clip(0.01 * precision**0.75, 1e-6, 3e-4) * (_STIFF_ACCURACY if stiff else 1.0)
    group = group_size(problem, features, fastest)
    # Stuck at a jump, as under dry friction, every substep is the shortest one.
    shortest = 1e-2 if problem.model.sticks else 1e-3
    relative = min(accuracy, 1e-6) if problem.certain and not problem.model.switches.jumps else None
    return Integration(stiff, accuracy * scales.size, spacing * shortest, group, relative, alone=problem.anchored)


def with_cheaper_integrator(likelihood: Likelihood) -> Likelihood:
    """Probes of one path can miss stiffness: behind a kink, or in another record. So the filter's effort decides."""
    used = likelihood.integration
    first = likelihood.unknowns.first
    if used.stiff or used.relative or likelihood.problem.model.sticks:
        return likelihood
    explicit = likelihood.rough.evaluate(first).substeps or np.inf
    if explicit < 10 * _EXPONENTIAL_COST * min(likelihood.rough.rows, CHUNK_ROWS):
        return likelihood
    exponential = dataclasses.replace(used, stiff=True, tolerance=_STIFF_ACCURACY * used.tolerance)
    other = Likelihood(likelihood.unknowns, exponential, likelihood.robust)
    return other if 0 < _EXPONENTIAL_COST * other.rough.evaluate(first).substeps < explicit else likelihood


def local_modes(
    problem: Problem,
    states: np.ndarray,
    rows: np.ndarray,
    parameters: np.ndarray,
    record: int = 0,
    moving: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """The eigenvalues of A at those rows of the record, among the `moving` states."""
    series = problem.series[record]
    jacobian = linearise_at(problem.model.dynamics, states, series.inputs[rows], parameters, series.time[rows]).state
    return np.linalg.eigvals(np.nan_to_num(jacobian[:, moving][:, :, moving], posinf=0.0, neginf=0.0)).astype(complex)
