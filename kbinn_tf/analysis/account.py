"""One account of what the data says of the parameters. The table and the warnings are both read from it."""

from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import linear_sum_assignment

from kbinn_tf.analysis.filter_error import HARMFUL
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.functions import confounded
from kbinn_tf.analysis.levels import level_of
from kbinn_tf.analysis.profile import profile_interval
from kbinn_tf.base.pace import announce, overdue
from kbinn_tf.problem.probes import or_one, rms

# Another maximum is a rival unless the data favours the best by this much log-likelihood.
RIVAL_MARGIN = 5.0
# Maxima closer than this share of the value differ by the roughness of kinks. That is error, and no rival.
_HAIR = 0.005
# No standard error is believed below this share of the value, even from data without noise.
_ROUNDING = 1e-7
# With fewer effective draws than this, their tails are guesswork.
_FEWEST_DRAWS = 20
# Two paths are the same if, at so many rows, they differ by less than this share of their size.
_PROBES = 50
_SAME_PATH = 0.05


class Account(NamedTuple):
    """By free parameter."""

    std_error: np.ndarray
    lower: np.ndarray  # of the 95% interval
    upper: np.ndarray
    undetermined: np.ndarray
    unsettled: np.ndarray  # where the draws reach far beyond the curvature, and are too few to say how far
    rivals: list[tuple[Fit, np.ndarray]]  # the likeliest first, each with the parameters that set it apart
    profiled: bool
    swapped: np.ndarray  # those whose values an equally good solution has under each other's names
    confounded: dict[str, np.ndarray]  # by function, those that cannot be told from it


def account_of(fit: Fit, others: list[Fit], profile: bool) -> Account:
    """Each source of evidence can only widen what the curvature gives; a profile replaces it."""
    posterior = fit.posterior
    value = fit.parameters
    free = fit.problem.free
    if not fit.is_maximum:
        none = np.zeros(len(value), bool)
        return Account(
            np.full(len(value), np.inf), free.bounds.lower, free.bounds.upper, none, none, [], False, none, {}
        )
    equals = sorted((other for other in others if _competes(fit, other)), key=lambda each: -each.score)
    rivals = []
    roughness = np.zeros(len(value))
    swapped = np.zeros(len(value), bool)
    for other in equals:
        gap = abs(other.parameters - value)
        apart = differing(fit, other)
        roughness = np.maximum(roughness, gap * (apart & (gap < _HAIR * abs(value))))
        apart = apart & (gap >= _HAIR * abs(value))
        if apart.any() and _renamed(fit, other):
            swapped |= apart
        elif apart.any():
            rivals.append((other, apart))
    std = np.sqrt(
        (posterior.std_error / posterior.inflation) ** 2 + roughness**2 + (fit.held * posterior.shortfall) ** 2
    )
    std = np.maximum(std, _ROUNDING * abs(value)) * _allowance_for_the_filter(fit)
    # A median's error rests on a spread, which the records estimate as samples estimate a noise.
    quantile = np.maximum(posterior.quantile, free.medians * special.stdtrit(max(free.members - 1, 1), 0.975))
    reach = quantile * posterior.inflation * std
    factors = posterior.logarithms[: len(value)]
    below, above = np.where(factors, value * abs(np.expm1([-reach, reach] / value)), reach)

    unsettled = np.zeros(len(value), bool)
    draws = posterior.draws
    if draws is not None:
        spread = np.sqrt(draws.weights @ (draws.parameters - value) ** 2)
        unsettled = (spread > 2 * std) & (draws.effective_size < _FEWEST_DRAWS)
        std = np.maximum(std, spread)
        below = np.maximum(below, value - draws.quantile(0.025))
        above = np.maximum(above, draws.quantile(0.975) - value)
    width = np.where(factors, value * np.log((value + above) / (value - below)), below + above)
    undetermined = too_wide(fit, np.nan_to_num(width, nan=np.inf) / 2 / quantile)
    profiled = free.main & ~free.medians & (not fit.held)
    if not profile:
        profiled &= undetermined & _known_in_magnitude(fit)
    below = below.copy()
    above = above.copy()
    for entry in np.flatnonzero(profiled).tolist():
        if overdue():
            profiled[entry] = False
            continue
        announce(f"Profiling {free.names[entry]}")
        below[entry], above[entry] = abs(np.array(profile_interval(fit.refined, posterior, entry)) - value[entry])
    # Where the curvature fails, a profile may still close the interval on both sides.
    closed = profiled & (value - below > free.bounds.lower) & (value + above < free.bounds.upper)
    std = np.where(undetermined & closed, (below + above) / 2 / posterior.quantile, std)
    undetermined = undetermined & ~closed
    unsettled = unsettled & ~profiled
    # The curvature at one point says nothing of how far so flat a likelihood reaches.
    unbounded = undetermined & ~profiled
    below = np.where(unbounded, np.inf, below)
    above = np.where(unbounded, np.inf, above)

    in_functions = confounded(fit)
    for lost in in_functions.values():
        undetermined = undetermined | lost
        with_records = free.moves(lost[free.main]) != 0
        below, above, std = (np.where(with_records, np.inf, each) for each in (below, above, std))
    ends = np.array([value - below, value + above, *(other.parameters for other, _ in rivals)])
    lower = np.maximum(ends.min(axis=0), free.bounds.lower)
    upper = np.minimum(ends.max(axis=0), free.bounds.upper)
    std = np.where(posterior.flat & undetermined, np.inf, std)
    return Account(std, lower, upper, undetermined, unsettled, rivals, profile, swapped, in_functions)


