"""A model as Python's text. The search runs the same text that it writes, so the file cannot differ from the fit."""

import inspect
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import tensorflow as tf

import kbinn_tf as kb
from kbinn_tf.completion.extension import extended
from kbinn_tf.model.system import System

HOLD = "another hold"
OFFSET = "offset"
FEEDTHROUGH = "feedthrough"
DEAD_TIME = "dead time"
LAG = "lag"
HIDDEN_STATE = "hidden state"
HIDDEN_PAIR = "pair of hidden states"
CURVE = "curve"
NETWORK = "network"
# Where two explain the records equally well, the earlier one is easier to believe.
KINDS = (HOLD, OFFSET, FEEDTHROUGH, DEAD_TIME, LAG, HIDDEN_STATE, HIDDEN_PAIR, CURVE, NETWORK)

_INDENT = "    "
_IMPORTS = "from typing import Any\n\nimport tensorflow as tf\n\nimport kbinn_tf as kb\n"


@dataclass(frozen=True, eq=False)
class Change:
    """One addition to a model. Its numbers are by the names of an expanded system's parts."""

    kind: str
    place: str
    arguments: Mapping[str, str]  # of `extended`, as text
    parameters: Sequence[str] = ()  # the names that it declares
    settings: Mapping[str, float] = field(default_factory=dict)  # the scales of its function
    starts: Sequence[Mapping[str, float]] = ({},)  # sets of values to climb from, in place of the guesses
    # By added state, its size and a first value for each record.
    states: Mapping[str, tuple[float, Sequence[float]]] = field(default_factory=dict)
    units: int = 0  # of its network
    wider: "Callable[[], Change] | None" = None  # the same with more units

    @property
    def title(self) -> str:
        return f"{self.kind} {self.place}"

    @property
    def is_filter(self) -> bool:
        """Whether its states only delay a signal."""
        return self.kind in (LAG, DEAD_TIME)

    @property
    def source(self) -> str:
        comment = ascii(self.title)[1:-1]
        lines = "".join(f"{_INDENT}{name}={text},\n" for name, text in self.arguments.items())
        return f"# {comment[0].upper()}{comment[1:]}\nsystem = extended(\n{_INDENT}system,\n{lines})\n"


def system_of(source: str, known: System | None = None) -> System:
    """What the text binds to `system`. The user's names appear in it only as attributes or in quotes."""
    names: dict[str, Any] = {"kb": kb, "tf": tf, "extended": extended, "system": known}
    exec(compile(source, "<the completed model>", "exec"), names)
    return names["system"]


def with_changes(known: System, changes: Sequence[Change]) -> System:
    return system_of("".join(each.source for each in changes), known)


def function_source(changes: Sequence[Change]) -> str:
    """Of `completed(system)`, which needs nothing from the file around it."""
    parts = [_IMPORTS, inspect.getsource(extended), *(each.source for each in changes)] if changes else []
    return "def completed(system):\n" + textwrap.indent("\n".join([*parts, "return system\n"]), _INDENT)


def literal(value: float | np.floating) -> str:
    """Six digits serve for a scale or a guess."""
    return repr(float(f"{value:.6g}"))


def listed(items: Sequence[str], brackets: str = "[]") -> str:
    """As an argument of `extended`. Several items have a line each."""
    if len(items) == 1:
        return f"{brackets[0]}{items[0]}{brackets[1]}"
    return brackets[0] + "".join(f"\n{_INDENT * 2}{each}," for each in items) + f"\n{_INDENT}{brackets[1]}"
