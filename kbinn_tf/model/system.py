"""A differential equation with unknown parameters."""

import dataclasses
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.model.components import Group, by_component
from kbinn_tf.model.dependent import Algebraic, Delayed, check_delays, check_movable, is_dependent
from kbinn_tf.model.events import Event, Trigger, check_states, listed_events
from kbinn_tf.model.functions import Curve, Network
from kbinn_tf.model.hidden import MARK, Hidden
from kbinn_tf.model.parts import (
    Input,
    LogarithmicOutput,
    OptionalOutput,
    Output,
    Parameter,
    Part,
    State,
    bounds,
    components_of,
    group_of,
)

Equation = Callable[..., Mapping[str, Any]]


@dataclass(frozen=True)
class System:
    """x' = dynamics(x, u, p, t[, w]) and y = measurement(x, u, p, t[, v]).

    Both functions read tensors by attribute and return a dict by state or output name. Without the fifth
    argument noise is additive. Without `measurement`, an output reads the state of its name. `events` happen in
    every record, and `triggers` wherever the state meets them. `parameters` may also hold a `Curve` or a `Network`,
    and `states` a `Delayed` or an `Algebraic`.

    If a part is a vector, an array or a rotation, or an input has noise, the functions see one point: a scalar has
    rank 0. Otherwise each tensor holds many points.
    """

    name: str
    states: Sequence[Any]  # of State, Delayed and Algebraic
    parameters: Sequence[Any]  # of Parameter, Curve and Network
    dynamics: Equation
    outputs: Sequence[Output]
    inputs: Sequence[Input] = ()
    measurement: Equation | None = None
    events: Sequence[Event] = ()
    triggers: Sequence[Trigger] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"The system's name is {self.name!r}. Give it a non-empty string.")
        self._check_parts("states", State, 1, limits.MAX_STATES)
        self._check_parts("parameters", Parameter, 0, limits.MAX_PARAMETERS)
        self._check_parts("outputs", Output, 1, limits.MAX_CHANNELS)
        self._check_parts("inputs", Input, 0, limits.MAX_CHANNELS)
        object.__setattr__(self, "events", listed_events(self.events, f'System "{self.name}"'))
        check_states(self.events, self._state_names(), f'System "{self.name}"')
        self._check_amounts()
        self._check_triggers()
        check_delays(self.states, f'System "{self.name}"')
        check_movable((*self.events, *self.triggers), self.states, f'System "{self.name}"')
        takes_noise(self.dynamics, "dynamics")
        if self.measurement is not None:
            own_noise = takes_noise(self.measurement, "measurement")
            plain = (each for each in flat_parts(self)["outputs"] if not isinstance(each, LogarithmicOutput))
            for each in plain:
                if own_noise and each.noise != "additive":
                    raise InputError(
                        f'System "{self.name}": the output "{each.name}" has noise="{each.noise}", but measurement '
                        "adds the noise itself, from its fifth argument. Leave out one of the two."
                    )
            return
        states = {each.name: each for part in self.states for each in (part, *components_of(part))}
        for output in self.outputs:
            if output.name not in states:
                raise InputError(
                    f'System "{self.name}": the output "{output.name}" is not a state. '
                    f"{suggest(output.name, names(self.states))} Or give a measurement function."
                )
            if _shape_text(output) != _shape_text(states[output.name]):
                raise InputError(
                    f'System "{self.name}": the output "{output.name}" has the shape {_shape_text(output)}, but the '
                    f"state has {_shape_text(states[output.name])}. Declare both alike, or give a measurement."
                )

    def with_parameters(
        self,
        guess: "Mapping[str, float] | Any" = None,
        fix: Mapping[str, float] | None = None,
        free: Sequence[str] | None = None,
    ) -> "System":
        """A copy with other guesses, with those in `fix` held at the given values, and those in `free` estimated.

        `guess` may be a result. Each parameter that it has and that is estimated here then starts from its value.
        """
        parameters = {parameter.name: parameter for parameter in self.parameters}
        free = [free] if isinstance(free, str) else list(() if free is None else free)
        if hasattr(guess, "status"):
            guess = dataclasses.replace(self, parameters=flat_parts(self)["parameters"])._guesses_from(guess, free)
        if any(map(group_of, self.parameters)):
            return self._with_entries(guess, fix, free)
        for name in free:
            if name in (fix or {}):
                raise InputError(f'System "{self.name}": "{name}" is both fixed and freed. Keep one of the two.')
        for name in [*(guess or {}), *(fix or {}), *free]:
            if name not in parameters:
                raise InputError(f'System "{self.name}" has no parameter "{name}". {suggest(name, parameters)}')
        for name in [*(fix or {}), *free]:
            if not isinstance(parameters[name], Parameter):
                raise InputError(f'"{name}" is a function, and is always estimated. For a known one, call a kb.Table.')
        for name, value in (guess or {}).items():
            changes = {"model": value, "units": None} if isinstance(parameters[name], Network) else {"guess": value}
            parameters[name] = dataclasses.replace(parameters[name], **changes)
        for name, value in (fix or {}).items():
            parameters[name] = dataclasses.replace(parameters[name], guess=value, fixed=True, _held=True)
        for name in free:
            parameters[name] = dataclasses.replace(parameters[name], fixed=False)
        return dataclasses.replace(self, parameters=tuple(parameters.values()))

    def _with_entries(self, guess: Any, fix: Any, free: Sequence[str]) -> "System":
        """For arrays, which may be named as a whole or by entry. Their entries are changed as scalars, and joined."""
        entries = flat_parts(self)["parameters"]
        groups = {each.name: group_of(each) for each in self.parameters}
        changed = dataclasses.replace(self, parameters=entries).with_parameters(
            by_component(guess, names(entries), "The guess of"),
            by_component(fix, names(entries), "The value of"),
            [entry for name in free for entry in getattr(groups.get(name), "names", [name])],
        )
        by_name = {each.name: each for each in changed.parameters}
        parameters = [_joined(each, by_name) if group_of(each) else by_name[each.name] for each in self.parameters]
        return dataclasses.replace(self, parameters=parameters)

    def _state_names(self) -> list[str]:
        return list(dict.fromkeys([*names(self.states), *names(flat_parts(self)["states"])]))

    def _check_amounts(self) -> None:
        scalars = names(flat_parts(self)["states"])
        for event in (each for each in self.events if any(isinstance(v, tuple) for v in each.amounts.values())):
            by_component(
                {name: each for name, each in event.amounts.items() if not callable(each)},
                scalars,
                f"{event.title}: its amount for",
            )

    def _guesses_from(self, result: Any, freed: Sequence[str]) -> dict[str, Any]:
        """Within the bounds. A `per_record` parameter gets the mean of its records."""
        if result.status == "failed":
            raise InputError("That fit failed, so it has no values to go on from. Give guesses by name.")
        result = getattr(result, "result", result)
        guesses = {}
        estimates = result.parameters
        for each in (each for each in self.parameters if each.name in result.functions):
            if not isinstance(each, Parameter):
                learnt = result.functions[each.name]
                guesses[each.name] = learnt.model if isinstance(each, Network) else learnt
        for each in (each for each in self.parameters if isinstance(each, Parameter)):
            own = [each.name] if each.name in estimates else [n for n in estimates if n.startswith(f"{each.name}[")]
            if own:
                lower, upper = bounds(each)
                guesses[each.name] = min(max(sum(estimates[name].value for name in own) / len(own), lower), upper)
        if self.parameters and not guesses:
            raise InputError(f'System "{self.name}" has none of that result\'s parameters. Give guesses by name.')
        held = {each.name for each in self.parameters if each.fixed} - set(freed)
        return {name: value for name, value in guesses.items() if name not in held}

    def _check_triggers(self) -> None:
        given: Any = [self.triggers] if isinstance(self.triggers, Trigger) else self.triggers or ()
        where = f'System "{self.name}"'
        states = self._state_names()
        triggers = tuple(given) if hasattr(given, "__iter__") else (given,)
        if not all(isinstance(each, Trigger) for each in triggers):
            raise InputError(f"{where}: triggers must be a list such as [kb.Trigger(when, set)].")
        if len(triggers) > limits.MAX_TRIGGERS:
            raise InputError(f"{where} has {len(triggers)} triggers; the limit is {limits.MAX_TRIGGERS}. Use fewer.")
        for name in (name for each in triggers for name in each.set if name not in states):
            raise InputError(f'{where}: a trigger sets "{name}", which is no state. {suggest(str(name), states)}')
        object.__setattr__(self, "triggers", triggers)

    def _check_parts(self, field: str, kind: type, least: int, most: int) -> None:
        given = getattr(self, field)
        where = f'System "{self.name}"'
        parts = tuple(given) if hasattr(given, "__iter__") else None
        kinds = (kind, *{Parameter: (Curve, Network), State: (Delayed, Algebraic)}.get(kind, ()))
        if parts is None or not all(isinstance(part, kinds) for part in parts):
            raise InputError(f'{where}: {field} must be a list such as [kb.{kind.__name__}("name", ...)].')
        if len(parts) < least:
            raise InputError(f"{where} has no {field}. Declare at least one kb.{kind.__name__}.")
        if kind is State and all(map(is_dependent, parts)):
            raise InputError(f"{where} has only delayed or algebraic states. Declare at least one kb.State.")
        scalars = [each for part in parts for each in components_of(part)]
        if sum(not isinstance(part, Hidden) for part in scalars) > most:
            raise InputError(f"{where} has {len(scalars)} {field}; the limit is {most}. Reduce the model.")
        declared = names([*scalars, *filter(group_of, parts)])
        for name in declared:
            if declared.count(name) > 1:
                raise InputError(f'{where}: two {field} are named "{name}". Rename one.')
        object.__setattr__(self, field, parts)


