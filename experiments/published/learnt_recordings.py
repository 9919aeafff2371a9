"""Public recordings with curves in place of formulas, and with subjects that differ. See docs/experiments.md."""

import dataclasses
from pathlib import Path
from typing import Any

import kbinn_tf as kb
from experiments.published import recordings
from experiments.published.recordings import Recording


def _cell(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    rates = {"v1": (p.R1 * u.current - x.v1) / p.tau1, "v2": (p.R2 * u.current - x.v2) / p.tau2}
    return {"charge": u.current / (3600 * 30.6), **rates}


def leaf(folder: Path) -> Recording:
    guesses = {"R1": 1e-3, "tau1": 10.0, "R2": 1e-3, "tau2": 200.0}
    curves = [kb.Curve("open", (0, 1), guess=3.7, unit="V"), kb.Curve("R0", (0, 1), guess=2e-3, unit="ohm")]
    system = kb.System(
        "cell",
        [kb.State("charge", 1.0), kb.State("v1", 0.0), kb.State("v2", 0.0)],
        [*(kb.Parameter(name, guess, lower=0.0) for name, guess in guesses.items()), *curves],
        _cell,
        [kb.Output("voltage", unit="V")],
        [kb.Input("current", hold="next", unit="A")],
        lambda x, u, p, t: {"voltage": p.open(x.charge) + p.R0(x.charge) * u.current + x.v1 + x.v2},
    )
    pulses, discharge = (kb.read_record(folder / f"leaf_{name}.csv", system) for name in ("pulses", "discharge"))
    return Recording(system, [_part(pulses, 15_300, float("inf"))], [_part(discharge, 0, 1750)])


def _part(record: kb.Record, first: float, last: float) -> kb.Record:
    """It starts full and at rest, as the system declares."""
    rows = (record.time >= first) & (record.time <= last)
    outputs, inputs = (
        {name: values[rows] for name, values in part.items()} for part in (record.outputs, record.inputs)
    )
    return kb.Record(record.time[rows], outputs, inputs, name=record.name)


def theophylline(folder: Path) -> Recording:
    system, records, _ = recordings.theophylline(folder)
    varying = [dataclasses.replace(each, varies=True) for each in system.parameters]
    return Recording(dataclasses.replace(system, parameters=varying), records, [])
