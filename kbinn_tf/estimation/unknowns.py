"""Everything that the likelihood is maximised over, as one vector in the user's units."""

import numpy as np

from kbinn_tf.filtering.sweep import Start
from kbinn_tf.problem.problem import Estimate, Problem

# An unknown initial state is estimated and also given this spread, as a share of the state's size. Without a
# spread, it could equal the first sample exactly, and the likelihood would grow without limit as R shrinks.
_INITIAL_SPREAD = 0.3
_LEAST_NOISE_VARIANCE = 1e-6


class Unknowns:
    """In order: free parameters, unknown process and noise variances, unknown initial states and their spreads."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self.problem, self.estimate = problem, estimate
        scales, bounds = estimate.scales, problem.free.bounds
        self._process, self._noise = np.isnan(problem.process_variance), np.isnan(problem.noise_variance)
        self._initial = np.array([state.initial is None for state in problem.system.states])
        self._spread = np.isnan(problem.initial_variance)
        self._declared = problem.process_variance, problem.noise_variance, problem.initial_variance
        blocks = [
            estimate.parameters,
            estimate.process_variance[self._process],
            estimate.noise_variance[self._noise],
            estimate.initial[:, self._initial].ravel(),
            (_INITIAL_SPREAD * scales.size[self._spread]) ** 2,
        ]
        ends = np.cumsum([0, *map(len, blocks)])
        self.parameters, self.process, self.noise, self.initial, self.spread = map(slice, ends, ends[1:])
        self.first = np.concatenate(blocks)

        self.variances = np.ones(len(self.first), bool)
        self.variances[self.parameters] = self.variances[self.initial] = False
        self.lower, self.upper = np.where(self.variances, 0.0, -np.inf), np.full(len(self.first), np.inf)
        self.lower[self.parameters], self.upper[self.parameters] = bounds.lower, bounds.upper
        self.lower[self.noise] = _LEAST_NOISE_VARIANCE * blocks[2]
        if not problem.model.noisy_measurement:
            self.lower[self.noise] = np.maximum(self.lower[self.noise], problem.rounding_variance[self._noise])
            self.first = np.maximum(self.first, self.lower)
        self.scale = abs(self.first)
        self.scale[self.parameters] = bounds.scale
        self.scale[self.initial] = np.tile(scales.size[self._initial], len(problem.series))
        # The spreads are never fitted. They are in the vector so that the standard errors can allow for them.
        self.fitted = np.arange(len(self.first)) < self.spread.start

    def active_noises(self, values: np.ndarray) -> np.ndarray:
        """Which entries are process noises above zero."""
        active = np.zeros(len(values), bool)
        active[self.process] = values[self.process] > 0
        return active

    def of_record(self, record: int) -> np.ndarray:
        """Which entries the record's likelihood depends on."""
        used = self.variances.copy()
        used[self.problem.free.index[record, self.problem.free.columns]] = True
        used[self._own_initial(record)] = True
        return used

    def starts(self, values: np.ndarray, record: int) -> Start:
        """For values [lanes, unknowns], the record's Start with lanes."""
        problem = self.problem
        parameters = problem.free.of_record(values[:, self.parameters], record)
        mean = problem.initial(parameters)[0]
        mean[:, self._initial] = values[:, self._own_initial(record)]
        process, noise, variance = (np.tile(declared, (len(values), 1)) for declared in self._declared)
        process[:, self._process], noise[:, self._noise] = values[:, self.process], values[:, self.noise]
        variance[:, self._spread] = values[:, self.spread]
        return Start(parameters.T, process.T, noise.T, mean.T, variance.T)

    def start(self, values: np.ndarray, record: int) -> Start:
        return Start(*(lanes[:, 0] for lanes in self.starts(values[None], record)))

    def _own_initial(self, record: int) -> slice:
        count = int(self._initial.sum())
        return slice(self.initial.start + record * count, self.initial.start + (record + 1) * count)
