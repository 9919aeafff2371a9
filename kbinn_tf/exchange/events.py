"""SBML's events as a system's events and triggers.

A fixed change at a fixed time is an `Event`. All others are triggers, and so is one that has to act together with a
trigger. See section 4.12 of the specification of SBML Level 3.
"""

import functools
import itertools
import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from kbinn_tf.base.errors import InputError
from kbinn_tf.exchange.equations import Equations
from kbinn_tf.exchange.formulas import (
    TIME,
    Formula,
    Program,
    applied,
    in_order,
    leaves_of,
    named,
    number,
    quantity_of,
    rewritten,
)
from kbinn_tf.exchange.network import Happening
from kbinn_tf.model.events import ROUNDING, Event, EventBeforeSamples, SimultaneousTrigger, Trigger
from kbinn_tf.model.parts import State

_NEVER = 1e30
# Under time >= T the event has happened at T, and under time > T it has not. This share of T sets the two apart.
_APART = 100 * ROUNDING
_TINY = 1e-300
_MIRRORED = {"lt": "gt", "leq": "geq", "eq": "eq", "gt": "lt", "geq": "leq"}
_LOWER = ("gt", "geq", "eq")


class _Timing(NamedTuple):
    """Of an event that the time alone triggers, once. Its times are `_NEVER` if it does not get that far."""

    triggered: Formula
    executed: Formula
    strict: bool  # whether it happens only after those times


@dataclass(eq=False)
class _Resolved:
    """An event in terms of the states, the parameters and the time."""

    source: Happening
    condition: Formula
    delayed: bool
    values: dict[str, Formula]  # by state
    sizes: dict[str, Formula]  # what turns a value into its state's amount, where that is a concentration
    timing: _Timing | None

    @property
    def jumps(self) -> dict[str, Formula]:
        return {state: self.scaled(state, value) for state, value in self.values.items()}

    def scaled(self, state: str, value: Formula) -> Formula:
        return applied("times", value, self.sizes[state]) if state in self.sizes else value

    @functools.cached_property
    def reads(self) -> set[str]:
        return {state for formula in self.jumps.values() for state in leaves_of(formula, "x")}

    def touches(self, other: "_Resolved") -> bool:
        """Whether it changes something that the other reads or changes."""
        return not {*other.values, *other.reads, *leaves_of(other.condition, "x")}.isdisjoint(self.values)


