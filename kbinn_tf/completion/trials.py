"""A model fitted for simulation to a part of the samples, and its errors on the others.

The samples that are held out lie in stretches all along each record. The free run passes through them, so they need no
start of their own. Values go from one model to the next by name.
"""

import copy
import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbinn_tf.analysis.free_run import errors_of, improvement, rms_of, spread_of_samples
from kbinn_tf.base.options import Options
from kbinn_tf.completion.changes import Change, with_changes
from kbinn_tf.estimation.evidence import most_evident
from kbinn_tf.estimation.likelihood import Likelihood, correlation_time
from kbinn_tf.estimation.refinement import Refined
from kbinn_tf.estimation.scoring import TOLERANCE, maximise
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import Integration, Start, tracks
from kbinn_tf.graph.freezing import frozen_system
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import GOLDEN, Series
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate, Problem, Scales, evaluate_at, problem_of
from kbinn_tf.problem.signals import MAD_TO_STD
from kbinn_tf.problem.staircases import at_its_changes
from kbinn_tf.problem.timeline import delayed
from kbinn_tf.problem.windows import anchored, for_simulation

# The unknowns by (name, which of that name), for parameters, starts, noise levels and the priors' precisions.
Point = Mapping[Hashable, float]

# A smaller gain is not worth a larger model, however sure it is.
LEAST_GAIN = 1.01
_FOLDS = 3
_STRETCHES = 15
# A search sees at most so many rows and samples. With more than a few thousand, one fold is enough to judge by.
_MOST_ROWS = 20_000
_MOST_SAMPLES = 120_000
_FEW_SAMPLES = 5_000
# Held out, of each output. So many independent samples give an RMS to 7% and to 6%.
_FEW_INDEPENDENT = 100
_ENOUGH_INDEPENDENT = 150
# In log-likelihood for each sample: a trial's climb ends where a step would lower its errors by less than 0.05%.
_LOSS_IN_A_SAMPLE = 5e-4
# Folds that share half of their samples fit them about equally well. So much worse is a false maximum.
_STUCK = 1.2
# Of the priors' precisions in a trial.
_ROUNDS = 2
# Several starts are compared after climbs that are so many times rougher.
_ROUGHER = 10
# The integrator's error estimate may be this share of the errors, and at most that of a state's size. The estimate is
# of third order, and the true error is then some thirty times smaller.
_ACCURACY = 1.0
_COARSEST = 1e-2
# In standard deviations: how far a robust search lets an error count.
_FURTHEST = 5.0


class Ground(NamedTuple):
    """The system that additions are made to, with its first values."""

    system: System
    point: Point
    sizes: Mapping[str, float]  # of its states
    numbers: Mapping[str, float] = {}  # what its functions were scaled to
    stiff: bool = False
    source: str = ""  # of a black box


@dataclass(frozen=True, eq=False)
class Fold:
    refined: Refined  # on the samples that it keeps
    problem: Problem  # with all the samples
    held: Sequence[np.ndarray]  # by record, the rows that it leaves out

    @property
    def height(self) -> float:
        return self.refined.optimum.at.log_posterior

    @property
    def size(self) -> float:
        """Of the errors on the samples that it keeps, as a geometric mean over the outputs."""
        if not np.isfinite(self.height):
            return math.inf
        kept = rms_of(self._errors[~np.concatenate(self.held)])
        return improvement(kept, np.ones_like(kept))

    @functools.cached_property
    def point(self) -> Point:
        return point_of(self.refined.likelihood.unknowns, self.refined.optimum.at.values)

    @functools.cached_property
    def starts(self) -> list[Start]:
        return self.refined.likelihood.unknowns.by_record(self.refined.optimum.at.values)

    @functools.cached_property
    def paths(self) -> list[np.ndarray]:
        likelihood = self.refined.likelihood
        seen = likelihood.problem
        runs = tracks(seen.model, seen.series, self.starts, likelihood.integration, likelihood.robust)
        return [run.mean for run in runs]

    @functools.cached_property
    def inputs(self) -> list[np.ndarray]:
        return [delayed(series, start.parameters).inputs for series, start, _ in self._runs]

    @functools.cached_property
    def outputs(self) -> list[np.ndarray]:
        return [
            evaluate_at(self.problem.model, path, inputs, start.parameters, series.time)
            for (series, start, path), inputs in zip(self._runs, self.inputs, strict=True)
        ]

    @property
    def errors(self) -> np.ndarray:
        """[all the rows, outputs], NaN where it has seen the sample."""
        return np.where(np.concatenate(self.held)[:, None], self._errors, np.nan)

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        errors = np.concatenate([errors_of(self.problem, *each) for each in self._runs])
        if not self.refined.likelihood.robust:
            return errors
        limit = _FURTHEST * MAD_TO_STD * np.nanmedian(abs(errors), axis=0)
        return np.clip(errors, -limit, limit)

    @property
    def _runs(self) -> list[tuple[Series, Start, np.ndarray]]:
        return list(zip(self.problem.series, self.starts, self.paths, strict=True))


