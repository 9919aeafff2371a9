"""A first value and a scale for each state that no output reveals, in whatever units it has."""

import functools

import numpy as np
import tensorflow as tf

from kbinn_tf.problem.probes import Probes, or_one, rms
from kbinn_tf.problem.problem import Scales, linearise_at

_CONSTANTS = np.array([0.0, 1.0, *(10.0**power for size in np.arange(0.5, 9, 0.5) for power in (size, -size))])
# A state matters once it changes a measured one's rate by this share.
_FELT = 0.1


def hidden_constants(probes: Probes, scales: Scales, seen: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """For each hidden state the constant, 0 or a power of ten, that best explains how the others move."""
    x = probes.x.copy()
    x[:, unknown] = 1.0
    for state in np.tile(np.flatnonzero(unknown), 2 if unknown.sum() > 1 else 1):
        x[:, state] = _best_constant(probes, scales, seen, x, state)
    return _off_the_saddle(probes, scales, seen, unknown, x)


def _best_constant(probes: Probes, scales: Scales, seen: np.ndarray, x: np.ndarray, state: int) -> float:
    """The first that is nearly as good as any. Jacobians are dear, so only the promising ones get theirs."""
    trials = np.repeat(x[None], len(_CONSTANTS), axis=0)
    trials[:, :, state] = _CONSTANTS[:, None]
    others = (np.concatenate([array] * len(trials)) for array in (probes.u, probes.p, probes.t))
    rates = probes.model.rate(*(tf.constant(array.T) for array in (np.concatenate(trials), *others))).numpy().T
    errors = (rates.reshape(trials.shape) - probes.rates)[..., seen] / or_one(scales.rate[seen])
    costs = np.mean(errors**2, axis=(1, 2))

    @functools.cache
    def jacobian(place: int) -> np.ndarray:
        return linearise_at(probes.model.dynamics, trials[place], probes.u, probes.p, probes.t).state

    def has_effect(place: int) -> bool:
        return bool(jacobian(place)[..., state].any())

    def is_usable(place: int) -> bool:
        if not np.isfinite(costs[place] + jacobian(place).sum()):
            return False
        # A constant at which the state has no effect, as zero under a root, would leave it stuck there.
        return has_effect(place) or not any(map(has_effect, places))

    places = np.argsort(costs).tolist()
    least = next((costs[place] for place in places if is_usable(place)), np.nan)
    return next((_CONSTANTS[place] for place in np.flatnonzero(costs <= 1.2 * least).tolist() if is_usable(place)), 0.0)


def _off_the_saddle(probes: Probes, scales: Scales, seen: np.ndarray, unknown: np.ndarray, x: np.ndarray) -> np.ndarray:
    """States that act only as a product are lost while both are zero. They get the least value at which they matter."""

    def felt(x: np.ndarray) -> np.ndarray:
        links = linearise_at(probes.model.dynamics, x, probes.u, probes.p, probes.t).state.any(axis=0)
        reached = seen
        for _ in seen:
            reached = reached | links[reached].any(axis=0)
        return reached

    def rates(x: np.ndarray) -> np.ndarray:
        return linearise_at(probes.model.dynamics, x, probes.u, probes.p, probes.t).value[:, seen]

    zero = unknown & (x[0] == 0)
    stuck = zero & ~felt(x) & felt(np.where(zero, 1.0, x)) if zero.sum() > 1 else np.zeros_like(zero)
    if stuck.any():
        usual = rates(x)
        for constant in np.sort(_CONSTANTS):
            moved = np.where(stuck, constant, x)
            if np.any(rms(rates(moved) - usual) > _FELT * scales.rate[seen]):
                return moved[0]
    return x[0]


def hidden_scales(probes: Probes, scales: Scales, seen: np.ndarray) -> Scales:
    """A hidden state is as large as it must be to move a state whose rate is known, at the same pace."""
    f = probes.linearise(probes.model.dynamics)
    coupling = np.nan_to_num(np.percentile(abs(f.state), 75, axis=0))
    drive = np.nan_to_num(rms(f.value))
    known = seen & (scales.size > 0)
    size = scales.size.copy()
    rate = scales.rate.copy()
    pace = np.median(rate[known] / size[known]) if known.any() else 1 / (np.ptp(probes.t) or 1.0)
    while not known.all():
        needed = np.min(rate[known, None] / coupling[known], axis=0, initial=np.inf)
        driven = (drive + coupling[:, known] @ size[known]) / np.maximum(pace, np.diag(coupling))
        reached = ~known & np.isfinite(needed) if np.isfinite(needed[~known]).any() else ~known
        estimate = np.where(driven > 0, np.sqrt(driven * needed), needed)
        estimate = np.where(np.isfinite(needed), estimate, np.where(driven > 0, driven, or_one(abs(scales.centre))))
        size[reached] = estimate[reached]
        rate[reached] = pace * estimate[reached]
        known |= reached
    return Scales(scales.centre, size, rate)
