"""--mode=complete and --mode=black_box: a model with what the data adds, and a model file that has it."""

import dataclasses
import re
from typing import TYPE_CHECKING

import kbinn_tf as kb
from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import progress_display, say
from kbinn_tf.cli.exporting import check_export_places, check_exports, export_all
from kbinn_tf.cli.identify import announce, check_output, check_places, recordings_of
from kbinn_tf.cli.models import load_problem, source_of
from kbinn_tf.cli.process import FAILED, finishing_early, start_tensorflow, writing
from kbinn_tf.cli.request import Request, command_line
from kbinn_tf.files.result_file import MODEL_FILE
from kbinn_tf.model.system import System

if TYPE_CHECKING:
    from kbinn_tf.completion.found import Completion

# A name, and perhaps its unit in brackets.
_SIGNAL = re.compile(r"\s*(.*?)\s*(?:\[([^\[\]]*)\])?\s*", re.DOTALL)


def complete(request: Request) -> int:
    check_places(request, MODEL_FILE)
    system, own = load_problem(request)
    check_exports(request, system)
    source, variables = source_of(request)
    with progress_display() as progress:
        records, validation, _ = (own, [], None) if own else recordings_of(request, system, progress)
        search = kb.complete
        with finishing_early():
            found = search(system, records, request.options, validation=validation or None, progress=progress)
    opening = source.decode(errors="surrogateescape").rstrip() + "\n" + _as_loaded(request, variables)
    return _written(request, dataclasses.replace(found, _opening=opening))


def black_box(request: Request) -> int:
    check_output(request, MODEL_FILE)
    outline = _outline(request)
    start_tensorflow()
    check_export_places(request, outline)
    from kbinn_tf.completion.black_box import black_box_in

    units = {each.name: each.unit for each in outline.inputs} | {each.name: each.unit for each in outline.outputs}
    states = request.flags.get("states")
    linear = bool(request.flags.get("linear"))
    with progress_display() as progress:
        records, validation, _ = recordings_of(request, outline, progress)
        with finishing_early():
            found = black_box_in(records, states, linear, request.options, validation or None, progress, units)
    return _written(request, found)


def _as_loaded(request: Request, variables: list[str]) -> str:
    """Leaves the file with one system, under the name `system` and with what the flags have fixed or freed."""
    changes = f".with_parameters(fix={request.fix!a}, free={request.free!a})" if request.fix or request.free else ""
    lines = [f"system = {variables[0]}{changes}\n"] if changes or variables[0] != "system" else []
    return "".join([*lines, *(f"del {each}\n" for each in variables if each != "system")])


def _outline(request: Request) -> System:
    """A system with the black box's name and signals, by which its files are read."""
    inputs, outputs = (
        [_SIGNAL.fullmatch(each).groups("") for text in request.flags.get(flag, ()) for each in text.split(",")]  # type: ignore[union-attr]
        for flag in ("inputs", "outputs")
    )
    for name in {name for name, _ in inputs} & {name for name, _ in outputs}:
        raise InputError(f'"{name}" is in both --inputs and --outputs. Keep it in one.')
    return kb.System(
        name="black_box",
        states=[kb.State(name) for name, _ in outputs[:1]],
        parameters=[],
        dynamics=lambda x, u, p, t: {},
        outputs=[kb.Output(name, unit=unit) for name, unit in outputs],
        inputs=[kb.Input(name, unit=unit) for name, unit in inputs],
        measurement=lambda x, u, p, t: {},
    )


def _written(request: Request, found: "Completion") -> int:
    announce(found._whole(), None, [])
    with writing():
        folder = folders.output_folder(request, found.system.name)
        found.save(folder, command_line(request.flags))
    say(f"Report: {folder / 'report.html'}\nModel: {folder / MODEL_FILE}")
    if found.result.status == "failed":
        return FAILED
    export_all(request, found.result, request.export_dir)
    return 0
