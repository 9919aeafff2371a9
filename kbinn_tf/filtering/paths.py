"""Random paths of the process: short steps of the filter's prediction from a point, each followed by a draw."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.bends import Points, gaussian_step, probe_count
from kbinn_tf.filtering.chunks import scheduled_rows
from kbinn_tf.filtering.step import Draws, FilterConstants, interval_of, predict, row_size, shifted
from kbinn_tf.filtering.sweep import Start, substep_budget
from kbinn_tf.graph.algebra import apply, root
from kbinn_tf.graph.linearisation import Model, once_per_model
from kbinn_tf.graph.moments import axis_points, skewed
from kbinn_tf.integration.integrators import explicit_step, exponential_step
from kbinn_tf.integration.row_loop import CHUNK_ROWS, RowLoop
from kbinn_tf.model.parts import Input
from kbinn_tf.model.series import Series, subdivided

# Of the integration, as a share of the state's size: for one path, and for many whose noise is far larger.
ACCURATE = 1e-6
ROUGH = 1e-4
# As a share of a state's range of motion. A state that the noise hardly reaches in one step must not set its length.
_BLUR = 1e-3
# In rows × lanes that are held at once.
_AT_ONCE = 250_000


class Walker:
    """Paths side by side. `start` has arrays [size, lanes]. A path that needs far too many substeps becomes NaN.

    With `matched`, a step has the mean, the covariance and the skew of the process to second order in its length.
    Otherwise it is that of the linearised process, which is enough for a weak noise.
    """

    def __init__(self, model: Model, start: Start, spacing: float, matched: bool, accuracy: float = ACCURATE) -> None:
        self._model = model
        self._matched = matched
        self._stiff = False
        ones = np.ones((1, start.mean.shape[1]))
        settings = np.array([[1e-3 * spacing], [accuracy]]) * ones
        self._constants = np.vstack([start.parameters, start.process_variance, settings])[None]
        self._carried = np.vstack([ones, start.mean, abs(start.mean)])

    def walk(self, table: np.ndarray, shocks: np.ndarray) -> np.ndarray:
        """The states [rows, states, lanes], from the step's rows [rows, columns, lanes or 1] and shocks of that shape.

        The explicit integrator has the first try, and the stiff one takes over if most paths need too many substeps.
        """
        model = self._model
        first = self._carried.copy()
        scheduled = table.shape[1] > row_size(model, False)
        pieces = []
        loop = _path_loop(model, exponential_step if self._stiff else explicit_step, scheduled, self._matched)
        for own in (slice(row, row + CHUNK_ROWS) for row in range(0, len(table), CHUNK_ROWS)):
            rows = np.broadcast_to(table[own], (*table[own].shape[:2], shocks.shape[2]))
            rows = np.hstack([np.zeros_like(rows[:, :1]), rows, shocks[own]])
            self._carried[0] = np.inf if self._stiff else substep_budget(model, len(rows))
            pieces.append(loop(self._carried, self._constants, rows, model.states))
        if self._stiff or np.isfinite(pieces[-1]).all(axis=(0, 1)).mean() > 0.5:
            return np.concatenate(pieces)
        self._carried = first
        self._stiff = True
        return self.walk(table, shocks)


def paths_of(
    model: Model,
    series: Series,
    inputs: Sequence[Input],
    start: Start,
    step: float,
    random: np.random.Generator,
    accuracy: float = ACCURATE,
) -> np.ndarray:
    """The states [rows, states, lanes] at the rows of the series, by steps of at most that length."""
    lanes = start.mean.shape[1]
    walker = Walker(model, start, min(step, series.spacing), True, accuracy)
    blind = dataclasses.replace(series, outputs=series.outputs * np.nan, marks=None, window=None)
    most = max(_AT_ONCE // lanes, 16)
    # First into intervals of which none is too long to be held, and then a stretch of those at a time.
    coarse = subdivided(blind, most * step, inputs)
    found: list[np.ndarray] = []
    edges = np.flatnonzero(np.diff(np.cumsum(np.ceil(np.diff(coarse.time) / step)) // most, prepend=0))
    for first, last in zip([0, *edges], [*edges, len(coarse.time) - 1], strict=True):
        stretch = coarse.stretch(slice(first, last + 1))
        fine = subdivided(stretch, step, inputs)
        table, position = scheduled_rows(model, fine, start.parameters.T)
        states = walker.walk(np.moveaxis(table, 0, 2), random.standard_normal((table.shape[1], model.states, lanes)))
        own = position[:, np.isin(fine.time, series.time)].T[bool(found) and stretch.time[0] in series.time :]
        found.append(np.take_along_axis(states, own[:, None], axis=0))
    return np.concatenate(found)


def step_along(
    model: Model, series: Series, start: Start, states: np.ndarray, longest: float, skewness: float
) -> float:
    """`gaussian_step` where paths [rows, states, lanes] have been, for the values of the first lane."""
    rows, lanes = np.nonzero(np.isfinite(states).all(axis=1))
    if not len(rows):
        return longest
    chosen = np.unique(np.linspace(0, len(rows) - 1, probe_count(model)).astype(int))
    rows = rows[chosen]
    lanes = lanes[chosen]
    at = Points(states[rows, :, lanes], series.inputs[rows], start.parameters[:, 0], series.time[rows])
    with np.errstate(all="ignore"):
        return gaussian_step(model, at, start.process_variance[:, 0], longest, skewness, _BLUR * at.states.std(axis=0))


@once_per_model
def _path_loop(model: Model, integrator: Any, scheduled: bool, matched: bool) -> RowLoop:
    """It carries the substeps that are left, the state and its largest size so far. A row ends with its shocks."""
    n = model.states
    draws = Draws(axis_points(n)) if matched else None

    def advance(carried: tf.Tensor, constants: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        left, state, size = tf.split(carried, [1, n, n])
        parameters, process, resolution, accuracy = tf.split(constants, [model.parameters, model.sources, 1, 1])
        # A state that has not moved yet borrows a small tolerance from the others.
        tolerance = accuracy * (size + 1e-6 * tf.reduce_max(size, 0)) + 1e-30
        setting = FilterConstants(parameters, process, None, tolerance, resolution[0], None, draws=draws)
        span = interval_of(model, row[1:-n])
        shocks = row[-n:]
        state = tf.where(left < 0, np.float64("nan"), state)
        certain = tf.zeros([n, n, tf.shape(row)[1]], tf.float64)
        after = predict(model, integrator, state, certain, span, setting, accuracy[0])
        factor = root(after.covariance)
        move = apply(factor, shocks)
        if matched:
            move = skewed(model, after.mean, factor, shocks, process, span.end_inputs, parameters, span.end)
        # With the covariance widened, no shock is so large that it may pass a trigger.
        state = shifted(model, span, setting, after.mean, after.mean + move, 100 * after.covariance)
        left -= tf.cast(after.substeps, tf.float64)
        return [tf.concat([left, state, tf.maximum(size, tf.abs(state))], 0), state]

    sizes = 1 + 2 * n, model.parameters + model.sources + 2, 1 + row_size(model, scheduled) + n
    return RowLoop(advance, sizes, large=model.large)