@dataclass(frozen=True, eq=False)
class Trial:
    ground: Ground
    changes: tuple[Change, ...]
    system: System
    folds: list[Fold]  # only the first, if the addition did not even help on the samples that it had seen

    @functools.cached_property
    def _errors(self) -> np.ndarray:
        return functools.reduce(np.fmin, (each.errors for each in self.folds))

    @functools.cached_property
    def errors(self) -> np.ndarray:
        """The RMS by output, of the samples that were held out. Infinite if a fit failed."""
        if not all(np.isfinite(each.height) for each in self.folds):
            return np.full(self.folds[0].problem.model.outputs, np.inf)
        return rms_of(self._errors)

    @property
    def failed(self) -> bool:
        return bool(np.isinf(self.errors).any())

    @functools.cached_property
    def repeats(self) -> float:
        """How many of those samples are worth one independent one. It is 1 only for white errors."""
        if self.failed:
            return math.inf
        sizes = self._errors / self.errors
        repeats = correlation_time(sizes)
        return repeats if repeats == 1 else max(repeats, _ringing_time(sizes))

    @property
    def independent(self) -> float:
        return float(np.isfinite(self._errors).sum() / self.repeats)

    def gain_over(self, other: "Trial") -> float:
        """How many times smaller its errors are, on the same samples."""
        alike = dataclasses.replace(other, folds=other.folds[: len(self.folds)])
        return 0.0 if self.failed else improvement(alike.errors, self.errors)

    def evidence_over(self, other: "Trial") -> float:
        """The logarithm of the likelihood ratio on the independent samples among those held out."""
        gain = self.gain_over(other)
        if not 0 < gain < math.inf:
            return math.inf if gain > 1 else -math.inf
        return float(max(self.independent, other.independent) * np.log(gain))


