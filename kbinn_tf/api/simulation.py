"""Simulated recordings, with process and measurement noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from kbinn_tf.api.readings import readings
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.filtering.chunks import plain_rows
from kbinn_tf.filtering.step import FilterConstants, interval_of, predict, row_size, shifted
from kbinn_tf.filtering.sweep import Start, substep_budget
from kbinn_tf.graph.algebra import LARGE
from kbinn_tf.graph.expansion import functions_of
from kbinn_tf.graph.freezing import frozen_records, frozen_system
from kbinn_tf.graph.linearisation import Model, model_of, once_per_model
from kbinn_tf.integration.integrators import explicit_step, exponential_step
from kbinn_tf.integration.row_loop import CHUNK_ROWS, RowLoop
from kbinn_tf.model.events import Event
from kbinn_tf.model.hidden import Hidden
from kbinn_tf.model.record import Record
from kbinn_tf.model.schedule import inputs_between
from kbinn_tf.model.series import Series, check_conditions, experiment_of
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.missed_events import missed_notes, refuse_missed, times_of
from kbinn_tf.problem.starts import Starts
from kbinn_tf.problem.timeline import check_schedule, delayed, rows_of, timeline_of

_ACCURACY = 1e-6
# Process noise enters at least this often in a record, so that the dynamics act on it between sparse samples.
_NOISE_STEPS = 5000
# The limits on substeps hold for each row, so a sparse grid is refined to at least so many.
_FEWEST_ROWS = 1000
Levels = float | Mapping[str, float] | None


@dataclass(frozen=True, init=False, eq=False)
class Simulation(Record):
    """A record together with the truth behind it, which no fit reads."""

    states: dict[str, np.ndarray]
    parameters: dict[str, float]


def simulate(
    system: System,
    time: ArrayLike,
    *,
    parameters: Mapping[str, float] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, float] | None = None,
    noise_std: Levels = None,
    process_noise: Levels = None,
    start: float | None = None,
    seed: int = 0,
    constants: Mapping[str, float] | None = None,
    events: Sequence[Event] = (),
    relative_noise: Levels = None,
    rested: Mapping[str, float] | None = None,
) -> Simulation:
    """Simulates the system at the given times.

    What is not given comes from the system: its guesses, initial states and noise levels; what the system
    leaves unknown is zero. A noise level is one number for all, or a dict by name. The record that is returned
    keeps its `constants`, `events` and `rested`, but not `initial`, which a fit may have to find. `relative_noise` is
    the share of the value that an output with combined noise has on top of `noise_std`. An event before the first time
    needs `start`, the time at which the initial state holds.
    """
    system = frozen_system(system)
    model, random = model_of(system), np.random.default_rng(seed)
    states, outputs = names(system.states), names(system.outputs)
    conditions: dict[str, Any] = {"constants": constants, "events": events, "rested": rested}
    blank = Record(time, {outputs[0]: np.zeros(np.shape(time))}, inputs, start, **conditions)
    series = experiment_of(frozen_records([blank], system)[0], system, "The simulation")
    declared = {each.name: each.guess for each in system.parameters if not isinstance(each, Hidden)}
    for name in (
        each.name for each in functions_of(system) if isinstance(parameters, Mapping) and each.name in parameters
    ):
        raise InputError(
            f'parameters has the function "{name}". Give it as in system.with_parameters({{"{name}": f}}).'
        )
    declared = dict(zip(declared, levels_by_name("parameters", parameters, declared).tolist(), strict=True))
    declared |= blank.constants
    values = np.array([declared.get(each.name, each.guess) for each in system.parameters])
    process = levels_by_name("process_noise", process_noise, {each.name: each.process_noise for each in system.states})
    noise = levels_by_name("noise_std", noise_std, _declared_noise(system, model, values))
    relative = levels_by_name("relative_noise", relative_noise, dict.fromkeys(outputs))
    first = _first_state(system, model, series, initial, values)

    parts = math.ceil((_NOISE_STEPS if process.any() else _FEWEST_ROWS) / len(series.time))
    table, position = _fine_rows(model, series, parts, values)
    times = times_of((*system.events, *blank.events), names(system.parameters), values[None])
    if start is None:
        refuse_missed(times, blank.start, series.title)
    # How many numbers are drawn here decides the measurement noise that a seed gives.
    shocks = random.standard_normal((len(table if process.any() else series.time) + CHUNK_ROWS, model.states))
    table = np.hstack([table, np.resize(shocks, (len(table), model.states))])
    setting = Start(values, process**2, np.zeros(model.levels), first, np.zeros(model.states))
    path, series = _integrate(model, table, setting, series.spacing / parts)[position], delayed(series, values)
    skip = len(series.time) - len(blank.time)
    x, u, t = path[skip:].T, series.inputs[skip:].T, series.time[skip:]
    if not np.isfinite(x).all():
        state, row = min(zip(*np.nonzero(~np.isfinite(x)), strict=True), key=lambda at: at[1])
        raise InputError(
            f'The simulation of "{system.name}" cannot go past t = {t[row]:g}, where "{states[state]}" stops being '
            "finite. Check the equations, the parameters and the initial states, or sample more often."
        )

    v = noise[:, None] * random.standard_normal((model.outputs, len(t)))
    if model.g is None:
        y = x[list(model.read_states or ())]
    else:
        rows = np.vstack([x, u, values[:, None] * np.ones_like(t), t, v[: model.outputs * model.noisy_measurement]])
        y = model.g.unguarded(rows)
    relative = np.where(np.array(model.sensors.kinds) == "counts", noise, relative)
    y = readings(system.outputs, y, v * (not model.noisy_measurement), relative, random)
    y = np.where(np.array(model.angles)[:, None], (y + np.pi) % (2 * np.pi) - np.pi, y)
    simulation = Simulation(
        blank.time,
        dict(zip(outputs, y, strict=True)),
        blank.inputs,
        blank.start,
        notes=tuple(missed_notes(times, blank.start)),
        constants=blank.constants,
        events=blank.events,
        rested=blank.rested,
    )
    object.__setattr__(simulation, "states", dict(zip(states, x, strict=True)))
    object.__setattr__(simulation, "parameters", declared)
    return simulation


def levels_by_name(argument: str, given: Levels, defaults: Mapping[str, float | None]) -> np.ndarray:
    chosen = given if isinstance(given, Mapping) else {} if given is None else dict.fromkeys(defaults, given)
    for name, value in chosen.items():
        if name not in defaults:
            raise InputError(f'{argument} has "{name}", which the system does not. {suggest(name, defaults)}')
        if not np.isreal(value) or not np.isfinite(value):
            raise InputError(f'{argument} gives {value!r} for "{name}". Give a finite number.')
    return np.array([value or 0.0 for value in {**defaults, **chosen}.values()], dtype=float)


def _declared_noise(system: System, model: Model, parameters: np.ndarray) -> dict[str, float | None]:
    p = tf.constant(parameters[:, None])
    return {
        each.name: abs(np.asarray(model.sensors.factor(index, p)).item())
        if callable(each.noise_std)
        else each.noise_std
        for index, each in enumerate(system.outputs)
    }


def _first_state(system: System, model: Model, series: Series, initial: Levels, parameters: np.ndarray) -> np.ndarray:
    states = names(system.states)
    given = dict(zip(states, levels_by_name("initial", initial, dict.fromkeys(states)).tolist(), strict=True))
    if initial is None or isinstance(initial, Mapping):
        given = {name: given[name] for name in initial or {}}
    series = replace(series, initial=given)
    check_conditions(series, system.states, system.parameters)
    starts, zero = Starts(system, model, [series]), np.clip(np.zeros((1, model.states)), model.lower, model.upper)
    starts.check_determined()
    starts.check(parameters[None], zero)
    return starts.at(parameters[None, None], zero)[0, 0]


def _fine_rows(model: Model, series: Series, parts: int, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step's rows with each interval cut into so many parts, and where the record's own rows are."""
    fine = _subdivided(model, series, parts)
    rows = np.arange(len(fine.time))
    if series.schedule is None:
        return plain_rows(fine), rows[::parts]
    check_schedule(series.schedule, parameters, series.title)
    line = timeline_of(series.schedule, parameters[None], fine.time[rows % parts > 0])
    return rows_of(line, series.outputs[None], model.cubic)[0], line.position[0]


