"""One record as the fitted filter and smoother see it."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.particles import ParticleLikelihood
from kbinn_tf.filtering.particle_smoother import Filtered
from kbinn_tf.filtering.residuals import innovation_std, normalised
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Start, Track, track, tracks
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import Scales, evaluate_at
from kbinn_tf.problem.signals import MAD_TO_STD
from kbinn_tf.problem.timeline import delayed

# The missing force is averaged while the system turns by this many radians, which removes white noise from it.
_FORCE_TURN = 0.2
_FEWEST_FORCE_POINTS = 200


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
    start_covariance: np.ndarray | None = None  # smoothed
    crossings: Sequence[float] = ()  # when triggers fired


def views_of(likelihood: Likelihood, values: np.ndarray) -> list[RecordView]:
    problem = likelihood.problem
    starts = likelihood.unknowns.by_record(values)
    records = [delayed(series, start.parameters) for series, start in zip(problem.series, starts, strict=True)]
    runs = tracks(problem.model, problem.series, starts, likelihood.integration, likelihood.robust)
    found: Iterable[tuple[Filtered, np.ndarray]]
    if isinstance(likelihood, ParticleLikelihood):
        found = map(functools.partial(_with_start, likelihood.robust), likelihood.filtered(values), starts, runs)
    else:
        found = map(functools.partial(_filtered, likelihood), records, starts, runs, range(len(starts)))
    return [_view(likelihood, series, start, *each) for series, start, each in zip(records, starts, found, strict=True)]


def _with_start(robust: bool, found: Filtered, start: Start, run: Track) -> tuple[Filtered, np.ndarray]:
    """By particles, with the outliers.

    The start's covariance is the sampled filter's. It is compared with its prior, which chance could make it exceed.
    """
    finite = np.isfinite(run.covariance).all()
    covariance = smooth(run).covariance[0].copy() if finite else np.diag(np.minimum(found.variance[0], start.variance))
    return found._replace(start_covariance=covariance), _outliers(found.sizes, float(robust))


def _filtered(
    likelihood: Likelihood, series: Series, start: Start, run: Track, seed: int
) -> tuple[Filtered, np.ndarray]:
    """By a Gaussian filter, with the outliers."""
    problem = likelihood.problem
    model = likelihood.problem.model
    share = np.random.default_rng(seed).random(series.outputs.shape)

    def sizes_of(run: Track) -> np.ndarray:
        return normalised(model.sensors, series.outputs, series.censored, run.innovation, run.variance, share)

    sizes = sizes_of(run)
    outliers = _outliers(sizes, float(likelihood.robust))
    if not likelihood.robust and np.nansum(sizes[outliers] ** 2) > 0.6 * np.nansum(sizes**2):
        # Spikes inflate the noise levels and disturb the samples after them. A robust pass has neither fault.
        shrunk = np.where(np.isnan(problem.noise_variance), _bulk(sizes)[model.sensors.owners] ** 2, 1.0)
        quieter = start._replace(noise_variance=shrunk * start.noise_variance)
        second = track(model, series, quieter, likelihood.integration, robust=True)
        # If the state itself has jumped, that pass refuses the samples that follow, and its errors grow.
        kept_up = np.sum(second.innovation**2, axis=0) <= 2 * np.sum(run.innovation**2, axis=0)
        if np.isfinite(second.mean[-1]).all() and kept_up.all():
            run = second
            sizes = sizes_of(second)
            outliers = _outliers(sizes, 0.0)
    mean, covariance, disturbance = smooth(run)
    found = Filtered(
        sizes=sizes,
        innovation_std=innovation_std(model.sensors, series.outputs, run.innovation, run.variance),
        predicted=run.predicted_mean,
        mean=mean,
        variance=np.einsum("kii->ki", covariance),
        start_covariance=covariance[0].copy(),
        disturbance=disturbance,
        crossings=run.crossings.tolist(),
    )
    return found, outliers


def _view(likelihood: Likelihood, series: Series, start: Start, found: Filtered, outliers: np.ndarray) -> RecordView:
    model = likelihood.problem.model
    mean = model.with_unit_quaternions(np.clip(found.mean, model.lower, model.upper))
    solved = model.solved(mean, series.inputs, start.parameters, series.time)
    mean = np.where(np.isfinite(solved), solved, mean)
    return RecordView(
        series=series,
        start=start,
        mean=mean,
        std=np.sqrt(np.maximum(found.variance, 0)),
        fitted_outputs=evaluate_at(model, mean, series.inputs, start.parameters, series.time),
        predicted_states=found.predicted,
        innovations=found.sizes,
        innovation_std=found.innovation_std,
        outliers=outliers,
        force=_force(series, mean, found.disturbance, likelihood.unknowns.estimate.scales),
        start_covariance=found.start_covariance,
        crossings=found.crossings,
    )


def _outliers(sizes: np.ndarray, least_bulk: float) -> np.ndarray:
    limit = max(5.0, np.sqrt(2 * np.log(1000 * sizes.size)))
    return abs(sizes) > limit * np.maximum(_bulk(sizes), least_bulk)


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
    duration = np.diff(time[edges])[:, None]
    count = np.diff(edges)[:, None]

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
