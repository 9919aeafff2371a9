"""Networks with one hidden layer of cubic B-spline units.

Only four units are active at any time, which makes the normal equations of training banded.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy.interpolate import BSpline

ACTIVE = 4


@dataclass(frozen=True, eq=False)
class Grid:
    """The intervals between the knots of all records, one record after another."""

    left: np.ndarray  # [intervals]
    width: np.ndarray
    record: np.ndarray
    first: np.ndarray  # the first of the interval's active units
    pieces: np.ndarray  # [intervals, power, unit]: the active units as polynomials in the position, 0 to 1
    centres: np.ndarray  # [units], the time that each unit stands for
    unit_record: np.ndarray

    @classmethod
    def from_knots(cls, knots_by_record: Sequence[np.ndarray]) -> "Grid":
        """A knot given three times lets the slope jump there."""
        nodes = (np.arange(ACTIVE) + 0.5) / ACTIVE
        to_powers = np.linalg.inv(np.vander(nodes, increasing=True))
        parts, units = [], 0
        for record, inner in enumerate(knots_by_record):
            knots = np.pad(inner, ACTIVE - 1, mode="edge")
            opening = np.flatnonzero(np.diff(knots) > 0)
            left, width = knots[opening], np.diff(knots)[opening]
            points = (left - knots[0])[:, None] + width[:, None] * nodes
            values = BSpline.design_matrix(points.ravel(), knots - knots[0], 3).data.reshape(-1, ACTIVE, ACTIVE)
            centres = (knots[1:-3] + knots[2:-2] + knots[3:-1]) / 3
            labels, unit_labels = np.full(len(left), record), np.full(len(centres), record)
            parts.append((left, width, labels, units + opening - 3, to_powers @ values, centres, unit_labels))
            units += len(centres)
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def units(self) -> int:
        return len(self.centres)

    @property
    def openings(self) -> np.ndarray:
        """The first interval of each record."""
        return np.flatnonzero(np.diff(self.record, prepend=-1))

    def of_record(self, record: int) -> slice:
        return slice(*np.searchsorted(self.record, [record, record + 1]))

    def active_weights(self, kernel: np.ndarray) -> np.ndarray:
        """[intervals, ACTIVE, outputs]."""
        return kernel[self.first[:, None] + np.arange(ACTIVE)]


def activations(position: tf.Tensor, pieces: tf.Tensor) -> tf.Tensor:
    """The active units [..., ACTIVE] at positions [..., 1] within their intervals."""
    constant, linear, square, cube = tf.unstack(pieces, ACTIVE, axis=-2)
    return constant + position * (linear + position * (square + position * cube))


class LocalNetwork(keras.Model):
    """Time [points] to outputs [points, outputs]."""

    def __init__(self, grid: Grid, kernel: np.ndarray, name: str) -> None:
        super().__init__(dtype="float64", name=name)
        self.grid = grid
        self.kernel = self.add_weight(shape=kernel.shape, initializer=lambda *_, **__: kernel, name="kernel")
        self.built = True

    def call(self, time: tf.Tensor, record: int = 0) -> Any:
        grid, own = self.grid, self.grid.of_record(record)
        interval = tf.maximum(tf.searchsorted(tf.constant(grid.left[own]), time, side="right") - 1, 0)
        left, width, first, pieces = (
            tf.gather(array[own], interval) for array in (grid.left, grid.width, grid.first, grid.pieces)
        )
        hidden = activations(((time - left) / width)[:, None], pieces)
        return tf.reduce_sum(hidden[:, :, None] * tf.gather(self.kernel, first[:, None] + np.arange(ACTIVE)), 1)
