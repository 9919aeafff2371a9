"""A system together with its records: what every stage of a fit works on."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerals import instant
from kbinn_tf.graph.freezing import frozen_records, frozen_system
from kbinn_tf.graph.linearisation import Linearisation, Model, model_of
from kbinn_tf.model.events import JUST_AFTER
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import Series, experiment_of, with_rows
from kbinn_tf.model.system import System, names, with_outputs
from kbinn_tf.problem.noise import with_marks
from kbinn_tf.problem.parameters import FreeParameters
from kbinn_tf.problem.signals import noise_floor
from kbinn_tf.problem.starts import Starts
from kbinn_tf.problem.timeline import check_schedule, delayed

Records = Record | Sequence[Record]
# The fewest samples for each unknown in a part of the rows: the usual rule of thumb for a regression.
SAMPLES_EACH = 10


class Scales(NamedTuple):
    """How large each state is, in the user's units."""

    centre: np.ndarray
    size: np.ndarray  # standard deviation over the records
    rate: np.ndarray  # RMS of the derivative


class Estimate(NamedTuple):
    """What one stage of a fit hands to the next."""

    parameters: np.ndarray  # the free ones
    process_variance: np.ndarray  # [sources]
    noise_variance: np.ndarray  # [levels]
    initial: np.ndarray  # [records, states]
    scales: Scales
    precisions: Sequence[float] = ()  # those of `problem.shrinkage`, if they have been chosen


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    model: Model
    series: list[Series]
    free: FreeParameters
    starts: Starts
    noise_variance: np.ndarray  # [levels], as declared, NaN where unknown
    exact: bool = False  # whether undeclared process noise is zero

    @functools.cached_property
    def samples(self) -> int:
        return sum(int(np.isfinite(series.outputs).sum()) for series in self.series)

    @property
    def process_variance(self) -> np.ndarray:
        """As declared, NaN where unknown. An input's error lasts for a sample, so its density is σ² times that time."""
        declared = np.array([state.process_noise for state in self.system.states], dtype=float) ** 2
        of_inputs = [each.noise_std**2 * self._usual_spacing for each in self.system.inputs if each.noise_std]
        return np.r_[np.nan_to_num(declared) if self.exact else declared, of_inputs]

    @functools.cached_property
    def _usual_spacing(self) -> float:
        return float(np.median([each.spacing for each in self.series]))

    @property
    def certain(self) -> bool:
        """Whether the parameters alone decide the states, so that there is no covariance."""
        return bool((self.process_variance == 0).all() and (self.starts.variance == 0).all() and self.window == np.inf)

    @property
    def scheduled(self) -> bool:
        """Whether the filter's rows have columns for events."""
        return not self.series[0].schedule.empty

    @property
    def marked(self) -> bool:
        """Whether they have columns for each sample's own error and for censoring."""
        return self.series[0].marks is not None

    @property
    def window(self) -> float:
        """After how long the run starts again from the data."""
        return self.series[0].window.length if self.series[0].window else np.inf

    @property
    def anchored(self) -> bool:
        """Whether its windows start from given states."""
        return self.series[0].anchors is not None

    @functools.cached_property
    def duration(self) -> float:
        return max(series.duration for series in self.series)

    @functools.cached_property
    def _columns(self) -> list[np.ndarray]:
        """Each output's samples."""
        return [each[np.isfinite(each)] for each in np.concatenate([series.outputs for series in self.series]).T]

    def noise_share(self, levels: np.ndarray) -> float:
        """Roughly, the noise's variance over the samples', for the most precise output."""
        additive = self.model.sensors.traits.constant
        spreads = [
            each.var() if plain and len(each) else 1.0 for each, plain in zip(self._columns, additive, strict=False)
        ]
        return float(np.fmin.reduce(levels[: len(spreads)] / spreads, initial=1.0))

    @functools.cached_property
    def least_variance(self) -> np.ndarray:
        """Of each level: below it, the rounding of the samples or of the integration would pass for a signal."""
        floors = self.rounding_variance.copy()
        for index, column in enumerate(self._columns):
            if self.model.sensors.traits.constant[index] and len(column):
                floors[index] = max(floors[index], noise_floor(column) ** 2)
        return floors

    @functools.cached_property
    def rounding_variance(self) -> np.ndarray:
        """The noise that each level has at least, if its samples come in equal steps as from a coarse converter."""
        variances = np.zeros(self.model.levels)
        for index, column in enumerate(self._columns):
            levels = np.unique(column)
            if self.model.sensors.traits.constant[index] and 4 <= len(levels) < len(column) / 2:
                steps = np.diff(levels)
                if np.mean(steps < 1.1 * steps.min()) > 0.5:
                    variances[index] = steps.min() ** 2 / 12
        return variances


def problem_of(system: System, records: Records, title: str = "Record") -> Problem:
    if not isinstance(system, System):
        raise InputError(f"The system is a {type(system).__name__}. Pass a kb.System, or kb.built_in(name).")
    listed: list[Any] = list(records) if isinstance(records, list | tuple) else [records]
    if not listed:
        raise InputError("The list of records is empty. Pass at least one Record.")
    _check_counts(system, listed)
    measured = {name for record in listed for name in getattr(record, "outputs", ())}
    system = with_outputs(system, measured) if measured <= set(names(system.outputs)) else system
    system = frozen_system(system)
    listed = frozen_records(listed, system)
    scheduled = any(getattr(record, "events", ()) for record in listed)
    series = [experiment_of(record, system, f"{title} {index}", scheduled) for index, record in enumerate(listed)]
    model = model_of(system)
    free = FreeParameters(system, series, model.timed or not series[0].schedule.empty)
    series, levels = with_marks(system.outputs, model.sensors, listed, series)
    starts = Starts(system, model, series)
    guesses = free.by_record(free.guess)
    _check_size(system, series, len(free) + int(starts.unknown.sum()))
    for each, guess in zip(series, guesses, strict=True):
        check_schedule(each.schedule, guess, each.title)
    series = _without_typed_starts(system, model, list(map(delayed, series, guesses)), starts, guesses)
    series = _with_motion(system, series)
    return Problem(system, model, series, free, starts, levels)


