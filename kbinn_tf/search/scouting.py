"""The start of a search for a model with triggers.

A threshold that the path never reaches has no slope, and a mistimed jump spoils all that follows. So the filter goes
first, with process noise to keep it on the samples, from thresholds that lie along them.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.filtering.sweep import tracks
from kbinn_tf.model.series import Series
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.probes import Probes
from kbinn_tf.problem.problem import Problem
from kbinn_tf.search.climbing import Climber, Proposal, Refining
from kbinn_tf.search.loop import Search
from kbinn_tf.search.screening import affordable
from kbinn_tf.search.symptoms import is_unsettled

# Of a level along the samples: a trigger that turns the state back lies at an end, and others anywhere.
_QUANTILES = (0.02, 0.98, 0.02, 0.98, 0.25, 0.5, 0.75)
# In e-folds: how far the other parameters are spread.
_SPREAD = 0.5
_FEWEST_CANDIDATES = 32
_NEWTON_STEPS = 3
# In standard errors: how far the parameters may yet move.
_FAR = 4.0
# Of the samples between two jumps. Where the parameters leave more in doubt, those pin the jump.
_MOST_LEFT_OUT = 0.05


def scouted(problem: Problem, first: FirstGuess, options: Options) -> tuple[Problem, FirstGuess]:
    """The first guess, moved to the best maximum that the filter finds."""
    if not problem.model.triggers or not len(problem.free):
        return problem, first
    announce("Looking for the crossings")
    probes = Probes(problem, first.series, first.paths, problem.free.by_record(first.estimate.parameters))
    moving = probes.linearise(problem.model.dynamics)
    modes = ~(moving.value.any(axis=0) | moving.state.any(axis=(0, 2))) | problem.model.dependent
    states = [
        dataclasses.replace(x, process_noise=0.0 if mode else None)
        for x, mode in zip(problem.system.states, modes, strict=True)
    ]
    loose = dataclasses.replace(problem, system=dataclasses.replace(problem.system, states=states))
    # Where an output itself jumps, a sample on the wrong side of the jump would outweigh all the others.
    seen = bool(probes.linearise(problem.model.measurement).state[..., problem.model.triggers.jumping].any())
    scouting = dataclasses.replace(options, architecture="none", refine=True, robust=options.robust or seen)
    climber = Climber(loose, first, scouting)

    def along_the_samples(search: Search) -> Iterator[Proposal]:
        for guess in itertools.islice(_guesses(climber.likelihood(first.estimate), probes, options.seed), tries):
            yield Refining(first.estimate._replace(parameters=guess))
            if not (search.best.failed or search.best.checks.mismatched if seen else is_unsettled(search.best)):
                return

    tries = 1 + options.restarts
    search = Search(climber).run([along_the_samples])
    if search.best.failed:
        return problem, first
    # A trace of process noise lets the search find out for itself whether it is needed.
    found = search.best.estimate
    usual = first.estimate.process_variance
    found = found._replace(process_variance=np.maximum(found.process_variance, 1e-8 * usual * ~modes))
    if not seen:
        return problem, climber.tracked(found)
    series = [_clear_of_jumps(search.best, record) for record in range(len(problem.series))]
    first = climber.tracked(found)
    smoothed = [
        dataclasses.replace(old, outputs=old.outputs + 0 * new.outputs)
        for old, new in zip(first.series, series, strict=True)
    ]
    return dataclasses.replace(problem, series=series), first._replace(series=smoothed)


def _clear_of_jumps(fit: Fit, record: int) -> Series:
    """Without the samples that could lie on either side of an output's jump. Each is a cliff in the likelihood."""
    problem = fit.problem
    view = fit.views[record]
    series = fit.problem.series[record]
    if not len(view.crossings) or series.literal:
        return series
    covariance = fit.posterior.firm.take(problem.free.index[record, problem.free.columns])
    steps = np.zeros((len(covariance), problem.model.parameters))
    steps[:, problem.free.columns] = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-300)).T
    starts = [
        view.start._replace(parameters=view.start.parameters + step)
        for step in _FAR * np.vstack([0 * steps[:1], steps, -steps])
    ]
    runs = tracks(problem.model, [series] * len(starts), starts, fit.integration, robust=True)
    far_off = np.any([run.innovation**2 > (2 * _FAR) ** 2 * run.variance for run in runs], axis=0)
    outputs = series.outputs.copy()
    for column, far in zip(outputs.T, far_off.T, strict=True):
        sampled = np.flatnonzero(np.isfinite(column))
        reach = max(int(_MOST_LEFT_OUT * len(sampled) / len(view.crossings) / 2), 1)
        beside = np.add.outer(np.searchsorted(series.time[sampled], view.crossings), np.arange(-reach, reach))
        column[sampled[np.isin(np.arange(len(sampled)), beside) & far[sampled]]] = np.nan
    count = int(np.isfinite(series.outputs).sum() - np.isfinite(outputs).sum())
    note = f"{count} of the samples could lie on either side of a trigger's jump, and are left out."
    return dataclasses.replace(series, outputs=outputs, notes=(*series.notes, *([note] if count else [])))


