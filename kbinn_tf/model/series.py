"""A record as arrays in the order of a system's outputs and inputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.model.record import Record


@dataclass(frozen=True, eq=False)
class Series:
    """Row 0 is the time at which the initial state holds; it has no samples if the record starts later."""

    time: np.ndarray  # [rows]
    outputs: np.ndarray  # [rows, outputs], NaN where missing
    inputs: np.ndarray  # [rows, inputs]
    name: str = ""
    notes: tuple[str, ...] = ()

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    @property
    def spacing(self) -> float:
        """The usual time between two rows."""
        steps = np.diff(self.time)
        return float(np.median(steps[steps > 0])) if self.duration > 0 else 1.0

    def spread(self, count: int) -> np.ndarray:
        """At most `count` row numbers, evenly spread."""
        return np.unique(np.linspace(0, len(self.time) - 1, count).astype(int))


def series_of(record: Record, outputs: Sequence[str], inputs: Sequence[str], name: str = "The record") -> Series:
    """An output that the record lacks is all missing; an input that it lacks is an error."""
    if not isinstance(record, Record):
        raise InputError(f"{name} is a {type(record).__name__}, not a Record. Make one with kb.read_record.")
    name = record.name or name
    absent = [output for output in outputs if output not in record.outputs]
    for given in record.outputs:
        if given not in outputs and absent:
            raise InputError(f'{name} has "{given}", which is no output of the system. {suggest(given, absent)}')
    for needed in inputs:
        if needed not in record.inputs:
            has = ", ".join(record.inputs) or "none"
            raise InputError(f'{name} lacks the input "{needed}" (it has: {has}). Add it to the record\'s inputs.')
    time = record.time
    missing = np.full(len(time), np.nan)
    y = np.stack([record.outputs.get(output, missing) for output in outputs], axis=1)
    u = np.array([record.inputs[signal] for signal in inputs]).reshape(len(inputs), len(time)).T
    if record.start < time[0]:
        time, y, u = np.r_[record.start, time], np.vstack([y[0] * np.nan, y]), np.vstack([u[:1], u])
    return Series(time, y, u, name, record.notes)
