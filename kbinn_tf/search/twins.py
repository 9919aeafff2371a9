"""Exact twins of a solution: two states in a chain that exchange their rates of decay.

A twin fits as well as the solution, so no test of the fit can hint at it. It is looked for in the equations instead.
"""

import itertools

import numpy as np
from scipy.optimize import least_squares

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.estimation.scoring import maximise
from kbinn_tf.problem.problem import linearise_at

_PROBES = 3
_EXACT = 1e-5


def exchanged_rates(fit: Fit) -> list[np.ndarray]:
    """Parameters that swap two entries on the diagonal of A, where that leaves its eigenvalues as they are."""
    problem, view, free = fit.problem, fit.views[0], fit.problem.free
    rows = view.series.spread(_PROBES)

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        point = view.mean[rows], view.series.inputs[rows], free.by_record(parameters)[0], view.series.time[rows]
        return np.nan_to_num(linearise_at(problem.model.dynamics, *point).state, posinf=0.0, neginf=0.0)

    def decay(released: np.ndarray) -> np.ndarray:
        return np.einsum("kii->ki", jacobian(free.bounds.constrain(released)[0]))

    present, start, twins = jacobian(fit.parameters), free.bounds.release(fit.parameters), []
    rates = np.einsum("kii->ki", present)
    # Only a state that feeds nothing back into itself has its own entry as an eigenvalue.
    gaps = abs(np.linalg.eigvals(present)[:, :, None] - rates[:, None]).min(axis=1)
    own = np.flatnonzero(np.all(gaps < _EXACT * -rates, axis=0))
    for pair in map(list, itertools.combinations(own, 2)):
        if not present[:, pair, pair[::-1]].any() or np.allclose(
            rates[:, pair[0]], rates[:, pair[1]], rtol=_EXACT, atol=0
        ):
            continue
        wanted = rates.copy()
        wanted[:, pair] = rates[:, pair[::-1]]
        found = least_squares(
            lambda move, wanted: np.log(np.fmax(decay(start + move)[:, own] / wanted[:, own], 1e-30)).ravel(),
            0 * start,
            args=(wanted,),
            method="dogbox",
            max_nfev=20,
        )
        if abs(found.fun).max() < _EXACT:
            twins.append(free.bounds.constrain(start + found.x)[0])
    return twins


def settled_at(fit: Fit, twin: np.ndarray) -> np.ndarray:
    """All the unknowns, fitted around the exchanged rates. Left free at once, those would slide back."""
    likelihood, optimum = fit.refined
    own, values, fitted = likelihood.unknowns.parameters, optimum.at.values.copy(), optimum.fitted.copy()
    values[own], fitted[own] = twin, np.isclose(twin, fit.parameters, rtol=_EXACT, atol=0)
    return maximise(likelihood.rough, values, fitted & ~likelihood.unknowns.variances).at.values
