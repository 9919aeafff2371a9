"""Predictions with their 95% bands: of a new experiment, and of a fitted record from its start alone."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kbinn_tf.analysis.forecast import forecast
from kbinn_tf.model.series import with_rows
from kbinn_tf.problem.timeline import event_spans
from kbinn_tf.report.fit_traces import points_to_draw
from kbinn_tf.report.sheet import BLUE, PALE_BLUE, Sheet, label, styled, with_unit
from kbinn_tf.report.traces import Curve, Trace, draw_trace, marks_legend, time_label, time_origin, within

if TYPE_CHECKING:
    from kbinn_tf.analysis.account import Account
    from kbinn_tf.analysis.fit import Fit

_ROW, _MOST_IN_ONE_COLUMN = 1.7, 2
_MOST_OUTPUTS, _MOST_ROWS, _SPARSE = 4, 5000, 500


class Band(NamedTuple):
    name: str
    unit: str
    time: np.ndarray
    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    events: np.ndarray | None = None
    samples: Curve | None = None
    censored: np.ndarray | None = None
    angle: bool = False


def free_run_figure(fit: "Fit", account: "Account") -> Sheet:
    """The first record's outputs. The band is linearised, since a report cannot wait for hundreds of draws."""
    system, series = fit.problem.system, fit.problem.series[0]
    rows = slice(0, _MOST_ROWS)
    time, schedule = series.time[rows], series.schedule
    events = within(event_spans(schedule, fit.views[0].start.parameters), time) if schedule else np.zeros((0, 2))
    if schedule:
        end = schedule.earlier + len(time)
        schedule = dataclasses.replace(schedule, time=schedule.time[:end], curves=schedule.curves[:end])
    shown = dataclasses.replace(
        series, time=time, outputs=series.outputs[rows], inputs=series.inputs[rows], schedule=schedule, marks=None
    )
    if len(time) < _SPARSE:
        shown = with_rows(shown, points_to_draw(time, events, 0), system.inputs)
    with np.errstate(all="ignore"):
        value, _, lower, upper = (part[:, len(system.states) :].T for part in forecast(fit, account, 0, shown, True))
    return bands_figure(
        [
            Band(
                *(output.name, output.unit, shown.time, value[index], lower[index], upper[index], events),
                *(Curve(time, series.outputs[rows, index]), series.censored[rows, index], output.angle),
            )
            for index, output in enumerate(system.outputs[:_MOST_OUTPUTS])
        ]
    )


def bands_figure(bands: Sequence[Band]) -> Sheet:
    across = 1 if len(bands) <= _MOST_IN_ONE_COLUMN else 2
    traces = [
        Trace(
            with_unit(band.name, band.unit) + ("" if np.isfinite(band.upper - band.lower).all() else ", unbounded"),
            Curve(band.time, band.value),
            np.array([band.value - band.lower, band.upper - band.value]) / 2,
            samples=band.samples,
            angle=band.angle,
            events=None if band.events is None else within(band.events, band.time),
            censored=band.censored,
        )
        for band in bands
    ]
    time, origin = bands[0].time, time_origin(bands[0].time)
    with styled():
        sheet = Sheet(0.3 + -(-len(traces) // across) * (_ROW + 0.36))
        sheet.used = 0.3
        for first in range(0, len(traces), across):
            row = traces[first : first + across]
            for panel, trace in zip(sheet.row(_ROW + 0.36, [1 / across] * len(row)), row, strict=True):
                if time[-1] > time[0]:
                    panel.set_xlim(time[0] - origin, time[-1] - origin)
                draw_trace(panel, trace, origin)
                label(panel, trace.title, time_label(origin))
        keys = [
            Line2D([], [], color=BLUE, label="prediction"),
            Patch(color=PALE_BLUE, label="95%"),
            *marks_legend(traces),
        ]
        sheet.legend(handles=keys, loc="upper right", ncols=len(keys), borderaxespad=0.2)
    return sheet