class Bench:
    """The records that a search fits every model to.

    With a `window`, `anchors` has the known states by record, and `floor` the one-step errors of the filter that they
    come from. Below those, an addition could be making up for the anchors' own error.
    """

    def __init__(
        self,
        records: Sequence[Record],
        options: Options,
        window: float = math.inf,
        anchors: Sequence[Mapping[str, Path]] = (),
        floor: np.ndarray | None = None,
    ) -> None:
        self.records = records
        self.options = options
        self.window = window
        self._anchors = anchors
        self._floor = floor
        self._rows = sum(len(each.time) for each in records)
        samples = sum(values.size for each in records for values in each.outputs.values())
        self._show(min(_MOST_ROWS / self._rows, _MOST_SAMPLES / samples, 1.0))
        self._few = samples <= _FEW_SAMPLES
        self._folds = _FOLDS if self._few else 1

    def first(self, ground: Ground, changes: Sequence[Change] = ()) -> Trial:
        """The trial that a search begins with. Its errors show whether that needs all the folds, or fewer rows."""
        trial = self.tried(ground, changes)
        if self._few:
            return trial
        independent = trial.independent / len(trial.errors)
        if independent < _FEW_INDEPENDENT:
            self._folds = _FOLDS
        elif independent > 2 * _ENOUGH_INDEPENDENT:
            self._show(max(self.share * _ENOUGH_INDEPENDENT / independent, min(_FEW_SAMPLES / self._rows, self.share)))
        else:
            return trial
        return self.tried(ground, changes)

    def is_exhausted(self, trial: Trial) -> bool:
        """Whether its errors leave nothing that an addition could be judged by."""
        if trial.failed or trial.repeats == 1:
            return True
        return bool(trial.changes) and self._floor is not None and improvement(trial.errors, self._floor) <= 1

    def _show(self, share: float) -> None:
        self.share = share
        self._shown = [self._part(each, place) for place, each in enumerate(self.records)]

    def tried(
        self, ground: Ground, changes: Sequence[Change], parent: Trial | None = None, new: Change | None = None
    ) -> Trial:
        """From the parent's values, and from the starts of the `new` change."""
        system = with_changes(ground.system, changes)
        problem = self._problem(system, ground, changes, self._shown)

        def fold_from(place: int, point: Point, rough: bool = False) -> Fold:
            held = [_held(each, record, place) for record, each in enumerate(problem.series)]
            kept = [_without(each, rows) for each, rows in zip(problem.series, held, strict=True)]
            seen = dataclasses.replace(problem, series=kept)
            return Fold(self._climbed(seen, ground, changes, point, parent, rough), problem, held)

        starts = new.starts if new else [{}]
        # Many samples leave a network few false minima, and make each start dear.
        starts = starts[:1] if new and new.units and not self._few else starts
        folds = []
        for place in range(self._folds):
            before = parent.folds[place].point if parent else ground.point
            points: list[Point] = [{**before, **by_names(each)} for each in starts]
            if len(points) > 1:
                points = [max((fold_from(place, each, rough=True) for each in points), key=_height).point]
            folds.append(fold_from(place, points[0]))
            if new and parent and not place and not folds[0].size * LEAST_GAIN < parent.folds[0].size:
                break
        closest = min(folds, key=lambda each: each.size)
        for place, fold in enumerate(folds):
            if fold.size > _STUCK * closest.size:
                folds[place] = max(fold, fold_from(place, closest.point), key=_height)
        return Trial(ground, tuple(changes), system, folds)

    def likelihoods(self, trial: Trial) -> list[Likelihood]:
        """Of all the samples, one from the values of each fold."""
        problem = self._problem(trial.system, trial.ground, trial.changes, self.records)
        points = [each.point for each in trial.folds]
        if self._anchors and self.share < 1:
            # Those starts were in the middle of the records.
            points = [{key: value for key, value in each.items() if not isinstance(key, _StartKey)} for each in points]
        return [self._likelihood(problem, trial.ground, trial.changes, point, trial) for point in points]

    def _part(self, record: Record, place: int) -> Record:
        """A free run needs the record's beginning. Windows can come from all along the records."""
        if self.share == 1:
            return record
        length = self.share * (record.time[-1] - record.time[0])
        if not self._anchors:
            return record.between(None, record.time[0] + length)
        first = record.time[0] + (1 / self.share - 1) * length * ((place + 1) * GOLDEN % 1)
        return record.between(first, first + length)

    def _problem(self, system: System, ground: Ground, changes: Sequence[Change], records: Sequence[Record]) -> Problem:
        """Without process noise, and with unknown starts as plain unknowns. So it needs no covariance."""
        numbers = {
            name: value for own in (ground.numbers, *(c.settings for c in changes)) for name, value in own.items()
        }
        frozen = frozen_system(system)
        parameters = [dataclasses.replace(p, guess=numbers.get(p.name, p.guess)) for p in frozen.parameters]
        problem = at_its_changes(problem_of(dataclasses.replace(frozen, parameters=parameters), records))
        starts = copy.copy(problem.starts)
        starts.variance = np.nan_to_num(starts.variance)
        problem = dataclasses.replace(problem, starts=starts)
        problem = for_simulation(problem, _scales(problem, ground, changes), self.window)
        if not self._anchors:
            return problem
        paths = [
            np.column_stack([_along(own.get(name), series.time) for name in names(problem.system.states)])
            for own, series in zip(self._anchors, problem.series, strict=True)
        ]
        return anchored(problem, paths)

    def _likelihood(
        self, problem: Problem, ground: Ground, changes: Sequence[Change], point: Point, parent: Trial | None
    ) -> Likelihood:
        scales = _scales(problem, ground, changes)
        first: Point = {
            _StartKey(name, record): value
            for change in changes
            for name, (_, values) in change.states.items()
            for record, value in enumerate(values)
        }
        estimate = _estimate(problem, {**first, **point}, scales)
        spacing = min(each.spacing for each in problem.series)
        precision = np.nanmin(parent.errors / spread_of_samples(problem)) if parent else _COARSEST
        integration = Integration(
            stiff=ground.stiff,
            tolerance=np.clip(_ACCURACY * precision, 1e-6, _COARSEST) * scales.size,
            resolution=spacing * (1e-2 if problem.model.sticks else 1e-3),
            alone=True,
        )
        return Likelihood(Unknowns(problem, estimate), integration, self.options.robust)

    def _climbed(
        self,
        problem: Problem,
        ground: Ground,
        changes: Sequence[Change],
        point: Point,
        parent: Trial | None,
        rough: bool,
    ) -> Refined:
        likelihood = self._likelihood(problem, ground, changes, point, parent)
        likelihood = likelihood.with_slack((_ROUGHER if rough else 1) * _LOSS_IN_A_SAMPLE * problem.samples / TOLERANCE)
        # A wrong addition has no sharp maximum, and a curve trades off against every gain.
        likelihood.sloppy = True
        optimum = maximise(likelihood, likelihood.unknowns.first, likelihood.unknowns.fitted)
        return Refined(likelihood, optimum if rough else most_evident(likelihood, optimum, _ROUNDS))


@dataclass(frozen=True)
class _StartKey:
    state: str
    record: int


