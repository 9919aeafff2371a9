"""What a fit says of a new experiment, and of a function of its parameters."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.analysis.forecast import forecast
from kbinn_tf.analysis.functions import arguments_along, excursions
from kbinn_tf.analysis.populations import new_unit
from kbinn_tf.analysis.spread import spread_of
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.base.numerals import instant, to_precision
from kbinn_tf.graph.expansion import as_declared
from kbinn_tf.graph.freezing import frozen_records
from kbinn_tf.model.components import Group, by_component, with_wholes
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.events import Event, pending
from kbinn_tf.model.hidden import Effect
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import Series, experiment_of
from kbinn_tf.model.system import has_vectors, names, wholes_of
from kbinn_tf.problem.missed_events import missed_notes, refuse_missed, times_of
from kbinn_tf.problem.starts import Starts
from kbinn_tf.problem.timeline import check_schedule, delayed, event_spans

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The states and outputs by name, without sensor noise. Each `interval` is the lower and the upper edge of 95%.

    A vector is listed by component, and also answers to its own name. A rotation's value is then SciPy's `Rotation`.
    `notes` says if events lie before the start and so did not act, or if a function is taken beyond the fitted data.
    """

    time: np.ndarray
    value: dict[str, Any]
    interval: dict[str, tuple[np.ndarray, np.ndarray]]
    _units: dict[str, str] = field(default_factory=dict)
    _events: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def plot(self) -> "Figure":
        from kbinn_tf.report.bands import Band, bands_figure

        bands = [
            Band(name, self._units[name], self.time, self.value[name], *self.interval[name]) for name in self.value
        ]
        return bands_figure([band._replace(events=self._events) for band in bands])

    def to_frame(self) -> "pd.DataFrame":
        """By time, with the columns `x`, `x_lower` and `x_upper` for each name `x`."""
        import pandas as pd

        columns = [values for name in self.value for values in (self.value[name], *self.interval[name])]
        titles = [name + end for name in self.value for end in ("", "_lower", "_upper")]
        return pd.DataFrame(np.column_stack(columns), pd.Index(self.time, name="time"), titles)

    def __repr__(self) -> str:
        span = f"{len(self.time)} times from {instant(self.time[0])} to {instant(self.time[-1])}"
        return "\nNote: ".join([f"Prediction({', '.join(self.value)}; {span})", *self.notes])


@dataclass(frozen=True)
class Derived:
    """A function of the parameters. If the data does not determine it, the error and the interval are infinite."""

    value: float
    std_error: float
    interval: tuple[float, float]

    def __str__(self) -> str:
        if not np.isfinite(self.std_error):
            return f"{self.value:.4g}, undetermined"
        value, error, lower, upper = (
            to_precision(each, self.std_error) for each in (self.value, self.std_error, *self.interval)
        )
        return f"{value} ± {error} (95%: {lower} to {upper})"


