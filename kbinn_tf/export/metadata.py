"""assets.extra/kbinn.json: what an export is, in strict JSON, with checksums of its other files."""

import hashlib
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kbinn_tf.analysis.findings import Findings, ParameterEstimate
from kbinn_tf.base.errors import InputError
from kbinn_tf.export.overrides import noise_factors
from kbinn_tf.model.dependent import Past, Root
from kbinn_tf.model.events import Event
from kbinn_tf.model.parts import Input, Output, State, bounds
from kbinn_tf.model.system import names

if TYPE_CHECKING:
    from kbinn_tf.analysis.fitted import Fitted

# 2 has constants or a schedule in the step's rows, or kinds of noise. An export without these is still written as 1.
FORMAT = 2
_SENSOR = ("noise", "detection_limit")
_NAME = "assets.extra/kbinn.json"


@dataclass(frozen=True, eq=False)
class Metadata:
    """What loading needs of the file."""

    system: str
    status: str
    states: tuple[State, ...]
    outputs: tuple[Output, ...]
    inputs: tuple[Input, ...]
    parameters: dict[str, ParameterEstimate]
    initial: np.ndarray  # of the first fitted record
    starts: list[float | str | None]  # as declared: a number, "function" or "steady". None leaves `initial`.
    start_std: np.ndarray
    span: tuple[float, float]  # of the first fitted record
    prior_mean: np.ndarray
    prior_std: np.ndarray
    longest_gap: float
    robust: bool
    values: dict[str, float]  # of all the parameters, as the filter has them
    constants: list[str]  # those that a stream may give
    tracked: tuple[str, ...]  # the parameters that are the last states
    events: tuple[Event, ...] | None  # None if the step takes no schedule
    dependent: list[str]  # the states that are algebraic, or points of a delay's history
    owners: dict[str, str]  # of each such point, its delayed state


def write_metadata(version: Path, result: Findings, fitted: "Fitted") -> None:
    system = fitted.system
    tuning = fitted.tuning
    unit = fitted.tuning.unit
    process = np.sqrt(fitted.tuning.process_variance)
    levels = np.sqrt(fitted.tuning.noise_variance[: len(system.outputs)]) * noise_factors(fitted)
    noise = dict(zip(names(system.outputs), levels.tolist(), strict=True))
    files = [version / "saved_model.pb", *sorted((version / "variables").iterdir())]
    sensors = {
        each.name: {"noise": each.noise, "detection_limit": each.detection_limit}
        | {"relative_noise": result.relative_noise.get(each.name)}
        for each in system.outputs
        if each.noise != "additive" or each.detection_limit is not None
    }
    content = {
        "format": FORMAT if unit.constants or unit.scheduled or sensors else 1,
        "system": system.name,
        "status": result.status,
        "warnings": [{"code": each.code, "parameters": each.parameters} for each in result.warnings],
        "states": [
            {"name": each.name, "unit": each.unit, "process_noise": process[index], "initial": fitted.initial[index]}
            | {key: end for key, end in zip(("lower", "upper"), bounds(each), strict=True) if math.isfinite(end)}
            | _dependence(each)
            | (_declared_start(each) if index in fitted.tuning.declared else {})
            for index, each in enumerate(system.states)
        ],
        "outputs": [
            {"name": each.name, "unit": each.unit, "noise_std": noise[each.name], "angle": bool(each.angle)}
            | sensors.get(each.name, {})
            for each in system.outputs
        ],
        "inputs": [
            {"name": each.name, "unit": each.unit, "hold": each.hold}
            | ({"noise_std": each.noise_std} if each.noise_std else {})
            for each in system.inputs
        ],
        "parameters": {name: _parameter(estimate) for name, estimate in result.parameters.items()},
        "filter": {
            "parameters": {each.name: unit.parameters[index] for index, each in enumerate(system.parameters)},
            "from_first_record": [
                each.name
                for each in system.parameters
                if each.per_record and not each.fixed and each.name not in result.variation
            ],
            "kind": "sampled" if fitted.tuning.integration.sampled else "extended",
            "robust": bool(fitted.robust),
            "stiff": bool(fitted.tuning.integration.stiff),
            "longest_gap": tuning.longest_gap,
            "restart_above": tuning.restart_above,
            "prior_mean": tuning.mean.tolist(),
            "prior_std": tuning.std.tolist(),
            "process_noise_floor": {
                "parameters": [system.parameters[column].name for column in fitted.tuning.columns],
                "density": (tuning.floor @ tuning.floor.T).tolist(),
            },
        },
        "trajectory": {"start": fitted.span[0], "end": fitted.span[1]},
        "versions": result.versions,
        "sha256": {file.relative_to(version).as_posix(): _checksum(file) for file in files},
    }
    if fitted.tuning.tracked:
        content["tracked"] = dict(fitted.tuning.tracked)
    if content["format"] != 1:
        content |= _conditions(fitted)
    (version / _NAME).parent.mkdir()
    text = json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False)
    (version / _NAME).write_text(text + "\n", encoding="utf-8")


def _declared_start(state: State) -> dict[str, Any]:
    return {"start": "function" if callable(state.initial) else state.initial, "start_std": state.initial_std or 0.0}


