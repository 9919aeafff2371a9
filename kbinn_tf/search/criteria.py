"""The searches by the two criteria, and which of them is run. docs/criteria.md gives the reasons.

"prediction" estimates undeclared process noise, and "simulation" sets it to zero.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, improvement
from kbinn_tf.analysis.verdict import records_differ
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.problem import Problem
from kbinn_tf.problem.windows import for_simulation, ladder_of
from kbinn_tf.search.choice import Facts, choose
from kbinn_tf.search.climbing import Climber, Proposal, Refining
from kbinn_tf.search.filters import with_adequate_filter
from kbinn_tf.search.ladder import anchored_if_better, can_anchor, longest_followed, longest_followed_from_anchors
from kbinn_tf.search.loop import Search, Source
from kbinn_tf.search.proposals import a_scan, each_units_own, likelier_points, restarts, the_guess, twins
from kbinn_tf.search.symptoms import follows, is_rejected, may_be_off_track

_NEARBY: Sequence[Source] = likelier_points, each_units_own, a_scan


class Answer(NamedTuple):
    chosen: Search
    other: Search | None  # by the other criterion, if the user has to see both
    restarts: int
    rejected: Fit | None = None  # the fit for prediction, if its residuals are why the other was chosen
    delay_error: float = 0.0  # in standard errors, how far the approximation of the delays may have moved the values


def search_for(problem: Problem, first: FirstGuess, options: Options) -> Answer:
    if options.focus == "simulation" or options.window is not None:
        problem = for_simulation(problem, first.estimate.scales, options.window or math.inf)
    search = Search(Climber(problem, first, options)).run([the_guess])
    announce("Checking the fit")
    # Noise that is written into the equations is a part of the model, and so is that which particles are asked for.
    stochastic = problem.model.written_noise or options.filter == "particle"
    if options.focus == "auto" and not problem.exact and options.refine and not stochastic:
        return _by_both_criteria(search)
    if problem.exact:
        search = anchored_if_better(search.run([_shorter_windows_first]))
    _settle(search, _is_approximate(search.best, search.best))
    return Answer(with_adequate_filter(search), None, search.restarts)


def _by_both_criteria(prediction: Search) -> Answer:
    # Where the residuals reject a fit, the free run shows whether the search or the model is at fault.
    begun = prediction.best
    simulation = _simulation_beside(prediction) if is_rejected(begun) else None
    approximate = simulation is not None and _is_approximate(begun, simulation.best)
    if simulation is not None:
        prediction.run([_if_likelier(simulation.best)])
    # The rivals of a fit that is only shown beside the answer are not worth a search.
    if not approximate or not is_rejected(prediction.best):
        _settle(prediction, approximate=False)
    if not approximate and (simulation is None or prediction.best.refined is not begun.refined):
        simulation = _simulation_beside(prediction)
        if simulation is not None and simulation.best.score > prediction.best.score:
            prediction.run([_if_likelier(simulation.best), likelier_points, twins])
    # A bias of the filter can pass for a fault of the model, unless that runs free through whole records.
    if not approximate or not is_rejected(prediction.best) or prediction.climber.options.filter != "auto":
        prediction = with_adequate_filter(prediction)
    if simulation is None or simulation.best.failed or not prediction.best.has_undeclared_noise:
        return Answer(prediction, None, prediction.restarts)
    choice = choose(_facts(prediction.best, simulation.best))
    if not choice.simulation:
        return Answer(prediction, simulation if choice.show_other else None, prediction.restarts)
    simulation.run([likelier_points, each_units_own, twins])
    return Answer(simulation, prediction if choice.show_other else None, prediction.restarts, prediction.best)


def _settle(search: Search, approximate: bool) -> None:
    search.run([*_NEARBY, *([] if approximate else [restarts]), likelier_points, twins])


def _is_approximate(fit: Fit, running: Fit) -> bool:
    """Whether the model is rejected though it can follow whole records. No restart can mend that.

    The restarts of a large model are dear, so following its windows is enough.
    """
    if not is_rejected(fit) or running.failed or not (fit.problem.exact or fit.has_undeclared_noise):
        return False
    large = running.problem.model.large
    return follows(running, running.run_in_windows(running.problem.window) if large else running.free_run)


def _simulation_beside(prediction: Search) -> Search | None:
    """By the filter alone. None where it could change nothing."""
    fit = prediction.best
    climber = prediction.climber
    if fit.failed or not fit.has_undeclared_noise or must_stop():
        return None
    if not (is_rejected(fit) or may_be_off_track(fit) or fit.problem.free.shrinkage or _may_run_closer(fit)):
        return None
    # Windows would only stand in for a random force, or for what differs between the records.
    in_windows = fit.checks.patterned and not records_differ(fit)
    if in_windows and can_anchor(climber):
        return longest_followed_from_anchors(climber, fit)
    # Process noise can hide a false maximum, such as a delay that is a period too short.
    return longest_followed(climber, fit, ladder_of(fit.problem) if in_windows else [math.inf]).run([a_scan])


def _may_run_closer(fit: Fit) -> bool:
    """Whether one step of least squares foresees a gain that a random force would not give."""
    if not len(fit.problem.free) or not improvement(fit.free_run, fit.one_step) > CLEARLY_BETTER:
        return False
    after = fit.outlook.free_run
    # One step cannot mend a phase that has drifted, so a pattern is reason enough even if the run strays.
    within_reach = bool(fit.checks.patterned) or follows(fit, after, fit.one_step)
    # And it can fall short of what least squares gains, so half of a clear gain will do.
    return improvement(fit.free_run, after) ** 2 > CLEARLY_BETTER and within_reach and not fit.has_random_force


def _shorter_windows_first(search: Search) -> Iterator[Proposal]:
    """For a free run that has lost the records. Short windows have fewer false minima."""
    fit = search.best
    climber = search.climber
    ladder = [each for each in ladder_of(climber.problem) if each < climber.problem.window]
    if not ladder or fit.held or fit.failed or not len(fit.problem.free) or not fit.checks.mismatched:
        return
    if not follows(fit, fit.run_in_windows(climber.problem.window)):
        reached = longest_followed(climber, fit, ladder).best
        if not reached.failed:
            yield Refining(reached.estimate)


def _if_likelier(running: Fit) -> Source:
    """A fit for simulation as a start for prediction, with process noise or without."""

    def source(search: Search) -> Iterator[Proposal]:
        if running.failed:
            return
        exact = running.estimate._replace(process_variance=search.climber.first.estimate.process_variance)
        levels = search.best.estimate
        noisy = exact._replace(process_variance=levels.process_variance, noise_variance=levels.noise_variance)
        if running.score > search.best.score:
            yield Refining(exact, exactly=True)
        elif search.climber.matched(noisy)[1] > search.best.score:
            yield Refining(noisy)

    return source


def _facts(stepping: Fit, running: Fit) -> Facts:
    rejected = is_rejected(stepping)
    window = running.problem.window
    errors = running.outlook.separate if records_differ(stepping) else running.run_in_windows(window)
    return Facts(
        rejected=rejected,
        follows=follows(running, errors, stepping.one_step),
        apart=_outside(stepping, running) or (rejected and _outside(running, stepping)),
        closer=improvement(stepping.run_in_windows(window), running.run_in_windows(window)),
        by_chance=not rejected and (not running.checks.patterned or stepping.has_random_force),
    )


def _outside(fit: Fit, other: Fit) -> bool:
    """Whether one of the other's values lies outside this fit's 95% interval."""
    outside = abs(other.parameters - fit.parameters) > fit.posterior.quantile * fit.posterior.std_error
    return bool(np.any(outside & ~fit.problem.free.effects))
