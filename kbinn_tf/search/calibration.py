"""The scales of the unknown functions, so that their priors mean the same in any units."""

import dataclasses

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.options import Options
from kbinn_tf.graph.expansion import Placed, arguments_of, functions_of
from kbinn_tf.graph.network_forms import KerasForm
from kbinn_tf.problem.first_guess import FirstGuess
from kbinn_tf.problem.parameters import FreeParameters
from kbinn_tf.problem.probes import Path, Probes, or_one, rms
from kbinn_tf.problem.problem import Problem
from kbinn_tf.training.stages import train_in_stages

_PATH_POINTS = 500
# Over a guess that is not zero. The first path may hardly feel a function, as one for an overflow.
_MOST_GROWTH = 30.0


def calibrated(problem: Problem, first: FirstGuess, options: Options) -> tuple[Problem, FirstGuess]:
    """The functions keep their guessed values. A network's arguments may be hidden, so a first training shows them."""
    functions = functions_of(problem.system)
    if not functions:
        return problem, first
    probes = _probes(problem, first, first.paths)
    scales = first.estimate.scales
    jitter = np.random.default_rng(0).uniform(-2, 2, probes.x.shape) * scales.size * first.hidden
    probes.x = np.clip(probes.x + jitter, problem.model.lower, problem.model.upper)
    problem, first = _rescaled(problem, first, probes)
    if not first.hidden.any() or not any(map(_has_no_range, functions)):
        return problem, first
    try:
        networks = train_in_stages(problem, first, Options(seed=options.seed)).networks
    except np.linalg.LinAlgError:
        return problem, first
    assert networks is not None
    times = (each.time[each.spread(_PATH_POINTS)] for each in problem.series)
    paths = [Path(time, networks.trajectory(tf.constant(time), record)[0].numpy()) for record, time in enumerate(times)]
    return _rescaled(problem, first, _probes(problem, first, paths))


def _probes(problem: Problem, first: FirstGuess, paths: list[Path]) -> Probes:
    return Probes(problem, first.series, paths, problem.free.by_record(problem.free.guess))


def _has_no_range(function: Placed) -> bool:
    return isinstance(function.form, KerasForm) and function.form.scaled


def _rescaled(problem: Problem, first: FirstGuess, probes: Probes) -> tuple[Problem, FirstGuess]:
    model = problem.model
    system = problem.system
    functions = functions_of(problem.system)
    guesses = np.array([each.guess for each in system.parameters])
    rows = np.column_stack([probes.x, probes.u, probes.p, probes.t]).T
    for function, calls in zip(functions, arguments_of((model.f, model.g), len(functions), rows), strict=True):
        if not calls:
            raise InputError(
                f'"{function.name}" is called in neither the dynamics nor the measurement. Call it, as in '
                f"p.{function.name}(...), or leave it out."
            )
        arguments = np.concatenate(calls)
        seen = arguments[np.isfinite(arguments).all(axis=1)]
        if _has_no_range(function) and len(seen):
            centre = (seen.max(axis=0) + seen.min(axis=0)) / 2
            reach = np.ptp(seen, axis=0) / 2
            reach = np.where(reach > 1e-9 * abs(centre), reach, or_one(abs(centre)))
            probes.p[:, function.settings][:, function.form.outputs :] = np.r_[centre, reach]
            guesses[function.settings][function.form.outputs :] = np.r_[centre, reach]

    # A function is as large as it must be to make up a whole rate or output, and at least as large as its guess.
    f = probes.linearise(model.dynamics)
    g = probes.linearise(model.measurement)
    samples = np.concatenate([each.outputs for each in first.series])
    whole = np.r_[np.fmax(first.estimate.scales.rate, rms(f.value)), np.sqrt(np.nanmean(samples**2, axis=0))]
    slopes = abs(np.nan_to_num(np.concatenate([f.parameter, g.parameter], axis=1), posinf=0.0, neginf=0.0))
    for function in (each for each in functions if each.form.output_of is not None):
        for output in range(function.form.outputs):
            own = function.weights.start + np.flatnonzero(function.form.output_of == output)
            factor = np.fmin.reduce(whole / rms(slopes[:, :, own].max(axis=2)))
            factor = factor if 0 < factor < np.inf else 1.0
            factor = np.clip(factor, 1.0, _MOST_GROWTH) if guesses[own].any() else factor
            guesses[own] /= factor
            guesses[function.settings.start + output] *= factor
    pairs = zip(system.parameters, guesses.tolist(), strict=True)
    system = dataclasses.replace(system, parameters=[dataclasses.replace(each, guess=guess) for each, guess in pairs])
    free = FreeParameters(system, problem.series, bool(problem.free.origin.any()))
    estimate = first.estimate._replace(parameters=free.guess)
    return dataclasses.replace(problem, system=system, free=free), first._replace(estimate=estimate)
