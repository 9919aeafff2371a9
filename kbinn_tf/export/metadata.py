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
from kbinn_tf.model.parts import Input, Output, State

if TYPE_CHECKING:
    from kbinn_tf.analysis.fit import Fit
    from kbinn_tf.export.tuning import Tuning

FORMAT = 1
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
    initial: np.ndarray
    prior_mean: np.ndarray
    prior_std: np.ndarray
    longest_gap: float
    robust: bool


def write_metadata(version: Path, result: Findings, fit: "Fit", tuning: "Tuning") -> None:
    system, view = fit.problem.system, fit.views[0]
    process, noise = np.sqrt(view.start.process_variance), np.sqrt(view.start.noise_variance)
    files = [version / "saved_model.pb", *sorted((version / "variables").iterdir())]
    content = {
        "format": FORMAT,
        "system": system.name,
        "status": result.status,
        "warnings": [{"code": each.code, "parameters": each.parameters} for each in result.warnings],
        "states": [
            {"name": each.name, "unit": each.unit, "process_noise": process[index], "initial": view.mean[0, index]}
            for index, each in enumerate(system.states)
        ],
        "outputs": [
            {"name": each.name, "unit": each.unit, "noise_std": noise[index], "angle": bool(each.angle)}
            for index, each in enumerate(system.outputs)
        ],
        "inputs": [{"name": each.name, "unit": each.unit, "hold": each.hold} for each in system.inputs],
        "parameters": {name: _parameter(estimate) for name, estimate in result.parameters.items()},
        "filter": {
            "parameters": {each.name: view.start.parameters[index] for index, each in enumerate(system.parameters)},
            "from_first_record": [each.name for each in system.parameters if each.per_record and not each.fixed],
            "robust": bool(fit.robust),
            "stiff": bool(fit.integration.stiff),
            "longest_gap": tuning.longest_gap,
            "restart_above": tuning.restart_above,
            "prior_mean": tuning.mean.tolist(),
            "prior_std": tuning.std.tolist(),
            "process_noise_floor": {
                "parameters": [each.name for each in system.parameters if not each.fixed],
                "density": (tuning.floor @ tuning.floor.T).tolist(),
            },
        },
        "trajectory": {"start": view.series.time[0], "end": view.series.time[-1]},
        "versions": result.versions,
        "sha256": {file.relative_to(version).as_posix(): _checksum(file) for file in files},
    }
    (version / _NAME).parent.mkdir()
    text = json.dumps(content, indent=2, allow_nan=False, ensure_ascii=False)
    (version / _NAME).write_text(text + "\n", encoding="utf-8")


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
    states, settings = content["states"], content["filter"]

    def by_state(values: list[float]) -> np.ndarray:
        return np.array([float(value) for value in values]).reshape(len(states))

    return Metadata(
        system=content["system"],
        status=content["status"],
        states=tuple(State(each["name"], process_noise=each["process_noise"], unit=each["unit"]) for each in states),
        outputs=tuple(Output(e["name"], e["noise_std"] or None, e["angle"], e["unit"]) for e in content["outputs"]),
        inputs=tuple(Input(each["name"], each["hold"], each["unit"]) for each in content["inputs"]),
        parameters={name: _estimate(entry) for name, entry in content["parameters"].items()},
        initial=by_state([each["initial"] for each in states]),
        prior_mean=by_state(settings["prior_mean"]),
        prior_std=by_state(settings["prior_std"]),
        longest_gap=float(settings["longest_gap"]),
        robust=bool(settings["robust"]),
    )


def _checksum(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()