@dataclass(frozen=True)
class FlatSystem(System):
    """A system with vectors, after `graph.flattening` has rewritten it in scalars."""

    wholes: tuple[str, ...] = ()  # the names that were declared as vectors, arrays or rotations
    written_noise: bool = False  # whether the user's dynamics took w


def wholes_of(system: System) -> tuple[str, ...]:
    return system.wholes if isinstance(system, FlatSystem) else ()


def has_vectors(system: System) -> bool:
    """Whether its functions see one point."""
    parts = (*system.states, *system.inputs, *system.outputs, *system.parameters)
    noisy = any(each.noise_std is not None for each in system.inputs)
    return isinstance(system, FlatSystem) or noisy or any(map(group_of, parts))


def flat_parts(system: System) -> dict[str, list[Any]]:
    """The components of its states, inputs, outputs and parameters."""
    fields = ("states", "inputs", "outputs", "parameters")
    return {field: [each for part in getattr(system, field) for each in components_of(part)] for field in fields}


def noise_sources(states: Sequence[State], inputs: Sequence[Input]) -> list[str]:
    """The names in w: one for each state, and then for each input that has noise."""
    return [*names(states), *(f"{each.name}{MARK}noise" for each in inputs if each.noise_std)]


def _shape_text(part: Part) -> str:
    group = group_of(part)
    return "()" if group is None else "of a rotation" if group.is_rotation else str(group.shape)


