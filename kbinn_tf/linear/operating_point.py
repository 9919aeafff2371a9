"""Where a model is linearised: the point that the user gives, completed to an equilibrium, and its Jacobians."""

import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.components import QUATERNION, ROTATION_VECTOR, by_component
from kbinn_tf.model.dependent import Root
from kbinn_tf.model.parts import QuaternionEntry, check_within
from kbinn_tf.model.record import Record
from kbinn_tf.model.rotations import IDENTITY, composed, quaternions_of
from kbinn_tf.model.series import check_conditions, series_of
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.problem import linearise_at
from kbinn_tf.problem.steady import SteadyQuery, search_start, steady_states

# Equilibria are sought from so many starts, out to these multiples of the states' sizes in the records.
_STARTS = 24
_REACHES = 1.0, 3.0, 10.0
# In the states' sizes: two roots that are one, and a root that follows where its search began.
_SAME = 1e-5
# In the same: how far the records are taken to reach.
_VISITED = 4.0
# As shares of an argument's size. A smooth function's difference quotient nears its slope as the step shrinks.
_STEPS = np.array([1e-4, -1e-4, 1e-6, -1e-6])
_LISTED = 3


class Jacobians(NamedTuple):
    """Each has the points first."""

    rate: np.ndarray
    output: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def jacobians_at(model: Model, points: SteadyQuery) -> Jacobians:
    f, g = (linearise_at(function, *points[1:]) for function in (model.steered_dynamics, model.steered_measurement))
    return Jacobians(f.value, g.value, f.state, f.parameter, g.state, g.parameter)


def linear_at(model: Model, points: SteadyQuery) -> Jacobians:
    """With three states for each rotation: the small turn about the body's axes, away from where it is heading.

    Algebraic states are eliminated.
    """
    at = jacobians_at(model, points)
    if not model.quaternions and not model.constraints:
        return at
    lift = _lift(model, points.x)
    drift = _lift(model, at.rate) * model.turning[:, None]
    drop = np.linalg.pinv(lift)
    return at._replace(A=drop @ (at.A @ lift - drift), B=drop @ at.B, C=at.C @ lift)


def linear_states(system: System) -> list[str]:
    """The names of those states."""
    turns = dict(zip(QUATERNION, ROTATION_VECTOR, strict=False))
    labels = []
    for each in (each for each in system.states if not isinstance(each, Root)):
        whole, _, entry = each.name.removesuffix("]").rpartition("[")
        if not isinstance(each, QuaternionEntry):
            labels.append(each.name)
        elif entry in turns:
            labels.append(f"{whole}[{turns[entry]}]")
    return labels


def _lift(model: Model, states: np.ndarray) -> np.ndarray:
    """[points, states, linear states]: how the former move with the latter."""
    lift = np.tile(np.eye(model.states), (len(states), 1, 1))
    for first in model.quaternions:
        own = slice(first, first + 4)
        lift[:, own, own] = np.swapaxes(composed(states[:, None, own], np.eye(4) / 2), 1, 2)
    return lift[:, :, linear_places(model)]


def linear_places(model: Model) -> np.ndarray:
    """Which of the states have a place in a linear model."""
    kept = ~model.constraints.roots
    kept[[first + 3 for first in model.quaternions]] = False
    return kept


