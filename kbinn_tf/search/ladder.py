"""The longest window in which a model follows its records, and its fit there. See `problem.windows`."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, improvement, spread_of_samples
from kbinn_tf.base.pace import must_stop
from kbinn_tf.problem.problem import Problem
from kbinn_tf.problem.windows import anchored, for_prediction, for_simulation, ladder_of
from kbinn_tf.search.climbing import Climber, Refining
from kbinn_tf.search.loop import Search
from kbinn_tf.search.proposals import given
from kbinn_tf.search.symptoms import follows, is_rejected

Paths = Sequence[np.ndarray]


def longest_followed(climber: Climber, fit: Fit, ladder: Sequence[float], anchors: Paths = ()) -> Search:
    """Each climb is in the longest window in which the values so far do better than the samples' mean."""
    noise = fit.one_step
    spread = spread_of_samples(fit.problem)
    reached = None
    while True:
        place = _longest_within(fit, spread, ladder)
        problem = for_simulation(climber.problem, fit.scales, ladder[place])
        search = _climbed(climber, fit, anchored(problem, anchors) if anchors else problem)
        if not search.best.failed and follows(search.best, search.best.run_in_windows(ladder[place]), noise):
            reached = search
            fit = search.best
            ladder = ladder[place + 1 :]
        else:
            ladder = ladder[:place]
        if not ladder or must_stop():
            return reached or search


def can_anchor(climber: Climber) -> bool:
    """Anchors spare a large model its covariance. A hidden state has none, since its path depends on the values."""
    problem = climber.problem
    return problem.model.large and not climber.first.hidden.any() and not np.any(problem.process_variance > 0)


def longest_followed_from_anchors(climber: Climber, fit: Fit) -> Search:
    """The window is sought from that fit's smoothed states, which is cheap enough for a finer ladder.

    Estimated starts bias the values less, so they come last. They are kept unless they predict clearly worse.
    """
    anchors = [view.mean for view in fit.views]
    search = longest_followed(climber, fit, ladder_of(fit.problem, longer=2), anchors)
    found = search.best
    length = found.problem.window
    if found.failed or not found.problem.anchored or must_stop():
        return search
    return _unless_worse(_climbed(climber, found, for_simulation(climber.problem, fit.scales, length)), search, anchors)


def anchored_if_better(search: Search) -> Search:
    """For a window that the user gave. Only a mode that grows clearly within it lets a start take up the error."""
    fit = search.best
    first = search.climber.first
    climber = Climber(for_prediction(fit.problem), first, search.climber.options)
    if fit.problem.window == np.inf or not can_anchor(climber) or not is_rejected(fit) or must_stop():
        return search
    if not np.exp(np.median(fit.modes.real.max(axis=1)) * fit.problem.window) > CLEARLY_BETTER:
        return search
    paths = climber.tracked(first.estimate).paths
    anchors = [path.at(each.time) for path, each in zip(paths, fit.problem.series, strict=True)]
    return _unless_worse(search, _climbed(climber, fit, anchored(fit.problem, anchors)), anchors)


def _unless_worse(estimated: Search, from_anchors: Search, anchors: Paths) -> Search:
    """The fit with estimated starts, unless its runs from the anchors are clearly worse than the other's."""
    if estimated.best.failed or from_anchors.best.failed:
        return from_anchors if estimated.best.failed else estimated
    length = estimated.best.problem.window
    loss = improvement(estimated.best.run_from(anchors, length), from_anchors.best.run_in_windows(length))
    return estimated if loss < CLEARLY_BETTER else from_anchors


def _longest_within(fit: Fit, spread: np.ndarray, ladder: Sequence[float]) -> int:
    """Its place in the ladder, or 0. A large model is tried from below: its runs are dear once they diverge."""

    def is_within(place: int) -> bool:
        return improvement(spread, fit.run_in_windows(ladder[place])) > 1

    if fit.problem.model.large:
        return max(itertools.takewhile(is_within, range(len(ladder))), default=0)
    return next(filter(is_within, reversed(range(len(ladder)))), 0)


def _climbed(climber: Climber, fit: Fit, problem: Problem) -> Search:
    """One climb, from that fit's values or from the guesses, whichever are likelier."""
    own = Climber(problem, climber.first, dataclasses.replace(climber.options, architecture="none"))
    guess = climber.first.estimate._replace(scales=fit.scales)
    # Under feedback, any fit but an anchored one may lie at the end of a long ridge that leads to unstable values.
    starts = [guess] if problem.anchored and not fit.problem.anchored else [fit.estimate, guess]
    start, _ = max(map(own.matched, starts), key=lambda each: each[1])
    return Search(own).run([given(Refining(start))])
