"""How the values of a fit for simulation depend on its window. That is the price of the model's error."""

from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.base.options import Options
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.windows import in_other_windows, ladder_of
from kbinn_tf.search.climbing import Climber, Refining

_MOST_WINDOWS = 3


class ByWindow(NamedTuple):
    lengths: list[float]  # rising, and last that of the fit
    values: np.ndarray  # [lengths, free parameters]


def values_by_window(fit: Fit) -> ByWindow:
    """Down the ladder from the fit, over all its length, each climb from the one before."""
    shorter = [each for each in ladder_of(fit.problem) if each < fit.problem.window]
    chosen = np.unique(np.linspace(0, len(shorter) - 1, min(len(shorter), _MOST_WINDOWS)).round().astype(int))
    first = first_guess(fit.problem, fit.parameters)
    found = {fit.problem.window: fit.values}
    for length in (shorter[place] for place in chosen[::-1].tolist()):
        problem = in_other_windows(fit.problem, fit.scales, length)
        fit = Climber(problem, first, Options("none", robust=fit.robust)).climb(Refining(fit.estimate))
        if fit.failed:
            break
        found[length] = fit.values
    return ByWindow(sorted(found), np.array([found[length] for length in sorted(found)]))
