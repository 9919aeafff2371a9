"""One maximum of the likelihood, with everything that is derived from it on demand."""

import copy
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.checks import MUCH_NOISE, Checks, check
from kbinn_tf.analysis.filter_error import FilterError, filter_error
from kbinn_tf.analysis.free_run import errors_of, rms_of, windowed_runs
from kbinn_tf.analysis.least_squares import Outlook
from kbinn_tf.analysis.posterior import Posterior, posterior_of
from kbinn_tf.analysis.record_view import RecordView, views_of
from kbinn_tf.estimation.evidence import Evidence
from kbinn_tf.estimation.process_noise import price
from kbinn_tf.estimation.refinement import Refined, local_modes
from kbinn_tf.estimation.scoring import TOLERANCE
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.model.parts import kind_of
from kbinn_tf.problem.problem import Estimate, Problem, Scales
from kbinn_tf.problem.starts import INITIAL_SPREAD
from kbinn_tf.training.outcome import Trained

_MODE_PROBES = 50
# The log-likelihood that a step of one standard error gains.
_ONE_ERROR = 0.5
# Below this sum of squares, in standard deviations, the fitted motion could be noise.
_FAINT_SIGNAL = 1000.0
# In standard deviations: how far a random force may set least squares apart from the fit.
_RANDOM_SHIFT = 3.0
# As a share of the spread that the filter ran with. The smoothed covariance is not accurate below it.
_LEAST_SPREAD = 1e-4