def operating_point(
    fitted: Fitted,
    record: int,
    inputs: Mapping[str, float] | None,
    state: Mapping[str, float] | None,
    constants: Mapping[str, float] | None,
    time: float | None,
) -> tuple[SteadyQuery, list[str]]:
    """As one point, whose `steady` marks the states that were sought. Also what the user should know of it."""
    system = fitted.system
    model = fitted.model
    where = "The operating point"
    inputs = by_component(inputs, names(system.inputs), f"{where}: the input")
    state = by_component(state, names(system.states), f"{where}: the state")
    constants = by_component(constants, names(system.parameters), f"{where}: the constant")
    given = {"inputs": inputs, "state": state}
    for argument, parts in (("inputs", system.inputs), ("state", system.states)):
        values = {} if given[argument] is None else given[argument]
        if not hasattr(values, "items"):
            raise InputError(f"{where}: {argument} is {values!r}. Give a dict of numbers by name.")
        for name, value in values.items():  # type: ignore[union-attr]
            if name not in names(parts):
                raise InputError(
                    f'{where}: {argument} has "{name}", which the system has not. {suggest(name, names(parts))}'
                )
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise InputError(f'{where}: {argument} gives {value!r} for "{name}". Give one finite number.')
    inputs = dict(inputs or {})
    state = dict(state or {})
    # At rest, a rotation may be anywhere.
    for first in model.quaternions:
        own = names(system.states[first : first + 4])
        if not state.keys() & set(own):
            state |= dict(zip(own, IDENTITY, strict=True))
        quaternions_of([state.get(name, 0.0) for name in own], (), f"{where}: the state")
    for each in system.states:
        check_within(each, state.get(each.name), f'{where}: "{each.name}"')
    if time is None and model.timed:
        raise InputError("The equations read the time, so their linear model changes with it. Give one, as time=0.")
    blank = series_of(Record([0.0 if time is None else time], {}, constants=constants, name=where), ["y"], [])
    check_conditions(blank, system.states, system.parameters)

    u = [inputs.get(name, 0.0) for name in names(system.inputs)]
    p = [blank.constants.get(*pair) for pair in zip(names(system.parameters), fitted.by_record[record], strict=True)]
    roots = model.constraints.roots
    near = np.where(roots, fitted.numbers.starts[record], fitted.scales.centre)
    x = [state.get(*pair) for pair in zip(names(system.states), near, strict=True)]
    steady = np.array([[name not in state for name in names(system.states)]]) & ~roots
    point = SteadyQuery(steady, np.array([x], float), np.array([u], float), np.array([p], float), blank.time)
    notes = list[str]()
    if steady.any():
        point, notes = _equilibrium(fitted, point)
    point = point._replace(x=model.solved(point.x, point.u, point.p, point.t, where))
    at = jacobians_at(model, point)
    _check_clear_of_triggers(fitted, point)
    if model.triggers:
        notes.append("The linear model holds only until a trigger fires.")
    _check_smooth(fitted, point, at)
    terms = abs(at.A[0]) @ abs(point.x[0]) + abs(at.B[0]) @ abs(point.u[0])
    moving = np.array(names(system.states))[
        (abs(at.rate[0]) > 1e-6 * (terms + fitted.scales.rate)) & ~model.history.inner
    ].tolist()
    if moving:
        notes.append(f"This is no equilibrium: the rate of {', '.join(moving)} is not zero. A and B leave that out.")
    return point, notes


def _equilibrium(fitted: Fitted, point: SteadyQuery) -> tuple[SteadyQuery, list[str]]:
    """The only one, or the only stable one. An angle's further turns do not count."""
    model = fitted.model
    centre, size, _ = fitted.scales
    steady = point.steady[0]
    spread = np.random.default_rng(0).uniform(-1, 1, (_STARTS, model.states))
    starts = np.vstack([centre, 0 * centre, *(centre + reach * size * spread for reach in _REACHES)])
    many = point.at(np.zeros(len(starts), int))
    many = many._replace(x=np.where(steady, search_start(starts, model.lower, model.upper), many.x))
    rest = steady_states(model, many)
    under = _described(fitted, point, ~steady)
    distance = np.max(abs(rest.states - centre) / size * steady, axis=1)
    found = np.argsort(distance)[: np.isfinite(distance).sum()]
    if not len(found):
        raise InputError(
            f"No equilibrium exists {under}: the rates do not all vanish anywhere, as when an integrator has a steady "
            "input, or a state rests against a bound or dry friction. Give other inputs, or the whole point in state=."
        )
    slopes = jacobians_at(model, many._replace(x=np.nan_to_num(rest.states))).A * size / size[:, None]
    distinct: list[int] = []
    for one in found.tolist():
        if not any(_is_same(rest.states[[one, other]], slopes[[one, other]], size) for other in distinct):
            distinct.append(one)
    stable = [each for each in distinct if rest.stable[each]]
    chosen = (stable or distinct)[0]
    nearest = point._replace(x=rest.states[chosen, None])
    # A root at which a slope vanishes, as that of −x³, is singular too. Only on a line of roots do the searches differ.
    loose = steady & (abs(rest.by_state[chosen] * size / size[:, None])[:, steady].max(axis=1) > _SAME)
    if loose.any() and len(distinct) > 1:
        name = fitted.system.states[int(np.argmax(loose))].name
        raise InputError(
            f"The equilibrium {under} is not unique: {', '.join(np.array(names(fitted.system.states))[loose])} can "
            f'rest anywhere on a line, as an integrator or a conserved total does. Give state={{"{name}": 0.0}}.'
        )
    listed = [_described(fitted, point._replace(x=rest.states[each, None]), steady, False) for each in distinct]
    # The records of a plant that is held upright lie far from where it would come to rest.
    elsewhere = distance[chosen] > _VISITED >= distance[distinct[0]]
    if len(stable or distinct) > 1 or elsewhere:
        raise InputError(
            f"The equilibrium {under} is not unique. There is one at {', and one at '.join(listed[:_LISTED])}. "
            "Choose one with state=."
        )
    others = [text for each, text in zip(distinct, listed, strict=True) if each != chosen][:_LISTED]
    return nearest, [f"This equilibrium is the stable one. There is another at {text}." for text in others[:1]]


