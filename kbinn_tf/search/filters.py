"""From the extended filter to the sampled one, and on to particles, as far as the check of the fit asks for it."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from kbinn_tf.analysis.account import RIVAL_MARGIN, differing
from kbinn_tf.analysis.filter_error import (
    FEW_PARTICLES,
    NEGLIGIBLE,
    gaussian_likelihood,
    monte_carlo_error,
    particle_likelihood,
)
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce, must_stop
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.particles import SWARMS, ParticleLikelihood, obstacle_of
from kbinn_tf.estimation.refinement import Refined, refine
from kbinn_tf.estimation.scoring import last_step, maximise
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.graph.llvm import WIDE
from kbinn_tf.problem.problem import Problem
from kbinn_tf.search.climbing import Ascent, Proposal
from kbinn_tf.search.loop import Search
from kbinn_tf.search.proposals import likelier_points, twins
from kbinn_tf.search.symptoms import follows, is_vague
from kbinn_tf.search.twins import in_order_of_guesses

# The share of the innovations' variance that a pattern explains. On six processes of experiments/noise/stochastic.py a
# filter's bias left at most 2%, and a battery's approximate model left 25%.
_PLAIN_PATTERN = 0.1
# The spread of an unknown start that the first sample measures, in its usual variances. Beside a sensor's noise the
# usual one is not broad, and over many short records that would draw the noise level towards zero.
_WIDER = 100.0
# In log-likelihood. Without an anchor, a climb cannot tell smaller gains from chance. With one, the last step that is
# left out is no larger than the Monte Carlo error.
_ROUGH = 3.0
_FINE = 0.04
# In standard errors: the Monte Carlo error that the number of particles is chosen for, and that at which it is chosen
# again. They add 4% and 8% to the scatter of the values.
_WANTED_ERROR = 0.3
_ALLOWED_ERROR = 0.4
# The error of few particles is itself uncertain, so more are tried unless it asks for so many times the most.
_HOPELESS = 2.0
_MOST_PARTICLES = 4096
_MOST_ANCHORS = 6
_MOST_RIVALS = 3
# For each row in one pass, which then takes a few seconds for a thousand rows. A dear model gets fewer particles.
_MOST_OPERATIONS = 60_000_000
# In log-likelihood: so far above its anchor, a maximum is found again from a new one.
_FAR = 4.0


def check_filter(problem: Problem, options: Options) -> None:
    if options.filter != "particle":
        return
    obstacle = "windows" if options.window is not None else obstacle_of(problem)
    if obstacle:
        raise _refusal(obstacle)
    declared = np.nan_to_num(problem.process_variance, nan=options.focus != "simulation")
    if not declared.any():
        raise InputError(
            'filter="particle" is for process noise, and this fit has none. Leave out the filter, or let a state have '
            'process_noise, with focus="prediction" if it is to be estimated.'
        )


def with_adequate_filter(search: Search) -> Search:
    """The search by the filter that was asked for, or else by the first whose error is negligible."""
    wanted = search.climber.options.filter
    if wanted == "extended" or must_stop():
        return search
    gaussian = _sampled_if_needed(search, asked=wanted != "auto")
    if wanted == "sampled" or must_stop() or not _has_process_noise(gaussian.best):
        return gaussian
    if wanted == "particle":
        return _particle_search(gaussian)
    if gaussian is search or gaussian.best.filter_error.size <= NEGLIGIBLE or gaussian.best.filter_error.obstacle:
        return gaussian
    particles = _particle_search(gaussian)
    # Particles that are too few can be further from the truth than a Gaussian.
    too_few = particles.best.failed or particles.best.filter_error.size > NEGLIGIBLE
    return gaussian if too_few and particles.best.score < gaussian.best.score else particles


def _sampled_if_needed(search: Search, asked: bool) -> Search:
    fit = search.best
    lost = _may_be_lost(search.best)
    if not lost and (fit.failed or (not asked and (fit.held or fit.filter_error.size <= NEGLIGIBLE))):
        return search
    sampled = _after(search).run([lambda _: _by_sampling(search, lost)])
    if sampled.best.failed or not (asked or _is_mended(sampled.best, fit)):
        return search
    return sampled.run([likelier_points, twins])


def _particle_search(gaussian: Search) -> Search:
    fit = gaussian.best
    obstacle = obstacle_of(fit.problem, fit.integration, fit.robust)
    if obstacle:
        raise _refusal(obstacle)
    return _after(gaussian).run([lambda search: _by_particles(search, gaussian)])


def _has_process_noise(fit: Fit) -> bool:
    return not fit.failed and bool(fit.views[0].start.process_variance.any())


def _may_be_lost(fit: Fit) -> bool:
    """A strong noise can throw the extended filter off at every start. Its own check then says nothing."""
    if fit.held or not np.nan_to_num(fit.problem.process_variance, nan=1.0).any() or obstacle_of(fit.problem):
        return False
    return fit.failed or not fit.is_maximum or (fit.checks.mismatched and not follows(fit, fit.one_step))


def _is_mended(sampled: Fit, extended: Fit) -> bool:
    """Process noise that stands in for a plain fault of the model is no real spread, and no filter can mend that."""
    if not _has_process_noise(sampled):
        return False
    plain = sampled.checks.explained > _PLAIN_PATTERN and not sampled.problem.model.noisy_dynamics
    worse = not extended.failed and sampled.checks.patterned and sampled.score < extended.score - RIVAL_MARGIN
    return not plain and not (worse and extended.filter_error.size <= NEGLIGIBLE)


def _after(search: Search) -> Search:
    following = Search(search.climber)
    following.restarts = search.restarts
    return following


def _by_sampling(extended: Search, lost: bool) -> Iterator[Proposal]:
    """From the extended filter's maxima, and from the guesses, which its bias may have led it away from."""
    fit = extended.best
    climber = extended.climber
    announce("Refining by the sampled filter")
    if lost:
        first = gaussian_likelihood(climber.likelihood(climber.first.estimate), sampled=True)
        start = _widened(first.unknowns, first.unknowns.first)
        yield Ascent(fit.with_networks(None), functools.partial(_sampled_maximum, first, fit, start))
    if fit.failed:
        return
    likelihood = gaussian_likelihood(fit.refined.likelihood, sampled=True)
    others = (
        [] if fit.held or lost else [_with_every_noise(likelihood.unknowns, _at_the_guess(fit)), *_rivals(extended)]
    )
    for values in [fit.refined.optimum.at.values, *others]:
        yield Ascent(fit, functools.partial(_sampled_maximum, likelihood, fit, _widened(likelihood.unknowns, values)))


