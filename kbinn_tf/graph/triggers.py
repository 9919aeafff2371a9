"""A system's triggers, traced: each one's level, which crosses zero, and the states that its jump leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kbinn_tf.graph.equation import Equation
from kbinn_tf.graph.tracing import Arguments, equation_of, frozen
from kbinn_tf.model.events import Trigger


class Triggers:
    """False if there are none."""

    def __init__(
        self, triggers: Sequence[Trigger], arguments: Arguments, solving: Callable[[Equation], Equation]
    ) -> None:
        """`solving` gives an equation with the system's constraints solved."""
        self.directions = np.array([each.direction for each in triggers]).reshape(-1, 1)
        # [triggers, states]: which states each one sets, and which any of them does.
        self.sets = np.array([[name in each.set for name in arguments["x"]] for each in triggers], bool)
        self.sets = self.sets.reshape(len(triggers), len(arguments["x"]))
        self.jumping = self.sets.any(axis=0)
        self.from_trigger_time = tuple(getattr(each, "from_trigger_time", False) for each in triggers)
        self.persistent = tuple(getattr(each, "persistent", True) for each in triggers)
        self.levels = list[Equation]()
        self.resets = list[Equation]()
        for number, trigger in enumerate(triggers, 1):
            role = f"when of trigger {number}"
            level = equation_of(frozen(trigger.when, role, arguments), role, arguments, compared=True)
            self.levels.append(solving(level))
            self.resets.append(solving(_reset_of(trigger, f"set of trigger {number}", arguments)))

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def equations(self) -> list[Equation]:
        return self.levels + self.resets


def _reset_of(trigger: Trigger, role: str, arguments: Arguments) -> Equation:
    def reset(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
        values = {name: value(x, u, p, t) if callable(value) else value for name, value in trigger.set.items()}
        return {name: x[name] for name in arguments["x"]} | values

    return equation_of(frozen(reset, role, arguments, arguments["x"], "state"), role, arguments)
