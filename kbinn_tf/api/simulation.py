"""Simulated recordings, with process and measurement noise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.filtering.step import Setting, predict, setting_signature
from kbinn_tf.filtering.sweep import CHUNK_ROWS, Integration, Start, chunks, interval_of, setting_of
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import Model, graph_function, model_of, once_per_model
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import Series, series_of
from kbinn_tf.model.system import System, names

_ACCURACY = 1e-6
# Process noise enters at least this often in a record, so that the dynamics act on it between sparse samples.
_NOISE_STEPS = 5000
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
) -> Simulation:
    """Simulates the system at the given times.

    What is not given comes from the system: its guesses, initial states and noise levels; what the system
    leaves unknown is zero. A noise level is one number for all, or a dict by name.
    """
    model, random = model_of(system), np.random.default_rng(seed)
    states, outputs = names(system.states), names(system.outputs)
    blank = Record(time, {outputs[0]: np.zeros(np.shape(time))}, inputs, start)
    series = series_of(blank, outputs, names(system.inputs), "The simulation")
    values = _by_name("parameters", parameters, {each.name: each.guess for each in system.parameters})
    process = _by_name("process_noise", process_noise, {each.name: each.process_noise for each in system.states})
    noise = _by_name("noise_std", noise_std, {each.name: each.noise_std for each in system.outputs})
    first = _by_name("initial", initial, dict(zip(states, _declared_initial(system, model, values), strict=True)))

    parts = math.ceil(_NOISE_STEPS / len(series.time)) if process.any() else 1
    setting = Start(values, process**2, noise**2, first, np.zeros(model.states))
    path = _integrate(model, _subdivided(model, series, parts), setting, random)[::parts]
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
        y = x[list(model.read_states or ())] + v
    else:
        rows = np.vstack([x, u, values[:, None] * np.ones_like(t), t, v[: model.outputs * model.noisy_measurement]])
        y = model.g.unguarded(rows) + (0 if model.noisy_measurement else v)
    y = np.where(np.array(model.angles)[:, None], (y + np.pi) % (2 * np.pi) - np.pi, y)
    simulation = Simulation(blank.time, dict(zip(outputs, y, strict=True)), blank.inputs, blank.start)
    object.__setattr__(simulation, "states", dict(zip(states, x, strict=True)))
    object.__setattr__(simulation, "parameters", dict(zip(names(system.parameters), values.tolist(), strict=True)))
    return simulation


def _by_name(argument: str, given: Levels, defaults: Mapping[str, float | None]) -> np.ndarray:
    chosen = given if isinstance(given, Mapping) else {} if given is None else dict.fromkeys(defaults, given)
    for name, value in chosen.items():
        if name not in defaults:
            raise InputError(f'{argument} has "{name}", which the system does not. {suggest(name, defaults)}')
        if not np.isreal(value) or not np.isfinite(value):
            raise InputError(f'{argument} gives {value!r} for "{name}". Give a finite number.')
    return np.array([value or 0.0 for value in {**defaults, **chosen}.values()], dtype=float)


def _declared_initial(system: System, model: Model, parameters: np.ndarray) -> np.ndarray:
    initial = np.array([state.initial if isinstance(state.initial, float) else 0.0 for state in system.states])
    if model.computed_initial:
        initial[list(model.computed_initial)] = model.initial(tf.constant(parameters[:, None])).value[:, 0]
    return initial


def _subdivided(model: Model, series: Series, parts: int) -> Series:
    position = np.arange((len(series.time) - 1) * parts + 1) / parts
    rows = np.arange(len(series.time))
    inputs = np.zeros((len(position), model.inputs))
    for index, linear in enumerate(model.linear_holds):
        inputs[:, index] = np.interp(position if linear else np.floor(position), rows, series.inputs[:, index])
    return Series(np.interp(position, rows, series.time), np.zeros((len(position), model.outputs)), inputs)


def _integrate(model: Model, series: Series, start: Start, random: np.random.Generator) -> np.ndarray:
    """The explicit integrator first; the stiff one if even its shortest step is unstable."""
    shocks = random.standard_normal((len(series.time) + CHUNK_ROWS, model.states, 1))
    lane = Start(*(value[:, None] for value in start))
    for stiff in (False, True):
        integration = Integration(stiff, np.zeros(model.states), series.spacing * (1e-9 if stiff else 1e-3))
        setting, state, size = setting_of(lane, integration), tf.constant(lane.mean), tf.constant(abs(lane.mean))
        pieces = []
        for rows, chunk in chunks(series):
            count, shock = rows.stop - rows.start, tf.constant(shocks[rows.start : rows.start + CHUNK_ROWS])
            state, size, piece = _compiled_path(model, stiff)(state, size, chunk, shock, tf.constant(count), setting)
            pieces.append(piece.numpy()[:count, :, 0])
        if np.isfinite(state).all():
            break
    return np.concatenate(pieces)


@once_per_model
def _compiled_path(model: Model, stiff: bool) -> Callable[..., Any]:
    n = model.states

    def path(
        state: tf.Tensor, size: tf.Tensor, chunk: tf.Tensor, shocks: tf.Tensor, count: tf.Tensor, setting: Setting
    ) -> Any:
        def advance(row: tf.Tensor, state: tf.Tensor, size: tf.Tensor, kept: tf.TensorArray) -> Any:
            # A state that has not moved yet borrows a small tolerance from the others.
            tolerance = _ACCURACY * (size + 1e-6 * tf.reduce_max(size)) + 1e-30
            span = interval_of(model, tf.gather(chunk, row)[:, None])
            after = predict(
                model, stiff, state, tf.zeros([n, n, 1], tf.float64), span, setting._replace(tolerance=tolerance)
            )
            state = tf.reshape(after.mean, [n, 1]) + _root(after.covariance[:, :, 0], n) @ tf.gather(shocks, row)
            return row + 1, state, tf.maximum(size, tf.abs(state)), kept.write(row, state)

        kept = tf.TensorArray(tf.float64, CHUNK_ROWS, element_shape=[n, 1])
        _, state, size, kept = tf.while_loop(lambda row, *_: row < count, advance, (0, state, size, kept))
        return state, size, kept.stack()

    chunk = floats(CHUNK_ROWS, 2 + 2 * model.inputs + model.outputs)
    signature = (floats(n, 1), floats(n, 1), chunk, floats(CHUNK_ROWS, n, 1), tf.TensorSpec([], tf.int32))
    return graph_function(path, *signature, setting_signature(model, 1), compiled=True)


def _root(covariance: tf.Tensor, size: int) -> tf.Tensor:
    """A Cholesky factor that tolerates a singular matrix."""
    columns = []
    for index in range(size):
        pivot = covariance[index, index]
        columns.append(tf.where(pivot > 0, covariance[index] * tf.math.rsqrt(pivot), tf.zeros([], tf.float64)))
        covariance = covariance - columns[-1][:, None] * columns[-1]
    return tf.stack(columns, 1)
