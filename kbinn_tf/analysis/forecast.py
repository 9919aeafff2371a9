"""The states and outputs of an experiment without any samples, with their 95% bands."""

import dataclasses
from collections.abc import Callable

import numpy as np

from kbinn_tf.analysis.fitted import DRAWS, Fitted
from kbinn_tf.analysis.nonlinearity import neglected
from kbinn_tf.analysis.spread import NORMAL_QUANTILE, Spread, drawn_values, spread_of
from kbinn_tf.filtering.bends import Points
from kbinn_tf.filtering.paths import ROUGH, paths_of, step_along
from kbinn_tf.filtering.sweep import Start, Track, tracks
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.series import Series
from kbinn_tf.problem.problem import evaluate_at, linearise_at
from kbinn_tf.problem.starts import Starts
from kbinn_tf.problem.timeline import delayed

# In rows × states², over all the draws. A longer forecast gets fewer draws.
_MOST_WORK = 50_000_000
# No sample corrects the integrator's error here, so it adds up.
_SHARPER = 30
# A population spreads so far that little of its band is linear, and the draws must find the tails by themselves.
_POPULATION_DRAWS = 1024
# Of a step's noise, for paths whose quantiles are wanted; see `gaussian_step`.
BAND_SKEWNESS = 0.1
# The linearised process gives the band while its mean and its standard deviation are right to this share of the latter.
_LINEAR_WITHIN = 0.05
# Otherwise paths are drawn. 4,096 find an edge to 2% of the band's half-width.
_FEWEST_PATHS = 256
_MOST_PATHS = 4096
_PATH_WORK = 20_000_000  # in steps × states²
# The first few show how short the steps must be.
_FIRST_PATHS = 16
_FEWEST_STEPS = 200
_MOST_STEPS = 100_000


class _Runs:
    """An experiment without samples, for many values of the free parameters and of the record's unknown starts."""

    def __init__(self, fitted: Fitted, record: int, series: Series) -> None:
        self.series = dataclasses.replace(series, outputs=series.outputs * np.nan, marks=None, window=None)
        self.central: tuple[Start, Track] | None = None  # the first run of all, which has the fitted values
        self._fitted = fitted
        self._record = record
        self._starts = Starts(fitted.system, fitted.model, [self.series], fitted.numbers.starts[record, None])
        declared = fitted.system.parameters
        self._constants = np.array([series.constants.get(each.name, each.guess) for each in declared])
        self._estimated = (fitted.free.index[record] >= 0) & [each.name not in series.constants for each in declared]
        has_totals = fitted.numbers.has_totals[record]
        self._totals = Starts(fitted.system, fitted.model, [fitted.records[record]]) if has_totals else None

    def starts(self, values: np.ndarray, initial: np.ndarray) -> list[Start]:
        known = self._fitted.numbers
        of_record = self._fitted.free.with_lanes(values)[self._record]
        parameters = np.where(self._estimated, of_record, self._constants)
        if self._totals:  # One state stands for each total, and the others follow it.
            initial = self._totals.at(of_record[None], initial[None])[0]
        means = self._starts.at(parameters[None], initial[None])[0]
        # The uncertainty of an unknown start is in the draws.
        variance = np.where(self._starts.unknown[0], 0.0, self._starts.variance[0])
        return [
            Start(p, known.process_variance, known.noise_variance, mean, variance)
            for p, mean in zip(parameters, means, strict=True)
        ]

    def paths(self, values: np.ndarray, initial: np.ndarray) -> np.ndarray:
        """[runs, rows, states and outputs]."""
        model = self._fitted.model
        starts = self.starts(values, initial)
        integration = self._fitted.integration.extended.tighter(_SHARPER)
        found = []
        for start, run in zip(starts, tracks(model, [self.series] * len(starts), starts, integration), strict=True):
            self.central = self.central or (start, run)
            found.append(np.hstack([run.mean, self.beside_central(evaluate_at(model, *self._points(start, run)))]))
        return np.array(found)

    def beside_central(self, outputs: np.ndarray) -> np.ndarray:
        """[..., rows, outputs], with a rotation as the central run's plus the small turn from there."""
        model = self._fitted.model
        if not model.rotation_outputs or self.central is None:
            return outputs
        central = evaluate_at(model, *self._points(*self.central))
        return np.where(model.rotation_axes, central + model.residuals(outputs, central), outputs)

    def variance(self, start: Start, run: Track) -> np.ndarray:
        """What process noise and a declared spread of the start give the states and outputs."""
        model = self._fitted.model
        of_outputs = np.zeros((len(run.mean), model.outputs))
        if run.covariance.any():
            sensor = linearise_at(model.measurement, *self._points(start, run)).state
            of_outputs = np.sum(sensor @ run.covariance * sensor, 2)
        return np.maximum(np.hstack([np.einsum("kii->ki", run.covariance), of_outputs]), 0)

    def _points(self, start: Start, run: Track) -> Points:
        return Points(run.mean, delayed(self.series, start.parameters).inputs, start.parameters, self.series.time)


