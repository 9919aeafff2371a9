"""Twins of a solution: two states in a chain that exchange their rates, or two hidden ones their roles.

A twin fits about as well as the solution, so no test of the fit can hint at it. It is sought in the equations instead.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import least_squares

from kbinn_tf.analysis.fit import Fit
from kbinn_tf.estimation.likelihood import Likelihood
from kbinn_tf.estimation.scoring import maximise
from kbinn_tf.graph.linearisation import Linearisation
from kbinn_tf.problem.parameters import NUDGE
from kbinn_tf.problem.probes import or_one, rms
from kbinn_tf.problem.problem import linearise_at

_PROBES = 3
# Two maxima are equivalent if their log-likelihoods differ by less.
_EXACT = 1e-5
_NEAR = 0.2
# The weight of keeping the other states' rates, which may share parameters with the exchanged ones.
_KEEPING = 0.03
_ROLE_PROBES = 12
_MOST_PAIRS = 10


def twins_of(fit: Fit) -> Iterator[np.ndarray]:
    """All the unknowns, near each twin."""
    yield from (_settled_at(fit, twin) for twin in _exchanged_rates(fit))
    yield from _exchanged_roles(fit)


def in_order_of_guesses(likelihood: Likelihood, values: np.ndarray) -> np.ndarray:
    """With parameters that can change places, such as a polynomial's roots, in the order of their guesses."""
    unknowns = likelihood.unknowns
    free = likelihood.problem.free
    pairs = np.array(list(itertools.combinations(np.flatnonzero(free.main)[:_MOST_PAIRS], 2)), int).reshape(-1, 2)
    while len(crossed := pairs[(np.diff(values[pairs]) * np.diff(free.guess[pairs]))[:, 0] < 0]):
        lanes = np.array([values[_swapped(len(values), tuple(pair))] for pair in crossed])
        lanes = lanes[np.all((unknowns.lower <= lanes) & (lanes <= unknowns.upper), axis=1)]
        # Apart, since lanes share their budget of substeps, and one that diverges would take the others with it.
        height = likelihood.compare(values[None])[0]
        same = (lane for lane in lanes if abs(likelihood.compare(lane[None])[0] - height) < _EXACT)
        swapped = next(same, None)
        if swapped is None:
            break
        values = swapped
    return values


def _exchanged_rates(fit: Fit) -> list[np.ndarray]:
    """Parameters that swap the entries on the diagonal of A for a hidden state and one that it feeds.

    In a plain linear chain that leaves the eigenvalues as they are. With side branches or curvature it nearly does.
    """
    problem = fit.problem
    view = fit.views[0]
    free = fit.problem.free
    rows = view.series.spread(_PROBES)

    def point(moves: np.ndarray) -> tuple[np.ndarray, ...]:
        """The probes under each row of moves, which has one for each declared parameter."""
        parameters = free.with_lanes(free.bounds.constrain(start + moves[:, free.owner] * ~free.weights)[0])[0]
        tiled = np.tile(rows, len(moves))
        return view.mean[tiled], view.series.inputs[tiled], np.repeat(parameters, len(rows), 0), view.series.time[tiled]

    def jacobian(moves: np.ndarray) -> np.ndarray:
        return np.nan_to_num(linearise_at(problem.model.dynamics, *point(moves)).state, posinf=0.0, neginf=0.0)

    def misfits(moves: np.ndarray) -> np.ndarray:
        decay = np.einsum("kii->ki", jacobian(moves)).reshape(len(moves), len(rows), -1)
        return (np.log(np.fmax(decay / wanted, 1e-30)) * weights)[..., decaying].reshape(len(moves), -1)

    start = free.bounds.release(fit.parameters)
    still = np.zeros((1, len(free.columns)))
    present = jacobian(still)
    twins: list[np.ndarray] = []
    rates = np.einsum("kii->ki", present)
    links = present.any(axis=0)
    decaying = np.all(rates < 0, axis=0) & ~problem.model.dependent
    unread = ~linearise_at(problem.model.measurement, *point(still)).state.any(axis=(0, 1))
    for pair in np.argwhere(links & ~links.T & np.outer(decaying, decaying & unread)):
        if np.allclose(rates[:, pair[0]], rates[:, pair[1]], rtol=_NEAR, atol=0):
            continue
        wanted = rates.copy()
        weights = decaying * _KEEPING
        wanted[:, pair] = rates[:, pair[::-1]]
        weights[pair] = 1.0
        found = _least_squares(misfits, len(free.columns), "dogbox")
        twin = free.bounds.constrain(start + found.x[free.owner] * ~free.weights)[0]
        if abs(found.fun).max() < _NEAR and not any(np.allclose(twin, each, rtol=_NEAR, atol=0) for each in twins):
            twins.append(twin)
    return twins