@dataclass(frozen=True)
class _LevelKey:
    place: int


@dataclass(frozen=True)
class _PrecisionKey:
    key: Hashable


def point_of(unknowns: Unknowns, values: np.ndarray) -> Point:
    starts = unknowns.by_record(values)
    estimate = unknowns.estimate._replace(
        parameters=values[unknowns.parameters],
        noise_variance=starts[0].noise_variance,
        initial=np.array([each.mean for each in starts]),
        precisions=values[unknowns.precisions].tolist(),
    )
    return point_at(unknowns.problem, estimate)


def point_at(problem: Problem, estimate: Estimate) -> Point:
    parameters, precisions = _keys(problem)
    starts = start_point(names(problem.system.states), estimate.initial, estimate.noise_variance)
    found = [*zip(parameters, estimate.parameters, strict=True), *zip(precisions, estimate.precisions, strict=False)]
    return {**starts, **dict(found)}


def by_names(values: Mapping[str, float]) -> Point:
    """Of parameters that all the records share."""
    return {(name, 0): value for name, value in values.items()}


def start_point(states: Sequence[str], initial: np.ndarray, levels: np.ndarray) -> Point:
    """Of the starts [records, states] and the noise levels."""
    starts: Point = {_StartKey(states[state], record): value for (record, state), value in np.ndenumerate(initial)}
    noises: Point = {_LevelKey(place): level for place, level in enumerate(levels)}
    return {**starts, **noises}


def _keys(problem: Problem) -> tuple[list[Hashable], list[Hashable]]:
    """Of the free parameters, and of the precisions."""

    def numbered(labels: Sequence[Any]) -> list[Hashable]:
        seen = Counter[Any]()
        keys: list[Hashable] = []
        for label in labels:
            keys.append((label, seen[label]))
            seen[label] += 1
        return keys

    shrinkage = problem.free.shrinkage
    parts = [*(each.name for each in shrinkage.blocks), *[None] * len(shrinkage.pairs)]
    return numbered(names(problem.free.declared)), list(map(_PrecisionKey, numbered(parts)))


def _estimate(problem: Problem, point: Point, scales: Scales) -> Estimate:
    parameters, precisions = _keys(problem)
    states = names(problem.system.states)
    records = range(len(problem.series))
    initial = np.array([[point.get(_StartKey(name, record), 0.0) for name in states] for record in records])
    if problem.anchored:
        anchors = np.array([each.anchors[0] for each in problem.series if each.anchors is not None])
        initial = np.where(np.isnan(anchors), initial, anchors)
    return Estimate(
        parameters=np.array([point.get(*each) for each in zip(parameters, problem.free.guess, strict=True)], float),
        process_variance=problem.process_variance,
        noise_variance=np.array([point[_LevelKey(place)] for place in range(problem.model.levels)]),
        initial=initial,
        scales=scales,
        precisions=[point.get(each, 0.0) for each in precisions],
    )


def _scales(problem: Problem, ground: Ground, changes: Sequence[Change]) -> Scales:
    """Only the sizes matter to a trial."""
    sizes = dict(ground.sizes) | {name: size for each in changes for name, (size, _) in each.states.items()}
    size = np.array([sizes[name] for name in names(problem.system.states)])
    return Scales(0 * size, size, size / problem.duration)


def _ringing_time(sizes: np.ndarray) -> float:
    """1 + 2Σρₖ², as Bartlett's formula has it. Where errors ring, ρ changes its sign long before it ends."""
    logarithms = []
    for column in (each[np.isfinite(each)] for each in sizes.T):
        if column.any():
            sums = np.fft.irfft(abs(np.fft.rfft(column, 2 * len(column))) ** 2)[: len(column) // _STRETCHES + 1]
            logarithms.append(np.log(2 * np.sum((sums / sums[0]) ** 2) - 1))
    return float(np.exp(np.mean(logarithms)))


def _height(fold: Fold) -> float:
    return fold.height


def _along(path: Path | None, time: np.ndarray) -> np.ndarray:
    return time * np.nan if path is None else path.at(time)[:, 0]


def _held(series: Series, record: int, fold: int) -> np.ndarray:
    """Multiples of the golden ratio fall in with no period of the inputs. The first stretch has to set the start."""
    stretch = np.minimum((series.time - series.time[0]) / series.duration * _STRETCHES, _STRETCHES - 1).astype(int)
    return (stretch > 0) & (np.floor((stretch + record * _STRETCHES) * GOLDEN % 1 * _FOLDS) == fold)


def _without(series: Series, rows: np.ndarray) -> Series:
    return dataclasses.replace(series, outputs=np.where(rows[:, None], np.nan, series.outputs))
