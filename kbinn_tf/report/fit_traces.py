"""What a fit knows about each output, hidden state and input of one record."""

from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import linearise_at
from kbinn_tf.report.sheet import with_unit
from kbinn_tf.report.thinning import scattered
from kbinn_tf.report.traces import Curve, Trace

_FEWEST_POINTS = 500
_MOST_POINTS = 6000
_COVARIANCE_ENTRIES = 3_000_000


def traces_of(fit: Fit, record: int, rows: slice) -> list[Trace]:
    system, view = fit.problem.system, fit.views[record]
    time, read = view.series.time[rows], fit.problem.model.read_states or ()
    if fit.trained:
        points, outputs, output_std, states, std = _from_networks(fit, record, time)
    else:
        points, outputs, states, std = time, view.fitted_outputs[rows], view.mean[rows], view.std[rows]
        # The smoother keeps no covariances between states, which a measurement function would need.
        output_std = std[:, read] if read else outputs * np.nan

    def title(part: Any, role: str) -> str:
        return f"{with_unit(part.name, part.unit)}, {role}"

    def smoothed(values: np.ndarray) -> Curve | None:
        return Curve(time, values[rows]) if fit.trained else None

    measured = [
        Trace(
            title(output, "measured"),
            Curve(points, outputs[:, index]),
            output_std[:, index],
            smoothed(view.fitted_outputs[:, index]),
            Curve(time, view.series.outputs[rows, index]),
            view.outliers[rows, index],
            output.angle,
        )
        for index, output in enumerate(system.outputs)
    ]
    hidden = [
        Trace(
            title(state, "hidden" if read else "state"),
            Curve(points, states[:, index]),
            std[:, index],
            smoothed(view.mean[:, index]),
        )
        for index, state in enumerate(system.states)
        if index not in read
    ]
    driving = [
        Trace(title(signal, "input"), samples=Curve(time, view.series.inputs[rows, index]), hold=signal.hold)
        for index, signal in enumerate(system.inputs)
    ]
    return measured + hidden + driving


def _from_networks(fit: Fit, record: int, time: np.ndarray) -> tuple[np.ndarray, ...]:
    """Times; g(ξ) and its standard deviation, from CψCᵀ; ξ and its standard deviation."""
    assert fit.trained is not None
    problem, model = fit.problem, fit.problem.model
    most = min(_MOST_POINTS, _COVARIANCE_ENTRIES // model.states**2)
    # The networks also say what happens between samples that are far apart.
    points = np.union1d(time[scattered(len(time), most)], np.linspace(time[0], time[-1], _FEWEST_POINTS))
    mean, covariance = (part.numpy() for part in fit.trajectory(tf.constant(points), record))
    std = np.sqrt(np.einsum("kii->ki", covariance))
    if model.read_states is not None:
        return points, mean[:, model.read_states], std[:, model.read_states], mean, std
    inputs = _inputs_at(problem.series[record], model.linear_holds, points)
    parameters = problem.free.by_record(fit.trained.estimate.parameters)[record]
    at = linearise_at(model.measurement, mean, inputs, parameters, points)
    return points, at.value, np.sqrt(np.sum(at.state @ covariance * at.state, axis=2)), mean, std


def _inputs_at(series: Series, linear_holds: tuple[bool, ...], time: np.ndarray) -> np.ndarray:
    inputs = series.inputs[np.searchsorted(series.time, time, side="right") - 1]
    for index in np.flatnonzero(linear_holds):
        inputs[:, index] = np.interp(time, series.time, series.inputs[:, index])
    return inputs