def _with_motion(system: System, series: list[Series]) -> list[Series]:
    """Refuses records that show no motion. Beside others, one may be a control with samples only at its start."""
    moving = [each for each in series if np.isfinite(each.outputs[each.time > each.time[0]]).any()]
    literal = series[0].literal
    samples = np.concatenate([each.outputs for each in series])
    for each in series:
        if not (moving or literal) or not np.isfinite(each.outputs).any():
            raise InputError(
                f"{each.title} has no sample after its start, at {instant(each.time[0])}. Bring a longer recording, or "
                "give the earlier time at which the experiment began as its start."
            )
    constant = np.isfinite(samples).sum(axis=0).max() > 1 and not any(np.fmax.reduce(samples) > np.fmin.reduce(samples))
    if constant and not literal:
        raise InputError(
            f"{series[0].name}: no output ever changes. Check the columns, or record the system in motion."
        )
    # The networks and the figures need a span of time, so a control gets one more row, without a sample.
    step = min((each.spacing for each in moving), default=1.0)
    return [each if each.duration else with_rows(each, each.time[:1] + step, system.inputs) for each in series]


def _check_counts(system: System, records: list[Any]) -> None:
    if len(records) > limits.MAX_RECORDS:
        raise InputError(
            f"There are {len(records):,} records; the limit is {limits.MAX_RECORDS:,}. Fit a part of them."
        )
    events = sum(len(system.events) + len(getattr(record, "events", ())) for record in records)
    if events > limits.MAX_EVENTS_IN_A_FIT:
        raise InputError(
            f"The records have {events:,} events, counting the system's for each; the limit is "
            f"{limits.MAX_EVENTS_IN_A_FIT:,}. Fit a part of them, or make the events an input."
        )


def _check_size(system: System, series: list[Series], unknowns: int) -> None:
    rows = sum(len(each.time) for each in series)
    states = len(system.states)
    if rows * states**2 > limits.MAX_COVARIANCE_ENTRIES:
        raise InputError(
            f"{rows:,} rows are too many for {states} states; the limit is "
            f"{limits.MAX_COVARIANCE_ENTRIES // states**2:,}. Fit a part of the recording, or thin it out."
        )
    if unknowns > limits.MAX_UNKNOWNS:
        raise InputError(
            f"The {len(series):,} records have {unknowns:,} unknown starts and parameters; the limit is "
            f"{limits.MAX_UNKNOWNS:,}. Give the starts that are known, as Record(initial=...), or fit fewer records."
        )


def _without_typed_starts(
    system: System, model: Model, series: list[Series], starts: Starts, guesses: np.ndarray
) -> list[Series]:
    """A sample that repeats the declared start to the last digit was typed. It would pass for a perfect sensor."""
    exact = np.where(starts.variance == 0, starts.numbers, np.nan)
    if np.isnan(exact).all() or series[0].literal:
        return series
    inputs = np.array([each.inputs[0] for each in series])
    time = np.array([each.time[0] for each in series])
    kept = []
    for each, expected in zip(series, evaluate_at(model, exact, inputs, guesses, time), strict=True):
        first = slice(0, np.searchsorted(each.time, each.time[0] + 2 * JUST_AFTER * each.duration, side="right"))
        typed = abs(each.outputs[first] - expected) <= 1e-12 * abs(expected)
        if typed.any() and typed.sum() < np.isfinite(each.outputs).sum():
            outputs = each.outputs.copy()
            outputs[first][typed] = np.nan
            listed = ", ".join(np.array(names(system.outputs))[typed.any(axis=0)])
            note = (
                f"The first sample of {listed} equals the declared start exactly, so it is not taken as a measurement."
            )
            each = replace(each, outputs=outputs, notes=(*each.notes, note))
        kept.append(each)
    return kept


def linearise_at(
    function: Callable[..., Linearisation], x: np.ndarray, u: np.ndarray, p: np.ndarray, t: np.ndarray
) -> Linearisation:
    """`model.dynamics` or `model.measurement` on NumPy arrays that have the points first, as the result does."""
    p = np.broadcast_to(p, (len(t), p.shape[-1]))
    at = function(*(tf.constant(array.T, tf.float64) for array in (x, u, p, t)))
    return Linearisation(*(None if part is None else np.moveaxis(part.numpy(), -1, 0) for part in at))


def noise_gain(at: Linearisation) -> np.ndarray:
    """G or V of a result of `linearise_at`, also where the noise is additive."""
    points, size = at.value.shape
    return np.broadcast_to(np.eye(size), (points, size, size)) if at.noise is None else at.noise


def evaluate_at(model: Model, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The outputs [points, outputs] at zero noise, for arrays that have the points first."""
    if model.read_states is not None:
        return x[:, model.read_states]
    p = np.broadcast_to(p, (len(t), p.shape[-1]))
    return model.output(*(tf.constant(array.T, tf.float64) for array in (x, u, p, t))).numpy().T