def forecast(fitted: Fitted, record: int, series: Series, linear: bool = False) -> Spread:
    """[rows, states and outputs]. The parameters and starts that the series leaves unknown are the record's.

    With `linear` it takes no draws, unless the fit has found its noise too strong for that.
    """
    model = fitted.model
    runs = _Runs(fitted, record, series)
    affordable = _MOST_WORK // (len(series.time) * max(model.states, 4) ** 2)
    wanted = _POPULATION_DRAWS if fitted.free.shrinkage.populations else DRAWS
    band = spread_of(runs.paths, fitted, record, 0 if linear else np.clip(affordable, 2, wanted))
    assert runs.central is not None
    if (fitted.integration.sampled or not linear) and _is_bent(model, runs.series, *runs.central):
        return _with_random_paths(band, fitted, record, runs, few=linear)
    return _with_gaussian_noise(band, model, runs.variance(*runs.central))


def _with_gaussian_noise(band: Spread, model: Model, variance: np.ndarray) -> Spread:
    reach = NORMAL_QUANTILE * np.sqrt(variance)
    read = list(model.read_states or ())
    floor = np.r_[model.lower, model.lower[read] if read else np.full(model.outputs, -np.inf)]
    ceiling = np.r_[model.upper, model.upper[read] if read else np.full(model.outputs, np.inf)]
    return Spread(
        value=band.value,
        std=np.sqrt(band.std**2 + variance),
        lower=np.maximum(band.value - np.hypot(band.value - band.lower, reach), floor),
        upper=np.minimum(band.value + np.hypot(band.upper - band.value, reach), ceiling),
    )


def _with_random_paths(band: Spread, fitted: Fitted, record: int, runs: _Runs, few: bool) -> Spread:
    """What the data does not determine stays so, and another maximum's path stays within the band."""
    known = fitted.numbers
    std, lower, upper = _of_paths(fitted, runs, lambda count: runs.starts(*drawn_values(fitted, record, count)), few)
    undetermined = np.isinf(band.std) & (known.undetermined.any() or np.isinf(known.quantile))
    rivals = [
        runs.paths(values[None], starts[record, None])[0]
        for values, starts in zip(known.rival_parameters, known.rival_starts, strict=True)
    ]
    return Spread(
        value=band.value,
        std=np.where(undetermined, band.std, std),
        lower=np.where(undetermined, band.lower, np.fmin.reduce([lower, *rivals])),
        upper=np.where(undetermined, band.upper, np.fmax.reduce([upper, *rivals])),
    )


def _is_bent(model: Model, series: Series, start: Start, run: Track) -> bool:
    """Whether process noise spreads the states so far that they are no longer the linearised process's Gaussian."""
    if not start.process_variance.any() or not np.isfinite(run.mean).all() or not series.duration:
        return False
    left_out = neglected(model, delayed(series, start.parameters), start, run)
    variance = model.alike(np.einsum("kii->ki", run.covariance))
    variance = np.where(variance > 0, variance, np.inf)
    # A skewness moves the band's edges by about half of itself.
    shares = (
        left_out.shift / np.sqrt(variance),
        np.einsum("kii->ki", left_out.widening) / variance / 2,
        left_out.scatter / 2 * ~model.turning,
    )
    return not all(np.all(abs(each) < _LINEAR_WITHIN) for each in (*shares, np.sqrt(left_out.of_sensors)))


def _of_paths(fitted: Fitted, runs: _Runs, lanes_of: Callable[[int], list[Start]], few: bool) -> tuple[np.ndarray, ...]:
    """The standard deviation and the band of random paths, each with its own draw of the parameters and the start."""
    model = fitted.model
    series = runs.series
    random = np.random.default_rng(fitted.seed)

    def states_of(count: int, step: float) -> tuple[Start, np.ndarray]:
        start = Start(*(np.transpose(each) for each in zip(*lanes_of(count), strict=True)))
        errors = np.sqrt(start.variance) * random.standard_normal(start.mean.shape)
        first = start.mean + errors + model.history.ties @ errors
        start = start._replace(mean=np.clip(first, model.lower[:, None], model.upper[:, None]))
        return start, paths_of(model, series, fitted.system.inputs, start, step, random, ROUGH)

    longest = series.duration / _FEWEST_STEPS
    shortest = series.duration / _MOST_STEPS
    start, states = states_of(_FIRST_PATHS, longest)
    seen = delayed(series, start.parameters[:, 0])
    step = max(step_along(model, seen, start, states, longest, BAND_SKEWNESS), shortest)
    work = (len(series.time) + series.duration / step) * model.states**2
    start, states = states_of(
        _FEWEST_PATHS if few else int(np.clip(_PATH_WORK // work, _FEWEST_PATHS, _MOST_PATHS)), step
    )
    rows, _, lanes = states.shape
    inputs, time = (np.repeat(each, lanes, axis=0) for each in (seen.inputs, series.time))
    states = np.swapaxes(states, 1, 2)
    outputs = evaluate_at(model, np.concatenate(states), inputs, np.tile(start.parameters.T, (rows, 1)), time)
    outputs = runs.beside_central(outputs.reshape(rows, lanes, -1).swapaxes(0, 1)).swapaxes(0, 1)
    values = np.dstack([model.with_unit_quaternions(states), outputs])
    # A path that has diverged counts as beyond both edges.
    lower, upper = (
        np.quantile(np.where(np.isfinite(values), values, side * np.inf), 0.5 + side * 0.475, 1, method="nearest")
        for side in (-1, 1)
    )
    return np.nan_to_num(values.std(axis=1), nan=np.inf, posinf=np.inf), lower, upper
