"""From a proposal to a maximum: by the networks and then the filter, or by the filter alone."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.process_noise import starting_values, with_matching_sensors
from kbinn_tf.estimation.refinement import (
    Refined,
    are_one_maximum,
    climb,
    integration_for,
    nearer,
    refine,
    with_cheaper_integrator,
)
from kbinn_tf.estimation.scoring import TOLERANCE
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.jumps import jumps_along, with_events
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import Integration, tracks
from kbinn_tf.integration.integrators import MAX_TURN
from kbinn_tf.model.series import beginning
from kbinn_tf.problem.first_guess import FirstGuess, first_guess
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate, Problem
from kbinn_tf.problem.smooth_view import SmoothView
from kbinn_tf.problem.windows import for_prediction
from kbinn_tf.training.adam import train_adam
from kbinn_tf.training.excerpts import affordable_share, excerpt
from kbinn_tf.training.outcome import Trained
from kbinn_tf.training.stages import train_in_stages
from kbinn_tf.training.tanh_start import MOST_BREAKS

_PROBES = 50
# A warm start that begins this tight stays near its guess; a loose one forgets it.
TIGHT = 0.03
LOOSE = 0.3
# The log-likelihood that noise levels for prediction may lose. So much is lost by a standard deviation that is 1% off.
_LOSS_IN_A_SAMPLE = 1e-4
# So many samples give a standard deviation to about that 1%.
_HURRIED_ROWS = 5000


class Training(NamedTuple):
    """A proposal: train the networks from this guess, and refine what they find."""

    guess: FirstGuess
    loosest: float = 1.0


class Refining(NamedTuple):
    """A proposal for the filter alone. If `exactly`, it begins without process noise."""

    estimate: Estimate
    exactly: bool = False


class Climbing(NamedTuple):
    """A proposal: all the unknowns, in the likelihood of a fit. The maximum inherits that fit's networks."""

    fit: Fit
    values: np.ndarray


class Ascent(NamedTuple):
    """A proposal for another filter: its climb, as a function of the goal. The maximum inherits the fit's networks."""

    fit: Fit
    climb: Callable[[float], Refined]


Proposal = Training | Refining | Climbing | Ascent


