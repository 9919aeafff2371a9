"""The filter's log-likelihood, with its gradient and Fisher information.

Derivatives are differences between filters that run side by side, one lane for each unknown. Unknowns that belong
to one record each, such as the starts, share a lane. Reverse mode would give no information matrix.
"""

import copy
import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from kbinn_tf.estimation.averaging import averaged
from kbinn_tf.estimation.prior import SampleTerms, prior_over
from kbinn_tf.estimation.samples import SampleLikelihood
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.chunks import Chunks
from kbinn_tf.filtering.forgetting import ForgettingSweep
from kbinn_tf.filtering.sweep import Integration, Sweep
from kbinn_tf.graph.expansion import functions_of
from kbinn_tf.graph.llvm import WIDTH
from kbinn_tf.integration.row_loop import CHUNK_ROWS
from kbinn_tf.model.functions import TRAINED_LAYER
from kbinn_tf.model.series import beginning, some_windows
from kbinn_tf.problem.blocks import Information
from kbinn_tf.problem.problem import SAMPLES_EACH, Problem

# Stretches of the data, from whose scores the errors of a wrong model are estimated.
SCORE_BLOCKS = 24
_LANES_AT_ONCE = 64
# In rows × states²: from here on a pass with all its lanes takes seconds.
_DEAR = 1_000_000
# A part has this many times fewer rows, so its maximum is √3 standard errors from that of the whole.
PARTS = 4
# The difference step, in standard errors: for smooth equations, and for those that jump.
# A narrow difference misses that a jump comes earlier or later, and takes a small cliff for great precision.
_FINE = 1e-4
_WIDE = 4.0


class MonteCarlo(NamedTuple):
    """The errors that chance gives an evaluation."""

    log_likelihood: float = 0.0  # a standard deviation
    scores: np.ndarray | None = None  # [blocks, unknowns]: a root of the gradient's covariance


class Evaluation(NamedTuple):
    values: np.ndarray
    log_likelihood: float  # −∞ if the filter failed
    log_posterior: float  # with the priors
    gradient: np.ndarray
    information: Information
    block_scores: np.ndarray  # [blocks, unknowns]: the gradient of consecutive stretches of the data
    substeps: int  # the most that a chunk took
    chance: MonteCarlo = MonteCarlo()


def fineness_of(problem: Problem) -> float:
    return _WIDE if problem.model.switches.jumps else _FINE


def correlation_time(sizes: np.ndarray) -> float:
    """How many samples are worth one independent one: 1 + 2Σρₖ over standardised errors, up to the first ρₖ below zero.

    It is 1 unless ρ₁ is three standard errors above zero. Of several outputs, it is the geometric mean.
    """
    logarithms = []
    for column in sizes.T:
        seen = np.isfinite(column)
        # Clipped, a few outliers cannot hide the pattern.
        count = int(seen.sum())
        if count > 1:
            sums = np.fft.irfft(abs(np.fft.rfft(np.clip(column[seen], -3, 3), 2 * count)) ** 2)[:count]
            lags = np.argmax(np.append(sums, -1) < 0) if sums[1] > 3 * sums[0] / np.sqrt(count) else 1
            logarithms.append(np.log(2 * sums[:lags].sum() / sums[0] - 1))
    return float(np.exp(np.nan_to_num(np.mean(logarithms or [0.0]))))


