"""From the best fit to the Result that the user gets."""

import dataclasses
import hashlib
import platform
from typing import Any

import keras
import numpy as np
import scipy
import tensorflow as tf
import tensorflow_probability as tfp

from kbinn_tf.analysis.account import Account, account_of, differing
from kbinn_tf.analysis.advice import in_order, unrefuted
from kbinn_tf.analysis.findings import FitWarning, ParameterEstimate, Rival
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.fitted import fitted_of
from kbinn_tf.analysis.functions import function_estimates, range_notes
from kbinn_tf.analysis.populations import population_warnings, variation_of
from kbinn_tf.analysis.start_errors import start_errors
from kbinn_tf.analysis.validation import Assessed, validate, validation_warnings
from kbinn_tf.analysis.verdict import (
    FAILURE,
    UNFINISHED,
    criterion_warning,
    delay_warnings,
    outliers_of,
    rounded_sensors,
    silent_sensors,
    warnings_of,
)
from kbinn_tf.api.functions import Function
from kbinn_tf.api.result import Result
from kbinn_tf.base.numerals import number
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import cut_short
from kbinn_tf.base.version import __version__
from kbinn_tf.estimation.particles import SWARMS, ParticleLikelihood
from kbinn_tf.graph.delays import orders_of
from kbinn_tf.graph.expansion import functions_of
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.hidden import Setting, Weight
from kbinn_tf.model.parts import bounds
from kbinn_tf.model.record import a_few, shared_notes
from kbinn_tf.model.system import names, wholes_of
from kbinn_tf.problem.problem import Problem
from kbinn_tf.search.climbing import filter_at
from kbinn_tf.search.criteria import Answer
from kbinn_tf.search.loop import Search

_FEW_CONSTANTS = 4
_MOST_CORRELATED = 3000


def summarise(answer: Answer, held_out: Problem | None, options: Options) -> Result:
    result = _result_of(answer.chosen, answer.rejected, answer.restarts, held_out, options)
    delays = delay_warnings(answer.chosen.best, answer.delay_error)
    warnings = result.warnings
    both = result._assessed
    if answer.other:
        other = _result_of(answer.other, None, answer.restarts, held_out, dataclasses.replace(options, profile=False))
        mine = answer.chosen.best
        theirs = answer.other.best
        warnings = [criterion_warning(mine, theirs), *unrefuted(result.warnings, other.warnings)]
        other = _judged(other, [criterion_warning(theirs, mine), *unrefuted(other.warnings, result.warnings), *delays])
        result = dataclasses.replace(result, other=other, _assessed=[*both, *other._assessed])  # type: ignore[arg-type]
    return _judged(result, warnings + delays)


def _judged(result: Result, warnings: list[FitWarning]) -> Result:
    warnings = in_order(warnings + [UNFINISHED] * cut_short())
    status = "failed" if result._fit is None else "doubtful" if any(each.doubtful for each in warnings) else "ok"
    return dataclasses.replace(result, status=status, warnings=warnings)


def _result_of(
    search: Search, rejected: Fit | None, restarts: int, held_out: Problem | None, options: Options
) -> Result:
    """Its status is still to be set."""
    fit = search.best
    attempts = search.fits
    account = None if fit.failed else account_of(fit, attempts, options.profile)
    problem = fit.problem
    warnings = warnings_of(fit, account, rejected) if account else [FAILURE]
    assessed = [_assessed(fit, account, held_out, options)] if account else []
    trials = assessed[0].trials if assessed else []
    variation, functions = ({}, {}) if fit.failed else (variation_of(fit), _functions(fit))
    if account and fit.is_maximum:
        warnings += population_warnings(variation, problem.free)
    warnings += validation_warnings(trials)
    notes = _notes(fit, account, held_out, options) + range_notes(functions)  # type: ignore[arg-type]
    focus = _focus(fit) if options.focus == "auto" else options.focus
    log_likelihood = fit.log_likelihood
    fitted = int(fit.refined.optimum.fitted.sum()) + fit.held * len(problem.free)
    # The likelihood is marginal in what is shrunk, so only the precisions count.
    fitted += sum(block.chosen for block in problem.free.shrinkage.blocks) - int(np.sum(~problem.free.main))
    fitted += sum(len(each.correlation) for each in variation.values()) // 2
    history = (fit.trained.history if fit.trained else {}) | {"refinement": [-v for v in fit.refined.optimum.history]}
    packages = {"tensorflow": tf, "tensorflow_probability": tfp, "keras": keras, "numpy": np, "scipy": scipy}
    return Result(
        status="failed",
        system=problem.system.name,
        records=[series.name for series in problem.series],
        samples=problem.samples,
        parameters=_parameters(fit, account),
        log_likelihood=log_likelihood,
        aic=2 * fitted - 2 * log_likelihood,
        bic=float(np.log(problem.samples)) * fitted - 2 * log_likelihood,
        warnings=warnings,
        notes=notes + [note for trial in trials for note in trial.notes],
        restarts=restarts,
        constants=[dict(series.constants) for series in problem.series],
        validation=[errors for trial in trials for errors in trial.errors],
        history={stage: list(map(float, costs)) for stage, costs in history.items()},
        losses=fit.trained.losses if fit.trained else {},
        options=options,
        versions={"kbinn_tf": __version__, "python": platform.python_version()}
        | {name: package.__version__ for name, package in packages.items()},
        censored=sum(int(series.censored.sum()) for series in problem.series),
        focus=focus,
        window=problem.window if focus == "simulation" else None,
        filter=fit.filter,
        delay_orders=orders_of(problem.system),
        wholes=list(wholes_of(problem.system)),
        digest=_digest(problem),
        functions=functions,
        variation=variation,
        _fit=None if fit.failed else fit,
        _assessed=assessed,
        _fitted=assessed[0].fitted if assessed else None,
        _rejected=rejected,
        **({} if fit.failed else _details(fit, attempts, rejected or fit)),
    )


