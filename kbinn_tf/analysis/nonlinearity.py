"""How far the dynamics bend within the uncertainty of the state, where the filter takes them to be straight."""

import numpy as np
import tensorflow as tf

from kbinn_tf.filtering.sweep import Track
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.series import Series

_PROBES = 300
# The few most uncertain moments, such as an unknown start, do not speak for the record.
_CLIPPED_FROM = 0.98
# Beside a linear term this much larger the bend is harmless, even if a stiff or resting state has hardly any rate.
_LINEAR_MARGIN = 3.0
_CLOSE_BY = 1e-4


def dropped_share(model: Model, series: Series, run: Track, parameters: np.ndarray) -> np.ndarray:
    """[states]: the second-order term E f(x) − f(E x), which the filter drops, as a share of the rate."""
    rows = series.spread(_PROBES)
    axes = _principal_axes(np.nan_to_num(run.covariance[rows], posinf=0.0, neginf=0.0))

    def expansion(reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rate, and its first- and second-order terms from probes `reach` standard deviations away."""
        offsets = reach * np.concatenate([np.zeros_like(axes[:1]), axes, -axes])
        states = (run.mean[rows] + offsets).reshape(-1, model.states)
        repeated = np.tile(rows, len(offsets))
        arguments = states, series.inputs[repeated], np.tile(parameters, (len(states), 1)), series.time[repeated]
        rates = model.rate(*(tf.constant(array.T, tf.float64) for array in arguments)).numpy().T.reshape(offsets.shape)
        centre, (ahead, behind) = rates[0], np.split(rates[1:], 2)
        first = np.linalg.norm((ahead - behind) / 2, axis=0) / reach
        return centre, first, np.sum((ahead + behind) / 2 - centre, axis=0) / reach**2

    centre, first, second = expansion(1.0)
    if model.switches.jumps:
        # A state stuck at a jump straddles it, which does no harm. Probes close by see only the true bend.
        _, near_first, near_second = expansion(_CLOSE_BY)
        first, second = np.minimum(first, near_first), np.minimum(abs(second), abs(near_second))
    dropped, linear = _typical(second), _typical(first)
    return np.where(_LINEAR_MARGIN * dropped > linear, dropped / np.maximum(_typical(centre), 1e-300), 0.0)


def _principal_axes(covariance: np.ndarray) -> np.ndarray:
    """[axes, rows, states], one standard deviation long. Taken from the correlations, so that units do not matter."""
    std = np.sqrt(np.maximum(np.einsum("kii->ki", covariance), 1e-300))
    variances, directions = np.linalg.eigh(np.clip(covariance / std[:, :, None] / std[:, None], -1, 1))
    return np.moveaxis(std[:, :, None] * directions * np.sqrt(np.maximum(variances, 0))[:, None], 2, 0)


def _typical(values: np.ndarray) -> np.ndarray:
    """The RMS over the rows. A probe outside the model's domain counts as zero."""
    squares = np.nan_to_num(values**2, posinf=0.0)
    return np.sqrt(np.mean(np.minimum(squares, np.quantile(squares, _CLIPPED_FROM, axis=0)), axis=0))