def _guesses(likelihood: Likelihood, probes: Probes, seed: int) -> Iterator[np.ndarray]:
    """The likeliest first. Half have thresholds along the samples."""
    problem = likelihood.problem
    own = likelihood.unknowns.parameters
    values = likelihood.unknowns.first
    free = problem.free
    random = np.random.default_rng(seed)
    count = max(affordable(likelihood), _FEWEST_CANDIDATES)
    offsets = _SPREAD * random.uniform(-1, 1, (count, int(free.main.sum()))) * random.choice([0, 0.5, 1], (count, 1))
    lanes = np.tile(values, (count, 1))
    lanes[1:, own] = free.bounds.constrain(free.bounds.release(values[own]) + free.moves(offsets[1:]))[0]
    for trigger in range(len(problem.model.triggers)):
        shifts = np.array([_threshold_shift(problem, probes, trigger, quantile) for quantile in _QUANTILES])
        chosen = shifts[random.integers(len(shifts), size=count // 2)]
        placed = np.clip(values[own] + chosen, free.bounds.lower, free.bounds.upper)
        lanes[-len(chosen) :, own] = np.where(chosen != 0, placed, lanes[-len(chosen) :, own])
    lanes = np.unique(lanes, axis=0)
    return iter(lanes[np.argsort(-likelihood.compare(lanes), kind="stable"), own])


def _threshold_shift(problem: Problem, probes: Probes, trigger: int, quantile: float) -> np.ndarray:
    """The least relative change of the free parameters that puts the level's zero at that quantile of the path."""
    free = problem.free
    equation = problem.model.triggers.levels[trigger]
    entries = free.index[0, free.columns]
    shift = np.zeros(len(free.columns))
    size = free.bounds.scale[entries]
    steps = free.nudges(probes.p[0], 0)

    def level(change: np.ndarray) -> float:
        parameters = probes.p.copy()
        parameters[:, free.columns] += change
        rows = np.column_stack([probes.x, probes.u, parameters, probes.t]).T
        return float(np.nanquantile(equation.unguarded(rows), quantile))

    first = problem.model.states + problem.model.inputs
    read = np.flatnonzero([equation.reads(first + column) for column in free.columns.tolist()])
    for _ in range(_NEWTON_STEPS if len(read) else 0):
        value = level(shift)
        slopes = np.zeros(len(shift))
        slopes[read] = [(level(shift + steps * (np.arange(len(shift)) == at)) - value) / steps[at] for at in read]
        shift = shift - np.nan_to_num(value * slopes * size**2 / np.sum((slopes * size) ** 2), posinf=0.0, neginf=0.0)
    return shift[free.owner]
