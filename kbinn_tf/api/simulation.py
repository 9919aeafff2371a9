"""Simulated recordings, with process and measurement noise."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kbinn_tf.api.readings import sensed
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.filtering.chunks import plain_rows
from kbinn_tf.filtering.paths import Walker, paths_of, step_along
from kbinn_tf.filtering.sweep import Start
from kbinn_tf.graph.delays import finer_orders, orders_of, with_orders
from kbinn_tf.graph.expansion import functions_of
from kbinn_tf.graph.freezing import frozen_records, frozen_system
from kbinn_tf.graph.linearisation import Model, model_of
from kbinn_tf.integration.row_loop import CHUNK_ROWS
from kbinn_tf.model.components import Group, by_component, levels_by_component, with_wholes
from kbinn_tf.model.dependent import is_dependent, is_inner
from kbinn_tf.model.events import Event
from kbinn_tf.model.hidden import Hidden
from kbinn_tf.model.record import Record
from kbinn_tf.model.schedule import inputs_between
from kbinn_tf.model.series import Series, check_conditions, experiment_of
from kbinn_tf.model.system import System, names, wholes_of
from kbinn_tf.problem.missed_events import missed_notes, refuse_missed, times_of
from kbinn_tf.problem.starts import Starts
from kbinn_tf.problem.timeline import check_schedule, delayed, rows_of, timeline_of

# Process noise enters at least this often in a record, so that the dynamics act on it between sparse samples.
_NOISE_STEPS = 5000
# The limits on substeps hold for each row, so a sparse grid is refined to at least so many.
_FEWEST_ROWS = 1000
# Of a step's noise; see `gaussian_step`. Over n linearised steps, the first over √n moves no estimate by a tenth of its
# standard error. The second is for matched steps, and a tenth of what a particle's may have.
_LINEAR_SKEWNESS = 0.4
_SKEWNESS = 0.02
# Only a noise that jumps with the state would ask for more steps in an interval.
_MOST_PARTS = 1000
# No sensor's noise says what is good enough for a delay, so it begins at twice a fit's order, which doubles until so
# little of its history is unresolved.
_FINER = 2.0
_RESOLVED = 0.01
Levels = float | Mapping[str, Any] | None


@dataclass(frozen=True, init=False, eq=False)
class Simulation(Record):
    """A record together with the truth behind it, which no fit reads."""

    states: dict[str, Any]
    parameters: dict[str, Any]


def simulate(
    system: System,
    time: ArrayLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    inputs: Mapping[str, ArrayLike] | None = None,
    initial: Mapping[str, Any] | None = None,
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
    needs `start`, the time at which the initial state holds. An input with a `noise_std` drives the system as it is
    given, and is recorded with that noise. A rotation that is not given starts as the identity.
    """
    given = {
        "parameters": parameters,
        "inputs": inputs,
        "initial": initial,
        "noise_std": noise_std,
        "process_noise": process_noise,
        "start": start,
        "seed": seed,
        "conditions": {"constants": constants, "events": events, "rested": rested},
        "relative_noise": relative_noise,
    }
    system = frozen_system(system)
    orders = finer_orders(system, _FINER)
    while True:
        system = frozen_system(with_orders(system, orders))
        simulation, unresolved = _simulated(system, time, **given)  # type: ignore[arg-type]
        orders = finer_orders(system, _FINER)
        if unresolved <= _RESOLVED or orders == orders_of(system):
            return simulation


def _simulated(
    system: System,
    time: ArrayLike,
    parameters: Mapping[str, Any] | None,
    inputs: Mapping[str, ArrayLike] | None,
    initial: Mapping[str, Any] | None,
    noise_std: Levels,
    process_noise: Levels,
    start: float | None,
    seed: int,
    conditions: Mapping[str, Any],
    relative_noise: Levels,
) -> tuple[Simulation, float]:
    """Of a frozen system. Also how much of its delays' histories is unresolved."""
    model = model_of(system)
    random = np.random.default_rng(seed)
    states = names(system.states)
    outputs = names(system.outputs)
    blank = Record(time, {outputs[0]: np.zeros(np.shape(time))}, inputs, start, **conditions)
    [flat] = frozen_records([blank], system)
    series = experiment_of(flat, system, "The simulation")
    parameters = by_component(parameters, names(system.parameters), "The parameter")
    declared = {each.name: each.guess for each in system.parameters if not isinstance(each, Hidden)}
    for name in (
        each.name for each in functions_of(system) if isinstance(parameters, Mapping) and each.name in parameters
    ):
        raise InputError(
            f'parameters has the function "{name}". Give it as in system.with_parameters({{"{name}": f}}).'
        )
    declared = dict(zip(declared, levels_by_name("parameters", parameters, declared).tolist(), strict=True))
    declared |= flat.constants
    values = np.array([declared.get(each.name, each.guess) for each in system.parameters])
    own = {each.name: each.process_noise for each in system.states if not is_dependent(each)}
    process = np.zeros(model.sources)
    process[np.flatnonzero(~model.dependent)] = levels_by_name("process_noise", process_noise, own)
    noise = levels_by_name("noise_std", noise_std, _declared_noise(system, model, values))
    relative = levels_by_name("relative_noise", relative_noise, dict.fromkeys(outputs))
    first = _first_state(system, model, series, initial, values)

    check_schedule(series.schedule, values, series.title)
    times = times_of((*system.events, *flat.events), names(system.parameters), values[None])
    if start is None:
        refuse_missed(times, blank.start, series.title)
    setting = Start(*(each[:, None] for each in (values, process**2, np.zeros(model.levels), first, 0 * first)))
    path = _path(system, model, series, setting, random)
    series = delayed(series, values)
    skip = len(series.time) - len(blank.time)
    x = model.with_unit_quaternions(path[skip:]).T
    u = series.inputs[skip:].T
    t = series.time[skip:]
    if not np.isfinite(x).all():
        state, row = min(zip(*np.nonzero(~np.isfinite(x)), strict=True), key=lambda at: at[1])
        raise InputError(
            f'The simulation of "{system.name}" cannot go past t = {t[row]:g}, where "{states[state]}" stops being '
            f"finite{model.constraints.suspicion}. Check the equations, the parameters and the initial states, or "
            "sample more often."
        )

    y = sensed(system, model, (x, u, values, t), noise, relative, random)
    simulation = Simulation(
        blank.time,
        dict(zip(outputs, y, strict=True)),
        _as_measured(flat.inputs, system, random),
        blank.start,
        notes=(*missed_notes(times, blank.start), *model.history.notes(x.T)),
        constants=blank.constants,
        events=blank.events,
        rested=blank.rested,
    )
    by_name = {
        "outputs": simulation.outputs,
        "inputs": simulation.inputs,
        "states": {each.name: path for each, path in zip(system.states, x, strict=True) if not is_inner(each)},
        "parameters": declared,
    }
    for field, own in by_name.items():
        object.__setattr__(simulation, field, with_wholes(own, wholes_of(system), Group.value))
    return simulation, max(model.history.unresolved(x.T).values(), default=0.0)


