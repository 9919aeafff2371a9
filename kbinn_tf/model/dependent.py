"""States that have no differential equation of their own: another state's past, and the root of a constraint."""

import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.model.events import Event, Trigger, quantity
from kbinn_tf.model.parts import QuaternionEntry, State, components_of, group_of

# In place of a start: it is taken from the history.
FROM_HISTORY = "history"
LEAST_ORDER = 2


@dataclass(frozen=True)
class Delayed:
    """Among the states: the value that `state` had a time `by` ago. It has no entry in the dynamics.

    `by` is a positive number, or a function of the parameters. `before` is that state before a record's start: a
    number, a function `before(p, t)`, or None for its initial value. With `size` it is the past of a vector.
    `order` is the number of states that approximate the delay. By default the fit raises it until it is enough.
    """

    name: str
    state: str
    by: Any
    before: Any = None
    size: int | None = None
    order: int | None = None
    initial: ClassVar[None] = None
    unit: ClassVar[str] = ""

    def __post_init__(self) -> None:
        title = f'Delayed "{self.name}"'
        like = _as_state(self, title, self.before, "before")
        if not isinstance(self.state, str):
            raise InputError(f"{title}: state is {self.state!r}. Give the name of the state whose past it is.")
        object.__setattr__(self, "by", quantity(self.by, f"{title}: by", negative=False))
        if self.by == 0:
            raise InputError(f'{title}: by is 0. Give a positive time, or read "{self.state}" itself.')
        whole = isinstance(self.order, numbers.Integral) and not isinstance(self.order, bool)
        if self.order is not None and not (whole and LEAST_ORDER <= self.order < limits.MAX_STATES):
            raise InputError(
                f"{title}: order is {self.order!r}. Give a whole number from {LEAST_ORDER} to {limits.MAX_STATES - 1}, "
                "or leave it out."
            )
        object.__setattr__(self, "before", like.initial)
        if self.size is not None:
            components = [
                Delayed(each.name, f"{self.state}[{place}]", self.by, each.initial, order=self.order)
                for place, each in enumerate(components_of(like))
            ]
            vars(self).update(_group=group_of(like), _components=components)


@dataclass(frozen=True)
class Algebraic:
    """Among the states: its entry in the dynamics is a residual, which its value keeps at zero.

    The first root is sought from `guess`, a number or a function of the parameters, and followed from there. With
    `size` it is a vector, with as many residuals.
    """

    name: str
    guess: Any = 0.0
    unit: Any = ""
    size: int | None = None

    def __post_init__(self) -> None:
        title = f'Algebraic "{self.name}"'
        if self.guess is None:
            raise InputError(f"{title}: guess is None. Give a number near the root that you mean.")
        like = _as_state(self, title, self.guess, "guess")
        object.__setattr__(self, "guess", like.initial)
        roots = [Root(each.name, each.initial, process_noise=0.0, unit=each.unit) for each in components_of(like)]
        vars(self).update(_group=group_of(like), _components=roots)

    @property
    def initial(self) -> Any:
        return self.guess


class Root(State):
    """An algebraic state as the engine has it. Its rate is zero, and its value is where each search for it begins."""


@dataclass(frozen=True)
class Past(State):
    """One point of a delay's history, `share` of the delay ago. That with the share 1 is the delayed state itself."""

    declared: Any = None  # the scalar `Delayed`, with its functions frozen
    share: float = 1.0

    def __post_init__(self) -> None:
        """Its start is no number of the user's."""


def is_dependent(state: Any) -> bool:
    return isinstance(state, Delayed | Algebraic | Root | Past)


def is_inner(state: Any) -> bool:
    """Whether it only serves the approximation of a delay. Results and figures leave those out."""
    return isinstance(state, Past) and state.share < 1


def check_delays(states: Sequence[Any], where: str) -> None:
    scalars = {each.name: each for part in states for each in components_of(part)}
    vectors = {each.name: group for each in states if (group := group_of(each))}
    for each in (part for part in states if isinstance(part, Delayed)):
        title = f'{where}: "{each.name}" is the past of "{each.state}"'
        if each.state not in scalars | vectors:
            raise InputError(f"{title}, which is no state. {suggest(each.state, [*scalars, *vectors])}")
        own = [scalars[name] for name in vectors[each.state].names] if each.state in vectors else [scalars[each.state]]
        if isinstance(own[0], QuaternionEntry):
            raise InputError(f"{title}, which is a rotation and cannot be delayed. Delay a vector that it turns.")
        if each.size != (len(own) if each.state in vectors else None):
            remedy = f"Give it size={len(own)}." if each.state in vectors else "Leave out its size."
            raise InputError(f"{title}, but has another shape. {remedy}")
        if isinstance(own[0], Delayed):
            raise InputError(f'{title}, which is itself delayed. Delay "{own[0].state}" by the sum of the two times.')
        if isinstance(own[0], Root) and each.before is None:
            raise InputError(f"{title}, which is algebraic and so has no declared start. Give its history, as before=.")


def check_movable(changes: Iterable[Event | Trigger], states: Sequence[Any], where: str) -> None:
    dependent = {each.name for part in filter(is_dependent, states) for each in (part, *components_of(part))}
    for change in changes if dependent else ():
        kind = "an event" if isinstance(change, Event) else "a trigger"
        for name in dependent.intersection(change.amounts if isinstance(change, Event) else change.set):
            raise InputError(
                f'{where}: {kind} changes "{name}", which is delayed or algebraic and so follows from other states. '
                "Change one of those."
            )


def _as_state(part: Delayed | Algebraic, title: str, start: Any, field: str) -> State:
    """With that start, which checks the name, the size and the numbers."""
    if not isinstance(part.name, str) or not part.name.strip():
        raise InputError(f"A {type(part).__name__} has the name {part.name!r}. Give it a non-empty string.")
    if isinstance(start, str) or (isinstance(start, list | tuple) and np.array(start).dtype.kind == "U"):
        raise InputError(f"{title}: {field} is {start!r}. Give a number or a function.")
    try:
        return State(part.name, start, unit=part.unit, size=part.size)
    except InputError as error:
        complaint = str(error).removeprefix(f'State "{part.name}"').replace(": initial ", f": {field} ", 1)
        raise InputError(title + (complaint if complaint.startswith(":") else f": {complaint}")) from None
