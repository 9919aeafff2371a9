"""The particle filter's log-likelihood, as a `Likelihood`. See `filtering.particles`.

Two swarms run side by side, one on each core. Their mean is the estimate, and their difference its Monte Carlo error.
The information is the outer product of the samples' scores, since Fisher's has no closed form here.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kbinn_tf.estimation.likelihood import SCORE_BLOCKS, Evaluation, Likelihood
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.guide import guide_of
from kbinn_tf.filtering.particle_step import Steps, particle_steps
from kbinn_tf.filtering.particles import Route, Swarm, Table, table_of
from kbinn_tf.filtering.sweep import Integration, Start
from kbinn_tf.integration.row_loop import side_by_side
from kbinn_tf.model.series import Series, with_rows
from kbinn_tf.problem.problem import Problem
from kbinn_tf.problem.timeline import delayed

SWARMS = 2
# Sets that run together. More would leave the processor's cache.
_SETS_AT_ONCE = 24


class Particles(NamedTuple):
    size: int  # of each swarm
    step: float  # the longest
    seed: int


class MonteCarlo(NamedTuple):
    """The errors of one evaluation."""

    log_likelihood: float  # a standard deviation
    scores: np.ndarray  # [blocks, unknowns]: a root of the gradient's covariance


class ParticleLikelihood(Likelihood):
    """With an `anchor` it is smooth, and valid within several standard errors of those values.

    Without one, each point is its own anchor, so values compare only to within their Monte Carlo error.
    It has no slopes in the starts, which their spread covers, nor in a process noise that is zero.
    """

    filter = "particle"
    # In standard errors. The scores are ratios of densities less 1, which average zero for a difference of any width.
    fineness = 0.1

    def __init__(
        self,
        unknowns: Unknowns,
        integration: Integration,
        robust: bool,
        particles: Particles,
        anchor: np.ndarray | None = None,
    ) -> None:
        super().__init__(unknowns, dataclasses.replace(integration, group=1, sampled=True), robust)
        self.particles, self.anchor, self.dear = particles, anchor, False
        self.steps = steps_of(self.problem, integration, robust)
        self._fine = [_finer(self.problem, series, particles.step) for series in self.problem.series]
        self._guided: tuple[np.ndarray, list[Route]] | None = None
        self._evaluated: list[tuple[np.ndarray, np.ndarray, Evaluation, MonteCarlo]] = []

    def at(self, anchor: np.ndarray | None, size: int) -> "ParticleLikelihood":
        particles = self.particles._replace(size=size)
        return ParticleLikelihood(self.unknowns, self.integration, self.robust, particles, anchor)

    @property
    def work(self) -> int:
        return SWARMS * self.particles.size * sum(len(each.time) for each in self._fine)

    def varied(self, values: np.ndarray) -> np.ndarray:
        """The unknowns that it has slopes in."""
        unknowns, varied = self.unknowns, np.arange(len(values)) < self.unknowns.noise.stop
        varied[unknowns.process] = values[unknowns.process] > 0
        return varied

    def evaluate(self, values: np.ndarray, steps: np.ndarray | None = None, budget: int | None = None) -> Evaluation:
        return self._with_errors(values, np.zeros(len(values)) if steps is None else steps)[0]

    def monte_carlo(self, at: Evaluation) -> MonteCarlo:
        """Of an evaluation that this likelihood has made, or of one with the same values."""
        same = [errors for values, _, _, errors in self._evaluated if np.array_equal(values, at.values)]
        return max(same, key=lambda each: each.scores.any(axis=0).sum())

    def _with_errors(self, values: np.ndarray, steps: np.ndarray) -> tuple[Evaluation, MonteCarlo]:
        steps = (values + steps * self.varied(values)) - values
        for known, known_steps, at, errors in self._evaluated:
            if np.array_equal(known, values) and np.array_equal(known_steps != 0, steps != 0):
                return at, errors
        entries, lanes = self._lanes(values, steps)
        moves = np.append(np.where(steps != 0, steps, np.inf), np.inf)
        size, total, variance = len(values), 0.0, 0.0
        blocks, scores = np.zeros((*entries.shape, entries.shape[1])), np.zeros((2, SCORE_BLOCKS * 4, size + 1))
        by_record = self._log_densities(lanes)
        samples, first = sum(each.shape[1] for each in by_record), 0
        for record, by_swarm in enumerate(by_record):
            both = np.logaddexp(*by_swarm) - np.log(SWARMS)
            row_scores = np.expm1(both[:, 1:] - both[:, :1]) / moves[entries[record]]
            total += both[:, 0].sum()
            blocks[record] = row_scores.T @ row_scores
            # Each swarm counts as far as it has a share in the density.
            shares = np.exp(by_swarm - both[:, :1]) / SWARMS
            own_scores = (shares[..., 1:] - shares[..., :1] * np.exp(both[:, 1:] - both[:, :1])) / moves[
                entries[record]
            ]
            variance += np.sum((shares[0, :, 0] - shares[1, :, 0]) ** 2)
            stretch = (first + np.arange(len(both)))[:, None] * scores.shape[1] // samples
            np.add.at(scores[0], (stretch, entries[record]), row_scores)
            np.add.at(scores[1], (stretch, entries[record]), own_scores[0] - own_scores[1])
            first += len(both)
        by_block = scores[0].reshape(SCORE_BLOCKS, -1, size + 1).sum(axis=1)
        at = self._evaluation(values, entries, total, by_block, blocks, 0)
        errors = MonteCarlo(float(np.sqrt(variance)), scores[1, :, :-1])
        self._evaluated.append((values.copy(), steps, at, errors))
        return at, errors

    def by_record(self, lanes: np.ndarray) -> np.ndarray:
        groups = [lanes] if self.anchor is not None else lanes[:, None]
        totals = [
            np.transpose([np.sum(np.logaddexp(*each) - np.log(SWARMS), axis=0) for each in self._log_densities(group)])
            for group in groups
        ]
        return np.vstack(totals)

    def _log_densities(self, lanes: np.ndarray) -> list[np.ndarray]:
        """For each record [swarms, samples, lanes]. NaN where a swarm has failed."""
        anchor = lanes[0] if self.anchor is None else self.anchor
        anchored = np.array_equal(anchor, lanes[0])
        others, pieces = lanes[anchored:], []
        for first in range(0, max(len(others), 1), _SETS_AT_ONCE):
            sets = np.vstack([anchor, others[first : first + _SETS_AT_ONCE]])
            journeys = list(self.journeys(sets))
            found = side_by_side([functools.partial(self._run, journeys, swarm) for swarm in range(SWARMS)])
            skipped = 0 if anchored and not first else 1
            pieces.append([np.array(each)[..., skipped:] for each in zip(*found, strict=True)])
        return [np.dstack(each) for each in zip(*pieces, strict=True)]

    def journeys(self, sets: np.ndarray) -> Iterator[tuple[Table, Start]]:
        """By record, for sets of values of which the first is the anchor."""
        starts, model = self.unknowns.starts(sets), self.problem.model
        for record, route in enumerate(self._routes(sets[0])):
            start = Start(*(part[record] for part in starts))
            yield table_of(model, route, start.parameters.T), start

    def swarm(self, start: Start, random: np.random.Generator) -> Swarm:
        return Swarm(self.problem.model, self.steps, start, self.integration, self.particles.size, random)

    def _run(self, journeys: list[tuple[Table, Start]], number: int) -> list[np.ndarray]:
        found = []
        with np.errstate(all="ignore"):
            for record, (table, start) in enumerate(journeys):
                swarm = self.swarm(start, np.random.default_rng([self.particles.seed, number, record]))
                list(swarm.run(table))
                densities = np.full((len(table.ends), start.mean.shape[1]), np.nan)
                densities[: len(swarm.log_densities)] = swarm.log_densities
                found.append(densities[:-1])
        return found

    def _routes(self, anchor: np.ndarray) -> list[Route]:
        if self._guided is None or not np.array_equal(self._guided[0], anchor):
            problem, routes = self.problem, []
            for series, fine, start in zip(problem.series, self._fine, self.unknowns.by_record(anchor), strict=True):
                guide = guide_of(problem.model, delayed(fine, start.parameters), start, self.integration, self.robust)
                routes.append(Route(fine, np.flatnonzero(np.isin(fine.time, series.time)), guide))
            self._guided = anchor.copy(), routes
        return self._guided[1]


def steps_of(problem: Problem, integration: Integration, robust: bool) -> Steps:
    first = problem.series[0]
    layout = first.schedule is not None, first.marks is not None
    return particle_steps(problem.model, integration.integrator, *layout, robust)


def _finer(problem: Problem, series: Series, step: float) -> Series:
    """With each interval cut into equal parts, none longer than the step."""
    lengths = np.diff(series.time)
    added = np.maximum(np.ceil(lengths / step - 1e-6).astype(int) - 1, 0)
    interval = np.repeat(np.arange(len(lengths)), added)
    number = np.arange(len(interval)) - np.repeat(np.cumsum(added) - added, added) + 1
    time = series.time[interval] + lengths[interval] * number / (added[interval] + 1)
    return with_rows(series, time, problem.system.inputs)
