"""What the flags ask for, checked as far as is possible without the model."""

import dataclasses
import glob
import json
import math
import os
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.base.options import ADAM_SETTINGS, Options
from kbinn_tf.cli.flags import MODES
from kbinn_tf.files.matrices import SUFFIXES

_OPTIONS = tuple(field.name for field in dataclasses.fields(Options))
_SIMULATION = ("duration", "initial", "noise_std", "process_noise")
_LINEAR = ("linearise", "bode", "at", "controller_time")
_TUNING = ("track", "export_process_noise", "export_noise_std", "export_filter")
_WRITTEN = ("export_c", "precision", "export_fmu", *_TUNING, *_LINEAR)
_EXPORT = (*_WRITTEN, "result")
_DATA = ("data", "validation_data", "sample_time")
_SEARCH = ("terms", "degree")
_BATCH = ("each", "workers", "scheduler")
_FILE_FLAGS = (
    "columns",
    "time_column",
    "start_time",
    "time_unit",
    "sheet",
    "decimal",
    "by",
    "doses",
    "noise_columns",
    "merge",
)
# A comma separates pairs only before a name and "=", so a column's title or a list of columns may hold one. The name
# may end in an index, as "mixer[0,1]" does.
_BETWEEN_PAIRS = re.compile(r",(?![\d, ]*\] *=)(?![^,=]* where [^,=]*=)(?=[^,=]*(?:\[[\d, ]+\] *)?=)", re.IGNORECASE)
_BETWEEN_NAMES = re.compile(r",(?![\d, ]*\])")
_ONLY_FOR = {"plan": ("limits",), "black_box": ("inputs", "outputs", "states", "linear")}
# The modes that export only what is asked for.
_SEARCHING = ("discover", "complete", "black_box")
# A flag that would have no effect is refused, because whoever gave it expects one.
_UNUSED = {
    "identify": (*_SIMULATION, *_SEARCH, "smooth", "result"),
    "discover": (*_SIMULATION, *_BATCH, "smooth", "result"),
    "complete": (*_SIMULATION, *_BATCH, *_SEARCH, "smooth", "result"),
    "black_box": (
        *_SIMULATION,
        *_BATCH,
        *_SEARCH,
        "smooth",
        "result",
        "system",
        "petab",
        "guess",
        "fix",
        "free",
        "doses",
    ),
    "simulate": (
        *_SEARCH,
        *_EXPORT,
        *_BATCH,
        "smooth",
        "free",
        "by",
        "validation_data",
        "export_dir",
        *(name for name in _OPTIONS if name != "seed"),
    ),
    "export": (*_BATCH, *_SEARCH, *_SIMULATION, *_FILE_FLAGS, *_OPTIONS, *_DATA, "guess", "smooth", "output_dir"),
    "estimate": (*_BATCH, *_SEARCH, *_EXPORT, *_SIMULATION, "validation_data", "guess", "fix", "free", *_OPTIONS),
    "plan": (*_BATCH, *_SEARCH, *_WRITTEN, *_OPTIONS, "process_noise", "smooth", "by", "validation_data", "export_dir"),
    "validate": (
        *_BATCH,
        *_SEARCH,
        *_WRITTEN,
        *_SIMULATION,
        *_OPTIONS,
        "validation_data",
        "guess",
        "smooth",
        "export_dir",
    ),
}


@dataclass(frozen=True)
class Request:
    """`reading` holds the keywords for `read_record` or `read_records`, and `simulation` those for `simulate`."""

    mode: str
    system: str | None
    guess: dict[str, Any]
    fix: dict[str, Any]
    data: list[Path]
    validation: list[Path]
    reading: dict[str, Any]
    options: Options
    output_dir: Path | None
    export_dir: Path | None
    each: bool
    workers: int
    scheduler: str | None
    duration: float | None
    simulation: dict[str, Any]
    flags: Mapping[str, Any]
    export_c: Path | None
    track: dict[str, Any]
    free: list[str]
    petab: Path | None
    levels: dict[str, dict[str, Any]]  # the keywords for `export` that set the filter's noise
    files: dict[str, Path]  # by the flags export_fmu, linearise and bode
    at: dict[str, Any]
    limits: dict[str, tuple[float | None, float | None]]


