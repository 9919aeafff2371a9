"""A first path of the states, their scales and the noise levels, from the data and the guesses alone."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import names
from kbinn_tf.problem import signals
from kbinn_tf.problem.hidden_states import hidden_constants, hidden_scales
from kbinn_tf.problem.probes import Path, Probes, check_finite, or_one, rms
from kbinn_tf.problem.problem import Estimate, Problem, Scales, noise_gain
from kbinn_tf.problem.sensor_inverse import states_from_outputs
from kbinn_tf.problem.smooth_view import SmoothView
from kbinn_tf.problem.timeline import values_of

# In averaged samples.
_SHORT = 5
# About the standard deviation of a sawtooth, as a share of its jumps.
_JUMP_SHARE = 0.3
# In radians: the size of a rotation that no sample shows to turn.
_LEAST_TURN = 0.1


class FirstGuess(NamedTuple):
    estimate: Estimate
    paths: list[Path]
    series: list[Series]  # of the `SmoothView`, with angles unwrapped and without spikes and censored samples
    features: list[int]  # how many averaged samples it takes to follow each record
    hidden: np.ndarray  # which states no output reveals


def first_guess(problem: Problem, guess: np.ndarray) -> FirstGuess:
    view = SmoothView(problem)
    found = _first_guess(view.problem, guess, view.least_noise)
    return found._replace(estimate=view.out_of(found.estimate))


def _first_guess(problem: Problem, guess: np.ndarray, least_noise: np.ndarray) -> FirstGuess:
    model = problem.model
    parameters = problem.free.by_record(guess)
    series = [signals.unwrapped(_measured(each), model.angles) for each in problem.series]
    noise = np.array([signals.noise_std([each.outputs[:, j] for each in series]) for j in range(model.outputs)])
    noise = np.maximum(noise, least_noise)
    declared = problem.starts.linearised(parameters)[0]
    paths = []
    features = []
    seen = np.zeros(model.states, bool)
    for each, p, initial in zip(series, parameters, declared, strict=True):
        for column, std in zip(each.outputs.T, noise, strict=True):
            column[signals.spikes(column, 2 * std)] = np.nan
        _align_turns(problem, each, initial)
        smooth = [signals.smoothed(each.time, column) for column in each.outputs.T]
        time = np.unique(max((signal.time for signal in smooth), key=len))
        outputs = [np.interp(time, *signal[:2]) if len(signal.time) else time * np.nan for signal in smooth]
        states, revealed = states_from_outputs(problem, each, time, np.stack(outputs, 1), noise, p, initial)
        features.append(len(time))
        if len(time) < _SHORT and time[0] > each.time[0]:
            # So few samples say little of the motion, unless the known start is counted among them.
            time = np.r_[each.time[0], time]
            states = np.vstack([np.where(np.isnan(initial), states[0], initial), states])
        paths.append(Path(time, states))
        seen |= revealed

    following = model.history.points & ~seen
    seen |= following & seen[model.history.sources]
    _follow_sources(problem, paths, parameters, declared, following)
    probes = Probes(problem, series, paths, parameters)
    scales = _measured_scales(paths, series)
    unknown = ~seen & ~following & np.isnan(declared).any(axis=0)
    constants = hidden_constants(probes, scales, seen, unknown)
    for path, initial in zip(paths, declared, strict=True):
        path.states[:, unknown] = np.where(np.isnan(initial), np.clip(constants, model.lower, model.upper), initial)[
            unknown
        ]
    _follow_sources(problem, paths, parameters, declared, following)
    initial = np.array([path.states[0] for path in paths])
    problem.starts.check(parameters, initial)
    probes = Probes(problem, series, paths, parameters)
    check_finite(problem, probes)
    scales = hidden_scales(probes, _measured_scales(paths, series), seen)
    # A state that events move is at least as large as their changes, or the networks could not follow them.
    growth = np.where(seen, 1.0, np.maximum(_JUMP_SHARE * _typical_change(problem, parameters) / scales.size, 1.0))
    scales = scales._replace(size=scales.size * growth, rate=scales.rate * growth)

    like = np.where(following, model.history.sources, np.arange(model.states))
    scales = _with_turns(problem, Scales(*(each[like] for each in scales)))
    process = np.r_[0.1 * scales.size * scales.rate, problem.process_variance[model.states :]]
    estimate = Estimate(guess, process, _levels(problem, probes, series, noise), initial, scales)
    return FirstGuess(estimate, paths, series, features, ~seen)


def _follow_sources(
    problem: Problem, paths: list[Path], parameters: np.ndarray, declared: np.ndarray, following: np.ndarray
) -> None:
    """Gives those points of the delays' histories their source's path, delayed."""
    history = problem.model.history
    for path, delays, initial in zip(paths, history.delays(parameters), declared, strict=True):
        for chain, delay in zip(history.chains, delays, strict=True):
            source = path.states[:, chain.source]
            for point in filter(following.__getitem__, chain.points):
                then = path.time - problem.system.states[point].share * delay
                path.states[:, point] = np.interp(then, path.time, source, np.nan_to_num(initial[point], nan=source[0]))


def _with_turns(problem: Problem, scales: Scales) -> Scales:
    """A quaternion's four have one size. Over all attitudes, the standard deviation of each is 1/2."""
    model = problem.model
    turning = model.turning
    size = np.where(turning, np.clip(model.alike(scales.size), _LEAST_TURN / 2, 0.5), scales.size)
    rate = np.where(turning, np.maximum(model.alike(scales.rate), size / problem.duration), scales.rate)
    return scales._replace(size=size, rate=rate)


