"""L2 for the local covariance network, as a least-squares problem. States are in units of their scales."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import graph_function
from kbinn_tf.networks.local import ACTIVE
from kbinn_tf.networks.pair import triangular_factor
from kbinn_tf.training.banded import NormalEquations, intervals_first, intervals_last
from kbinn_tf.training.layout import POINTS, Layout
from kbinn_tf.training.residuals import covariance_rate, riccati_rate

_INITIAL_WEIGHT = 3.0
_ENTRIES_AT_ONCE = 2_000_000


class Riccati(NamedTuple):
    """A, CᵀR̂⁻¹C and Q̂ at the collocation points, each [intervals, POINTS, states, states]."""

    jacobian: np.ndarray
    information: np.ndarray
    noise: np.ndarray


class CovariancePoint(NamedTuple):
    kernel: np.ndarray
    free: np.ndarray  # empty: the parameters are held while the covariance is trained
    factor: np.ndarray  # [intervals × POINTS, states, states]
    factor_rate: np.ndarray
    inverse: np.ndarray
    residual: np.ndarray


@functools.cache
def training_step(states: int) -> Callable[..., Any]:
    """U, U', U⁻¹ and U⁻¹(ψ' − Riccati)U⁻ᵀ. Whitened so, the residual is a relative error in every direction."""

    def step(entries: tf.Tensor, entry_rates: tf.Tensor, terms: Riccati) -> tuple[tf.Tensor, ...]:
        with tf.autodiff.ForwardAccumulator(entries, entry_rates) as along_time:
            factor = triangular_factor(entries, states)
        rate = along_time.jvp(factor)
        error = covariance_rate(factor, rate) - riccati_rate(tf.matmul(factor, factor, transpose_b=True), *terms)
        inverse = tf.linalg.triangular_solve(factor, tf.eye(states, dtype=tf.float64))
        return factor, rate, inverse, tf.matmul(inverse @ error, inverse, transpose_b=True)

    entries, matrices = floats(None, states * (states + 1) // 2), floats(None, states, states)
    return graph_function(step, entries, entries, Riccati(matrices, matrices, matrices))


def entries_of(covariance: np.ndarray) -> np.ndarray:
    """The network's outputs that stand for these covariances."""
    n = covariance.shape[-1]
    factor = np.linalg.cholesky(covariance * (1 + 1e-9 * np.eye(n)) + 1e-30 * np.eye(n))
    rows, columns = np.tril_indices(n)
    entries = factor[..., rows, columns]
    entries[..., rows == columns] = np.log(entries[..., rows == columns])
    return entries


@dataclass(frozen=True)
class CovarianceObjective:
    layout: Layout
    terms: Riccati
    initial: np.ndarray  # the entries of P₀

    @property
    def states(self) -> int:
        return self.terms.jacobian.shape[-1]

    @functools.cached_property
    def _flat_terms(self) -> Riccati:
        return Riccati(*(term.reshape(-1, self.states, self.states) for term in self.terms))

    def evaluate(self, kernel: np.ndarray, free: np.ndarray) -> CovariancePoint:
        weights, points = self.layout.grid.active_weights(kernel), self.layout.collocation
        entries = [tf.constant((units @ weights).reshape(-1, kernel.shape[1])) for units in points[2:]]
        results = training_step(self.states)(*entries, Riccati(*map(tf.constant, self._flat_terms)))
        return CovariancePoint(kernel, free, *(result.numpy() for result in results))

    def _residuals(self, point: CovariancePoint) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        grid = self.layout.grid
        rows, columns = np.tril_indices(self.states)
        residual = point.residual[:, rows, columns].reshape(-1, POINTS, len(rows)) * grid.width[:, None, None]
        scale = _INITIAL_WEIGHT * np.where(rows == columns, 1.0, np.exp(-self.initial[rows == columns])[rows])
        return residual, (point.kernel[grid.first[grid.openings]] - self.initial) * scale, scale

    def cost(self, point: CovariancePoint) -> float:
        residual, initial, _ = self._residuals(point)
        # Cauchy's loss: where the equation is too fast for the units, it must not spoil the rest.
        return float(np.log1p(np.sum(residual**2, axis=2)).sum() + np.sum(initial**2)) / 2

    def normal_equations(self, point: CovariancePoint) -> NormalEquations:
        grid, points, size = self.layout.grid, self.layout.collocation, point.kernel.shape[1]
        equations, no_border = NormalEquations(grid.units, size, 0), np.zeros(0, int)
        residual, initial, scale = self._residuals(point)
        stride = max(_ENTRIES_AT_ONCE // (ACTIVE * size) ** 2, 1)
        for first in range(0, len(grid.width), stride):
            at = slice(first, first + stride)
            discount = 1 / np.sqrt(1 + np.sum(residual[at] ** 2, axis=2))
            by_entry, by_rate = self._derivatives(point, slice(first * POINTS, (first + stride) * POINTS))
            units, unit_rates = (
                (array[at] * (discount * grid.width[at, None])[..., None]).reshape(-1, ACTIVE).T for array in points[2:]
            )
            rows = np.empty((size, ACTIVE * size + 1, discount.size))
            for unit in range(ACTIVE):
                rows[:, unit * size : (unit + 1) * size] = by_entry * units[unit] + by_rate * unit_rates[unit]
            rows[:, -1] = (residual[at] * discount[..., None]).reshape(-1, size).T
            equations.add(grid.first[at], intervals_first(rows).reshape(len(discount), POINTS * size, -1), no_border)
        jacobian = np.tile(np.eye(size, ACTIVE * size) * scale[:, None], (len(initial), 1, 1))
        equations.add(grid.first[grid.openings], np.concatenate([jacobian, initial[..., None]], axis=2), no_border)
        return equations

    def _derivatives(self, point: CovariancePoint, at: slice) -> tuple[np.ndarray, np.ndarray]:
        """Of the residual M + Mᵀ + UᵀSU − W, with M = U⁻¹(U' − AU) and W = U⁻¹Q̂U⁻ᵀ, in each entry and its rate.

        A change of one entry of U changes each term by an outer product, so no tape is needed.
        Both results are [residuals, entries, points].
        """
        factor, rate, inverse = point.factor[at], point.factor_rate[at], point.inverse[at]
        jacobian, information, noise = (term[at] for term in self._flat_terms)
        a, b = np.tril_indices(self.states)
        drift = inverse @ (rate - jacobian @ factor) - inverse @ noise @ np.swapaxes(inverse, 1, 2)
        pull = np.swapaxes(factor, 1, 2) @ information - inverse @ jacobian
        unit = np.eye(self.states)[..., None]
        inverse, drift, pull = map(intervals_last, (inverse, drift, pull))

        def symmetric(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return left[a[:, None], a] * right[b, b[:, None]] + left[b[:, None], a] * right[b, a[:, None]]

        by_rate = symmetric(inverse, unit)
        by_entry = symmetric(pull, unit) - symmetric(inverse, drift)
        growth = np.where(a == b, factor[:, a, b], 1.0).T
        return by_entry * growth + by_rate * ((a == b) * rate[:, a, b]).T, by_rate * growth
