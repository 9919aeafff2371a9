"""The fitted model as a unit of the Functional Mock-up Interface 2.0, for co-simulation.

Its C is the exported filter's without the covariance, so events, delays and switches are met in the same way.
"""

import hashlib
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from kbinn_tf.analysis.findings import Findings
from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.version import __version__
from kbinn_tf.export.c import arithmetic
from kbinn_tf.export.c.naming import identifier
from kbinn_tf.export.c.printing import Printer
from kbinn_tf.export.c.source import rendered, template_values
from kbinn_tf.files.writing import write_new
from kbinn_tf.model.dependent import Past, is_inner
from kbinn_tf.model.hidden import Hidden
from kbinn_tf.model.parts import Parameter, Part, State, bounds
from kbinn_tf.model.system import System, names

# A master's steps can be far shorter than the record's, and a dead time has to remember them all.
_HISTORY = 100_000
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}


class Variable(NamedTuple):
    name: str
    part: Part
    causality: str
    variability: str
    description: str
    start: float | None = None


def fmu_path(path: Path, system: System) -> Path:
    path = path if path.suffix.lower() == ".fmu" else path / f"{identifier(system.name)}.fmu"
    if os.path.lexists(path):
        raise InputError(f"{path} exists and is not overwritten. Move it, or choose another place.")
    return path


def export_fmu(result: Findings, fitted: Fitted, path: Path) -> Path:
    path = fmu_path(path, fitted.system)
    name = identifier(fitted.system.name)
    arithmetic.check_equations(fitted.system)
    printer = Printer(f"{name}_")
    variables = _variables(result, fitted)
    states = fitted.system.states
    following = [] if fitted.tuning.rests else fitted.tuning.declared
    computed = arithmetic.starts(fitted)
    values = template_values(result, fitted, printer, arithmetic.simulation_step(fitted)) | {
        "simulating": True,
        "history": _HISTORY if fitted.tuning.unit.agenda.delayed else 3,
        "starts": printer.body(computed) if computed else "",
        "computed": [pair for pair in enumerate(fitted.model.computed_initial) if pair[1] in following],
        "steady": [index in following and each.initial == "steady" for index, each in enumerate(states)],
        "defaults": [each.start or 0.0 for each in variables if each.causality != "output"],
        "shown": _shown_states(fitted.system),
    }
    sources = {f"{name}.h": rendered("filter.h", values, printer), f"{name}.inc": rendered("filter.c", values, printer)}
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(b''.join(sources.values())).digest()[:16])}}}"
    sources[f"{name}.c"] = rendered("fmu.c", values | {"guid": guid}, printer)
    files = {"modelDescription.xml": _description(result, fitted, variables, guid)}
    files |= {f"sources/{file}": content for file, content in sources.items()}
    binary, lacking = _binary(name, sources)
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for file, data in (files | binary).items():
            archive.writestr(zipfile.ZipInfo(file), data, zipfile.ZIP_DEFLATED)
    write_new(path, content.getvalue())
    if lacking:
        warnings.warn(
            f"{path} holds its sources but no binary, since {lacking}. Install gcc or clang, or name a compiler in "
            f'CC, and export again. Or let the importing tool compile it, as "fmpy compile {path.name}" does.',
            stacklevel=3,
        )
    return path


def _shown_states(system: System) -> list[int]:
    """An output hides a state of its name."""
    outer = ((index, each) for index, each in enumerate(system.states) if not is_inner(each))
    return [index for index, each in outer if each.name not in names(system.outputs)]


def _variables(result: Findings, fitted: Fitted) -> list[Variable]:
    """In the order of their references: parameters, starts, inputs, outputs, and the other states."""
    system = fitted.system
    variables = []
    for each, value in zip(system.parameters, fitted.tuning.unit.parameters.tolist(), strict=True):
        estimate = result.parameters.get(each.name)
        origin = f"Fitted, with a standard error of {estimate.std_error:.2g}" if estimate else "The first record's"
        variables.append(Variable(each.name, each, "parameter", "tunable", "Fixed" if each.fixed else origin, value))
    for index, state in enumerate(system.states):
        declared = state.initial if index in fitted.tuning.declared and not fitted.tuning.rests else None
        text = "Unless it is changed, it " + (
            "is the steady state" if declared == "steady" else "follows the parameters"
        )
        text = "The initial value" + (f". {text}" if callable(declared) or declared == "steady" else "")
        start = declared if isinstance(declared, float) else float(fitted.initial[index])
        variables.append(Variable(f"{state.name}_start", state, "parameter", "fixed", text, start))
    for signal, first in zip(system.inputs, fitted.tuning.rehearsal.inputs[0].tolist(), strict=True):
        variables.append(Variable(signal.name, signal, "input", "continuous", "An input", first))
    variables += [
        Variable(each.name, each, "output", "continuous", "An output, without noise") for each in system.outputs
    ]
    variables += [
        Variable(system.states[i].name, system.states[i], "output", "continuous", "A state")
        for i in _shown_states(system)
    ]
    taken: dict[int, str] = {}
    # Signals keep their names before parameters do.
    for place in sorted(range(len(variables)), key=lambda place: variables[place].causality == "parameter"):
        label = _text(variables[place].name)
        while label in taken.values():
            label += "_"
        taken[place] = label
    return [each._replace(name=taken[place]) for place, each in enumerate(variables)]


