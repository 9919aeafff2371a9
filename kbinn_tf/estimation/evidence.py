"""The marginal likelihood, which chooses how strongly weights and records are shrunk. See `problem.shrinkage`.

With the data's score g and information H at a point, and each block's cost λc with its gradient λG and curvature λS,
Laplace's approximation is, up to a constant,

    E(λ) = −Σλc + ½(g − ΣλG)ᵀ(H + ΣλS)⁻¹(g − ΣλG) + ½Σ rank·log λ − ½ log det(H + ΣλS).

It needs no further pass of the filter, so it is maximised in turn with the unknowns, as in MacKay's evidence framework
(Neural Computation 4, 1992). All parameters and starts are integrated out, which makes this REML.

The errors of an approximate model are correlated, and a function would bend to follow them. So the first two terms are
divided by the innovations' correlation time, which counts only the samples that are independent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import brentq, minimize, minimize_scalar

from kbinn_tf.base.pace import must_stop
from kbinn_tf.estimation.likelihood import Evaluation, Likelihood
from kbinn_tf.estimation.scoring import TOLERANCE, Optimum, maximise
from kbinn_tf.problem.blocks import Information

# Of log λ: the prior's standard deviation is between 2e-4 and 1e4 of its first value.
_LEAST = -18.0
_MOST = 17.0
# A function may then bend by fifty times its size.
_FREED = -8.0
# Of log λ in one round: a factor of 20 in the prior's standard deviation.
_LONGEST_STEP = 6.0
_MOST_ROUNDS = 30
_SWEEPS = 3
# Of the difference in the logarithm of a variance.
_NUDGE = 0.02
# Half of 1.96²: the fall at the ends of a 95% interval.
_FALL = 1.92
# The inverse tanh of the closest correlation, 0.995, and of the one at which pairs are ranked.
_CLOSEST = 3.0
_TRIED = 0.3
# How often a population without any correlation gets one. A false one narrows the band of a new unit.
_LEVEL = 0.01
# Units for each parameter of a correlated group. With fewer, the test's chi-squared distribution is far off.
_MEMBERS_EACH = 3


class _Part(NamedTuple):
    cost: float
    gradient: np.ndarray
    curvature: Information


class Evidence:
    """E near one point. Its argument holds the precisions, and last the logarithm of a factor on all variances."""

    def __init__(self, likelihood: Likelihood, optimum: Optimum) -> None:
        self._likelihood = likelihood
        self._unknowns = likelihood.unknowns
        unknowns = likelihood.unknowns
        problem = likelihood.problem
        shrinkage = problem.free.shrinkage
        self._shrinkage = shrinkage
        self._moving = ~unknowns.variances
        self._steps = optimum.steps * ~unknowns.variances
        complete = optimum.fitted[self._moving].all()
        at = optimum.at if complete else likelihood.evaluate(optimum.at.values, self._steps)
        self.at = at
        self.now = np.append(at.values[unknowns.precisions], 0.0)
        self._known_parts = dict[int, _Part]()
        self._information = self._of_data(at)
        self._gradient = self._moving * (at.gradient + sum(w * part.gradient for w, part in self._parts(self.now)))
        # A direction that nothing determines is left as wide as its unknowns are large.
        self._ridge = np.where(self._moving, (1e3 * np.hypot(at.values, unknowns.scale)) ** -2.0, 1.0)

        self._slope = (at.gradient[unknowns.levels] - unknowns.tilt_slopes(at.values)) @ at.values[unknowns.levels]
        # One factor can stand for all the noises only if none is declared, and no start has a spread.
        declared = (
            np.nansum(problem.process_variance) + np.nansum(problem.noise_variance) + problem.starts.variance.sum()
        )
        self._repeats = likelihood.correlation_time(at.values)
        scalable = complete and self._repeats == 1 and declared == 0 and not problem.model.sensors.traits.discrete.any()
        scalable = scalable and not problem.model.sensors.traits.transformed.any()
        scalable = scalable and (at.values > 2 * unknowns.lower)[unknowns.noise].all()
        self._always = np.array([*(b.chosen for b in shrinkage.blocks), *[False] * len(shrinkage.pairs), scalable])
        self.correlations = np.zeros(len(self.now), bool)
        self.correlations[len(shrinkage.blocks) : -1] = True
        self._limits = np.where(self.correlations, [[-_CLOSEST], [_CLOSEST]], [[_LEAST], [_MOST]])

    def chosen(self, point: np.ndarray) -> np.ndarray:
        """The coordinates that the data sets. A correlation of zero stays so."""
        return self._always | (self.correlations & (point != 0))

    def __call__(self, point: np.ndarray) -> float:
        parts = self._parts(point)
        factor = np.exp(-point[-1])
        half = self._likelihood.problem.samples / 2
        gradient = factor * self._gradient - sum(weight * part.gradient for weight, part in parts)
        try:
            step, log_determinant = self._curvature(self._information, point).solve(gradient)
        except np.linalg.LinAlgError:
            return -1e100
        of_data = -half * point[-1] - (self._slope + half) * (factor - 1)
        cost = sum(weight * part.cost for weight, part in parts)
        height = (of_data - cost + gradient @ step / 2) / self._repeats
        return float(np.nan_to_num(height + self._shrinkage.log_scale(point[:-1]) - log_determinant / 2, nan=-1e100))

    def best(self, start: np.ndarray, varied: np.ndarray, reach: np.ndarray, sweeps: int = _SWEEPS) -> np.ndarray:
        """One coordinate after another, each within its `reach` of the start."""
        point = start.copy()
        height = self(start)
        ends = np.clip([start - reach, start + reach], *self._limits).T
        for _ in range(sweeps):
            before = height
            for place in np.flatnonzero(varied).tolist():
                found = minimize_scalar(self._along(point, place), bounds=ends[place], options={"xatol": 0.02})
                if -found.fun > height:
                    point[place] = found.x
                    height = -found.fun
            if height - before < TOLERANCE or varied.sum() < 2:
                break
        if (varied & self.correlations).any():
            # A correlation ties the spreads together, in a valley that single coordinates follow slowly.
            options = {"eps": 1e-4, "gtol": 0.05, "maxiter": 30}
            found = minimize(self._along(point, varied), point[varied], bounds=ends[varied], options=options)
            if -found.fun > height:
                point[varied] = found.x
        return point

    def with_evident_correlations(self) -> np.ndarray:
        """The best point at which populations are correlated in groups, as far as a likelihood-ratio test shows it.

        The two groups that promise most are joined, until that fails the test. Its level is shared among all pairs.
        """
        shrinkage = self._shrinkage
        reach = np.full(len(self.now), _LONGEST_STEP)
        point = np.where(self.correlations, 0.0, self.now)
        point = self.best(point, self._always, reach) if self.now[self.correlations].any() else point
        group = np.arange(len(shrinkage.blocks))
        members = self._likelihood.problem.free.members
        first, second = np.transpose(shrinkage.pairs)
        places = np.flatnonzero(self.correlations)
        while (apart := group[first] != group[second]).any():
            promises = [-min(map(self._along(point, place), (-_TRIED, _TRIED))) for place in places[apart].tolist()]
            pair = np.flatnonzero(apart)[np.argmax(promises)]
            joined = np.where(group == group[second[pair]], group[first[pair]], group)
            if members < _MEMBERS_EACH * np.sum(joined == group[first[pair]]):
                break
            added = places[apart & (joined[first] == joined[second])]
            trial = self.best(point, self.chosen(point) | np.isin(np.arange(len(point)), added), reach)
            if 2 * (self(trial) - self(point)) < special.chdtri(len(added), _LEVEL / len(places)):
                break
            point = trial
            group = joined
        return point

    def interval(self, place: int) -> tuple[float, float]:
        """Of one log λ, by its profile. An end that the data does not set is infinite."""
        others = self.chosen(self.now) & (np.arange(len(self.now)) != place)
        top = self(self.now)

        def beyond(value: float) -> float:
            point = np.where(np.arange(len(self.now)) == place, value, self.now)
            height = self(self.best(point, others, np.full(len(point), _LONGEST_STEP), sweeps=1))
            return float(np.sqrt(max(top - height, 0.0)) - np.sqrt(_FALL))

        def end(limit: float) -> float:
            # The first step is the half-width that so many records would give without any noise.
            inside = self.now[place]
            step = np.copysign(np.sqrt(8 * _FALL / self._shrinkage.blocks[place].rank), limit)
            while inside != limit:
                outside = float(np.clip(inside + step, _LEAST, _MOST))
                if beyond(outside) > 0:
                    return float(brentq(beyond, inside, outside, xtol=0.01 * abs(step)))
                inside = outside
                step = 2 * step
            return float(np.copysign(np.inf, limit))

        return end(_LEAST), end(_MOST)

    def values_at(self, point: np.ndarray) -> np.ndarray:
        """All the unknowns, with tilts that give the slopes of −½ log det in the noises.

        Its slope in a log-variance is half the degrees of freedom that the fit takes from that noise. A process noise
        may vanish, so it has its present variance as an anchor, and twice the tilt.
        """
        unknowns = self._unknowns
        values = self.at.values.copy()
        usual = self._log_determinant(self._information, point)
        entries = np.arange(len(values))[unknowns.levels]
        slopes = np.zeros(len(entries))
        process = entries < unknowns.process.stop
        for place in np.flatnonzero(values[entries] > 0):
            if unknowns.problem.certain and unknowns.problem.model.levels == 1:
                information = self._information.combined(np.exp(-_NUDGE), [])
            else:
                nudged = values * np.exp(_NUDGE * (np.arange(len(values)) == entries[place]))
                information = self._of_data(self._likelihood.evaluate(nudged, self._steps))
            slopes[place] = (usual - self._log_determinant(information, point)) / _NUDGE / 2
        values[entries] = np.maximum(values * np.exp(point[-1]), unknowns.lower)[entries]
        values[unknowns.precisions] = point[:-1]
        values[unknowns.tilts] = np.fmax(slopes, 0) * (1 + process)
        values[unknowns.anchors] = np.where(values[entries] > 0, values[entries] * process, 1.0)
        return values

    def offset(self) -> float:
        """What makes the likelihood here the marginal one, with the weights and the records' values integrated out."""
        unknowns = self._unknowns
        free = self._likelihood.problem.free
        values = self.at.values
        shrunk = np.zeros(len(values))
        shrunk[unknowns.parameters] = ~free.main
        log_determinant = self.at.information.scaled(shrunk).plus(1 - shrunk).solve(shrunk)[1]
        volume = free.shrinkage.log_volume(values[unknowns.parameters], values[unknowns.precisions])
        return float(volume - log_determinant / 2 - unknowns.tilted(values))

    def variances(self, freed: np.ndarray | None = None, known: np.ndarray | None = None) -> np.ndarray:
        """Of the free parameters, with next to no prior on the `freed` blocks, or with the `known` entries held."""
        at = self.at
        moving = self._moving.copy()
        own = self._unknowns
        if freed is not None:
            # Evaluated anew, since a strong prior cannot be subtracted from the information without a trace.
            values = at.values.copy()
            places = own.precisions.start + np.flatnonzero(freed)
            values[places] = np.minimum(values[places], _FREED)
            at = self._likelihood.evaluate(values, self._steps)
        if known is not None:
            moving[own.parameters] = ~known
        information = at.information.scaled(1.0 * moving).plus(self._ridge)
        return information.inverse(own.scale).covariance.diagonal[own.parameters]

    def _parts(self, point: np.ndarray) -> list[tuple[float, _Part]]:
        """Those of the prior that count at this point, with their weights."""
        weights = self._shrinkage.weights(point[:-1])
        return [(weights[place], self._part(place)) for place in np.flatnonzero(weights).tolist()]

    def _part(self, place: int) -> _Part:
        if place not in self._known_parts:
            free = self._likelihood.problem.free
            values = self.at.values
            only = 1.0 * (np.arange(len(self._shrinkage)) == place)
            whole = self._shrinkage.normal_equations(values[self._unknowns.parameters], only)
            entries = free.index[:, free.columns]
            gradient = np.bincount(entries.ravel(), whole[:, :-1, -1].ravel(), len(values))
            curvature = Information.summed(len(values), entries, whole[:, :-1, :-1], self._unknowns.entries)
            self._known_parts[place] = _Part(whole[:, -1, -1].sum() / 2, gradient, curvature)
        return self._known_parts[place]

    def _of_data(self, at: Evaluation) -> Information:
        others = ((-weight, part.curvature) for weight, part in self._parts(self.now))
        return at.information.combined(1.0, others).scaled(1.0 * self._moving)

    def _curvature(self, of_data: Information, point: np.ndarray) -> Information:
        others = ((weight, part.curvature) for weight, part in self._parts(point))
        return of_data.combined(np.exp(-point[-1]), others).plus(self._ridge)

    def _log_determinant(self, of_data: Information, point: np.ndarray) -> float:
        try:
            return self._curvature(of_data, point).solve(self._gradient)[1]
        except np.linalg.LinAlgError:
            return np.nan

    def _along(self, point: np.ndarray, places: int | np.ndarray) -> Callable[[Any], float]:
        """−E as a function of some coordinates."""

        def depth(values: Any) -> float:
            moved = point.copy()
            moved[places] = values
            return -self(moved)

        return depth