class Events:
    """`states` are the model's, after whatever fires at the start, and then those that remember a delayed value.

    `dynamics` has a rate for each of them.
    """

    def __init__(self, equations: Equations, process_noise: float | None) -> None:
        self._equations = equations
        self._all = [self._resolved(each) for each in equations.network.events if each.assignments]
        self._instants = functools.cache(self._instants_of)
        self._fixed = self._those_that_can_be_fixed()
        self._memories: dict[str, Formula] = {}  # their starts
        self.events = [_event(each) for each in self._all if each in self._fixed]
        self.triggers = [part for each in self._all if each not in self._fixed for part in self._triggers(each)]
        self.states = equations.states(process_noise, self._after_the_start())
        self.states += [State(name, quantity_of(start), process_noise=0.0) for name, start in self._memories.items()]
        self.dynamics = Program(equations.rates() | dict.fromkeys(self._memories, number(0)))

    def _resolved(self, event: Happening) -> _Resolved:
        def resolved(formula: Formula) -> Formula:
            return self._equations.resolved(formula, event.title)

        condition = resolved(event.trigger)
        delay = resolved(event.delay or number(0))
        delayed = (delay.operation, delay.label) != ("number", 0)
        timing = _timing(event, condition, delay)
        states = leaves_of(applied("plus", condition, delay), "x") if delayed else []
        if states:
            raise InputError(f'{event.title} is triggered by the state "{states[0]}" and has a delay. Leave that out.')
        if delayed and timing is None:
            raise InputError(f"{event.title} has a trigger that is not supported with a delay. Write it as time >= T.")
        values = {}
        sizes = {}
        for name, formula in event.assignments.items():
            state, size = self._equations.network.amounts.get(name, (name, None))
            values[state] = resolved(formula)
            if size:
                sizes[state] = resolved(named(size))
        return _Resolved(event, condition, delayed, values, sizes, timing)

    def _those_that_can_be_fixed(self) -> set[_Resolved]:
        fixed = {each for each in self._all if _changes(each) is not None and not self._adds_to_an_old_value(each)}
        at_start = [each for each in fixed if self._instants(each)[1] == 0]
        if any(each.timing and each.timing.strict for each in at_start):
            # The samples at the start lie between the two kinds, so those that come first become part of the start.
            fixed -= {each for each in at_start if each.timing and not each.timing.strict and not each.delayed}
        waiting = [each for each in self._all if each not in fixed]
        while waiting:
            trigger = waiting.pop()
            tied = [each for each in fixed if each.touches(trigger) or trigger.touches(each)]
            tied = [each for each in tied if self._coincide(each, trigger)]
            fixed.difference_update(tied)
            waiting += tied
        return fixed

    def _adds_to_an_old_value(self, event: _Resolved) -> bool:
        """Whether a state that it reads when it is triggered may have changed when it is executed."""
        if not event.source.from_trigger_time or not event.reads:
            return False
        rates = self._equations.network.rates
        changes = (rates.get(state, TIME) for state in event.reads)
        if event.delayed and any((each.operation, each.label) != ("number", 0) for each in changes):
            return True
        first, last = self._instants(event)
        for other in self._all:
            if other is event or event.reads.isdisjoint(other.values):
                continue
            if other.timing is None and event.delayed:
                return True
            if other.timing and first * (1 - ROUNDING) <= self._instants(other)[1] <= last * (1 + ROUNDING) < _NEVER:
                return True
        return False

    def _instants_of(self, event: _Resolved) -> list[float]:
        """When it is triggered and executed, at the file's values. Without a timing, all that its trigger names."""
        if event.timing:
            return [self._at_file_values(each) * (1 + _APART * event.timing.strict) for each in event.timing[:2]]
        limits = filter(None, map(_limit, in_order([event.condition])))
        named_times = [(kind, self._at_file_values(time)) for kind, time in limits if not leaves_of(time, "x")]
        instants = [time * (1 + _APART * (kind == "gt")) for kind, time in named_times]
        return instants if event.source.true_before else [0.0, *instants]

    def _coincide(self, one: _Resolved, other: _Resolved) -> bool:
        pairs = itertools.product(self._instants(one), self._instants(other))
        return any(first < _NEVER and math.isclose(first, second, rel_tol=ROUNDING) for first, second in pairs)

    def _at_file_values(self, formula: Formula) -> float:
        """A parameter that only a PEtab table knows gets a value of its own, so that equal formulas are equal."""
        known = self._equations.parameters
        values = {name: known.get(name, 1 + zlib.crc32(name.encode()) / 2**32) for name in leaves_of(formula, "p")}
        return float(Program({"": formula})(None, None, values, None)[""])

    def _triggers(self, event: _Resolved) -> list[Trigger]:
        """One, or else one that remembers the values and one that assigns them."""
        source = event.source
        triggering, execution = _levels(event)
        persistent = source.persistent or event.delayed  # The time of a delayed one already allows for it.
        if not event.delayed and not self._is_resized_meanwhile(event):
            return [_trigger(triggering, event.jumps, source.from_trigger_time, persistent)]
        remembered = {}
        jumps = {}
        for state, value in (_in_time(event) if event.delayed else event.values).items():
            if source.from_trigger_time and leaves_of(value, "x"):
                memory = self._equations.network.fresh_name(f"{source.name}_{state}")
                remembered[memory] = value
                at_once = self._at_start(applied("gt", triggering, number(0)), {})
                self._memories[memory] = applied("piecewise", self._at_start(value, {}), at_once, number(0))
                value = Formula("x", label=memory)
            jumps[state] = event.scaled(state, value)
        memorising = [_trigger(triggering, remembered, True, True)] if remembered else []
        return [*memorising, _trigger(execution, jumps, False, persistent)]

    def _is_resized_meanwhile(self, event: _Resolved) -> bool:
        """Whether another event of its instant resizes a compartment in which it assigns a concentration."""
        sizes = {state for size in event.sizes.values() for state in leaves_of(size, "x")}
        earlier = self._all[: self._all.index(event)]
        return any(not sizes.isdisjoint(other.values) and self._coincide(other, event) for other in earlier)

    def _at_start(self, formula: Formula, changed: Mapping[str, Formula]) -> Formula:
        def leaf(part: Formula) -> Formula:
            if part.operation == "x":
                return changed.get(part.label) or self._equations.start_of(part.label)
            return number(0) if part.operation == "t" else part

        return rewritten(formula, leaf)

    def _after_the_start(self) -> dict[str, Formula]:
        """A trigger that counts as false before the start fires there if it is true, and may set off others."""
        triggers = [each for each in self._all if each not in self._fixed and not each.delayed]
        triggers = [each for each in triggers if any(map(self._equations.has_start, each.values))]
        due = {each: self._at_start(each.condition, {}) for each in triggers if not each.source.true_before}
        changed: dict[str, Formula] = {}
        for _ in triggers:
            before = dict(changed)
            for event, fires in due.items():
                if not event.source.persistent:
                    fires = applied("and", fires, self._at_start(event.condition, changed))
                known = before if event.source.from_trigger_time else changed
                jumps = {
                    state: event.scaled(state, self._at_start(each, known)) for state, each in event.values.items()
                }
                changed |= {
                    state: applied("piecewise", self._at_start(value, changed), fires, self._start(state, changed))
                    for state, value in jumps.items()
                    if self._equations.has_start(state)
                }
            if not any(map(self._at_file_values, due.values())):
                break
            moved = {state for event in due for state in event.values}
            due = {
                each: _turned_true(*(self._at_start(each.condition, known) for known in (before, changed)))
                for each in triggers
                if not moved.isdisjoint(leaves_of(each.condition, "x"))
            }
        return changed

    def _start(self, state: str, changed: Mapping[str, Formula]) -> Formula:
        return self._at_start(Formula("x", label=state), changed)


