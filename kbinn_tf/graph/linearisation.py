"""A system's equations and their Jacobians as TensorFlow functions, built once for each distinct model."""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.algebra import LARGE, floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.constraints import Constraints
from kbinn_tf.graph.delays import History
from kbinn_tf.graph.freezing import arguments_of_system, frozen_system
from kbinn_tf.graph.sensors import Sensors
from kbinn_tf.graph.simplification import pointwise_function
from kbinn_tf.graph.support import check_equation
from kbinn_tf.graph.switches import Switches, Turns
from kbinn_tf.graph.tracing import equation_of, formula_of
from kbinn_tf.graph.triggers import Triggers
from kbinn_tf.model.parts import QuaternionEntry, RotationAxis, bounds
from kbinn_tf.model.rotations import turn_between
from kbinn_tf.model.system import System, names, noise_sources, takes_noise

_CACHED_MODELS = 16
Built = TypeVar("Built")
Tensors = list[tf.Tensor]


class Linearisation(NamedTuple):
    """f with A, ∂f/∂θ and G, or g with C, ∂g/∂θ and V, at zero noise. `noise` is None where it is additive."""

    value: tf.Tensor  # [results, points]
    state: tf.Tensor  # [results, states, points]
    parameter: tf.Tensor  # [results, parameters, points]
    noise: tf.Tensor | None  # [results, sources, points]