def _description(result: Findings, fitted: Fitted, variables: list[Variable], guid: str) -> bytes:
    def add(parent: ElementTree.Element, tag: str, **attributes: object) -> ElementTree.Element:
        return ElementTree.SubElement(
            parent, tag, {key: str(value) for key, value in attributes.items() if value != ""}
        )

    name = identifier(fitted.system.name)
    true = "true"
    root = ElementTree.Element("fmiModelDescription", fmiVersion="2.0", modelName=_text(fitted.system.name), guid=guid)
    root.set("description", f"Fitted to {result.samples:,} samples. The fit's status was {result.status}.")
    root.set("generationTool", f"kbinn_tf {__version__}")
    abilities = {"canHandleVariableCommunicationStepSize": true, "canInterpolateInputs": true}
    abilities |= {"canGetAndSetFMUstate": true, "canNotUseMemoryManagementFunctions": true}
    add(add(add(root, "CoSimulation", modelIdentifier=name, **abilities), "SourceFiles"), "File", name=f"{name}.c")
    units = sorted({_text(each.part.unit) for each in variables} - {""})
    if units:
        definitions = add(root, "UnitDefinitions")
        for unit in units:
            add(definitions, "Unit", name=unit)
    add(add(root, "LogCategories"), "Category", name="logStatusError", description="Why a call has failed")
    add(
        root,
        "DefaultExperiment",
        startTime=fitted.span[0],
        stopTime=fitted.span[1],
        stepSize=f"{fitted.tuning.spacing:.10g}",
    )
    listed = add(root, "ModelVariables")
    shown = {reference: each for reference, each in enumerate(variables) if _is_listed(each)}
    for reference, (label, part, causality, variability, description, start) in shown.items():
        kinds = {"causality": causality, "variability": variability}
        element = add(listed, "ScalarVariable", name=label, valueReference=reference, description=description, **kinds)
        ends = bounds(part) if isinstance(part, Parameter | State) else (np.inf, np.inf)
        limits = {key: end for key, end in zip(("min", "max"), ends, strict=True) if np.isfinite(end)}
        add(element, "Real", unit=_text(part.unit), start="" if start is None else repr(start), **limits)
    structure = add(root, "ModelStructure")
    for group in add(structure, "Outputs"), add(structure, "InitialUnknowns"):
        for index in (place + 1 for place, each in enumerate(shown.values()) if each.causality == "output"):
            unknown = add(group, "Unknown", index=index)
            # A simulator sees an algebraic loop wherever an output may follow an input at once.
            if group.tag == "Outputs" and not _feeds_through(fitted):
                unknown.set("dependencies", "")
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _is_listed(variable: Variable) -> bool:
    """A history has no start of its own."""
    return not isinstance(variable.part, Hidden) and not (
        isinstance(variable.part, Past) and variable.start is not None
    )


def _feeds_through(fitted: Fitted) -> bool:
    model = fitted.model
    equations = filter(None, (model.g, model.constraints.residuals, *model.triggers.levels))
    return any(each.reads(model.states + index) for each in equations for index in range(model.inputs))


def _text(text: str) -> str:
    """XML has no place for control characters."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text).strip()


def _binary(name: str, sources: dict[str, bytes]) -> tuple[dict[str, bytes], str]:
    """The library by its place in the archive, or else why there is none."""
    compiler = shlex.split(os.environ.get("CC", "")) or [next(filter(shutil.which, ("cc", "gcc", "clang")), "cc")]
    if sys.platform not in _PLATFORMS or not shutil.which(compiler[0]):
        return {}, "no C compiler was found" if sys.platform in _PLATFORMS else "FMI 2.0 has no name for this system"
    system, suffix = _PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for file, content in sources.items():
            Path(folder, file).write_bytes(content)
        command = [
            *compiler,
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
            "-DFMI2_OVERRIDE_FUNCTION_PREFIX",
            f"./{name}.c",
            "-lm",
            "-o",
            name + suffix,
        ]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, errors="replace", check=False)
        library = Path(folder, name + suffix)
        if done.returncode or not library.exists():
            return {}, f"{compiler[0]} failed ({done.stderr.strip()[-300:] or 'without a message'})"
        return {f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{library.name}": library.read_bytes()}, ""
