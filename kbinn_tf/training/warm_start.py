"""The mean network and the parameters, trained without the gain.

With loose process noise the network simply follows the data, and the parameters have one minimum. Tightening
it in stages carries that minimum to the true one. The stage with the best marginal likelihood is kept.
"""

from typing import NamedTuple

import numpy as np

from kbinn_tf.graph.linearisation import Linearisation
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.problem import Problem, Scales
from kbinn_tf.training.layout import POINTS, Layout
from kbinn_tf.training.levenberg import minimise
from kbinn_tf.training.mean_step import MeanNetwork, MeanObjective, Point, Weights

# Each state's process noise, as a multiple of √(RMS of x' · standard deviation of x).
_LOOSENESS = (1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4)
_ALWAYS_TRIED = 0.03
# The least standard deviation of an initial state, as a share of the state's size.
INITIAL_FLOOR = 1e-3


class WarmStart(NamedTuple):
    network: MeanNetwork
    point: Point
    slack: np.ndarray  # [states], the density of additive process noise that explains the data best
    costs: list[float]


def warm_start(problem: Problem, layout: Layout, first: FirstGuess, loosest: float = 1.0) -> WarmStart:
    grid, scales = layout.grid, first.estimate.scales
    states = np.concatenate([path.at(grid.centres[grid.unit_record == i]) for i, path in enumerate(first.paths)])
    network = MeanNetwork(problem, layout, scales, first.estimate.parameters)
    point = network.evaluate((states - scales.centre) / scales.size, network.guess)
    best, best_evidence = None, -np.inf
    costs: list[float] = []
    for looseness in (each for each in _LOOSENESS if each <= loosest):
        slack = looseness**2 * network.scales.size * network.scales.rate
        weights = smoothing_weights(network, point, slack, first.estimate.noise_variance)
        descent = minimise(MeanObjective.at(network, weights, point), point, steps=30, tolerance=0.3)
        point, costs = descent.point, costs + descent.costs
        # Laplace's approximation, with one random increment for each unit and state.
        spread = np.mean(np.log(weights.equation)) * point.kernel.size + grid.units * np.log(network.scales.size).sum()
        evidence = spread + np.log(weights.data[weights.data > 0]).sum() - costs[-1] - descent.log_determinant / 2
        if looseness >= 0.3 and first.hidden.any():
            network, point = _rescaled(network, point, first.hidden)
        improved = evidence > best_evidence + 0.5
        if improved or best is None:
            best, best_evidence = WarmStart(network, point, slack, costs), evidence
        if not improved and looseness <= _ALWAYS_TRIED:
            break
    assert best is not None
    return best


def smoothing_weights(network: MeanNetwork, point: Point, slack: np.ndarray, noise_variance: np.ndarray) -> Weights:
    problem, layout = network.problem, network.layout
    density = slack + spread_of(point.f, np.nan_to_num(problem.process_variance))
    variance = spread_of(point.g, noise_variance)
    # Noise in proportion to a signal vanishes with it, and must not give one sample all the weight.
    variance = np.maximum(variance, 1e-4 * np.median(variance, axis=(0, 1)) + 1e-300)
    initial_std = np.maximum(np.sqrt(problem.initial_variance), INITIAL_FLOOR * network.scales.size)
    initial = np.where(np.isnan(point.initial[0][0]), 0.0, 1 / initial_std)
    return Weights(equation_weights(network, point, density), np.sqrt(layout.counts / variance), initial)


def equation_weights(network: MeanNetwork, point: Point, density: np.ndarray) -> np.ndarray:
    width = network.layout.grid.width[:, None, None]
    # In a long gap the units are too wide to follow the motion, so the equations count for less there.
    pace = np.median(network.scales.rate / network.scales.size)
    coarse = np.minimum(width * pace / 0.7, width / (3 * np.quantile(width, 0.25)))
    # A state that settles within an interval turns a tiny error in itself into a large one in its rate.
    settling = 1 + (np.nan_to_num(np.einsum("ipaa->ipa", point.f.state)) * width) ** 2
    return np.sqrt(width / POINTS / (density * np.minimum(settling, 1e20) * (1 + np.minimum(coarse, 10) ** 8)))


def spread_of(at: Linearisation, variances: np.ndarray) -> np.ndarray:
    """The diagonal of Q̂ or R̂."""
    return variances * np.ones_like(at.value) if at.noise is None else np.nan_to_num(at.noise**2) @ variances


def _rescaled(network: MeanNetwork, point: Point, hidden: np.ndarray) -> tuple[MeanNetwork, Point]:
    """Replaces the guessed scales of the hidden states with those that the network now shows."""
    old, width = network.scales, network.layout.grid.width

    def average(values: np.ndarray) -> np.ndarray:
        return np.average(values.mean(axis=1), axis=0, weights=width)

    centre = average(point.state)
    size = np.clip(np.sqrt(average((point.state - centre) ** 2)), old.size / 5, old.size * 100)
    rate = np.clip(np.sqrt(average(point.rate**2)), old.rate / 5, old.rate * 100)
    new = Scales(*(np.where(hidden & np.isfinite(a), a, b) for a, b in zip((centre, size, rate), old, strict=True)))
    kernel = (point.kernel * old.size + old.centre - new.centre) / new.size
    return network.with_scales(new), point._replace(kernel=kernel)
