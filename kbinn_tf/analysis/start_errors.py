"""The records' starts, and their standard errors."""

import numpy as np

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.filtering.smoother import smooth
from kbinn_tf.filtering.sweep import tracks
from kbinn_tf.graph.linearisation import Model

# In standard deviations of the smoothed start: a prior that is so wide adds a hundredth to what the samples tell.
_NARROW = 10.0


def starts_to_run_from(fit: Fit) -> np.ndarray:
    """[records, states]. Those of a turning body are smoothed once more, from a narrow belief around them.

    From a broad one, the first samples of an attitude give a rough rate, and the filter is linearised there. An
    unstable spin magnifies the error that this leaves in the start.
    """
    problem = fit.problem
    starts = fit.estimate.initial
    if not problem.model.quaternions or problem.window < np.inf or fit.views[0].start.process_variance.any():
        return starts
    narrow = [
        view.start._replace(mean=view.mean[0], variance=np.minimum(view.start.variance, (_NARROW * view.std[0]) ** 2))
        for view in fit.views
    ]
    runs = tracks(problem.model, problem.series, narrow, fit.integration, fit.robust)
    again = problem.model.with_unit_quaternions(np.array([smooth(run).mean[0] for run in runs]))
    return np.where(problem.starts.unknown & np.isfinite(again), again, starts)


def start_errors(fit: Fit) -> np.ndarray:
    """[records, states]: 0 for a start that is exact, and NaN for a steady one that rests on an unknown one.

    The variance is V + BΣBᵀ: the smoother's with the parameters known, and what their covariance Σ adds as the start
    follows them by B.
    """
    problem = fit.problem
    free = fit.problem.free
    values, jacobians = problem.starts.linearised(free.by_record(fit.parameters))
    errors = np.zeros(values.shape)
    for record, unknown in enumerate(problem.starts.unknown):
        own = free.index[record, free.columns]
        covariance, follows = start_given_parameters(fit, record)
        slopes = np.where(unknown[:, None], follows, jacobians[record][:, free.columns])
        variance = np.diag(covariance) + np.sum(slopes @ fit.posterior.covariance.take(own) * slopes, axis=1)
        errors[record] = np.where(unknown | np.isfinite(values[record]), np.sqrt(np.maximum(variance, 0)), np.nan)
    history = problem.model.history
    return np.where(np.isnan(errors) & history.ties.any(axis=1), errors[:, history.sources], errors)


def start_given_parameters(fit: Fit, record: int) -> tuple[np.ndarray, np.ndarray]:
    """V, and B [states, the record's free parameters] for the starts that are unknown.

    The likelihood gives an unknown start a spread S, which the smoother takes for a prior. Without that prior, V
    becomes V + V(S − V)⁻¹V.
    """
    view = fit.views[record]
    free = fit.problem.free
    unknown = fit.problem.starts.unknown[record]
    assert view.start_covariance is not None
    covariance = view.start_covariance.copy()
    follows = np.zeros((len(unknown), len(free.columns)))
    if not unknown.any():
        return covariance, follows
    entries = fit.refined.likelihood.unknowns.initial_entries[record, unknown]
    spread = view.start.variance[unknown]
    whole = fit.refined.optimum.at.information.take(np.r_[entries, free.index[record, free.columns]])
    information, coupling = np.hsplit(whole[: len(entries)], [len(entries)])
    block = np.ix_(unknown, unknown)
    across = _across_quaternions(fit.problem.model, view.start.mean)[block]
    information = across @ information @ across
    scale = np.maximum(np.diag(information), 1e-300) ** -0.5
    inverse = across @ (np.linalg.pinv(information * _outer(scale), 1e-10) * _outer(scale)) @ across
    if spread.all():
        shares, axes = np.linalg.eigh(covariance[block] / _outer(spread**0.5))
        covariance[block] = (axes * shares / np.maximum(1 - shares, 1e-15)) @ axes.T * _outer(spread**0.5)
    else:
        covariance[block] += inverse
    follows[unknown] = -inverse @ coupling
    return covariance, follows


def _across_quaternions(model: Model, state: np.ndarray) -> np.ndarray:
    """The projection that leaves out a change of their lengths, of which the differences show only their own error."""
    projection = np.eye(model.states)
    for first in model.quaternions:
        own = slice(first, first + 4)
        projection[own, own] -= _outer(state[own]) / (state[own] @ state[own])
    return projection


def _outer(vector: np.ndarray) -> np.ndarray:
    return np.outer(vector, vector)