@dataclass(frozen=True, eq=False)
class Fit:
    refined: Refined
    trained: Trained | None  # None if no networks were trained
    held: bool  # whether the parameters were kept at the networks' values
    seed: int = 0

    @property
    def problem(self) -> Problem:
        return self.refined.likelihood.problem

    @property
    def integration(self) -> Integration:
        """Of the extended filter, whichever was fitted."""
        return self.refined.likelihood.integration.extended

    @property
    def filter(self) -> str:
        return self.refined.likelihood.filter

    @property
    def robust(self) -> bool:
        return self.refined.likelihood.robust

    @property
    def scales(self) -> Scales:
        return self.refined.likelihood.unknowns.estimate.scales

    @functools.cached_property
    def score(self) -> float:
        """The log-likelihood with the priors, less the price of its process noise. −∞ for a failed fit."""
        if self.failed:
            return -np.inf
        at = self.refined.optimum.at
        prior = at.log_posterior - at.log_likelihood
        return self.log_likelihood + prior - price(at, self.refined.likelihood.unknowns)

    @functools.cached_property
    def log_likelihood(self) -> float:
        """With the spread of each unknown start taken from the fitted path, so that it owes nothing to the guesses.

        The samples are Gaussian in the start. So if its variance P changes by the factors r, and S is its smoothed
        covariance in units of P, the log-likelihood changes by −½ log det(S + r(I − S)).
        """
        if self.failed:
            return -np.inf
        model = self.problem.model
        total = self.refined.optimum.at.log_likelihood
        size = model.alike(np.concatenate([view.mean for view in self.views]).std(axis=0))
        for view, undeclared in zip(self.views, np.isnan(self.problem.starts.variance), strict=True):
            own = undeclared & (view.start.variance > 0)
            if view.start_covariance is not None and own.any():
                std = np.sqrt(view.start.variance[own])
                reach = np.minimum(size, np.minimum(view.start.mean - model.lower, model.upper - view.start.mean))
                factors = np.maximum(INITIAL_SPREAD * reach[own] / std, _LEAST_SPREAD) ** 2
                smoothed = view.start_covariance[np.ix_(own, own)] / np.outer(std, std)
                total -= np.linalg.slogdet(smoothed + factors[:, None] * (np.eye(len(std)) - smoothed))[1] / 2
        return float(total)

    @property
    def chance(self) -> float:
        """The Monte Carlo error of the log-likelihood."""
        return float(np.nan_to_num(self.refined.optimum.at.chance.log_likelihood))

    @functools.cached_property
    def failed(self) -> bool:
        if not np.isfinite(self.refined.optimum.at.log_posterior):
            return True
        return not all(np.isfinite(np.sum(view.mean**2) + np.sum(view.std)) for view in self.views)

    @property
    def parameters(self) -> np.ndarray:
        return self.refined.optimum.at.values[self.refined.likelihood.unknowns.parameters]

    @property
    def values(self) -> np.ndarray:
        """The free parameters as the user knows them, with their origins."""
        return self.parameters + self.problem.free.origin

    def written(self, entry: int, named: bool = True) -> str:
        origin = self.problem.free.origin[entry]
        value = self.parameters[entry]
        return f"{self.problem.free.names[entry]} = " * named + (f"{origin + value:.3f}" if origin else f"{value:.4g}")

    @property
    def estimate(self) -> Estimate:
        start = self.views[0].start
        initial = np.array([view.mean[0] for view in self.views])
        precisions = self.refined.optimum.at.values[self.refined.likelihood.unknowns.precisions].tolist()
        return Estimate(self.parameters, start.process_variance, start.noise_variance, initial, self.scales, precisions)

    @functools.cached_property
    def views(self) -> list[RecordView]:
        return views_of(self.refined.likelihood, self.refined.optimum.at.values)

    @property
    def noise_levels(self) -> tuple[dict[str, float], dict[str, float]]:
        """By output: `noise_std`, and the relative part of a combined noise. A function is that of the first record."""
        sensors = self.problem.model.sensors
        start = self.views[0].start
        outputs = self.problem.system.outputs
        levels = np.sqrt(start.noise_variance)
        levels[: len(outputs)] *= sensors.factors(start.parameters)
        named = [(outputs[owner], level) for owner, level in zip(sensors.owners, levels.tolist(), strict=True)]
        relative = {output.name: level for output, level in named[len(outputs) :] if kind_of(output).second_level}
        return {output.name: level for output, level in named[: len(outputs)]}, relative

    def with_networks(self, trained: Trained | None) -> "Fit":
        """A copy that keeps all that has been derived so far."""
        other = copy.copy(self)
        object.__setattr__(other, "trained", trained)
        return other

    def with_errors_of(self, other: "Fit") -> "Fit":
        """For a fit that held the other's values, and so has no posterior of its own."""
        fit = Fit(self.refined, other.trained, other.held, other.seed)
        vars(fit).update(views=self.views, posterior=other.posterior)
        return fit

    def forget_views(self) -> None:
        """Frees memory, of which each view takes several times as much as its record."""
        for name in ("views", "outlook"):
            vars(self).pop(name, None)

    @property
    def has_undeclared_noise(self) -> bool:
        return bool(self.refined.likelihood.unknowns.active_noises(self.refined.optimum.at.values).any())

    @property
    def has_written_noise(self) -> bool:
        """Whether the model says that there is process noise, in its equations or by a level."""
        return self.problem.model.written_noise or bool(np.any(self.problem.process_variance > 0))

    @property
    def is_stochastic(self) -> bool:
        """Whether process noise is a part of the model, or drives much of the motion without leaving a pattern."""
        if self.problem.exact or not self.views[0].start.process_variance.any():
            return False
        strong = not self.checks.patterned and self.checks.force_share.max() > MUCH_NOISE
        return self.has_written_noise or self.filter != "extended" or bool(strong)

    @property
    def unwritten_noise(self) -> float:
        """The largest share of a state's rate that process noise supplies, unless the model declares all of that."""
        if self.problem.model.written_noise or (self.has_written_noise and not self.has_undeclared_noise):
            return 0.0
        return float(self.checks.force_share.max())

    @property
    def has_random_force(self) -> bool:
        """Whether the process noise behaves as a real force does, and not as an error of the model."""
        return not self.checks.patterned and self.outlook.shift < _RANDOM_SHIFT

    @functools.cached_property
    def free_run(self) -> np.ndarray:
        """The RMS error by output, from each record's smoothed start."""
        if not self.views[0].start.process_variance.any() and not self.problem.exact:
            return self._error_of(view.mean for view in self.views)
        return self.run_in_windows(np.inf)

    def run_in_windows(self, length: float) -> np.ndarray:
        """The RMS error by output of free runs of that length, each from the smoothed states."""
        known = vars(self).setdefault("_runs", {})
        if length not in known:
            known[length] = self.run_from([view.mean for view in self.views], length)
        return known[length]

    def run_from(self, paths: Sequence[np.ndarray], length: float) -> np.ndarray:
        """The same from these states, [rows, states] for each record."""
        starts = [view.start for view in self.views]
        return self._error_of(windowed_runs(self.problem, starts, paths, self.integration, length))

    @functools.cached_property
    def one_step(self) -> np.ndarray:
        """The RMS error by output of the filter's predictions."""
        return self._error_of(view.predicted_states for view in self.views)

    def _error_of(self, paths: Iterable[np.ndarray]) -> np.ndarray:
        """A robust fit's outliers do not count."""
        errors = [
            np.where(view.outliers & self.robust, np.nan, errors_of(self.problem, view.series, view.start, states))
            for view, states in zip(self.views, paths, strict=True)
        ]
        return rms_of(np.concatenate(errors))

    @functools.cached_property
    def outlook(self) -> Outlook:
        return Outlook(self.refined, self.views, self.free_run, self.posterior.std_error)

    @functools.cached_property
    def checks(self) -> Checks:
        """A record's own values follow its noise. At a draw from their posterior, the innovations are white again."""
        populations = self.problem.free.shrinkage.populations
        if not populations:
            return check(self.problem, self.views)
        unknowns = self.refined.likelihood.unknowns
        at = self.refined.optimum.at
        own = 1.0 * np.pad(self.problem.free.effects, (0, len(at.values) - len(self.parameters)))
        steps = at.information.scaled(own).inverse(unknowns.scale).firm.draw(self.seed)
        values = at.values.copy()
        for _, block, link in populations:
            values[block.entries[:, 1]] = link.moved(values[block.entries[:, 1]], steps[block.entries[:, 1]])
        views = views_of(self.refined.likelihood, values)
        return check(self.problem, [view for view in views if np.isfinite(view.mean).all()] or self.views)

    @functools.cached_property
    def evidence(self) -> Evidence:
        return Evidence(*self.refined)

    @functools.cached_property
    def posterior(self) -> Posterior:
        return posterior_of(self.refined, bool(self.checks.patterned), self.seed)

    @functools.cached_property
    def filter_error(self) -> FilterError:
        return filter_error(self.refined, self.views, self.posterior, self.seed)

    @property
    def still_rising(self) -> np.ndarray:
        """The parameters that are not at the maximum."""
        if self.refined.optimum.cut:
            return np.ones(len(self.parameters), bool)
        if self.refined.likelihood.sloppy and not self.held:
            # A full step leaves the curved valley of trained units, so what real steps still gain has to tell.
            limit = max(_ONE_ERROR, TOLERANCE * self.refined.likelihood.slack)
            return np.full(len(self.parameters), self.refined.optimum.remaining > limit)
        shortfall = abs(self.posterior.shortfall)
        error = self.posterior.std_error
        # The networks alone are not meant to reach it; their distance from it widens the intervals.
        return (shortfall > 10 * error) & (shortfall > 0.1 * abs(self.parameters)) if self.held else shortfall > error

    @property
    def is_maximum(self) -> bool:
        """Elsewhere the curvature says nothing of the errors."""
        return self.held or not (self.still_rising & self.problem.free.main).any()

    @functools.cached_property
    def modes(self) -> np.ndarray:
        return self.modes_of(0)

    def modes_of(self, record: int, states: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The eigenvalues of A along that record, [probes, states], with all but these states held."""
        view = self.views[record]
        rows = view.series.spread(_MODE_PROBES)
        return local_modes(self.problem, view.mean[rows], rows, view.start.parameters, record, states)

    @functools.cached_property
    def faint(self) -> bool:
        """Whether noise can pass for motion. A false maximum may then be sharp, with small standard errors."""
        motions = [
            (view.fitted_outputs - view.fitted_outputs.mean(axis=0)) / view.innovation_std for view in self.views
        ]
        energy = sum(np.sum(m[np.isfinite(v.innovations)] ** 2) for m, v in zip(motions, self.views, strict=True))
        return bool(energy < _FAINT_SIGNAL)

    def trajectory(self, time: tf.Tensor, record: int = 0) -> tuple[tf.Tensor, tf.Tensor]:
        """ξ [points, states] and ψ [points, states, states]. Without networks, the smoother's, interpolated.

        So are the algebraic states, which the networks do not follow.
        """
        if self.trained is None or self.trained.networks is None:
            return self._smoothed(time, record)
        mean, covariance = self.trained.networks.trajectory(time, record)
        roots = self.problem.model.constraints.roots
        if not roots.any():
            return mean, covariance
        smoothed, spread = self._smoothed(time, record)
        return tf.where(roots, smoothed, mean), tf.where(roots | roots[:, None], spread, covariance)

    def _smoothed(self, time: tf.Tensor, record: int) -> tuple[tf.Tensor, tf.Tensor]:
        view = self.views[record]
        knots, rows = np.unique(view.series.time, return_index=True)
        left = tf.clip_by_value(tf.searchsorted(tf.constant(knots), time, side="right") - 1, 0, len(knots) - 2)
        share = ((time - tf.gather(knots, left)) / tf.gather(np.diff(knots), left))[:, None]
        mean, std = (
            (1 - share) * tf.gather(values[rows], left) + share * tf.gather(values[rows], left + 1)
            for values in (view.mean, view.std)
        )
        return mean, tf.linalg.diag(std**2)