def _joined(array: Parameter, entries: Mapping[str, Parameter]) -> Parameter:
    group = cast(Group, group_of(array))
    own = [entries[name] for name in group.names]
    fields = ("guess", "fixed", "_held")
    changes: dict[str, Any] = {field: group.joined([getattr(each, field) for each in own]) for field in fields}
    return dataclasses.replace(array, **changes)


def with_outputs(system: System, measured: Collection[str]) -> System:
    """Without the optional outputs that are not measured."""
    if not any(isinstance(each, OptionalOutput) and each.name in measured for each in system.outputs):
        return system
    kept = [each for each in system.outputs if each.name in measured or not isinstance(each, OptionalOutput)]
    plain = [Output(**vars(each)) if isinstance(each, OptionalOutput) else each for each in kept]
    return dataclasses.replace(system, outputs=plain)


def check_plain(system: System, subject: str) -> None:
    """Refuses functions and populations."""
    for each in flat_parts(system)["parameters"]:
        if not isinstance(each, Parameter) or isinstance(each, Hidden) or (each.varies and not each.fixed):
            name = each.owner if isinstance(each, Hidden) else each.name
            raise InputError(
                f'{subject} takes only plain parameters, and "{name}" is a function or varies. Put a kb.Table of '
                "its fitted values in a function's place, and leave out varies=True."
            )


def names(parts: Sequence[Part | Delayed | Algebraic]) -> list[str]:
    return [part.name for part in parts]


def takes_noise(function: Equation, role: str) -> bool:
    """Whether the function has the fifth argument, the noise."""
    noise = "w" if role == "dynamics" else "v"
    usage = f"{role} must be a function of (x, u, p, t) or (x, u, p, t, {noise})."
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        raise InputError(usage) from None
    arguments = list(signature.parameters.values())
    # A fifth argument with a default, such as g=9.81, is the user's constant unless it is named as noise.
    noisy = (
        len(arguments) > 4
        and arguments[4].kind in (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
        and (arguments[4].default is inspect.Parameter.empty or arguments[4].name == noise)
    )
    try:
        signature.bind(*range(5 if noisy else 4))
    except TypeError:
        raise InputError(f"{usage} It takes {signature}.") from None
    return noisy
