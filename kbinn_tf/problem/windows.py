"""Records whose run starts again from the data after each window of time.

Where a window opens, the filter's covariance widens as at an unknown start. That integrates the window's start out, so
the likelihood is that of least squares with a start for each window, and it has no further unknowns.

Under a wrong model such a start takes up some of the error, and an unstable mode lets it take up most. Under feedback
the fit can then describe the controller, run backwards. An *anchored* window starts from a given state instead.
"""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.model.series import Series, Window
from kbinn_tf.problem.problem import Problem, Scales
from kbinn_tf.problem.starts import INITIAL_SPREAD

# Each window of the ladder is so many times as long as the one before, and the shortest has about so many rows.
_LONGER = 4
_FEWEST_ROWS = 10


def for_simulation(problem: Problem, scales: Scales, length: float) -> Problem:
    """Without undeclared process noise, and in windows of that length if some record is longer."""
    window = None
    if length < problem.duration:
        # A mode that triggers switch is no quantity that the samples could correct.
        modes = problem.model.triggers.jumping & np.array([x.process_noise == 0 for x in problem.system.states])
        window = Window(length, np.where(modes | problem.model.dependent, 0.0, INITIAL_SPREAD * scales.size) ** 2)
    return dataclasses.replace(_in_windows(problem, window), exact=True)


def anchored(problem: Problem, paths: Sequence[np.ndarray]) -> Problem:
    """Its windows, if it has any, start from these states [rows, states] of each record."""
    if problem.window == math.inf:
        return problem
    nothing = np.zeros(problem.model.states)
    series = [
        dataclasses.replace(each, window=Window(problem.window, nothing, problem.model.with_unit_quaternions(path)))
        for each, path in zip(problem.series, paths, strict=True)
    ]
    return dataclasses.replace(problem, series=series)


def in_other_windows(problem: Problem, scales: Scales, length: float) -> Problem:
    """As `for_simulation`, but it keeps any anchors."""
    paths = [each.anchors for each in problem.series if each.anchors is not None]
    other = for_simulation(problem, scales, length)
    return anchored(other, paths) if paths else other


def for_prediction(problem: Problem) -> Problem:
    return dataclasses.replace(_in_windows(problem, None), exact=False)


def ladder_of(problem: Problem, longer: int = _LONGER) -> list[float]:
    """Lengths of windows from the shortest up. The last is infinite."""
    shortest = _FEWEST_ROWS * max(each.spacing for each in problem.series)
    count = int(math.log(max(problem.duration / shortest, 1.0), longer))
    return [*(problem.duration / longer**power for power in range(count, 0, -1)), math.inf]


def check_window(problem: Problem, length: float) -> None:
    """A window's start uses up one sample for each state."""
    windows = sum(len(pieces_of(each, length)) for each in problem.series)
    if length < problem.duration and problem.samples <= windows * problem.model.states:
        spacing = max(each.spacing for each in problem.series)
        raise InputError(
            f"A window of {length:g} holds no more samples than its start needs, since they are about {spacing:.3g} "
            f"apart. Give it in the record's unit of time, and at least {_FEWEST_ROWS * spacing:.3g} or so."
        )


def pieces_of(series: Series, length: float) -> list[slice]:
    """The rows of each window."""
    edges = [0, *np.flatnonzero(series.openings(length)).tolist(), len(series.time)]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def _in_windows(problem: Problem, window: Window | None) -> Problem:
    return dataclasses.replace(problem, series=[dataclasses.replace(each, window=window) for each in problem.series])
