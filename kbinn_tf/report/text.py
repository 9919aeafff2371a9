"""Numbers and names as text, the same in the terminal and on the page."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from kbinn_tf.analysis.findings import ParameterEstimate

NOTHING = "-"
_PLAIN_DIGITS = 4
_MOST_DIGITS = 15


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


def number(value: float, digits: int = _PLAIN_DIGITS) -> str:
    return NOTHING if math.isnan(value) else f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"


def decimals(value: float, places: int = 1) -> str:
    """For log-likelihoods and percentages, where differences count and not ratios."""
    return f"{value:.{places}f}" if abs(value) < 1e9 else number(value)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def to_precision(value: float, std_error: float) -> str:
    """The value, down to the second digit of its standard error."""
    if not (math.isfinite(value) and 0 < std_error < math.inf):
        return number(value)
    last, first = _exponent(std_error, 2) - 1, _exponent(value or std_error, _MOST_DIGITS)
    if abs(value) > 1e-6 * std_error:
        last = min(last, first)  # A value that is merely uncertain must not read as zero.
    last = max(last, first + 1 - _MOST_DIGITS)
    if -4 <= max(first, last) < 7:
        return f"{round(value, -last) + 0.0:.{max(-last, 0)}f}"
    return f"{value:.{first - last}e}" if value and first >= last else "0"


def parameter_rows(
    parameters: Mapping[str, ParameterEstimate], truth: Mapping[str, float] | None
) -> list[ParameterRow]:
    rows = []
    for name, each in parameters.items():
        true = number(true_value(name, truth), 8)
        if each.fixed:
            cells = number(each.value, 10), true, "fixed", "", ""
        else:
            value, network, spread, lower, upper = (
                to_precision(figure, each.std_error)
                for figure in (each.value, each.network_value, each.std_error, *each.interval)
            )
            spread = "undetermined" if each.std_error == math.inf else spread
            cells = value, true, spread, f"{lower} to {upper}", network
        rows.append(ParameterRow(one_line(name), *cells, one_line(each.unit)))
    return rows


def true_value(name: str, truth: Mapping[str, float] | None) -> float:
    """NaN if unknown. The truth of "offset" serves for "offset[0]" too."""
    truth = truth or {}
    return float(truth.get(name, truth.get(re.sub(r"\[\d+\]$", "", name), math.nan)))


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the first digit, after rounding."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2])
