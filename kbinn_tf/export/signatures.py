"""The SavedModel: three signatures as plain graphs, and the two functions that `load` builds on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.export.health import Health, health_of, is_ok
from kbinn_tf.export.step import stream_outputs, stream_step
from kbinn_tf.export.tuning import Tuning
from kbinn_tf.filtering.scan import scan
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.linearisation import graph_function

Tensors = dict[str, tf.Tensor]


def saved_module(fit: Fit, tuning: Tuning) -> tuple[tf.Module, dict[str, Any]]:
    """The object to save, and its signatures."""
    model, module = fit.problem.model, tf.Module()
    module.step, module.outputs = stream_step(fit, tuning), stream_outputs(fit)
    n = model.states
    samples = {"t": floats(None, None), "y": floats(None, None, model.outputs)}
    samples |= {"u": floats(None, None, model.inputs)} if model.inputs else {}
    prior = {"prior_mean": floats(None, n), "prior_covariance": floats(None, n, n)}

    def run(given: Tensors) -> Tensors:
        return _filter(module.step, given, tuning.longest_gap, fit.robust)

    resume = graph_function(run, samples | prior)

    def from_anywhere(given: Tensors) -> Tensors:
        streams = tf.shape(given["t"])[0]
        mean = tf.broadcast_to(tuning.mean, [streams, n])
        covariance = tf.broadcast_to(np.diag(tuning.std**2), [streams, n, n])
        return resume(given | {"prior_mean": mean, "prior_covariance": covariance})

    signatures = {
        "serving_default": _signature(from_anywhere, samples),
        "resume": _signature(resume, samples | prior),
        "trajectory": _signature(lambda given: _trajectory(fit, given["t"]), {"t": floats(None)}),
    }
    # Only the plain variables: TensorFlow's C++ loader cannot restore a Keras model that a module holds.
    module.weights = list(signatures["trajectory"].variables)
    return module, signatures


def _signature(function: Any, inputs: dict[str, tf.TensorSpec]) -> Any:
    named = [tf.TensorSpec(spec.shape, spec.dtype, name) for name, spec in inputs.items()]
    return graph_function(lambda *tensors: function(dict(zip(inputs, tensors, strict=True))), *named)


def _filter(step: Any, given: Tensors, longest_gap: float, robust: bool) -> Tensors:
    table, usable = _rows(given, longest_gap)
    # The step leaves a stream alone whose mean is NaN, so a bad row costs no time.
    spoiled = tf.where(usable, tf.constant(0, tf.float64), np.nan)
    mean, covariance = tf.transpose(given["prior_mean"]), tf.transpose(given["prior_covariance"], [1, 2, 0])
    n, q = mean.shape[0], given["y"].shape[2]

    def advance(belief: Sequence[tf.Tensor], row: tf.Tensor) -> tuple[Sequence[tf.Tensor], Sequence[tf.Tensor]]:
        after = step(belief[0] + row[-1], belief[1], row[:-1])
        return after[:2], after[:4]

    marked = tf.concat([table, spoiled[:, None]], 1)
    rows = scan(advance, (mean, covariance), marked, tf.shape(table)[0], [[n], [n, n], [q], [q]])[1]
    health = health_of(rows, table[:, -q:], robust)
    total = Health(*(tf.reduce_sum(part, 0) for part in health))
    blank = tf.transpose(tf.where(tf.cumsum(health.broken) < 1, tf.constant(0, tf.float64), np.nan))
    return {
        "mean": tf.transpose(rows[0], [2, 0, 1]) + blank[:, :, None],
        "covariance": tf.transpose(rows[1], [3, 0, 1, 2]) + blank[:, :, None, None],
        "log_likelihood": tf.where(total.broken < 1, total.log_density, np.nan),
        "ok": is_ok(total),
    }


def _rows(given: Tensors, longest_gap: float) -> tuple[tf.Tensor, tf.Tensor]:
    """The step's rows [samples, columns, streams], and which of them can be used [samples, streams]."""

    def with_previous(values: tf.Tensor) -> list[tf.Tensor]:
        return [tf.concat([values[:, :1], values[:, :-1]], 1), values]

    before, time = with_previous(given["t"][:, :, None])
    inputs = with_previous(given["u"]) if "u" in given else []
    table = tf.concat([before, time, *inputs, given["y"]], 2)
    usable = ((time >= before) & (time - before <= longest_gap))[:, :, 0]
    if inputs:
        usable &= tf.reduce_all(tf.math.is_finite(given["u"]), 2)
    return tf.transpose(table, [1, 2, 0]), tf.transpose(usable)


def _trajectory(fit: Fit, time: tf.Tensor) -> Tensors:
    first, last = (tf.constant(end) for end in fit.problem.series[0].time[[0, -1]])
    inside = (time >= first) & (time <= last)
    mean, covariance = fit.trajectory(tf.where(inside, time, first))
    return {
        "mean": tf.where(inside[:, None], mean, np.nan),
        "covariance": tf.where(inside[:, None, None], covariance, np.nan),
        "inside": inside,
    }
