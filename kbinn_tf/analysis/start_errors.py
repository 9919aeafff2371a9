"""The standard errors of the records' starts."""

import numpy as np

from kbinn_tf.analysis.fit import Fit


def start_errors(fit: Fit) -> np.ndarray:
    """[records, states]: 0 for a start that is exact, and NaN for a steady one that rests on an unknown one.

    The variance is V + BΣBᵀ: the smoother's with the parameters known, and what their covariance Σ adds as the start
    follows them by B. The likelihood gives an unknown start a spread S, which the smoother takes for a prior. Without
    that prior, V becomes V + V(S − V)⁻¹V.
    """
    problem, unknowns, free = fit.problem, fit.refined.likelihood.unknowns, fit.problem.free
    information = fit.refined.optimum.at.information
    values, jacobians = problem.starts.linearised(free.by_record(fit.parameters))
    errors = np.zeros(values.shape)
    for record, view in enumerate(fit.views):
        assert view.start_covariance is not None
        own, unknown = free.index[record, free.columns], problem.starts.unknown[record]
        variance, slopes = np.diag(view.start_covariance).copy(), jacobians[record][:, free.columns]
        if unknown.any():
            entries, spread = unknowns.initial_entries[record, unknown], view.start.variance[unknown]
            if spread.all():
                shares, axes = np.linalg.eigh(view.start_covariance[np.ix_(unknown, unknown)] / _outer(spread**0.5))
                variance[unknown] = spread * (axes**2 @ (shares / np.maximum(1 - shares, 1e-15)))
            scale = np.maximum(np.diag(information)[entries], 1e-300) ** -0.5
            inverse = np.linalg.pinv(information[np.ix_(entries, entries)] * _outer(scale), 1e-10) * _outer(scale)
            variance[unknown] += np.diag(inverse) * (not spread.all())
            slopes[unknown] = -inverse @ information[np.ix_(entries, own)]
        variance += np.sum(slopes @ fit.posterior.covariance[np.ix_(own, own)] * slopes, axis=1)
        errors[record] = np.where(unknown | np.isfinite(values[record]), np.sqrt(np.maximum(variance, 0)), np.nan)
    return errors


def _outer(vector: np.ndarray) -> np.ndarray:
    return np.outer(vector, vector)
