"""A system with vectors, rotations or noisy inputs, rewritten as one of scalars. Its functions see one point.

The parts become their components; see `model.components`. A rotation's quaternion moves with the angular velocity that
the dynamics return. A noisy input gets a source of process noise of its own, after those of the states.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph import rotations
from kbinn_tf.graph.points import PointFunction
from kbinn_tf.graph.trace import Key
from kbinn_tf.graph.tracing import ALONE, CALL, Frozen, Point, frozen, with_arguments
from kbinn_tf.model.components import QUATERNION, ROTATION_VECTOR, Group, array_group, groups_of
from kbinn_tf.model.dependent import Delayed
from kbinn_tf.model.events import Event, Trigger
from kbinn_tf.model.functions import Curve, Network
from kbinn_tf.model.parts import components_of, group_of
from kbinn_tf.model.system import FlatSystem, System, flat_parts, has_vectors, names, noise_sources, takes_noise

_MATRIX = (3, 3)


def flattened(system: System) -> System:
    """The system itself, if it has only scalars."""
    if isinstance(system, FlatSystem) or not has_vectors(system):
        return system
    parts = flat_parts(system)
    wholes = tuple(dict.fromkeys(each.name for field in parts for each in getattr(system, field) if group_of(each)))
    door = _Door(parts, wholes)
    for field, attribute, role in (
        ("states", "initial", "the initial value"),
        ("inputs", "delay", "the delay"),
        ("outputs", "noise_std", "the noise_std"),
    ):
        parts[field] = door.with_formulas(getattr(system, field), parts[field], attribute, role)
    parts["states"] = door.with_delays(system.states, parts["states"])
    return FlatSystem(
        name=system.name,
        dynamics=door.dynamics(system.dynamics),
        measurement=door.measurement(system.measurement),
        events=[door.event(each) for each in system.events],
        triggers=[door.trigger(each, number) for number, each in enumerate(system.triggers, 1)],
        wholes=wholes,
        written_noise=takes_noise(system.dynamics, "dynamics"),
        **parts,
    )


def flat_events(events: Sequence[Event], system: System) -> list[Event]:
    """A record's."""
    if not isinstance(system, FlatSystem):
        return list(events)
    parts = {field: getattr(system, field) for field in ("states", "inputs", "outputs", "parameters")}
    return list(map(_Door(parts, system.wholes).event, events))


class _Names:
    """Of one symbol, as the user's functions know them."""

    def __init__(self, parts: Sequence[Any], wholes: Sequence[str]) -> None:
        flat = [each.name for each in parts if not isinstance(each, Curve | Network)]
        self.groups = {name: group for name, group in groups_of(flat).items() if name in wholes}
        owners = {component: name for name, group in self.groups.items() for component in group.names}
        self.declared = list(dict.fromkeys(owners.get(name, name) for name in flat))

    def components(self, name: str) -> list[str]:
        return self.groups[name].names if name in self.groups else [name]

    def is_rotation(self, name: str) -> bool:
        return name in self.groups and self.groups[name].is_rotation

    def shapes(self, of_a_rotation: tuple[int, ...] = _MATRIX) -> dict[str, tuple[int, ...]]:
        arrays = {name: of_a_rotation if each.is_rotation else each.shape for name, each in self.groups.items()}
        return dict.fromkeys(self.declared, ()) | arrays