@dataclass(eq=False)
class Climber:
    problem: Problem
    first: FirstGuess
    options: Options
    climbs: int = 0
    exactly: bool = False  # whether the first climb had to begin without process noise
    slack: float = 1.0  # on the tolerances of its climbs
    # The values with which climbs have left a part of the rows, and where they ended.
    _ways: list[tuple[np.ndarray, Refined]] = dataclasses.field(default_factory=list)

    def climb(self, proposal: Proposal, goal: float = -np.inf) -> Fit:
        """A climb that will not reach the `goal` is given up."""
        if isinstance(proposal, Climbing):
            fit = _from_point(proposal, goal)
        elif isinstance(proposal, Ascent):
            fit = dataclasses.replace(proposal.fit, refined=proposal.climb(goal))
        elif isinstance(proposal, Refining):
            fit = self._refined(proposal.estimate, None, goal, proposal.exactly)
        else:
            trained = self.train(*proposal)
            fit = self._refined(self._start_after(trained, proposal.guess.estimate), trained, goal)
        self.climbs += 1
        return fit

    def likelihood(self, estimate: Estimate, trained: Trained | None = None) -> Likelihood:
        integration = self._integration(estimate, trained)
        return with_cheaper_integrator(Likelihood(Unknowns(self.problem, estimate), integration, self.options.robust))

    def matched(self, estimate: Estimate) -> tuple[Estimate, float]:
        """With sensors' noises that suit the errors of these values, and its log-posterior."""
        likelihood = Likelihood(Unknowns(self.problem, estimate), self._integration(estimate), self.options.robust)
        sketch = likelihood.sketch
        values, height = with_matching_sensors(sketch, likelihood.unknowns.first)
        if sketch is not likelihood.rough:
            height = float(likelihood.rough.compare(values[None])[0])
        return estimate._replace(noise_variance=likelihood.unknowns.by_record(values)[0].noise_variance), height

    def opened(self, estimate: Estimate) -> Estimate:
        """With the hidden states' unknown starts left wide open, since they were guessed for other parameters."""
        size = estimate.scales.size
        wide = np.where(self.first.hidden, 10 * np.maximum(size, 0.3 * abs(estimate.initial).max(axis=0)), size)
        return estimate._replace(scales=estimate.scales._replace(size=wide))

    def tracked(self, estimate: Estimate) -> FirstGuess:
        """The first guess, with the paths that the filter follows under this estimate where it can."""
        problem = self.problem
        unknowns = Unknowns(self.problem, self.opened(estimate))
        paths = []
        starts = [
            each._replace(process_variance=estimate.process_variance) for each in unknowns.by_record(unknowns.first)
        ]
        runs = tracks(problem.model, problem.series, starts, self._integration(estimate), self.options.robust)
        for record, (series, run) in enumerate(zip(problem.series, runs, strict=True)):
            followed = np.isfinite(run.covariance).all() and np.isfinite(run.mean).all()
            paths.append(Path(series.time, smooth(run).mean) if followed else self.first.paths[record])
        initial = np.array([path.states[0] for path in paths])
        return self.first._replace(estimate=estimate._replace(initial=initial), paths=paths)

    def train(self, guess: FirstGuess, loosest: float) -> Trained | None:
        if self.options.architecture == "none" or must_stop():
            return None
        announce("Training the networks")
        options = dataclasses.replace(self.options, seed=self.options.seed + 2 * self.climbs)
        share = affordable_share(self.problem) if options.refine and options.architecture == "local" else 1.0
        problem, shown = (self.problem, guess) if share == 1 else excerpt(self.problem, guess, share)
        view = SmoothView(problem)
        trained = self._train(view, shown, options, loosest)
        if trained is not None and share < 1:
            trained = trained._replace(networks=None, path=guess.paths[0], partial=True)
        return trained and trained._replace(estimate=view.out_of(trained.estimate))

    def _start_after(self, trained: Trained | None, guess: Estimate) -> Estimate:
        """An excerpt says little of the noise, and its values count only if they are likelier than the guesses."""
        if trained is None or trained.networks is not None:
            return guess if trained is None else trained.estimate
        likelihood = Likelihood(Unknowns(self.problem, guess), self._integration(guess), self.options.robust).sketch
        lanes = np.tile(likelihood.unknowns.first, (2, 1))
        lanes[1, likelihood.unknowns.parameters] = trained.estimate.parameters
        likelier = lanes[np.argmax(likelihood.compare(lanes))]
        return guess._replace(parameters=likelier[likelihood.unknowns.parameters])

    def _train(self, view: SmoothView, guess: FirstGuess, options: Options, loosest: float) -> Trained | None:
        viewed = guess._replace(estimate=view.into(guess.estimate))
        try:
            if self.problem.model.triggers:
                return self._train_across_jumps(view, guess, options)
            if not options.uses_adam:
                return train_in_stages(view.problem, viewed, options, loosest)
        except np.linalg.LinAlgError:
            # A wild guess can overflow the covariance. Adam then has its turn, or the filter, or the next restart.
            if options.architecture == "local" or self.problem.free.shrinkage or self.problem.model.triggers:
                return None
        return train_adam(view.problem, viewed, options)

    def _train_across_jumps(self, view: SmoothView, start: FirstGuess, options: Options) -> Trained | None:
        """The networks break where the filter jumps under this guess, and by as much. None if they cannot follow it."""
        problem = self.problem
        unknowns = Unknowns(self.problem, start.estimate)
        integration = self._integration(start.estimate)
        jumps = []
        for series, own in zip(problem.series, unknowns.by_record(unknowns.first), strict=True):
            own = own._replace(process_variance=start.estimate.process_variance)
            events = jumps_along(problem, series, own, integration, options.robust)
            if events is None or (options.architecture != "local" and len(events) > MOST_BREAKS):
                return None
            jumps.append(events)
        whole, smoothed = (
            [with_events(each, problem.system, own) for each, own in zip(series, jumps, strict=True)]
            for series in (view.problem.series, start.series)
        )
        broken = dataclasses.replace(view.problem, series=whole)
        trained = train_in_stages(
            broken, start._replace(series=smoothed, estimate=view.into(start.estimate)), options, TIGHT
        )
        # The filter has found these values before the networks saw them, so they are no estimate of their own.
        return trained._replace(moved=np.zeros_like(trained.moved))

    def _refined(self, estimate: Estimate, trained: Trained | None, goal: float, exactly: bool = False) -> Fit:
        held = not self.options.refine
        announce("Finding the noise levels" if held else _stage_of(self.problem))
        if self.problem.exact:
            estimate = self.matched(estimate)[0]
        likelihood = self.likelihood(estimate, trained)
        values = starting_values(likelihood, exactly or self.exactly)
        if not self.climbs and not exactly:
            self.exactly = not likelihood.unknowns.active_noises(values).any()
        refine_from = _refined_to_the_errors if self.problem.exact else refine
        near = nearer(likelihood.rough, values, held)
        led = near is not values and not held
        refined = next((end for way, end in self._ways if led and are_one_maximum(end, way, near)), None)
        if refined is None:
            refined = refine_from(likelihood.with_slack(self.slack) if self.slack > 1 else likelihood, near, held, goal)
            if led and np.isfinite(refined.optimum.at.log_posterior):
                self._ways.append((near, refined))
        return Fit(refined, trained, held, self.options.seed)

    def _integration(self, estimate: Estimate, trained: Trained | None = None) -> Integration:
        series = self.problem.series[0]
        time = series.time[series.spread(_PROBES)]
        path = self.first.paths[0] if trained is None else trained.path
        return integration_for(self.problem, estimate, path.at(time), self.first.features)


