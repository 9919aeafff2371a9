"""A delay as a few states: the history at Radau's points, moved along by the derivative of its polynomial.

The history m(s, t) = x(t − sτ) obeys τ·∂m/∂t = −∂m/∂s, with m(0, t) = x(t). Collocation at the N right Radau points of
(0, 1] turns that into N equations (Breda, Diekmann, Gyllenberg, Scarabel and Vermiglio, SIAM J. Appl. Dyn. Syst. 15,
2016, use Chebyshev's). From x to the last point, their transfer function is Padé's (N − 1, N) approximant of e^(−sτ),
as the stability function of the Radau IIA method is (Hairer and Wanner, Solving ODEs II, section IV.5). It is stable at
every order, and from N = 4 on it is within 1% up to ωτ = N − 1.
"""

import functools

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_jacobi


@functools.cache
def points(order: int) -> np.ndarray:
    """[order + 1], as shares of the delay. The first is 0, for the present state, and the last is 1."""
    return np.r_[0.0, (roots_jacobi(order - 1, 1, 0)[0] + 1) / 2, 1.0]


@functools.cache
def transport(order: int) -> np.ndarray:
    """[order, order + 1]: τ times the history's rates, from its values at all the points."""
    slopes = 2 * legendre.legval(2 * points(order)[1:] - 1, legendre.legder(np.eye(order + 1))).T
    return -slopes @ _coefficients(order)


def resampling(order: int, other: int) -> np.ndarray:
    """[other, order + 1]: the history at the points of another order."""
    return legendre.legvander(2 * points(other)[1:] - 1, order) @ _coefficients(order)


def transfer(order: int, s_times_delay: np.ndarray) -> np.ndarray:
    """What stands for e^(−sτ)."""
    matrices = s_times_delay[..., None, None] * np.eye(order) - transport(order)[:, 1:]
    driving = np.broadcast_to(transport(order)[:, :1], (*s_times_delay.shape, order, 1))
    return np.linalg.solve(matrices, driving)[..., -1, 0]


def unresolved(values: np.ndarray) -> float:
    """For values [rows, order + 1]: the RMS of the two highest Legendre terms, as a share of the values' spread."""
    highest = values @ _coefficients(values.shape[1] - 1)[-2:].T
    return float(np.sqrt(np.mean(highest**2)) / max(values.std(), 1e-6 * abs(values).max(), 1e-300))


@functools.cache
def _coefficients(order: int) -> np.ndarray:
    return np.linalg.inv(legendre.legvander(2 * points(order) - 1, order))