def _functions(fit: Fit) -> dict[str, Function]:
    functions = {name: Function(**vars(each)) for name, each in function_estimates(fit).items()}
    for each in functions_of(fit.problem.system):
        vars(functions[each.name])["_form"] = each.form
    return functions


def _focus(fit: Fit) -> str:
    noisy = fit.failed or fit.views[0].start.process_variance.any()
    return "prediction" if noisy and not fit.problem.exact else "simulation"


def _assessed(fit: Fit, account: Account, held_out: Problem | None, options: Options) -> Assessed:
    hurried = cut_short()
    fitted = fitted_of(fit, account, lambda: filter_at(fit, options, hurried))
    return Assessed(fit, fitted, validate(fitted, held_out, options.horizon) if held_out else [])


def _digest(problem: Problem) -> str:
    """Of the values alone: neither their order, their names nor the clock changes a likelihood."""
    values = np.concatenate([series.outputs[np.isfinite(series.outputs)] for series in problem.series])
    return hashlib.sha256((np.sort(values) + 0.0).astype("<f8").tobytes()).hexdigest()[:16]


def _free_run(fit: Fit) -> dict[str, float]:
    return dict(zip(names(fit.problem.system.outputs), fit.free_run.tolist(), strict=True))


def _notes(fit: Fit, account: Account | None, held_out: Problem | None, options: Options) -> list[str]:
    notes = shared_notes(fit.problem.series)
    unseen = shared_notes(held_out.series) if held_out else []
    notes += [note for note in unseen if note not in notes] + _constants(fit.problem)
    for equation in (each for each in (fit.problem.model.f, fit.problem.model.g) if each and each.trace.trainable):
        notes.append(
            f"The {equation.role} function uses a Keras model or tf.Variable. Its {equation.trace.trainable:,} "
            "trainable values are frozen as they are, and only the system's parameters are fitted. To train a model, "
            "declare it among them as kb.Network(name, inputs, model=...)."
        )
    if account and account.swapped.any():
        swapped = ", ".join(np.array(fit.problem.free.names)[account.swapped])
        notes.append(
            f"Parts of the model can change places, so it fits equally well with the values of {swapped} swapped. "
            "They are given in the order of the guesses."
        )
    notes += [] if fit.failed else _filter_notes(fit, options)
    if fit.problem.anchored:
        notes.append("Each window starts from the filter's estimate of the state, and has no start of its own.")
    censored = sum(int(series.censored.sum()) for series in fit.problem.series)
    if censored:
        notes.append(f"{censored:,} of the samples only say that they lay at or below a detection limit.")
    widest = 1.0 if fit.failed else fit.posterior.inflation[~fit.problem.free.effects].max(initial=1.0)
    if widest > 1.1:
        notes.append(
            f"The residuals are not white, so the intervals are up to {widest:.2g} times as wide as the standard "
            "errors alone would make them. Quote the intervals."
        )
    silent = [] if fit.failed else silent_sensors(fit)
    if silent:
        notes.append(f"The noise of {', '.join(silent)} is too small to tell from zero; its level is only a floor.")
    for name, step in ({} if fit.failed else rounded_sensors(fit)).items():
        notes.append(
            f"{name} is rounded to steps of {step:.3g}, which is most of its noise. Where it moves slowly, that error "
            "is the same for many samples, and can pass for a fault of the model."
        )
    if not fit.failed and options.architecture != "none" and (fit.trained is None or fit.problem.model.triggers):
        notes.append("The filter alone found this solution, and no networks did, so network_value is NaN.")
    elif fit.trained and (still := list(fit.problem.free.titles(~fit.trained.moved & fit.problem.free.main))):
        notes.append(f"Training the networks did not move {a_few(still)}, so there network_value is NaN.")
    if fit.trained and fit.trained.partial:
        notes.append("The model is large, so the networks saw only the beginning of each record, as network_value did.")
    return notes