def _turned_true(before: Formula, after: Formula) -> Formula:
    return applied("and", applied("not", before), after)


def _at_time(formula: Formula, time: Formula) -> Formula:
    return rewritten(formula, lambda leaf: time if leaf.operation == "t" else leaf)


def _timing(event: Happening, condition: Formula, delay: Formula) -> _Timing | None:
    """None unless the trigger has one lower limit on the time, and otherwise only upper ones and constants."""
    parts = list(condition.arguments) if condition.operation == "and" else [condition]
    bounds = [_limit(each) for each in parts if leaves_of(each, "t")]
    lower = [each for each in bounds if each and each[0] in _LOWER]
    if leaves_of(condition, "x") or None in bounds or len(lower) != 1 or leaves_of(delay, "x", "t"):
        return None
    kind, when = lower[0]
    triggered = applied("max", when, number(0))
    executed = applied("plus", triggered, delay)
    others = [each for each in parts if (_limit(each) or ("",))[0] not in ("gt", "geq")]
    fires = [_at_time(each, triggered) for each in others]
    if event.true_before:
        fires.append(applied("geq" if kind == "gt" else "gt", when, number(0)))
    if not event.persistent:
        fires += [_at_time(each, executed) for each in others]
    times = [triggered, executed]
    if fires:
        times = [applied("piecewise", each, applied("and", *fires), number(_NEVER)) for each in times]
    return _Timing(times[0], times[1], kind == "gt")


def _in_time(event: _Resolved) -> dict[str, Formula]:
    """Its values, with the time at which they are taken."""
    assert event.timing is not None
    time = event.timing.triggered if event.source.from_trigger_time else event.timing.executed
    return {state: _at_time(value, time) for state, value in event.values.items()}


