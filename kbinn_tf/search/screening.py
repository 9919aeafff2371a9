"""Choosing where to restart: many spread-out guesses are filtered side by side, and the likeliest kept."""

import numpy as np

from kbinn_tf.base.options import Options
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.problem.problem import Estimate, Problem

_SPREAD = 3.0  # e-folds to each side of the guess
_NEAR, _FAR = 0.7, 1.5  # e-folds between chosen guesses: the first half exploit, the second explore
_ROWS_TO_FILTER = 1_000_000
_MOST_CANDIDATES = 512
# Of what averaging saves, only so much is spent on more candidates.
_CHEAPER_BY = 3


def promising_guesses(
    problem: Problem, estimate: Estimate, integration: Integration, options: Options, wanted: int
) -> list[np.ndarray]:
    """Up to `wanted` parameter vectors, the likeliest first, none close to another."""
    bounds, random = problem.free.bounds, np.random.default_rng(options.seed)
    work = sum(len(series.time) for series in problem.series) * problem.model.states
    work //= min(integration.group, _CHEAPER_BY)
    count = max(min(_ROWS_TO_FILTER // work, _MOST_CANDIDATES), 2 * wanted)
    # A Latin hypercube: each parameter's range is covered evenly.
    strata = random.permuted(np.tile(np.arange(count), (len(problem.free), 1)), axis=1).T
    offsets = _SPREAD * (2 * (strata + random.random(strata.shape)) / count - 1)
    # A guess of zero says nothing of the parameter's size, so there is no range to spread it over.
    offsets *= (problem.free.guess != 0) | np.isfinite(bounds.upper - bounds.lower)
    free = bounds.release(estimate.parameters) + offsets * random.choice([0.25, 0.5, 1.0], (count, 1))
    candidates = bounds.constrain(free)[0]

    unknowns = Unknowns(problem, estimate)
    lanes = np.tile(unknowns.first, (count, 1))
    lanes[:, unknowns.parameters] = candidates
    scores = Likelihood(unknowns, integration, options.robust).rough.compare(lanes)
    chosen: list[int] = []
    for index in np.argsort(-scores, kind="stable"):
        apart = _NEAR if 2 * len(chosen) < wanted else _FAR
        if len(chosen) < wanted and all(abs(free[index] - free[other]).max() > apart for other in chosen):
            chosen.append(int(index))
    return list(candidates[chosen])
