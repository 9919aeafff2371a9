"""A digest of everything that a computation depends on, so that a stored result is reused only when it still holds."""

import dataclasses
import functools
import hashlib
import pickle
import re
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.model.system import System

_PACKAGE = Path(__file__).resolve().parents[1]


def fingerprint(value: object) -> str:
    """Equal in any process for equal values. A path stands for its file's content, a function for its source."""
    digest = hashlib.sha256()
    for piece in _pieces(value, {}):
        data = piece if isinstance(piece, bytes) else piece.encode(errors="backslashreplace")
        digest.update(len(data).to_bytes(8, "big") + data)
    return digest.hexdigest()


@functools.cache
def package_fingerprint() -> str:
    """The version number alone would miss edits to a checkout."""
    return fingerprint([path.read_bytes() for path in sorted(_PACKAGE.rglob("*.py"))])


def is_users_file(file: str | None) -> bool:
    """Whether source code is the user's, and not part of Python, of an installed library or of this package."""
    if not file:
        return False
    path = Path(file).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    return not installed and not any(map(path.is_relative_to, (_PACKAGE, Path(sysconfig.get_path("stdlib")).resolve())))


def _pieces(value: Any, seen: dict[int, object]) -> Iterator[str | bytes]:
    yield type(value).__name__
    if isinstance(value, bytes):
        yield value
    elif value is None or isinstance(value, str | int | float | complex | np.generic):
        yield repr(value)
    elif isinstance(value, Path):
        yield str(value)
        yield _content(value)
    elif id(value) in seen:
        yield str(list(seen).index(id(value)))
    else:
        # Only the chain of containers counts as seen, so sharing an object changes nothing and cycles end.
        is_code = isinstance(value, types.FunctionType | types.ModuleType | type)
        seen[id(value)] = value
        parts = _code_parts(value) if is_code else _parts(value)
        yield str(len(parts))
        for part in parts:
            yield from _pieces(part, seen)
        if not is_code:
            del seen[id(value)]


def _content(path: Path) -> bytes:
    digest = hashlib.sha256()
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 20):
                digest.update(block)
    except OSError:
        return b""
    return digest.digest()


def _parts(value: Any) -> list[object]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return [*sorted(map(fingerprint, value))]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, System):
        return [_traces(value), *vars(value).values()]
    if dataclasses.is_dataclass(value):
        return [type(value), *(getattr(value, field.name) for field in dataclasses.fields(value))]
    if hasattr(type(value), "__array__"):
        return _array_parts(value)
    if hasattr(type(value), "log_prob") and hasattr(value, "parameters"):  # a TFP distribution
        return [value.parameters]
    if hasattr(type(value), "python_function"):  # a tf.function
        return [value.python_function]
    return _state(value)


def _traces(system: System) -> list[object]:
    """What its functions compute, whichever files or objects they read for it."""
    from kbinn_tf.graph.freezing import traces_of

    try:
        return [(trace.digest, list(trace.inputs)) for trace in traces_of(system)]
    except InputError:  # The job will say what is wrong.
        return []


def _array_parts(value: Any) -> list[object]:
    """The numbers, and whatever gives them their meaning: a mask, labels, a zone or a unit."""
    if isinstance(value, np.ma.MaskedArray):
        return [value.data, np.ma.getmaskarray(value)]
    library = type(value).__module__.partition(".")[0]
    if library == "pandas":
        return _pandas_parts(value)
    array = np.asarray(value)
    parts: list[object] = [str(array.dtype), array.shape, array.tolist() if array.dtype.hasobject else array.tobytes()]
    return parts if type(value) is np.ndarray or library in ("tensorflow", "keras") else parts + _state(value)


def _pandas_parts(value: Any) -> list[object]:
    """Piece by piece, because a pickle also holds how the columns happen to lie in memory."""
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return [value.index, value.columns, value.attrs, *(column.array for _, column in value.items())]
    if isinstance(value, pd.Series):
        return [value.index, value.name, value.attrs, value.array]
    if isinstance(value, pd.MultiIndex):
        return [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return [value.name, value.array]
    if isinstance(value, pd.Categorical):
        return [value.categories, value.ordered, value.codes]
    if isinstance(value.dtype, pd.DatetimeTZDtype):
        return [str(value.dtype), np.asarray(value.tz_convert(None))]
    # As floats, integers with gaps would lose digits.
    exact = object if value.dtype.kind in "iu" and value.isna().any() else None
    return [str(value.dtype), np.asarray(value, exact)]


def _state(value: Any) -> list[object]:
    if is_users_file(_file_of(type(value))) and hasattr(value, "__dict__"):
        return [type(value), vars(value)]
    try:
        return [pickle.dumps(value)]
    except Exception:
        return [re.sub(r"0x[0-9a-f]+", "", repr(value))]


def _file_of(value: Any) -> str | None:
    if isinstance(value, types.FunctionType):
        return value.__code__.co_filename
    module = value if isinstance(value, types.ModuleType) else sys.modules.get(value.__module__)
    return vars(module).get("__file__") if module else None


def _code_parts(value: Any) -> list[object]:
    parts: list[object] = [getattr(value, "__qualname__", value.__name__)]
    if isinstance(value, types.FunctionType):
        parts += [value.__defaults__, value.__kwdefaults__, *(cell.cell_contents for cell in value.__closure__ or ())]
    file = _file_of(value)
    if file is None or not is_users_file(file):
        return parts
    parts.append(_content(Path(file)))
    if isinstance(value, types.FunctionType):
        # The instructions cover functions without a file, as in a notebook; globals may hold tables read from files.
        for code in _codes(value.__code__):
            parts += [code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, types.CodeType)]]
            parts += [value.__globals__[name] for name in code.co_names if name in value.__globals__]
        return parts
    return [*parts, {name: member for name, member in vars(value).items() if not name.startswith(("__", "_abc"))}]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)
