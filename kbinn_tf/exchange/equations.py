"""A network's symbols as formulas in the states, the parameters and the time."""

import math
from collections.abc import Mapping
from typing import Any

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.exchange.formulas import (
    DELAY,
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
from kbinn_tf.exchange.network import ReactionNetwork
from kbinn_tf.model.dependent import Algebraic, Delayed
from kbinn_tf.model.parts import State

_BUILT_IN = {"time": TIME, "t": TIME, "pi": number(math.pi)}


class Equations:
    """`given` replaces the file's values at the start. It may also bring symbols of its own."""

    def __init__(self, network: ReactionNetwork, given: Mapping[str, Formula] | None = None) -> None:
        self.network = network
        self._values = network.values | dict(given or {})
        # The constants that are plain numbers in the file, which become the system's parameters.
        self.parameters = {
            name: value.label
            for name, value in self._values.items()
            if value and value.operation == "number" and name not in network.rates and name not in network.amounts
        }
        self._species_of = {state: (species, size) for species, (state, size) in network.amounts.items()}
        self._known: dict[tuple[str, bool], Formula] = {}
        self._open: list[tuple[str, bool]] = []
        self._pasts: dict[str, tuple[str, Formula]] = {}  # by delayed state: its source, and the delay

    def resolved(self, formula: Formula, element: str, at_start: bool = False) -> Formula:
        def leaf(part: Formula) -> Formula:
            part = self._symbol(part.label, element, at_start) if part.operation == "name" else part
            return number(0) if at_start and part.operation == "t" else part

        def without_delay(part: Formula) -> Formula:
            return self._earlier(part.arguments[0], part.arguments[1], element) if part.operation == DELAY else part

        if not at_start or all(part.operation != DELAY for part in in_order([formula])):
            return rewritten(formula, leaf, without_delay)
        # A delay shifts the time, so that has to stay a symbol until then.
        return rewritten(
            self.resolved(formula, element),
            lambda part: self.start_of(part.label) if part.operation == "x" else leaf(part),
        )

    def _earlier(self, value: Formula, delay: Formula, element: str) -> Formula:
        """Each state in it becomes a delayed one."""
        if leaves_of(delay, "x", "t"):
            raise InputError(
                f"{element} has a delay that changes with a variable or with the time. Make it a constant."
            )
        if (delay.operation, delay.label) == ("number", 0):
            return value

        def leaf(part: Formula) -> Formula:
            if part.operation != "x":
                return applied("minus", TIME, delay) if part.operation == "t" else part
            source, earlier = self._pasts.get(part.label, (part.label, None))
            if source in self.network.algebraic:
                raise InputError(f'{element} delays "{source}", which an algebraicRule decides. Delay what it follows.')
            return Formula("x", label=self._past_of(source, applied("plus", earlier, delay) if earlier else delay))

        return rewritten(value, leaf)

    def _past_of(self, source: str, delay: Formula) -> str:
        for name, (other, its) in self._pasts.items():
            if other == source and Program({"": its}).text == Program({"": delay}).text:
                return name
        count = sum(other == source for other, _ in self._pasts.values())
        name = self.network.fresh_name(f"{source}_delayed{count + 1 if count else ''}")
        self._pasts[name] = source, delay
        return name

    def delayed_states(self) -> list[Delayed]:
        """Those of all the formulas that have been resolved."""
        return [Delayed(name, source, quantity_of(delay)) for name, (source, delay) in self._pasts.items()]

    def _symbol(self, name: str, element: str, at_start: bool) -> Formula:
        key = (name, at_start)
        if key not in self._known:
            if key in self._open:
                circle = " → ".join(each for each, _ in [*self._open[self._open.index(key) :], key])
                raise InputError(f"The definitions go in a circle: {circle}. Break it.")
            if len(self._open) > limits.MAX_FORMULA_DEPTH:
                raise InputError(
                    f'"{name}" ends a chain of over {limits.MAX_FORMULA_DEPTH} rules, the limit. Shorten it.'
                )
            self._open.append(key)
            try:
                self._known[key] = self._defined(name, element, at_start)
            finally:
                self._open.pop()
        return self._known[key]

    def _defined(self, name: str, element: str, at_start: bool) -> Formula:
        network = self.network
        own = f'The definition of "{name}"'
        if name in network.rules:
            return self.resolved(network.rules[name], own, at_start)
        if name in self.parameters:
            return Formula("p", label=name)
        if name in network.rates and not at_start:
            return Formula("x", label=name)
        if name in network.amounts and not at_start:
            return self.resolved(applied("divide", *map(named, network.amounts[name])), own)
        if name in network.algebraic:
            raise InputError(
                f'{element} needs "{name}" at the start, where only its algebraicRule decides it. Write that rule as '
                "an assignmentRule, or give this a number."
            )
        value = self._values.get(name)
        if value is not None:
            return self.resolved(value, own, at_start=True)
        if name in self._values:
            raise InputError(f'{element} needs "{name}", which has no value. Give it one.')
        if name in _BUILT_IN:
            return _BUILT_IN[name]
        known = [*self._values, *network.rules]
        raise InputError(f'{element} has "{name}", which is not declared. {suggest(name, known[:50])}')

    def has_start(self, state: str) -> bool:
        return self._values[self._species_of.get(state, (state,))[0]] is not None

    def start_of(self, state: str) -> Formula:
        state = self._pasts.get(state, (state,))[0]
        symbols = self._species_of.get(state)
        start = applied("times", *map(named, symbols)) if symbols else named(state)
        return self.resolved(start, f'The start of "{state}"', at_start=True)

    def states(self, process_noise: float | None, changed: Mapping[str, Formula]) -> list[Any]:
        """One whose start the file leaves open has it estimated. One that only events change has no process noise.

        `changed` has the starts after the events that fire there.
        """
        network = self.network
        states: list[Any] = []
        order = {name: place for place, name in enumerate(network.values)}
        for name in sorted(network.rates, key=lambda name: order[self._species_of.get(name, (name,))[0]]):
            if name in network.algebraic:
                guess = self.resolved(self._values[name] or number(0), f'The start of "{name}"', at_start=True)
                states.append(Algebraic(name, quantity_of(guess)))
                continue
            initial = quantity_of(changed.get(name) or self.start_of(name)) if self.has_start(name) else None
            noise = 0.0 if network.rates[name].operation == "number" else process_noise
            states.append(State(name, initial, None, noise))
        return states

    def rates(self) -> dict[str, Formula]:
        if len(self.network.rates) == len(self.network.algebraic):
            raise InputError("Nothing in the model changes. Give it a reaction or a rate rule.")
        return {name: self.resolved(rate, f'The rate of "{name}"') for name, rate in self.network.rates.items()}