def _measured(series: Series) -> Series:
    """Without its censored samples, unless an output has hardly any others."""
    if series.marks is None:
        return series
    enough = np.sum(np.isfinite(series.outputs) & ~series.censored, axis=0) > 1
    return replace(series, outputs=np.where(series.censored & enough, np.nan, series.outputs))


def _levels(problem: Problem, probes: Probes, series: list[Series], noise: np.ndarray) -> np.ndarray:
    """Each unknown level as if it gave all of its output's noise."""
    model = problem.model
    owners = problem.model.sensors.owners
    gains = np.nan_to_num(np.median(noise_gain(probes.linearise(model.measurement)) ** 2, axis=0))
    for name in np.array(names(problem.system.outputs))[~gains.any(axis=1)] if model.sensors.formulas else ():
        raise InputError(f'The noise_std of "{name}" is 0 or NaN at the guess. Change the guess or the function.')
    gain = gains.sum(axis=1) if model.noisy_measurement else gains[owners, np.arange(model.levels)]
    levels = noise[owners] ** 2 / or_one(gain)
    for index, sensor in enumerate(model.sensors.by_output):
        own = model.sensors.levels_of(index)
        sizes = [abs(each.outputs[:, index]) for each in series]
        levels[own] = sensor.first_levels(levels[own], sizes, signals.noise_std)
    return np.where(np.isnan(problem.noise_variance), levels, problem.noise_variance)


def _typical_change(problem: Problem, parameters: np.ndarray) -> np.ndarray:
    """The RMS of the amounts that events give each state."""
    amounts = []
    for series, p in zip(problem.series, parameters, strict=True):
        plan = values_of(series.schedule, p[None])
        amounts.append((plan.jump + plan.rate * plan.duration[..., None]).reshape(-1, problem.model.states))
    changes = np.concatenate(amounts)
    return np.sqrt(np.sum(changes**2, axis=0) / np.maximum(np.count_nonzero(changes, axis=0), 1))


def _align_turns(problem: Problem, series: Series, initial: np.ndarray) -> None:
    """Shifts unwrapped angles by whole turns to where their declared initial state is."""
    for column, angle, state in zip(
        series.outputs.T, problem.model.angles, problem.model.read_states or (), strict=False
    ):
        if angle and np.isfinite(initial[state]) and np.isfinite(column).any():
            column += 2 * np.pi * np.round((initial[state] - column[np.isfinite(column)][0]) / (2 * np.pi))


def _measured_scales(paths: list[Path], series: list[Series]) -> Scales:
    states = np.concatenate([path.states for path in paths])
    rates = np.concatenate([np.diff(path.states, axis=0) / _spans(path.time)[:, None] for path in paths])
    duration = sum(each.duration for each in series)
    centre = states.mean(axis=0)
    size = np.maximum(states.std(axis=0), 1e-6 * abs(centre))
    return Scales(centre, size, np.maximum(np.nan_to_num(rms(rates)), size / duration))


def _spans(time: np.ndarray) -> np.ndarray:
    # Two samples that happen to be close would turn their noise into a huge rate.
    steps = np.diff(time)
    return np.maximum(steps, np.median(steps) / 2) if len(steps) else steps
