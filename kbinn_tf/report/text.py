"""Parameters and names as text, the same in the terminal and on the page."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from kbinn_tf.analysis.findings import Addition, Findings, ParameterEstimate
from kbinn_tf.base.numerals import number, to_precision

_FEW_FIXED = 8


class ParameterRow(NamedTuple):
    name: str
    value: str
    truth: str
    std_error: str
    interval: str
    network_value: str
    unit: str


def one_line(text: str) -> str:
    """Names come from files and models, and must not break a line or steer a terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\ud800-\udfff]", "?", text)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def parameter_rows(
    parameters: Mapping[str, ParameterEstimate], truth: Mapping[str, float] | None
) -> list[ParameterRow]:
    rows = []
    for name, each in parameters.items():
        true = number(true_value(name, truth), 8)
        if each.fixed:
            cells = number(each.value, 10), true, "fixed", "", ""
        else:
            # A figure that is far from the estimate, such as a bound, does not share its precision.
            value, network, lower, upper = (
                to_precision(figure, max(each.std_error, abs(figure - each.value) / 100))
                for figure in (each.value, each.network_value, *each.interval)
            )
            spread = "undetermined" if each.std_error == math.inf else to_precision(each.std_error, each.std_error)
            cells = value, true, spread, f"{lower} to {upper}", network
        rows.append(ParameterRow(one_line(name), *cells, one_line(each.unit)))
    return rows


def without_records(result: Findings) -> dict[str, ParameterEstimate]:
    """The parameters, with only the median of each that varies."""
    own = tuple(f"{name}[" for name in result.variation)
    return {name: each for name, each in result.parameters.items() if not name.startswith(own)}


def variation_rows(result: Findings) -> list[tuple[str, ...]]:
    """Under a row of titles. Nothing if no parameter varies."""
    rows = [["varies", "spread", "std. error", "95% interval", "scale", "mean shrinkage", "correlation"]]
    for name, each in result.variation.items():
        value, error, lower, upper = (number(figure, 3) for figure in (each.value, each.std_error, *each.interval))
        shrinkage = f"{sum(each.shrinkage) / len(each.shrinkage):.0%}"
        others = ", ".join(f"{share:.2f} with {one_line(other)}" for other, share in each.correlation.items())
        rows.append([one_line(name), value, error, f"{lower} to {upper}", each.scale, shrinkage, others])
    correlated = any(each.correlation for each in result.variation.values())
    return [tuple(row if correlated else row[:-1]) for row in rows] if result.variation else []


def record_rows(result: Findings) -> list[list[str]]:
    """For each record: its name, then the value, the interval and the shrinkage of each parameter that varies."""
    rows = [[one_line(name)] for name in result.records]
    for name, variation in result.variation.items():
        own = {label: each for label, each in result.parameters.items() if label.startswith(f"{name}[")}
        for row, cells, share in zip(rows, parameter_rows(own, None), variation.shrinkage, strict=False):
            row += [cells.value, cells.interval, f"{share:.0%}"]
    return rows


def main_and_fixed(parameters: Mapping[str, ParameterEstimate]) -> tuple[dict[str, ParameterEstimate], ...]:
    """Those for the main table, and the fixed ones if there are so many that they would hide the estimates."""
    fixed = {name: each for name, each in parameters.items() if each.fixed}
    apart = fixed if _FEW_FIXED < len(fixed) < len(parameters) else {}
    return {name: each for name, each in parameters.items() if name not in apart}, apart


def criterion_rows(result: Findings) -> list[tuple[str, ...]]:
    """Both fits side by side, under a row of titles. Nothing if there is only one."""
    other = result.other
    if other is None:
        return []
    this = result.focus + in_windows(result)
    that = other.focus + in_windows(other)
    rows: list[tuple[str, ...]] = [("", f"{this} (this fit)", "95% interval", that, "95% interval")]
    theirs = {row.name: row for row in parameter_rows(other.parameters, None)}
    for row in parameter_rows(without_records(result), None):
        if row.interval and row.name in theirs:
            rows.append((row.name, row.value, row.interval, theirs[row.name].value, theirs[row.name].interval))
    errors = [(name, error, other.free_run.get(name, math.nan)) for name, error in result.free_run.items()]
    for mine, others in zip(result.validation, other.validation, strict=False):
        errors.append((f"{mine.output} in {mine.record}", mine.free_run, others.free_run))
    return rows + [(f"free-run RMS of {one_line(name)}", rms_text(a), "", rms_text(b), "") for name, a, b in errors]


def in_windows(result: object) -> str:
    window = getattr(result, "window", None)
    return f" in windows of {number(window, 3)}" if window and window < math.inf else ""


def rms_text(error: float) -> str:
    return "diverged" if error == math.inf else number(error, 3)


def true_value(name: str, truth: Mapping[str, float] | None) -> float:
    """NaN if unknown. The truth of "offset" serves for "offset[0]" too."""
    truth = truth or {}
    return float(truth.get(name, truth.get(re.sub(r"\[.*\]$", "", name), math.nan)))


def addition_rows(additions: Sequence[Addition]) -> list[tuple[str, str, str]]:
    """What each is, its gain, and the parameters that it leaves without a meaning."""
    return [
        (
            one_line(f"{each.kind} {each.place}"),
            f"{each.gain:.3g}" if each.gain else "no fit",
            one_line(", ".join(each.lost)),
        )
        for each in additions
    ]
