"""Training of the local architecture: a warm start, then ψ on L2, then ξ and θ on L1 and L3."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.options import Options
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import Model, graph_function, once_per_model
from kbinn_tf.graph.moments import output_moments, standard_points
from kbinn_tf.networks.local import ACTIVE, LocalNetwork
from kbinn_tf.networks.pair import Networks, triangular_factor
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate, Problem
from kbinn_tf.training.covariance_step import CovarianceObjective, Riccati, entries_of
from kbinn_tf.training.layout import POINTS, layout_of
from kbinn_tf.training.levenberg import minimise
from kbinn_tf.training.mean_step import MeanNetwork, MeanObjective, Point, Weights
from kbinn_tf.training.outcome import Trained
from kbinn_tf.training.residuals import output_cost
from kbinn_tf.training.riccati_start import stepped_kernel
from kbinn_tf.training.warm_start import INITIAL_FLOOR, equation_weights, smoothing_weights, spread_of, warm_start

# L1's residual is allowed this share of the noise that drives the filter's mean.
_EQUATION_SLACK = 0.1
# A step on L2 needs memory in proportion to states⁴. Beyond this many numbers, ψ keeps its first weights.
_LARGEST_BAND = 20_000_000
_NODES_AT_ONCE = 1_000_000


def train_local(problem: Problem, first: FirstGuess, options: Options, loosest: float = 1.0) -> Trained:
    layout = layout_of(first.series, first.features, problem.model.linear_holds)
    warm = warm_start(problem, layout, first, loosest)
    network, point, scales = warm.network, warm.point, warm.network.scales
    noise_variance, process_variance = first.estimate.noise_variance, _process_variance(problem, point, warm.slack)
    initial = network.initial_state(point)

    terms, sensitivity = _riccati_terms(network, point, process_variance, noise_variance, warm.slack)
    spread = np.nan_to_num(np.sqrt(problem.initial_variance) / scales.size, nan=0.3)
    initial_covariance = np.diag(np.maximum(spread, INITIAL_FLOOR) ** 2)
    kernel, covariance_costs = stepped_kernel(layout.grid, terms, initial_covariance), []
    if kernel.size * kernel.shape[1] * ACTIVE <= _LARGEST_BAND:
        riccati = CovarianceObjective(layout, terms, entries_of(initial_covariance))
        fitted = minimise(riccati, riccati.evaluate(kernel, np.zeros(0)), 3, 1e-4 * len(kernel), relative=0.3)
        kernel, covariance_costs = fitted.point.kernel, fitted.costs

    weights, likelihood = _filter_weights(
        network, point, kernel, terms, sensitivity, noise_variance, warm.slack, options
    )
    objective = MeanObjective.at(network, weights, point)
    descent = minimise(objective, point, steps=10, tolerance=0.05, relative=1e-5)
    point = descent.point

    networks = Networks(
        LocalNetwork(layout.grid, point.kernel, "mean"), LocalNetwork(layout.grid, kernel, "covariance"), scales
    )
    history = {"warm start": warm.costs, "covariance network": covariance_costs, "mean network": descent.costs}
    equation, _, start = objective.residuals(point)
    losses = {
        "L1": float(np.sum(equation**2) + np.sum(start**2)) / 2,
        "L2": covariance_costs[-1] if covariance_costs else np.nan,
        "L3": likelihood(point),
    }
    estimate = Estimate(point.parameters, process_variance, noise_variance, initial, scales)
    own = layout.grid.of_record(0)
    path = Path(layout.collocation.time[own].ravel(), np.concatenate(point.state[own]))
    return Trained(estimate, networks, path, history, losses)


def _process_variance(problem: Problem, point: Point, slack: np.ndarray) -> np.ndarray:
    """The declared densities, and for the others the largest w that stays within the warm start's slack."""
    if point.f.noise is not None:
        reach = np.mean(np.nan_to_num(point.f.noise) ** 2, axis=(0, 1))
        slack = np.where(reach.any(axis=0), np.min(slack[:, None] / reach, axis=0), 1.0)
    return np.where(np.isnan(problem.process_variance), slack, problem.process_variance)


