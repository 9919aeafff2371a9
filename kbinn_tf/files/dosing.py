"""Doses in a table, and the columns with which pharmacometric tables qualify them.

Passing over such a column would give a confident fit of another experiment, so each is followed or refused.
"""

import dataclasses
from collections.abc import Mapping

import numpy as np

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.files.cells import is_missing, to_numbers
from kbinn_tf.files.clock import Clock
from kbinn_tf.files.model_time import model_time
from kbinn_tf.files.table import Table, fold
from kbinn_tf.model.events import Event

Columns = Mapping[str, np.ndarray]
_FOLLOWED = ("mdv", "evid", "rate", "dur", "addl", "ii", "ss")


def dosing_columns(table: Table, amounts: Columns, taken: set[int], decimal: str | None) -> dict[str, np.ndarray]:
    """Those that the table has, by their names in lower case, with 0 in empty cells."""
    found: dict[str, np.ndarray] = {}
    for index, header in enumerate(table.headers):
        name = fold(header.name)
        if index in taken or not (amounts or name == "mdv"):
            continue
        if name in _FOLLOWED:
            if header.unit and name in ("rate", "dur", "ii"):
                raise InputError(
                    f'{table.source}: the column "{header.title}" must be in the units of the time column and of the '
                    "dosed state. Convert it if need be, and remove the unit from its title."
                )
            found[name] = np.nan_to_num(to_numbers(table.load([index])[0], table, index, decimal))
            table.notes.append(f'The column "{header.title}" was followed, with its meaning in a table of doses.')
        elif name == "cmt":
            cells = table.load([index])[0]
            if any(
                len({str(c) for c in cells[np.nan_to_num(each) != 0] if not is_missing(c)}) > 1
                for each in amounts.values()
            ):
                raise InputError(
                    f'{table.source}: the column "{header.title}" sends doses to several compartments. Give each state '
                    "its own column of amounts."
                )
    zero = np.zeros(len(next(iter(found.values()), ())))
    column = {name: found.get(name, zero) for name in _FOLLOWED}
    for bad, complaint in (
        (column["ss"] != 0, "SS asks for a steady state. List the earlier doses, or repeat one with ADDL and II."),
        (~np.isin(column["evid"], (0, 1, 2)), "EVID asks for a reset. Give each occasion its own name."),
        ((column["rate"] < 0) | (column["dur"] < 0), "RATE or DUR is negative. To estimate it, use kb.Event."),
        ((column["addl"] < 0) | (column["addl"] % 1 != 0), "ADDL is no count. Give a whole number, 0 or more."),
        ((column["addl"] > 0) & (column["ii"] <= 0), "ADDL repeats the dose. Give the time between doses as II."),
    ):
        if bad.any():
            raise InputError(f"{table.place(int(np.argmax(bad)))}: {complaint}")
    return found


def unmeasured_rows(table: Table, samples: np.ndarray, dosed: np.ndarray, dosing: Columns) -> np.ndarray:
    """Where an output's cell holds only a placeholder."""
    if flags := [dosing[name] != 0 for name in ("mdv", "evid") if name in dosing]:
        return np.any(flags, axis=0)
    if dosed.any() and not np.any(samples[dosed] != 0):
        table.notes.append("Every row with a dose has 0 for an output, which is taken to mean that it has no sample.")
        return dosed
    return np.zeros(len(samples), bool)


def dose_events(
    table: Table, rows: np.ndarray, time: np.ndarray, amounts: Columns, dosing: Columns, clock: Clock, unit: str | None
) -> list[Event]:
    """Of one subject's rows, which have these times in the model's `unit`."""
    events: list[Event] = []
    plain = dataclasses.replace(clock, values=np.ones(1), origin=None, time_of_day=False)
    tick = float(model_time(plain, None, unit, table.source, [])[0][0])
    for state, column in amounts.items():
        for index in np.flatnonzero(np.nan_to_num(column[rows])):
            row, amount = rows[index], float(column[rows[index]])
            rate, length, more, between = (
                dosing[name][row] if name in dosing else 0.0 for name in ("rate", "dur", "addl", "ii")
            )
            if (rate or length or more) and (clock.spelled or clock.origin is not None):
                raise InputError(
                    f"{table.place(row)}: beside dates or clock times, RATE, DUR and II have no unit. "
                    "Give the times as numbers."
                )
            if len(events) + more >= limits.MAX_EVENTS:
                raise InputError(
                    f"{table.place(row)}: the subject has more doses than the limit of {limits.MAX_EVENTS:,}."
                )
            duration = tick * (abs(amount) / rate if rate else length)
            times = time[index] + tick * between * np.arange(more + 1)
            events += [Event(each, {state: amount}, duration=duration) for each in times]
    return events
