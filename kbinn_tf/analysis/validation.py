"""Prediction errors on records that the fit has not seen."""

import dataclasses

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.findings import Validation
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.scoring import maximise
from kbinn_tf.estimation.small_starts import across_decades
from kbinn_tf.estimation.unknowns import Unknowns
from kbinn_tf.filtering.course import scheduled_rows
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.step import step_function
from kbinn_tf.filtering.sweep import Start, Track, setting_of, track
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import names
from kbinn_tf.problem.first_guess import first_guess
from kbinn_tf.problem.problem import Problem, evaluate_at
from kbinn_tf.problem.timeline import delayed

_FORECASTS = 4000


def validate(fit: Fit, held_out: Problem, horizon: int) -> list[Validation]:
    """Only unknown initial states and `per_record` parameters are fitted to the new records."""
    model, integration, results = held_out.model, fit.integration, []
    for series, start in zip(held_out.series, _starts(fit, held_out), strict=True):
        series, run = delayed(series, start.parameters), track(model, series, start, integration, fit.robust)
        blind = dataclasses.replace(series, outputs=series.outputs * np.nan)
        first = smooth(run).mean[0] if np.isfinite(run.mean[-1]).all() else start.mean
        free_run = track(model, blind, start._replace(mean=first), integration).mean
        every = np.arange(len(series.time))
        # Until a few samples have been seen, a prediction shows only the width of the initial guess.
        settled = every[min(model.states, len(every) - 1) if start.variance.any() else 0 :]
        cases = [
            (settled, run.predicted_mean[settled]),
            _forecasts(fit, series, start, run, horizon),
            (every, free_run),
        ]
        errors = np.array([_rms_error(held_out, series, start, *case) for case in cases])
        for index, output in enumerate(names(held_out.system.outputs)):
            measured = series.outputs[np.isfinite(series.outputs[:, index]), index]
            if len(measured):
                spread = np.std(np.unwrap(measured) if model.angles[index] else measured) or np.nan
                rms = errors[:, index]
                results.append(
                    Validation(series.name, output, horizon, *rms.tolist(), *(100 * (1 - rms / spread)).tolist())
                )
    return results


def _starts(fit: Fit, held_out: Problem) -> list[Start]:
    known = fit.views[0].start
    typical = np.mean([view.start.parameters for view in fit.views], axis=0)
    parameters = np.zeros(len(held_out.free))
    parameters[held_out.free.index[:, held_out.free.columns]] = typical[held_out.free.columns]
    estimate = first_guess(held_out, parameters).estimate._replace(
        process_variance=known.process_variance, noise_variance=known.noise_variance, scales=fit.scales
    )
    unknowns = Unknowns(held_out, estimate)
    fitted = np.zeros(len(unknowns.first), bool)
    fitted[unknowns.initial] = True
    fitted[unknowns.parameters] = [parameter.per_record for parameter in held_out.free.declared]
    likelihood = Likelihood(unknowns, fit.integration, fit.robust)
    return unknowns.by_record(maximise(likelihood, across_decades(likelihood, unknowns.first), fitted).at.values)


def _forecasts(fit: Fit, series: Series, start: Start, run: Track, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows, and their states as predicted from `horizon` rows before. The forecasts run side by side."""
    model = fit.problem.model
    rows = series.spread(_FORECASTS)
    rows = rows[(rows >= model.states - 1) & (rows + horizon < len(series.time))]
    if not len(rows):
        return rows, run.mean[rows]
    setting = setting_of(Start(*(value[:, None] * np.ones(len(rows)) for value in start)), fit.integration)
    belief = tf.constant(run.mean[rows].T), tf.constant(np.moveaxis(run.covariance[rows], 0, -1))
    table, position = (part[0] for part in scheduled_rows(model, series, start.parameters[None]))
    table[:, -model.outputs :] = np.nan
    step, at, end = (
        step_function(model, fit.integration.stiff, bool(series.schedule), series.marks is not None),
        position[rows],
        position[rows + horizon],
    )
    for ahead in range(1, (end - at).max() + 1):
        # A forecast with fewer instants on its way waits for the others.
        after = step(*belief, tf.constant(table[np.minimum(at + ahead, end)].T), setting)
        belief = tuple(tf.where(at + ahead <= end, new, old) for new, old in zip(after, belief, strict=False))
    return rows + horizon, belief[0].numpy().T


def _rms_error(problem: Problem, series: Series, start: Start, rows: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Infinite where the prediction has diverged."""
    predicted = evaluate_at(problem.model, states, series.inputs[rows], start.parameters, series.time[rows])
    error = series.outputs[rows] - predicted
    error = np.where(series.censored[rows], np.minimum(error, 0.0), error)
    error = np.where(problem.model.angles, (error + np.pi) % (2 * np.pi) - np.pi, error)
    seen = np.isfinite(series.outputs[rows])
    return np.sqrt(np.sum(np.where(seen, np.nan_to_num(error**2, nan=np.inf), 0), axis=0) / seen.sum(axis=0))
