"""--mode=identify: one fit of all the recordings."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import kbinn_tf as kb
from kbinn_tf import systems
from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import progress_display, say, show
from kbinn_tf.cli.models import check_system, load_system
from kbinn_tf.cli.process import FAILED, writing
from kbinn_tf.cli.request import Request, command_line


def identify(request: Request) -> int:
    name = request.system or ""
    check_system(name)
    if not request.data and name not in systems.NAMES:
        raise InputError(f"Give the recordings for {name} with --data, or make one with --mode=simulate.")
    folders.check_output(request, ("result.json", "report.html", "states.png"))
    folders.check_writable(request.export_dir or folders.EXPORTS, "export_dir")
    system = load_system(request)
    exports = folders.export_folder(request, system.name)
    folders.check_writable(exports, "export_dir")

    with progress_display() as progress:
        progress("Reading" if request.data else "Simulating")
        records, truth = _read(request.data, system, request), None
        validation = _read(request.validation, system, request)
        if not records:
            example = systems.example(name, request.options.seed)
            # A plain record, so that the truth cannot reach the fit.
            records = [kb.Record(example.time, example.outputs, example.inputs, example.start, name=example.name)]
            truth = example.parameters
        result = kb.identify(system, records, request.options, validation=validation or None, progress=progress)

    _announce(result, [*records, *validation], truth)
    with writing():
        folder = folders.output_folder(request, system.name)
        result.save(folder, command=command_line(request.flags), truth=truth)
    say(f"Report: {folder / 'report.html'}")
    if result.status == "failed":
        say("The fit failed, so nothing was exported.")
        return FAILED
    with writing():
        say(f"Export: {result.export(exports)}")
    return 0


def _read(paths: Sequence[Path], system: kb.System, request: Request) -> list["kb.Record"]:
    return [kb.read_record(path, system, **request.reading) for path in paths]


def _announce(result: Any, records: Sequence["kb.Record"], truth: dict[str, float] | None) -> None:
    from kbinn_tf.report.table import results_table

    show(results_table(result, truth))
    notes = list(result.notes)
    for record in records:
        notes += [f"{record.name}: {note}" for note in record.notes if not any(note in known for known in result.notes)]
    for note in notes:
        say(f"Note: {note}")
    for warning in result.warnings:
        say(f"Warning ({warning.code}): {warning.message}")
