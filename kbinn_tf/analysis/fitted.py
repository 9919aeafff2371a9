"""What is known after a fit, without its samples: all that predictions, plans, linear models and exports need.

A fresh result and a reopened one both work from this, so they give the same numbers.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kbinn_tf.analysis.account import Account
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.functions import ranges_of, visits_of
from kbinn_tf.analysis.start_errors import start_given_parameters, starts_to_run_from
from kbinn_tf.analysis.tuning import Tuning, tuning_of
from kbinn_tf.base.numerics import numerics
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.events import Event
from kbinn_tf.model.schedule import EMPTY
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import System
from kbinn_tf.problem.blocks import Covariance
from kbinn_tf.problem.parameters import FreeParameters
from kbinn_tf.problem.probes import or_one, rms
from kbinn_tf.problem.problem import Scales

# Of the posterior, as stored in result.json. It is part of that format.
DRAWS = 256


class Numbers(NamedTuple):
    """The part that is plain arrays. Their names and shapes are part of the format of result.json."""

    parameters: np.ndarray  # the free ones
    undetermined: np.ndarray
    shortfall: np.ndarray  # what the networks alone have missed of the maximum
    quantile: np.ndarray  # []: standard errors in half a 95% interval, and infinite if there is none
    draws: np.ndarray  # [DRAWS or 0, free]: of equal weight, where the posterior is no Gaussian
    rival_parameters: np.ndarray  # [rivals, free]
    rival_starts: np.ndarray  # [rivals, records, states]
    starts: np.ndarray  # [records, states]
    unknown: np.ndarray  # which starts were estimated
    start_covariance: np.ndarray  # [unknown starts, states]: their rows of it, with the parameters known
    start_slopes: np.ndarray  # [unknown starts, a record's free parameters]: how they follow the parameters
    has_totals: np.ndarray  # [records]
    process_variance: np.ndarray
    noise_variance: np.ndarray
    input_size: np.ndarray
    free_run: np.ndarray  # the RMS errors by output
    one_step: np.ndarray
    precisions: np.ndarray  # those of `problem.shrinkage`
    visited: np.ndarray  # [the arguments of all functions, 2]: their ranges in the data


@dataclass(frozen=True, eq=False)
class Fitted:
    system: System
    model: Model
    free: FreeParameters
    records: list[Series]  # only their first and last times, first inputs, first samples and conditions
    events: list[tuple[Event, ...] | None]  # each record's own. None if they could not be stored
    numbers: Numbers
    firm: Covariance  # of the free parameters, across the flat directions
    ridges: Covariance  # its root holds those
    integration: Integration
    scales: Scales
    robust: bool
    seed: int
    tune: Callable[[], Tuning]  # It may take a further fit, which only an export or a saved result needs.

    @functools.cached_property
    def tuning(self) -> Tuning:
        return self.tune()

    def retuned(self, **changes: Any) -> "Fitted":
        tuning = self.tuning._replace(**changes)
        return dataclasses.replace(self, tune=lambda: tuning)

    @property
    def initial(self) -> np.ndarray:
        """The first record's start."""
        return self.numbers.starts[0]

    @property
    def span(self) -> np.ndarray:
        """Its first and last time."""
        return self.records[0].time

    @functools.cached_property
    def by_record(self) -> np.ndarray:
        """All of the system's parameters, [records, parameters]."""
        return self.free.by_record(self.numbers.parameters)

    def start_given_parameters(self, record: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the record's unknown starts: their covariance, and their slopes in its free parameters."""
        unknown = self.numbers.unknown
        rows = unknown[:record].sum() + np.arange(unknown[record].sum())
        return self.numbers.start_covariance[rows][:, unknown[record]], self.numbers.start_slopes[rows]


def fitted_of(fit: Fit, account: Account, with_best_noise: Callable[[], Fit]) -> Fitted:
    """`with_best_noise` gives the fit with its values held, and the noise levels that predict best."""
    with_best_noise = functools.cache(with_best_noise)

    @functools.cache
    def tune() -> Tuning:
        with numerics():
            return tuning_of(fit, with_best_noise())

    # A model that has no free run cannot predict or be validated without process noise.
    noisy = with_best_noise() if fit.problem.window < np.inf else fit
    problem = fit.problem
    posterior = fit.posterior
    unknown = fit.problem.starts.unknown
    records, n = unknown.shape
    size = len(fit.parameters)
    system = problem.system
    draws = np.zeros((0, size))
    weighted = posterior.draws
    if weighted is not None:
        draws = weighted.parameters[np.searchsorted(np.cumsum(weighted.weights), (np.arange(DRAWS) + 0.5) / DRAWS)]
    covariance = [np.zeros((0, n))]
    slopes = [np.zeros((0, len(problem.free.columns)))]
    for record in np.flatnonzero(unknown.any(axis=1)).tolist():
        for rows, matrix in zip((covariance, slopes), start_given_parameters(fit, record), strict=True):
            rows.append(matrix[unknown[record]])
    rivals = [rival for rival, _ in account.rivals]
    numbers = Numbers(
        parameters=fit.parameters,
        undetermined=account.undetermined,
        shortfall=fit.held * posterior.shortfall,
        quantile=np.array(posterior.quantile if fit.is_maximum else np.inf),
        draws=draws,
        rival_parameters=np.reshape([rival.parameters for rival in rivals], (len(rivals), size)),
        rival_starts=np.reshape([rival.estimate.initial for rival in rivals], (len(rivals), records, n)),
        starts=starts_to_run_from(fit),
        unknown=unknown,
        start_covariance=np.concatenate(covariance),
        start_slopes=np.concatenate(slopes),
        has_totals=np.asarray(problem.starts.totals.any(axis=1)),
        process_variance=noisy.estimate.process_variance,
        noise_variance=noisy.estimate.noise_variance,
        input_size=or_one(rms(np.concatenate([series.inputs for series in problem.series]))),
        free_run=fit.free_run,
        one_step=noisy.one_step,
        precisions=np.array(fit.estimate.precisions),
        visited=ranges_of(visits_of(fit)),
    )
    own = [each.schedule.events[len(system.events) :] for each in problem.series]
    return Fitted(
        system=system,
        model=problem.model,
        free=problem.free,
        records=list(map(_outline, problem.series)),
        events=list(map(tuple, own)),
        numbers=numbers,
        firm=posterior.firm,
        ridges=posterior.ridges,
        integration=dataclasses.replace(noisy.integration.tighter(1.0), sampled=fit.filter != "extended", alone=False),
        scales=fit.scales,
        robust=fit.robust,
        seed=fit.seed,
        tune=tune,
    )


def _outline(series: Series) -> Series:
    first = series.outputs[np.isfinite(series.outputs).argmax(axis=0), np.arange(series.outputs.shape[1])]
    return dataclasses.replace(
        series,
        time=series.time[[0, -1]],
        outputs=np.array([first, first]),
        inputs=series.inputs[[0, 0]],
        schedule=EMPTY,
        marks=None,
        window=None,
        notes=(),
    )
