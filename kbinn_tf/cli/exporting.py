"""The exports that the flags ask for, after a fit or with --mode=export from a saved one."""

import os
import warnings
from pathlib import Path

import kbinn_tf as kb
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import say
from kbinn_tf.cli.models import load_system
from kbinn_tf.cli.process import writing
from kbinn_tf.cli.request import Request
from kbinn_tf.files.matrices import matrices_bytes
from kbinn_tf.files.writing import write_new
from kbinn_tf.model.components import by_component
from kbinn_tf.model.system import System, flat_parts, names


def export_saved(request: Request) -> int:
    system = load_system(request)
    check_exports(request, system)
    result = kb.Result.read(os.path.expanduser(request.flags["result"]), system)
    only_others = (request.export_c or request.files) and not request.export_dir
    export_all(request, result, None if only_others else folders.export_folder(request, system.name))
    return 0


def check_exports(request: Request, system: System) -> None:
    """Refuses now what would otherwise fail after the fit."""
    if request.track:
        from kbinn_tf.export.tracking import walks_of

        walks_of(system, request.track)
    check_export_places(request, system)
    if request.export_c:
        from kbinn_tf.export.c.source import check_c_form

        check_c_form(system, len(request.track))
    if any(request.levels.values()):
        from kbinn_tf.export.overrides import levels_of

        levels_of(system, **request.levels)
    if "export_fmu" in request.files:
        from kbinn_tf.export.c.arithmetic import check_equations

        check_equations(system)
    _operating_point(request, system)


def check_export_places(request: Request, system: System) -> None:
    """The part that needs only the system's name and its inputs."""
    if request.export_c:
        from kbinn_tf.export.c.source import file_names

        folders.check_writable(request.export_c, "export_c")
        for path in filter(os.path.lexists, (request.export_c / name for name in file_names(system))):
            raise InputError(f"{path} exists and is not overwritten. Give another --export_c.")
    for flag, path in request.files.items():
        if flag == "export_fmu":
            from kbinn_tf.export.fmu import fmu_path

            path = fmu_path(path, system)
        folders.check_writable(path.parent, flag)
        if os.path.lexists(path):
            raise InputError(f"{path} exists and is not overwritten. Give another --{flag}.")
    if "bode" in request.files and not system.inputs:
        raise InputError(f'"{system.name}" has no inputs, so it has no frequency response. Leave out --bode.')


def export_all(request: Request, result: "kb.Result", exports: Path | None) -> None:
    files = request.files
    tuning = request.track, request.levels["process_noise"], request.levels["noise_std"]
    kind = request.flags.get("export_filter")
    with writing():
        if exports:
            say(f"Export: {result.export(exports, *tuning, kind)}")
        if request.export_c:
            digits = request.flags.get("precision", "double")
            say(f"C source: {result.export_c(request.export_c, *tuning, digits, kind)}")
        if "export_fmu" in files:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                say(f"FMU: {result.export_fmu(files['export_fmu'])}")
            for warning in (each for each in caught if each.category is UserWarning):
                say(f"Note: {warning.message}")
        if files.keys() & {"linearise", "bode"}:
            _write_linear(request, result)


def _operating_point(request: Request, system: System) -> tuple[dict[str, float], dict[str, float]]:
    """The inputs and the state, by component."""
    parts = flat_parts(system)
    known = names([*parts["inputs"], *parts["states"]])
    point = by_component(request.at, known, "--at:")
    for name in point:
        if name not in known:
            raise InputError(f'--at has "{name}", which is no input or state. {suggest(name, known)}')
    inputs = {name: value for name, value in point.items() if name in names(parts["inputs"])}
    return inputs, {name: value for name, value in point.items() if name not in inputs}


def _write_linear(request: Request, result: "kb.Result") -> None:
    inputs, state = _operating_point(request, result._exportable().system)
    linear = result.linearise(inputs, state, sample_time=request.flags.get("controller_time"))
    say(str(linear))
    path = request.files.get("linearise")
    if path:
        say(f"Linear model: {write_new(path, matrices_bytes(linear, path))}")
    path = request.files.get("bode")
    if path:
        say(f"Bode plot: {write_new(path, linear.plot().png())}")  # type: ignore[attr-defined]
