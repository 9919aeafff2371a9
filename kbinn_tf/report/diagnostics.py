"""The figures that show what is wrong with a model: its residuals, its missing force, and the training."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter

from kbinn_tf.analysis.findings import Term
from kbinn_tf.base.numerals import number
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.report.candidates import label_of, percent, ranked
from kbinn_tf.report.sheet import BLUE, GREY, ORANGE, PALE_BLUE, Sheet, Ticks, label, shortened, styled, with_unit
from kbinn_tf.report.thinning import extremes, scattered
from kbinn_tf.report.traces import draw_outliers, draw_samples, frame, time_label, time_origin

if TYPE_CHECKING:
    from kbinn_tf.analysis.fit import Fit

_MOST_OUTPUTS = 6
_MOST_LAGS = 40
_MOST_CANDIDATES = 25
_ROWS_FOR_CORRELATION = 200_000
# Below this share of a state's rate the force is rounding error, and its shape means nothing.
_SMALLEST_FORCE = 1e-3
_LARGE_FORCE = 0.05
_FORCE_PANELS = 16
_FORCE_DOTS = 1500
_ROW = 1.75


def residuals_figure(fit: "Fit") -> Sheet:
    """For the outputs that pass their tests least well: the innovations, their autocorrelation and their density."""
    doubts = [min(c.size_p, c.whiteness_p, c.state_p, c.input_p) for c in fit.checks.outputs.values()]
    shown = sorted(np.argsort(doubts, kind="stable")[:_MOST_OUTPUTS])
    time, joints, below = _joined([view.series.time for view in fit.views])
    with styled():
        sheet = Sheet(len(shown) * (_ROW - 0.36) + 0.36)
        for index in shown:
            sizes = np.concatenate([view.innovations[:, index] for view in fit.views])
            outliers = np.concatenate([view.outliers[:, index] for view in fit.views])
            ordinary = np.where(outliers, np.nan, sizes)
            last = index == shown[-1]
            course, correlation, density = sheet.row(_ROW - 0.36 * (not last), [0.52, 0.28, 0.2], labelled=last)
            label(course, f"{fit.problem.system.outputs[index].name}: innovations in σ", below * int(last))
            _over_time(course, time, joints)
            course.axhspan(-2, 2, color=PALE_BLUE, alpha=0.5, linewidth=0, zorder=1.5)
            draw_samples(course, time, ordinary)
            frame(course, [ordinary, np.array([-3.0, 3.0])])
            draw_outliers(course, time[outliers], sizes[outliers])
            label(correlation, "autocorrelation", "lag in samples" * int(last))
            _autocorrelation(correlation, ordinary[np.isfinite(ordinary)], len(time))
            label(density, "distribution", "σ" * int(last))
            _density(density, ordinary[np.isfinite(ordinary)])
    return sheet


def force_figure(fit: "Fit") -> Sheet | None:
    """For the states that miss the most: the force over time, and against each state and input."""
    system = fit.problem.system
    shares = np.nan_to_num(fit.checks.force_share)
    forces = [v.force for v in fit.views]
    outer = [not is_inner(part) for part in system.states]
    parts = [with_unit(part.name, part.unit) for part, own in zip(system.states, outer, strict=True) if own]
    parts += [with_unit(part.name, part.unit) for part in system.inputs]
    if shares.max() < _SMALLEST_FORCE:
        return None
    ranked = [index for index in np.argsort(-shares) if shares[index] >= min(shares.max(), _LARGE_FORCE)]
    shown = ranked[: max(_FORCE_PANELS // (len(parts) + 1), 1)]
    rows = -(-len(parts) // 5)
    across = -(-len(parts) // rows)
    time, joints, below = _joined([force.time for force in forces])
    signals = np.concatenate([np.hstack([force.states[:, outer], force.inputs]) for force in forces])
    with styled():
        sheet = Sheet(len(shown) * (rows + 1) * _ROW)
        for index in shown:
            missing = np.concatenate([force.missing[:, index] for force in forces])
            name = system.states[index].name
            [course] = sheet.row(_ROW, [1.0])
            label(course, f"Missing from the equation of {name}: {shares[index]:.1%} of its rate", below)
            _over_time(course, time, joints)
            kept = extremes(time, missing)
            course.plot(time[kept], missing[kept], color=BLUE, linewidth=0.9)
            for start in range(0, len(parts), across):
                group = range(start, min(start + across, len(parts)))
                for panel, column in zip(sheet.row(_ROW, [1 / across] * len(group)), group, strict=True):
                    label(panel, below=parts[column])
                    _against(panel, signals[:, column], missing)
    return sheet


def history_figure(history: Mapping[str, Sequence[float]]) -> Sheet | None:
    stages = {stage: np.array(costs) for stage, costs in history.items() if np.isfinite(costs).sum() > 1}
    if not stages:
        return None
    with styled():
        sheet = Sheet(_ROW)
        panels = sheet.row(_ROW, [1 / max(len(stages), 2)] * len(stages))
        for panel, (stage, costs) in zip(panels, stages.items(), strict=True):
            steps = extremes(np.arange(len(costs)), costs)
            costs = costs[steps]
            if costs.min() > 0 and costs.max() > 1000 * costs.min():
                # Matplotlib's own logarithmic axis would load its typesetter for mathematics.
                costs = np.log10(costs)
                panel.yaxis.set_major_locator(Ticks(4, integer=True))
                panel.yaxis.set_major_formatter(FuncFormatter(lambda power, _: number(10.0**power)))
            panel.plot(steps, costs, ".-" if len(costs) < 40 else "-", color=BLUE, markersize=4)
            panel.xaxis.set_major_locator(Ticks(4, integer=True))
            label(panel, stage, "progress report" if stage == "Adam" else "step")
    return sheet


def _joined(times: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, str]:
    """The records' times one after another, where each later record begins, and the axis' label."""
    if len(times) == 1:
        origin = time_origin(times[0])
        return times[0] - origin, np.zeros(0), time_label(origin)
    starts = np.cumsum([0.0, *(time[-1] - time[0] for time in times[:-1])])
    joined = np.concatenate([time - time[0] + start for time, start in zip(times, starts, strict=True)])
    return joined, starts[1:], "time, one record after another"


def _over_time(panel: Axes, time: np.ndarray, joints: np.ndarray) -> None:
    if time[-1] > time[0]:
        panel.set_xlim(time[0], time[-1])
    if 0 < len(joints) < 20:
        panel.vlines(joints, 0, 1, transform=panel.get_xaxis_transform(), color=GREY, linewidth=0.6, linestyle="--")


def _autocorrelation(panel: Axes, sizes: np.ndarray, rows: int) -> None:
    sizes = sizes[:_ROWS_FOR_CORRELATION]
    lags = np.arange(1, max(min(_MOST_LAGS, rows // 4), 2) + 1)
    panel.set_xlim(0, lags[-1] + 1)
    panel.xaxis.set_major_locator(Ticks(4, integer=True))
    if sizes.any():
        correlation = np.array([np.sum(sizes[lag:] * sizes[:-lag]) for lag in lags]) / np.sum(sizes**2)
        chance = 2 / np.sqrt(len(sizes))
        panel.axhspan(-chance, chance, color=PALE_BLUE, alpha=0.5, linewidth=0)
        panel.vlines(lags, 0, correlation, color=BLUE, linewidth=1.3)
        frame(panel, [correlation, np.array([-2, 2]) * min(chance, 0.5)])


def _density(panel: Axes, sizes: np.ndarray) -> None:
    # Clipped, so that what lies beyond the panel piles up at its edges instead of vanishing.
    counts, edges = np.histogram(np.clip(sizes, -4.5, 4.5), int(np.clip(np.sqrt(len(sizes)), 9, 36)), (-4.5, 4.5))
    panel.stairs(counts / max(len(sizes), 1) / np.diff(edges), edges, fill=True, color="#c5cbd1")
    grid = np.linspace(-4.5, 4.5, 91)
    panel.plot(grid, np.exp(-(grid**2) / 2) / np.sqrt(2 * np.pi), color=BLUE)
    panel.set(xlim=(-4.5, 4.5), xticks=[-3, 0, 3], yticks=[])
    panel.spines["left"].set_visible(False)


def _against(panel: Axes, signal: np.ndarray, missing: np.ndarray) -> None:
    rows = scattered(len(signal), _FORCE_DOTS)
    panel.plot(signal[rows], missing[rows], ".", color=GREY, markersize=3, markeredgewidth=0)
    if len(signal) >= 30 and np.ptp(signal) > 0:
        groups = np.array_split(np.argsort(signal), min(len(signal) // 10, 20))
        panel.plot([signal[g].mean() for g in groups], [missing[g].mean() for g in groups], color=ORANGE, linewidth=1.6)


def candidates_figure(candidates: Sequence[Term]) -> Sheet | None:
    """The likeliest candidates, each with its probability of belonging in the equation."""
    shown = ranked(candidates)[:_MOST_CANDIDATES]
    if not shown:
        return None
    height = 0.75 + 0.22 * len(shown)
    with styled():
        sheet = Sheet(height)
        spacer, panel = sheet.row(height, [0.17, 0.83])
        spacer.remove()
        places = -np.arange(len(shown))
        shares = [100 * term.probability for term in shown]
        bars = panel.barh(places, shares, 0.7, color=[BLUE if term.chosen else ORANGE for term in shown])
        panel.bar_label(bars, [percent(term.probability) for term in shown], padding=3)
        panel.set_yticks(places, [shortened(label_of(term), 2.3) for term in shown])
        panel.set(xlim=(0, 109), ylim=(0.4 - len(shown), 0.6))
        panel.grid(axis="y", visible=False)
        more = (
            f"; {len(candidates) - len(shown)} less likely ones are not shown" if len(candidates) > len(shown) else ""
        )
        label(panel, f"Chosen terms in blue, the others in orange{more}", "probability, %")
    return sheet