def make_request(given: Mapping[str, Any], rest: Sequence[str]) -> Request:
    if rest and "data" not in given:
        raise InputError(f'"{rest[0]}" is not a flag. Write flags as --name=value, and give files with --data.')
    if rest:
        given = {**given, "data": [*given["data"], *rest]}
    mode = given.get("mode", "identify")
    if mode not in MODES:
        raise InputError(f'Unknown mode "{mode}". {suggest(mode, MODES)}')
    _check_values(given)
    _check_combination(given, mode)
    reading = {name: given.get(name) for name in ("time_column", "sample_time", "time_unit", "sheet", "decimal")}
    if given.get("merge"):
        reading["merge"] = True
    if "noise_columns" in given:
        reading["noise_std"] = _pairs("noise_columns", given, "level=SD")
    if "by" in given or "doses" in given:
        reading |= {"by": given.get("by"), "doses": _pairs("doses", given, "gut=AMT")}
    return Request(
        mode=mode,
        system=given.get("system"),
        guess=_numbers("guess", given),
        fix=_numbers("fix", given),
        data=_files("data", given, must_exist=not given.get("each")),
        validation=_files("validation_data", given, must_exist=True),
        reading={**reading, "columns": _pairs("columns", given, "angle=Theta"), "start": given.get("start_time")},
        options=_options(given),
        output_dir=_folder(given.get("output_dir")),
        export_dir=_folder(given.get("export_dir")),
        each=bool(given.get("each")),
        workers=given.get("workers", 0),
        scheduler=given.get("scheduler"),
        duration=given.get("duration"),
        simulation={name: _levels(name, given) for name in _SIMULATION[1:] if name in given},
        flags=given,
        export_c=_folder(given.get("export_c")),
        track=_numbers("track", given),
        free=[_name(name) for text in given.get("free", ()) for name in _BETWEEN_NAMES.split(text) if name.strip()],
        petab=_folder(given.get("petab")),
        levels={name: _numbers(f"export_{name}", given) for name in ("process_noise", "noise_std")},
        files={
            name: Path(os.path.expanduser(given[name])) for name in ("export_fmu", "linearise", "bode") if name in given
        },
        at=_numbers("at", given),
        limits={name: _ends(text) for name, text in _pairs("limits", given, "valve=0:1").items()},
    )


def command_line(given: Mapping[str, Any]) -> str:
    """The command that repeats a run, with its flag files written out."""
    words = []
    for name, value in given.items():
        if isinstance(value, bool):
            words.append(f"--{'' if value else 'no'}{name}")
        elif isinstance(value, list):
            words += [f"--{name}={item}" for item in ([",".join(value)] if name in _OPTIONS else value)]
        else:
            words.append(f"--{name}={value}")
    return shlex.join(["python", "-m", "kbinn_tf.main", *words])


