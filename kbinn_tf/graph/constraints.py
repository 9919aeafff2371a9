"""Algebraic states of index 1. Each equation that reads one solves the constraints first, so the engine sees an ODE.

The search for a root is a loop that no tape follows. One more Newton step from its end, z = z₀ − g_z⁻¹·g(x, z₀),
changes only the last digits, and has the derivatives of the implicit function theorem.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.algebra import apply
from kbinn_tf.graph.equation import Equation
from kbinn_tf.graph.simplification import Emitter, pointwise_function
from kbinn_tf.graph.support import trial_points
from kbinn_tf.graph.tracing import with_arguments
from kbinn_tf.graph.unrolling import Unroller
from kbinn_tf.model.dependent import Root
from kbinn_tf.model.system import System, flat_parts, names

# A residual as a share of the terms that cancel in it. The search ends at the first. Where rounding ends it sooner, as
# in single precision, the second still counts as a root.
_SOLVED = 1e-10
_NEARLY_SOLVED = 1e-5
# From the steep side of an exponential, each step gains only one e-fold.
_MOST_STEPS = 400
_SHORTENING = 4.0
_SHORTEST = 1e-12
# As a share of 1 + |guess|: how far the search moves from a guess at which the constraints have no slope.
_NUDGE = 1e-3
_SUMS = ("Add", "AddV2", "AddN", "Sub")
# A singular value of the equilibrated Jacobian that is only rounding.
_SINGULAR = 1e-12


class _RootSearch(NamedTuple):
    """Of the damped Newton method. Each has the points last."""

    root: tf.Tensor  # [roots]
    step: tf.Tensor  # [roots]
    inverse: tf.Tensor  # [roots, roots]
    errors: tf.Tensor  # [roots], as shares of their terms. Infinite until a point is accepted
    length: tf.Tensor  # of the next step
    active: tf.Tensor


def with_roots(system: System) -> System:
    """Of a system of scalars. An output that reads an algebraic state gets a measurement, which can then solve it."""
    states = flat_parts(system)["states"]
    roots = names([each for each in states if isinstance(each, Root)])
    if not roots:
        return system
    measured = names(system.outputs)
    measurement = system.measurement
    if measurement is None and not set(roots).isdisjoint(measured):
        measurement = with_arguments(lambda x, *_: {name: x[name] for name in measured}, "xupt")
    return dataclasses.replace(system, states=states, measurement=measurement)


class Constraints:
    """False if there are none. `dynamics` is as the user wrote it, with the residuals among its results."""

    def __init__(self, system: System, dynamics: Equation) -> None:
        self.places = [place for place, each in enumerate(system.states) if isinstance(each, Root)]
        self.roots = np.isin(np.arange(len(system.states)), self.places)
        self.dynamics = dynamics
        self._names = names(system.states)
        self.shared = sum(symbol != "w" for symbol, _ in dynamics.keys)  # x, u, p and t
        results = {self._names[place]: dynamics.trace.results[self._names[place]] for place in self.places}
        self.residuals = Equation(dataclasses.replace(dynamics.trace, results=results), dynamics.keys, dynamics.role)

    def __bool__(self) -> bool:
        return bool(self.places)

    @property
    def suspicion(self) -> str:
        """What a message adds to the causes of a run that ends early."""
        return f", or the constraint of {self._listed(self.places)} loses its root" if self else ""

    def under(self, equation: Equation) -> Equation:
        """The equation with the constraints solved. In the dynamics, the algebraic states get the rate zero."""
        if not any(map(equation.reads, self.places)):
            return equation
        return _Constrained(equation, self)

    @functools.cached_property
    def arguments(self) -> list[int]:
        """The others that the residuals read. The time is always among them, and is the last."""
        others = (place for place in range(self.shared - 1) if place not in self.places)
        return [*filter(self.residuals.reads, others), self.shared - 1]

    def solved(self, arguments: Sequence[tf.Tensor], noise: Sequence[tf.Tensor] = ()) -> list[tf.Tensor]:
        """x, u, p, t and any more, with the roots in their places. All are NaN where one of them does not exist."""
        found = self._search(arguments)
        exists = tf.reduce_all(found.errors <= _NEARLY_SOLVED, 0)
        near = tf.unstack(tf.where(exists, found.root, np.float64("nan")))
        point = self._point(arguments, near)
        point[self.shared : self.shared + len(noise)] = noise
        residuals = self.residuals(point)
        solved = list(arguments)
        for place, value, row in zip(self.places, near, tf.unstack(found.inverse), strict=True):
            solved[place] = value - sum(
                each * residual for each, residual in zip(tf.unstack(row), residuals, strict=True)
            )
        return solved

    def rootless(self, rows: np.ndarray) -> str:
        """The constraints that are left unsolved most often, for x, u, p and t by points."""
        errors = self._search(list(map(tf.constant, rows))).errors.numpy()
        failures = np.sum(~(errors <= _NEARLY_SOLVED), axis=1)
        return self._listed(np.array(self.places)[failures == failures.max()])

    def check_index(self) -> None:
        """Each residual must have an algebraic state of its own to be solved for."""
        if not self:
            return
        reading = np.array([self._results_reached(place) for place in range(len(self._names))]).T
        links = csr_array(reading[np.ix_(self.places, self.places)])
        for place in np.array(self.places)[maximum_bipartite_matching(links, "column") < 0][:1].tolist():
            raise InputError(self._of_a_higher_index(place, reading))
        points = trial_points(self.dynamics)
        slopes = self._linearised(*(tf.constant(points[each]) for each in (self.places, self.arguments)))[2].numpy()
        dependent = _dependent_rows(np.moveaxis(slopes, 2, 0))
        if dependent.any():
            raise InputError(
                f"The constraints of {self._listed(np.array(self.places)[dependent])} are not independent in the "
                "algebraic states, so their index is above 1, or one repeats another. Replace one by its derivative in "
                "time, or by the equation that is missing."
            )

    def _results_reached(self, place: int) -> list[bool]:
        reached = self.dynamics.downstream([place])
        return [tensor.name in reached for tensor in self.dynamics.trace.results.values()]

    def _of_a_higher_index(self, place: int, reading: np.ndarray) -> str:
        """The index is one more than the derivatives that it takes to reach an algebraic state."""
        title = f"The constraint of {self._listed([place])}"
        reached = reading[place]
        if (reached & self.roots).any():
            return (
                f"{title} reads only algebraic states that other constraints already decide, so the index is above 1. "
                "Replace one of them by its derivative in time."
            )
        for derivatives in range(1, len(reading)):
            reached = reached | reading[reached].any(axis=0)
            if (reached & self.roots).any():
                times = "once" if derivatives == 1 else "twice" if derivatives == 2 else f"{derivatives} times"
                return (
                    f"{title} has index {derivatives + 1}, and only index 1 is supported: it reads no algebraic state, "
                    f"so it cannot be solved for one. Differentiate it {times} in time, or choose states that keep it "
                    "by themselves, such as an angle."
                )
        return f"{title} reads no algebraic state, nor do its derivatives, so it has no index. Let it read its state."

    def _listed(self, places: Iterable[int]) -> str:
        return ", ".join(f'"{self._names[place]}"' for place in places)

    def _point(self, arguments: Sequence[tf.Tensor], roots: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """The arguments of the residuals, without noise."""
        point = list(arguments[: self.shared])
        for place, root in zip(self.places, roots, strict=True):
            point[place] = root
        return point + [tf.zeros_like(roots[0])] * (self.dynamics.arguments - self.shared)

    def _search(self, arguments: Sequence[tf.Tensor]) -> _RootSearch:
        """A step is shortened until it passes Deuflhard's natural monotonicity test (Newton Methods, section 3.3)."""
        given = [tf.stop_gradient(arguments[place]) for place in (*self.places, *self.arguments)]
        zero = tf.zeros_like(sum(given))
        start, others = tf.split(tf.stack([each + zero for each in given]), [len(self.places), len(self.arguments)])

        def iterate(count: tf.Tensor, before: _RootSearch) -> tuple[tf.Tensor, _RootSearch]:
            trial = before.root - before.length * before.step
            residuals, terms, _, inverse = self._linearised(trial, others)
            errors = tf.where(tf.equal(residuals, 0), np.float64(0), tf.abs(residuals) / terms)
            solved = tf.reduce_all(errors <= _SOLVED, 0)
            # The rounding of one that is solved must not hide the progress of a smaller one.
            residuals = tf.where(errors <= _SOLVED, np.float64(0), residuals)
            step = apply(inverse, residuals)
            closer = tf.reduce_sum(tf.square(apply(before.inverse, residuals)) - tf.square(before.step), 0) < 0
            accepted = before.active & (solved | (closer & tf.math.is_finite(tf.reduce_sum(step, 0))))
            inverse = tf.where(tf.math.is_finite(inverse), inverse, np.float64(0))
            now = [
                tf.where(accepted, new, old) for new, old in zip((trial, step, inverse, errors), before, strict=False)
            ]
            length = tf.where(accepted, np.float64(1), before.length / _SHORTENING)
            moving = tf.reduce_any(tf.not_equal(now[0] - length * now[1], now[0]), 0) & (length > _SHORTEST)
            after = _RootSearch._make([*now, length, before.active & ~solved & moving])
            return count + 1, tf.nest.map_structure(lambda new, old: tf.ensure_shape(new, old.shape), after, before)

        # The first trial is the start itself, and any trial passes the test against an inverse of zero.
        nudge = _NUDGE * (1 + tf.abs(start)) * np.linspace(1, 2, len(self.places))[:, None]
        nothing = tf.zeros_like(start)
        finite = tf.math.is_finite(tf.reduce_sum(start, 0) + tf.reduce_sum(others, 0))
        first = _RootSearch(start + nudge, nudge, nothing[:, None] + nothing, nothing + np.inf, zero + 1, finite)
        found = tf.while_loop(lambda count, now: (count < _MOST_STEPS) & tf.reduce_any(now.active), iterate, (0, first))
        return tf.nest.map_structure(tf.stop_gradient, found[1])

    @functools.cached_property
    def _linearised(self) -> Any:
        """From the roots and the other arguments: the residuals, the size of their terms, g_z and its inverse.

        That size bounds their rounding, so it lets a root be zero, and in any unit.
        """
        moving = self.residuals.downstream(self.places)
        sums = [
            each
            for each in self.residuals.operations
            if each.type in _SUMS and each.outputs[0].name in moving and each.outputs[0].shape.rank == 1
        ]

        def linearised(roots: tf.Tensor, others: tf.Tensor) -> list[tf.Tensor]:
            own = tf.unstack(roots)
            zero = tf.zeros_like(own[0])
            given = dict(zip(self.arguments, tf.unstack(others), strict=True))
            with tf.GradientTape(persistent=True) as tape:
                tape.watch(own)
                values = self.residuals.replay(self._point([given.get(at, zero) for at in range(self.shared)], own))
                residuals = [values[each.name] + zero for each in self.residuals.trace.results.values()]
            totals = [values[each.outputs[0].name] for each in sums]
            sizes = [*map(tf.abs, own), *(sum(tf.abs(values[term.name]) for term in each.inputs) for each in sums)]
            rows = [tape.gradient(each, [*own, *totals]) for each in residuals]
            terms = [
                sum((tf.abs(slope) * size for slope, size in zip(row, sizes, strict=True) if slope is not None), zero)
                for row in rows
            ]
            slopes = [row[: len(own)] for row in rows]
            jacobian = [[zero if each is None else each for each in row] for row in slopes]
            return [
                tf.stack(residuals),
                tf.stack(terms),
                tf.stack(list(map(tf.stack, jacobian))),
                _inverse(slopes, zero),
            ]

        return pointwise_function(linearised, [len(self.places)], [len(self.arguments)])