class Model:
    """What the engine knows of a system: its equations, but none of its guesses, events or noise levels.

    `rate`, `dynamics`, `output` and `measurement` take x [states, points], u [inputs, points],
    p [parameters, points] and t [points]. `initial` takes p.
    """

    def __init__(self, system: Any) -> None:
        """Of a frozen system."""
        states = names(system.states)
        outputs = names(system.outputs)
        parameters = names(system.parameters)
        self.states = len(states)
        # Its covariance is then compiled as loops, and so dear that the search saves passes. See docs/method.md.
        self.large = self.states >= LARGE
        self.outputs = len(outputs)
        self.inputs = len(system.inputs)
        self.parameters = len(parameters)
        self.angles = tuple(bool(output.angle) for output in system.outputs)
        self.holds = tuple(signal.hold for signal in system.inputs)
        self.linear_holds = tuple(hold in ("linear", "cubic") for hold in self.holds)  # a cubic adds bends to that line
        self.cubic = any(signal.hold == "cubic" for signal in system.inputs)
        self.lower, self.upper = np.array([bounds(state) for state in system.states]).T
        self.bounded = bool(np.isfinite([self.lower, self.upper]).any())
        self.read_states = None if system.measurement else tuple(states.index(name) for name in outputs)
        self.noisy_dynamics = takes_noise(system.dynamics, "dynamics")
        # By the user, as a part of the model.
        self.written_noise = getattr(system, "written_noise", self.noisy_dynamics)
        sources = noise_sources(system.states, system.inputs)
        self.sources = len(sources)  # of process noise
        self.turning = np.array([isinstance(each, QuaternionEntry) for each in system.states])
        self.rotation_axes = np.array([isinstance(each, RotationAxis) for each in system.outputs])
        # Where each rotation's quaternion begins among the states, and its rotation vector among the outputs.
        self.quaternions = tuple(np.flatnonzero(self.turning)[::4].tolist())
        self.rotation_outputs = tuple(np.flatnonzero(self.rotation_axes)[::3].tolist())
        self.noisy_measurement = system.measurement is not None and takes_noise(system.measurement, "measurement")
        self.sensors = Sensors(system.outputs, parameters)
        self.levels = len(self.sensors.owners)

        common = arguments_of_system(system)
        written = equation_of(system.dynamics, "dynamics", common | ({"w": sources} if self.noisy_dynamics else {}))
        self.constraints = Constraints(system, written)
        self.history = History(system)
        # Those that follow from the others, and so have no noise and no missing force of their own.
        self.dependent = self.constraints.roots | self.history.points
        self.f = self.constraints.under(written)
        sloping = [self.states + index for index, linear in enumerate(self.linear_holds) if linear]
        self._clock = [*sloping, self.states + self.inputs + self.parameters]
        self.triggers = Triggers(system.triggers, common, self.constraints.under)
        self.g = None
        if system.measurement is not None:
            arguments = common | ({"v": outputs} if self.noisy_measurement else {})
            self.g = self.constraints.under(equation_of(system.measurement, "measurement", arguments))
        self._initial = {
            index: formula_of(state.initial, f'the initial value of "{state.name}"', parameters)
            for index, state in enumerate(system.states)
            if callable(state.initial)
        }
        self.computed_initial = tuple(self._initial)
        self.built: dict[Any, Any] = {}
        self.lock = threading.RLock()

    def check(self) -> None:
        """Refuses now what would otherwise go wrong part-way through a run, or at its export."""
        self.constraints.check_index()
        for equation in filter(None, (self.f, self.g, *self.sensors.formulas.values(), *self.triggers.equations)):
            check_equation(equation, compiled=True)
        for equation in self._initial.values():
            check_equation(equation, compiled=False)

    @functools.cached_property
    def switches(self) -> Switches:
        return Switches(self.f, self._clock)

    @functools.cached_property
    def fingerprint(self) -> tuple[Any, ...]:
        equations = [self.f, self.g, *self._initial.values(), *self.sensors.formulas.values(), *self.triggers.equations]
        return (
            (self.states, self.inputs, self.parameters, self.angles, self.holds, self.read_states),
            (self.noisy_dynamics, self.noisy_measurement, self.computed_initial),
            (self.written_noise, self.sources, self.quaternions, self.rotation_outputs),
            (self.cubic, *self.lower, *self.upper, *self.triggers.directions.flat, *self.triggers.sets.flat),
            (*self.constraints.places, self.history.fingerprint()),
            (self.triggers.from_trigger_time, self.triggers.persistent),
            (self.sensors.kinds, self.sensors.shapes, tuple(self.sensors.formulas), *self.sensors.limits),
            *(equation and equation.fingerprint() for equation in equations),
        )

    @functools.cached_property
    def timed(self) -> bool:
        """Whether any equation reads the time."""
        return self.reads(self.states + self.inputs + self.parameters)

    def reads(self, argument: int) -> bool:
        return any(each and each.reads(argument) for each in (self.f, self.g, *self.triggers.equations))

    @property
    def sticks(self) -> bool:
        """Whether a state can be stuck at a jump or a trigger, where every substep is a short one."""
        return self.switches.jumps or bool(self.triggers)

    @functools.cached_property
    def trigger_levels(self) -> Callable[..., Linearisation]:
        """As `dynamics`, for each trigger's `when`. `parameter` holds the slopes in u, and last in t."""
        return self._function(lambda at: [h(at)[0] for h in self.triggers.levels], 0, _linearise_in_time, taped=True)

    @functools.cached_property
    def trigger_branches(self) -> Callable[..., tf.Tensor] | None:
        """Those of all the levels, as `rate` takes its arguments. None if they have none."""
        turns = list(filter(None, (Turns(each, [*range(self.states), *self._clock]) for each in self.triggers.levels)))

        def branches(equation: Any, x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors) -> tf.Tensor:
            return tf.concat([each([*x, *u, *p, t]) for each in turns], 0)

        return self._function(self.f, 0, branches) if turns else None

    @functools.cached_property
    def trigger_resets(self) -> list[Callable[..., Linearisation]]:
        """Likewise the states after each one's jump."""
        return [self._function(each, 0, _linearise_in_time, taped=True) for each in self.triggers.resets]

    @property
    def trigger_functions(self) -> list[Callable[..., Linearisation]]:
        return [self.trigger_levels, *self.trigger_resets] if self.triggers else []

    @functools.cached_property
    def timing_parameters(self) -> list[int]:
        """Those that may move the instant of a jump or kink."""
        return [each for each in range(self.parameters) if self.switches.moved_by(self.states + self.inputs + each)]

    @functools.cached_property
    def rate(self) -> Callable[..., tf.Tensor]:
        return self._function(self.f, self.sources * self.noisy_dynamics, _evaluate)

    @functools.cached_property
    def dynamics(self) -> Any:
        """A concrete function that gives a `Linearisation`."""
        return self._function(self.f, self.sources * self.noisy_dynamics, _linearise, taped=True)

    @functools.cached_property
    def weighted_dynamics(self) -> Callable[..., Tensors]:
        """At one point, with a fifth argument c [states, 1]: f, and the slopes of cᵀf in x, in θ and in the noise."""

        def weighted(x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, t: tf.Tensor, weights: tf.Tensor) -> Tensors:
            noise = tf.zeros([self.sources * self.noisy_dynamics, 1], tf.float64)
            with tf.GradientTape() as tape:
                tape.watch([x, p, noise])
                rates = _evaluate(self.f, tf.unstack(x), tf.unstack(u), tf.unstack(p), t, tf.unstack(noise))
            return [rates, *tape.gradient(rates, [x, p, noise], weights, unconnected_gradients="zero")]

        x = floats(self.states, 1)
        return graph_function(weighted, x, floats(self.inputs, 1), floats(self.parameters, 1), floats(1), x)

    @functools.cached_property
    def steered_dynamics(self) -> Callable[..., Linearisation]:
        """As `dynamics`, but `parameter` holds B = ∂f/∂u."""
        return self._function(self.f, self.sources * self.noisy_dynamics, _linearise_in_inputs, taped=True)

    @functools.cached_property
    def steered_measurement(self) -> Callable[..., Linearisation]:
        """As `measurement`, but `parameter` holds D = ∂g/∂u."""
        noises = self.outputs * self.noisy_measurement
        return self._function(self.g or self._read, noises, _linearise_in_inputs, taped=True)

    @functools.cached_property
    def state_branches(self) -> Callable[..., tf.Tensor]:
        """The branches of the dynamics that depend on a state."""

        def branches(equation: Any, x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors) -> tf.Tensor:
            return self.switches.of_state([*x, *u, *p, t, *noise])

        return self._function(self.f, self.sources * self.noisy_dynamics, branches)

    @functools.cached_property
    def timed_branches(self) -> Callable[..., tuple[tf.Tensor, tf.Tensor]]:
        """(u, u', p, start, time since) → the other branches, and those of them that are jumps or kinks."""

        def branches(u: tf.Tensor, slope: tf.Tensor, p: tf.Tensor, start: tf.Tensor, at: tf.Tensor) -> Any:
            def arguments(at: tf.Tensor) -> Tensors:
                unused = [tf.zeros_like(start)] * self.states
                return [
                    *unused,
                    *tf.unstack(u + slope * at),
                    *tf.unstack(p),
                    start + at,
                    *unused[:1] * self.sources * self.noisy_dynamics,
                ]

            breaks = self.switches.breaks_of_time(arguments(at)) if self.switches.breaks else at[None][:0]
            return self.switches.of_time(arguments, at), breaks

        inputs = floats(self.inputs, None)
        return graph_function(branches, inputs, inputs, floats(self.parameters, None), floats(None), floats(None))

    @functools.cached_property
    def output(self) -> Callable[..., tf.Tensor]:
        return self._function(self.g or self._read, self.outputs * self.noisy_measurement, _evaluate)

    @functools.cached_property
    def measurement(self) -> Callable[..., Linearisation]:
        def linearise(equation: Any, x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors) -> Linearisation:
            g = _linearise(equation, x, u, p, t, noise)
            stacked = tf.stack(p) if self.sensors.formulas else t
            return g._replace(noise=self.sensors.gain(g.value, stacked, g.noise)) if self.sensors.scaled else g

        return self._function(self.g or self._read, self.outputs * self.noisy_measurement, linearise, taped=True)

    @functools.cached_property
    def initial(self) -> Callable[[tf.Tensor], Linearisation]:
        """The initial values of the states in `computed_initial`, and their derivatives in the parameters."""

        def equation(arguments: list[tf.Tensor]) -> list[tf.Tensor]:
            return [each(arguments)[0] for each in self._initial.values()]

        def initial(p: tf.Tensor) -> Linearisation:
            return _linearise(equation, [], [], tf.unstack(p), tf.reduce_sum(p[:0], 0), [])

        return pointwise_function(initial, [self.parameters])

    @functools.cached_property
    def consistent(self) -> Callable[..., tf.Tensor]:
        """The states, with the algebraic ones solved. It takes the arguments of `rate`."""
        if not self.constraints:
            return lambda x, *_: x
        return self._function(self._with_roots, 0, _evaluate)

    @functools.cached_property
    def consistent_slopes(self) -> Callable[..., Linearisation]:
        return self._function(self._with_roots, 0, _linearise, taped=True)

    @functools.cached_property
    def started(self) -> Callable[..., Linearisation]:
        """Likewise the states at a record's start, with the histories of the delays filled in."""

        def equation(arguments: list[tf.Tensor]) -> list[tf.Tensor]:
            return self.history.started(
                arguments[: self.states], arguments[self.states + self.inputs : -1], arguments[-1]
            )

        return self._function(equation, 0, _linearise, taped=True)

    def solved(self, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: np.ndarray, where: str = "") -> np.ndarray:
        """`consistent` on arrays that have the points first. With `where`, it is an error if no point has its roots."""
        if not self.constraints:
            return x
        point = [each.T for each in (x, u, np.broadcast_to(p, (len(t), self.parameters)), t)]
        states = self.consistent(*(tf.constant(each, tf.float64) for each in point)).numpy().T
        if where and not np.isfinite(states).all(axis=1).any():
            raise InputError(
                f"{where}: the constraint of {self.constraints.rootless(np.vstack(point))} has no root that can be "
                "reached from its guess. Check its equation, the parameters and the other states' starts, or give "
                "kb.Algebraic a guess nearer to the root."
            )
        return states

    def _with_roots(self, arguments: list[tf.Tensor]) -> list[tf.Tensor]:
        return self.constraints.solved(arguments)[: self.states]

    def inside(self, x: tf.Tensor) -> tf.Tensor:
        """States [states, points] moved to within their bounds. NaN stays NaN."""
        if not self.bounded:
            return x
        lower = self.lower[:, None]
        upper = self.upper[:, None]
        return tf.where(x < lower, lower, tf.where(x > upper, upper, x))

    def residuals(self, samples: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        """Their differences, with the outputs last: modulo 2π for an angle, and the turn between two rotations."""
        errors = samples - outputs
        errors = np.where(self.angles, (errors + np.pi) % (2 * np.pi) - np.pi, errors)
        for first in self.rotation_outputs:
            own = slice(first, first + 3)
            errors[..., own] = turn_between(outputs[..., own], samples[..., own])
        return errors

    def with_unit_quaternions(self, states: np.ndarray) -> np.ndarray:
        """For states on the last axis."""
        return states / np.sqrt(4 * self.alike(states**2, elsewhere=0.25)) if self.quaternions else states

    def alike(self, values: np.ndarray, elsewhere: float | None = None) -> np.ndarray:
        """With their mean for each of a quaternion's four, so that no attitude is preferred. The states are last."""
        found = values.copy() if elsewhere is None else np.full_like(values, elsewhere)
        for first in self.quaternions:
            found[..., first : first + 4] = values[..., first : first + 4].mean(axis=-1, keepdims=True)
        return found

    def is_held(self, x: tf.Tensor, rate: tf.Tensor) -> tf.Tensor:
        """Which states are at a bound with their rate pointing outwards, and so stay there."""
        return ((x <= self.lower[:, None]) & (rate < 0)) | ((x >= self.upper[:, None]) & (rate > 0))

    def _read(self, arguments: list[tf.Tensor]) -> list[tf.Tensor]:
        return [arguments[index] for index in self.read_states or ()]

    def _function(
        self, equation: Callable[..., list[tf.Tensor]], noises: int, method: Callable[..., Any], taped: bool = False
    ) -> Any:
        def function(x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, t: tf.Tensor) -> Any:
            noise = [tf.zeros_like(t) for _ in range(noises)]
            return method(equation, tf.unstack(x), tf.unstack(u), tf.unstack(p), t, noise)

        shapes: list[list[int]] = [[self.states], [self.inputs], [self.parameters], []]
        if taped:
            return pointwise_function(function, *shapes)
        return graph_function(function, *(floats(*shape, None) for shape in shapes))


def once_per_model(build: Callable[..., Built]) -> Callable[..., Built]:
    """Keeps what `build(model, *arguments)` returns with the model, so that it is traced and compiled once."""

    @functools.wraps(build)
    def cached(model: Model, *arguments: Any) -> Built:
        with model.lock:
            if (build, arguments) not in model.built:
                model.built[build, arguments] = build(model, *arguments)
            return model.built[build, arguments]

    return cached


_models: OrderedDict[Hashable, Model] = OrderedDict()
_models_lock = threading.Lock()


def model_of(system: System, derived: bool = False) -> Model:
    """The system's checked model, shared with every earlier system whose functions left the same traces.

    One that is `derived` from a checked system needs no check of its own.
    """
    model = Model(frozen_system(system))
    with _models_lock:
        if model.fingerprint not in _models and not derived:
            model.check()
        model = _models.pop(model.fingerprint, model)
        _models[model.fingerprint] = model
        if len(_models) > _CACHED_MODELS:
            _models.popitem(last=False)
    return model


def _evaluate(
    equation: Callable[..., Tensors], x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors
) -> tf.Tensor:
    return tf.stack([_spread(result, t) for result in equation([*x, *u, *p, t, *noise])])


def _linearise(
    equation: Callable[..., Tensors], x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors
) -> Linearisation:
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([x, p, noise])
        results = [_spread(result, t) for result in equation([*x, *u, *p, t, *noise])]
    # Points are independent, so the gradient of one result's sum is a row of every point's Jacobian.
    rows = [tape.gradient(result, [x, p, noise]) for result in results]
    zero = tf.zeros_like(t)

    def jacobian(block: int) -> tf.Tensor:
        if not rows[0][block]:
            return tf.zeros([len(rows), 0, tf.size(t)], tf.float64)
        return tf.stack([tf.stack([zero if entry is None else entry for entry in row[block]]) for row in rows])

    return Linearisation(tf.stack(results), jacobian(0), jacobian(1), jacobian(2) if noise else None)


def _linearise_in_inputs(
    equation: Callable[..., Tensors], x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors
) -> Linearisation:
    return _linearise(lambda _: equation([*x, *u, *p, t, *noise]), x, [], u, t, [])


def _linearise_in_time(
    equation: Callable[..., Tensors], x: Tensors, u: Tensors, p: Tensors, t: tf.Tensor, noise: Tensors
) -> Linearisation:
    return _linearise(lambda _: equation([*x, *u, *p, t]), x, [], [*u, t], t, [])


def _spread(result: tf.Tensor, t: tf.Tensor) -> tf.Tensor:
    return result if result.shape.as_list() == t.shape.as_list() else result + tf.zeros_like(t)
