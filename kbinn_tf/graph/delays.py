"""A system with delayed states, rewritten as one of ordinary states. See `model.radau`.

A delayed state keeps its place and its name, and the inner points of its history follow all the declared states.
"""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.algebra import LARGE
from kbinn_tf.graph.equation import SMOOTH
from kbinn_tf.graph.tracing import frozen, with_arguments
from kbinn_tf.model import radau
from kbinn_tf.model.dependent import FROM_HISTORY, LEAST_ORDER, Delayed, Past, is_inner
from kbinn_tf.model.hidden import MARK
from kbinn_tf.model.system import System, names, takes_noise

# A fit begins with the first of these that leaves the model small. Measured on Mackey and Glass's equation with a delay
# of 12: they miss its path by 0.07% and by 0.24% of its spread, and order 4 by 13%.
_FIRST_ORDERS = (8, 6)
_FINER = 1.5
# Of `radau.unresolved`. On the same equation with delays up to 40, a path's error is at most about that.
_ROUGH = 0.05
# In radians for each step. The history's fast modes are no motion of the plant, and need only stay stable.
_FASTEST_TURN = 1.0


class Chain(NamedTuple):
    """The states of one delay, by their places."""

    declared: Delayed
    source: int
    points: list[int]  # the last is the delayed state

    @property
    def order(self) -> int:
        return len(self.points)

    def delay(self, parameters: Mapping[str, Any]) -> Any:
        return _value(self.declared.by, parameters)


class History:
    """The delays of a frozen system. False if it has none."""

    def __init__(self, system: System) -> None:
        self.chains = chains_of(system)
        self._parameters = names(system.parameters)
        size = len(system.states)
        self.inner = np.array(list(map(is_inner, system.states)))
        self.sources = np.arange(size)  # for a point of a history its source, and otherwise the state itself
        self.ties = np.zeros((size, size))  # how the points' starts follow that of their source
        for chain in self.chains:
            self.sources[chain.points] = chain.source
            self.ties[chain.points, chain.source] = chain.declared.before is None
        self.points = self.sources != np.arange(size)

    def __bool__(self) -> bool:
        return bool(self.chains)

    def fingerprint(self) -> tuple[Any, ...]:
        def of_value(value: Any) -> Any:
            if not callable(value):
                return value
            read = [self._parameters.index(name) for symbol, name in value.trace.inputs if symbol == "p"]
            return value.trace.digest, *(symbol for symbol, _ in value.trace.inputs), *read

        return tuple(
            (each.source, *each.points, of_value(each.declared.by), of_value(each.declared.before))
            for each in self.chains
        )

    def delays(self, parameters: np.ndarray) -> np.ndarray:
        """[lanes, chains], for parameters [lanes, parameters]."""
        by_name = dict(zip(self._parameters, parameters.T, strict=True))
        delays = np.zeros((len(parameters), len(self.chains)))
        for column, chain in zip(delays.T, self.chains, strict=True):
            column[:] = chain.delay(by_name)
        return delays

    def started(self, states: Sequence[tf.Tensor], parameters: Sequence[tf.Tensor], time: tf.Tensor) -> list[Any]:
        """The states at a record's start, with the points of the histories filled in."""
        by_name = dict(zip(self._parameters, parameters, strict=True))
        filled = list(states)
        for chain in self.chains:
            before = chain.declared.before
            for point, share in zip(chain.points, radau.points(chain.order)[1:].tolist(), strict=True):
                value = before(by_name, time - share * chain.delay(by_name)) if callable(before) else before
                filled[point] = states[chain.source] if before is None else value + tf.zeros_like(time)
        return filled

    def unresolved(self, states: np.ndarray) -> dict[str, float]:
        """By delayed state, along a path [rows, states]; see `radau.unresolved`."""
        return {each.declared.name: radau.unresolved(states[:, [each.source, *each.points]]) for each in self.chains}

    def notes(self, states: np.ndarray) -> list[str]:
        """Of the delays whose approximation is rough along that path."""
        return [
            f"The past of {name} is only roughly resolved, to about {share:.0%} of its spread: the delay spans many "
            "turns or a jump. Where that matters, give kb.Delayed a higher order."
            for name, share in self.unresolved(states).items()
            if share > _ROUGH
        ]

    def pace_weights(self, turn: float) -> np.ndarray:
        """Of the terms AᵢⱼAⱼᵢ by which an explicit step is limited to that turn.

        Within a history they add up to many times the squared spectral radius, which is known here.
        """
        weights = np.ones(self.ties.shape)
        for chain in self.chains:
            own = radau.transport(chain.order)[:, 1:]
            wanted = abs(np.linalg.eigvals(own)).max() * turn / _FASTEST_TURN
            weights[np.ix_(chain.points, chain.points)] = wanted**2 / abs(own * own.T).sum(axis=1).max()
        return weights


def with_last_points(system: System) -> System:
    """Of a system of scalars. Each `Delayed` becomes one state without a rate, so that the system can be frozen."""
    declared: list[Any] = list(system.states)
    delayed = [each for each in declared if isinstance(each, Delayed)]
    if not delayed:
        return system
    by_name = {each.name: each for each in declared}
    states = [_last_point(each, by_name, system) if isinstance(each, Delayed) else each for each in declared]

    written = getattr(system.dynamics, "python_function", system.dynamics)

    def dynamics(*arguments: Any) -> Any:
        rates = written(*arguments)
        if not isinstance(rates, Mapping):
            return rates
        for each in (each for each in delayed if each.name in rates):
            raise InputError(f'returns "{each.name}", which is delayed and so has no equation. Leave it out.')
        return {**rates, **dict.fromkeys(names(delayed), 0.0)}

    dynamics.__wrapped__ = written  # type: ignore[attr-defined]
    return dataclasses.replace(system, states=states, dynamics=dynamics)