def _changes(event: _Resolved) -> tuple[dict[str, Formula], dict[str, Formula]] | None:
    """What it adds and what it sets. None if its time or one of those depends on a state."""
    if event.timing is None:
        return None
    added = {}
    assigned = {}
    for state, value in _in_time(event).items():
        rest = None if state in event.sizes else _beyond(value, state)
        if rest is not None:
            added[state] = rest
        else:
            assigned[state] = event.scaled(state, value)
    return None if any(leaves_of(each, "x", "t") for each in (added | assigned).values()) else (added, assigned)


def _event(event: _Resolved) -> Event:
    changes = _changes(event)
    timing = event.timing
    assert changes is not None
    assert timing is not None
    added, assigned = ({state: quantity_of(value) for state, value in each.items()} for each in changes)
    if timing.strict:
        return Event(quantity_of(timing.executed), added, assigned)
    kind = Event if event.source.true_before else EventBeforeSamples
    return kind(quantity_of(applied("times", timing.executed, number(1 - _APART))), added, assigned)


def _levels(event: _Resolved) -> tuple[Formula, Formula]:
    """Those that rise through zero when it is triggered, and when it is executed."""
    timing = event.timing
    at_an_instant = any(each.operation == "eq" and leaves_of(each, "t") for each in in_order([event.condition]))
    if timing and (event.delayed or at_an_instant):
        return _passing(timing.triggered, timing.strict), _passing(timing.executed, timing.strict)
    level = _level(event.condition, event.source.title)
    return level, level


def _passing(time: Formula, strict: bool) -> Formula:
    return _level(applied("gt" if strict else "geq", TIME, time), "")


def _trigger(level: Formula, jumps: Mapping[str, Formula], from_trigger_time: bool, persistent: bool) -> Trigger:
    def of_point(formula: Formula) -> Callable[..., Any]:
        return functools.partial(_only_result, Program({"": formula}))

    values = {state: of_point(value) for state, value in jumps.items()}
    return SimultaneousTrigger(of_point(level), values, 1, from_trigger_time, persistent)


def _only_result(program: Program, x: Any, u: Any, p: Any, t: Any) -> Any:
    return program(x, u, p, t)[""]


def _level(condition: Formula, title: str) -> Formula:
    """A number that is above zero where the condition holds."""
    kind = condition.operation
    parts = condition.arguments
    if not leaves_of(condition, "x", "t"):
        return applied("piecewise", number(_NEVER), condition, number(-_NEVER))
    if kind in ("and", "or", "not"):
        return applied({"and": "min", "or": "max", "not": "negative"}[kind], *(_level(each, title) for each in parts))
    if kind not in ("gt", "geq", "lt", "leq"):
        raise InputError(f'{title} has "{kind}" in its trigger, which no crossing can be found for. Use < or >.')
    ordered = parts if kind in ("gt", "geq") else parts[::-1]
    level = applied("min", *(applied("minus", *pair) for pair in itertools.pairwise(ordered)))
    if kind in ("geq", "leq"):
        # A start that equals the limit has then already passed it, and does not fire.
        return applied("plus", level, number(_TINY))
    if _limit(condition) and not leaves_of(condition, "x"):
        return applied("minus", level, applied("plus", applied("times", number(_APART), TIME), number(_TINY)))
    return level


def _limit(condition: Formula) -> tuple[str, Formula] | None:
    """The comparison and the other side, if one side is the time alone."""
    if condition.operation in _MIRRORED and len(condition.arguments) == 2:
        for kind, (side, other) in (
            (condition.operation, condition.arguments),
            (_MIRRORED[condition.operation], condition.arguments[::-1]),
        ):
            if side.operation == "t" and not leaves_of(other, "t"):
                return kind, other
    return None


def _beyond(value: Formula, state: str) -> Formula | None:
    """What a sum has besides the state itself."""
    if (value.operation, value.label) == ("x", state):
        return number(0)
    for place, part in enumerate(value.arguments[: {"plus": None, "minus": 1}.get(value.operation, 0)]):
        rest = _beyond(part, state)
        if rest is not None:
            return Formula(value.operation, (*value.arguments[:place], rest, *value.arguments[place + 1 :]))
    return None