def _allowance_for_the_filter(fit: Fit) -> float:
    """What the check has left of a better filter's error adds to the values' variance.

    The chance in the particles' scores also adds as much to their outer product, where it passes for information.
    """
    if fit.filter == "extended":
        return 1.0
    variance = 1 + min(fit.filter_error.size, HARMFUL) ** 2
    return variance if fit.filter == "particle" else variance**0.5


def _known_in_magnitude(fit: Fit) -> np.ndarray:
    """Whether the draws keep a positive parameter within a decade of its value, as they do Arrhenius' factor."""
    draws = fit.posterior.draws
    value = fit.parameters
    if draws is None or draws.effective_size < _FEWEST_DRAWS:
        return np.zeros(len(value), bool)
    within = (draws.quantile(0.025) > value / 10) & (draws.quantile(0.975) < 10 * value)
    return within & (fit.problem.free.bounds.lower >= 0) & ~fit.posterior.flat


def _competes(fit: Fit, other: Fit) -> bool:
    """By its height, or by its mass: noise that passes for motion gives a maximum that is high but very narrow."""

    def room(each: Fit) -> float:
        level = level_of(each.refined.optimum.at, each.refined.likelihood.unknowns)
        return level.evidence - level.height

    behind = fit.score - other.score
    return behind < RIVAL_MARGIN or (behind < 2 * RIVAL_MARGIN and behind < room(other) - room(fit))


def _renamed(fit: Fit, other: Fit) -> bool:
    """Whether the other has the same values and the same paths of the states, only under other names."""

    def matched(gaps: np.ndarray) -> bool:
        return bool(gaps[linear_sum_assignment(np.minimum(gaps, 1e6))].max() < 1)

    main = fit.problem.free.main
    values = abs(other.parameters[main] - fit.parameters[main, None]) / fit.posterior.std_error[main, None]
    if not matched(np.nan_to_num(values, nan=np.inf)):
        return False
    rows = fit.views[0].series.spread(_PROBES)
    mine = fit.views[0].mean[rows]
    theirs = other.views[0].mean[rows]
    return matched(rms(mine[:, :, None] - theirs[:, None]) / (_SAME_PATH * or_one(rms(mine)))[:, None])


def too_wide(fit: Fit, std: np.ndarray) -> np.ndarray:
    """Whether an interval spans zero to twice the parameter's size, or for a log-normal one a factor of four each way.

    A value near zero is judged against its guess: c = 0 ± 0.001 is an answer, if 0.1 was expected. That does not
    excuse a parameter that is lost in a trade-off with others.
    """
    free = fit.problem.free
    posterior = fit.posterior
    value = abs(fit.parameters)
    size = np.minimum(np.maximum(value, abs(free.guess)), free.bounds.upper - free.bounds.lower)
    # Up to that factor, a value at the interval's end is within five standard errors, as users would count them.
    share = np.where(posterior.logarithms[: len(value)] & (not posterior.bent), np.log(4) / 2, 0.5)
    wide = ((std > share * size) & (free.guess != 0)) | ((std > value) & (std > 100 * posterior.alone))
    return free.main & (posterior.flat | wide)


def differing(fit: Fit, other: Fit) -> np.ndarray:
    """Which of the other fit's parameters lie well outside this one's intervals."""
    return fit.problem.free.main & (abs(other.parameters - fit.parameters) > 3 * fit.posterior.std_error)
