"""The data with the estimated states, for a fit and for an exported estimator."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kbinn_tf.report.sheet import BLUE, GREY, ORANGE, PALE_BLUE, RED, Sheet, label, styled, with_unit
from kbinn_tf.report.thinning import swings
from kbinn_tf.report.traces import MOST_SWINGS, Curve, Trace, draw_trace, time_label, time_origin

if TYPE_CHECKING:
    from kbinn_tf.analysis.fit import Fit
    from kbinn_tf.data.record import Record

_MOST_RECORDS = 3
_SWINGS_IN_CLOSE_UP = 16
_MOST_ROWS_OF_PANELS = 10


class Column(NamedTuple):
    heading: str
    time: np.ndarray
    traces: list[Trace]


def states_figure(fit: "Fit") -> Sheet:
    """A column for each record that is shown; a single record too long to make out gets a close-up."""
    from kbinn_tf.report.fit_traces import traces_of

    def column(record: int, heading: str, rows: slice = slice(None)) -> Column:
        return Column(heading, fit.views[record].series.time[rows], traces_of(fit, record, rows))

    if len(fit.views) > 1:
        columns = [column(record, fit.views[record].series.name) for record in shown_records(fit)]
    elif rows := _close_up(fit.views[0].fitted_outputs):
        columns = [column(0, "Whole record"), column(0, "Close-up", rows)]
    else:
        columns = [column(0, "")]
    return _figure(columns, "networks, ξ" if fit.trained else "smoother")


def shown_records(fit: "Fit") -> list[int]:
    """The first, and then those that the model explains worst."""
    sizes = [np.nanmean(view.innovations**2) for view in fit.views]
    return sorted([0, *sorted(range(1, len(sizes)), key=lambda record: -sizes[record])[: _MOST_RECORDS - 1]])


def estimate_figure(estimator: Any, record: "Record", estimate: Any) -> Sheet:
    """Each state ± 2σ, with the samples of the output of its name. Other outputs have panels of their own."""
    time, mean, std = (np.asarray(array) for array in (estimate.time, estimate.mean, estimate.std))
    outputs = {output.name: output for output in estimator.outputs if output.name in record.outputs}

    def column(heading: str, rows: slice = slice(None)) -> Column:
        within = (record.time >= time[rows][0]) & (record.time <= time[rows][-1])
        samples = {name: Curve(record.time[within], record.outputs[name][within]) for name in outputs}
        traces = [
            Trace(
                with_unit(state.name, state.unit),
                Curve(time[rows], mean[rows, index]),
                std[rows, index],
                samples=samples.pop(state.name, None),
                angle=state.name in outputs and outputs[state.name].angle,
            )
            for index, state in enumerate(estimator.states)
        ]
        traces += [Trace(f"{with_unit(name, outputs[name].unit)}, measured", samples=samples[name]) for name in samples]
        return Column(heading, time[rows], traces)

    rows = _close_up(mean)
    return _figure([column("Whole record"), column("Close-up", rows)] if rows else [column("")], "estimate")


def _close_up(signals: np.ndarray) -> slice | None:
    """Rows in the middle that hold a few swings, if the whole has too many to see."""
    count, most = len(signals), max(swings(signal) for signal in signals.T)
    if most <= MOST_SWINGS:
        return None
    return slice(count // 2, count // 2 + max(count * _SWINGS_IN_CLOSE_UP // most, 60))


def _figure(columns: list[Column], estimate: str) -> Sheet:
    count = len(columns[0].traces)
    if len(columns) == 1 and count > _MOST_ROWS_OF_PANELS:
        count = -(-count // 2)
        columns = [columns[0]._replace(traces=columns[0].traces[start : start + count]) for start in (0, count)]
    top, height, share = 0.55 if columns[0].heading else 0.3, 1.55 if count < 7 else 1.15, 1 / len(columns)
    with styled():
        sheet = Sheet(top + count * height + 0.36)
        sheet.used = top
        for index, column in enumerate(columns):
            sheet.heading(column.heading, index * share, share)
        for row in range(count):
            last, present = row == count - 1, [column for column in columns if row < len(column.traces)]
            panels = sheet.row(height + 0.36 * last, [share] * len(present), labelled=last)
            for panel, column in zip(panels, present, strict=True):
                origin = time_origin(column.time)
                if column.time[-1] > column.time[0]:
                    panel.set_xlim(column.time[0] - origin, column.time[-1] - origin)
                draw_trace(panel, column.traces[row], origin)
                label(panel, column.traces[row].title, time_label(origin) if last else "")
        keys = _keys([trace for column in columns for trace in column.traces], estimate)
        sheet.legend(handles=keys, loc="upper right", ncols=len(keys), borderaxespad=0.2)
    return sheet


def _keys(traces: Sequence[Trace], estimate: str) -> list[Artist]:
    keys: list[Artist] = [
        Line2D([], [], color=GREY, marker=".", linestyle="", label="samples"),
        Line2D([], [], color=BLUE, label=estimate),
    ]
    if any(trace.std is not None and np.isfinite(trace.std).any() for trace in traces):
        keys.append(Patch(color=PALE_BLUE, label="± 2σ"))
    if any(trace.smoothed for trace in traces):
        keys.append(Line2D([], [], color=ORANGE, label="smoother, with the final values"))
    if any(trace.outliers is not None and trace.outliers.any() for trace in traces):
        keys.append(Line2D([], [], color=RED, marker="x", linestyle="", label="outliers (▲▼ off the scale)"))
    return keys
