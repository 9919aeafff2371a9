"""--mode=identify: one fit of all the recordings."""

from collections.abc import Callable
from typing import Any

import kbinn_tf as kb
from kbinn_tf import systems
from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import progress_display, say, show
from kbinn_tf.cli.exporting import check_exports, export_all
from kbinn_tf.cli.models import check_system, load_problem
from kbinn_tf.cli.process import FAILED, finishing_early, writing
from kbinn_tf.cli.recordings import read_files, with_distinct_names
from kbinn_tf.cli.request import Request, command_line
from kbinn_tf.export.caveats import caveats
from kbinn_tf.model.system import System, flat_parts


def identify(request: Request) -> int:
    check_places(request)
    folders.check_writable(request.export_dir or folders.EXPORTS, "export_dir")
    system, given = load_problem(request)
    exports = folders.export_folder(request, system.name)
    folders.check_writable(exports, "export_dir")
    check_exports(request, system)

    with progress_display() as progress:
        records, validation, truth = (given, [], None) if given else recordings_of(request, system, progress)
        said = caveats(system, records)
        for caveat in said:
            say(f"Note: {caveat}")
        fit = kb.identify  # This loads TensorFlow, during which Ctrl-C has no fit to end.
        with finishing_early():
            result = fit(
                system,
                records,
                request.options,
                validation=validation or None,
                progress=lambda text: None if text in said else progress(text),
            )

    announce(result, truth, said)
    if system.parameters and all(each.fixed for each in flat_parts(system)["parameters"]):
        say(f"Note: Every parameter is fixed. Name those to estimate, as in --free={system.parameters[-1].name}.")
    with writing():
        folder = folders.output_folder(request, system.name)
        result.save(folder, command=command_line(request.flags), truth=truth)
    say(f"Report: {folder / 'report.html'}")
    if result.status == "failed":
        say("The fit failed, so nothing was exported.")
        return FAILED
    export_all(request, result, exports)
    return 0


def check_places(request: Request, *more: str) -> None:
    """What can be refused before the model is loaded. `more` are further files for the output folder."""
    name = request.system or ""
    check_system(request)
    if not request.data and not request.petab and name not in systems.NAMES:
        raise InputError(f"Give the recordings for {name} with --data, or make one with --mode=simulate.")
    check_output(request, *more)


def check_output(request: Request, *more: str) -> None:
    folders.check_output(request, ("result.json", "report.html", "states.png", *more))
    if request.export_dir:
        folders.check_writable(request.export_dir, "export_dir")


def recordings_of(
    request: Request, system: System, progress: Callable[[str], None]
) -> tuple[list["kb.Record"], list["kb.Record"], dict[str, float] | None]:
    """Those to fit, those to validate on, and the truth where a built-in system simulates its own."""
    progress("Reading" if request.data else "Simulating")
    files = list[list[kb.Record]]()
    fitted = len(request.data)
    if "merge" in request.reading:
        files = read_files(request.data, system, request.reading)
        fitted = min(fitted, 1)
    files += read_files([*([] if files else request.data), *request.validation], system, request.reading)
    records = with_distinct_names(request.data, files[:fitted])
    validation = with_distinct_names(request.validation, files[fitted:])
    if records:
        return records, validation, None
    example = systems.example(request.system or "", request.options.seed)
    # A plain record, so that the truth cannot reach the fit.
    plain = kb.Record(example.time, example.outputs, example.inputs, example.start, name=example.name)
    return [plain], validation, example.parameters


def announce(result: Any, truth: dict[str, float] | None, said: list[str]) -> None:
    from kbinn_tf.report.table import results_table

    show(results_table(result, truth))
    for note in (note for note in result.notes if note not in said):
        say(f"Note: {note}")
    for warning in result.warnings:
        say(f"Warning ({warning.code}): {warning.message}")
