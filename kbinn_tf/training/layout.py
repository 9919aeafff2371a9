"""Where the knots go, and the points at which a local network meets the equations and the data."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import graph_function
from kbinn_tf.model.series import Series
from kbinn_tf.networks.local import ACTIVE, Grid, activations
from kbinn_tf.networks.pair import with_rate

POINTS = 2  # collocation points in each interval, and likewise bins of samples
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
_FEWEST_INTERVALS = 200
_CHEAP_INTERVALS = 4000
# An input's jump gets its own knots when it is at least this share of the input's range.
_LARGE_JUMP = 0.05


class Points(NamedTuple):
    """Arrays are [intervals, POINTS, ...]."""

    time: np.ndarray
    inputs: np.ndarray
    units: np.ndarray  # the active units' values
    unit_rates: np.ndarray


class Layout(NamedTuple):
    grid: Grid
    collocation: Points  # Gauss points, where the equations must hold
    bins: Points  # the mean time of the samples in each half of an interval
    samples: np.ndarray  # [intervals, POINTS, outputs], their mean
    counts: np.ndarray
    sample_units: np.ndarray  # [intervals, POINTS, outputs, ACTIVE], the units averaged over those samples
    sample_rates: np.ndarray  # [intervals, outputs], samples per unit of time


def layout_of(records: list[Series], features: list[int], holds: tuple[bool, ...]) -> Layout:
    fewest = max(_FEWEST_INTERVALS // len(records), 40)
    knots = []
    for series, count in zip(records, features, strict=True):
        rows = len(series.time)
        # Where no averaging helps, the signal may turn between samples.
        wanted = 4 * rows if count > 0.9 * rows and rows <= 1000 else 2 * count
        most = max(_CHEAP_INTERVALS, rows // 4)
        knots.append(_knots(series, int(np.clip(wanted, fewest, most)), most, holds))
    grid = Grid.from_knots(knots)
    parts = [_record_layout(series, grid, grid.of_record(index), holds) for index, series in enumerate(records)]
    inputs, position, bin_inputs, samples, counts, powers, rates = (np.concatenate(a) for a in zip(*parts, strict=True))
    collocation = _points(grid, np.broadcast_to(_GAUSS, position.shape), inputs)
    return Layout(
        grid, collocation, _points(grid, position, bin_inputs), samples, counts, powers @ grid.pieces[:, None], rates
    )


def _knots(series: Series, intervals: int, most: int, holds: tuple[bool, ...]) -> np.ndarray:
    """Spread half by time and half by samples, with a triple knot where a held input jumps."""
    time = np.unique(series.time)
    progress = intervals * ((time - time[0]) / series.duration + np.linspace(0, 1, len(time))) / 2
    held = series.inputs[:, ~np.array(holds, dtype=bool)]
    size = np.max(abs(np.diff(held, axis=0)) / np.maximum(np.ptp(held, axis=0), 1e-300), axis=1, initial=0)
    largest = np.argsort(-size, kind="stable")[: most // 3]
    jumps = np.setdiff1d(series.time[1:][largest[size[largest] >= _LARGE_JUMP]], time[[0, -1]])

    edges = np.interp(np.r_[time[0], jumps, time[-1]], time, progress)
    # Three intervals give a stretch between two jumps more equations than it has weights.
    pieces = np.maximum(np.round(np.diff(edges)), 3).astype(int)
    marks = np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], edges)
    knots = np.interp(marks, progress, time)
    knots[np.r_[0, np.cumsum(pieces)]] = np.r_[time[0], jumps, time[-1]]
    # The covariance changes fastest at the start.
    opening = knots[0] + (knots[1] - knots[0]) / 2.0 ** np.arange(1, 4)
    return np.sort(np.r_[np.unique(np.r_[knots, opening]), jumps, jumps])


def _record_layout(series: Series, grid: Grid, own: slice, holds: tuple[bool, ...]) -> tuple[np.ndarray, ...]:
    left, width, time = grid.left[own], grid.width[own], series.time
    cells = len(left) * POINTS
    edges = np.append((left[:, None] + width[:, None] * np.arange(POINTS) / POINTS).ravel(), time[-1])
    cell = np.minimum(np.searchsorted(edges, time, side="right") - 1, cells - 1)
    position = (time - left[cell // POINTS]) / width[cell // POINTS]

    def average(values: np.ndarray, rows: np.ndarray, default: float | np.ndarray = 0.0) -> np.ndarray:
        count = np.bincount(cell[rows], minlength=cells)
        total = np.bincount(cell[rows], values[rows], cells)
        return np.where(count > 0, total / np.maximum(count, 1), default).reshape(-1, POINTS)

    seen = np.isfinite(series.outputs)
    any_seen = seen.any(axis=1)
    inputs = np.zeros((len(left), POINTS, len(holds)))
    bin_inputs = inputs.copy()
    for index, (signal, linear) in enumerate(zip(series.inputs.T, holds, strict=True)):
        inputs[..., index] = _input_at_gauss_points(time, signal, linear, edges)
        bin_inputs[..., index] = average(signal, any_seen, inputs[..., index].ravel())
    samples = np.stack([average(column, rows) for column, rows in zip(series.outputs.T, seen.T, strict=True)], -1)
    counts = np.stack([np.bincount(cell[rows], minlength=cells).reshape(-1, POINTS) for rows in seen.T], -1)
    powers = np.stack([np.stack([average(position**k, rows) for k in range(ACTIVE)], -1) for rows in seen.T], -2)
    rates = np.stack([_sample_rate(time[rows], edges[::POINTS]) for rows in seen.T], -1)
    return inputs, average(position, any_seen, 0.5), bin_inputs, samples, counts, powers, rates


def _input_at_gauss_points(time: np.ndarray, signal: np.ndarray, linear: bool, edges: np.ndarray) -> np.ndarray:
    """From the input's exact mean over each half of an interval, so that fast changes do not alias."""
    steps = np.diff(time)
    slope = np.divide(np.diff(signal), steps, out=np.zeros(len(steps)), where=linear & (steps > 0))
    integral = np.r_[0, np.cumsum((signal[:-1] + slope * steps / 2) * steps)]
    row = np.clip(np.searchsorted(time, edges, side="right") - 1, 0, len(steps) - 1)
    into = edges - time[row]
    halves = np.diff(integral[row] + (signal[row] + slope[row] * into / 2) * into) / np.diff(edges)
    halves = halves.reshape(-1, POINTS)
    return halves.mean(axis=1, keepdims=True) + np.diff(halves) * 2 * (_GAUSS - 0.5)


def _sample_rate(time: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Each sample's information is spread from halfway to the sample before to halfway to the one after."""
    if len(time) < 2:
        return np.zeros(len(edges) - 1)
    padded = np.r_[2 * time[0] - time[1], time, 2 * time[-1] - time[-2]]
    return np.diff(np.interp(edges, padded, np.arange(len(padded)))) / np.diff(edges)


def _points(grid: Grid, position: np.ndarray, inputs: np.ndarray) -> Points:
    units, slopes = _units_with_slopes()(tf.constant(position[..., None]), tf.constant(grid.pieces[:, None]))
    time = grid.left[:, None] + grid.width[:, None] * position
    return Points(time, inputs, units.numpy(), slopes.numpy() / grid.width[:, None, None])


@functools.cache
def _units_with_slopes() -> Callable[..., Any]:
    # The hidden layer has no weights, so its derivative is taken once for a fit and not in every step.
    return graph_function(
        lambda position, pieces: with_rate(lambda at: activations(at, pieces), position),
        floats(None, POINTS, 1),
        floats(None, 1, ACTIVE, ACTIVE),
    )
