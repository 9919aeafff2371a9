"""L1 and L3 for the local mean network and the parameters, as a least-squares problem."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import Linearisation, Model, graph_function, once_per_model
from kbinn_tf.networks.local import ACTIVE
from kbinn_tf.problem.parameters import PriorTerms
from kbinn_tf.problem.problem import Problem, Scales
from kbinn_tf.training.banded import NormalEquations, intervals_first, intervals_last
from kbinn_tf.training.layout import POINTS, Layout, Points
from kbinn_tf.training.residuals import mean_residual

# The standard deviation of the pull to the guess, in e-folds. It only matters where the data says nothing.
_PULL = 3.0
_ENTRIES_AT_ONCE = 2_000_000
# The two residuals of an interval enter as their sum and a tenth of their difference. The units can always meet
# the sum. The difference is mostly their own approximation error, and shrinking that would bias the parameters.
_SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [0.1, -0.1]]) / np.sqrt(2)


class Point(NamedTuple):
    """The mean network and the parameters, with the equations linearised there. Arrays are [intervals, POINTS, ...]."""

    kernel: np.ndarray
    free: np.ndarray
    parameters: np.ndarray
    slopes: np.ndarray  # of the parameters in `free`
    state: np.ndarray
    rate: np.ndarray
    f: Linearisation  # at the collocation points
    bin_state: np.ndarray
    g: Linearisation  # at the bins
    innovation: np.ndarray
    initial: tuple[np.ndarray, np.ndarray]
    prior: PriorTerms


class Weights(NamedTuple):
    """What a stage of training holds fixed."""

    equation: np.ndarray  # [intervals, POINTS, states], 1 / standard deviation of L1's residual
    data: np.ndarray  # [intervals, POINTS, outputs], likewise for L3
    initial: np.ndarray  # [states]
    gain: np.ndarray | None = None  # [intervals, states, POINTS × outputs], from the interval's innovations
    offset: np.ndarray | float = 0.0  # the outputs' mean less g(ξ)


@once_per_model
def training_step(model: Model) -> Callable[..., Any]:
    """ξ, ξ' and the linearised f at the collocation points; ξ and the linearised g at the bins."""

    sizes = [1, model.inputs, ACTIVE, ACTIVE]

    def step(weights: tf.Tensor, parameters: tf.Tensor, table: tf.Tensor) -> Any:
        collocation, bins = (Points(*tf.split(part, sizes, 2)) for part in tf.unstack(table))

        def linearise(function: Callable[..., Linearisation], points: Points) -> tuple[tf.Tensor, Linearisation]:
            state = points.units @ weights
            count = tf.size(points.time)
            x, u = (tf.transpose(tf.reshape(array, [count, array.shape[2]])) for array in (state, points.inputs))
            return state, function(x, u, parameters, tf.reshape(points.time, [-1]))

        state, f = linearise(model.dynamics, collocation)
        return state, collocation.unit_rates @ weights, f, *linearise(model.measurement, bins)

    table = floats(2, None, POINTS, sum(sizes))
    return graph_function(step, floats(None, ACTIVE, model.states), floats(model.parameters, None), table)


class MeanNetwork:
    """Evaluates the mean network and the model on a layout."""

    def __init__(self, problem: Problem, layout: Layout, scales: Scales, guess: np.ndarray) -> None:
        self.problem, self.layout, self.scales = problem, layout, scales
        self.guess = problem.free.bounds.release(guess)
        self._points = tf.constant(np.stack([np.dstack(points) for points in (layout.collocation, layout.bins)]))
        self._records = np.repeat(layout.grid.record, POINTS)

    def evaluate(self, kernel: np.ndarray, free: np.ndarray) -> Point:
        problem, layout = self.problem, self.layout
        values, slopes = problem.free.bounds.constrain(free)
        parameters = problem.free.by_record(values)
        weights = layout.grid.active_weights(kernel * self.scales.size + self.scales.centre)
        state, rate, f, bin_state, g = training_step(problem.model)(
            tf.constant(weights), tf.constant(parameters.T[:, self._records]), self._points
        )
        f, g, bin_state = _by_interval(f), _by_interval(g), bin_state.numpy()
        # Averaging the units over each output's own samples makes the binning exact for a linear g.
        shift = layout.sample_units @ weights[:, None] - bin_state[:, :, None]
        innovation = layout.samples - g.value - np.einsum("ipjn,ipjn->ipj", g.state, shift)
        if angles := np.flatnonzero(problem.model.angles).tolist():
            innovation[..., angles] = (innovation[..., angles] + np.pi) % (2 * np.pi) - np.pi
        innovation = np.where(layout.counts > 0, innovation, 0.0)
        extras = problem.initial(parameters), problem.free.prior(values)
        return Point(kernel, free, values, slopes, state.numpy(), rate.numpy(), f, bin_state, g, innovation, *extras)

    def with_scales(self, scales: Scales) -> "MeanNetwork":
        other = copy.copy(self)
        other.scales = scales
        return other

    def initial_state(self, point: Point) -> np.ndarray:
        """ξ at the start of each record, which is the first unit's weight."""
        grid = self.layout.grid
        return point.kernel[grid.first[grid.openings]] * self.scales.size + self.scales.centre