def _least_squares(misfits: Callable[[np.ndarray], np.ndarray], size: int, method: str) -> Any:
    """From zero. `misfits` takes many points at once, which makes a Jacobian as cheap as a value."""

    def pulled(points: np.ndarray) -> np.ndarray:
        # A pull below what counts as exact, or the parameters that the probes do not feel would wander far.
        return np.hstack([misfits(points), _EXACT / 30 * points])

    def jacobian(point: np.ndarray) -> np.ndarray:
        values = pulled(point + NUDGE * np.eye(size + 1, size, -1))
        return (values[1:] - values[0]).T / NUDGE

    return least_squares(lambda point: pulled(point[None])[0], np.zeros(size), jacobian, method=method, max_nfev=25)


def _settled_at(fit: Fit, twin: np.ndarray) -> np.ndarray:
    """All the unknowns, fitted around the exchanged rates. Left free at once, those would slide back."""
    likelihood, optimum = fit.refined
    own = likelihood.unknowns.parameters
    values = optimum.at.values.copy()
    fitted = optimum.fitted.copy()
    values[own] = twin
    fitted[own] = np.isclose(twin, fit.parameters, rtol=_EXACT, atol=0)
    return maximise(likelihood.rough, values, fitted & ~likelihood.unknowns.variances).at.values


def _exchanged_roles(fit: Fit) -> Iterator[np.ndarray]:
    """Two states that no output reads, each rescaled and put in the other's place, as two lags in parallel."""
    problem = fit.problem
    view = fit.views[0]
    free = fit.problem.free
    model = problem.model
    rows = view.series.spread(_ROLE_PROBES)
    own = np.flatnonzero(~model.dependent).tolist()
    if len(own) - len(model.read_states or ()) < 2 or free.weights.any():
        return

    def equations(x: np.ndarray, parameters: np.ndarray) -> list[Linearisation]:
        """For states [sets, probes, states] and parameters [sets, free]. The results have the sets' probes in a row."""
        tiled = np.tile(rows, len(x))
        values = np.repeat(free.with_lanes(parameters)[0], len(rows), 0)
        point = np.concatenate(x), view.series.inputs[tiled], values, view.series.time[tiled]
        return [linearise_at(function, *point) for function in (model.dynamics, model.measurement)]

    x = view.mean[rows]
    start = free.bounds.release(fit.parameters)
    f, g = equations(x[None], fit.parameters[None])
    links = f.state.any(axis=0)
    read = g.state.any(axis=0)
    sizes = or_one(rms(x))
    present = np.hstack([f.value, g.value])
    units = or_one(rms(present))

    def misfits(order: np.ndarray, scale: np.ndarray, moves: np.ndarray) -> np.ndarray:
        scales = np.tile(scale, (len(moves), 1, 1))
        scales[:, 0, order != np.arange(len(order))] *= np.exp(moves[:, :2])
        moved = equations(x[:, order] * scales, free.bounds.constrain(start + moves[:, 2:][:, free.owner])[0])
        rates, outputs = (each.value.reshape(len(moves), len(rows), -1) for each in moved)
        errors = (np.dstack([(rates / scales)[..., order], outputs]) - present) / units
        return np.nan_to_num(errors.reshape(len(moves), -1), nan=1e3, posinf=1e3, neginf=-1e3)

    orders = [_swapped(model.states, pair) for pair in itertools.combinations(own, 2)]
    alike = [each for each in orders if (links[np.ix_(each, each)] == links).all() and (read[:, each] == read).all()]
    for order in alike[:_MOST_PAIRS]:
        pair = order != np.arange(len(order))
        for signs in itertools.product((1, -1), repeat=2):
            scale = np.ones(len(order))
            scale[pair] = signs
            scale *= 1.0 if read[:, pair].any() else sizes / sizes[order]
            found = _least_squares(functools.partial(misfits, order, scale), 2 + len(free.columns), "trf")
            if abs(found.fun).max() < _EXACT:
                scale[pair] *= np.exp(found.x[:2])
                yield _relabelled(fit, free.bounds.constrain(start + found.x[2:][free.owner])[0], order, scale)
                break


def _swapped(size: int, pair: tuple[int, int]) -> np.ndarray:
    order = np.arange(size)
    order[list(pair)] = pair[::-1]
    return order


def _relabelled(fit: Fit, parameters: np.ndarray, order: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The unknowns, with the starts and the noises carried over to the states' new places."""
    unknowns = fit.refined.likelihood.unknowns
    start = fit.views[0].start
    values = fit.refined.optimum.at.values.copy()
    initial = np.array([view.mean[0] for view in fit.views])
    values[unknowns.parameters] = parameters
    values[unknowns.process] = (start.process_variance[order] * scale**2)[np.isnan(fit.problem.process_variance)]
    values[unknowns.initial] = (initial[:, order] * scale)[fit.problem.starts.unknown]
    values[unknowns.spread] = (start.variance[order] * scale**2)[np.isnan(fit.problem.starts.variance).any(axis=0)]
    return np.clip(values, unknowns.lower, unknowns.upper)
