"""Profile-likelihood intervals: how far a parameter can go while everything else is refitted."""

import itertools

import numpy as np

from kbinn_tf.analysis.uncertainty import Uncertainty
from kbinn_tf.estimation.likelihood import Evaluation
from kbinn_tf.estimation.refinement import Refined
from kbinn_tf.estimation.scoring import maximise
from kbinn_tf.estimation.unknowns import Unknowns

# A parabola falls by 12.5 over five standard errors. A fall below 3 means that they are under half of the true ones.
FAR_ERRORS, _LEAST_FALL = 5, 3.0
_MAX_POINTS = 25
# A profile that is still flat at this multiple of the parameter's size is taken to stay flat.
_FAR = 1e3


def profile_interval(refined: Refined, uncertainty: Uncertainty, entry: int) -> tuple[float, float]:
    return _end(refined, uncertainty, entry, -1), _end(refined, uncertainty, entry, 1)


def distant_equal(refined: Refined, uncertainty: Uncertainty) -> np.ndarray | None:
    """Parameters of which one is FAR_ERRORS standard errors away, and that yet fit almost as well.

    Where there is one, the likelihood is a curved ridge that its curvature at the top does not describe.
    """
    unknowns, best = refined.likelihood.unknowns, refined.optimum.at
    for entry, side in itertools.product(range(len(uncertainty.std_error)), (-1, 1)):
        value = best.values[entry] + side * FAR_ERRORS * uncertainty.std_error[entry]
        if unknowns.lower[entry] < value < unknowns.upper[entry]:
            at = _refitted(refined, uncertainty, best.values, entry, value, 0.1)
            if at.log_posterior > best.log_posterior - _LEAST_FALL:
                return at.values[unknowns.parameters]
    return None


def _refitted(
    refined: Refined, uncertainty: Uncertainty, near: np.ndarray, entry: int, value: float, tolerance: float
) -> Evaluation:
    """The maximum with one parameter held at `value`."""
    unknowns, trial = refined.likelihood.unknowns, near.copy()
    trial[unknowns.parameters] = _carried(uncertainty, unknowns, near[unknowns.parameters], entry, value)
    fitted = unknowns.fitted & (np.arange(len(near)) != entry)
    return maximise(refined.likelihood, trial, fitted, tolerance, refined.optimum.at.information).at


def _end(refined: Refined, uncertainty: Uncertainty, entry: int, side: int) -> float:
    """Solves √(2·fall in log-likelihood) = quantile, which is nearly linear in the distance."""
    unknowns, best = refined.likelihood.unknowns, refined.optimum.at
    centre = best.values[entry]
    bound = float(unknowns.upper[entry] if side > 0 else unknowns.lower[entry])
    size = max(abs(centre), unknowns.scale[entry])
    room = min(abs(bound - centre) * (1 - 1 / _FAR), _FAR * size)
    target = uncertainty.quantile * uncertainty.inflation[entry]
    inside, outside, values = (0.0, 0.0), None, best.values
    # A leap to the bound would lose the ridge, and the failed refit would pass for the interval's end.
    distance = min(target * uncertainty.std_error[entry] / uncertainty.inflation[entry], size / 2, room / 2)
    for _ in range(_MAX_POINTS if room > 1e-3 * uncertainty.alone[entry] else 0):
        at = _refitted(refined, uncertainty, values, entry, centre + side * distance, 1e-3)
        root = float(np.sqrt(2 * max(best.log_posterior - at.log_posterior, 0.0)))
        if abs(root - target) < 0.01:
            return float(centre + side * min(distance * target / root, room))
        if root > target:
            outside = (distance, min(root, 10 * target))
        elif distance >= room:
            return bound
        else:
            inside, values = (distance, root), at.values
        if outside is None:
            # Towards a bound, each step covers at most two thirds of what is left.
            limit = abs(bound - centre) - (abs(bound - centre) - distance) / 3 if np.isfinite(bound) else np.inf
            distance = min(distance * min(1.02 * target / max(root, 1e-9), 3.0), limit, room)
        else:
            share = np.clip((target - inside[1]) / (outside[1] - inside[1]), 0.05, 0.95)
            distance = inside[0] + share * (outside[0] - inside[0])
    return bound if outside is None else float(centre + side * outside[0])


def _carried(
    uncertainty: Uncertainty, unknowns: Unknowns, parameters: np.ndarray, entry: int, value: float
) -> np.ndarray:
    """The parameters with one set to `value` and the others moved along with it, as far as their bounds allow."""
    slope = uncertainty.covariance[entry] / uncertainty.covariance[entry, entry]
    lower, upper = unknowns.lower[unknowns.parameters], unknowns.upper[unknowns.parameters]
    moved = parameters + slope * (value - parameters[entry])
    moved = np.clip(moved, parameters - 0.9 * (parameters - lower), parameters + 0.9 * (upper - parameters))
    moved[entry] = value
    return moved