def predict(
    fitted: Fitted,
    time: ArrayLike,
    inputs: Mapping[str, ArrayLike] | None,
    initial: Mapping[str, float] | None,
    constants: Mapping[str, float] | None,
    events: Sequence[Event] | None,
    start: float | None,
    record: int | str | None,
    rested: Mapping[str, float] | None,
) -> Prediction:
    system = fitted.system
    index = chosen_record(fitted, record)
    fitted = new_unit(fitted) if index is None else fitted
    fitted_start = fitted.numbers.starts[index or 0, None]
    lender = fitted.records[index or 0]
    time = np.atleast_1d(np.asanyarray(time))
    initial = by_component(initial, names(system.states), "The start of")
    constants = by_component(constants, names(system.parameters), "The constant")
    if index is None:
        _check_shared(fitted, initial or {}, constants or {}, events)
        if rested is None and any(
            (each.rested, {*each.anew}) != (lender.rested, {*lender.anew}) for each in fitted.records
        ):
            raise InputError("The records differ in how they rested. Give rested=, or choose a record=.")
    own = fitted.events[index] if index is not None and events is None else ()
    if own is None:
        raise InputError(
            f"The events of {lender.title} are functions of the parameters, which a saved result cannot hold. Give "
            "them again in events=."
        )
    blank = Record(time, {}, inputs, start, name="The prediction", initial=initial, constants=constants, events=events)
    if not np.array_equal(blank.time, time):
        raise InputError("The times to predict must be numbers in rising order, on the clock of the record's time.")
    begins = {series.time[0] for series in ([lender] if index is not None else fitted.records)}
    stated = start is not None
    inherited = (*system.events, *own)
    if start is None and not initial and len(begins) == 1:
        start = min(blank.start, *begins)
    if events is None:
        events = pending(own, blank.start if start is None else start)
    whole = Record(
        time,
        {},
        inputs,
        start,
        name=blank.name,
        initial=(lender.initial if index is not None else {}) | blank.initial,
        constants=lender.constants | blank.constants,
        events=events,
        rested=lender.rested if rested is None else rested,
        _anew=lender.anew if rested is None or index is not None else (),
    )
    [whole] = frozen_records([whole], system)
    series = _like(experiment_of(whole, system, blank.name), lender)
    parameters = np.array([series.constants.get(each.name, each.guess) for each in system.parameters])
    parameters[fitted.free.columns] = fitted.by_record[index or 0, fitted.free.columns]
    check_schedule(series.schedule, parameters, series.title)
    [blank] = frozen_records([blank], system)
    old, new = (times_of(each, names(system.parameters), parameters[None]) for each in (inherited, blank.events))
    if not stated:
        refuse_missed(new, series.time[0], blank.name)
        # A run that repeats the record, or goes on after its end, has the record's past.
        if series.time[0] not in begins and not (initial and series.time[0] >= lender.time[-1]):
            refuse_missed(old, series.time[0], blank.name)
    starts = Starts(system, fitted.model, [series], fitted_start)
    _check_start(fitted, starts, series, index)
    starts.check(parameters[None], fitted_start)

    with np.errstate(all="ignore"):
        run = forecast(fitted, index or 0, series)
        value, _, lower, upper = (part[-len(time) :].T for part in run)
    for moment in whole.time[~np.isfinite(value[: len(system.states)]).all(axis=0)][:1]:
        raise InputError(
            f"The prediction cannot reach t = {instant(moment)}: the states stop being finite, or need too many "
            f"steps{fitted.model.constraints.suspicion}. Check the inputs and the start, or ask for more times in "
            "between."
        )
    path = delayed(series, parameters), run.value[:, : len(system.states)], parameters
    left = excursions(system, fitted.numbers.visited, arguments_along(system, fitted.model, [path]), blank.name)
    # An output hides a state of its name.
    parts: list[Any] = [*system.states, *system.outputs]
    shown = {part.name: place for place, part in enumerate(parts) if not is_inner(part)}
    values = {name: value[place] for name, place in shown.items()}
    intervals = {name: (lower[place], upper[place]) for name, place in shown.items()}
    return Prediction(
        whole.time,
        with_wholes(values, wholes_of(system), Group.value),
        with_wholes(intervals, wholes_of(system), _joined_edges),
        {part.name: part.unit for part in parts},
        event_spans(series.schedule, parameters),
        (*missed_notes(np.hstack([old, new]), series.time[0]), *left, *fitted.model.history.notes(path[1])),
    )


def _joined_edges(group: Group, intervals: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, ...]:
    return tuple(map(group.joined, zip(*intervals, strict=True)))


