"""The particle filter's log-likelihood, as a `Likelihood`. See `filtering.particles`.

Two swarms run side by side, one on each core. Their mean is the estimate, and their difference its Monte Carlo error.
The information is the outer product of the samples' scores, since Fisher's has no closed form here.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kbinn_tf.estimation.likelihood import SCORE_BLOCKS, Evaluation, Likelihood, MonteCarlo
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.bends import Points, gaussian_step
from kbinn_tf.filtering.guide import guide_of
from kbinn_tf.filtering.particle_smoother import Filtered, smoothed_by
from kbinn_tf.filtering.particle_step import Steps, particle_steps
from kbinn_tf.filtering.particles import ParticleRows, Route, Swarm, table_of
from kbinn_tf.filtering.sweep import Integration, Start
from kbinn_tf.graph.algebra import LARGE
from kbinn_tf.integration.row_loop import side_by_side
from kbinn_tf.model.series import subdivided
from kbinn_tf.problem.problem import Problem
from kbinn_tf.problem.timeline import delayed

SWARMS = 2
# Sets that run together. More would leave the processor's cache.
_SETS_AT_ONCE = 24
# The Monte Carlo error is found from so many stretches for each of those that the scores are kept by.
_FINER_BLOCKS = 8
# Measured on the systems of experiments/noise/stochastic.py: a step with this skewness moves no value by a third of its
# standard error, from so many samples. With more, the error must shrink as the standard errors do.
_SKEWNESS = 0.2
_USUAL_SAMPLES = 2000
# A Runge-Kutta step may turn the state by so many radians, and be off by this share of its standard deviation.
_TURN = 0.6
_ACCURACY = 0.03
# The control of substeps aims this far below their limit.
_LEEWAY = 1.25
# Within this share of a state's standard deviation, the shape of one step's noise is lost among the other steps'.
_BLUR = 0.1
_MOST_PARTS = 64


class Particles(NamedTuple):
    size: int  # of each swarm
    step: float  # the longest
    seed: int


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
        self.particles = particles
        self.anchor = anchor
        self.dear = anchor is not None
        self.steps = steps_of(self.problem, integration, robust)
        self._fine = [subdivided(series, particles.step, self.problem.system.inputs) for series in self.problem.series]
        self._guided: tuple[np.ndarray, list[Route]] | None = None
        self._last: tuple[np.ndarray, Evaluation] | None = None  # with the unknowns that it has slopes in

    def at(self, anchor: np.ndarray | None, size: int) -> "ParticleLikelihood":
        particles = self.particles._replace(size=size)
        return ParticleLikelihood(self.unknowns, self.integration, self.robust, particles, anchor)

    @property
    def work(self) -> int:
        return SWARMS * self.particles.size * sum(len(each.time) for each in self._fine)

    def operations(self, sets: int) -> float:
        """Of a pass with that many sets, for each particle of a swarm and each row of the records."""
        return SWARMS * sets * self.steps.move.operations * sum(len(each.time) for each in self._fine) / self.rows

    def varied(self, values: np.ndarray) -> np.ndarray:
        """The unknowns that it has slopes in."""
        unknowns = self.unknowns
        varied = np.arange(len(values)) < self.unknowns.noise.stop
        varied[unknowns.process] = values[unknowns.process] > 0
        return varied

    def evaluate(self, values: np.ndarray, steps: np.ndarray | None = None, budget: int | None = None) -> Evaluation:
        steps = np.zeros(len(values)) if steps is None else (values + steps * self.varied(values)) - values
        if self._last and np.array_equal(self._last[1].values, values) and np.array_equal(self._last[0], steps != 0):
            return self._last[1]
        entries, lanes = self._lanes(values, steps)
        by_record = self._log_densities(lanes)
        moves = np.append(np.where(steps != 0, steps, np.inf), np.inf)
        samples = sum(each.shape[1] for each in by_record)
        first = 0
        total = 0.0
        variance = 0.0
        blocks = np.zeros((*entries.shape, entries.shape[1]))
        scores, differences = np.zeros((2, SCORE_BLOCKS * _FINER_BLOCKS, len(values) + 1))
        for record, by_swarm in enumerate(by_record):
            both = _pooled(by_swarm)
            ratios = np.exp(both[:, 1:] - both[:, :1])
            row_scores = (ratios - 1) / moves[entries[record]]
            total += both[:, 0].sum()
            blocks[record] = row_scores.T @ row_scores
            # Each swarm's density as a share of both at the unmoved values. The two shares differ by chance alone.
            apart = np.subtract(*np.exp(by_swarm - both[:, :1])) / SWARMS
            variance += apart[:, 0] @ apart[:, 0]
            places = (first + np.arange(len(both)))[:, None] * len(scores) // samples, entries[record]
            np.add.at(scores, places, row_scores)
            np.add.at(differences, places, (apart[:, 1:] - apart[:, :1] * ratios) / moves[entries[record]])
            first += len(both)
        scores = scores.reshape(SCORE_BLOCKS, _FINER_BLOCKS, -1).sum(axis=1)
        at = self._evaluation(values.copy(), entries, total, scores, blocks, 0)
        self._last = steps != 0, at._replace(chance=MonteCarlo(float(np.sqrt(variance)), differences[:, :-1]))
        return self._last[1]

    def filtered(self, values: np.ndarray) -> Iterator[Filtered]:
        """Each record, by one swarm as large as both."""
        model = self.problem.model
        size = SWARMS * self.particles.size
        for record, (table, start) in enumerate(self._journeys(values[None])):
            random = np.random.default_rng([self.particles.seed, SWARMS, record])
            swarm = Swarm(model, self.steps, start, self.integration, size, random)
            yield smoothed_by(swarm, table, model, self.problem.series[record], random)

    def by_record(self, lanes: np.ndarray) -> np.ndarray:
        groups = [lanes] if self.anchor is not None else lanes[:, None]
        totals = [np.transpose([_pooled(each).sum(axis=0) for each in self._log_densities(group)]) for group in groups]
        return np.vstack(totals)

    def _log_densities(self, lanes: np.ndarray) -> list[np.ndarray]:
        """For each record [swarms, samples, lanes]. NaN where a swarm has failed."""
        anchor = lanes[0] if self.anchor is None else self.anchor
        anchored = np.array_equal(anchor, lanes[0])
        others = lanes[anchored:]
        pieces = []
        for first in range(0, max(len(others), 1), _SETS_AT_ONCE):
            sets = np.vstack([anchor, others[first : first + _SETS_AT_ONCE]])
            journeys = list(self._journeys(sets))
            found = side_by_side([functools.partial(self._run, journeys, swarm) for swarm in range(SWARMS)])
            skipped = 0 if anchored and not first else 1
            pieces.append([np.array(each)[..., skipped:] for each in zip(*found, strict=True)])
        return [np.dstack(each) for each in zip(*pieces, strict=True)]

    def _journeys(self, sets: np.ndarray) -> Iterator[tuple[ParticleRows, Start]]:
        """By record, for sets of values of which the first is the anchor."""
        starts = self.unknowns.starts(sets)
        model = self.problem.model
        for record, route in enumerate(self._routes(sets[0])):
            start = Start(*(part[record] for part in starts))
            yield table_of(model, route, start.parameters.T), start

    def _run(self, journeys: list[tuple[ParticleRows, Start]], number: int) -> list[np.ndarray]:
        found = []
        with np.errstate(all="ignore"):
            for record, (table, start) in enumerate(journeys):
                random = np.random.default_rng([self.particles.seed, number, record])
                swarm = Swarm(self.problem.model, self.steps, start, self.integration, self.particles.size, random)
                list(swarm.run(table))
                densities = np.full((len(table.ends), start.mean.shape[1]), np.nan)
                densities[: len(swarm.log_densities)] = swarm.log_densities
                found.append(densities[:-1])
        return found

    def _routes(self, anchor: np.ndarray) -> list[Route]:
        if self._guided is None or not np.array_equal(self._guided[0], anchor):
            problem = self.problem
            routes = []
            for series, fine, start in zip(problem.series, self._fine, self.unknowns.by_record(anchor), strict=True):
                guide = guide_of(problem.model, delayed(fine, start.parameters), start, self.integration, self.robust)
                routes.append(Route(fine, np.flatnonzero(np.isin(fine.time, series.time)), guide))
            self._guided = anchor.copy(), routes
        return self._guided[1]


def obstacle_of(problem: Problem, integration: Integration | None = None, robust: bool = False) -> str:
    """What particles cannot work with, or else nothing. With an `integration` their step is compiled to find out."""
    counts = problem.model.sensors.traits.discrete
    found = {
        "triggers": bool(problem.model.triggers),
        "parameters that vary in a population": bool(problem.free.shrinkage.populations),
        "delayed states": bool(problem.model.history),
        "windows": problem.window < np.inf,
        "counts below a detection limit": any(each.censored[:, counts].any() for each in problem.series),
        f"more than {LARGE - 1} states": problem.model.large,
    }
    obstacles = [name for name, present in found.items() if present]
    if obstacles:
        return obstacles[0]
    for loop in steps_of(problem, integration, robust) if integration else ():
        if not loop.native:
            return f"the operation {loop.obstacle}"
    return ""


def step_for(likelihood: Likelihood, values: np.ndarray, probes: Points, spread: np.ndarray) -> float:
    """The longest step of a particle, from states along the records and their usual standard deviations.

    It is taken without any control of its error, so it is no longer than the extended filter's are on average.
    """
    problem = likelihood.problem
    start = likelihood.unknowns.by_record(values)[0]
    spacing = max(each.spacing for each in problem.series)
    longest = max(float(np.diff(each.time).max()) for each in problem.series)
    skewness = _SKEWNESS * min(_USUAL_SAMPLES / problem.samples, 1.0) ** (1 / 3)
    step = gaussian_step(
        problem.model, probes, start.process_variance, longest, skewness, _BLUR * spread, start.noise_variance
    )
    used = likelihood.integration.extended
    loose = dataclasses.replace(used, tolerance=np.maximum(used.tolerance, _ACCURACY * spread), turn=_TURN)
    effort = Likelihood(likelihood.unknowns, loose, likelihood.robust)
    effort.evaluate(values)
    duration = sum(each.duration for each in problem.series)
    usual = duration / max(effort.work - len(problem.series), 1)
    return float(max(min(step, _LEEWAY * usual), spacing / _MOST_PARTS))


def _pooled(by_swarm: np.ndarray) -> np.ndarray:
    return np.logaddexp(*by_swarm) - np.log(SWARMS)


def steps_of(problem: Problem, integration: Integration, robust: bool) -> Steps:
    return particle_steps(problem.model, integration.integrator, problem.scheduled, problem.marked, robust)
