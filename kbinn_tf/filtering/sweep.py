"""The filter over a whole record, compiled by XLA.

The compiled loop takes a fixed number of rows and lanes, so one compilation serves every record and guess.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.scan import Tensors, scan
from kbinn_tf.filtering.step import Setting, interval_of, step_function
from kbinn_tf.graph.algebra import LARGE, floats
from kbinn_tf.graph.linearisation import Model, graph_function, once_per_model
from kbinn_tf.model.series import Series

CHUNK_ROWS = 4096
_USUAL_SUBSTEPS = 300
# A state that is stuck at a jump takes the shortest substep all the time, with nothing amiss.
_PATIENCE_AT_JUMPS = 5


@dataclass(frozen=True, eq=False)
class Integration:
    """How the filter integrates between samples."""

    stiff: bool
    tolerance: np.ndarray  # [states]
    resolution: float
    group: int = 1  # how many rows a search may average


class Start(NamedTuple):
    """The values of one record, for one lane ([size]) or several ([size, lanes])."""

    parameters: np.ndarray
    process_variance: np.ndarray
    noise_variance: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


class Track(NamedTuple):
    """One run of the filter, by row. From where it failed, everything is NaN."""

    mean: np.ndarray  # [rows, states]
    covariance: np.ndarray  # [rows, states, states]
    innovation: np.ndarray  # [rows, outputs]
    variance: np.ndarray  # [rows, outputs]
    predicted_mean: np.ndarray
    predicted_covariance: np.ndarray
    transition: np.ndarray  # from the row before


def lane_width(model: Model) -> int:
    """Narrow enough that a pass splits over the cores, and wide enough to fill a vector register."""
    return 4 if model.states < LARGE else 1


def setting_of(start: Start, integration: Integration, robust: bool = False) -> Setting:
    """The filter's constants, for a Start with lanes."""
    tolerance = integration.tolerance[:, None] * np.ones_like(start.mean)
    values = (*start[:3], tolerance, integration.resolution, float(robust))
    return Setting(*(tf.constant(value, tf.float64) for value in values))


def chunks(series: Series) -> Iterator[tuple[slice, tf.Tensor]]:
    """Rows of (previous time, time, previous inputs, inputs, outputs), padded to CHUNK_ROWS."""
    for first in range(0, len(series.time), CHUNK_ROWS):
        rows = np.arange(first, min(first + CHUNK_ROWS, len(series.time)))
        before = np.maximum(rows - 1, 0)
        columns = [series.time[before], series.time[rows], series.inputs[before], series.inputs[rows]]
        table = np.column_stack([*columns, series.outputs[rows]])
        yield slice(first, first + len(rows)), tf.constant(np.pad(table, [(0, CHUNK_ROWS - len(rows)), (0, 0)]))


def substep_budget(model: Model, rows: int, expected: int | None = None) -> int:
    """How many substeps so many rows may take before they count as diverged."""
    return (_PATIENCE_AT_JUMPS if model.switches.jumps else 1) * (expected or _USUAL_SUBSTEPS * rows + 50_000)


class Sweep:
    """A filter part-way through a record. It gives up on a chunk that needs far more substeps than expected."""

    def __init__(self, model: Model, start: Start, integration: Integration, robust: bool, detailed: bool) -> None:
        self._loop = compiled_loop(model, integration.stiff, detailed)
        # Each argument of a call costs as much as filtering twenty rows, so all that has lanes goes into one.
        covariance = np.eye(model.states)[:, :, None] * start.variance
        shared = np.r_[integration.tolerance, integration.resolution, robust][:, None] * np.ones(start.mean.shape[1])
        self._carried = tf.constant(np.vstack([start.mean, *covariance, *start[:3], shared]))
        self._model = model
        self.substeps = 0

    def advance(self, rows: slice, chunk: tf.Tensor, budget: int | None = None) -> list[np.ndarray]:
        count = rows.stop - rows.start
        limits = tf.constant([count, substep_budget(self._model, count, budget)], tf.int32)
        self._carried, substeps, kept = self._loop(self._carried, chunk, limits)
        self.substeps = max(self.substeps, int(substeps))
        return [np.asarray(array)[:count] for array in kept]


def track(model: Model, series: Series, start: Start, integration: Integration, robust: bool = False) -> Track:
    """Filters one record with one set of values, and keeps everything."""
    sweep = Sweep(model, Start(*(value[:, None] for value in start)), integration, robust, detailed=True)
    pieces = [sweep.advance(rows, chunk) for rows, chunk in chunks(series)]
    return Track(*(np.concatenate(arrays)[..., 0] for arrays in zip(*pieces, strict=True)))


@once_per_model
def compiled_loop(model: Model, stiff: bool, detailed: bool) -> Callable[..., Any]:
    step_once = step_function(model, stiff)
    n, lanes = model.states, 1 if detailed else lane_width(model)
    shapes = [[n], [n, n], [model.outputs], [model.outputs], [n], [n, n], [n, n]] if detailed else [[model.outputs]] * 2

    sizes = [n, n * n, model.parameters, n, model.outputs, n, 1, 1]

    def loop(carried: tf.Tensor, chunk: tf.Tensor, limits: tf.Tensor) -> Any:
        """`carried` holds the mean, the covariance and the fields of a Setting."""
        mean, covariance, parameters, process, noise, tolerance, resolution, robust = tf.split(carried, sizes)
        setting = Setting(parameters, process, noise, tolerance, resolution[0, 0], robust[0, 0])
        count, budget = tf.unstack(limits)

        def advance(before: Tensors, row: tf.Tensor) -> tuple[Tensors, Tensors]:
            mean, covariance, used = before
            span = interval_of(model, tf.tile(row[:, None], [1, lanes]))
            step = step_once(tf.where(used > budget, mean * np.nan, mean), covariance, span, setting)
            kept = (*step[:4], *step.prediction[:3]) if detailed else step[2:4]
            return (step.mean, step.covariance, used + step.prediction.substeps), kept

        start = mean, tf.reshape(covariance, [n, n, lanes]), tf.constant(0)
        (mean, covariance, used), kept = scan(advance, start, chunk, count, shapes)
        return tf.concat([mean, tf.reshape(covariance, [n * n, lanes]), carried[n + n * n :]], 0), used, kept

    chunk = floats(CHUNK_ROWS, 2 + 2 * model.inputs + model.outputs)
    return graph_function(loop, floats(sum(sizes), lanes), chunk, tf.TensorSpec([2], tf.int32), compiled=True)