def _sampled_maximum(likelihood: Likelihood, fit: Fit, values: np.ndarray, goal: float) -> Refined:
    refined = refine(likelihood, values, fit.held, goal)
    values = refined.optimum.at.values
    ordered = values if fit.held else in_order_of_guesses(likelihood, values)
    return refined if ordered is values else refine(likelihood, ordered)


def _by_particles(search: Search, gaussian: Search) -> Iterator[Proposal]:
    """From the Gaussian filter's maxima, and from the guesses if the first climb ends in doubt."""
    fit = gaussian.best
    values = fit.refined.optimum.at.values
    likelihood = fit.filter_error.particles if gaussian.climber.options.filter == "auto" else None
    likelihood = likelihood or particle_likelihood(fit.refined.likelihood, values, fit.views, fit.seed)
    # Values that the Gaussian filter has left vague are a worse start than the guesses.
    first, second = (_at_the_guess(fit), values) if is_vague(fit) else (values, _at_the_guess(fit))
    yield Ascent(fit, functools.partial(_particle_maximum, likelihood, fit, first))
    in_doubt = search.best.failed or search.best.checks.patterned or is_vague(search.best)
    for start in [*([second] if in_doubt else []), *_rivals(gaussian)]:
        yield Ascent(fit, functools.partial(_particle_maximum, likelihood, fit, start))