def _subdivided(model: Model, series: Series, parts: int) -> Series:
    position = np.arange((len(series.time) - 1) * parts + 1) / parts
    rows = np.arange(len(series.time))
    inputs = inputs_between(rows, series.inputs, model.holds, position)
    return Series(np.interp(position, rows, series.time), np.zeros((len(position), model.outputs)), inputs)


def _integrate(model: Model, table: np.ndarray, start: Start, spacing: float) -> np.ndarray:
    """The explicit integrator first; the stiff one if that needs too many substeps."""
    scheduled = table.shape[1] > row_size(model, False) + model.states
    constants, table = np.r_[start.parameters, start.process_variance, 1e-3 * spacing], np.pad(table, [(0, 0), (1, 0)])
    for integrator in (explicit_step, exponential_step):
        carried, pieces = np.r_[0.0, start.mean, abs(start.mean)][:, None], []
        for rows in np.split(table, range(CHUNK_ROWS, len(table), CHUNK_ROWS)):
            carried[0] = substep_budget(model, len(rows)) if integrator is explicit_step else np.inf
            loop = _path_loop(model, integrator, scheduled)
            pieces.append(loop(carried, constants[None, :, None], rows[:, :, None], model.states)[:, :, 0])
        if np.isfinite(pieces[-1]).all():
            break
    return np.concatenate(pieces)


