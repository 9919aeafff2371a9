"""Networks for a large model are trained on the beginning of each record. They only have to give the filter a start."""

import dataclasses
import math

from kbinn_tf.model.series import beginning
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.problem import SAMPLES_EACH, Problem

# In rows × states³. Measured on the quadrotor's 13 states: so much training takes as long as one pass of its filter
# with all derivatives over 30,000 rows.
_AFFORDABLE = 1_000_000


def affordable_share(problem: Problem) -> float:
    """Of the rows, but enough to determine the unknowns. The jumps of triggers are found in whole records."""
    model = problem.model
    if not model.large or model.triggers:
        return 1.0
    affordable = _AFFORDABLE / (sum(len(each.time) for each in problem.series) * model.states**3)
    needed = SAMPLES_EACH * (len(problem.free) + problem.starts.unknown.sum()) / problem.samples
    return min(max(affordable, needed), 1.0)


def excerpt(problem: Problem, guess: FirstGuess, share: float) -> tuple[Problem, FirstGuess]:
    shorter = dataclasses.replace(problem, series=[beginning(each, share) for each in problem.series])
    return shorter, guess._replace(
        series=[beginning(each, share) for each in guess.series],
        features=[math.ceil(share * count) for count in guess.features],
    )
