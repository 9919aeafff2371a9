"""report.html, and the short form of it that a notebook shows."""

import base64
import functools
import math
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jinja2
import numpy as np

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.base.numerals import decimals, instant, number, to_precision
from kbinn_tf.base.options import Options
from kbinn_tf.model.noise import NOISE_KINDS
from kbinn_tf.report import text
from kbinn_tf.report.candidates import alternative_rows, candidate_rows

if TYPE_CHECKING:
    from kbinn_tf.analysis.fit import Fit

_LARGEST_MATRIX = 10
_PAIRS = 8
_LISTED = 15
_FEW_CONSTANTS = 4


class RecordRow(NamedTuple):
    name: str
    samples: int
    start: float
    end: float
    spacing: float
    size: float  # the RMS of its innovations, outliers aside
    events: int


def page(
    result: Findings, fit: "Fit | None", pictures: Mapping[str, bytes], command: str, truth: Mapping[str, float] | None
) -> str:
    """`pictures` holds PNG files by section. Without a fit, the page has what result.json has."""
    defaults = asdict(Options())
    return _template("report.html").render(
        _summary(result, truth),
        command=command,
        pictures={name: base64.b64encode(content).decode() for name, content in pictures.items()},
        changed_options={name: value for name, value in asdict(result.options).items() if value != defaults[name]},
        matrix=1 < len(result.correlation) <= _LARGEST_MATRIX,
        pairs=_strongest_pairs(result.correlation) if len(result.correlation) > _LARGEST_MATRIX else [],
        outliers=sorted(sorted(result.outliers, key=lambda each: -abs(each.size))[:_LISTED], key=_in_order),
        listed=_LISTED,
        starts=_estimated_starts(result),
        units=text.record_rows(result) if result.variation else [],
        constants=_telling_constants(result),
        **(_from_fit(fit) if fit else {"system": None, "records": [], "level": None}),
    )


def notebook_page(result: Findings) -> str:
    # A file's name can hold bytes that are no characters, which a notebook could not store.
    return _template("notebook.html").render(_summary(result, None)).encode(errors="replace").decode()


def _summary(result: Findings, truth: Mapping[str, float] | None) -> dict[str, Any]:
    warned = {name for warning in result.warnings if warning.doubtful for name in warning.parameters}
    main, fixed = text.main_and_fixed(text.without_records(result))
    return {
        "result": result,
        "rows": text.parameter_rows(main, truth),
        "fixed": text.parameter_rows(fixed, None),
        "criteria": text.criterion_rows(result),
        "variation": text.variation_rows(result),
        "candidates": candidate_rows(result),
        "additions": text.addition_rows(result.additions),
        "tried": text.addition_rows(result.tried),
        "alternatives": alternative_rows(result),
        "warned": {text.one_line(name) for name in warned},
        "has_truth": any(not math.isnan(text.true_value(name, truth)) for name in result.parameters),
    }


def _from_fit(fit: "Fit") -> dict[str, Any]:
    records = []
    for view in fit.views:
        seen = np.isfinite(view.innovations)
        time = view.series.time
        ordinary = view.innovations[seen & ~view.outliers]
        size = float(np.sqrt(np.mean(ordinary**2))) if len(ordinary) else math.nan
        events = len(view.series.schedule.events)
        records.append(
            RecordRow(view.series.name, int(seen.sum()), time[0], time[-1], view.series.spacing, size, events)
        )
    return {"system": fit.problem.system, "records": records, "level": fit.checks.level}


def _estimated_starts(result: Findings) -> list[tuple[str, str, str, str]]:
    """The record, the state, the value and its standard error, for each start that is not exact."""
    return [
        (record, state, to_precision(values[state], error), to_precision(error, error))
        for record, values, errors in zip(
            result.records, result.initial_states, result.initial_std_errors, strict=False
        )
        for state, error in errors.items()
        if error != 0 and state in values
    ]


def _telling_constants(result: Findings) -> list[dict[str, float]]:
    """Of many constants, only those that differ from the value in the table of parameters."""
    if len({name for own in result.constants for name in own}) <= _FEW_CONSTANTS:
        return result.constants
    usual = {name: each.value for name, each in result.parameters.items()}
    return [{name: value for name, value in own.items() if value != usual.get(name)} for own in result.constants]


def _strongest_pairs(correlation: Mapping[str, Mapping[str, float]]) -> list[tuple[str, str, float]]:
    order = {name: place for place, name in enumerate(correlation)}
    pairs = [(a, b, value) for a, row in correlation.items() for b, value in row.items() if order[a] < order[b]]
    return sorted((pair for pair in pairs if math.isfinite(pair[2])), key=lambda pair: -abs(pair[2]))[:_PAIRS]


def _in_order(outlier: Any) -> tuple[int, float]:
    return outlier.record, outlier.time


def _template(name: str) -> jinja2.Template:
    return _environment().get_template(name)


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {each.__name__: each for each in (number, decimals, instant, text.counted, text.rms_text)}
    environment.tests["finite"] = math.isfinite
    environment.globals["nan"] = math.nan
    environment.globals["noise_kinds"] = NOISE_KINDS
    return environment
