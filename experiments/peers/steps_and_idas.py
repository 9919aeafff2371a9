"""SciPy's least squares over the method of steps for a delay, and over CasADi's IDAS for a constraint.

Both have the relative tolerance 1e-6, and give the values with their standard errors.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

_TOLERANCE = 1e-6


def by_steps(
    rate: Callable[[float, float], float], history: float, delay: float, time: np.ndarray, tolerance: float = _TOLERANCE
) -> np.ndarray:
    """x' = rate(x, x(t − delay)) from t = 0, one delay at a time, each reading the dense output of the last."""

    def earlier(_: float) -> Any:
        return [history]

    path = np.full(len(time), history)
    state = [history]
    for start in np.arange(0.0, time[-1], delay):
        span = start, min(start + delay, time[-1])
        piece = solve_ivp(
            lambda t, x, earlier=earlier: rate(x[0], earlier(t - delay)[0]),
            span,
            state,
            dense_output=True,
            rtol=tolerance,
            atol=tolerance / 100,
        )
        own = (time > span[0]) & (time <= span[1])
        if own.any():
            path[own] = piece.sol(time[own])[0]
        earlier = piece.sol
        state = piece.y[:, -1]
    return path


def fitted(errors: Callable[..., np.ndarray], guess: Any, jacobian: Any = "2-point") -> tuple[np.ndarray, np.ndarray]:
    """Of positive parameters. A difference must be wide beside the integrator's error."""
    found = least_squares(errors, guess, jacobian, bounds=(0, np.inf), x_scale=np.array(guess), diff_step=1e-4)
    variance = 2 * found.cost / (len(found.fun) - len(guess))
    return found.x, np.sqrt(variance * np.diag(np.linalg.inv(found.jac.T @ found.jac)))


def blood_cells(values: Any, time: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
    growth, loss, delay = values
    return by_steps(lambda n, past: growth * past / (1 + past**10) - loss * n, 0.6, delay, time, tolerance)


def fit_blood_cells(time: np.ndarray, samples: np.ndarray, guess: Any) -> tuple[np.ndarray, np.ndarray]:
    return fitted(lambda values: blood_cells(values, time) - samples, guess)


@functools.cache
def _discharge(time: tuple[float, ...]) -> tuple[Any, Any]:
    """The voltages and then the currents, and their Jacobian by IDAS's sensitivities, from the parameters."""
    import casadi

    voltage, current = (casadi.SX.sym(name) for name in "vi")
    values = casadi.SX.sym("p", 3)
    capacity, resistance, thermal = casadi.vertsplit(values)
    residual = voltage - resistance * current - thermal * casadi.log(1 + current / 0.01)
    problem = {"x": voltage, "z": current, "p": values, "ode": -current / capacity, "alg": residual}
    options = {"reltol": _TOLERANCE, "abstol": _TOLERANCE / 100}
    integrator = casadi.integrator("discharge", "idas", problem, 0.0, list(time), options)
    given = casadi.MX.sym("p", 3)
    # IDAS does not find the first current by itself.
    finder = casadi.rootfinder("first", "newton", {"x": current, "p": casadi.vertcat(voltage, values), "g": residual})
    run = integrator(x0=5.0, z0=finder(0.0, casadi.vertcat(5.0, given)), p=given)
    outputs = casadi.horzcat(run["xf"], run["zf"]).T
    slopes = casadi.jacobian(outputs, given)
    return casadi.Function("outputs", [given], [outputs]), casadi.Function("slopes", [given], [slopes])


def fit_discharge(time: np.ndarray, samples: np.ndarray, guess: Any) -> tuple[np.ndarray, np.ndarray]:
    outputs, slopes = _discharge(tuple(time.tolist()))
    return fitted(lambda values: outputs(values).full().ravel() - samples, guess, lambda values: slopes(values).full())
