"""What the extended filter leaves out by taking f and g at the mean, to first order. Nothing has to be compiled."""

from typing import NamedTuple

import numpy as np

from kbinn_tf.filtering.bends import Points, bends_of_dynamics, bends_of_sensors, probe_count
from kbinn_tf.filtering.smoother import run_backwards
from kbinn_tf.filtering.sweep import Start, Track
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.series import Series

# On a matrix of correlations, so that a direction without any spread has an inverse.
_RIDGE = 1e-6


class Neglected(NamedTuple):
    """By how much the sampled filter's predictions would differ, by row."""

    shift: np.ndarray  # [rows, states], of the mean
    widening: np.ndarray  # [rows, states, states], of the covariance
    information: np.ndarray  # [rows, states, states]: CᵀS⁻¹C, which turns those into innovations
    of_sensors: np.ndarray  # [rows, outputs]: the squared size of what g adds, in standard deviations
    scatter: np.ndarray  # [rows, states]: see `Bends`

    def squared_size(self, seen: np.ndarray) -> float:
        """Twice the divergence between the two filters' predictions of the samples.

        No parameter's maximum moves by more standard errors than the root of that.
        """
        relative = self.information @ self.widening
        of_mean = np.einsum("ki,kij,kj->", self.shift, self.information, self.shift)
        return float(abs(of_mean) + abs(np.einsum("kij,kji->", relative, relative)) / 2 + self.of_sensors[seen].sum())


def neglected(model: Model, series: Series, start: Start, run: Track, probes: int | None = None) -> Neglected:
    """The bends are found at some of the rows, and each stands for those up to the next."""
    rows = series.spread(probes or probe_count(model))
    nearest = np.searchsorted(rows, np.arange(len(series.time)), side="right") - 1
    earlier = np.maximum(rows - 1, 0)
    midway = (run.covariance[earlier] + run.predicted_covariance[rows]) / 2
    at = Points(run.mean[earlier], series.inputs[earlier], start.parameters, series.time[earlier])
    f = bends_of_dynamics(model, at, midway, start.process_variance)
    spreading = f.added_slope @ midway
    spreading += _transposed(spreading) + f.added_noise

    # A state that decays within an interval forgets what was added early in it.
    lengths = np.diff(series.time, prepend=series.time[0])[:, None]
    lasting = lengths / (1 + lengths * np.maximum(-np.einsum("kii->ki", f.slope), 0)[nearest] / 2)
    shift = (lasting * f.shift[nearest])[..., None]
    widening = spreading[nearest] * np.sqrt(lasting[:, :, None] * lasting[:, None])
    information = _information(run)
    kept = np.eye(model.states) - run.predicted_covariance @ information
    carried = run.transition @ np.concatenate([kept[:1], kept[:-1]])
    run_backwards(carried[::-1], shift[::-1], widening[::-1])

    at = Points(run.predicted_mean[rows], series.inputs[rows], start.parameters, series.time[rows])
    of_sensors = _of_sensors(model, at, run.predicted_covariance[rows], start.noise_variance)
    return Neglected(shift[..., 0], widening, information, of_sensors[nearest], f.scatter[nearest])


def _information(run: Track) -> np.ndarray:
    """P⁻¹(P − P⁺)P⁻¹, for the covariances before and after the samples."""
    variance = np.einsum("kii->ki", run.predicted_covariance)[:, :, None]
    size = np.sqrt(np.where(variance > 1e-280, variance, np.inf))
    sizes = size * _transposed(size)
    unit = np.eye(variance.shape[1], dtype=bool)
    inverse = np.linalg.inv(np.where(unit, 1 + _RIDGE, np.clip(run.predicted_covariance / sizes, -1, 1)))
    return inverse @ ((run.predicted_covariance - run.covariance) / sizes) @ inverse / sizes


def _of_sensors(model: Model, at: Points, covariance: np.ndarray, levels: np.ndarray) -> np.ndarray:
    if model.read_states is not None and not model.sensors.scaled:
        return np.zeros((len(at.time), model.outputs))
    g = bends_of_sensors(model, at, covariance, levels)
    variance = np.sum(g.slope @ covariance * g.slope, axis=2) + np.einsum("kii->ki", g.noise)
    added = 2 * np.sum(g.slope @ covariance * g.added_slope, axis=2) + np.einsum("kii->ki", g.added_noise)
    variance = np.where(variance > 0, variance, np.inf)
    return g.shift**2 / variance + (added / variance) ** 2 / 2


def _transposed(matrices: np.ndarray) -> np.ndarray:
    return np.swapaxes(matrices, 1, 2)
