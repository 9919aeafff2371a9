"""A record as arrays in the order of a system's outputs and inputs."""

import copy
import functools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.base.numerals import instant
from kbinn_tf.model.dependent import check_movable
from kbinn_tf.model.events import JUST_AFTER, Event, EventBeforeSamples, check_states
from kbinn_tf.model.parts import Input, Parameter, State, check_within
from kbinn_tf.model.record import Record, title_of
from kbinn_tf.model.schedule import EMPTY, Agenda, Schedule, curves_of
from kbinn_tf.model.system import System, names

GOLDEN = (5**0.5 - 1) / 2


class Window(NamedTuple):
    """See `problem.windows`."""

    length: float
    variance: np.ndarray  # [states]: what is added to the filter's where one opens
    anchors: np.ndarray | None = None  # [rows, states]: what it opens with instead. A state that is NaN runs on

    def at(self, rows: slice | np.ndarray) -> "Window":
        return self if self.anchors is None else self._replace(anchors=self.anchors[rows])


@dataclass(frozen=True, eq=False)
class Series:
    """Row 0 is the time at which the initial state holds; it has no samples if the record starts later."""

    time: np.ndarray  # [rows]
    outputs: np.ndarray  # [rows, outputs], NaN where missing
    inputs: np.ndarray  # [rows, inputs], after their delays
    name: str = ""
    notes: tuple[str, ...] = ()
    constants: dict[str, float] = field(default_factory=dict)
    initial: dict[str, float] = field(default_factory=dict)
    midway: bool = False  # whether it was cut from a longer record, so that no declared start holds
    subject: bool = False  # whether its name is a key in a table of several
    schedule: Schedule = EMPTY  # its events, delays and cubic inputs
    # [rows, 2 × outputs]: each sample's variance as a multiple of its output's level, and then 1 where it is censored
    marks: np.ndarray | None = None
    rested: dict[str, float] | None = None  # this and the next three as in a Record
    anew: tuple[str, ...] = ()
    literal: bool = False
    occasion_of: str = ""
    window: Window | None = None

    @property
    def anchors(self) -> np.ndarray | None:
        return self.window.anchors if self.window else None

    @property
    def scatter(self) -> np.ndarray:
        return np.broadcast_to(1.0, self.outputs.shape) if self.marks is None else np.hsplit(self.marks, 2)[0]

    @property
    def censored(self) -> np.ndarray:
        """Where `outputs` holds only the limit that a sample lay at or below."""
        if self.marks is None:
            return np.zeros(self.outputs.shape, bool)
        return (np.hsplit(self.marks, 2)[1] > 0) & np.isfinite(self.outputs)

    def samples(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The last columns of the filter's rows."""
        return self.outputs[rows] if self.marks is None else np.hstack([self.marks[rows], self.outputs[rows]])

    @property
    def title(self) -> str:
        return title_of(self.name)

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @functools.cached_property
    def spacing(self) -> float:
        """The usual time between two rows."""
        steps = np.diff(self.time)
        return float(np.median(steps[steps > 0])) if self.duration > 0 else 1.0

    def openings(self, length: float) -> np.ndarray:
        """Whether each row is the first of a window of that length, other than the record's first."""
        passed = np.ceil((self.time - self.time[0]) / length - JUST_AFTER)
        return np.diff(np.maximum(passed, 1), prepend=1) > 0

    def stretch(self, rows: slice) -> "Series":
        """These rows alone. The inputs remember their past."""
        first, end, _ = rows.indices(len(self.time))
        return replace(
            self,
            time=self.time[rows],
            outputs=self.outputs[rows],
            inputs=self.inputs[rows],
            schedule=self.schedule.stretch(first, end),
            marks=None if self.marks is None else self.marks[rows],
            window=None,
        )

    def spread(self, count: int) -> np.ndarray:
        """At most `count` row numbers, evenly spread."""
        return np.unique(np.linspace(0, len(self.time) - 1, count).astype(int))


def series_of(record: Record, outputs: Sequence[str], inputs: Sequence[str], name: str = "The record") -> Series:
    """An output that the record lacks is all missing; an input that it lacks is an error."""
    if not isinstance(record, Record):
        raise InputError(f"{name} is a {type(record).__name__}, not a Record. Make one with kb.read_record.")
    name = record.name or name
    absent = [output for output in outputs if output not in record.outputs]
    for given in record.outputs:
        if given not in outputs and absent:
            raise InputError(
                f'{title_of(name)} has "{given}", which is no output of the system. {suggest(given, absent)}'
            )
    for needed in inputs:
        if needed not in record.inputs:
            has = ", ".join(record.inputs) or "none"
            raise InputError(
                f'{title_of(name)} lacks the input "{needed}" (it has: {has}). Add it to the record\'s inputs.'
            )
    time = record.time
    missing = np.full(len(time), np.nan)
    y = np.stack([record.outputs.get(output, missing) for output in outputs], axis=1)
    u = np.array([record.inputs[signal] for signal in inputs]).reshape(len(inputs), len(time)).T
    if record.start < time[0]:
        time = np.r_[record.start, time]
        y = np.vstack([y[0] * np.nan, y])
        u = np.vstack([u[:1], u])
    midway = record._earlier is not None
    return Series(
        time=time,
        outputs=y,
        inputs=u,
        name=name,
        notes=record.notes,
        constants=record.constants,
        initial=record.initial,
        midway=midway,
        subject=record._subject,
        rested=record.rested,
        anew=record._anew,
        literal=record._literal,
        occasion_of=record._occasion_of,
    )


def units_of(series: Sequence[Series]) -> np.ndarray:
    """Each record's member of a population, counted from 0. A subject's occasions are one member.

    An occasion whose name comes again belongs to another table, and so to another subject.
    """
    seen = Counter[str]()
    units = []
    members = dict[object, int]()
    for place, each in enumerate(series):
        seen[each.name] += 1
        member = (each.occasion_of, seen[each.name]) if each.occasion_of else place
        units.append(members.setdefault(member, len(members)))
    return np.array(units)


def experiment_of(record: Record, system: System, name: str, scheduled: bool = False) -> Series:
    """The series, checked against the system, with its schedule. No delay acts yet.

    Records that are filtered together need rows of one shape. With `scheduled`, that is the shape for events.
    """
    record = _after_early_events(record, system)
    series = series_of(record, names(system.outputs), names(system.inputs), name)
    check_conditions(series, system.states, system.parameters)
    check_states(record.events, names(system.states), series.title)
    check_movable(record.events, system.states, series.title)
    agenda = Agenda((*system.events, *record.events), names(system.states), system.inputs)
    if not agenda.has_instants and not scheduled:
        return series
    schedule = schedule_of(record, series, agenda, names(system.parameters))
    return replace(series, schedule=schedule, notes=(*series.notes, *_missed(system.events, series)))


def _after_early_events(record: Record, system: System) -> Record:
    """With the samples at its start moved to just after it, if an event there has to come before them."""
    early = [each.time for each in system.events if isinstance(each, EventBeforeSamples)]
    if not early or not isinstance(record, Record) or record.time[0] != 0:
        return record
    values = {each.name: record.constants.get(each.name, each.guess) for each in system.parameters}
    if all((time(values) if callable(time) else time) != 0 for time in early):
        return record
    later = record.time[record.time > 0]
    record = copy.copy(record)
    object.__setattr__(record, "time", np.maximum(record.time, JUST_AFTER * (later[0] if len(later) else 1.0)))
    return record


def check_conditions(series: Series, states: Sequence[State], parameters: Sequence[Parameter]) -> None:
    by_name = {parameter.name: parameter for parameter in parameters}
    for name, value in [*series.constants.items(), *(series.rested or {}).items()]:
        if name not in by_name:
            fixed = [parameter.name for parameter in parameters if parameter.fixed]
            raise InputError(f'{series.title}: the constant "{name}" is no fixed parameter. {suggest(name, fixed)}')
        if not by_name[name].fixed:
            raise InputError(
                f'{series.title}: the constant "{name}" is a parameter that is estimated. Declare it with fixed=True.'
            )
        check_within(by_name[name], value, f'{series.title}: the constant "{name}"')
    for name, value in series.initial.items():
        if name not in names(states):
            raise InputError(f'{series.title}: initial has "{name}", which is no state. {suggest(name, names(states))}')
        check_within(states[names(states).index(name)], value, f'{series.title}: the start of "{name}"')


def schedule_of(record: Record, series: Series, agenda: Agenda, parameters: Sequence[str]) -> Schedule:
    lead = len(series.time) - len(record.time)
    time, values = with_past(record, record.time, series.inputs[lead:], agenda.inputs)
    curves = curves_of(time, values, agenda.inputs)
    if lead:
        time = np.r_[series.time[0], time]
        curves = np.concatenate([curves[:1] * [1, 0, 0, 0], curves])
    return Schedule(agenda, parameters, time, curves, len(time) - len(series.time))


def with_past(
    record: Record, time: np.ndarray, values: np.ndarray, inputs: Sequence[Input]
) -> tuple[np.ndarray, np.ndarray]:
    """The times and inputs, after those of the record that this one was cut from."""
    past = record._earlier
    if past is None or not inputs or record.start < record.time[0] or not past.inputs.keys() >= set(names(inputs)):
        return time, values
    before = past.time < time[0]
    return np.r_[past.time[before], time], np.vstack(
        [np.stack([past.inputs[u.name] for u in inputs], 1)[before], values]
    )


def with_rows(series: Series, time: np.ndarray, inputs: Sequence[Input]) -> Series:
    """The same experiment with further rows at these times within it, which have no samples. No delay acts on them."""
    time = np.setdiff1d(time, series.time)
    place = np.searchsorted(series.time, time)
    schedule = series.schedule if not series.schedule.empty else own_schedule(series, inputs)
    at = schedule.earlier + place
    added = _shifted(schedule.curves[at - 1], (time - series.time[place - 1])[:, None])
    ending = [index for index, signal in enumerate(inputs) if signal.hold == "next"]
    added[:, ending] = schedule.curves[np.minimum(at, len(schedule.curves) - 1)][:, ending]
    curves = np.insert(schedule.curves, at, added, axis=0)
    schedule = replace(schedule, time=np.insert(schedule.time, at, time), curves=curves)
    return replace(
        series,
        time=np.insert(series.time, place, time),
        outputs=np.insert(series.outputs, place, np.nan, axis=0),
        inputs=schedule.values[schedule.earlier :],
        schedule=EMPTY if series.schedule.empty else schedule,
        marks=None if series.marks is None else np.insert(series.marks, place, 1.0, axis=0),
    )


def own_schedule(series: Series, inputs: Sequence[Input]) -> Schedule:
    """The curves of a series whose schedule is empty."""
    return replace(EMPTY, time=series.time, curves=curves_of(series.time, series.inputs, inputs))


def _shifted(curves: np.ndarray, since: np.ndarray) -> np.ndarray:
    """The same cubics, in the time since so much later."""
    a, b, c, d = np.moveaxis(curves, 2, 0)
    value = a + since * (b + since * (c + since * d))
    slope = b + since * (2 * c + 3 * since * d)
    return np.stack([value, slope, c + 3 * since * d, d], 2)


def subdivided(series: Series, step: float, inputs: Sequence[Input]) -> Series:
    """With each interval cut into equal parts, none longer than the step."""
    lengths = np.diff(series.time)
    added = np.maximum(np.ceil(lengths / step - 1e-6).astype(int) - 1, 0)
    interval = np.repeat(np.arange(len(lengths)), added)
    number = np.arange(len(interval)) - np.repeat(np.cumsum(added) - added, added) + 1
    return with_rows(series, series.time[interval] + lengths[interval] * number / (added[interval] + 1), inputs)


def _missed(events: Sequence[Event], series: Series) -> list[str]:
    times = [event.time for event in events if not callable(event.time) and event.time < series.time[0]]
    if not times or series.midway:
        return []
    return [
        f"The system's events from {instant(min(times))} are before the record's start, at {instant(series.time[0])}, "
        "and count as part of its initial state. If the experiment began earlier, give that time as the start."
    ]


def beginning(series: Series, share: float) -> Series:
    """That share of the rows, and two at least."""
    if share == 1:
        return series
    rows = slice(0, max(int(share * len(series.time)), 2))
    return replace(series.stretch(rows), window=series.window and series.window.at(rows))


def some_windows(series: Series, share: float) -> Series:
    """That share of its windows, from all along the record, moved end to end. The series has no schedule."""
    assert series.window is not None
    length = series.window.length
    place = np.maximum(np.ceil((series.time - series.time[0]) / length - JUST_AFTER) - 1, 0)
    # Multiples of the golden ratio are spread evenly, and fall in with no period of the inputs.
    kept = place * GOLDEN % 1 < share
    rank = np.unique(place[kept], return_inverse=True)[1]
    some = _only(series, kept)
    return replace(some, time=some.time - (place[kept] - rank) * length)


def _only(series: Series, rows: np.ndarray) -> Series:
    return replace(
        series,
        time=series.time[rows],
        outputs=series.outputs[rows],
        inputs=series.inputs[rows],
        marks=None if series.marks is None else series.marks[rows],
        window=series.window and series.window.at(rows),
    )
