"""What the next sample says of the state at each moment before it, by a linear model along the filter's path."""

import numpy as np

from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Integration, Start, track
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import linearise_at, noise_gain

# In rows. Further ahead, a linear model is no help.
_LOOK_AHEAD = 64


def guide_of(model: Model, series: Series, start: Start, integration: Integration, robust: bool) -> np.ndarray:
    """[rows, outputs, states + 1]: B and then b, where the next sample amounts to measuring Bx as b, ± 1.

    With x' = Φx + noise of covariance Q from row to row, a sample of Bx' with the covariance S is one of BΦx with
    S + BQBᵀ. That is carried back from each sample to the one before. All is zero where there is nothing to go by.
    """
    guide = np.zeros((len(series.time), model.outputs, model.states + 1))
    run = track(model, series, start, integration, robust)
    if not np.isfinite(run.covariance[-1]).all():
        return guide
    sampled = np.isfinite(series.outputs).any(axis=1)
    rows = np.flatnonzero(sampled[1:]) + 1
    slope, miss, spread = _sensors(model, series, start, rows, smooth(run).mean[rows], run.predicted_mean[rows])
    for _ in range(_LOOK_AHEAD):
        if not len(rows):
            break
        transition = run.transition[rows]
        noise = run.predicted_covariance[rows] - transition @ run.covariance[rows - 1] @ _transposed(transition)
        spread = spread + slope @ noise @ _transposed(slope)
        slope, rows = slope @ transition, rows - 1
        guide[rows] = _whitened(np.dstack([slope, miss + slope @ run.mean[rows][..., None]]), spread)
        going = ~sampled[rows] & (rows > 0)
        slope, miss, spread, rows = slope[going], miss[going], spread[going], rows[going]
    return np.where(np.isfinite(guide).all(axis=(1, 2), keepdims=True), guide, 0.0)


def _sensors(
    model: Model, series: Series, start: Start, rows: np.ndarray, around: np.ndarray, predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """C at those states; the samples less that line's prediction; and their noise's covariance."""
    g = linearise_at(model.measurement, around, series.inputs[rows], start.parameters, series.time[rows])
    miss = series.outputs[rows] - g.value
    miss = np.where(model.angles, (miss + np.pi) % (2 * np.pi) - np.pi, miss)[..., None]
    miss += g.state @ (around - predicted)[..., None]
    levels = np.pad(series.scatter[rows], [(0, 0), (0, model.levels - model.outputs)], constant_values=1)
    gain = noise_gain(g)
    noise = gain * (levels * start.noise_variance)[:, None] @ _transposed(gain)
    seen = np.isfinite(miss) & ~series.censored[rows][..., None]
    noise = np.where(seen & _transposed(seen), noise, np.eye(model.outputs))
    return np.where(seen, g.state, 0.0), np.where(seen, miss, 0.0), noise


def _whitened(table: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    std = np.sqrt(np.maximum(np.einsum("kii->ki", covariance), 1e-300))[..., None]
    variances, axes = np.linalg.eigh(np.nan_to_num(covariance / std / _transposed(std), posinf=0.0, neginf=0.0))
    return _transposed(axes) @ (table / std) / np.sqrt(np.maximum(variances, 1e-10))[..., None]


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, 1, 2)
