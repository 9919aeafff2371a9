"""An unknown function on weights that differ from point to point, and its form as a spline.

It works on numbers of order one: value = size · core(weights, (argument − centre) / reach).
"""

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.equation import SMOOTH
from kbinn_tf.model import splines
from kbinn_tf.model.functions import BEND, Curve, Network

# The prior's standard deviation of what has no roughness, such as a straight line, in sizes of the function.
WIDE = 30.0
# The same for a bend. It is too small for any record to move.
_NO_LINE = 1e-6


class Form:
    """`settings` holds each output's size, then each argument's centre, then its reach."""

    kind: str  # as a result stores it
    inputs: int
    outputs: int
    weights: np.ndarray  # the guess
    least: np.ndarray
    settings: np.ndarray
    # The prior's roots [rank, weights]: one for each scale that the data chooses, and one that only has to be wide.
    shrunk: list[np.ndarray]
    loose: np.ndarray
    learnt: bool  # whether the guess is from a fit. The prior is then around zero, or that fit's data would count twice
    output_of: np.ndarray | None  # which output each weight scales, or −1. None if the function must not be rescaled

    def __init__(self, declared: Curve | Network) -> None:
        self.declared = declared

    def __call__(self, weights: tf.Tensor, settings: tf.Tensor, arguments: tf.Tensor) -> tf.Tensor:
        """[outputs, points]. Each argument has the points last."""
        size, centre, reach = tf.split(settings, [self.outputs, self.inputs, self.inputs])
        return size * self.core(weights, (arguments - centre) / reach)

    def core(self, weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        raise NotImplementedError


class Spline(Form):
    kind = "curve"

    def __init__(self, curve: Curve) -> None:
        super().__init__(curve)
        self.inputs = 1
        self.outputs = 1
        self.shape = None if curve.shape == BEND else curve.shape
        self.learnt = hasattr(curve.guess, "visited")
        values = splines.guessed_values(curve.name, curve.guess, curve.over, self.shape)
        size = float(abs(values).max()) or 1.0
        self.weights = splines.weights_through(values / size, self.shape)
        self.least = splines.least_weights(self.shape)
        self.settings = np.array([size, *splines.range_of(curve.over, self.shape)])
        bends, self.loose = splines.penalty_roots(self.shape)
        self.shrunk = [bends]
        if curve.shape == BEND:
            self.loose = self.loose * WIDE / _NO_LINE
        self.output_of = np.zeros(len(self.weights), int)

    def core(self, weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """Four B-splines act at any point, one of every fourth. So four coefficients are chosen, and not 36 weighed."""
        with tf.name_scope(SMOOTH):
            coefficients = tf.constant(splines.coefficients_by_weight(self.shape)) @ weights if self.shape else weights
            place = (z + 1) * (splines.PIECES / 2)
            inside = tf.minimum(tf.maximum(place, 0.0), float(splines.PIECES))
            offset = inside + (1.0 - np.arange(4))[:, None]
            group = tf.floor(offset / 4 + 0.5)
            groups = np.arange(splines.COEFFICIENTS / 4)[:, None, None]
            by_group = tf.reshape(coefficients, [len(groups), 4, -1])
            chosen = tf.reduce_sum(tf.where(tf.equal(group, groups), by_group, np.float64(0)), 0)
            distance = tf.abs(offset - 4 * group)
            far = 2 - distance
            near = tf.maximum(1 - distance, 0.0)
            value = tf.reduce_sum(chosen * (far * far * far - 4 * near * near * near), 0, keepdims=True) / 6
            slopes = (coefficients[2] - coefficients[0]) / 2, (coefficients[-1] - coefficients[-3]) / 2
            # Also for a positive curve. Cut off at zero, a growth rate would trap a state that noise takes below it.
            return value + tf.where(place < 0, *slopes) * (place - inside)