def _as_measured(inputs: Mapping[str, np.ndarray], system: System, random: np.random.Generator) -> dict[str, Any]:
    noisy = [each for each in system.inputs if each.noise_std]
    return {**inputs, **{each.name: random.normal(inputs[each.name], each.noise_std) for each in noisy}}


def levels_by_name(argument: str, given: Levels, defaults: Mapping[str, float | None]) -> np.ndarray:
    chosen = given if isinstance(given, Mapping) else {} if given is None else dict.fromkeys(defaults, given)
    chosen = levels_by_component(chosen, list(defaults), f"{argument} for")
    for name, value in chosen.items():
        if name not in defaults:
            raise InputError(f'{argument} has "{name}", which the system does not. {suggest(name, defaults)}')
        if not np.isreal(value) or not np.isfinite(value):
            raise InputError(f'{argument} gives {value!r} for "{name}". Give a finite number.')
    return np.array([value or 0.0 for value in {**defaults, **chosen}.values()], dtype=float)


def _declared_noise(system: System, model: Model, parameters: np.ndarray) -> dict[str, float | None]:
    factors = model.sensors.factors(parameters).tolist()
    return {
        each.name: factor if callable(each.noise_std) else each.noise_std
        for each, factor in zip(system.outputs, factors, strict=True)
    }


def _first_state(system: System, model: Model, series: Series, initial: Levels, parameters: np.ndarray) -> np.ndarray:
    states = names(system.states)
    initial = by_component(initial, states, "The start of")
    given = dict(zip(states, levels_by_name("initial", initial, dict.fromkeys(states)).tolist(), strict=True))
    if initial is None or isinstance(initial, Mapping):
        given = {name: given[name] for name in initial or {}}
    else:
        given = {each.name: given[each.name] for each in system.states if not is_dependent(each)}
    series = replace(series, initial=given)
    check_conditions(series, system.states, system.parameters)
    starts = Starts(system, model, [series])
    zero = np.clip(np.zeros((1, model.states)), model.lower, model.upper)
    zero[:, [first + 3 for first in model.quaternions]] = 1
    starts.check_determined()
    starts.check(parameters[None], zero)
    return starts.at(parameters[None, None], zero)[0, 0]


def _path(system: System, model: Model, series: Series, start: Start, random: np.random.Generator) -> np.ndarray:
    """By linearised steps, and again by shorter and matched ones if that path shows the noise to be too strong."""
    noisy = start.process_variance.any()
    parts = math.ceil((_NOISE_STEPS if noisy else _FEWEST_ROWS) / len(series.time))
    table, position = _fine_rows(model, series, parts, start.parameters[:, 0])
    # How many numbers are drawn here decides the measurement noise that a seed gives.
    shocks = random.standard_normal((len(table if noisy else series.time) + CHUNK_ROWS, model.states))
    shocks = np.resize(shocks, (len(table), model.states, 1))
    path = Walker(model, start, series.spacing / parts, matched=False).walk(table[..., None], shocks)[position]
    longest = np.diff(series.time).max(initial=0.0)
    if not noisy or not longest:
        return path[..., 0]
    seen = delayed(series, start.parameters[:, 0])
    if step_along(model, seen, start, path, longest / parts, _LINEAR_SKEWNESS / np.sqrt(len(table))) < longest / parts:
        step = max(
            step_along(model, seen, start, path, longest / parts, _SKEWNESS), series.spacing / parts / _MOST_PARTS
        )
        path = paths_of(model, series, system.inputs, start, step, random)
    return path[..., 0]


def _fine_rows(model: Model, series: Series, parts: int, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step's rows with each interval cut into so many parts, and where the record's own rows are."""
    fine = _subdivided(model, series, parts)
    rows = np.arange(len(fine.time))
    if series.schedule.empty:
        return plain_rows(fine), rows[::parts]
    line = timeline_of(series, parameters[None], fine.time[rows % parts > 0])
    return rows_of(line, series.outputs[None], model.cubic)[0], line.position[0]


def _subdivided(model: Model, series: Series, parts: int) -> Series:
    position = np.arange((len(series.time) - 1) * parts + 1) / parts
    rows = np.arange(len(series.time))
    inputs = inputs_between(rows, series.inputs, model.holds, position)
    return Series(np.interp(position, rows, series.time), np.zeros((len(position), model.outputs)), inputs)
