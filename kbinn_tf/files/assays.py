"""What a table says of an output besides its values: samples below a limit, and each sample's own error."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.files.cells import to_numbers
from kbinn_tf.files.matching import Match, Signal, match_named
from kbinn_tf.files.signals import in_model_unit
from kbinn_tf.files.table import Table
from kbinn_tf.model.parts import Output

ERROR, BELOW = "error of", "below"


def error_signals(outputs: Mapping[str, Output], noise_std: Any) -> list[Signal]:
    if not hasattr(noise_std, "items"):
        raise InputError(f'noise_std is {noise_std!r}. Give the column for each output, such as {{"level": "SD"}}.')
    for name in noise_std:
        if name not in outputs:
            raise InputError(f'noise_std: the system has no output "{name}". {suggest(name, outputs)}')
    return [Signal(name, ERROR, str(column), outputs[name].unit) for name, column in noise_std.items()]


def errors_of(table: Table, signal: Signal, output: Output, unit: str, decimal: str | None) -> tuple[int, np.ndarray]:
    """The column and its values. Without a unit of its own it has `unit`, that of the output's column."""
    match = match_named(table, signal)
    cells, relative = table.load([match.index])[0], output.noise != "additive"
    values = to_numbers(cells, table, match.index, decimal, match.unit or ("" if relative else unit))
    if relative:
        return match.index, values / (100 if match.unit == "%" else 1)
    match, signal = Match(match.index, match.unit or unit), dataclasses.replace(signal, angle=output.angle)
    # A difference of temperatures has no offset.
    zero, one = in_model_unit(np.array([0.0, 1.0]), signal, match, table, output.angle)
    return match.index, values * (one - zero)


def at_limit(table: Table, column: int, output: Output, values: np.ndarray, named: np.ndarray) -> np.ndarray:
    """The values, with the output's detection limit in the cells that only say BLQ or the like."""
    if named.any() and output.detection_limit is None:
        raise InputError(
            f"{table.place(int(named.argmax()), column)}: the sample is marked as below a limit, but not which. "
            f'Declare the detection_limit of the output "{output.name}", or write the limit, as in <0.05.'
        )
    return np.where(named, output.detection_limit or 0.0, values)
