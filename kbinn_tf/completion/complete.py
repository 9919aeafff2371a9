"""complete(): fit the known model, then add what it lacks."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from kbinn_tf.analysis.findings import FitWarning
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, improvement, spread_of_samples
from kbinn_tf.analysis.functions import confounded
from kbinn_tf.analysis.verdict import UNFINISHED
from kbinn_tf.api.holding import as_fitted
from kbinn_tf.api.identification import checked_options, identified
from kbinn_tf.api.result import Result
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import numerics
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import Pace, announce, interruptible, must_stop, paced
from kbinn_tf.completion import offers
from kbinn_tf.completion.changes import Change
from kbinn_tf.completion.found import Completion, check_options, completion_of, fitted_to_all
from kbinn_tf.completion.growth import Growth
from kbinn_tf.completion.trials import Bench, Ground, point_at
from kbinn_tf.discovery.discover import now_and_then
from kbinn_tf.model.hidden import Hidden
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import System, names, with_outputs
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import SAMPLES_EACH, Records
from kbinn_tf.problem.windows import ladder_of
from kbinn_tf.search.climbing import filter_at
from kbinn_tf.search.symptoms import follows

# Of a time limit: the known model's fit gets at most the first share, and the search the second of what is left.
_FIRST_SHARE = 0.4
SEARCH_SHARE = 0.75
# A free run whose errors are so many times the samples' spread has left them, and no fit could bring it back.
_ASTRAY = 10.0


def complete(
    system: System,
    records: Records,
    options: Options | None = None,
    *,
    validation: Records | None = None,
    progress: Callable[[str], None] | None = None,
) -> Completion:
    """Adds what the system lacks: another hold, lags, dead times, hidden states, curves and networks.

    An addition is kept only if it lowers the free run's error on samples that its fit has not seen. `options` are those
    of the fits before and after the search, and their `time_limit` is that of the whole. `progress` is as for
    `identify`; without it, a long search writes to standard error.
    """
    options = checked_options(options)
    check_options(options, "kb.complete")
    listed: list[Any] = list(records) if isinstance(records, list | tuple) else [records]
    with numerics(), paced(progress or now_and_then("kb.complete"), options.time_limit) as pace:
        with pace.within(_FIRST_SHARE):
            before = identified(system, records, options, validation, pace)
        fit = before._fit
        if fit is None:
            raise InputError(
                f"The known model could not be fitted, so nothing can be added. {before.warnings[0].message}"
            )
        known = as_fitted(with_outputs(system, before.noise_std), before)
        with pace.kept_alive(), pace.within(SEARCH_SHARE), interruptible():
            growth = _growth(known, listed, before, options)
            reason = _reason_to_leave(fit, growth) or _grown(growth, before, pace)
        if reason:
            return completion_of(growth, _unfinished(before) if pace.cut_short else before, {}, [reason])
        result = _last_fit(growth, validation, pace)
        return completion_of(growth, result, _lost(before, result, growth.best.changes), [])


def _grown(growth: Growth, before: Result, pace: Pace) -> str:
    """Why nothing was added, if so.

    A model that its residuals do not reject may only be disturbed, and an addition can imitate some of a disturbance
    even where the samples are held out. So the first addition then has to win by the filter's likelihood too.
    """
    growth.grow(offers.for_a_model, rounds=1)
    if not growth.best.changes:
        return "No addition clearly lowers the error on held-out samples."
    if not growth.rejected and growth.best.repeats > 1 and not must_stop():
        announce("Comparing the addition with a random force")
        options = dataclasses.replace(growth.bench.options, focus="prediction", restarts=0, profile=False)
        system = growth.best.system.with_parameters(guess=fitted_to_all(growth, None))
        if not identified(system, growth.bench.records, options, None, pace).bic < before.bic:
            growth.undo()
            return "A random force explains the records better than any addition does."
    growth.grow(offers.for_a_model)
    return ""


def _last_fit(growth: Growth, validation: Records | None, pace: Pace) -> Result:
    """What the free run still misses may be a random force. With a network, it would take too long to tell."""
    options = growth.bench.options
    with pace.kept_alive():
        result = fitted_to_all(growth, validation)
    patterned = result._fit is not None and result._fit.checks.patterned
    if not patterned or options.focus != "auto" or any(each.units for each in growth.best.changes) or pace.overdue():
        return result
    system = growth.best.system.with_parameters(guess=result)
    ordinary = identified(system, growth.bench.records, options, validation, pace)
    return ordinary if ordinary._fit is not None and ordinary._fit.is_maximum else result


def _growth(known: System, records: Sequence[Record], before: Result, options: Options) -> Growth:
    """On whole records if the known model can run free through them, and otherwise in windows."""
    announce("Fitting the known model to a part of the samples")
    fits = [each._fit for each in (before, before.other) if isinstance(each, Result) and each._fit]
    fit = next((each for each in fits if each.problem.exact), fits[0])
    rejected = bool(fits[0].checks.patterned) or before._rejected is not None
    spread = spread_of_samples(fit.problem)
    if options.window is None and improvement(_ASTRAY * spread, fit.free_run) > 1:
        bench = Bench(records, options)
        first = bench.first(_ground(known, fit))
        forgets = fit.has_written_noise or _is_stable(fit)
        if improvement(spread, first.errors) > CLEARLY_BETTER or (forgets and not first.failed):
            return Growth(bench, first, rejected)
    # With process noise, the states keep to the samples.
    tracked = filter_at(before._rejected or fits[0], options)
    paths = [view.mean for view in tracked.views]
    states = names(fit.problem.system.states)
    anchors = [
        {name: Path(series.time, column[:, None]) for name, column in zip(states, path.T, strict=True)}
        for series, path in zip(tracked.problem.series, paths, strict=True)
    ]
    bench = Bench(records, options, options.window or _window_from(paths, fit), anchors, tracked.one_step)
    return Growth(bench, bench.first(_ground(known, fit)), rejected)


def _window_from(anchors: Sequence[np.ndarray], fit: Fit) -> float:
    """The longest in which the fit follows the records from these states. An unstable plant soon cannot."""
    ladder = ladder_of(fit.problem, longer=2)
    followed = itertools.takewhile(lambda length: follows(fit, fit.run_from(anchors, length)), ladder[:-1])
    return max(followed, default=ladder[0])


def _is_stable(fit: Fit) -> bool:
    """Whether its modes die away within a part of the records. Then even a poor run forgets its errors."""
    return bool(np.median(fit.modes.real.max(axis=1)) * fit.problem.duration < -_ASTRAY)


def _ground(known: System, fit: Fit) -> Ground:
    system = fit.problem.system
    return Ground(
        known,
        point_at(fit.problem, fit.estimate),
        dict(zip(names(system.states), fit.scales.size.tolist(), strict=True)),
        {each.name: each.guess for each in system.parameters if isinstance(each, Hidden)},
        fit.integration.stiff,
    )


def _reason_to_leave(fit: Fit, growth: Growth) -> str:
    """Why no addition is tried, or nothing."""
    if fit.problem.samples < SAMPLES_EACH * (len(fit.problem.free.titles(fit.problem.free.main)) + 1):
        return f"{fit.problem.samples} samples are too few to hold some out and test an addition on them."
    if not fit.checks.patterned and not fit.has_undeclared_noise and not fit.refined.optimum.cut:
        return "The model leaves no pattern in its residuals, so there is nothing to add."
    if growth.first.failed:
        return "The model's free run diverges, even in windows, so no addition could be judged."
    return ""


def _unfinished(result: Result) -> Result:
    warnings = [UNFINISHED, *(each for each in result.warnings if each.code != UNFINISHED.code)]
    return dataclasses.replace(result, status="doubtful", warnings=warnings)


def _lost(before: Result, after: Result, changes: Sequence[Change]) -> dict[str, list[str]]:
    """By addition, the known parameters that the records determined without it, and no longer do."""
    fit = after._fit
    if fit is None:
        return {}
    beside = {name: fit.problem.free.titles(own) for name, own in confounded(fit).items()}
    lost = {
        each.title: [name for own in each.parameters for name in beside.get(own, ()) if name in before.parameters]
        for each in changes
    }
    named = {name for own in lost.values() for name in own}
    for name in sorted(_undetermined(after.warnings) & set(before.parameters) - _undetermined(before.warnings) - named):
        ties = after.correlation[name]
        closest = max(changes, key=lambda each: max((abs(ties.get(own, 0.0)) for own in each.parameters), default=-1))
        lost[closest.title].append(name)
    return lost


def _undetermined(warnings: Sequence[FitWarning]) -> set[str]:
    return {name for each in warnings if each.code == "unidentifiable" for name in each.parameters}
