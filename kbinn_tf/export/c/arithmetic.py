"""The traced functions that become C, unrolled. Each gives its results by the place that the code assigns them to."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError
from kbinn_tf.export import health
from kbinn_tf.export.schedules import graph_numbers
from kbinn_tf.export.step import stream_step
from kbinn_tf.filtering.step import FilterConstants, Interval, interval_of, predict, row_size
from kbinn_tf.graph.algebra import LARGE, floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.linearisation import model_of
from kbinn_tf.graph.scalars import Scalar
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, scalars_of
from kbinn_tf.integration.integrators import rosenbrock_step
from kbinn_tf.model.system import System, names

Results = dict[str, Scalar]
# No sample corrects the model alone, so its tolerance is this share of the filter's: as in `predict`, and for a unit
# whose errors add up over a whole simulation.
_AHEAD = 1 / 30
_SIMULATED = 1e-3


def check_equations(system: System) -> None:
    for signal in system.inputs:
        if signal.hold == "cubic":
            raise InputError(
                f'The input "{signal.name}" has hold="cubic", which has no C form: the curve needs samples that a '
                'controller has not seen yet. Declare hold="linear", or export a SavedModel.'
            )
    model = model_of(system)
    _unrolled([model.dynamics, model.measurement, *model.trigger_functions], "xupt")


def filter_step(fitted: Fitted, single: bool) -> Any:
    """(mean, covariance, a tunable row) → mean, covariance, and the health with the innovations and their variances."""
    step = stream_step(fitted, True, single)
    q = fitted.model.outputs
    scoring = health.Scoring(fitted.system.outputs, fitted.robust)

    def judged(mean: tf.Tensor, covariance: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        after = step(mean, covariance, row)
        verdict = health.health_of([part[None] for part in after[:4]], row[None, -q:], scoring)
        return [*after[:2], tf.concat([*verdict, *after[2:4]], 0)]

    return graph_function(judged, *(floats(*each.shape[:-1], None) for each in step.inputs[:3]))


def simulation_step(fitted: Fitted) -> Any:
    """The same for the mean alone."""
    model = fitted.model
    n = fitted.model.states
    own = model.parameters + model.sources + model.levels

    def step(mean: tf.Tensor, covariance: tf.Tensor, row: tf.Tensor) -> list[tf.Tensor]:
        after = _moved(fitted, mean, row[: model.parameters], interval_of(model, row[own:]), _SIMULATED, False)
        return [after, covariance[:0], tf.pad(tf.cast(tf.math.is_nan(after[:1]), tf.float64), [(3, 0), (0, 0)])]

    columns = own + row_size(model, fitted.tuning.unit.scheduled)
    return graph_function(step, floats(n, None), floats(n, n, None), floats(columns, None))


def step_results(step: Any) -> Results:
    found = zip(
        ("mean", "covariance", "health"), _unrolled([step], ["mean", "covariance", "row"], looping=True), strict=True
    )
    return {place: value for name, values in found for place, value in _placed(name, [values]).items()}


def numbers(fitted: Fitted) -> Results:
    """The delays and the events' numbers, if they depend on the parameters."""
    unit = fitted.tuning.unit
    labels = names(fitted.system.parameters)
    agenda = unit.agenda
    if not agenda.formulas:
        return {}
    traced = graph_function(lambda p: graph_numbers(agenda, unit.numbers, labels, p, True), floats(len(labels), None))
    return _placed("numbers", _unrolled([traced], "p"))


def starts(fitted: Fitted) -> Results:
    """Those that are functions of the parameters, in the order of the model's `computed_initial`."""
    return _placed("starts", _unrolled([fitted.model.initial], "p")[:1]) if fitted.model.computed_initial else {}


def model_functions(fitted: Fitted, single: bool) -> Mapping[str, Results]:
    model = fitted.model
    point = ["x", "u", "p", "at"]

    def ahead(x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, at: tf.Tensor) -> tf.Tensor:
        return _moved(fitted, x, p, Interval(at[0], at[0] + at[1], u, u, None), 1.0 if single else _AHEAD, single)

    step = graph_function(ahead, *(floats(size, None) for size in (model.states, model.inputs, model.parameters, 2)))
    rates, a, b, outputs, c, d = _unrolled([model.steered_dynamics, model.steered_measurement], point)
    results = {"rates": [rates], "y": [outputs], "slopes": [a, b, c, d], "next": _unrolled([step], point, looping=True)}
    if model.history:
        results["started"] = _unrolled([model.started], point)[:1]
    return {name: _placed(name, values) for name, values in results.items()}


def _moved(fitted: Fitted, x: tf.Tensor, p: tf.Tensor, span: Interval, share: float, single: bool) -> tf.Tensor:
    """The filter's prediction of the mean. Nothing reads its covariance, so that is not printed."""
    model = fitted.model
    used = fitted.tuning.integration
    n = fitted.model.states
    integrator = used.integrator
    relative = 1e-8
    if model.switches.jumps:
        share = max(share, _AHEAD)
    elif used.stiff and not single:
        # Far less code than the matrix exponential. Its error estimate is sharp, so the tolerance is tighter.
        integrator = rosenbrock_step
        relative = 1e-5 * share
        share = 1e-3 * share
    nothing = tf.zeros([n, n, tf.shape(x)[1]], tf.float64)
    tolerance = tf.constant(share * used.tolerance[:, None])
    setting = FilterConstants(
        p,
        tf.zeros([model.sources, 1], tf.float64),
        None,
        tolerance,
        tf.constant(used.resolution, tf.float64),
        None,
        single,
    )
    return predict(model, integrator, x, nothing, span, setting, relative).mean


def _unrolled(functions: Sequence[Any], arguments: Sequence[str], looping: bool = False) -> list[np.ndarray]:
    """All their results, for arguments of these names that they share. If `looping`, the first is the state."""
    specs = functions[0].inputs
    unroller = Unroller(batched=looping and specs[0].shape[0] >= LARGE)
    given = [unroller.inputs(name, *spec.shape[:-1], 1) for name, spec in zip(arguments, specs, strict=False)]
    try:
        return [scalars_of(result) for function in functions for result in unroller.call(function, *given)]
    except NoScalarForm as error:
        raise InputError(
            f"The model or its noise needs the operation {error}, which has no C form. Write it with arithmetic and "
            "the functions of math.h, or export a SavedModel."
        ) from None


def _placed(name: str, arrays: Sequence[np.ndarray]) -> Results:
    return {f"{name}[{index}]": value for index, value in enumerate(each for array in arrays for each in array.flat)}