def _check_clear_of_triggers(fitted: Fitted, point: SteadyQuery) -> None:
    if fitted.model.triggers:
        h = linearise_at(fitted.model.trigger_levels, *point[1:])
        for index in np.flatnonzero(abs(h.value[0]) <= _SAME * abs(h.state[0]) @ fitted.scales.size)[:1]:
            raise InputError(
                f"The operating point lies on trigger {index + 1}, where the state jumps and has no linear model. Give "
                "a point to one side of it, with state=."
            )


def _is_same(states: np.ndarray, slopes: np.ndarray, size: np.ndarray) -> bool:
    apart = states[0] - states[1]
    if np.all(abs(apart) <= _SAME * (size + abs(states[0]))):
        return True
    turned = np.all(abs(apart - 2 * np.pi * np.round(apart / (2 * np.pi))) <= _SAME * size)
    return bool(turned and np.allclose(slopes[0], slopes[1], rtol=0, atol=_SAME * abs(slopes).max()))


def _described(fitted: Fitted, point: SteadyQuery, states: np.ndarray, with_inputs: bool = True) -> str:
    system = fitted.system
    x = np.where(abs(point.x[0]) > 1e-9 * fitted.scales.size, point.x[0], 0.0)
    pairs = list(zip(names(system.inputs), point.u[0], strict=True)) * with_inputs
    pairs += itertools.compress(zip(names(system.states), x, strict=True), states & ~fitted.model.history.inner)
    text = ", ".join(f"{name} = {value:.4g}" for name, value in pairs)
    return text if not with_inputs else f"for {text}" if text else "of this model"


def _check_smooth(fitted: Fitted, point: SteadyQuery, at: Jacobians) -> None:
    """At a kink or a jump, the quotient to one side stays away from the slope however short the step is."""
    system = fitted.system
    n = fitted.model.states
    centre = np.r_[point.x[0], point.u[0]]
    sizes = np.r_[fitted.scales.size, fitted.numbers.input_size]
    moved = centre + (_STEPS[:, None, None] * np.diag(sizes)).reshape(-1, len(sizes))
    around = jacobians_at(fitted.model, point.at(np.zeros(len(moved), int))._replace(x=moved[:, :n], u=moved[:, n:]))
    slopes = np.block([[at.A[0], at.B[0]], [at.C[0], at.D[0]]]).T * sizes[:, None]
    value = np.r_[at.rate[0], at.output[0]]
    turned = fitted.model.residuals(around.output, at.output)
    changes = np.hstack(
        [around.rate - at.rate, np.where(fitted.model.rotation_axes, turned, around.output - at.output)]
    )
    quotients = changes.reshape(len(_STEPS), len(sizes), -1) / _STEPS[:, None, None]
    wide, narrow = abs(quotients - slopes).reshape(2, 2, len(sizes), -1).max(axis=1)
    rounding = 1e-14 / abs(_STEPS[-1]) * (abs(value) + (1 + abs(centre) / sizes) @ abs(quotients[0]))
    rough = ~(narrow <= 0.3 * wide + rounding + 1e-4 * abs(quotients[0]).max(axis=0))
    for argument, result in np.argwhere(rough)[:1].tolist():
        name = names([*system.states, *system.inputs])[argument]
        what = f'the rate of "{system.states[result].name}"' if result < n else f'"{system.outputs[result - n].name}"'
        raise InputError(
            f"The operating point lies on a kink: at {name} = {centre[argument]:.4g}, {what} has no single slope in "
            f'"{name}". Give a point a little to one side, with inputs= or state=.'
        )