def _filter_notes(fit: Fit, options: Options) -> list[str]:
    likelihood = fit.refined.likelihood
    notes = []
    if fit.filter != "extended" and options.filter == "auto":
        notes.append(f"The noise is too strong for the extended filter, so the {fit.filter} filter was used.")
    if options.filter not in ("auto", fit.filter):
        reason = "diverged" if fit.views[0].start.process_variance.any() else "had no process noise to follow"
        notes.append(f"The {options.filter} filter {reason}, so this fit is the {fit.filter} filter's.")
    if isinstance(likelihood, ParticleLikelihood):
        notes.append(
            f"With {SWARMS * likelihood.particles.size:,} particles, the Monte Carlo error is {fit.chance:.2g} in the "
            f"log-likelihood, and at most {fit.filter_error.size:.2f} standard errors in the values. An export has the "
            "sampled filter."
        )
    return notes


def _constants(problem: Problem) -> list[str]:
    notes = {}
    for parameter, values in zip(problem.system.parameters, problem.free.by_record(problem.free.guess).T, strict=True):
        if parameter.fixed and values.min() < values.max():
            without = [series.name for series in problem.series if parameter.name not in series.constants]
            rest = f" It is the declared {number(parameter.guess, 6)} in {a_few(without)}." if without else ""
            span = f"from {number(values.min(), 6)} to {number(values.max(), 6)}"
            notes[parameter.name] = f"{parameter.name} has each record's own value, {span}.{rest}"
    together = [f"The records have their own values of {a_few(list(notes))}. The report lists them."]
    return list(notes.values()) if len(notes) <= _FEW_CONSTANTS else together


def _parameters(fit: Fit, account: Account | None) -> dict[str, ParameterEstimate]:
    free = fit.problem.free
    values = fit.values
    trained = fit.trained
    estimates = {}
    from_networks = free.origin + (np.where(trained.moved, trained.estimate.parameters, np.nan) if trained else np.nan)
    for column, parameter in enumerate(fit.problem.system.parameters):
        if isinstance(parameter, Weight | Setting):
            continue
        if parameter.fixed:
            value = float(free.usual[column])
            estimates[parameter.name] = ParameterEstimate(value, value, 0.0, (value, value), parameter.unit, True)
            continue
        for record, entry in enumerate(free.index[: None if parameter.per_record else 1, column]):
            value = np.nan
            std = np.inf
            interval = bounds(parameter)
            if account:
                value = float(values[entry])
                std = float(account.std_error[entry])
                interval = (
                    float(account.lower[entry] + free.origin[entry]),
                    float(account.upper[entry] + free.origin[entry]),
                )
            estimates[free.name_in(parameter, record)] = ParameterEstimate(
                value, float(from_networks[entry]), std, interval, parameter.unit
            )
    return estimates


def _correlation(fit: Fit) -> dict[str, dict[str, float]]:
    """Of very many parameters, the pairs that belong to two different records are left out."""
    free = fit.problem.free
    table: dict[str, dict[str, float]] = {name: {} for name in free.titles(free.main)}
    for entries in free.index[:, free.columns] if len(table) > _MOST_CORRELATED else [np.arange(len(free))]:
        entries = entries[free.main[entries]]
        labels = [free.names[entry] for entry in entries]
        for name, row in zip(labels, fit.posterior.correlation(entries).tolist(), strict=True):
            table[name].update(zip(labels, row, strict=True))
    return table


def _details(fit: Fit, attempts: list[Fit], forced: Fit) -> dict[str, Any]:
    system = fit.problem.system
    free = fit.problem.free
    start = fit.views[0].start

    def labelled(labels: list[str], values: np.ndarray) -> dict[str, float]:
        return dict(zip(labels, values.tolist(), strict=True))

    def by_state(values: np.ndarray) -> dict[str, float]:
        return {
            each.name: value for each, value in zip(system.states, values.tolist(), strict=False) if not is_inner(each)
        }

    rivals: list[Fit] = []
    for other in sorted((each for each in attempts if not each.failed), key=lambda each: -each.score):
        new = all((abs(other.parameters - known.parameters) > fit.posterior.std_error).any() for known in rivals)
        if new and differing(fit, other).any():
            rivals.append(other)
    return {
        "correlation": _correlation(fit),
        "noise_std": fit.noise_levels[0],
        "relative_noise": fit.noise_levels[1],
        "process_noise": by_state(np.sqrt(start.process_variance)),
        "initial_states": [by_state(view.mean[0]) for view in fit.views],
        "initial_std_errors": [by_state(errors) for errors in start_errors(fit)],
        "checks": fit.checks.outputs,
        "missing_force": by_state(forced.checks.force_share),
        "outliers": outliers_of(fit),
        "free_run": _free_run(fit),
        "rivals": [
            Rival(labelled(list(free.titles(free.main)), each.values[free.main]), each.log_likelihood)
            for each in rivals
        ],
    }