def _settled(likelihood: Likelihood, optimum: Optimum, rounds: int) -> tuple[Optimum, Evidence]:
    """The precisions and the unknowns are maximised in turn."""
    evidence = Evidence(likelihood, optimum)
    reach = np.full(len(evidence.now), _LONGEST_STEP)
    last = 0 * evidence.now
    gain = np.inf
    for _ in range(rounds):
        point = evidence.best(evidence.now, evidence.chosen(evidence.now), reach)
        last_gain = gain
        gain = evidence(point) - evidence(evidence.now)
        if max(last_gain, gain) < 4 * TOLERANCE or must_stop():
            break
        # Where the linearisation itself follows λ, full steps can swing to and fro.
        step = point - evidence.now
        reach = np.where(step * last < 0, np.maximum(abs(step) / 2, 0.05), np.minimum(2 * reach, _LONGEST_STEP))
        last = step
        following = _moved(likelihood, optimum, evidence.values_at(point))
        if following is optimum:
            break
        optimum = following
        evidence = Evidence(likelihood, following)
    return optimum, evidence


def _moved(likelihood: Likelihood, optimum: Optimum, values: np.ndarray) -> Optimum:
    """The maximum from those values, or this one if the filter fails there."""
    following = maximise(likelihood, values, optimum.fitted, information=optimum.at.information)
    return following._replace(history=optimum.history) if np.isfinite(following.at.log_posterior) else optimum


def most_evident(likelihood: Likelihood, optimum: Optimum, rounds: int = _MOST_ROUNDS) -> Optimum:
    """From a maximum under any precisions, that under the best ones. Its height is the marginal likelihood."""
    unknowns = likelihood.unknowns
    shrinkage = likelihood.problem.free.shrinkage
    if not shrinkage or not np.isfinite(optimum.at.log_posterior):
        return optimum
    optimum, evidence = _settled(likelihood, optimum, rounds)
    if shrinkage.pairs:
        point = evidence.with_evident_correlations()
        if (evidence.chosen(point) != evidence.chosen(evidence.now)).any():
            optimum, evidence = _settled(likelihood, _moved(likelihood, optimum, evidence.values_at(point)), rounds)
    at = optimum.at
    values = optimum.at.values.copy()
    try:
        values[unknowns.offset] = evidence.offset()
    except np.linalg.LinAlgError:
        values[unknowns.offset] = -np.inf
    rise = float((values - at.values)[unknowns.offset].sum())
    raised = at._replace(values=values, log_likelihood=at.log_likelihood + rise, log_posterior=at.log_posterior + rise)
    return optimum._replace(at=raised)
