"""Parameters and names as text, the same in the terminal and on the page."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from kbinn_tf.analysis.findings import ParameterEstimate
from kbinn_tf.base.numerals import number, to_precision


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


def true_value(name: str, truth: Mapping[str, float] | None) -> float:
    """NaN if unknown. The truth of "offset" serves for "offset[0]" too."""
    truth = truth or {}
    return float(truth.get(name, truth.get(re.sub(r"\[.*\]$", "", name), math.nan)))