class Likelihood:
    """Of the records, or with `group` of their averages over so many rows. With a `share`, of that part of each.

    Where so many samples are worth only one independent one, `slack` widens the tolerances of a climb by as much.
    """

    slack = 1.0

    def __init__(
        self, unknowns: Unknowns, integration: Integration, robust: bool, group: int = 1, share: float = 1.0
    ) -> None:
        self.unknowns = unknowns
        self.integration = integration
        self.robust = robust
        self.problem = unknowns.problem
        self._group = group
        self._prior = prior_over(unknowns)
        series = [each if group == 1 else averaged(self.problem, each, group) for each in self.problem.series]
        self._share = share
        # Windows are independent, so those from all along a record can stand for it.
        spliced = share < 1 and self.problem.window < np.inf and not self.problem.model.timed
        self._chunks = Chunks(self.problem.model, [(some_windows if spliced else beginning)(s, share) for s in series])
        self._by_block: dict[int, SampleLikelihood] = {}
        self.rows = len(self._chunks.outputs)
        self.dear = self.rows * self.problem.model.states**2 > _DEAR
        self.large = self.problem.model.large and (self.dear or share < 1)
        # Whether its maximum lies at the end of long and curved valleys.
        self.sloppy = any(each.form.kind == TRAINED_LAYER for each in functions_of(self.problem.system))
        self._block_rows = -(-self.rows // SCORE_BLOCKS)
        self._usual_substeps = 0

    @property
    def filter(self) -> str:
        return "sampled" if self.integration.sampled else "extended"

    @property
    def fineness(self) -> float:
        """The width of its differences, in standard errors."""
        return fineness_of(self.problem)

    @property
    def work(self) -> int:
        """About how many substeps a lane takes. Between sparse samples they are far more than the rows."""
        return max(self.rows, self._usual_substeps * self.rows // min(self.rows, CHUNK_ROWS))

    @functools.cached_property
    def rough(self) -> "Likelihood":
        """A cheaper likelihood of nearly the same shape, or else this one. An average would hide its outliers."""
        if self.robust or self.integration.group == self._group:
            return self
        group = self.integration.group
        longer = dataclasses.replace(self.integration, resolution=self.integration.resolution * group)
        return Likelihood(self.unknowns, longer, self.robust, group, self._share).with_slack(self.slack / group)

    @property
    def part(self) -> "Likelihood | None":
        """Of a part of each record, if that can lead a large model's way. A dear part has a part too."""
        share = self._share / PARTS
        enough = share * self.problem.samples / self._group >= SAMPLES_EACH * self.unknowns.fitted.sum()
        worthwhile = self.problem.model.large and (self.dear or self._share == 1)
        if not (enough and worthwhile) or self._chunks.scheduled:
            return None
        return Likelihood(self.unknowns, self.integration, self.robust, self._group, share).with_slack(self.slack)

    @property
    def sketch(self) -> "Likelihood":
        """The cheapest that has about the same shape."""
        part = self.rough.part
        return self.rough if part is None else part.sketch

    def with_slack(self, slack: float) -> "Likelihood":
        other = copy.copy(self)
        other.slack = max(slack, 1.0)
        vars(other).pop("rough", None)
        return other

    def evaluate(self, values: np.ndarray, steps: np.ndarray | None = None, budget: int | None = None) -> Evaluation:
        """Derivatives are taken in each unknown whose entry in `steps` is not zero."""
        size = len(values)
        chunks = self._chunks
        steps = np.zeros(size) if steps is None else (values + steps) - values
        entries, lanes = self._lanes(values, steps)
        # The last entry stands for an unknown that a record does not have.
        records, count = entries.shape
        moves = np.append(np.where(steps != 0, steps, np.inf), np.inf)
        sweep = self._moved_sweep(lanes, entries)
        total = 0.0
        blocks = np.zeros((records, count, count))
        scores = np.zeros((self.rows // self._block_rows + 1, size + 1))
        for block in chunks.blocks:
            innovation, variance = sweep.innovations(block, budget)
            samples = self._samples(block.rows)
            rows = np.arange(block.rows.start, block.rows.stop)
            openings = chunks.openings(block)
            varied = entries[np.searchsorted(chunks.edges, rows, "right") - 1]
            stretch = rows // self._block_rows
            total += float(samples.densities(innovation[:1], variance[:1]).sum())
            row_scores, roots = samples.slopes(innovation, variance, moves[varied].T)
            for record, root in enumerate(np.split(roots, openings[1:], axis=1) if count else (), block.records.start):
                flat = root.reshape(count, -1)
                blocks[record] += flat @ flat.T
            pieces = np.union1d(openings, np.flatnonzero(np.diff(stretch)) + 1)
            np.add.at(scores, (stretch[pieces, None], varied[pieces]), np.add.reduceat(row_scores, pieces))
            if not np.isfinite(total + blocks[block.records].sum()):
                break
        else:
            self._usual_substeps = sweep.substeps
        return self._evaluation(values, entries, total, scores, blocks, sweep.substeps)

    def _lanes(self, values: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each record's entry that a lane moves, [records, lanes − 1]; and the lanes' values, the first unmoved."""
        layout = self.unknowns.entries
        steps = np.append(steps, 0.0)
        entries = layout[:, (steps[layout] != 0).any(axis=0)]
        shifts = np.zeros((entries.shape[1] + 1, len(steps)))
        shifts[1 + np.arange(entries.shape[1]), entries] = steps[entries]
        return entries, values + shifts[:, :-1]

    def _evaluation(
        self,
        values: np.ndarray,
        entries: np.ndarray,
        total: float,
        scores: np.ndarray,
        blocks: np.ndarray,
        substeps: int,
    ) -> Evaluation:
        """From the samples' log-likelihood, its scores by stretch, and each record's information over its entries."""
        size = len(values)
        if not np.isfinite(total + blocks.sum()):
            nothing = Information.summed(size, entries, np.zeros_like(blocks), self.unknowns.entries)
            return Evaluation(values, -np.inf, -np.inf, np.zeros(size), nothing, np.zeros((1, size)), 0)
        found = self._prior.combined(values, SampleTerms(total, scores.sum(axis=0)[:-1], blocks, entries))
        return Evaluation(values, **found._asdict(), block_scores=scores[:, :-1], substeps=substeps)

    def compare(self, lanes: np.ndarray) -> np.ndarray:
        """The log-posterior of each row of values [lanes, unknowns]."""
        if not len(lanes):
            return np.zeros(0)
        total = self._prior.log_posteriors(lanes, self.by_record(lanes).sum(axis=1))
        return np.nan_to_num(total, nan=-np.inf, neginf=-np.inf)

    def by_record(self, lanes: np.ndarray) -> np.ndarray:
        """The log-likelihood of each record for each row of values, [lanes, records]. NaN where the filter failed."""
        chunks = self._chunks
        total = np.zeros((len(lanes), len(chunks.series)))
        for first in range(0, len(lanes), _LANES_AT_ONCE):
            own = slice(first, first + _LANES_AT_ONCE)
            sweep = self._sweep(lanes[own])
            for block in chunks.blocks:
                budget = max(3 * self._usual_substeps, 20 * min(chunks.size(block), CHUNK_ROWS)) + 5000
                density = self._samples(block.rows).densities(*sweep.innovations(block, budget)).sum(axis=2)
                total[own, block.records] += np.add.reduceat(density, chunks.openings(block), axis=1)
        return total

    def mean_squares(self, values: np.ndarray) -> np.ndarray:
        """By output, of the innovations in their standard deviations. Censored samples do not count."""
        sizes = self._sizes(values)
        return np.nansum(sizes**2, axis=0) / np.isfinite(sizes).sum(axis=0)

    def correlation_time(self, values: np.ndarray) -> float:
        """Of the innovations."""
        return correlation_time(self._sizes(values))

    def _sizes(self, values: np.ndarray) -> np.ndarray:
        """The innovations in their standard deviations, [rows, outputs]. NaN where there is no plain sample."""
        sweep = self._sweep(values[None])
        sizes = np.concatenate([e[0] / np.sqrt(s[0]) for e, s in map(sweep.innovations, self._chunks.blocks)])
        return np.where(np.isfinite(self._chunks.outputs) & ~self._chunks.censored, sizes, np.nan)

    def _samples(self, rows: slice) -> SampleLikelihood:
        if rows.start not in self._by_block:
            chunks = self._chunks
            sensors = self.problem.model.sensors
            self._by_block[rows.start] = SampleLikelihood(
                chunks.outputs[rows], chunks.censored[rows], sensors, self.robust
            )
        return self._by_block[rows.start]

    def _moved_sweep(self, lanes: np.ndarray, entries: np.ndarray) -> Sweep | ForgettingSweep:
        """For the lanes of `_lanes`, of which those for the starts come last."""
        lasting = 1 + int(np.sum(~np.isin(entries.max(axis=0), self.unknowns.initial_entries)))
        # They fill the last vector for nothing.
        lasting += -lasting % WIDTH
        if not self.problem.model.large or self._chunks.scheduled or len(lanes) <= lasting:
            return self._sweep(lanes)
        fading = np.vstack([lanes[:1], lanes[lasting:]])
        return ForgettingSweep(self._chunks, self._sweep(lanes[:lasting]), self._sweep(fading))

    def _sweep(self, lanes: np.ndarray) -> Sweep:
        start = self.unknowns.starts(lanes)
        start = start._replace(noise_variance=start.noise_variance / self._group)
        return Sweep(self._chunks, start, self.integration, self.robust)
