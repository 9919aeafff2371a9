"""Levenberg-Marquardt steps on a local network's weights and the free parameters."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from kbinn_tf.training.banded import NormalEquations

# Weights and parameters are of order one, so this bounds how far a linearisation is trusted.
_LONGEST_PARAMETER_STEP = 1.5
_LONGEST_WEIGHT_STEP = 30.0


class Objective(Protocol):
    def evaluate(self, kernel: np.ndarray, free: np.ndarray) -> Any:
        """The point with everything that the next two need."""

    def cost(self, point: Any) -> float: ...

    def normal_equations(self, point: Any) -> NormalEquations: ...


class Descent(NamedTuple):
    point: Any
    costs: list[float]
    log_determinant: float


def minimise(objective: Objective, point: Any, steps: int, tolerance: float, relative: float = 1e-3) -> Descent:
    """Stops when a step promises less than `tolerance`, or less than the share `relative` of the cost."""
    costs, damping, log_determinant = [objective.cost(point)], 1e-5, np.inf
    for _ in range(steps if np.isfinite(costs[0]) else 0):
        cost, equations = costs[-1], objective.normal_equations(point)
        enough = max(tolerance, relative * abs(cost))
        shrink = 1.0
        for _ in range(10):
            # Marquardt's diagonal would freeze the smooth modes, whose curvature is tiny beside it.
            weight = damping * (abs(cost) + 1)
            solution = equations.solve(weight / point.kernel.size, weight)
            if solution is None:
                damping *= 100
                continue
            log_determinant = solution.log_determinant
            if solution.gain < enough and damping <= 1e-3:
                return Descent(point, costs, log_determinant)
            length = shrink / max(1.0, np.abs(solution.kernel).max() / _LONGEST_WEIGHT_STEP)
            if length * np.abs(solution.border).max(initial=0) > _LONGEST_PARAMETER_STEP and damping < 1:
                damping *= 10
                continue
            trial = objective.evaluate(point.kernel + length * solution.kernel, point.free + length * solution.border)
            if (trial_cost := objective.cost(trial)) < cost:
                break
            damping, shrink = damping * 4, shrink / 2.5
        else:
            return Descent(point, costs, log_determinant)
        point, damping = trial, max(damping / 10, 1e-9) if shrink == 1 else damping
        costs.append(trial_cost)
        if cost - trial_cost < enough and shrink < 1:
            return Descent(point, costs, log_determinant)
    return Descent(point, costs, log_determinant)