def _check_values(given: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if value == "" or (isinstance(value, list) and "" in value):
            raise InputError(f"--{name} is empty. Give it a value, or leave it out.")
    for name in ("sample_time", "duration", "controller_time"):
        if not 0 < given.get(name, 1) < math.inf:
            raise InputError(f"--{name} is {given[name]}. Give a positive number.")
    if given.get("precision", "double") not in ("double", "single"):
        raise InputError(f"--precision is {given['precision']}. Give double or single.")
    if given.get("export_filter", "sampled") not in ("extended", "sampled"):
        raise InputError(f"--export_filter is {given['export_filter']}. Give extended or sampled.")
    for name, suffixes in ("linearise", SUFFIXES), ("bode", (".png",)):
        if name in given and Path(given[name]).suffix.lower() not in suffixes:
            raise InputError(f"--{name} is {given[name]}. Give a file that ends in {' or '.join(suffixes)}.")
    if given.get("workers", 0) < 0:
        raise InputError(f"--workers is {given['workers']}. Give a whole number, 0 or more.")


def _check_combination(given: Mapping[str, Any], mode: str) -> None:
    for name in (*_UNUSED[mode], *(name for own, names in _ONLY_FOR.items() if own != mode for name in names)):
        if name in given:
            raise InputError(f"--{name} has no effect with --mode={mode}. Leave it out, or change the mode.")
    if "petab" in given:
        for name in ("system", *(("data", "validation_data", "each") if mode in ("identify", *_SEARCHING) else ())):
            if name in given:
                raise InputError(f"--petab brings its own model and data, so --{name} has no effect. Leave one out.")
    elif mode == "black_box":
        if not {"data", "outputs"} <= given.keys():
            raise InputError(
                "Name the recordings and their columns, as in --data=a.csv --inputs=valve --outputs=level."
            )
    elif "system" not in given and not (mode == "estimate" and "export_dir" in given):
        other = ", or the export with --export_dir" if mode == "estimate" else ""
        raise InputError(f"Name the model, as in --system=my_model.py or --system=double_pendulum{other}.")
    if mode in ("export", "validate") and "result" not in given:
        raise InputError(f"Name the output folder of the fit to {mode}, as in --result=runs/fit.")
    if mode == "plan" and "result" in given and "guess" in given:
        raise InputError("--result brings its own values, so --guess has no effect. Leave one out.")
    needs = {"precision": ["export_c"], "at": ["linearise", "bode"], "controller_time": ["linearise", "bode"]}
    if mode in _SEARCHING or (mode == "export" and given.keys() & {"export_fmu", "linearise", "bode"}):
        needs |= {name: ["export_dir", "export_c"] for name in _TUNING}
    for name, others in needs.items():
        if name in given and not given.keys() & set(others):
            raise InputError(f"--{name} changes an export, and none is asked for. Add --{' or --'.join(others)}.")
    if mode == "discover" and not given.keys() & _SEARCH:
        raise InputError('Name the candidates, as in --terms="v=x**3,sign(v)" or --degree=2.')
    for first, second in (
        ("workers", "scheduler"),
        ("time_column", "sample_time"),
        ("duration", "data"),
        ("each", "validation_data"),
        *(("each", name) for name in (*_WRITTEN, "merge")),
        *(("merge", name) for name in ("by", "doses")),
    ):
        if given.get(first) and given.get(second):
            raise InputError(f"--{first} and --{second} do not go together. Give one of them.")
    if (given.get("workers") or given.get("scheduler")) and not given.get("each"):
        raise InputError("--workers and --scheduler share out the fits of --each. Add --each, or leave them out.")
    if "data" not in given:
        if given.get("each") or mode in ("estimate", "validate"):
            raise InputError("Give the recordings with --data.")
        for name in (*_FILE_FLAGS, *(() if mode in ("simulate", "plan") else ("sample_time",))):
            if name in given and "validation_data" not in given:
                raise InputError(f"--{name} describes a data file, and none is given. Add --data, or leave it out.")


def _options(given: Mapping[str, Any]) -> Options:
    chosen = {name: given[name] for name in _OPTIONS if name in given}
    for name, value in chosen.items():
        if isinstance(value, list):
            if not all(item.isascii() and item.isdigit() for item in value):
                raise InputError(f"--{name} is {','.join(value)}. Give whole numbers, as in --{name}=64,64.")
            chosen[name] = tuple(map(int, value))
    # A flag file that spells out Adam's settings means Adam, even where they are the defaults.
    if chosen.get("architecture") == "mlp" and chosen.keys() & ADAM_SETTINGS:
        chosen.setdefault("optimiser", "adam")
    return Options(**chosen)


def _pairs(flag: str, given: Mapping[str, Any], example: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in given.get(flag, ()):
        named = set()  # A later flag may override an earlier one, as from a flag file, but not itself.
        for pair in _BETWEEN_PAIRS.split(text.rstrip(",")):
            name = _name(pair.partition("=")[0])
            value = pair.partition("=")[2].strip()
            if not name or not value:
                raise InputError(f'--{flag}: "{pair}" is not name=value. Write it as --{flag}={example}.')
            if name in named:
                raise InputError(f'--{flag} has "{name}" twice. Keep one.')
            named.add(name)
            pairs[name] = value
    return pairs


def _name(text: str) -> str:
    """Without the spaces in an index."""
    return re.sub(r"\[[\d, ]+\]$", lambda index: index[0].replace(" ", ""), text.strip())


def _number(flag: str, text: str) -> float:
    try:
        value = float(text)
        if math.isfinite(value):
            return value
    except ValueError:
        pass
    raise InputError(f'--{flag}: "{text}" is not a finite number. Write numbers as 1.5 or 2e-3, and a vector as [1,2].')


def _value(flag: str, text: str) -> Any:
    """A number, or an array in brackets."""
    if not text.startswith("["):
        return _number(flag, text)
    # JSON gives the nesting, but does not take numbers such as .5.
    spelled = re.sub(r"[^\[\],\s]+", lambda cell: repr(_number(flag, cell[0])), text)
    try:
        array = np.array(json.loads(spelled), float)
        if array.size:
            return array.tolist()
    except (ValueError, RecursionError):
        pass
    raise InputError(f'--{flag}: "{text}" is no array. Write a vector as [1,2], and a matrix as [[1,2],[3,4]].')


def _numbers(flag: str, given: Mapping[str, Any]) -> dict[str, Any]:
    return {name: _value(flag, text) for name, text in _pairs(flag, given, "a=2,b=0.1").items()}


def _levels(flag: str, given: Mapping[str, Any]) -> float | dict[str, Any]:
    if flag == "initial":
        return _numbers(flag, given)
    levels = (
        _number(flag, given[flag][0]) if len(given[flag]) == 1 and "=" not in given[flag][0] else _numbers(flag, given)
    )
    if min(map(np.min, levels.values() if isinstance(levels, dict) else [levels])) < 0:
        raise InputError(f"--{flag} is negative. Give a standard deviation, 0 or more.")
    return levels


def _ends(text: str) -> tuple[float | None, float | None]:
    lower, colon, upper = (part.strip() for part in text.partition(":"))
    if not colon:
        raise InputError(
            f'--limits: "{text}" is no range. Write it as --limits=valve=0:1, or with an open side as T=:80.'
        )
    return _number("limits", lower) if lower else None, _number("limits", upper) if upper else None


def _folder(name: str | None) -> Path | None:
    return None if name is None else Path(os.path.expanduser(name))


def _files(flag: str, given: Mapping[str, Any], must_exist: bool) -> list[Path]:
    names: list[str] = []
    for text in given.get(flag, ()):
        for name in [text] if os.path.exists(text) else filter(None, map(str.strip, text.split(","))):
            name = os.path.expanduser(name)
            if os.path.exists(name) or not re.search(r"[*?\[]", name):
                names.append(name)
            elif matches := sorted(filter(os.path.isfile, glob.glob(name, recursive=True))):
                names += matches
            else:
                raise InputError(f"--{flag}: no file matches {name}. The pattern is relative to {Path.cwd()}.")
    seen: set[str] = set()
    none_exists = not any(map(os.path.exists, names))
    for name in names:
        if os.path.isdir(name):
            raise InputError(f'--{flag}: {name} is a folder. Name its files, as in --{flag}="{Path(name, "*.csv")}".')
        if (must_exist or none_exists) and not os.path.exists(name):
            raise InputError(f"--{flag}: {name}: no such file. Check the path; it is relative to {Path.cwd()}.")
        # The same samples twice would make the intervals too narrow.
        real = os.path.realpath(name)
        if real in seen:
            raise InputError(f"--{flag} has {name} twice. Give each file once.")
        seen.add(real)
    if flag in given and not names:
        raise InputError(f"--{flag} names no file. Give one, or leave it out.")
    return list(map(Path, names))
