"""How well a stream's filter is doing, for the exported graph and the compiled one alike."""

import math
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

# As in the robust likelihood of a fit.
_TAIL = 2e-3
# A filter has lost track if most of at least so many measured values are this many standard deviations off.
_FEWEST_VALUES = 50
_FAR = 10.0


class Health(NamedTuple):
    """By row and stream."""

    log_density: Any
    measured: Any  # how many outputs were sampled
    far: Any  # how many of them were nowhere near the prediction
    broken: Any  # 1 where the belief is not finite or has a negative variance


def health_of(rows: list[tf.Tensor], outputs: tf.Tensor, robust: bool) -> Health:
    """From the means, covariances, innovations and their variances, each with the rows first and the streams last."""
    mean, covariance, innovation, variance = rows
    measured = ~tf.math.is_nan(outputs)
    squared = tf.square(innovation) / variance
    density = -(squared + math.log(2 * math.pi)) / 2
    if robust:
        tail = tf.math.log(_TAIL / math.pi / (1 + squared))
        density = tail + tf.math.softplus(density - tail)
    density = tf.reduce_sum(tf.where(measured, density - tf.math.log(variance) / 2, tf.zeros_like(density)), 1)
    # The sum is NaN or infinite if any entry is, since the identity's zeros multiply the others.
    diagonal = tf.reduce_sum(covariance * np.eye(mean.shape[1])[:, :, None], 2)
    sound = tf.reduce_all(tf.math.is_finite(mean + diagonal) & (diagonal >= 0), 1) & tf.math.is_finite(density)

    def count(flags: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(tf.cast(flags, tf.float64), 1)

    return Health(density, count(measured), count(squared > _FAR**2), tf.cast(~sound, tf.float64))


def is_ok(total: Health) -> Any:
    """From the sums over a stream's rows, as tensors or arrays."""
    return (total.broken < 1) & ((total.measured < _FEWEST_VALUES) | (2 * total.far <= total.measured))
