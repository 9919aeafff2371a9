"""One record as the fitted filter and smoother see it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from kbinn_tf.analysis.nonlinearity import dropped_share
from kbinn_tf.filtering.residuals import innovation_std, normalised
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Integration, Start, Track, track, tracks
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import Problem, Scales, evaluate_at
from kbinn_tf.problem.signals import MAD_TO_STD
from kbinn_tf.problem.timeline import delayed

# The missing force is averaged while the system turns by this many radians, which removes white noise from it.
_FORCE_TURN = 0.2
_FEWEST_FORCE_POINTS = 200
# So many records show how far the dynamics bend.
_PROBED_RECORDS = 20


@dataclass(frozen=True, eq=False)
class Force:
    """The part of x' that the model does not explain, averaged over short stretches of time."""

    time: np.ndarray  # [stretches]
    missing: np.ndarray  # [stretches, states]
    rate: np.ndarray  # the whole of x'
    states: np.ndarray
    inputs: np.ndarray
    duration: np.ndarray


@dataclass(frozen=True, eq=False)
class RecordView:
    """Arrays are by row of the series."""

    series: Series
    start: Start
    mean: np.ndarray  # [rows, states], smoothed
    std: np.ndarray
    fitted_outputs: np.ndarray  # [rows, outputs], g of the smoothed states
    predicted_states: np.ndarray  # from the samples before the row
    innovations: np.ndarray  # [rows, outputs], in standard deviations, NaN where missing
    innovation_std: np.ndarray
    outliers: np.ndarray  # [rows, outputs], true or false
    force: Force
    dropped_share: np.ndarray  # [states], of each rate, by linearising. NaN if the record was not probed
    start_covariance: np.ndarray | None = None  # smoothed
    crossings: Sequence[float] = ()  # when triggers fired


def views_of(
    problem: Problem, starts: list[Start], integration: Integration, scales: Scales, robust: bool
) -> list[RecordView]:
    runs = tracks(problem.model, problem.series, starts, integration, robust)
    return [
        _view(
            problem,
            delayed(series, start.parameters),
            start,
            next(runs),
            integration,
            scales,
            robust,
            index,
        )
        for index, (series, start) in enumerate(zip(problem.series, starts, strict=True))
    ]


def _view(
    problem: Problem,
    series: Series,
    start: Start,
    run: Track,
    integration: Integration,
    scales: Scales,
    robust: bool,
    index: int,
) -> RecordView:
    model, probed = problem.model, index % -(-len(problem.series) // _PROBED_RECORDS) == 0
    sizes = normalised(model.sensors, series, run, index)
    bulk, limit = _bulk(sizes), max(5.0, np.sqrt(2 * np.log(1000 * sizes.size)))
    outliers = abs(sizes) > limit * np.maximum(bulk, float(robust))
    if not robust and np.nansum(sizes[outliers] ** 2) > 0.6 * np.nansum(sizes**2):
        # Spikes inflate the noise levels and disturb the samples after them. A robust pass has neither fault.
        noise = np.where(np.isnan(problem.noise_variance), bulk[model.sensors.owners] ** 2, 1.0) * start.noise_variance
        second = track(model, series, start._replace(noise_variance=noise), integration, robust=True)
        if np.isfinite(second.mean[-1]).all():
            run, sizes = second, normalised(model.sensors, series, second, index)
            outliers = abs(sizes) > limit * _bulk(sizes)
    mean, covariance, disturbance = smooth(run)
    mean, std = np.clip(mean, model.lower, model.upper), np.sqrt(np.maximum(np.einsum("kii->ki", covariance), 0))
    fitted = evaluate_at(model, mean, series.inputs, start.parameters, series.time)
    force = _force(series, mean, disturbance, scales)
    dropped = dropped_share(model, series, run, start.parameters) if probed else np.full(model.states, np.nan)
    innovations = sizes, innovation_std(model.sensors, series, run), outliers
    return RecordView(
        series,
        start,
        mean,
        std,
        fitted,
        run.predicted_mean,
        *innovations,
        force,
        dropped,
        covariance[0].copy(),
        run.crossings.tolist(),
    )


def _bulk(sizes: np.ndarray) -> np.ndarray:
    """The standard deviation of the ordinary innovations. Few samples cannot show that it is below 1."""
    columns = [abs(column[np.isfinite(column)]) for column in sizes.T]
    return np.array(
        [max(MAD_TO_STD * np.median(c), np.quantile(c, 0.8) / 1.4, 1e-6) if len(c) >= 50 else 1.0 for c in columns]
    )


def _force(series: Series, mean: np.ndarray, disturbance: np.ndarray, scales: Scales) -> Force:
    time = series.time
    width = min(_FORCE_TURN / np.median(scales.rate / scales.size), series.duration / _FEWEST_FORCE_POINTS)
    stretch = np.floor((time - time[0]) / width)
    edges = np.flatnonzero(np.diff(stretch, prepend=-1))
    edges[-1] = len(time) - 1
    duration, count = np.diff(time[edges])[:, None], np.diff(edges)[:, None]

    def total(rows: np.ndarray) -> np.ndarray:
        return np.add.reduceat(rows, edges[:-1], axis=0)

    return Force(
        time=(time[edges[:-1]] + time[edges[1:]]) / 2,
        missing=total(disturbance) / duration,
        rate=np.diff(mean[edges], axis=0) / duration,
        states=total((mean[:-1] + mean[1:]) / 2) / count,
        inputs=total(series.inputs[:-1]) / count,
        duration=duration[:, 0],
    )
