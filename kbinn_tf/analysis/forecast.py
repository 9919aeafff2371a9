"""The states and outputs of an experiment without any samples, with their 95% bands."""

import dataclasses

import numpy as np

from kbinn_tf.analysis.fitted import DRAWS, Fitted
from kbinn_tf.analysis.spread import NORMAL_QUANTILE, Spread, spread_of
from kbinn_tf.filtering.sweep import Start, tracks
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


def forecast(fitted: Fitted, record: int, series: Series, linear: bool = False) -> Spread:
    """[rows, states and outputs]. The record lends the parameters and starts that the series leaves unknown."""
    model, free, known = fitted.model, fitted.free, fitted.numbers
    series = dataclasses.replace(series, outputs=series.outputs * np.nan, marks=None, window=None)
    starts = Starts(fitted.system, model, [series], known.starts[record, None])
    # The uncertainty of an unknown start is in the draws.
    variance = np.where(starts.unknown[0], 0.0, starts.variance[0])
    integration = fitted.integration.tighter(_SHARPER)
    declared = fitted.system.parameters
    constants = np.array([series.constants.get(parameter.name, parameter.guess) for parameter in declared])
    lent = (free.index[record] >= 0) & [parameter.name not in series.constants for parameter in declared]
    noise: list[np.ndarray] = []
    own = Starts(fitted.system, model, [fitted.records[record]]) if known.has_totals[record] else None

    def paths(values: np.ndarray, estimated: np.ndarray) -> np.ndarray:
        parameters = np.where(lent, free.with_lanes(values)[record], constants)
        if own:  # One state stands for each total, and the others follow it.
            estimated = own.at(free.with_lanes(values)[record][None], estimated[None])[0]
        first = starts.at(parameters[None], estimated[None])[0]
        lanes = [
            Start(p, known.process_variance, known.noise_variance, x, variance)
            for p, x in zip(parameters, first, strict=True)
        ]
        found = []
        for p, run in zip(parameters, tracks(model, [series] * len(lanes), lanes, integration), strict=True):
            point = run.mean, delayed(series, p).inputs, p, series.time
            found.append(np.hstack([run.mean, evaluate_at(model, *point)]))
            if not noise:  # The first lane of all has the fitted values.
                sensor = linearise_at(model.measurement, *point).state if run.covariance.any() else None
                read = (
                    0 * found[0][:, model.states :] if sensor is None else np.sum(sensor @ run.covariance * sensor, 2)
                )
                noise.append(np.maximum(np.hstack([np.einsum("kii->ki", run.covariance), read]), 0))
        return np.array(found)

    affordable = _MOST_WORK // (len(series.time) * max(model.states, 4) ** 2)
    wanted = _POPULATION_DRAWS if free.shrinkage.populations else DRAWS
    value, std, lower, upper = spread_of(paths, fitted, record, 0 if linear else np.clip(affordable, 2, wanted))
    shaken = NORMAL_QUANTILE * np.sqrt(noise[0])
    read = list(model.read_states or ())
    floor, ceiling = (
        np.r_[bound, bound[read] if read else np.full(model.outputs, side * np.inf)]
        for bound, side in ((model.lower, -1), (model.upper, 1))
    )
    return Spread(
        value,
        np.sqrt(std**2 + noise[0]),
        np.maximum(value - np.hypot(value - lower, shaken), floor),
        np.minimum(value + np.hypot(upper - value, shaken), ceiling),
    )
