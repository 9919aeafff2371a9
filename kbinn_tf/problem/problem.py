"""A system together with its records: what every stage of a fit works on."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.linearisation import Linearisation, Model, model_of
from kbinn_tf.model.record import Record
from kbinn_tf.model.series import Series, series_of
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.parameters import FreeParameters

Records = Record | Sequence[Record]


class Scales(NamedTuple):
    """How large each state is, in the user's units."""

    centre: np.ndarray
    size: np.ndarray  # standard deviation over the records
    rate: np.ndarray  # RMS of the derivative


class Estimate(NamedTuple):
    """What one stage of a fit hands to the next."""

    parameters: np.ndarray  # the free ones
    process_variance: np.ndarray  # [states]
    noise_variance: np.ndarray  # [outputs]
    initial: np.ndarray  # [records, states]
    scales: Scales


@dataclass(frozen=True, eq=False)
class Problem:
    system: System
    model: Model
    series: list[Series]
    free: FreeParameters

    @property
    def samples(self) -> int:
        return sum(int(np.isfinite(series.outputs).sum()) for series in self.series)

    @property
    def process_variance(self) -> np.ndarray:
        """As declared, NaN where unknown; likewise the next two."""
        return np.array([state.process_noise for state in self.system.states], dtype=float) ** 2

    @property
    def noise_variance(self) -> np.ndarray:
        return np.array([output.noise_std for output in self.system.outputs], dtype=float) ** 2

    @property
    def initial_variance(self) -> np.ndarray:
        states = self.system.states
        spreads = [
            0.0 if each.initial is not None and each.initial_std is None else each.initial_std for each in states
        ]
        return np.array(spreads, dtype=float) ** 2

    @functools.cached_property
    def rounding_variance(self) -> np.ndarray:
        """The noise that each output has at least, if its samples come in equal steps as from a coarse converter."""
        variances = np.zeros(self.model.outputs)
        for index, column in enumerate(np.concatenate([series.outputs for series in self.series]).T):
            levels = np.unique(column[np.isfinite(column)])
            if 4 <= len(levels) < np.isfinite(column).sum() / 2:
                steps = np.diff(levels)
                if np.mean(steps < 1.1 * steps.min()) > 0.5:
                    variances[index] = steps.min() ** 2 / 12
        return variances

    def initial(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For parameters [lanes, parameters], the declared initial states (NaN where unknown) and their Jacobian."""
        declared = [state.initial if isinstance(state.initial, float) else np.nan for state in self.system.states]
        values = np.tile(declared, (len(parameters), 1))
        jacobian = np.zeros((*values.shape, self.model.parameters))
        if computed := list(self.model.computed_initial):
            at = self.model.initial(tf.constant(parameters.T))
            values[:, computed], jacobian[:, computed] = at.value.numpy().T, np.moveaxis(at.parameter, -1, 0)
        return values, jacobian


def problem_of(system: System, records: Records, title: str = "Record") -> Problem:
    if not isinstance(system, System):
        raise InputError(f"The system is a {type(system).__name__}. Pass a kb.System, or kb.built_in(name).")
    listed: list[Any] = list(records) if isinstance(records, list | tuple) else [records]
    if not listed:
        raise InputError("The list of records is empty. Pass at least one Record.")
    outputs, inputs = names(system.outputs), names(system.inputs)
    series = [series_of(record, outputs, inputs, f"{title} {index}") for index, record in enumerate(listed)]
    series = [_without_typed_start(system, each) for each in series]
    for each in series:
        if len(np.unique(each.time[np.isfinite(each.outputs).any(axis=1)])) < 2:
            raise InputError(f"{each.name} has samples at fewer than two times. Bring a longer recording.")
    samples = np.concatenate([each.outputs for each in series])
    if all(len(np.unique(column[np.isfinite(column)])) < 2 for column in samples.T):
        raise InputError(
            f"{series[0].name}: no output ever changes. Check the columns, or record the system in motion."
        )
    rows, states = sum(len(each.time) for each in series), len(system.states)
    if rows * states**2 > limits.MAX_COVARIANCE_ENTRIES:
        raise InputError(
            f"{rows:,} rows are too many for {states} states; the limit is "
            f"{limits.MAX_COVARIANCE_ENTRIES // states**2:,}. Fit a part of the recording, or thin it out."
        )
    return Problem(system, model_of(system), series, FreeParameters(system, len(series)))


def _without_typed_start(system: System, series: Series) -> Series:
    """A sample that repeats the declared start to the last digit was typed. It would pass for a perfect sensor."""
    exact = np.array([isinstance(state.initial, float) and not state.initial_std for state in system.states])
    if not exact.any():
        return series
    start = np.array([[state.initial if known else np.nan for state, known in zip(system.states, exact, strict=True)]])
    guesses = np.array([parameter.guess for parameter in system.parameters], dtype=float)
    expected = evaluate_at(model_of(system), start, series.inputs[:1], guesses, series.time[:1])
    first = slice(0, np.searchsorted(series.time, series.time[0], side="right"))
    typed = np.isclose(series.outputs[first], expected, rtol=1e-12, atol=0)
    if not typed.any():
        return series
    outputs = series.outputs.copy()
    outputs[first][typed] = np.nan
    listed = ", ".join(np.array(names(system.outputs))[typed.any(axis=0)])
    note = f"The first sample of {listed} equals the declared start exactly, so it is not taken as a measurement."
    return replace(series, outputs=outputs, notes=(*series.notes, note))


def linearise_at(
    function: Callable[..., Linearisation], x: np.ndarray, u: np.ndarray, p: np.ndarray, t: np.ndarray
) -> Linearisation:
    """`model.dynamics` or `model.measurement` on NumPy arrays that have the points first, as the result does."""
    p = np.broadcast_to(p, (len(t), p.shape[-1]))
    at = function(*(tf.constant(array.T, tf.float64) for array in (x, u, p, t)))
    return Linearisation(*(None if part is None else np.moveaxis(part.numpy(), -1, 0) for part in at))


def noise_gain(at: Linearisation) -> np.ndarray:
    """G or V of a result of `linearise_at`, also where the noise is additive."""
    points, size = at.value.shape
    return np.broadcast_to(np.eye(size), (points, size, size)) if at.noise is None else at.noise


def evaluate_at(model: Model, x: np.ndarray, u: np.ndarray, p: np.ndarray, t: np.ndarray) -> np.ndarray:
    """The outputs [points, outputs] at zero noise, for arrays that have the points first."""
    if model.read_states is not None:
        return x[:, model.read_states]
    p = np.broadcast_to(p, (len(t), p.shape[-1]))
    return model.output(*(tf.constant(array.T, tf.float64) for array in (x, u, p, t))).numpy().T