def _dependence(state: State) -> dict[str, Any]:
    if isinstance(state, Past):
        return {"delayed": {"name": state.declared.name, "state": state.declared.state, "share": state.share}}
    return {"algebraic": True} if isinstance(state, Root) else {}


def _conditions(fitted: "Fitted") -> dict[str, Any]:
    """The delays and events are those of the constants' usual values."""
    system = fitted.system
    unit = fitted.tuning.unit
    events = []
    states = names(system.states)
    inputs = names(system.inputs)
    rows = unit.numbers[len(inputs) :].reshape(-1, 2 + len(states)).tolist()
    for event, (time, duration, *amounts) in zip(system.events, rows, strict=True):
        changes = {
            kind: {name: amounts[states.index(name)] for name in getattr(event, kind)} for kind in ("add", "set")
        }
        events.append({"time": time, "duration": duration} | changes)
    return {
        "constants": [system.parameters[column].name for column in unit.constants],
        "delays": dict(zip(inputs, unit.numbers.tolist(), strict=False)),
        "events": events if unit.scheduled else None,
    }


def read_metadata(version: Path) -> Metadata:
    """Also makes sure that the other files are the ones that were exported."""
    if not (version / _NAME).is_file():
        raise InputError(
            f"{version} has no {_NAME}, so it is incomplete or was not exported by kbinn_tf. "
            "Copy the whole folder again, or export again."
        )
    try:
        content = json.loads((version / _NAME).read_text(encoding="utf-8"))
        if content["format"] > FORMAT:
            raise InputError(
                f"{version} has format {content['format']}, and this kbinn_tf reads up to format {FORMAT}. "
                "Upgrade kbinn_tf, or export again with this one."
            )
        for name, checksum in content["sha256"].items():
            if not (version / name).is_file():
                raise damaged(version, f"{name} is missing")
            if _checksum(version / name) != checksum:
                raise damaged(version, f"{name} has changed since it was exported")
        return _parsed(content)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read: {error.strerror}. Check its permissions.") from None
    except KeyError as error:
        raise damaged(version, f"{_NAME} lacks {error}") from None
    except (ValueError, TypeError, AttributeError) as error:
        raise damaged(version, f"{_NAME} cannot be understood ({error})") from None


def damaged(version: Path, what: str) -> InputError:
    return InputError(f"The export {version} is damaged: {what}. Copy it again, export again, or load another version.")


def _parameter(estimate: ParameterEstimate) -> dict[str, Any]:
    def finite(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    numbers = {name: finite(getattr(estimate, name)) for name in ("value", "network_value", "std_error")}
    return numbers | {"interval": list(map(finite, estimate.interval)), "unit": estimate.unit, "fixed": estimate.fixed}


def _estimate(entry: dict[str, Any]) -> ParameterEstimate:
    def number(value: float | None, absent: float) -> float:
        return absent if value is None else float(value)

    lower, upper = entry["interval"]
    return ParameterEstimate(
        value=float(entry["value"]),
        network_value=number(entry["network_value"], math.nan),
        std_error=number(entry["std_error"], math.inf),
        interval=(number(lower, -math.inf), number(upper, math.inf)),
        unit=entry["unit"],
        fixed=entry["fixed"],
    )


def _parsed(content: dict[str, Any]) -> Metadata:
    states = content["states"]
    settings = content["filter"]
    added = content if content["format"] > 1 else {"constants": [], "delays": {}, "events": None}

    def by_state(values: list[float]) -> np.ndarray:
        return np.array([float(value) for value in values]).reshape(len(states))

    return Metadata(
        system=content["system"],
        status=content["status"],
        states=tuple(
            State(e["name"], None, None, e["process_noise"], e["unit"], e.get("lower"), e.get("upper")) for e in states
        ),
        outputs=tuple(
            Output(e["name"], e["noise_std"] or None, e["angle"], e["unit"], **{k: e[k] for k in _SENSOR if k in e})
            for e in content["outputs"]
        ),
        inputs=tuple(
            Input(e["name"], e["hold"], e["unit"], added["delays"].get(e["name"], 0.0), noise_std=e.get("noise_std"))
            for e in content["inputs"]
        ),
        parameters={name: _estimate(entry) for name, entry in content["parameters"].items()},
        initial=by_state([each["initial"] for each in states]),
        starts=[each.get("start") for each in states],
        start_std=by_state([each.get("start_std", 0.0) for each in states]),
        span=(float(content["trajectory"]["start"]), float(content["trajectory"]["end"])),
        prior_mean=by_state(settings["prior_mean"]),
        prior_std=by_state(settings["prior_std"]),
        longest_gap=float(settings["longest_gap"]),
        robust=bool(settings["robust"]),
        values={name: float(value) for name, value in settings["parameters"].items()},
        tracked=tuple(content.get("tracked", ())),
        constants=list(added["constants"]),
        events=None if added["events"] is None else tuple(Event(**event) for event in added["events"]),
        dependent=[each["name"] for each in states if "delayed" in each or "algebraic" in each],
        owners={each["name"]: each["delayed"]["name"] for each in states if "delayed" in each},
    )


def _checksum(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
