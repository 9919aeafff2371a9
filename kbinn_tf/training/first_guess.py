"""A first path of the states, their scales and the noise levels, from the data and the guesses alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from kbinn_tf.data.series import Series
from kbinn_tf.errors import InputError
from kbinn_tf.model.linearisation import Linearisation
from kbinn_tf.model.problem import Estimate, Problem, Scales, linearise_at, noise_gain
from kbinn_tf.training import signals

_PROBES = 200
_CONSTANTS = np.array([0.0, 1.0, *(10.0**power for size in np.arange(0.5, 9, 0.5) for power in (size, -size))])


class Path(NamedTuple):
    time: np.ndarray
    states: np.ndarray  # [times, states]

    def at(self, time: np.ndarray) -> np.ndarray:
        return np.stack([np.interp(time, self.time, column) for column in self.states.T], axis=1)


class FirstGuess(NamedTuple):
    estimate: Estimate
    paths: list[Path]
    series: list[Series]  # with angles unwrapped and spikes removed
    features: list[float]  # how many averaged samples it takes to follow each record
    hidden: np.ndarray  # which states no output reveals


def first_guess(problem: Problem, guess: np.ndarray) -> FirstGuess:
    model, parameters = problem.model, problem.free.by_record(guess)
    series = [signals.unwrapped(each, model.angles) for each in problem.series]
    noise = np.array([signals.noise_std([each.outputs[:, j] for each in series]) for j in range(model.outputs)])
    declared = problem.initial(parameters)[0]
    paths, features, seen = [], [], np.zeros(model.states, bool)
    for each, p, initial in zip(series, parameters, declared, strict=True):
        for column, std in zip(each.outputs.T, noise, strict=True):
            column[signals.spikes(column, 2 * std)] = np.nan
        _align_turns(problem, each, initial)
        smooth = [signals.smoothed(each.time, column) for column in each.outputs.T]
        time = np.unique(max((signal.time for signal in smooth), key=len))
        outputs = [np.interp(time, *signal[:2]) if len(signal.time) else time * np.nan for signal in smooth]
        states, revealed = _states_from_outputs(problem, each, time, np.stack(outputs, 1), noise, p, initial)
        paths.append(Path(time, states))
        features.append(len(time))
        seen |= revealed

    probes = _Probes(problem, series, paths, parameters)
    scales = _measured_scales(paths, series)
    unknown = ~seen & np.isnan(declared[0])
    constants = _hidden_constants(probes, scales, seen, unknown)
    for path in paths:
        path.states[:, unknown] = constants[unknown]
    probes = _Probes(problem, series, paths, parameters)
    _check_finite(problem, probes, declared)
    scales = _hidden_scales(probes, _measured_scales(paths, series), seen)

    gain = np.nan_to_num(np.median(noise_gain(probes.linearise(model.measurement)) ** 2, axis=0)).sum(axis=1)
    noise_variance = np.where(np.isnan(problem.noise_variance), noise**2 / _or_one(gain), problem.noise_variance)
    initial = np.array([path.states[0] for path in paths])
    estimate = Estimate(guess, 0.1 * scales.size * scales.rate, noise_variance, initial, scales)
    return FirstGuess(estimate, paths, series, features, ~seen)


class _Probes:
    """A few points along the paths, at which the equations are tried."""

    def __init__(self, problem: Problem, series: list[Series], paths: list[Path], parameters: np.ndarray) -> None:
        self.model, parts = problem.model, []
        for each, path, p in zip(series, paths, parameters, strict=True):
            rows = np.unique(np.linspace(0, len(path.time) - 1, max(_PROBES // len(series), 10)).astype(int))
            time = path.time[rows]
            rates = np.gradient(path.states, path.time, axis=0)[rows] if len(rows) > 1 else 0 * path.states
            parts.append((path.states[rows], _inputs_at(each, time), np.tile(p, (len(rows), 1)), time, rates))
        self.x, self.u, self.p, self.t, self.rates = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))

    def linearise(self, function: Callable[..., Linearisation]) -> Linearisation:
        return linearise_at(function, self.x, self.u, self.p, self.t)


def _inputs_at(series: Series, time: np.ndarray) -> np.ndarray:
    return series.inputs[np.maximum(np.searchsorted(series.time, time, side="right") - 1, 0)]


def _align_turns(problem: Problem, series: Series, initial: np.ndarray) -> None:
    """Shifts unwrapped angles by whole turns to where their declared initial state is."""
    for column, angle, state in zip(
        series.outputs.T, problem.model.angles, problem.model.read_states or (), strict=False
    ):
        if angle and np.isfinite(initial[state]) and np.isfinite(column).any():
            column += 2 * np.pi * np.round((initial[state] - column[np.isfinite(column)][0]) / (2 * np.pi))


def _states_from_outputs(
    problem: Problem,
    series: Series,
    time: np.ndarray,
    outputs: np.ndarray,
    noise: np.ndarray,
    parameters: np.ndarray,
    initial: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Inverts g at each time, as far as it can be inverted. Also says which states that reveals."""
    model, recorded = problem.model, np.isfinite(outputs[0])
    states = np.tile(np.nan_to_num(initial), (len(time), 1))
    if model.read_states is not None:
        revealed = np.array(model.read_states)[recorded]
        states[:, revealed] = outputs[:, recorded]
        return states, np.isin(np.arange(model.states), revealed)

    def misfit(states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        g = linearise_at(model.measurement, states, _inputs_at(series, time), parameters, time)
        errors, slopes = ((outputs - g.value) / noise)[:, recorded], (g.state / noise[:, None])[:, recorded]
        return np.nan_to_num(np.sum(errors**2, axis=1), nan=np.inf), np.nan_to_num(errors), np.nan_to_num(slopes)

    # Many sensors are flat or undefined at zero, such as x² and log x; those start from one.
    at_zero, at_one = misfit(states), misfit(states + 1)
    revealed = np.any(at_zero[2] != 0, axis=(0, 1)) | np.any(at_one[2] != 0, axis=(0, 1))
    states[:, revealed & ~(np.any(at_zero[2] != 0, axis=(0, 1)) & np.isfinite(at_zero[0]).all())] += 1
    cost, errors, slopes = misfit(states)
    length = np.ones(len(time))
    for _ in range(40):
        norms = _or_one(_rms(slopes.reshape(-1, model.states)))
        scaled = slopes / norms
        normal = np.swapaxes(scaled, 1, 2) @ scaled
        ridge = (1e-4 * np.einsum("kii->k", normal) + 1e-30)[:, None, None] * np.eye(model.states)
        step = np.linalg.solve(normal + ridge, np.einsum("kji,kj->ki", scaled, errors)[..., None])[..., 0] / norms
        trial = misfit(states + length[:, None] * step)
        better = trial[0] < cost
        unsettled = np.where(better, cost - trial[0] > 1e-2, (length > 1e-3) & (cost > 1e-2))
        states[better] += (length[:, None] * step)[better]
        cost[better], errors[better], slopes[better] = (array[better] for array in trial)
        length = np.where(better, np.minimum(2 * length, 1.0), length / 4)
        if unsettled.mean() < 0.01:
            break
    for state in np.flatnonzero(revealed):
        turned = misfit(states + 2 * np.pi * (np.arange(model.states) == state))[1]
        if np.allclose(turned, errors, atol=1e-3):
            states[:, state] = np.unwrap(states[:, state])
    return states, revealed


def _measured_scales(paths: list[Path], series: list[Series]) -> Scales:
    states = np.concatenate([path.states for path in paths])
    rates = np.concatenate([np.diff(path.states, axis=0) / _spans(path.time)[:, None] for path in paths])
    duration = sum(each.duration for each in series)
    centre = states.mean(axis=0)
    size = np.maximum(states.std(axis=0), 1e-6 * abs(centre))
    return Scales(centre, size, np.maximum(np.nan_to_num(_rms(rates)), size / duration))


def _spans(time: np.ndarray) -> np.ndarray:
    # Two samples that happen to be close would turn their noise into a huge rate.
    steps = np.diff(time)
    return np.maximum(steps, np.median(steps) / 2) if len(steps) else steps


def _hidden_constants(probes: _Probes, scales: Scales, seen: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """For each hidden state the constant, 0 or a power of ten, that best explains how the others move."""
    model, x, count = probes.model, probes.x.copy(), len(_CONSTANTS)
    u, p, t = (np.concatenate([array] * count) for array in (probes.u, probes.p, probes.t))
    x[:, unknown] = 1.0
    for state in np.tile(np.flatnonzero(unknown), 2 if unknown.sum() > 1 else 1):
        trial = np.concatenate([x] * count)
        trial[:, state] = np.repeat(_CONSTANTS, len(x))
        f = linearise_at(model.dynamics, trial, u, p, t)
        errors = (f.value.reshape(count, *x.shape) - probes.rates)[..., seen] / _or_one(scales.rate[seen])
        cost = np.mean(errors**2, axis=(1, 2)) + 0 * f.state.reshape(count, -1).sum(axis=1)
        # A constant at which the state has no effect, as zero under a root, would leave it stuck there.
        effect = np.any(f.state[:, :, state].reshape(count, -1) != 0, axis=1)
        cost = np.where(np.isfinite(cost) & (effect | ~effect.any()), cost, np.inf)
        x[:, state] = _CONSTANTS[np.argmax(cost <= 1.2 * cost.min())]
    return x[0]


def _hidden_scales(probes: _Probes, scales: Scales, seen: np.ndarray) -> Scales:
    """A hidden state is as large as it must be to move a state whose rate is known, at the same pace."""
    f = probes.linearise(probes.model.dynamics)
    coupling, drive = np.nan_to_num(np.percentile(abs(f.state), 75, axis=0)), np.nan_to_num(_rms(f.value))
    known = seen & (scales.size > 0)
    size, rate = scales.size.copy(), scales.rate.copy()
    pace = np.median(rate[known] / size[known]) if known.any() else 1 / (np.ptp(probes.t) or 1.0)
    while not known.all():
        needed = np.min(rate[known, None] / coupling[known], axis=0, initial=np.inf)
        driven = (drive + coupling[:, known] @ size[known]) / np.maximum(pace, np.diag(coupling))
        reached = ~known & np.isfinite(needed) if np.isfinite(needed[~known]).any() else ~known
        estimate = np.where(driven > 0, np.sqrt(driven * needed), needed)
        estimate = np.where(np.isfinite(needed), estimate, np.where(driven > 0, driven, _or_one(abs(scales.centre))))
        size[reached], rate[reached] = estimate[reached], pace * estimate[reached]
        known |= reached
    return Scales(scales.centre, size, rate)


def _check_finite(problem: Problem, probes: _Probes, initial: np.ndarray) -> None:
    """Refuses equations that are NaN all along the data, or that mix the points they are evaluated at."""
    model, system = problem.model, problem.system
    for index in model.computed_initial:
        if not np.isfinite(initial[:, index]).all():
            raise InputError(f'The initial value of "{system.states[index].name}" is NaN at the guess. Change either.')
    for role, equation, results, noisy in (
        ("dynamics", model.f, system.states, model.noisy_dynamics),
        ("measurement", model.g, system.outputs, model.noisy_measurement),
    ):
        if equation is None:
            continue
        rows = np.column_stack(
            [probes.x, probes.u, probes.p, probes.t, np.zeros((len(probes.t), len(results) * noisy))]
        )
        values = equation.unguarded(rows.T)
        for part, value, alone in zip(results, values, equation.unguarded(rows[-1:].T)[:, 0], strict=True):
            if not np.isfinite(value).any():
                raise InputError(
                    f'{role} gives NaN or infinity for "{part.name}" at the guess. Look for a division by zero, '
                    "or a root or logarithm of a negative number; then change the guess or the initial states."
                )
            if np.isfinite(alone) and abs(alone - value[-1]) > 1e-4 * np.nanmax(abs(value)):
                raise InputError(
                    f'{role} mixes different times in "{part.name}": each argument holds many points at once. '
                    "Give reductions an axis, or add terms with + or sum()."
                )


def _rms(array: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(array**2, axis=0))


def _or_one(array: np.ndarray) -> np.ndarray:
    return np.where(array > 0, array, 1.0)