def networks_at(fit: Fit, options: Options) -> Trained | None:
    """Networks that follow a fit which has none. They begin at its values, and so say nothing of them."""
    if affordable_share(fit.problem) < 1:
        return None
    climber = climber_at(fit, options)
    return climber.train(climber.tracked(fit.estimate), TIGHT)


def filter_at(fit: Fit, options: Options, hurried: bool = False) -> Fit:
    """A fit for simulation, with its values held and the noise levels that predict best. Any other fit as it is.

    If `hurried`, those levels come from the beginning of each record, and so do its views.
    """
    if not fit.problem.exact or not np.isnan(for_prediction(fit.problem).process_variance).any():
        return fit
    share = min(_HURRIED_ROWS / sum(len(each.time) for each in fit.problem.series), 1.0) if hurried else 1.0
    climber = climber_at(fit, Options(refine=False, robust=options.robust, seed=options.seed), share)
    if fit.problem.model.large:
        climber.slack = _LOSS_IN_A_SAMPLE * fit.problem.samples / TOLERANCE
    guessed = climber.first.estimate
    estimate = fit.estimate._replace(process_variance=guessed.process_variance, noise_variance=guessed.noise_variance)
    held = climber.climb(Refining(estimate))
    return fit if held.failed or not held.has_undeclared_noise else held.with_errors_of(fit)


def climber_at(fit: Fit, options: Options, share: float = 1.0) -> Climber:
    """On that share of each record's rows."""
    problem = for_prediction(fit.problem)
    problem = dataclasses.replace(problem, series=[beginning(each, share) for each in problem.series])
    return Climber(problem, first_guess(problem, fit.parameters), options)


def _stage_of(problem: Problem) -> str:
    if not problem.exact:
        return "Refining by the filter's likelihood"
    return "Fitting the free run" + (f" in windows of {problem.window:.3g}" if problem.window < np.inf else "")


def _refined_to_the_errors(likelihood: Likelihood, values: np.ndarray, held: bool, goal: float) -> Refined:
    """A free run's errors are correlated, and steps that are small beside their effect are not worth taking."""
    slack = likelihood.correlation_time(values)
    while True:
        # Nor need the start's covariance be exact. Its error grows with the fourth power of a step's turn.
        integration = dataclasses.replace(likelihood.integration, turn=min(MAX_TURN * slack**0.25, 1.0))
        loose = Likelihood(likelihood.unknowns, integration, likelihood.robust).with_slack(slack)
        refined = refine(loose, values, held, goal)
        values = refined.optimum.at.values
        before = slack
        if not np.isfinite(refined.optimum.at.log_posterior):
            return refined
        slack = likelihood.correlation_time(values)
        if slack >= before / 2:
            return refined
        if likelihood.large:  # Its climb has already gone by the scatter of the scores.
            return refined._replace(likelihood=loose.with_slack(slack))


def _from_point(point: Climbing, goal: float) -> Fit:
    likelihood, optimum = point.fit.refined
    values = np.where(optimum.fitted | likelihood.unknowns.variances, point.values, optimum.at.values)
    return dataclasses.replace(point.fit, refined=Refined(likelihood, climb(likelihood, values, optimum.fitted, goal)))
