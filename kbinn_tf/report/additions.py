"""The free runs before the additions of a search and after them, side by side."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from kbinn_tf.report.sheet import BLUE, GREY, ORANGE, PALE_BLUE, Sheet, label, styled, with_unit
from kbinn_tf.report.thinning import extremes
from kbinn_tf.report.traces import time_label, time_origin

_RUN = 1.9
_ERROR = 1.4
_MOST_OUTPUTS = 3


class BeforeAndAfter(NamedTuple):
    """Of one output in one record."""

    name: str
    unit: str
    time: np.ndarray
    samples: np.ndarray
    held: np.ndarray  # the rows that neither fit has seen
    errors: Sequence[np.ndarray]  # the samples less the run: before, and after if anything was added


def runs_figure(runs: Sequence[BeforeAndAfter]) -> Sheet | None:
    if not runs:
        return None
    shown = runs[:_MOST_OUTPUTS]
    with styled():
        sheet = Sheet(0.3 + len(shown) * (_RUN + _ERROR))
        sheet.used = 0.3
        for each in shown:
            shares = [1 / len(each.errors)] * len(each.errors)
            titles = [", before", ", after"] if len(each.errors) > 1 else [""]
            upper, lower = (sheet.row(height, shares) for height in (_RUN, _ERROR))
            for run_panel, error_panel, errors, title in zip(upper, lower, each.errors, titles, strict=True):
                _draw(run_panel, each, with_unit(each.name, each.unit) + title, [each.samples, each.samples - errors])
                _draw(error_panel, each, f"error{title}", [errors])
            # The same scales on both sides. A run that diverges must not flatten the samples.
            span = np.nanmax(each.samples) - np.nanmin(each.samples) or 1.0
            reach = min(np.nanmax(abs(np.array(each.errors))), span) or span
            for run_panel, error_panel in zip(upper, lower, strict=True):
                run_panel.set_ylim(np.nanmin(each.samples) - span / 5, np.nanmax(each.samples) + span / 5)
                error_panel.set_ylim(-1.1 * reach, 1.1 * reach)
        handles = [
            Line2D([], [], color=GREY, label="samples"),
            Line2D([], [], color=BLUE, label="free run"),
            Line2D([], [], color=ORANGE, label="error"),
            Patch(color=PALE_BLUE, alpha=0.5, label="held out"),
        ]
        sheet.legend(handles=handles, loc="upper right", ncols=len(handles), borderaxespad=0.2)
    return sheet


def _draw(panel: Axes, runs: BeforeAndAfter, title: str, lines: Sequence[np.ndarray]) -> None:
    origin = time_origin(runs.time)
    time = runs.time - origin
    edges = np.flatnonzero(np.diff(runs.held, prepend=False, append=False))
    for first, end in edges.reshape(-1, 2):
        panel.axvspan(time[first], time[end - 1], color=PALE_BLUE, alpha=0.5, linewidth=0)
    for values, colour in zip(lines, (GREY, BLUE) if len(lines) > 1 else (ORANGE,), strict=True):
        rows = extremes(time, values)
        panel.plot(time[rows], values[rows], color=colour, linewidth=0.9)
    panel.set_xlim(time[0], time[-1])
    label(panel, title, time_label(origin))