def _riccati_terms(
    network: MeanNetwork, point: Point, process_variance: np.ndarray, noise_variance: np.ndarray, slack: np.ndarray
) -> tuple[Riccati, np.ndarray]:
    """The terms in scaled states, and CᵀR̂⁻¹ for one sample in each bin."""
    size, layout = network.scales.size, network.layout
    gain = np.eye(len(size)) if point.f.noise is None else np.nan_to_num(point.f.noise)
    # A trace of noise on every state keeps ψ invertible where the model declares none.
    noise = (gain * process_variance) @ np.swapaxes(gain, -1, -2) + np.diag(1e-4 * slack)
    noise = np.broadcast_to(noise / np.outer(size, size), point.f.state.shape)

    sensor = np.nan_to_num(point.g.state) * size
    variance = spread_of(point.g, noise_variance)
    variance = np.maximum(variance, 1e-4 * np.median(variance, axis=(0, 1)) + 1e-300)
    if point.g.noise is None:
        weighted = sensor / variance[..., None]
    else:
        mixing, own = np.nan_to_num(point.g.noise), np.eye(len(noise_variance))
        covariance = (mixing * noise_variance) @ np.swapaxes(mixing, -1, -2) * (1 - own) * (1 - 1e-6)
        weighted = np.linalg.solve(covariance + variance[..., None] * own, sensor)
    # A sample of variance R every Δt is worth a continuous measurement of density R·Δt.
    root = np.sqrt(layout.sample_rates)[:, None, :, None]
    information = np.swapaxes(sensor * root, -1, -2) @ (weighted * root)
    jacobian = np.nan_to_num(point.f.state) * size / size[:, None]
    return Riccati(jacobian, (information + np.swapaxes(information, -1, -2)) / 2, noise), np.swapaxes(weighted, -1, -2)


def _filter_weights(
    network: MeanNetwork,
    point: Point,
    kernel: np.ndarray,
    terms: Riccati,
    sensitivity: np.ndarray,
    noise_variance: np.ndarray,
    slack: np.ndarray,
    options: Options,
) -> tuple[Weights, Callable[[Point], float]]:
    """The gain and L3's moments from ψ, and L3 itself as a function of the point.

    They are held fixed: the gain multiplies measurement noise, so a gradient through it would shrink ψ to zero.
    """
    layout, size = network.layout, network.scales.size
    factor, mean, variance = _bin_moments(network, point, kernel, options)
    covariance = factor @ np.swapaxes(factor, -1, -2)
    gain = covariance @ sensitivity * layout.counts[:, :, None] / layout.grid.width[:, None, None, None]
    gain = np.moveaxis(gain, 1, 2).reshape(len(gain), len(size), -1) * size[:, None]
    driving = np.einsum("ipab,ipab->ipa", covariance @ terms.information, covariance) * size**2

    smoothing = smoothing_weights(network, point, slack, noise_variance)
    # Where the spread reaches outside g's domain the rule means nothing, and g is taken as linear.
    linear = np.sum((np.nan_to_num(point.g.state) * size @ factor) ** 2, axis=-1)
    sensor = spread_of(point.g, noise_variance)
    usable = variance < 4 * (linear + sensor)
    offset, variance = np.where(usable, mean - point.g.value, 0.0), np.where(usable, variance, linear)
    seen = layout.counts > 0
    std = np.sqrt(variance + 1 / np.where(seen, smoothing.data, 1.0) ** 2)
    equation = equation_weights(network, point, _EQUATION_SLACK * (driving + slack))
    initial = np.where(smoothing.initial > 0, 1 / (INITIAL_FLOOR * size), 0.0)

    def likelihood(at: Point) -> float:
        return float(np.sum(output_cost(tf.constant((at.innovation - offset)[seen]), tf.constant(std[seen]))))

    return Weights(equation, seen / std, initial, gain, offset), likelihood


def _bin_moments(network: MeanNetwork, point: Point, kernel: np.ndarray, options: Options) -> list[np.ndarray]:
    """Scaled U, and the outputs' mean and variance, at the bins."""
    problem, layout = network.problem, network.layout
    rule = standard_points(problem.model, options.moments, options.seed)
    parameters = problem.free.by_record(point.parameters)[np.repeat(layout.grid.record, POINTS)]
    entries = layout.bins.units @ layout.grid.active_weights(kernel)
    flat = [array.reshape(len(parameters), *array.shape[2:]) for array in (entries, point.bin_state, *layout.bins[:2])]
    stride, step = _NODES_AT_ONCE // len(rule[1]), _moments_step(problem.model)
    pieces = [
        step(*map(tf.constant, (*(a[at : at + stride] for a in (*flat, parameters)), network.scales.size, *rule)))
        for at in range(0, len(parameters), stride)
    ]
    joined = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
    return [array.reshape(-1, POINTS, *array.shape[1:]) for array in joined]


@once_per_model
def _moments_step(model: Model) -> Callable[..., Any]:
    def step(
        entries: tf.Tensor, state: tf.Tensor, t: tf.Tensor, u: tf.Tensor, p: tf.Tensor, size: tf.Tensor, *rule: Any
    ) -> Any:
        factor = triangular_factor(entries, model.states)
        spread = tf.transpose(factor * size[:, None], [1, 2, 0])
        mean, variance = output_moments(model, tf.transpose(state), spread, (tf.transpose(u), tf.transpose(p), t), rule)
        return factor, tf.transpose(mean), tf.transpose(variance)

    n = model.states
    points = floats(None, n * (n + 1) // 2), floats(None, n), floats(None), floats(None, model.inputs)
    return graph_function(step, *points, floats(None, model.parameters), floats(n), floats(n, None), floats(None))
