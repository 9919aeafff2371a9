"""Trying the equations at a few points along a first path of the states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.linearisation import Linearisation
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import names
from kbinn_tf.problem.problem import Problem, linearise_at

_PROBES = 200


class Path(NamedTuple):
    time: np.ndarray
    states: np.ndarray  # [times, states]

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(time, self.time, column) for column in self.states.T], axis=1)


class Probes:
    """A few points along the paths, at which the equations are tried."""

    def __init__(self, problem: Problem, series: list[Series], paths: list[Path], parameters: np.ndarray) -> None:
        self.model = problem.model
        parts = []
        for each, path, p in zip(series, paths, parameters, strict=True):
            rows = np.unique(np.linspace(0, len(path.time) - 1, max(_PROBES // len(series), 10)).astype(int))
            time = path.time[rows]
            rates = np.gradient(path.states, path.time, axis=0)[rows] if len(rows) > 1 else 0 * path.states
            parts.append((path.states[rows], inputs_at(each, time), np.tile(p, (len(rows), 1)), time, rates))
        self.x, self.u, self.p, self.t, self.rates = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def linearise(self, function: Callable[..., Linearisation]) -> Linearisation:
        return linearise_at(function, self.x, self.u, self.p, self.t)


def inputs_at(series: Series, time: np.ndarray) -> np.ndarray:
    return series.inputs[np.maximum(np.searchsorted(series.time, time, side="right") - 1, 0)]


def check_finite(problem: Problem, probes: Probes) -> None:
    """Refuses equations that are NaN all along the data."""
    model = problem.model
    system = problem.system
    states = model.solved(probes.x, probes.u, probes.p, probes.t, "All along the records, at the guesses")
    for role, equation, results, noises in (
        ("dynamics", model.f, names(system.states), model.sources * model.noisy_dynamics),
        ("measurement", model.g, names(system.outputs), model.outputs * model.noisy_measurement),
    ):
        if equation is None:
            continue
        rows = np.column_stack([states, probes.u, probes.p, probes.t, np.zeros((len(probes.t), noises))])
        for name, value in zip(results, equation.unguarded(rows.T), strict=True):
            if not np.isfinite(value).any():
                raise InputError(
                    f'{role} gives NaN or infinity for "{name}" at the guess. Look for a division by zero, '
                    "or a root or logarithm of a negative number; then change the guess or the initial states."
                )


def rms(array: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(array**2, axis=0))


def or_one(array: np.ndarray) -> np.ndarray:
    return np.where(array > 0, array, 1.0)
