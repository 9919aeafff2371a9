"""Everything that the likelihood is maximised over, as one vector in the user's units."""

import numpy as np

from kbinn_tf.filtering.sweep import Start
from kbinn_tf.problem.parameters import NUDGE
from kbinn_tf.problem.problem import Estimate, Problem
from kbinn_tf.problem.starts import INITIAL_SPREAD

# As a share of its first guess. At zero the likelihood could be infinite.
_LEAST_NOISE_VARIANCE = 1e-6
# As a share of the state's size.
_OFF_THE_BOUND = 1e-2


class Unknowns:
    """In order: free parameters, unknown process and noise variances, unknown initial states and their spreads.

    With shrinkage, `estimation.evidence` sets the last entries: its precisions, and the other terms of Laplace's
    approximation as Σ tilt·log(variance + anchor) + offset, over the unknown noises. So the likelihood near a maximum
    is the marginal one.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.problem = problem
        self.estimate = estimate
        scales = estimate.scales
        bounds = problem.free.bounds
        self._process = np.isnan(problem.process_variance)
        self._noise = np.isnan(problem.noise_variance)
        self._initial = problem.starts.unknown
        self._spread = np.isnan(problem.starts.variance).any(axis=0)
        self._declared = problem.process_variance, problem.noise_variance
        model = problem.model
        # A start on its bound could not move away from it, since the spread vanishes there.
        margin = _OFF_THE_BOUND * np.minimum(scales.size, model.upper - model.lower)
        initial = np.where(estimate.initial <= model.lower, model.lower + margin, estimate.initial)
        initial = np.where(initial >= model.upper, model.upper - margin, initial)
        least = np.array([getattr(each, "least", -np.inf) for each in problem.free.declared])
        shrinkage = problem.free.shrinkage
        integrated = int(bool(shrinkage))
        noises = integrated * (self._process.sum() + self._noise.sum())
        blocks: list[np.ndarray] = []

        def appended(values: np.ndarray) -> slice:
            first = sum(map(len, blocks))
            blocks.append(values)
            return slice(first, first + len(values))

        self.parameters = appended(np.maximum(estimate.parameters, least))
        self.process = appended(estimate.process_variance[self._process])
        self.noise = appended(estimate.noise_variance[self._noise])
        self.initial = appended(initial[self._initial])
        self.spread = appended((INITIAL_SPREAD * scales.size[self._spread]) ** 2)
        self.precisions = appended(
            np.array(estimate.precisions) if len(estimate.precisions) else np.zeros(len(shrinkage))
        )
        self.tilts = appended(np.zeros(noises))
        self.anchors = appended(np.ones(noises))
        self.offset = appended(np.zeros(integrated))
        self.levels = slice(self.process.start, self.noise.stop)
        self.first = np.concatenate(blocks)
        self.variances = np.ones(len(self.first), bool)
        self.variances[self.parameters] = False
        self.variances[self.initial] = False
        self.lower = np.where(self.variances, 0.0, -np.inf)
        self.upper = np.full(len(self.first), np.inf)
        self.lower[self.parameters] = np.maximum(bounds.lower, least)
        self.upper[self.parameters] = bounds.upper
        self.lower[self.spread.stop :] = -np.inf
        states = np.nonzero(self._initial)[1]
        self.lower[self.initial] = model.lower[states]
        self.upper[self.initial] = model.upper[states]
        self.lower[self.noise] = _LEAST_NOISE_VARIANCE * self.first[self.noise]
        if not problem.model.noisy_measurement:
            self.lower[self.noise] = np.maximum(self.lower[self.noise], problem.least_variance[self._noise])
            self.first = np.maximum(self.first, self.lower)
        self.scale = abs(self.first)
        self.scale[self.parameters] = bounds.scale
        self.scale[self.initial] = scales.size[states]
        # The shortest difference that rounding does not spoil. A process noise may be zero, so its own size says
        # nothing: it has to show beside the sensors' noise.
        self.least_step = np.zeros(len(self.first))
        self.least_step[self.parameters] = problem.free.least_step
        visible = problem.noise_share(estimate.noise_variance) * scales.size**2 / problem.duration
        self.least_step[self.process] = NUDGE * visible[self._process[: model.states]]
        # The spreads are never fitted. They are in the vector so that the standard errors can allow for them.
        self.fitted = np.arange(len(self.first)) < self.spread.start

        self.initial_entries = np.full(self._initial.shape, -1)  # [records, states], −1 where the start is known
        self.initial_entries[self._initial] = np.arange(self.initial.start, self.initial.stop)
        # For each record, the entries that its likelihood depends on. A column has the same role in all of them.
        shared = np.tile(np.flatnonzero(self.variances[: self.spread.stop]), (len(problem.series), 1))
        self.entries = np.hstack([problem.free.index[:, problem.free.columns], shared, self.initial_entries])

    def tilted(self, values: np.ndarray) -> np.ndarray:
        """Σ tilt·log(variance + anchor), for one vector or a row for each of many."""
        return np.sum(values[..., self.tilts] * np.log(values[..., self.levels] + values[..., self.anchors]), axis=-1)

    def tilt_slopes(self, values: np.ndarray) -> np.ndarray:
        """Of that sum, in the variances."""
        return values[self.tilts] / (values[self.levels] + values[self.anchors])

    def active_noises(self, values: np.ndarray) -> np.ndarray:
        """Which entries are process noises above zero."""
        active = np.zeros(len(values), bool)
        active[self.process] = values[self.process] > 0
        return active

    def starts(self, values: np.ndarray) -> Start:
        """For values [lanes, unknowns], the Start of all records, with lanes."""
        problem = self.problem
        model = self.problem.model
        parameters = problem.free.with_lanes(values[:, self.parameters])
        estimated = np.zeros((len(values), *self._initial.shape))
        estimated[:, self._initial] = values[:, self.initial]
        mean = model.with_unit_quaternions(problem.starts.at(parameters, np.moveaxis(estimated, 0, 1)))
        process, noise = (np.tile(declared, (len(problem.series), len(values), 1)) for declared in self._declared)
        process[..., self._process] = values[:, self.process]
        noise[..., self._noise] = values[:, self.noise]
        spread = np.zeros((len(values), model.states))
        spread[:, self._spread] = values[:, self.spread]
        if model.bounded:
            # Near a bound the spread is a share of the distance to it, which may be many decades below the size.
            room = np.minimum(mean - model.lower, model.upper - mean)
            spread = spread * np.minimum(room / self.estimate.scales.size, 1.0) ** 2
        declared = problem.starts.variance[:, None]
        variance = np.where(np.isnan(declared), spread, declared) * (not problem.anchored)
        return Start(*(np.swapaxes(part, 1, 2) for part in (parameters, process, noise, mean, variance)))

    def by_record(self, values: np.ndarray) -> list[Start]:
        """For one vector, each record's Start."""
        return [Start(*parts) for parts in zip(*(part[..., 0] for part in self.starts(values[None])), strict=True)]
