"""black_box(): a linear model from the records alone, and then what that lacks."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from kbinn_tf.analysis.findings import FitWarning
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, improvement, spread_of_samples
from kbinn_tf.api.identification import checked_options
from kbinn_tf.api.result import Result
from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerics import numerics
from kbinn_tf.base.options import Options
from kbinn_tf.base.pace import announce, interruptible, paced
from kbinn_tf.completion.complete import SEARCH_SHARE
from kbinn_tf.completion.found import Completion, check_options, completion_of, fitted_to_all
from kbinn_tf.completion.linear_box import LinearBoxes
from kbinn_tf.completion.orders import Orders
from kbinn_tf.completion.trials import Bench, Trial
from kbinn_tf.discovery.discover import now_and_then
from kbinn_tf.model.record import Record, a_few
from kbinn_tf.problem.problem import Records, problem_of
from kbinn_tf.report.text import counted

_NO_MOTION = FitWarning(
    "model_mismatch",
    "On held-out samples the model's free run is hardly closer than their mean, so it explains little. A black box "
    "needs a stable plant that its inputs or its start have moved. Check that the records have all the inputs. For a "
    "plant that is unstable or driven by noise, write its equations and use kb.identify.",
)


def black_box(
    records: Records,
    states: int | None = None,
    linear: bool = False,
    options: Options | None = None,
    *,
    validation: Records | None = None,
    progress: Callable[[str], None] | None = None,
) -> Completion:
    """Finds a model of the records' outputs under their inputs, with no equations given.

    It is linear, with so many `states` or as many as the records ask for. Unless it has to stay `linear`, it then gets
    the lags, curves and networks that lower its error on held-out samples. The other arguments are as for `complete`.
    """
    return black_box_in(records, states, linear, options, validation, progress, units={})


def black_box_in(
    records: Records,
    states: int | None,
    linear: bool,
    options: Options | None,
    validation: Records | None,
    progress: Callable[[str], None] | None,
    units: Mapping[str, str],
) -> Completion:
    """With the signals' units by name."""
    options = checked_options(options)
    listed = _checked(records, states, options)
    with numerics(), paced(progress or now_and_then("kb.black_box"), options.time_limit) as pace, pace.kept_alive():
        announce("Finding linear models by a subspace method")
        boxes = LinearBoxes(listed, states and int(states), units)
        if validation:
            problem_of(boxes.ground(boxes.first).system, validation, "Validation record")
        with pace.within(SEARCH_SHARE), interruptible():
            orders = Orders(Bench(listed, options), boxes)
            growth = orders.linear() if linear else orders.nonlinear()
        if growth.best.failed:
            raise InputError(
                "No linear model can run free through these records. For a plant that is unstable, write its equations "
                "and use kb.identify."
            )
        result = _judged(fitted_to_all(growth, validation), growth.best)
    ground = growth.best.ground
    notes = [
        f"The linear part has {counted(len(ground.system.states), 'state')}. Its coefficients have no physical meaning."
    ]
    if boxes.idle:
        notes.append(f"{a_few(list(dict.fromkeys(boxes.idle)))} never changes, so the model gives it no effect.")
    if not listed[0].inputs:
        notes.append("The records have no input, so the model describes only the motion from a start.")
    return dataclasses.replace(completion_of(growth, result, {}, notes), _opening=ground.source)


def _checked(records: Records, states: object, options: Options) -> list[Record]:
    check_options(options, "kb.black_box")
    if options.window is not None:
        raise InputError("A black box is fitted to whole records, since no sensor shows its states. Leave out window.")
    whole = isinstance(states, numbers.Integral) and not isinstance(states, bool)
    if states is not None and not (whole and 1 <= int(states) <= limits.MAX_STATES):  # type: ignore[call-overload]
        raise InputError(f"states is {states!r}. Give a whole number from 1 to {limits.MAX_STATES}, or leave it out.")
    listed: list[Any] = list(records) if isinstance(records, list | tuple) else [records]
    if not listed or not all(isinstance(each, Record) for each in listed):
        raise InputError("A black box is made from a kb.Record, or from a list of them. It takes no system.")
    if any(each.events or each.initial or each.constants or each.rested is not None for each in listed):
        raise InputError(
            "A record's events, initial states and constants name parts of a system, which a black box does not have. "
            "Leave them out, or give what they stand for as inputs."
        )
    return listed


def _judged(result: Result, trial: Trial) -> Result:
    """Nobody needs a black box's single coefficients, so it is no fault that some are not determined."""
    if result.status == "failed":
        return result
    warnings = [each for each in result.warnings if each.code not in ("unidentifiable", "at_bound")]
    warnings = [_without_terms(each) if each.code == "model_mismatch" else each for each in warnings]
    if not improvement(spread_of_samples(trial.folds[0].problem), trial.errors) > CLEARLY_BETTER**0.5:
        warnings = [_NO_MOTION, *(each for each in warnings if each.code != _NO_MOTION.code)]
    status = "doubtful" if any(each.doubtful for each in warnings) else "ok"
    return dataclasses.replace(result, status=status, warnings=warnings)


def _without_terms(warning: FitWarning) -> FitWarning:
    message = (
        "The model leaves a pattern in its residuals, from a disturbance or from something that it cannot represent. "
        "Judge it by its errors on held-out samples and on another record."
    )
    return dataclasses.replace(warning, message=message)
