"""Innovations in standard deviations: standard normal under a right model, whatever the kind of sample.

A count or a censored sample stands for a range of probability. A point is drawn from that range, as in Dunn and
Smyth's randomised quantile residuals.
"""

import numpy as np
from scipy import special

from kbinn_tf.filtering.density import LEAST_EXCESS
from kbinn_tf.filtering.sweep import Track
from kbinn_tf.graph.sensors import RAREST, Sensors
from kbinn_tf.model.series import Series


def normalised(sensors: Sensors, series: Series, run: Track, seed: int) -> np.ndarray:
    """[rows, outputs], NaN where missing."""
    seen, censored = np.isfinite(series.outputs), series.censored
    sizes = np.where(seen, run.innovation / np.sqrt(run.variance), np.nan)
    if not censored.any() and "counts" not in sensors.kinds:
        return sizes
    share, counts = np.random.default_rng(seed).random(sizes.shape), seen & (np.array(sensors.kinds) == "counts")
    sizes[censored] = special.ndtri_exp(np.log(share[censored]) + special.log_ndtr(sizes[censored]))

    count, share = np.floor(series.outputs[counts]), share[counts]
    mean = np.maximum(series.outputs[counts] - run.innovation[counts], RAREST)
    excess = np.maximum(run.variance[counts] / mean - 1, LEAST_EXCESS)
    below, above = np.zeros(len(count)), np.zeros(len(count))
    for end, weight in ((np.where(censored[counts], -1, count - 1), 1 - share), (count, share)):
        shape, rank = mean / excess, np.maximum(end, 0) + 1
        below += weight * np.where(end < 0, 0.0, special.betainc(shape, rank, 1 / (1 + excess)))
        above += weight * np.where(end < 0, 1.0, special.betainc(rank, shape, excess / (1 + excess)))
    sizes[counts] = np.sign(above - below) * special.ndtri(np.maximum(np.minimum(below, above), 1e-300))
    return sizes


def innovation_std(sensors: Sensors, series: Series, run: Track) -> np.ndarray:
    """In the outputs' own units."""
    std, own = np.sqrt(run.variance), np.array(sensors.kinds) == "lognormal"
    std[:, own] *= np.nan_to_num(series.outputs[:, own] * np.exp(-run.innovation[:, own]), nan=1.0)
    return std