def with_histories(system: System) -> System:
    """Of a frozen system. Those last points get their histories, at the declared orders or else at the first."""
    bare = [each.declared for each in chains_of(system) if each.order == 1]
    if not bare:
        return system
    others = len(system.states) - len(bare)
    first = next((each for each in _FIRST_ORDERS if others + each * len(bare) < LARGE), _FIRST_ORDERS[-1])
    return with_orders(system, _within_the_limit(system, {each.name: first for each in bare if not each.order}))


def chains_of(system: System) -> list[Chain]:
    labels = names(system.states)
    points = [(place, each) for place, each in enumerate(system.states) if isinstance(each, Past)]
    chains = []
    for declared in (each.declared for _, each in points if not is_inner(each)):
        own = sorted((each.share, place) for place, each in points if each.declared.name == declared.name)
        chains.append(Chain(declared, labels.index(declared.state), [place for _, place in own]))
    return chains


def orders_of(system: System) -> dict[str, int]:
    return {each.declared.name: each.order for each in chains_of(system)}


def finer_orders(system: System, factor: float = _FINER, declared_too: bool = False) -> dict[str, int]:
    """As far as the limit on the states allows. An order that the user has declared stays, unless `declared_too`."""
    free = [each for each in chains_of(system) if declared_too or not each.declared.order]
    return _within_the_limit(system, {each.declared.name: math.ceil(factor * each.order) for each in free})


def with_orders(system: System, orders: Mapping[str, int]) -> System:
    """The same delays, with so many points each. The system is frozen, and the result has yet to be."""
    if orders == orders_of(system):
        return system
    kept = [each for each in system.states if not is_inner(each)]
    dropped = names(list(filter(is_inner, system.states)))
    chains = [[*_inner_points(last, orders[last.name]), last] for last in kept if isinstance(last, Past)]

    def dynamics(x: Any, u: Any, p: Any, t: Any, *noise: Any) -> Any:
        # Only their own rates read the points that are dropped.
        states = dict.fromkeys(dropped, tf.zeros_like(t)) | {name: x[name] for name in names(kept)}
        rates = {name: rate for name, rate in system.dynamics(states, u, p, t, *noise).items() if name not in dropped}
        for points in chains:
            rates |= _rates(points, x, p)
        return rates

    symbols = "xuptw" if takes_noise(system.dynamics, "dynamics") else "xupt"
    states = [*kept, *(each for points in chains for each in points[:-1])]
    return dataclasses.replace(system, states=states, dynamics=with_arguments(dynamics, symbols))


def _within_the_limit(system: System, wanted: Mapping[str, int]) -> dict[str, int]:
    """All the orders. Those that are wanted are lowered alike until they fit."""
    chains = chains_of(system)
    present = {each.declared.name: max(each.order, each.declared.order or LEAST_ORDER) for each in chains}
    room = limits.MAX_STATES - len(system.states) + sum(each.order for each in chains)
    for most in range(max(wanted.values(), default=0), -1, -1):
        orders = {name: max(min(wanted.get(name, 0), most), order) for name, order in present.items()}
        if sum(orders.values()) <= room:
            return orders
    raise InputError(
        f'System "{system.name}": its delays need {sum(present.values())} states, and beside the others the limit of '
        f"{limits.MAX_STATES} leaves {room}. Use fewer delays or lower orders."
    )


def _last_point(delayed: Delayed, states: Mapping[str, Any], system: System) -> Past:
    source = states[delayed.state]
    arguments = {"p": names(system.parameters), "t": ["t"]}
    functions: dict[str, Any] = {
        field: frozen(value, f'{field} of "{delayed.name}"', {symbol: arguments[symbol] for symbol in symbols})
        for field, symbols in (("by", "p"), ("before", "pt"))
        if callable(value := getattr(delayed, field))
    }
    steady = source.initial == "steady" and delayed.before is None
    return Past(
        delayed.name,
        initial="steady" if steady else FROM_HISTORY,
        process_noise=0.0,
        unit=source.unit,
        declared=dataclasses.replace(delayed, **functions),
    )


def _inner_points(last: Past, order: int) -> list[Past]:
    shares = enumerate(radau.points(order)[1:-1].tolist(), 1)
    return [dataclasses.replace(last, name=f"{last.name}{MARK}{number}", share=share) for number, share in shares]


def _rates(points: Sequence[Past], x: Any, p: Any) -> dict[str, tf.Tensor]:
    """From differences, so that a constant history has no rate at all. NaN where the delay is not positive."""
    declared = points[-1].declared
    delay = _value(declared.by, p)
    pace = tf.where(delay > 0, 1 / delay, np.float64("nan")) if callable(declared.by) else 1 / delay
    offsets = tf.stack([x[each.name] for each in points]) - x[declared.state]
    with tf.name_scope(SMOOTH):
        rates = tf.constant(radau.transport(len(points))[:, 1:]) @ offsets
    return dict(zip(names(points), tf.unstack(pace * rates), strict=True))


def _value(value: Any, parameters: Any) -> Any:
    return value(parameters) if callable(value) else value