def _particle_maximum(likelihood: ParticleLikelihood, fit: Fit, values: np.ndarray, goal: float) -> Refined:
    """Few particles lead to near the maximum, first without an anchor. Then come as many as it needs."""
    announce("Refining by particles")
    fitted = fit.refined.optimum.fitted
    unknowns = likelihood.unknowns
    optimum = maximise(likelihood, values, fitted, _ROUGH, fit.refined.optimum.at.information, goal)
    if not optimum.at.log_posterior + optimum.remaining > goal:
        return Refined(likelihood, optimum)
    values = in_order_of_guesses(fit.refined.likelihood, last_step(unknowns, optimum))
    # The step has to suit the values that the climb has led to.
    likelihood = particle_likelihood(likelihood, values, fit.views, fit.seed)
    size = FEW_PARTICLES
    history = optimum.history
    affordable = _MOST_OPERATIONS / likelihood.operations(1 + int(fitted[: unknowns.noise.stop].sum()))
    most = int(np.clip(affordable // WIDE * WIDE, FEW_PARTICLES, _MOST_PARTICLES))
    for _ in range(_MOST_ANCHORS):
        announce(f"Refining by {SWARMS * size:,} particles")
        likelihood = likelihood.at(values, size)
        optimum = maximise(likelihood, values, fitted, _FINE, optimum.at.information)
        history = history + optimum.history
        values = optimum.at.values
        far = optimum.history[-1] > optimum.history[0] + _FAR
        size = size if far else _enough(size, most, monte_carlo_error(optimum.at, unknowns))
        if must_stop() or (not far and size == likelihood.particles.size):
            break
    return Refined(likelihood, optimum._replace(history=history))


def _enough(size: int, most: int, error: float) -> int:
    """The error falls with the root of their number. That is not raised in vain, where even the most are too few."""
    if error <= _ALLOWED_ERROR or size * (error / NEGLIGIBLE) ** 2 > _HOPELESS * most:
        return size
    return min(WIDE * math.ceil(size * (error / _WANTED_ERROR) ** 2 / WIDE), most)


def _at_the_guess(fit: Fit) -> np.ndarray:
    """With the fit's noise levels and starts."""
    unknowns = fit.refined.likelihood.unknowns
    values = fit.refined.optimum.at.values.copy()
    guess = np.clip(fit.problem.free.guess, unknowns.lower[unknowns.parameters], unknowns.upper[unknowns.parameters])
    values[unknowns.parameters] = np.where(fit.problem.free.main, guess, fit.parameters)
    return values


def _with_every_noise(unknowns: Unknowns, values: np.ndarray) -> np.ndarray:
    """A process noise that a biased filter has dropped gets another chance."""
    values = values.copy()
    own = unknowns.process
    values[own] = np.where(values[own] > 0, values[own], unknowns.first[own])
    return values


def _rivals(search: Search) -> list[np.ndarray]:
    """The values of the other maxima that are about as high."""
    kept = [search.best]
    for fit in sorted(search.fits, key=lambda each: -each.score):
        if fit.score > kept[0].score - RIVAL_MARGIN and all(differing(each, fit).any() for each in kept):
            kept.append(fit)
    return [each.refined.optimum.at.values for each in kept[1 : 1 + _MOST_RIVALS]]


def _widened(unknowns: Unknowns, values: np.ndarray) -> np.ndarray:
    problem = unknowns.problem
    measured = np.zeros(problem.model.states, bool)
    if problem.model.read_states is not None:
        firsts = np.array([np.isfinite(each.outputs[0]) & ~each.censored[0] for each in problem.series])
        measured[list(problem.model.read_states)] = firsts.all(axis=0) & ~np.array(problem.model.angles)
    values = values.copy()
    usual = unknowns.first[unknowns.spread]
    values[unknowns.spread] = np.where(measured[np.isnan(problem.starts.variance).any(axis=0)], _WIDER * usual, usual)
    return values


def _refusal(obstacle: str) -> InputError:
    return InputError(f'filter="particle" cannot be used with {obstacle}. Use filter="sampled", or leave it out.')
