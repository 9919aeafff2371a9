"""A result's folder: its files appear together or not at all, and replace nothing."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.base.errors import InputError
from kbinn_tf.files import result_file
from kbinn_tf.files.writing import write_all
from kbinn_tf.report.additions import BeforeAndAfter, runs_figure
from kbinn_tf.report.diagnostics import candidates_figure, force_figure, history_figure, residuals_figure
from kbinn_tf.report.distributions import distributions_figure
from kbinn_tf.report.figures import states_figure
from kbinn_tf.report.page import page
from kbinn_tf.report.sheet import Sheet
from kbinn_tf.report.windows import windows_figure

if TYPE_CHECKING:
    from kbinn_tf.analysis.fit import Fit
    from kbinn_tf.analysis.validation import Assessed

_PICTURE = "states.png"
_PAGE = "report.html"


class Diagnosis(NamedTuple):
    """Of a model that is only approximate, or stochastic, or completed."""

    rejected: "Fit | None" = None  # the fit for prediction, which shows the missing force
    windows: Sequence[float] = ()
    values: Mapping[str, "np.ndarray"] = {}  # by parameter, at those windows
    simulated: "np.ndarray | None" = None  # [samples, outputs], from the fitted model
    runs: Sequence[BeforeAndAfter] = ()  # before the additions of a search, and after them


def save(
    result: Findings,
    fit: "Fit | None",
    assessed: "Sequence[Assessed]",
    directory: Path,
    command: str,
    truth: Mapping[str, float] | None,
    diagnosis: Diagnosis,
    more: Mapping[str, bytes] = MappingProxyType({}),
) -> None:
    """`assessed` holds the fit and that by the other criterion, as far as they are in memory. `more` are files."""
    for name in (result_file.NAME, _PAGE, _PICTURE, *more):
        if os.path.lexists(directory / name):
            raise InputError(f"{directory / name} exists and is not overwritten. Move it, or choose another folder.")
    sheets = _sheets(result, fit, diagnosis.rejected)
    sheets["windows"] = windows_figure(result, diagnosis.windows, diagnosis.values)
    sheets["additions"] = runs_figure(diagnosis.runs)
    if fit and diagnosis.simulated is not None:
        samples = np.concatenate([series.outputs for series in fit.problem.series])
        sheets["distributions"] = distributions_figure(fit.problem.system.outputs, samples, diagnosis.simulated)
    if assessed:
        from kbinn_tf.report.free_runs import free_run_figures

        sheets |= free_run_figures(assessed)
        if result.variation:
            from kbinn_tf.report.populations import population_figures

            sheets |= population_figures(result, assessed[0])
    # Without its model, a user's own network cannot be drawn.
    drawn = [each for each in result.functions.values() if each.kind != "own network" or "_form" in vars(each)]
    if drawn:
        from kbinn_tf.report.functions import functions_figure

        sheets["functions"] = functions_figure(drawn)
    pictures = {name: sheet.png() for name, sheet in sheets.items() if sheet}
    files = {_PICTURE: pictures["states"]} if "states" in pictures else {}
    files[_PAGE] = page(result, fit, pictures, command, truth).encode(errors="replace")
    files |= more
    # Written last, so that even after a power cut it stands for a whole folder.
    files[result_file.NAME] = result_file.json_bytes(result)
    write_all({directory / name: content for name, content in files.items()})


def _sheets(result: Findings, fit: "Fit | None", rejected: "Fit | None") -> dict[str, Sheet | None]:
    sheets = {"history": history_figure(result.history), "candidates": candidates_figure(result.candidates)}
    if fit:
        sheets |= {"states": states_figure(fit), "residuals": residuals_figure(fit)}
        # Strong noise has itself moved the states, and against those it would seem to have a shape.
        if fit.filter == "extended" or fit.checks.mismatched:
            sheets["force"] = force_figure(rejected or fit)
        if len(fit.views) > 1:
            from kbinn_tf.report.overview import overview_figure

            sheets["overview"] = overview_figure(fit)
    return sheets
