"""--mode=simulate: a recording made from the model."""

import math
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

import numpy as np

import kbinn_tf as kb
from kbinn_tf import systems
from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerals import number
from kbinn_tf.cli import folders
from kbinn_tf.cli.console import progress_display, say, show
from kbinn_tf.cli.models import check_system, load_system
from kbinn_tf.cli.process import writing
from kbinn_tf.cli.recordings import read_all
from kbinn_tf.cli.request import Request
from kbinn_tf.files.channels import scalars_of
from kbinn_tf.files.writing import time_title, title, write_table
from kbinn_tf.model.components import by_component
from kbinn_tf.model.dependent import Delayed
from kbinn_tf.model.parts import QuaternionEntry
from kbinn_tf.model.system import names


def simulate(request: Request) -> int:
    check_system(request)
    time = even_times(request)
    folders.check_output(request, ("simulation.csv", "states.csv"))
    system = load_system(request)
    with progress_display() as progress:
        progress("Simulating")
        simulation = _simulation(request, system, time)

    signals = titled(system.outputs, simulation.outputs)
    for name, values in titled(system.inputs, simulation.inputs).items():
        if name in signals:
            raise InputError(
                f'An output and an input are both named "{name}", so their columns would clash. Rename one.'
            )
        signals[name] = values
    clock = {time_title([*simulation.outputs, *simulation.inputs, *simulation.states]): simulation.time}
    with writing():
        folder = folders.output_folder(request, f"{system.name}-simulation")
        path = write_table(folder / "simulation.csv", clock | signals)
        write_table(folder / "states.csv", clock | titled(system.states, simulation.states))
    say(f"Simulated with {', '.join(f'{name}={number(value, 6)}' for name, value in simulation.parameters.items())}.")
    show(str(path))
    return 0


def titled(parts: Iterable[Any], values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {title(part.name, part.unit): values[part.name] for part in scalars_of(parts)}


def even_times(request: Request) -> np.ndarray | None:
    """The times that --duration asks for; None where --data or a built-in example gives them."""
    step = request.reading["sample_time"]
    if len(request.data) > 1 and "merge" not in request.reading:
        raise InputError(f"A simulation takes its times and inputs from one file, and --data has {len(request.data)}.")
    changed = request.duration or step or request.guess or request.fix or request.simulation or request.mode == "plan"
    if request.data or (request.system in systems.NAMES and not changed):
        return None
    if request.duration is None or step is None:
        raise InputError(
            f"Give the times to {request.mode}: --duration and --sample_time, or a file of inputs with --data."
        )
    steps = request.duration / step * (1 + 1e-12)
    if not 1 <= steps < limits.MAX_ROWS:
        raise InputError(
            f"--duration={request.duration:g} is {steps:.3g} times --sample_time. "
            f"Choose them to give from 2 to {limits.MAX_ROWS:,} rows."
        )
    # Three steps of 0.1 are 0.30000000000000004, and three tenths are 0.3.
    numerator, denominator = Decimal(repr(step)).as_integer_ratio()
    return np.arange(math.floor(steps) + 1) * float(numerator) / denominator


def conditions_in(request: Request, system: kb.System) -> dict[str, Any]:
    """The keywords of `simulate` that the file of --data gives."""
    [record] = read_all(request.data, system, request.reading | {"inputs_only": True})
    for note in record.notes:
        say(f"Note: {record.name}: {note}")
    stated = request.reading["start"] is not None or record.start < record.time[0]
    times = {"time": record.time, "start": record.start if stated else None}
    inputs = by_component(record.inputs, names(scalars_of(system.inputs)), "The input", record.time.shape)
    return times | {"inputs": inputs, "constants": record.constants, "events": record.events}


def _simulation(request: Request, system: kb.System, time: np.ndarray | None) -> Any:
    settings = {**request.simulation, "seed": request.options.seed}
    if request.data:
        settings |= conditions_in(request, system)
    elif time is None:
        return systems.example(request.system or "", request.options.seed)
    elif system.inputs:
        listed = ", ".join(names(system.inputs))
        raise InputError(
            f'"{system.name}" has inputs ({listed}). Give a file of them with --data, in place of --duration.'
        )
    else:
        settings |= {"time": time, "start": 0.0}
    simulation = kb.simulate(system, **settings)
    for note in simulation.notes:
        say(f"Note: {note}")
    states = scalars_of(system.states)
    given = by_component(request.simulation.get("initial", {}), names(states), "--initial:")
    # A rotation that is not given starts unturned, which needs no note.
    open_ = [x.name for x in states if x.initial is None and not isinstance(x, QuaternionEntry | Delayed)]
    unset = [name for name in open_ if name not in given]
    if unset:
        say(f"Note: {', '.join(unset)} started at 0. Set other values with --initial={unset[0]}=1.")
    return simulation
