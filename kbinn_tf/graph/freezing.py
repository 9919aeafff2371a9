"""A system with each of the user's functions replaced by its trace.

That is done once, where a system is handed in. A result keeps the frozen system, so whatever it does later, it does
with the model that was fitted.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import check_not_forked
from kbinn_tf.graph.constraints import with_roots
from kbinn_tf.graph.delays import chains_of, with_histories, with_last_points
from kbinn_tf.graph.expansion import expanded
from kbinn_tf.graph.flattening import flat_events, flattened
from kbinn_tf.graph.trace import Trace
from kbinn_tf.graph.tracing import Frozen, frozen
from kbinn_tf.model.events import Event, Trigger
from kbinn_tf.model.record import by_components, title_of
from kbinn_tf.model.system import System, names, noise_sources, takes_noise


def frozen_system(system: System) -> System:
    """Expanded too. Freezing it again traces nothing."""
    check_not_forked()
    system = _Freezer(_plain(system)).system()
    whole = with_histories(system)
    return system if whole is system else _Freezer(whole).system()


def traces_of(system: System) -> list[Trace]:
    """Of all its functions."""
    plain = _plain(system)
    freezer = _Freezer(plain)
    freezer.system()
    of_delays = [value for each in chains_of(plain) for value in (each.declared.by, each.declared.before)]
    return [each.trace for each in (*freezer.made.values(), *of_delays) if isinstance(each, Frozen)]


def frozen_records(records: Sequence[Any], system: System) -> list[Any]:
    """By component, and with the functions in their events frozen, for an expanded system."""
    freezer = _Freezer(system)
    labels = [names(parts) for parts in (system.states, system.inputs, system.outputs, system.parameters)]
    return [freezer.record(by_components(each, *labels)) for each in records]


def _plain(system: System) -> System:
    """With only scalars, ordinary states and plain parameters."""
    return expanded(with_last_points(with_roots(flattened(system))))


def arguments_of_system(system: System) -> dict[str, Sequence[str]]:
    return {"x": names(system.states), "u": names(system.inputs), "p": names(system.parameters), "t": ["t"]}


class _Freezer:
    """A function that is used in many places, as by a list of doses, is traced once."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._point = arguments_of_system(system)
        self.made: dict[Any, Frozen] = {}

    def system(self) -> System:
        system = self._system
        return dataclasses.replace(
            system,
            dynamics=self._equation(system.dynamics, "dynamics", "w", names(system.states), "state"),
            measurement=self._equation(system.measurement, "measurement", "v", names(system.outputs), "output"),
            states=[self._part(each, "initial", "the initial value") for each in system.states],
            outputs=[self._part(each, "noise_std", "the noise_std") for each in system.outputs],
            inputs=[self._part(each, "delay", "the delay") for each in system.inputs],
            events=[self._event(each) for each in system.events],
            triggers=[self._trigger(each, number) for number, each in enumerate(system.triggers, 1)],
        )

    def record(self, record: Any) -> Any:
        """Anything that is no record is left for `series_of` to refuse."""
        if not getattr(record, "events", ()):
            return record
        try:
            events = tuple(map(self._event, flat_events(record.events, self._system)))
        except InputError as error:
            raise InputError(f"{title_of(record.name)}: {error}" if record.name else str(error)) from None
        record = copy.copy(record)
        object.__setattr__(record, "events", events)
        return record

    def _equation(self, function: Any, role: str, noise: str, results: list[str], kind: str) -> Any:
        if function is None:
            return None
        sources = noise_sources(self._system.states, self._system.inputs) if noise == "w" else results
        arguments = self._point | ({noise: sources} if takes_noise(function, role) else {})
        self.made[role] = frozen(function, role, arguments, results, kind)
        return self.made[role]

    def _value(self, value: Any, role: str, symbols: str = "p") -> Any:
        """A number, or a function of these symbols."""
        if not callable(value):
            return value
        key = id(value), symbols
        if key not in self.made:
            self.made[key] = frozen(value, role, {symbol: self._point[symbol] for symbol in symbols})
        return self.made[key]

    def _part(self, part: Any, field: str, role: str) -> Any:
        value = getattr(part, field)
        if not callable(value):
            return part
        return dataclasses.replace(part, **{field: self._value(value, f'{role} of "{part.name}"')})

    def _event(self, event: Event) -> Event:
        if not any(map(callable, (event.time, event.duration, *event.amounts.values()))):
            return event
        try:
            time = self._value(event.time, "an event's time")
        except InputError as error:
            raise InputError(f"{error} For a jump whose time a state decides, use kb.Trigger.") from None

        def amounts(given: Any) -> dict[str, Any]:
            return {name: self._value(value, f'an event\'s amount for "{name}"') for name, value in given.items()}

        duration = self._value(event.duration, "an event's duration")
        return dataclasses.replace(event, time=time, add=amounts(event.add), set=amounts(event.set), duration=duration)

    def _trigger(self, trigger: Trigger, number: int) -> Trigger:
        role = f"when of trigger {number}"
        when = self._value(trigger.when, role, "xupt")
        [level] = when.trace.results.values()
        if level.op.type == "Cast" and level.op.inputs[0].dtype.is_bool:
            raise InputError(
                f"{role} returns true or false. Return a number that crosses zero, such as x.level - p.top."
            )
        values = {name: self._value(value, f"set of trigger {number}", "xupt") for name, value in trigger.set.items()}
        return dataclasses.replace(trigger, when=when, set=values)
