"""The mean network and the parameters under training: Levenberg-Marquardt steps on J, with ψ held."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base.pace import must_stop, report_step
from kbinn_tf.graph.algebra import padded
from kbinn_tf.graph.moments import Rule
from kbinn_tf.networks.local import ACTIVE, LocalNetwork
from kbinn_tf.problem.problem import Problem, Scales
from kbinn_tf.training import banded, loss
from kbinn_tf.training.forcing import Forced, Forcing
from kbinn_tf.training.hermite import HermiteBasis
from kbinn_tf.training.instants import Impulses, Instants
from kbinn_tf.training.layout import Layout, units_at
from kbinn_tf.training.mean_step import Along, Drive, MeanBatch, Motion, Weights, training_step, window_units

# The standard deviation of the pull to the guess, in e-folds. It only matters where the data says nothing.
PULL = 3.0
# Weights and parameters are of order one, so this bounds how far a linearisation is trusted.
_LONGEST_PARAMETER_STEP = 1.5
_LONGEST_WEIGHT_STEP = 30.0
# The least standard deviation of an initial state, and that of a jump, as a share of the state's size.
INITIAL_FLOOR = 1e-3
# The same for a history whose level is only guessed.
_HISTORY_SPREAD = 0.1
# In weights × states. With this, two states and forty samples still get every step.
_WORK_FOR_A_SAMPLE = 20
_FEWEST_STEPS = 3
# So many take a twentieth of a second for a step.
_CHEAP_WEIGHTS = 10_000
# Steps that together gain less than this share of the misfit creep along a valley, which the refinement follows faster.
_CREEPING = 0.05


class Stage(NamedTuple):
    """One J: all that is held while ξ and θ move."""

    weights: Weights
    initial: np.ndarray  # [states] or [records, states], 1 / standard deviation of ξ(0) − x₀, where x₀ is declared
    tolerated: np.ndarray  # [states], the squared residual at which an interval has half its weight
    alpha: loss.Terms
    l2: float = 0.0
    jump: float = INITIAL_FLOOR  # the standard deviation of a jump, as a share of the state's size
    rule: Rule | None = None  # for the moments of f and g over ψ. None before there is a ψ


class Iterate(NamedTuple):
    """What the training step found for these weights and parameters."""

    kernel: np.ndarray
    free: np.ndarray
    parameters: np.ndarray
    cost: float  # J, with the parameters' priors
    terms: loss.Terms
    blocks: banded.Blocks
    border: banded.Border
    along: Along


class Descent(NamedTuple):
    point: Iterate
    costs: list[float]
    log_determinant: float


class MeanTraining:
    """Runs the training step over a layout, and assigns the weights that it reaches to the network."""

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        scales: Scales,
        states: np.ndarray,
        instants: Instants,
        basis: HermiteBasis | None = None,
    ) -> None:
        """`states` are ξ at the units' centres. The parameters start as those of the layout's instants.

        With a `basis`, ξ is that tanh network, and `network` holds the cubics through it.
        """
        self.problem = problem
        self.layout = layout
        self.scales = scales
        kernel = (states - scales.centre) / scales.size
        self.basis = basis
        self.network = LocalNetwork(layout.grid, basis.nearest(kernel) if basis else kernel, "mean")
        self.weight_count = basis.size * kernel.shape[1] if basis else kernel.size
        self.guess = problem.free.bounds.release(instants.parameters)
        self.free = self.guess
        self.pull = np.full(len(self.free), PULL)
        self._instants = instants
        self._impulses = Impulses(problem, instants, layout.grid) if problem.model.timing_parameters else None
        grid = layout.grid
        self._forcing = (
            Forcing(problem, layout, problem.free.by_record(instants.parameters)) if problem.scheduled else None
        )
        self._jumps = np.zeros((len(grid.entrances), problem.model.states))
        self._windows = [(*run, self._window(*run)) for run in grid.windows(window_units(problem.model))]
        self._edges = np.append(grid.first[grid.openings], grid.units) * problem.model.states
        self._first_states = states[grid.first[grid.openings]]
        self._held: tuple[Weights | None, list[Weights]] = None, []
        self._last: tuple[np.ndarray, tuple[np.ndarray, ...]] | None = None

    @property
    def initial_state(self) -> np.ndarray:
        """ξ at the start of each record, which is the first unit's weight, less the jumps at that time."""
        grid = self.layout.grid
        first = self.network.kernel.numpy()[grid.first[grid.openings]] * self.scales.size + self.scales.centre
        return first - self._jumps[~grid.broken[grid.entrances]]

    def assign(self, kernel: np.ndarray, free: np.ndarray) -> None:
        self.network.kernel.value.assign(kernel)
        if self.basis:
            self.basis.assign(kernel)
        self.free = free

    def affordable(self, steps: int) -> int:
        """Of a stage. The work is kept in proportion to the samples, for an exact model or beyond a cheap size.

        Where samples are few beside the weights they cannot pin the path, and the integrator finds it far sooner.
        """
        problem = self.problem
        share = max(self.problem.samples, _CHEAP_WEIGHTS) / self.weight_count
        if problem.certain:
            share = _WORK_FOR_A_SAMPLE * problem.samples / (self.weight_count * problem.model.states)
        return max(round(steps * min(share, 1.0)), _FEWEST_STEPS)

    def look(self) -> Along:
        """The equations along the network, before any stage has weights."""
        intervals, points, outputs = self.layout.samples.shape
        n = self.problem.model.states
        weights = unfiltered(np.ones((intervals, points, n)), np.ones((intervals, points, outputs)))
        stage = Stage(weights, np.ones(n), np.ones(n), loss.Terms(1.0, 1.0, 1.0))
        return self.evaluate(self.network.kernel.numpy(), self.free, stage).along

    def evaluate(self, kernel: np.ndarray, free: np.ndarray, stage: Stage) -> Iterate:
        problem = self.problem
        n = self.problem.model.states
        if self._last is None or self._last[0] is not free:
            self._last = free, problem.free.bounds.constrain(free)
        values, slopes = self._last[1]
        parameters = problem.free.by_record(values)
        prior = problem.free.priors.terms(values)
        columns = problem.free.columns
        forced = self._forcing(kernel * self.scales.size + self.scales.centre, parameters) if self._forcing else None
        start = self._targets(parameters, stage, forced)
        by_state = np.stack([self.scales.centre, self.scales.size, stage.tolerated])
        alpha = np.array([*stage.alpha, stage.l2 / len(self._windows)])
        rule = Rule(*map(tf.constant, stage.rule or (np.zeros((n, 1)), np.ones(1))))
        shared = tf.constant(by_state), tf.constant(alpha)

        step = training_step(problem.model, forced is not None)
        costs = np.zeros(4)
        found = []
        band = np.zeros((kernel.size, ACTIVE * n + 1))
        side = np.zeros((kernel.size, len(columns) + 1))
        corner = np.zeros((len(parameters), len(columns) + 1, len(columns) + 1))
        if self._held[0] is not stage.weights:
            parts = [Weights(*(tf.constant(array[run]) for array in stage.weights)) for run, _, _ in self._windows]
            self._held = stage.weights, parts
        motions = self._motions(kernel, values)
        for (run, units, window), weights, motion in zip(self._windows, self._held[1], motions, strict=True):
            own_weights = padded(kernel[units], window_units(problem.model))
            records = self._records(run)
            targets = tf.constant(start[self._entrances(run)])
            drive: Drive | tuple[()] = ()
            if forced is not None:
                drive = Drive(tf.constant(forced.rate[run]), tf.constant(forced.rate_slopes[run]))
                window = window._replace(signals=tf.constant(self._signals(run, forced.inputs)))
            own, blocks, along = step(
                own_weights, tf.constant(parameters[records]), targets, *shared, window, weights, rule, drive, *motion
            )
            rows = slice(units.start * n, units.stop * n)
            for whole, part in zip((costs, band[rows], side[rows], corner[records]), (own, *blocks), strict=True):
                whole += part.reshape(whole.shape)
            found.append(along)

        shrinkage = problem.free.shrinkage
        if shrinkage:
            # At the first, wide precisions. The refinement chooses them.
            shrunk = shrinkage.normal_equations(values, shrinkage.weights(np.zeros(len(shrinkage))))
            corner += shrunk
            costs[0] += shrunk[:, -1, -1].sum() / 2
        pull = (free - self.guess) / self.pull
        gradient = pull / self.pull + prior.gradient * slopes
        curvature = self.pull**-2 + prior.curvature * slopes**2
        border = banded.Border(self._edges, problem.free.index[:, columns], slopes, gradient, curvature)
        along = Along(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*found, strict=True)))
        cost = float(costs[0] + pull @ pull / 2 + prior.cost)
        return Iterate(
            kernel, free, values, cost, loss.Terms(*costs[1:]), banded.Blocks(band, side, corner), border, along
        )

    def minimise(
        self, stage: Stage, steps: int, tolerance: float, relative: float = 1e-3, goal: float = np.inf
    ) -> Descent:
        """Stops when a step promises less than `tolerance`, or less than the share `relative` of the misfit.

        It gives up when J plus half the log-determinant is out of reach of the `goal`.
        """
        start = self.evaluate(self.network.kernel.numpy(), self.free, stage)
        descent = self._descend(start, stage, steps, tolerance, relative, goal)
        self.assign(descent.point.kernel, descent.point.free)
        return descent

    def _descend(
        self, point: Iterate, stage: Stage, steps: int, tolerance: float, relative: float, goal: float
    ) -> Descent:
        # What J would be if every residual were zero.
        std = stage.weights.std[self.layout.counts > 0]
        floor = loss.total(loss.Terms(0.0, stage.l2, np.log(np.sqrt(2 * np.pi) * std).sum()), stage.alpha)
        costs = [point.cost]
        damping = 1e-5
        log_determinant = np.inf
        for _ in range(steps if np.isfinite(point.cost) else 0):
            report_step(len(costs), point.cost)
            if must_stop():
                break
            misfit = abs(point.cost - floor)
            shrink = 1.0
            enough = max(tolerance, relative * misfit)
            equations = (
                self.basis.restricted(point.blocks, point.border) if self.basis else (point.blocks, point.border)
            )
            for _ in range(10):
                # Marquardt's diagonal would freeze the smooth modes, whose curvature is tiny beside it.
                weight = damping * (misfit + 1)
                solution = banded.solve(*equations, weight / point.kernel.size, weight)
                if solution is None:
                    damping *= 100
                    continue
                log_determinant = solution.log_determinant
                hopeless = point.cost + log_determinant / 2 - _FEWEST_STEPS * solution.gain > goal
                if (solution.gain < enough or hopeless) and damping <= 1e-3:
                    return Descent(point, costs, log_determinant)
                change = self.basis.lifted(solution.weights) if self.basis else solution.weights
                length = shrink / max(1.0, np.abs(change).max() / _LONGEST_WEIGHT_STEP)
                if length * np.abs(solution.free).max(initial=0) > _LONGEST_PARAMETER_STEP and damping < 1:
                    damping *= 10
                    continue
                kernel = point.kernel + length * change.reshape(point.kernel.shape)
                trial = self.evaluate(kernel, point.free + length * solution.free, stage)
                if trial.cost < point.cost:
                    break
                damping = damping * 4
                shrink = shrink / 2.5
            else:
                break
            point = trial
            damping = max(damping / 10, 1e-9) if shrink == 1 else damping
            costs.append(point.cost)
            if costs[-2] - costs[-1] < enough and shrink < 1:
                break
            if len(costs) > _FEWEST_STEPS and costs[-1 - _FEWEST_STEPS] - costs[-1] < _CREEPING * misfit:
                break
        return Descent(point, costs, log_determinant)

    def _targets(self, parameters: np.ndarray, stage: Stage, forced: Forced | None) -> np.ndarray:
        """[entrances, states, 2 + columns]: the weight, what ξ⁺ − keep·ξ⁻ should be, and the slopes of that."""
        grid = self.layout.grid
        initial, slopes = self.problem.starts.linearised(parameters)
        weight = np.isfinite(initial) * stage.initial
        # A history that repeats an unknown start stays near the first guess of it. Left free, it would take any shape.
        loose = np.isnan(initial) & self.problem.model.history.ties.any(axis=1) & ~self.problem.starts.unknown
        weight = np.where(loose, 1 / (_HISTORY_SPREAD * self.scales.size), weight)
        initial = np.where(loose, self._first_states[:, self.problem.model.history.sources], initial)
        start = np.dstack([weight, initial, slopes[:, :, self.problem.free.columns]])
        start[~np.isfinite(start)] = 0
        if forced is None or self._forcing is None:
            return start
        first = ~grid.broken[grid.entrances]
        exact = 1 / (stage.jump * self.scales.size)
        targets = np.dstack([exact + 0 * self._forcing.keep, forced.jump, forced.jump_slopes])
        keep = self._forcing.keep[first]
        self._jumps = forced.jump.copy()
        targets[first, :, 1:] += keep[..., None] * start[..., 1:]
        targets[first, :, 0] = np.where(
            keep > 0, np.minimum(start[..., 0], np.where(forced.jump[first] != 0, exact, np.inf)), exact
        )
        return targets

    def _records(self, intervals: slice) -> slice:
        record = self.layout.grid.record
        return slice(record[intervals.start], record[intervals.stop - 1] + 1)

    def _entrances(self, intervals: slice) -> slice:
        return slice(*np.searchsorted(self.layout.grid.entrances, [intervals.start, intervals.stop]))

    def _signals(self, intervals: slice, inputs: np.ndarray) -> np.ndarray:
        points = (self.layout.collocation.time, inputs), (self.layout.bins.time, self.layout.bins.inputs)
        return np.stack([np.dstack([t[intervals], u[intervals]]).reshape(t[intervals].size, -1).T for t, u in points])

    def _motions(self, kernel: np.ndarray, values: np.ndarray) -> list[tuple[Motion, ...]]:
        """For each window its `Motion`, if the model's step takes one."""
        if self._impulses is None:
            return [()] * len(self._windows)
        held = self.problem.free.by_record(np.where(self._instants.moving, self._instants.parameters, values))
        impulses = self._impulses(kernel * self.scales.size + self.scales.centre, held)
        return [
            (Motion(tf.constant(held[self._records(run)]), tf.constant(impulses[run])),) for run, _, _ in self._windows
        ]

    def _window(self, intervals: slice, units: slice) -> MeanBatch:
        layout = self.layout.part(intervals)
        grid = self.layout.grid
        points = layout.collocation, layout.bins
        part = layout.grid
        own = self._entrances(intervals)
        entrances = grid.entrances[own]
        broken = grid.broken[grid.entrances[own]]
        # Where an interval shares no unit with the one before, its first unit's weight is ξ⁺, and the one before ξ⁻.
        tied = (grid.first[entrances] - broken - units.start)[:, None] + np.arange(ACTIVE)
        links = np.zeros((len(entrances), self.problem.model.states, ACTIVE))
        links[:, :, 0] = 1.0
        links[:, :, 1] = broken[:, None]
        if self._forcing is not None:
            links[broken, :, 0] = -self._forcing.keep[own][broken]
        arrays = MeanBatch(
            position=np.hstack([each.position for each in points]),
            pieces=part.pieces,
            active=part.first[:, None] - units.start + np.arange(ACTIVE),
            record=part.record - part.record[0],
            width=part.width[:, None, None],
            units=np.swapaxes(np.hstack(units_at(part, layout.collocation.position)), 1, 2),
            samples=layout.samples,
            seen=(layout.counts > 0).astype(float),
            sample_units=layout.sample_units,
            signals=self._signals(intervals, self.layout.collocation.inputs),
            entrances=np.column_stack([grid.record[entrances] - part.record[0], tied]),
            links=links,
            sizes=np.array([units.stop - units.start, np.ptp(part.record) + 1]),
            columns=self.problem.free.columns,
        )
        return MeanBatch(*map(tf.constant, arrays))


def unfiltered(equation: np.ndarray, std: np.ndarray) -> Weights:
    """For a stage without ψ, and so without a gain."""
    intervals, points, states = equation.shape
    gain = np.zeros((intervals, states, std[0].size))
    factor = np.zeros((intervals, 2 * points, states, states))
    return Weights(equation, std, gain, factor)


def stage_at(along: Along, weights: Weights, initial: np.ndarray, alpha: loss.Terms, l2: float = 0.0) -> Stage:
    """Cauchy's scale is set well above the residuals that nine intervals in ten have here."""
    innovation = along.innovation.reshape(len(along.rate), 1, -1)
    residual = loss.mean_residual(along.rate, along.dynamics, weights.gain[:, None], innovation)
    squares = np.sum((loss.SUM_AND_DIFFERENCE @ (residual * weights.equation)) ** 2, axis=1)
    rank = int(0.9 * len(squares))
    return Stage(weights, initial, 10 * np.fmax(np.partition(squares, rank, axis=0)[rank], 0.3 / alpha.l1), alpha, l2)
