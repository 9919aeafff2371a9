"""Shorter records for the search of the maximum: where noise outweighs the motion, rows are averaged in groups."""

import numpy as np

from kbinn_tf.model.schedule import from_each_row
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import Problem

# Groups this much shorter than the best smoothing window lose next to none of the information.
_GROUPS_IN_A_WINDOW = 2
# In radians for each group. The mean of a sine over it is 0.2% below the value in its middle.
_LARGEST_TURN = 0.2
_FEWEST_GROUPS = 250
_SMALLEST_GROUP = 3


def group_size(problem: Problem, features: list[int], fastest: float) -> int:
    """How many rows may be averaged, or 1.

    `features` says how many averages it takes to follow each record. `fastest` is the model's fastest mode, in
    radians per unit of time: it can be informative though it is too weak to show in the samples.
    """
    rows = np.array([len(series.time) for series in problem.series])
    turn = max(fastest * max(series.spacing for series in problem.series), 1e-300)
    group = int(min(np.min(rows / features) / _GROUPS_IN_A_WINDOW, rows.min() / _FEWEST_GROUPS, _LARGEST_TURN / turn))
    uneven = (
        bool(problem.model.rotation_outputs)
        or problem.model.noisy_measurement
        or not problem.model.sensors.plain
        or problem.marked
    )
    if group < _SMALLEST_GROUP or uneven or problem.scheduled or problem.anchored or problem.model.triggers:
        return 1
    return group if all(_is_regular(series) for series in problem.series) else 1


def _is_regular(series: Series) -> bool:
    """Whether every group would hold equally many samples, with no gap among them."""
    seen = np.isfinite(series.outputs[1:])
    return bool((seen == seen[0]).all() and np.diff(series.time[1:]).max() < 3 * series.spacing)


def averaged(problem: Problem, series: Series, group: int) -> Series:
    """The first row keeps the time of the initial state. Rows left over at the end are dropped."""
    first = 0 if np.isfinite(series.outputs[0]).any() else 1
    count = (len(series.time) - first) // group

    def grouped(array: np.ndarray) -> np.ndarray:
        return array[first : first + count * group].reshape(count, group, *array.shape[1:])

    time = np.r_[series.time[0], series.time[0] + grouped(series.time - series.time[0]).mean(axis=1)]
    samples = grouped(series.outputs)
    angles = np.array(problem.model.angles)
    outputs = samples.mean(axis=1)
    centre = np.angle(np.exp(1j * samples[..., angles]).sum(axis=1))
    outputs[:, angles] = centre + np.angle(np.exp(1j * (samples[..., angles] - centre[:, None]))).mean(axis=1)

    holds = problem.model.holds
    inputs = np.vstack([series.inputs[:1], grouped(series.inputs).mean(axis=1)])
    for column in np.flatnonzero(~np.array(problem.model.linear_holds, dtype=bool)):
        # A held input acts from row to row, so it takes its mean over that time.
        impulse = np.r_[0, np.cumsum(from_each_row(series.inputs, holds)[:-1, column] * np.diff(series.time))]
        own = slice(1, None) if holds[column] == "next" else slice(-1)
        inputs[own, column] = np.diff(np.interp(time, series.time, impulse)) / np.diff(time)
    return Series(
        time, np.vstack([np.full_like(outputs[0], np.nan), outputs]), inputs, series.name, window=series.window
    )
