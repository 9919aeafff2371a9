"""--mode=discover: the terms that the model lacks, and a model file that has them."""

import re
from collections.abc import Sequence

import kbinn_tf as kb
from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import progress_display, say
from kbinn_tf.cli.exporting import check_exports, export_all
from kbinn_tf.cli.identify import announce, check_places, recordings_of
from kbinn_tf.cli.models import load_problem, source_of
from kbinn_tf.cli.process import FAILED, writing
from kbinn_tf.cli.request import Request, command_line
from kbinn_tf.files.result_file import MODEL_FILE
from kbinn_tf.files.writing import write_new
from kbinn_tf.model.system import System, names


def discover(request: Request) -> int:
    given = _listed(request.flags.get("terms", ()))
    check_places(request, MODEL_FILE)
    system, own = load_problem(request)
    check_exports(request, system)
    source, variable = source_of(request)
    terms = _terms(system, given, request.flags.get("degree"))
    with progress_display() as progress:
        records, validation, _ = (own, [], None) if own else recordings_of(request, system, progress)
        found = kb.discover(system, records, terms, request.options, validation=validation or None, progress=progress)

    from kbinn_tf.discovery.model_file import completion

    announce(found._whole(), None, [])
    with writing():
        folder = folders.output_folder(request, system.name)
        found.save(folder, command_line(request.flags))
        write_new(folder / MODEL_FILE, source + completion(found, variable[0]).encode() + _forgotten(variable[1:]))
    say(f"Report: {folder / 'report.html'}\nModel: {folder / MODEL_FILE}")
    if found.result.status == "failed":
        return FAILED
    export_all(request, found.result, request.export_dir)
    return 0


def _forgotten(others: Sequence[str]) -> bytes:
    """So that the file holds one system."""
    return f"del {', '.join(others)}\n".encode() if others else b""


def _listed(texts: Sequence[str]) -> dict[str | None, list[str]]:
    """By state. Terms before any "state=" are under None."""
    terms: dict[str | None, list[str]] = {}
    for text in texts:
        state = None
        depth = 0
        pieces = [""]
        for character in text:
            depth += (character == "(") - (character == ")")
            if character in ",;" and depth <= 0:
                pieces.append("")
            else:
                pieces[-1] += character
        for piece in pieces:
            named = re.fullmatch(r"([^=:]*)[=:](.*)", piece, re.DOTALL)
            if named:
                state = named[1].strip()
                piece = named[2]
            terms.setdefault(state, []).extend(filter(None, [piece.strip()]))
    return terms


def _terms(system: System, given: dict[str | None, list[str]], degree: int | None) -> dict[str, list[str]]:
    states = names(system.states)
    terms = {state: listed for state, listed in given.items() if state is not None}
    loose = given.get(None)
    if loose:
        if len(states) > 1:
            raise InputError(f'--terms: "{loose[0]}" has no state. Write it as --terms="{states[-1]}={loose[0]}".')
        terms[states[0]] = [*loose, *terms.get(states[0], ())]
    if degree is None:
        return terms
    monomials = kb.polynomials(names([*system.states, *system.inputs]), degree)
    return {state: list(dict.fromkeys([*monomials, *terms.get(state, ())])) for state in terms or states}
