"""Where to climb from. Each source is a generator, which proposes nothing where it has nothing to offer."""

import itertools
from collections.abc import Iterator

import numpy as np

from kbinn_tf.analysis.account import RIVAL_MARGIN, differing
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.pace import announce
from kbinn_tf.estimation.process_noise import starting_values
from kbinn_tf.search.climbing import LOOSE, TIGHT, Climbing, Proposal, Refining, Training
from kbinn_tf.search.loop import Search, Source
from kbinn_tf.search.screening import promising_guesses, recovered, scanned, scanned_by_unit, scanned_starts
from kbinn_tf.search.symptoms import is_unsettled, may_be_false, may_be_off_track
from kbinn_tf.search.twins import twins_of
from kbinn_tf.training.excerpts import affordable_share

# Once so many further starts have ended at the best maximum, no more are tried.
_CONFIRMATIONS = 3
# In log-likelihood. A likelier point has to gain at least the price of a process noise to be worth a climb.
_WORTH_A_CLIMB = 1.0


def given(*proposals: Proposal) -> Source:
    return lambda _: iter(proposals)


def the_guess(search: Search) -> Iterator[Proposal]:
    """By the networks. Then also by the filter alone, if that costs little or if they have led it below the guess."""
    problem = search.climber.problem
    first = search.climber.first
    options = search.climber.options
    # With triggers, the guess is already a maximum of the filter's.
    yield Refining(first.estimate) if problem.model.triggers and options.refine else Training(first)
    if search.best.trained is None or not options.refine:
        return
    if problem.certain or (may_be_false(search.best) and _is_below_the_guess(search.best)):
        yield Refining(first.estimate)


def likelier_points(search: Search) -> Iterator[Proposal]:
    """Those that the posterior finds around the best maximum, and around the next while that changes."""
    fit = None
    while fit is not search.best and _can_move(search.best):
        fit = search.best
        for values, gain in _points_around(fit, search.climber.first.hidden):
            if gain >= _WORTH_A_CLIMB * fit.refined.likelihood.slack:
                yield Climbing(fit, values)
            if search.best is not fit:
                break


def a_scan(search: Search) -> Iterator[Proposal]:
    """Of each parameter alone."""
    fit = search.best
    if search.climber.options.restarts and _can_move(fit) and not fit.held and may_be_false(fit):
        values, gain = scanned(fit.refined.likelihood, fit.refined.optimum.at.values)
        if gain >= _WORTH_A_CLIMB:
            yield Climbing(fit.with_networks(None), values)


def each_units_own(search: Search) -> Iterator[Proposal]:
    """A population's members each at their own best values, again while that gains."""
    fit = None
    while fit is not search.best and _can_move(search.best) and search.climber.problem.free.effects.any():
        fit = search.best
        values, gain = scanned_by_unit(fit.refined.likelihood, fit.refined.optimum.at.values, fit.seed)
        if gain >= _WORTH_A_CLIMB and not fit.held:
            yield Climbing(fit, values)


def restarts(search: Search) -> Iterator[Proposal]:
    """While the best fit is unsettled, and too few of them have come back to it."""
    climber = search.climber
    budget = search.climber.options.restarts
    if not budget or not len(climber.problem.free) or not is_unsettled(search.best):
        return
    for parameters, loosest in itertools.islice(_guesses(search), budget):
        search.restarts += 1
        announce(f"Restart {search.restarts} of at most {budget}")
        estimate = climber.first.estimate
        estimate = estimate._replace(parameters=parameters, process_variance=TIGHT * estimate.process_variance)
        # Networks help to find a path that a fit has lost. The filter alone can look for the rivals of others.
        lost = loosest is not None and _needs_networks(search) and not climber.problem.model.triggers
        if lost or not climber.options.refine:
            yield Training(climber.tracked(estimate), loosest if loosest and lost else TIGHT)
        else:
            yield Refining(estimate if climber.problem.certain else climber.tracked(estimate).estimate)
        if not is_unsettled(search.best) or _is_confirmed(search):
            return


def twins(search: Search) -> Iterator[Proposal]:
    fit = search.best
    if _can_move(fit) and not fit.held:
        yield from (Climbing(fit.with_networks(None), values) for values in twins_of(fit))


def _needs_networks(search: Search) -> bool:
    """Much process noise alone is no reason for dear ones, as long as it leaves no pattern in a clear signal."""
    fit = search.best
    if not may_be_off_track(fit):
        return False
    return affordable_share(fit.problem) == 1 or fit.failed or fit.faint or bool(fit.checks.patterned)


def _can_move(fit: Fit) -> bool:
    return not fit.failed and bool(len(fit.problem.free))


def _is_below_the_guess(fit: Fit) -> bool:
    """With that fit's noise levels and starts."""
    likelihood = fit.refined.likelihood
    values = fit.refined.optimum.at.values.copy()
    values[likelihood.unknowns.parameters] = fit.problem.free.guess
    return bool(likelihood.compare(values[None])[0] > fit.refined.optimum.at.log_posterior)


def _points_around(fit: Fit, hidden: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
    """The likeliest level of noise, draw, value for parameters that have no effect, and start, each with its gain."""
    posterior = fit.posterior
    likelihood, optimum = fit.refined
    level = max(posterior.mixture.levels, key=lambda each: each.height)
    yield level.values, level.height - posterior.mixture.levels[0].height
    if fit.held:
        return
    if posterior.draws:
        yield posterior.draws.likeliest, posterior.draws.gain
    free = fit.problem.free
    lost = free.main & (posterior.alone > np.maximum(abs(fit.parameters), free.bounds.scale))
    if lost.any():
        yield recovered(likelihood, optimum.at.values, lost, fit.seed)
    if fit.has_undeclared_noise:
        yield scanned_starts(likelihood, optimum.at.values, hidden, fit.seed)


def _guesses(search: Search) -> Iterator[tuple[np.ndarray, float | None]]:
    """Parameters, each with the looseness of its warm start, or None to go straight to the refinement."""
    climber = search.climber
    estimate = search.climber.first.estimate
    if may_be_off_track(search.best) or not climber.problem.certain:
        yield estimate.parameters, TIGHT
    estimate = estimate._replace(process_variance=TIGHT * estimate.process_variance)
    likelihood = climber.likelihood(climber.opened(estimate))
    left = climber.options.restarts - search.restarts
    guesses = promising_guesses(likelihood, starting_values(likelihood, climber.exactly), climber.options.seed, left)
    yield from zip(guesses, itertools.cycle([None, TIGHT, None, LOOSE]))


def _is_confirmed(search: Search) -> bool:
    """A faint signal has many maxima, and gets all the restarts."""
    best = search.best
    if best.failed or best.faint:
        return False
    same = [fit for fit in search.fits if fit.score > best.score - RIVAL_MARGIN and not differing(best, fit).any()]
    return len(same) > _CONFIRMATIONS
