"""The exports that the flags ask for, after a fit or with --mode=export from a saved one."""

import os
from pathlib import Path

import kbinn_tf as kb
from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import say
from kbinn_tf.cli.models import load_system
from kbinn_tf.cli.process import writing
from kbinn_tf.cli.request import Request
from kbinn_tf.model.system import System


def export_saved(request: Request) -> int:
    system = load_system(request)
    check_exports(request, system)
    result = kb.Result.read(os.path.expanduser(request.flags["result"]), system)
    only_c = request.export_c and not request.export_dir
    export_all(request, result, None if only_c else folders.export_folder(request, system.name))
    return 0


def check_exports(request: Request, system: System) -> None:
    """Refuses now what would otherwise fail after the fit."""
    if request.track:
        from kbinn_tf.export.tracking import walks_of

        walks_of(system, request.track)
    if request.export_c:
        from kbinn_tf.export.c.source import check_c_form, file_names

        folders.check_writable(request.export_c, "export_c")
        for path in filter(os.path.lexists, (request.export_c / name for name in file_names(system))):
            raise InputError(f"{path} exists and is not overwritten. Give another --export_c.")
        check_c_form(system, len(request.track))


def export_all(request: Request, result: "kb.Result", exports: Path | None) -> None:
    with writing():
        if exports:
            say(f"Export: {result.export(exports, request.track)}")
        if request.export_c:
            say(f"C source: {result.export_c(request.export_c, request.track)}")
