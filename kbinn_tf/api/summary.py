"""From the best fit to the Result that the user gets."""

import platform
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import scipy
import tensorflow as tf
import tensorflow_probability as tfp

from kbinn_tf.analysis.findings import ParameterEstimate, Rival, Validation
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.identifiability import undetermined
from kbinn_tf.analysis.profile import profile_interval
from kbinn_tf.analysis.rivals import alternatives, differing, roughness
from kbinn_tf.analysis.verdict import outliers_of, warnings_of
from kbinn_tf.api.result import Result
from kbinn_tf.base.options import Options
from kbinn_tf.base.version import __version__
from kbinn_tf.model.parts import bounds
from kbinn_tf.model.system import names

# No standard error is believed below this share of the value, even from data without noise.
_ROUNDING = 1e-7


def summarise(
    fit: Fit, attempts: list[Fit], validation: list[Validation], options: Options, progress: Callable[[str], None]
) -> Result:
    problem, warnings = fit.problem, warnings_of(fit, attempts)
    log_likelihood = -np.inf if fit.failed else float(fit.refined.optimum.at.log_likelihood)
    fitted = int(fit.refined.likelihood.unknowns.fitted.sum())
    history = (fit.trained.history if fit.trained else {}) | {"refinement": [-v for v in fit.refined.optimum.history]}
    packages = {"tensorflow": tf, "tensorflow_probability": tfp, "keras": keras, "numpy": np, "scipy": scipy}
    return Result(
        status="failed" if fit.failed else "doubtful" if any(warning.doubtful for warning in warnings) else "ok",
        system=problem.system.name,
        records=[series.name for series in problem.series],
        samples=problem.samples,
        parameters=_parameters(fit, attempts, options, progress),
        log_likelihood=log_likelihood,
        aic=2 * fitted - 2 * log_likelihood,
        bic=float(np.log(problem.samples)) * fitted - 2 * log_likelihood,
        warnings=warnings,
        notes=_notes(fit),
        restarts=len(attempts) - 1,
        validation=validation,
        history={stage: list(map(float, costs)) for stage, costs in history.items()},
        losses=fit.trained.losses if fit.trained else {},
        options=options,
        versions={"kbinn_tf": __version__, "python": platform.python_version()}
        | {name: package.__version__ for name, package in packages.items()},
        _fit=None if fit.failed else fit,
        **({} if fit.failed else _details(fit, attempts)),
    )


def _notes(fit: Fit) -> list[str]:
    notes = [f"{series.name}: {note}" for series in fit.problem.series for note in series.notes]
    if not fit.failed and (widest := fit.uncertainty.inflation.max(initial=1.0)) > 1.1:
        notes.append(
            f"The residuals are not white, so the intervals are up to {widest:.2g} times as wide as the standard "
            "errors alone would make them. Quote the intervals."
        )
    return notes


def _parameters(
    fit: Fit, attempts: list[Fit], options: Options, progress: Callable[[str], None]
) -> dict[str, ParameterEstimate]:
    free, estimates = fit.problem.free, {}
    from_networks = fit.trained.estimate.parameters if fit.trained else np.full(len(free), np.nan)
    for column, parameter in enumerate(fit.problem.system.parameters):
        if parameter.fixed:
            value = parameter.guess
            estimates[parameter.name] = ParameterEstimate(value, value, 0.0, (value, value), parameter.unit, True)
            continue
        for entry in np.unique(free.index[:, column]):
            value, std, interval = np.nan, np.inf, bounds(parameter)
            if not fit.failed:
                value, (std, interval) = float(fit.parameters[entry]), _spread(fit, attempts, entry)
                if options.profile and not fit.held:
                    progress(f"Profiling {free.names[entry]}")
                    interval = profile_interval(fit.refined, fit.uncertainty, entry)
            estimates[free.names[entry]] = ParameterEstimate(
                value, float(from_networks[entry]), std, interval, parameter.unit
            )
    return estimates


def _spread(fit: Fit, attempts: list[Fit], entry: int) -> tuple[float, tuple[float, float]]:
    free, uncertainty, value = fit.problem.free, fit.uncertainty, fit.parameters[entry]
    lower, upper = float(free.bounds.lower[entry]), float(free.bounds.upper[entry])
    std = np.hypot(uncertainty.std_error[entry] / uncertainty.inflation[entry], roughness(fit, attempts)[entry])
    std = float(max(np.hypot(std, fit.held * uncertainty.shortfall[entry]), _ROUNDING * abs(value)))
    if undetermined(free, fit.parameters, uncertainty)[entry]:
        # The curvature at one point says nothing of how far so flat a likelihood reaches.
        return np.inf if uncertainty.flat[entry] else std, (lower, upper)
    half = uncertainty.quantile * uncertainty.inflation[entry] * std
    ends = [value - half, value + half, *(other[entry] for other in alternatives(fit, attempts))]
    return std, (max(float(min(ends)), lower), min(float(max(ends)), upper))


def _details(fit: Fit, attempts: list[Fit]) -> dict[str, Any]:
    system, free, start = fit.problem.system, fit.problem.free.names, fit.views[0].start
    states, outputs = names(system.states), names(system.outputs)

    def labelled(labels: list[str], values: np.ndarray) -> dict[str, float]:
        return dict(zip(labels, values.tolist(), strict=True))

    rivals: list[Fit] = []
    for other in sorted((each for each in attempts if not each.failed), key=lambda each: -each.score):
        new = all((abs(other.parameters - known.parameters) > fit.uncertainty.std_error).any() for known in rivals)
        if new and differing(fit, other).any():
            rivals.append(other)
    return {
        "correlation": {name: labelled(free, row) for name, row in zip(free, fit.uncertainty.correlation, strict=True)},
        "noise_std": labelled(outputs, np.sqrt(start.noise_variance)),
        "process_noise": labelled(states, np.sqrt(start.process_variance)),
        "initial_states": [labelled(states, view.mean[0]) for view in fit.views],
        "checks": fit.checks.outputs,
        "missing_force": labelled(states, fit.checks.force_share),
        "outliers": outliers_of(fit),
        "rivals": [Rival(labelled(free, each.parameters), each.refined.optimum.at.log_likelihood) for each in rivals],
    }