@once_per_model
def _path_loop(model: Model, integrator: Any, scheduled: bool) -> RowLoop:
    """It carries the substeps that are left, the state and its largest size so far. A row ends with its shocks."""
    n = model.states

    def advance(carried: tf.Tensor, constants: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        left, state, size = tf.split(carried, [1, n, n])
        parameters, process, resolution = tf.split(constants, [model.parameters, n, 1])
        # A state that has not moved yet borrows a small tolerance from the others.
        tolerance = _ACCURACY * (size + 1e-6 * tf.reduce_max(size, 0)) + 1e-30
        setting, span = (
            FilterConstants(parameters, process, None, tolerance, resolution[0], None),
            interval_of(model, row[1:-n]),
        )
        state, certain = tf.where(left < 0, np.float64("nan"), state), tf.zeros([n, n, tf.shape(row)[1]], tf.float64)
        after = predict(model, integrator, state, certain, span, setting, _ACCURACY)
        # With the covariance widened, no shock is so large that it may pass a trigger.
        shaken = after.mean + _shaken(after.covariance, row[-n:])
        state = shifted(model, span, setting, after.mean, shaken, 100 * after.covariance)
        left -= tf.cast(after.substeps, tf.float64)
        return [tf.concat([left, state, tf.maximum(size, tf.abs(state))], 0), state]

    sizes = 1 + 2 * n, model.parameters + n + 1, 1 + row_size(model, scheduled) + n
    return RowLoop(advance, sizes, unroll=n < LARGE)


def _shaken(covariance: tf.Tensor, shocks: tf.Tensor) -> tf.Tensor:
    """The shocks times a Cholesky factor that tolerates a singular matrix."""
    total = tf.zeros_like(shocks)
    for index, shock in enumerate(tf.unstack(shocks)):
        pivot = covariance[index, index]
        column = tf.where(pivot > 0, covariance[index] * tf.math.rsqrt(pivot), np.float64(0))
        total, covariance = total + column * shock, covariance - column[:, None] * column
    return total
