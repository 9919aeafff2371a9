"""From the facts about the maxima to the answer. Nothing here computes or looks at a fit."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from kbinn_tf.analysis.free_run import CLEARLY_BETTER

# In log-likelihood, and in e-folds of the parameters: less than this sets no two maxima apart.
MEANINGFUL_GAIN = 0.1


class Maximum(NamedTuple):
    score: float  # −∞ if the filter failed
    distance: float  # from the guesses, in e-folds


class Facts(NamedTuple):
    """Of the best fit for prediction, which has process noise, and the best for simulation."""

    rejected: bool  # whether the residuals of the fit for prediction reject the model
    follows: bool  # whether the fit for simulation follows the records, in its windows
    apart: bool  # whether a value of one lies outside the other's 95% interval
    closer: float  # how many times closer the free run of the fit for simulation is
    by_chance: bool  # whether a random force, or the sensors' noise, explains that


class Choice(NamedTuple):
    simulation: bool
    show_other: bool


def best_of(maxima: Sequence[Maximum], margin: float = MEANINGFUL_GAIN) -> int:
    """Of the maxima within the margin of the highest, the first that is about as near the guesses as any."""
    top = max(each.score for each in maxima)
    equals = [place for place, each in enumerate(maxima) if each.score >= top - margin]
    nearest = min((maxima[place].distance for place in equals if math.isfinite(maxima[place].distance)), default=0.0)
    return next((place for place in equals if maxima[place].distance <= nearest + MEANINGFUL_GAIN), equals[0])


def choose(facts: Facts) -> Choice:
    """docs/criteria.md gives the reasons."""
    if not facts.follows:
        return Choice(simulation=False, show_other=False)
    if facts.rejected:
        return Choice(simulation=True, show_other=facts.apart)
    return Choice(simulation=False, show_other=facts.apart and facts.closer >= CLEARLY_BETTER and not facts.by_chance)
