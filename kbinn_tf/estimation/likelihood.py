"""The filter's log-likelihood, with its gradient and Fisher information.

Derivatives are differences between filters that run side by side, one lane for each unknown. Reverse mode through
the loop takes four times as long to compile, and gives no information matrix.
"""

import dataclasses
import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.estimation.averaging import averaged
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import Integration, Start, Sweep, chunks, lane_width

# The share of a Cauchy tail in the robust likelihood. It takes over from the Gaussian at 4.3 standard deviations.
_TAIL = 2e-3
_SCORE_BLOCKS = 24
_LANES_AT_ONCE = 64


class Evaluation(NamedTuple):
    values: np.ndarray
    log_likelihood: float  # −∞ if the filter failed
    log_posterior: float  # with the priors
    gradient: np.ndarray
    information: np.ndarray
    block_scores: np.ndarray  # [blocks, unknowns]: the gradient of consecutive stretches of the data
    substeps: int  # the most that a chunk took


class Likelihood:
    """Of the records, or with `group` of their averages over so many rows."""

    def __init__(self, unknowns: Unknowns, integration: Integration, robust: bool, group: int = 1) -> None:
        self.unknowns, self.integration, self.robust = unknowns, integration, robust
        self.problem, self._group = unknowns.problem, group
        self._series = [each if group == 1 else averaged(self.problem, each, group) for each in self.problem.series]
        self._chunks = [list(chunks(series)) for series in self._series]
        self.rows = sum(len(series.time) for series in self._series)
        self._block_rows, self._usual_substeps = -(-self.rows // _SCORE_BLOCKS), 0

    @functools.cached_property
    def rough(self) -> "Likelihood":
        """A cheaper likelihood of nearly the same shape, or else this one. An average would hide its outliers."""
        if self.robust or self.integration.group == self._group:
            return self
        group = self.integration.group
        longer = dataclasses.replace(self.integration, resolution=self.integration.resolution * group)
        return Likelihood(self.unknowns, longer, self.robust, group)

    def evaluate(self, values: np.ndarray, steps: np.ndarray | None = None, budget: int | None = None) -> Evaluation:
        """Derivatives are taken in each unknown whose entry in `steps` is not zero."""
        size = len(values)
        steps = np.zeros(size) if steps is None else (values + steps) - values
        total, information, scores, substeps = 0.0, np.zeros((size, size)), [], 0
        for record, series in enumerate(self._series):
            varied = np.flatnonzero((steps != 0) & self.unknowns.of_record(record))
            sweeps = self._sweeps(values + np.vstack([np.zeros(size), np.diag(steps)[varied]]), record)
            blocks = np.zeros((len(series.time) // self._block_rows + 1, size))
            for rows, chunk in self._chunks[record]:
                innovation, variance = (part[: len(varied) + 1] for part in _advance(sweeps, rows, chunk, budget))
                value, row_scores, fisher = self._terms(innovation, variance, series.outputs[rows], steps[varied])
                total += value
                information[np.ix_(varied, varied)] += fisher
                block = np.arange(rows.start, rows.stop) // self._block_rows
                opening = np.flatnonzero(np.diff(block, prepend=-1))
                blocks[np.ix_(block[opening], varied)] += np.add.reduceat(row_scores, opening)
                if not np.isfinite(total):
                    nothing = np.zeros(size), np.zeros_like(information), np.zeros_like(blocks)
                    return Evaluation(values, -np.inf, -np.inf, *nothing, 0)
            scores.append(blocks)
            substeps = max(substeps, *(sweep.substeps for sweep in sweeps))

        self._usual_substeps = substeps
        block_scores, own = np.vstack(scores), self.unknowns.parameters
        gradient, prior = block_scores.sum(axis=0), self.problem.free.prior(values[own])
        gradient[own] -= prior.gradient
        information[own, own] += np.diag(prior.curvature)
        return Evaluation(values, total, total - prior.cost, gradient, information, block_scores, substeps)

    def compare(self, lanes: np.ndarray) -> np.ndarray:
        """The log-posterior of each row of values [lanes, unknowns]."""
        total = self.problem.free.log_prior(lanes[:, self.unknowns.parameters]) if len(lanes) else np.zeros(0)
        for first, record in itertools.product(range(0, len(lanes), _LANES_AT_ONCE), range(len(self._series))):
            part = total[first : first + _LANES_AT_ONCE]
            sweeps = self._sweeps(lanes[first : first + _LANES_AT_ONCE], record)
            for rows, chunk in self._chunks[record]:
                budget = max(3 * self._usual_substeps, 20 * (rows.stop - rows.start)) + 5000
                innovation, variance = (each[: len(part)] for each in _advance(sweeps, rows, chunk, budget))
                density = self._density(innovation / np.sqrt(variance))[0] - np.log(variance) / 2
                part += density[:, np.isfinite(self._series[record].outputs[rows])].sum(axis=1)
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    def _density(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray | float]:
        """The log-density of innovations in standard deviations, and the weight that each has in the score."""
        core = -(size**2 + np.log(2 * np.pi)) / 2
        if not self.robust:
            return core, 1.0
        density = np.logaddexp(core, np.log(_TAIL / np.pi / (1 + size**2)))
        inlier = np.exp(core - density)
        return density, inlier + (1 - inlier) * 2 / (1 + size**2)

    def _sweeps(self, lanes: np.ndarray, record: int) -> list[Sweep]:
        model, width = self.problem.model, lane_width(self.problem.model)
        start = self.unknowns.starts(lanes[np.arange(-(-len(lanes) // width) * width) % len(lanes)], record)
        start = start._replace(noise_variance=start.noise_variance / self._group)
        groups = [Start(*(part[:, at : at + width] for part in start)) for at in range(0, len(lanes), width)]
        return [Sweep(model, group, self.integration, self.robust, detailed=False) for group in groups]

    def _terms(
        self, innovation: np.ndarray, variance: np.ndarray, outputs: np.ndarray, steps: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """The log-likelihood, each row's score and the information, from [lanes, rows, outputs]."""
        std, steps = np.sqrt(variance[0]), steps[:, None, None]
        size = innovation[0] / std
        density, weight = self._density(size)
        value = float(np.sum((density - np.log(std))[np.isfinite(outputs)]))
        mean_slope = (innovation[1:] - innovation[0]) / (std * steps)
        variance_slope = (variance[1:] / variance[0] - 1) / steps
        scores = np.einsum("lro,ro->rl", variance_slope, (weight * size**2 - 1) / 2)
        scores -= np.einsum("lro,ro->rl", mean_slope, weight * size)
        if self.robust:
            mean_slope *= np.sqrt(weight)
        slopes = [slope.reshape(len(steps), size.size) for slope in (mean_slope, variance_slope)]
        information = slopes[0] @ slopes[0].T + slopes[1] @ slopes[1].T / 2
        return value if np.isfinite(information).all() else np.nan, scores, information


def _advance(sweeps: list[Sweep], rows: slice, chunk: tf.Tensor, budget: int | None) -> list[np.ndarray]:
    """The innovations and their variances [lanes, rows, outputs], computed on all cores."""
    others = [_threads().submit(sweep.advance, rows, chunk, budget) for sweep in sweeps[1:]]
    results = [sweeps[0].advance(rows, chunk, budget), *(other.result() for other in others)]
    return [
        np.array([lane for part in parts for lane in np.moveaxis(part, 2, 0)]) for parts in zip(*results, strict=True)
    ]


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="kbinn-filter")
