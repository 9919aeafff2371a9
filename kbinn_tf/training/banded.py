"""Normal equations that are banded in the units' weights, with a dense border for the parameters."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from kbinn_tf.networks.local import ACTIVE


class Solution(NamedTuple):
    kernel: np.ndarray  # [units, outputs]
    border: np.ndarray
    gain: float  # the fall in cost that the linear model predicts
    log_determinant: float


class NormalEquations:
    """Accumulates JᵀJ and Jᵀr for the cost ½‖r‖²."""

    def __init__(self, units: int, outputs: int, border: int) -> None:
        self._outputs, self._span = outputs, ACTIVE * outputs
        # Each unit's block row from its diagonal block on, with room for `solve` to shear it into a band.
        self._blocks = np.zeros((units, outputs, self._span + outputs))
        # The last column of the border is the residual.
        self._side = np.zeros((units, outputs, border + 1))
        self._corner = np.zeros((border + 1, border + 1))

    def add(self, first: np.ndarray, rows: np.ndarray, border: np.ndarray) -> None:
        """`rows` is [intervals, residuals, columns]: the active weights, the `border` entries, then the residual.

        `first` holds each interval's first unit, in rising order.
        """
        span, n = self._span, self._outputs
        gram = np.swapaxes(rows, 1, 2) @ rows
        columns = np.append(border, -1).astype(int)
        self._corner[np.ix_(columns, columns)] += gram[:, span:, span:].sum(axis=0)
        side = np.zeros((len(rows), span, len(self._corner)))
        side[:, :, columns] = gram[:, :span, span:]
        # Rising without a gap, the units are a slice, which NumPy adds to far faster than to a list.
        unbroken = first[-1] - first[0] == len(first) - 1
        for unit in range(ACTIVE):
            units = slice(first[0] + unit, first[-1] + unit + 1) if unbroken else first + unit
            own = slice(unit * n, (unit + 1) * n)
            self._blocks[units, :, : span - own.start] += gram[:, own, own.start : span]
            self._side[units] += side[:, own]

    def add_to_border(self, gradient: np.ndarray, curvature: np.ndarray) -> None:
        self._corner[:-1, :-1] += np.diag(curvature)
        self._corner[:-1, -1] += gradient

    def solve(self, kernel_damping: float, border_damping: float) -> Solution | None:
        """The damped Gauss-Newton step, or None if the matrix is not positive definite."""
        rows = [self._blocks[:, row, row : row + self._span] for row in range(self._outputs)]
        band = np.stack(rows, axis=1).reshape(-1, self._span)
        side = self._side.reshape(len(band), -1)
        band[:, 0] = band[:, 0] * (1 + 1e-13) + kernel_damping
        factor, failed = lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed or not np.isfinite(factor[0]).all():
            return None
        solved = lapack.dpbtrs(factor, side, lower=1)[0]
        reduced = self._corner[:-1] - side[:, :-1].T @ solved
        matrix = reduced[:, :-1] + np.diag(border_damping + 1e-12 * np.diag(self._corner)[:-1])
        sign, log_determinant = np.linalg.slogdet(matrix)
        if sign <= 0 or not np.isfinite(log_determinant):
            return None
        border = -np.linalg.solve(matrix, reduced[:, -1])
        kernel = -(solved[:, -1] + solved[:, :-1] @ border)
        gain = -(kernel @ side[:, -1] + border @ self._corner[:-1, -1]) / 2
        log_determinant += 2 * np.log(factor[0]).sum()
        return Solution(kernel.reshape(-1, self._outputs), border, float(gain), float(log_determinant))


def intervals_last(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array.transpose(*range(1, array.ndim), 0))


def intervals_first(array: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(array.transpose(-1, *range(array.ndim - 1)))