def derive(fitted: Fitted, function: Callable[[Any], Any], record: int | str | None) -> Derived:
    free = fitted.free
    index = chosen_record(fitted, record)
    labels = names(fitted.system.parameters)
    if not callable(function):
        raise InputError(f"derive got {function!r}. Give a function of the parameters, such as lambda p: p.k / p.m.")

    def at(parameters: np.ndarray) -> Any:
        return function(as_declared(fitted.system, dict(zip(labels, parameters.T, strict=True))))

    def evaluated(parameters: np.ndarray) -> np.ndarray:
        try:
            found = [np.asarray(at(one)).item() for one in parameters] if has_vectors(fitted.system) else at(parameters)
            return np.broadcast_to(np.asarray(found, dtype=float), len(parameters))[:, None]
        except InputError as error:
            raise InputError(f"The function to derive {error}") from None
        except (TypeError, ValueError) as error:
            if has_vectors(fitted.system):
                raise InputError(f"The function to derive fails ({error}). It must return one number.") from None
            raise InputError(
                f"The function to derive fails ({error}). It gets an array for each parameter and must return one "
                "array: use NumPy's or TensorFlow's functions, such as np.sqrt and np.where."
            ) from None

    with np.errstate(all="ignore"):
        values = fitted.by_record
        if index is None:
            fitted = new_unit(fitted, varied=False)
            values = np.where(
                [isinstance(each, Effect) for each in fitted.system.parameters], fitted.by_record[0], values
            )
        by_record = evaluated(values)
        if not np.isfinite(by_record[index or 0]):
            raise InputError(f"The function to derive is {by_record[index or 0, 0]} at the fitted values. Mend it.")
        if index is None and np.any(by_record != by_record[0]):
            raise InputError("The function to derive differs from record to record. Choose one with record=.")
        found = spread_of(lambda lanes, _: evaluated(free.with_lanes(lanes)[index or 0]), fitted, index or 0)
    value, std, lower, upper = (float(part[0]) for part in found)
    if fitted.numbers.undetermined.any() and upper - lower > 2 * abs(value):
        # As for a parameter: so flat a likelihood may reach any distance.
        lower = -np.inf
        upper = np.inf
    return Derived(value, std, (lower, upper))


def chosen_record(fitted: Fitted, record: int | str | None) -> int | None:
    labels = [series.name for series in fitted.records]
    if record is None:
        return 0 if len(labels) == 1 else None
    if isinstance(record, numbers.Integral) and -len(labels) <= int(record) < len(labels):
        return int(record) % len(labels)
    if not isinstance(record, str) or record not in labels:
        raise InputError(
            f"record is {record!r}. Give a place from 0 to {len(labels) - 1}, or a name. {suggest(str(record), labels)}"
        )
    return labels.index(record)


def shared_or_chosen(
    fitted: Fitted, record: int | str | None, constants: Mapping[str, float] | None
) -> tuple[Fitted, int]:
    """With the record whose values hold. Without a choice among several, those are a new unit's."""
    index = chosen_record(fitted, record)
    if index is None:
        fitted = new_unit(fitted)
        check_shared_parameters(fitted, constants or {})
    return fitted, index or 0


def _like(series: Series, lender: Series) -> Series:
    """A stretch from the middle of a record continues that record, and not the declared start."""
    return replace(series, midway=lender.midway and series.time[0] == lender.time[0])


def check_shared_parameters(fitted: Fitted, constants: Mapping[str, float]) -> None:
    constants = by_component(constants, names(fitted.system.parameters), "The constant")
    for parameter, values in zip(fitted.system.parameters, fitted.by_record.T, strict=True):
        if isinstance(parameter, Effect):
            continue
        if parameter.per_record and not parameter.fixed:
            raise InputError(f'"{parameter.name}" is fitted for each record. Choose one to predict with record=.')
        if np.ptp(values) and parameter.name not in constants:
            raise InputError(f'The records differ in "{parameter.name}". Give it in constants=, or choose a record=.')


def _check_shared(fitted: Fitted, initial: Mapping[str, float], constants: Mapping[str, float], events: Any) -> None:
    """Without a chosen record, whatever differs between the records must be given."""
    check_shared_parameters(fitted, constants)
    if events is None and any(own != () for own in fitted.events):
        raise InputError("The records have their own events. Give events=, which may be [], or choose a record=.")
    for state in fitted.system.states:
        if state.name not in initial and any(state.name in series.initial for series in fitted.records):
            raise InputError(
                f'The records have their own starts of "{state.name}". Give initial=, or choose a record=.'
            )


def _check_start(fitted: Fitted, starts: Starts, series: Series, index: int | None) -> None:
    """An estimated start holds only for its own record, at that one's first time."""
    lent = index is not None and series.time[0] == fitted.records[index].time[0]
    unknown = np.array(names(fitted.system.states))[starts.unknown[0] & ~fitted.model.history.inner].tolist()
    if not lent and unknown:
        remedy = "choose a record=" if index is None else "leave out initial and start to begin where the record did"
        raise InputError(
            f"The prediction starts at t = {instant(series.time[0])}, where {', '.join(unknown)} "
            f"{'is' if len(unknown) == 1 else 'are'} not known. Give that in initial=, or {remedy}."
        )
