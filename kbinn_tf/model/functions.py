"""Unknown functions, which are declared among a system's parameters."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.model.splines import guessed_values

BEND = "bend"
SHAPES = ("increasing", "decreasing", "positive", "odd", BEND)
# The kinds of the default network, as a result stores them.
FIXED_LAYER = "network"
TRAINED_LAYER = "trained network"
DEFAULT_NETWORKS = (FIXED_LAYER, TRAINED_LAYER)


@dataclass(frozen=True)
class Curve:
    """An unknown smooth function of one argument, called as `p.name(z)` in the dynamics or the measurement.

    `over` is the range of the argument, beyond which the curve is a straight line. `guess` is a number or a function.
    `shape` may be "increasing", "decreasing", "positive" or "odd", within that range. A "bend" has no straight part,
    which is left to other parameters. `unit` is that of the value.
    """

    name: str
    over: tuple[float, float]
    guess: float | Callable[[Any], Any] = 0.0
    shape: str | None = None
    unit: str = ""

    # Not fields: code that goes through a system's parameters asks each for these.
    fixed = per_record = varies = False

    def __post_init__(self) -> None:
        title = _title(self)
        ends = tuple(self.over) if hasattr(self.over, "__len__") else ()
        if len(ends) != 2 or not all(map(_is_number, ends)):
            raise InputError(f"{title}: over is {self.over!r}. Give its argument's range, such as (-5, 5).")
        if not 0 < float(ends[1]) - float(ends[0]) < math.inf:
            raise InputError(f"{title}: the range from {ends[0]:g} to {ends[1]:g} is empty. Give the lower end first.")
        object.__setattr__(self, "over", (float(ends[0]), float(ends[1])))
        if self.shape is not None and self.shape not in SHAPES:
            raise InputError(f"{title}: shape is {self.shape!r}. {suggest(str(self.shape), SHAPES)}")
        if not isinstance(self.unit, str):
            raise InputError(f'{title}: unit is {self.unit!r}. Give a string, such as "N".')
        if not callable(self.guess) and not _is_number(self.guess):
            raise InputError(f"{title}: guess is {self.guess!r}. Give a finite number, or a function of the argument.")
        guessed_values(title, self.guess, self.over, None if self.shape == BEND else self.shape)


@dataclass(frozen=True)
class Network:
    """An unknown function of `inputs` arguments, called as `p.name(a, b)`. Several `outputs` come as a tuple.

    It is a small Keras network that starts at zero, or a copy of your own `model`, which starts from its weights.
    Its hidden layer is wide and fixed, unless the data favours a few units that are trained. `units` asks for so many.
    """

    name: str
    inputs: int
    outputs: int = 1
    model: Any = None
    units: int | None = None

    unit = ""
    fixed = per_record = varies = False

    def __post_init__(self) -> None:
        title = _title(self)
        counted = {"inputs": "arguments it takes", "outputs": "values it gives", "units": "its hidden units"}
        if self.units is None:
            del counted["units"]
        elif self.model is not None:
            raise InputError(f"{title} has both units and a model. Only the default network takes units.")
        for field, what in counted.items():
            count = getattr(self, field)
            if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < 1:
                raise InputError(f"{title}: {field} is {count!r}. Give the number of {what}, such as 2.")
            wide = self.units is None and self.model is None
            most = limits.MAX_ARGUMENTS if wide else limits.MAX_CHANNELS
            if int(count) > most:
                remedy = "Give it a few units to train, as in units=8" if wide else "Split it up"
                raise InputError(f"{title} has {count} {field}; the limit is {most}. {remedy}.")
            object.__setattr__(self, field, int(count))
        if self.model is not None and not hasattr(self.model, "stateless_call"):
            raise InputError(
                f"{title}: model is a {type(self.model).__name__}. Give a model of Keras 3, such as keras.Sequential."
            )


def _title(part: Curve | Network) -> str:
    if not isinstance(part.name, str) or not part.name.strip():
        raise InputError(f"A {type(part).__name__} has the name {part.name!r}. Give it a non-empty string.")
    return f'{type(part).__name__} "{part.name}"'


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and math.isfinite(value)
