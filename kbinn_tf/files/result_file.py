"""result.json: plain data to strict JSON and back, led by the dataclasses' own annotations."""

import dataclasses
import json
import math
import typing
from pathlib import Path
from typing import Any, TypeVar

from kbinn_tf.base.errors import InputError
from kbinn_tf.model.functions import BEND, TRAINED_LAYER

NAME = "result.json"
# Beside it, where a search has added to the model.
MODEL_FILE = "model.py"
FORMAT = 3
# A result is written in the earliest format that holds it, which earlier releases read too. These parts of a posterior
# need format 2, and a network with a trained hidden layer or a bend needs 3.
_SINCE_2 = {"correlations", "units"}
# JSON has no such numbers. Python's float() and JavaScript's Number() both read these spellings.
_NOT_FINITE = ("NaN", "Infinity", "-Infinity")
_DESCRIPTIONS = {float: "a number", int: "a whole number", bool: "true or false", str: "text", list: "a list"}

Stored = TypeVar("Stored")


def json_bytes(result: Any) -> bytes:
    version = 1 if _SINCE_2.isdisjoint(result.posterior) else 2
    if any(each.kind == TRAINED_LAYER or each.shape == BEND for each in result.functions.values()):
        version = 3
    return (json.dumps({"format": version} | _plain(result), indent=2, allow_nan=False) + "\n").encode()


def read_json(path: Path, kind: type[Stored]) -> Stored:
    """Fields that this version does not know are passed over, so that a later one may add some."""
    try:
        path = path / NAME if path.is_dir() else path
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Give a {NAME}, or its folder.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON ({error}). Give the {NAME} that a fit wrote.") from None
    version = content.get("format") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f'{path} is not a result: it has no "format" number. Give the {NAME} that a fit wrote.')
    if version > FORMAT:
        raise InputError(f"{path} has format {version}, and this version reads up to {FORMAT}. Upgrade kbinn_tf.")
    try:
        result = _typed(content, kind, "")
        # Earlier releases saved only a few fields of the other fit.
        if "status" in (content.get("other") or ()):
            return dataclasses.replace(result, other=_typed(content["other"], kind, "other"))
        return result
    except InputError as error:
        raise InputError(f"{path} is damaged: {str(error).rstrip('.')}. Restore it, or run the fit again.") from None


def _stored_fields(kind: Any) -> list[dataclasses.Field[Any]]:
    return [field for field in dataclasses.fields(kind) if not field.name.startswith("_")]


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: _plain(getattr(value, field.name)) for field in _stored_fields(value)}
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    value = value.item() if hasattr(value, "item") else value  # NumPy's scalars
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _typed(value: Any, kind: Any, where: str) -> Any:
    container = typing.get_origin(kind)
    parts = typing.get_args(kind)
    if type(None) in parts:
        return None if value is None else _typed(value, parts[0], where)
    if isinstance(value, dict) and dataclasses.is_dataclass(kind):
        return _instance(value, kind, f"{where}." if where else "")
    if isinstance(value, dict) and container is dict:
        return {key: _typed(each, parts[1], f"{where}.{key}") for key, each in value.items()}
    if isinstance(value, list) and container in (list, tuple):
        kinds = parts if container is tuple and parts[-1] is not ... else parts[:1] * len(value)
        if len(kinds) != len(value):
            raise InputError(f"{where} has {len(value)} entries instead of {len(kinds)}")
        return container(_typed(each, kinds[index], f"{where}[{index}]") for index, each in enumerate(value))
    if kind is float and (value in _NOT_FINITE or (type(value) is int and abs(value) < 1e308)):
        return float(value)
    if type(value) is kind:
        return value
    wanted = _DESCRIPTIONS.get(list if container in (list, tuple) else kind, "an object")
    raise InputError(f"{where} is {json.dumps(value):.40} instead of {wanted}")


def _instance(content: dict[str, Any], kind: Any, prefix: str) -> Any:
    arguments = {}
    for field in _stored_fields(kind):
        if field.name in content:
            arguments[field.name] = _typed(content[field.name], field.type, prefix + field.name)
        elif field.default is field.default_factory is dataclasses.MISSING:
            raise InputError(f"{prefix}{field.name} is missing")
    return kind(**arguments)