class _Constrained(Equation):
    def __init__(self, plain: Equation, constraints: Constraints) -> None:
        vars(self).update(vars(plain))
        self._plain = plain
        self._constraints = constraints
        self._is_dynamics = plain is constraints.dynamics

    @property
    def as_written(self) -> Equation:
        return self._plain

    def downstream(self, arguments: Iterable[int]) -> set[str]:
        given = list(arguments)
        moves_a_root = any(self._constraints.residuals.reads(each) for each in given if each < self._constraints.shared)
        return super().downstream([*given, *(self._constraints.places if moves_a_root else ())])

    def replay(self, arguments: Sequence[tf.Tensor]) -> dict[str, tf.Tensor]:
        noise = arguments[self._constraints.shared :] if self._is_dynamics else ()
        return super().replay(self._constraints.solved(arguments, noise))

    def __call__(self, arguments: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        results = super().__call__(arguments)
        for place in self._constraints.places if self._is_dynamics else ():
            results[place] = tf.zeros_like(arguments[place])
        return results


def _inverse(matrix: list[list[tf.Tensor | None]], zero: tf.Tensor) -> tf.Tensor:
    """[size, size, points], as arithmetic. TensorFlow's own would raise an error for a single singular point."""
    size = len(matrix)
    entries = [each for row in matrix for each in row]
    unroller = Unroller()
    nodes = np.where([each is None for each in entries], 0.0, unroller.inputs("entries", size**2)).reshape(size, size)
    solution = unroller.solved(np.hstack([nodes, np.eye(size)]).tolist())
    return Emitter({"entries": entries}, zero).stacked(np.array(solution, object))


def _dependent_rows(matrices: np.ndarray) -> np.ndarray:
    """Of Jacobians [points, size, size], if all are singular that are finite and have no row or column of zeros."""
    present = matrices != 0
    usable = np.isfinite(matrices).all(axis=(1, 2)) & present.any(axis=1).all(axis=1) & present.any(axis=2).all(axis=1)
    scaled = matrices[usable]
    for axis in (2, 1):
        scaled = scaled / abs(scaled).max(axis=axis, keepdims=True)
    left, values, _ = np.linalg.svd(scaled)
    if not usable.any() or (values[:, -1] > _SINGULAR).any():
        return np.zeros(matrices.shape[1], bool)
    return abs(left[0, :, -1]) > _SINGULAR**0.5
