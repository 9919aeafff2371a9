"""A result as plain text."""

import io
import textwrap
from collections.abc import Mapping, Sequence

from rich.box import Box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.base.numerals import NOTHING, decimals
from kbinn_tf.report.candidates import TITLES, candidate_rows
from kbinn_tf.report.text import (
    addition_rows,
    counted,
    criterion_rows,
    in_windows,
    main_and_fixed,
    one_line,
    parameter_rows,
    rms_text,
    variation_rows,
    without_records,
)

# One rule under the titles, in ASCII so that any encoding can carry it.
_RULED = Box("    \n    \n -- \n    \n    \n    \n    \n    \n", ascii=True)
# A table is as wide as its cells need, whatever the terminal: a number that is cut off is a wrong number.
_ANY_WIDTH = 1_000_000
_WORDS = (
    "added",
    "without meaning",
    "parameter",
    "unit",
    "validation record",
    "output",
    "rate",
    "term",
    "chosen",
    "fitted for",
    "varies",
    "scale",
)


def results_table(result: Findings, truth: Mapping[str, float] | None = None) -> str:
    """The estimates, the status and the validation errors, without the warnings."""
    title = (
        f"{one_line(result.system)}: {counted(result.samples, 'sample')} in {counted(len(result.records), 'record')}"
    )
    if result.status == "failed":
        return f"{title}\n\nStatus: failed. There is no estimate."
    titles = "parameter", "value", "truth", "std. error", "95% interval", "network value", "unit"
    main, fixed = main_and_fixed(without_records(result))
    blocks = [title, *_terms(result), *_additions(result), _table(titles, parameter_rows(main, truth))]
    blocks += [(f"{len(fixed)} fixed parameters are not shown." if fixed else ""), *_learnt(result)]
    blocks += [_free_runs(result), _validation(result)]
    blocks.append(f"Status: {result.status}. Log-likelihood: {decimals(result.log_likelihood)}.")
    return "\n\n".join(filter(None, blocks))


def described(result: Findings) -> str:
    """The table, and under it the notes and warnings."""
    notes = [f"Note: {note}" for note in result.notes]
    warnings = [f"Warning ({warning.code}): {warning.message}" for warning in result.warnings]
    return "\n".join([results_table(result), *map(one_line, notes + warnings)])


def _terms(result: Findings) -> list[str]:
    if not result.candidates:
        return []
    return ["\n".join(map(one_line, result.equations)), _table(TITLES, candidate_rows(result))]


def _additions(result: Findings) -> list[str]:
    if not result.held_out:
        return []
    errors = [
        f"{one_line(name)} {rms_text(before)}" + f" before, {rms_text(after)} after" * bool(result.additions)
        for name, (before, after) in result.held_out.items()
    ]
    rows = addition_rows(result.additions)
    return [
        _table(("added", "gain", "without meaning"), rows) if rows else "Nothing was added.",
        textwrap.fill(f"RMS error on held-out samples: {'; '.join(errors)}.", 120),
    ]


def _learnt(result: Findings) -> list[str]:
    rows = variation_rows(result)
    blocks = [_table(rows[0], rows[1:])] if rows else []
    if result.variation:
        blocks.append("The value of a parameter that varies is its median. The report has each record's.")
    if result.functions:
        blocks.append(f"Functions: {one_line(', '.join(result.functions))}. The report draws them.")
    return blocks


def _free_runs(result: Findings) -> str:
    rows = criterion_rows(result)
    if rows:
        return _table(["fitted for", *rows[0][1:]], rows[1:])
    errors = ", ".join(f"{one_line(name)} {rms_text(error)}" for name, error in result.free_run.items())
    return (
        textwrap.fill(f"Fitted for {result.focus}{in_windows(result)}. Free-run RMS error: {errors}.", 120)
        if errors
        else ""
    )


def _validation(result: Findings) -> str:
    if not result.validation:
        return ""
    rows = []
    for each in result.validation:
        pairs = (each.one_step, each.one_step_fit), (each.k_step, each.k_step_fit), (each.free_run, each.free_run_fit)
        rows.append([one_line(each.record), one_line(each.output), *(_error(*pair) for pair in pairs)])
    horizons = "1-step", f"{result.validation[0].horizon}-step", "free-run"
    return _table(["validation record", "output", *(f"{each} RMS (fit)" for each in horizons)], rows)


def _error(rms: float, fit: float) -> str:
    return f"{rms_text(rms)} ({decimals(fit)}%)" if abs(fit) < float("inf") else rms_text(rms)


def _table(titles: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns with nothing in them are left out."""
    kept = [index for index in range(len(titles)) if any(row[index] not in ("", NOTHING) for row in rows)]
    table = Table(box=_RULED, show_edge=False, pad_edge=False)
    for index in kept:
        table.add_column(titles[index], justify="left" if titles[index] in _WORDS else "right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(row[index]) for index in kept))
    text = io.StringIO()
    Console(file=text, width=_ANY_WIDTH, height=1, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines())