class _Door:
    """Turns the user's functions of one point into the engine's."""

    def __init__(self, parts: Mapping[str, Sequence[Any]], wholes: Sequence[str]) -> None:
        self._parts = dict(parts)
        self._x = _Names(parts["states"], wholes)
        self._y = _Names(parts["outputs"], wholes)
        self._names = {"x": self._x, "u": _Names(parts["inputs"], wholes), "p": _Names(parts["parameters"], wholes)}
        self._names |= {"w": self._x, "v": self._y}
        self._functions = [each for each in parts["parameters"] if isinstance(each, Curve | Network)]

    def dynamics(self, function: Callable[..., Any]) -> Callable[..., Any]:
        written = takes_noise(function, "dynamics")
        symbols = "xuptw" if written else "xupt"
        delayed = {each.name for each in self._parts["states"] if isinstance(each, Delayed)}
        moving = {
            name: shape for name, shape in self._x.shapes((3,)).items() if self._x.components(name)[0] not in delayed
        }
        traced = self._traced(function, "dynamics", symbols, moving, "state", self._functions)
        sources = noise_sources(self._parts["states"], self._parts["inputs"])
        noisy = dict(
            zip(
                names([u for u in self._parts["inputs"] if u.noise_std]),
                sources[len(self._parts["states"]) :],
                strict=True,
            )
        )

        def dynamics(x: Any, u: Any, p: Any, t: Any, w: Any = None) -> dict[str, Any]:
            inputs = _Shifted(u, w, noisy)
            entries = self._entries(traced, {"x": x, "u": inputs, "p": p, "t": t, "w": w})
            rates: dict[str, Any] = {}
            for name in moving:
                own = self._x.components(name)
                values = entries(name)
                if w is not None and not written:
                    values = [value + w[source] for value, source in zip(values, own, strict=False)]
                if self._x.is_rotation(name):
                    values = rotations.rate_of([x[each] for each in own], values)
                rates |= dict(zip(own, values, strict=True))
            return rates

        # Noise that is added to the declared rates is not added to a quaternion's.
        additive = not written and not noisy and not any(map(self._x.is_rotation, self._x.declared))
        return with_arguments(dynamics, "xupt" if additive else "xuptw")

    def measurement(self, function: Callable[..., Any] | None) -> Callable[..., Any] | None:
        turning = [name for name in self._y.declared if self._y.is_rotation(name)]
        if function is None and not turning:
            return None
        function = function or (lambda x, u, p, t: {name: x[name] for name in self._y.declared})
        written = takes_noise(function, "measurement")
        if written and turning:
            raise InputError(
                f'The output "{turning[0]}" is a rotation, whose noise is a small turn about the body\'s axes. Leave '
                "out the fifth argument of measurement, and declare each output's noise."
            )
        symbols = "xuptv" if written else "xupt"
        traced = self._traced(function, "measurement", symbols, self._y.shapes(), "output", self._functions)

        def measurement(x: Any, u: Any, p: Any, t: Any, v: Any = None) -> dict[str, Any]:
            entries = self._entries(traced, {"x": x, "u": u, "p": p, "t": t, "v": v})
            found: dict[str, Any] = {}
            for name in self._y.declared:
                if name in turning:
                    values = rotations.as_output(self._quaternion(traced, name, entries, x))
                else:
                    values = entries(name)
                found |= dict(zip(self._y.components(name), values, strict=True))
            return found

        return with_arguments(measurement, symbols)

    def with_formulas(self, declared: Sequence[Any], flat: Sequence[Any], attribute: str, role: str) -> list[Any]:
        """The flat parts, with that attribute for each component where it is a function of the parameters."""
        formulas: dict[str, Any] = {}
        for part in declared:
            value = getattr(part, attribute)
            if callable(value):
                group = group_of(part)
                if group is not None and group.labels == ROTATION_VECTOR:
                    group = array_group(part.name, (3,))
                own = names(components_of(part))
                formulas |= dict(
                    zip(own, self._by_component(value, f'{role} of "{part.name}"', "p", group), strict=True)
                )
        return [
            dataclasses.replace(each, **{attribute: formulas[each.name]}) if each.name in formulas else each
            for each in flat
        ]

    def with_delays(self, declared: Sequence[Any], flat: Sequence[Any]) -> list[Any]:
        """The flat states, with the functions of those that are delayed."""
        changed: dict[str, Delayed] = {}
        for part in (each for each in declared if isinstance(each, Delayed)):
            [by] = self._by_component(part.by, f'by of "{part.name}"', "p", None)
            befores = [each.before for each in components_of(part)]
            if callable(part.before):
                befores = self._by_component(part.before, f'before of "{part.name}"', "pt", group_of(part))
            for each, before in zip(components_of(part), befores, strict=True):
                changed[each.name] = dataclasses.replace(each, by=by, before=before)
        return [changed.get(each.name, each) for each in flat]

    def event(self, event: Event) -> Event:
        for name in filter(self._x.is_rotation, event.add or ()):
            raise InputError(
                f'{event.title} adds to the rotation "{name}". Only set can change one, or else a trigger.'
            )
        return dataclasses.replace(
            event,
            time=self._by_component(event.time, "an event's time", "p", None)[0],
            duration=self._by_component(event.duration, "an event's duration", "p", None)[0],
            add=self._amounts(event.add or {}, "an event's amount for", "p"),
            set=self._amounts(event.set or {}, "an event's amount for", "p"),
        )

    def trigger(self, trigger: Trigger, number: int) -> Trigger:
        [when] = self._by_component(trigger.when, f"when of trigger {number}", "xupt", None)
        return dataclasses.replace(
            trigger, when=when, set=self._amounts(trigger.set, f"trigger {number}'s value for", "xupt")
        )

    def _amounts(self, given: Mapping[str, Any], role: str, symbols: str) -> dict[str, Any]:
        amounts: dict[str, Any] = {}
        for name, value in given.items():
            values = self._by_component(value, f'{role} "{name}"', symbols, self._x.groups.get(name))
            amounts |= dict(zip(self._x.components(name), values, strict=True))
        return amounts

    def _by_component(self, value: Any, role: str, symbols: str, group: Group | None) -> list[Any]:
        """A number or a function for each, from the one that the user gave for the whole."""
        if not callable(value):
            return list(group.split(value, (), role.capitalize()).values()) if group else [value]
        if isinstance(value, Frozen):  # It has come through here before.
            return [value]
        turning = group is not None and group.labels == QUATERNION
        shape = _MATRIX if turning else group.shape if group else ()
        traced = self._traced(value, role, symbols, {ALONE: shape})

        def component(place: int, *arguments: Any) -> Any:
            given = dict(zip(symbols, arguments, strict=True))
            entries = self._entries(traced, given)
            return (self._quaternion(traced, ALONE, entries, given.get("x")) if turning else entries(ALONE))[place]

        count = len(group.labels) if group else 1
        return [with_arguments(functools.partial(component, place), symbols) for place in range(count)]

    def _traced(
        self,
        function: Callable[..., Any],
        role: str,
        symbols: str,
        results: Mapping[str, tuple[int, ...]],
        kind: str = "",
        functions: Sequence[Curve | Network] = (),
    ) -> PointFunction:
        shapes = {"t": {"t": ()}} | {symbol: own.shapes() for symbol, own in self._names.items()}
        shapes["w"] = self._x.shapes((3,))
        counts = {each.name: (getattr(each, "inputs", 1), getattr(each, "outputs", 1)) for each in functions}
        point = Point({symbol: shapes[symbol] for symbol in symbols}, results, counts)  # type: ignore[misc]
        arguments = {symbol: [*shapes[symbol], *(counts if symbol == "p" else ())] for symbol in symbols}
        trace = frozen(function, role, arguments, None if ALONE in results else list(results), kind, point).trace
        return PointFunction(trace, role)

    def _entries(self, traced: PointFunction, given: Mapping[str, Any]) -> Callable[[str], list[Any]]:
        def read(key: Key) -> Sequence[Any]:
            symbol, name = key
            if symbol == "t":
                return [given["t"]]
            if symbol == CALL:
                return _called(
                    given["p"][name.partition(" ")[2]], traced.results[f"{CALL} {name}"], entries(f"{CALL} {name}")
                )
            own = self._names[symbol]
            values = [given[symbol][each] for each in own.components(name)]
            return rotations.matrix_of(values) if symbol == "x" and own.is_rotation(name) else values

        entries = traced.at(read)
        return entries

    def _quaternion(self, traced: PointFunction, name: str, entries: Callable[[str], list[Any]], x: Any) -> list[Any]:
        """Of a result that is a rotation's matrix."""
        symbol, state = traced.origin(name) or ("", "")
        if symbol == "x" and self._x.is_rotation(state):
            return [x[each] for each in self._x.components(state)]
        return rotations.quaternion_of([tf.convert_to_tensor(each, tf.float64) for each in entries(name)])


def _called(function: Callable[..., Any], arguments: np.ndarray, entries: list[Any]) -> list[Any]:
    """A curve or a network, on each row of `arguments` [calls, inputs]. Its values are [calls, outputs] in a row."""
    count = arguments.shape[1]
    values = [function(*entries[first : first + count]) for first in range(0, len(entries), count)]
    return list(tf.nest.flatten(values))


class _Shifted:
    """Inputs with their noise."""

    def __init__(self, inputs: Any, noise: Any, sources: Mapping[str, str]) -> None:
        self._inputs = inputs
        self._noise = noise
        self._sources = sources

    def __getitem__(self, name: str) -> Any:
        return self._inputs[name] + self._noise[self._sources[name]] if name in self._sources else self._inputs[name]
