"""Which unknown process noises the data asks for. The exact model, with none, is always a candidate.

Sensor noise, process noise and the model compete for the same residuals, so each process noise has a price in
log-likelihood, and is zero unless it gains more than that.
"""

import numpy as np

from kbinn_tf.base.pace import must_stop
from kbinn_tf.estimation.curvature import inverse_information
from kbinn_tf.estimation.likelihood import Evaluation, Likelihood
from kbinn_tf.estimation.scoring import Optimum, maximise
from kbinn_tf.estimation.unknowns import Unknowns


def starting_values(likelihood: Likelihood, exactly: bool = False) -> np.ndarray:
    """The first values, or the exact model with noisier sensors if that explains every sample better.

    Process noise is there to keep the filter near the data. Where it drives the filter astray, no climb recovers.
    """
    unknowns = likelihood.unknowns
    if not unknowns.active_noises(unknowns.first).any():
        return unknowns.first
    exact = np.tile(unknowns.first, (3, 1))
    exact[:, unknowns.process] = 0.0
    exact[:, unknowns.noise] *= np.array([[1.0], [30.0], [1000.0]])
    # Apart, since lanes share their budget of substeps, and one that diverges would take the others with it.
    heights = likelihood.rough.compare(exact)
    # Where a pass is dear, noise that adds next to nothing is left out. The posterior's levels can bring it back.
    margin = -len(unknowns.first) if likelihood.rough.dear else unknowns.problem.samples
    better = exactly or heights.max() > likelihood.rough.compare(unknowns.first[None])[0] + margin
    return exact[heights.argmax()] if better else unknowns.first


def with_matching_sensors(likelihood: Likelihood, values: np.ndarray) -> tuple[np.ndarray, float]:
    """With each unknown sensor noise scaled to its output's innovations while that gains, and the log-posterior.

    Noises that are far too small make a climb favour unstable values, under which the filter keeps to the samples.
    """
    unknowns = likelihood.unknowns
    problem = likelihood.problem
    owners = problem.model.sensors.owners[np.isnan(problem.noise_variance)]
    height = float(likelihood.compare(values[None])[0])
    while np.isfinite(height) and len(owners):
        factors = np.nan_to_num(likelihood.mean_squares(values)[owners], nan=1.0)
        scaled = values.copy()
        if np.all((factors > 0.5) & (factors < 2)):
            break
        scaled[unknowns.noise] = np.maximum(values[unknowns.noise] * factors, unknowns.lower[unknowns.noise])
        higher = float(likelihood.compare(scaled[None])[0])
        if not higher > height + 1:
            break
        values = scaled
        height = higher
    return values, height


def earned(likelihood: Likelihood, noisy: Optimum) -> Optimum:
    """From a maximum with all the noises, the maximum with those that are worth their price."""
    unknowns = likelihood.unknowns
    at = noisy.at
    active = np.flatnonzero(unknowns.active_noises(at.values) & noisy.fitted)
    if not len(active) or not np.isfinite(at.log_posterior) or must_stop():
        return noisy

    def without(values: np.ndarray, dropped: np.ndarray) -> Optimum:
        values = values.copy()
        fitted = noisy.fitted.copy()
        values[dropped] = 0.0
        fitted[dropped] = False
        # The sensors have to take over what the process noise explained.
        values[unknowns.noise] += vanished_sensors(at, unknowns) * unknowns.first[unknowns.noise]
        optimum = maximise(likelihood, values, fitted, information=at.information)
        return optimum._replace(history=noisy.history + optimum.history)

    def heights(sets: np.ndarray) -> np.ndarray:
        lanes = np.tile(at.values, (len(sets), 1))
        lanes[:, active] *= ~sets
        return likelihood.compare(lanes)

    # The noises are dropped in the order of how little each is missed, as far as that pays without refitting.
    rank = np.argsort(np.argsort(-heights(np.eye(len(active), dtype=bool)), kind="stable"))
    counts = np.arange(len(active) + 1)
    values = np.r_[at.log_posterior, heights(rank < counts[1:, None])]
    spared = int(np.argmax(values + counts * _price_of_one(unknowns)))
    candidates = [without(at.values, active[rank < spared]) if spared else noisy]
    if spared < len(active) and _may_be_exact(candidates[0].at, likelihood):
        candidates.append(without(candidates[0].at.values, active))
    return max(candidates, key=lambda each: each.at.log_posterior - price(each.at, unknowns))


def price(at: Evaluation, unknowns: Unknowns) -> float:
    """Of the noises that are not zero."""
    return float(unknowns.active_noises(at.values).sum() * _price_of_one(unknowns))


def vanished_sensors(at: Evaluation, unknowns: Unknowns) -> np.ndarray:
    """Which unknown sensor noises are within a standard error of zero, or as small as they are allowed to be.

    Samples that come in equal steps have that much noise for certain, so resting on their rounding does not count.
    """
    own = unknowns.noise
    values = at.values[own]
    measured = at.information.diagonal[own] > 0
    weak = values**2 < np.maximum(
        inverse_information(at, unknowns).covariance.diagonal[own], 1 / at.information.diagonal[own]
    )
    rounded = unknowns.problem.rounding_variance[np.isnan(unknowns.problem.noise_variance)] > 0
    gone = measured & ~rounded & (weak | (values < 2 * unknowns.lower[own]))
    # An output with two levels still has noise while either is left.
    owners = unknowns.problem.model.sensors.owners
    unknown = np.isnan(unknowns.problem.noise_variance)
    return gone & ~np.isin(owners[unknown], [*owners[~unknown], *owners[unknown][~gone]])


def _price_of_one(unknowns: Unknowns) -> float:
    """What one more unknown adds to Hurvich and Tsai's corrected AIC, halved: 1 with many samples, more with few."""
    samples = unknowns.problem.samples
    spare = max(samples - int(unknowns.fitted.sum()) + len(unknowns.first[unknowns.process]), 3)
    return samples * (samples - 1) / ((spare - 1) * (spare - 2))


def _may_be_exact(at: Evaluation, likelihood: Likelihood) -> bool:
    """Towards zero a variance's likelihood falls faster than its parabola, so the parabola can rule zero out.

    That does not hold where a sensor's noise has vanished, and could take over. Then the exact model is tried, unless
    its errors are e times as large. A large model has to pass both tests, since the price of its many noises exceeds
    what any one of them can show.
    """
    unknowns = likelihood.unknowns
    vanished = vanished_sensors(at, unknowns)
    if vanished.any() or unknowns.problem.model.large:
        exact = at.values.copy()
        exact[unknowns.process] = 0.0
        exact[unknowns.noise] += vanished * unknowns.first[unknowns.noise]
        close = with_matching_sensors(likelihood, exact)[1] > at.log_posterior - unknowns.problem.samples
        if vanished.any() or not close:
            return close
    active = unknowns.active_noises(at.values)
    variances = inverse_information(at, unknowns).covariance.diagonal[active]
    return bool(np.max(at.values[active] ** 2 / variances, initial=0) / 2 <= price(at, unknowns))
