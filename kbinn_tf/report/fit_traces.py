"""What a fit knows about each output, hidden state and input of one record."""

from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import track
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.schedule import inputs_between
from kbinn_tf.model.series import Series, with_rows
from kbinn_tf.problem.problem import evaluate_at, linearise_at
from kbinn_tf.problem.timeline import delayed, event_spans
from kbinn_tf.report.sheet import with_unit
from kbinn_tf.report.thinning import scattered
from kbinn_tf.report.traces import Line, PlottedSignal, within

_FEWEST_POINTS = 500
_MOST_POINTS = 6000
_TOO_FEW_FOR_LINES = 10
_MOST_TRACES = 20
_COVARIANCE_ENTRIES = 3_000_000


def shows_networks(fit: Fit) -> bool:
    """They hold one Gaussian around the extended filter's values, so another filter's smoother is drawn instead."""
    return fit.trained is not None and fit.trained.networks is not None and fit.filter == "extended"


def traces_of(fit: Fit, record: int, rows: slice) -> list[PlottedSignal]:
    system = fit.problem.system
    view = fit.views[record]
    time = view.series.time[rows]
    read = fit.problem.model.read_states or ()
    events = event_spans(view.series.schedule, view.start.parameters)
    events = within(np.vstack([events, np.outer(view.crossings, [1, 1])]), time)
    by_networks = shows_networks(fit)
    if by_networks:
        points, outputs, output_std, states, std = _from_networks(fit, record, time, events)
    else:
        points = time
        outputs = view.fitted_outputs[rows]
        states = view.mean[rows]
        std = view.std[rows]
        sparse = (len(events) or len(view.series.time) < _TOO_FEW_FOR_LINES) and len(time) < _FEWEST_POINTS
        if sparse and fit.filter == "extended":
            points, outputs, states, std = _between_samples(fit, record, points_to_draw(time, events, 0))
        # The smoother keeps no covariances between states, which a measurement function would need.
        output_std = std[:, read] if read else outputs * np.nan

    def title(part: Any, role: str) -> str:
        return f"{with_unit(part.name, part.unit)}, {role}"

    def smoothed(values: np.ndarray) -> Line | None:
        return Line(time, values[rows]) if by_networks else None

    measured = [
        PlottedSignal(
            title(output, "measured"),
            Line(points, outputs[:, index]),
            output_std[:, index],
            smoothed(view.fitted_outputs[:, index]),
            Line(time, view.series.outputs[rows, index]),
            view.outliers[rows, index],
            output.angle,
            events=events,
            censored=view.series.censored[rows, index],
        )
        for index, output in enumerate(system.outputs)
    ]
    hidden = [
        PlottedSignal(
            title(state, "hidden" if read else "state"),
            Line(points, states[:, index]),
            std[:, index],
            smoothed(view.mean[:, index]),
            events=events,
        )
        for index, state in enumerate(system.states)
        if index not in read and not is_inner(state)
    ]
    driving = [
        PlottedSignal(
            title(signal, "input" if signal.delay == 0 else "input, delayed"),
            samples=Line(time, view.series.inputs[rows, index]),
            hold=signal.hold,
        )
        for index, signal in enumerate(system.inputs)
    ]
    if len(measured + hidden) > _MOST_TRACES:
        measured = [measured[index] for index in sampled_outputs(view.series)[: _MOST_TRACES // 2]]
        hidden = hidden[: _MOST_TRACES - len(measured)]
    return measured + hidden + driving


def sampled_outputs(series: Series) -> list[int]:
    return np.flatnonzero(np.isfinite(series.outputs).any(axis=0)).tolist()


def points_to_draw(time: np.ndarray, events: np.ndarray, samples: int) -> np.ndarray:
    """Some of the samples' times, even ones between them, and both sides of each event."""
    instants = events[scattered(len(events), _FEWEST_POINTS)].ravel()
    sides = np.clip(np.r_[instants, instants + 1e-6 * np.ptp(time)], time[0], time[-1])
    return np.unique(
        np.r_[
            time[scattered(len(time), samples)] if samples else [],
            sides,
            np.linspace(time[0], time[-1], _FEWEST_POINTS),
        ]
    )


def _between_samples(fit: Fit, record: int, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The smoother's times, outputs, states and their standard deviations. Lines between samples would miss a dose."""
    model = fit.problem.model
    start = fit.views[record].start
    series = delayed(with_rows(fit.problem.series[record], points, fit.problem.system.inputs), start.parameters)
    mean, covariance, _ = smooth(track(model, series, start, fit.integration, fit.robust))
    outputs = evaluate_at(model, mean, series.inputs, start.parameters, series.time)
    rows = (series.time >= points[0]) & (series.time <= points[-1])
    return series.time[rows], outputs[rows], mean[rows], np.sqrt(np.maximum(np.einsum("kii->ki", covariance[rows]), 0))


def _from_networks(fit: Fit, record: int, time: np.ndarray, events: np.ndarray) -> tuple[np.ndarray, ...]:
    """Times; g(ξ) and its standard deviation, from CψCᵀ; ξ and its standard deviation."""
    assert fit.trained is not None
    problem = fit.problem
    model = fit.problem.model
    most = min(_MOST_POINTS, _COVARIANCE_ENTRIES // model.states**2)
    # The networks also say what happens between samples that are far apart.
    points = points_to_draw(time, events, most)
    mean, covariance = (part.numpy() for part in fit.trajectory(tf.constant(points), record))
    std = np.sqrt(np.einsum("kii->ki", covariance))
    if model.read_states is not None:
        return points, mean[:, model.read_states], std[:, model.read_states], mean, std
    series = fit.views[record].series
    inputs = inputs_between(series.time, series.inputs, model.holds, points)
    parameters = problem.free.by_record(fit.trained.estimate.parameters)[record]
    at = linearise_at(model.measurement, mean, inputs, parameters, points)
    return points, at.value, np.sqrt(np.sum(at.state @ covariance * at.state, axis=2)), mean, std