@dataclass(frozen=True)
class MeanObjective:
    network: MeanNetwork
    weights: Weights
    tolerated: np.ndarray | float = np.inf  # [states], the squared residual at which an interval has half its weight

    @classmethod
    def at(cls, network: MeanNetwork, weights: Weights, point: Point) -> "MeanObjective":
        """With Cauchy's loss on L1, so that a few kinks or thin layers too sharp for the units cannot bend θ."""
        squares = np.sum(cls(network, weights).residuals(point)[0] ** 2, axis=1)
        return cls(network, weights, 10 * np.fmax(np.quantile(squares, 0.9, axis=0), 0.3))

    def evaluate(self, kernel: np.ndarray, free: np.ndarray) -> Point:
        return self.network.evaluate(kernel, free)

    def residuals(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Weighted: L1's equation, L3, and L1's initial state."""
        weights = self.weights
        if weights.gain is None:
            equation = point.rate - point.f.value
        else:
            innovations = point.innovation.reshape(len(point.rate), 1, -1)
            equation = mean_residual(point.rate, point.f.value, weights.gain[:, None], innovations)
        initial = np.nan_to_num(self.network.initial_state(point) - point.initial[0])
        return (
            _SUM_AND_DIFFERENCE @ (equation * weights.equation),
            (point.innovation - weights.offset) * weights.data,
            initial * weights.initial,
        )

    def cost(self, point: Point) -> float:
        pull = (point.free - self.network.guess) / _PULL
        equation, *others = self.residuals(point)
        equation_cost = np.sum(self.tolerated * np.log1p(np.sum(equation**2, axis=1) / self.tolerated))
        return float((equation_cost + sum(np.sum(part**2) for part in (*others, pull))) / 2 + point.prior.cost)

    def normal_equations(self, point: Point) -> NormalEquations:
        free, grid, size = self.network.problem.free, self.network.layout.grid, self.network.scales.size
        equations = NormalEquations(grid.units, len(size), len(free))
        equation, data, initial = self.residuals(point)
        stride = max(_ENTRIES_AT_ONCE // (ACTIVE * len(size) + len(free)) ** 2, 1)
        for record, index in enumerate(free.index[:, free.columns]):
            own, slopes = grid.of_record(record), point.slopes[index]
            for first in range(own.start, own.stop, stride):
                at = slice(first, min(first + stride, own.stop))
                equations.add(grid.first[at], self._rows(point, at, slopes, equation[at], data[at]), index)
            if self.weights.initial.any():
                jacobian = np.eye(len(size), ACTIVE * len(size)) * size[:, None]
                jacobian = np.hstack([jacobian, -point.initial[1][record][:, free.columns] * slopes])
                rows = np.column_stack([jacobian * self.weights.initial[:, None], initial[record]])
                equations.add(grid.first[own][:1], rows[None], index)
        equations.add_to_border(
            (point.free - self.network.guess) / _PULL**2 + point.prior.gradient * point.slopes,
            1 / _PULL**2 + point.prior.curvature * point.slopes**2,
        )
        return equations

    def _rows(self, point: Point, at: slice, slopes: np.ndarray, equation: np.ndarray, data: np.ndarray) -> np.ndarray:
        """[intervals, residuals, columns]. Built with the intervals last, where NumPy broadcasts fastest."""
        layout, size, weights = self.network.layout, self.network.scales.size, self.weights
        columns, count, n = self.network.problem.free.columns, len(equation), len(size)
        span, split = ACTIVE * n, POINTS * n
        rows = np.zeros((split + data[0].size, span + len(columns) + 1, count))
        of_equation, of_data = (part.reshape(POINTS, -1, *rows.shape[1:]) for part in np.split(rows, [split]))

        def last(array: np.ndarray) -> np.ndarray:
            return intervals_last(array[at])

        f_state, g_state = (last(part.state) * -size[:, None] for part in (point.f, point.g))
        units, unit_rates, sample_units = map(last, (*layout.collocation[2:], layout.sample_units))
        for unit in range(ACTIVE):
            own = slice(unit * n, (unit + 1) * n)
            np.multiply(f_state, units[:, None, None, unit], out=of_equation[:, :, own])
            np.einsum("paai->pai", of_equation[:, :, own])[...] += unit_rates[:, None, unit] * size[:, None]
            np.multiply(g_state, sample_units[:, :, None, unit], out=of_data[:, :, own])
        of_equation[:, :, span:-1] = last(point.f.parameter)[:, :, columns] * -slopes[:, None]
        of_data[:, :, span:-1] = last(point.g.parameter)[:, :, columns] * -slopes[:, None]
        of_data[:, :, span:-1] *= last(layout.counts > 0)[:, :, None]
        if weights.gain is not None:
            of_equation -= intervals_last(weights.gain[at] @ intervals_first(rows[split:]))

        discount = np.sqrt(1 + np.sum(equation**2, axis=1) / self.tolerated).T
        of_equation *= (last(weights.equation) / discount)[:, :, None]
        of_equation[...] = (_SUM_AND_DIFFERENCE @ of_equation.reshape(POINTS, -1)).reshape(of_equation.shape)
        of_data *= last(weights.data)[:, :, None]
        of_equation[:, :, -1], of_data[:, :, -1] = intervals_last(equation) / discount, intervals_last(data)
        return intervals_first(rows if np.isfinite(rows.sum()) else np.nan_to_num(rows, posinf=0.0, neginf=0.0))


def _by_interval(at: Linearisation) -> Linearisation:
    def arranged(part: tf.Tensor) -> np.ndarray:
        array = intervals_first(np.asarray(part))
        return array.reshape(len(array) // POINTS, POINTS, *array.shape[1:])

    return Linearisation(*(None if part is None else arranged(part) for part in at))
