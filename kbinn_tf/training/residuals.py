"""The equations of the extended Kalman-Bucy filter, which both architectures are trained to satisfy.

Arrays have the points first.
"""

from typing import TypeVar

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from kbinn_tf.graph.algebra import LARGE

Array = TypeVar("Array", np.ndarray, tf.Tensor)
flipped = tf.linalg.matrix_transpose


def times(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """The matrix product. A fixed batch is being compiled, and there XLA calls a kernel for each small matrix."""
    if left.shape[0] is None or left.shape[-1] >= LARGE:
        return left @ right
    return tf.reduce_sum(tf.expand_dims(left, -1) * tf.expand_dims(right, -3), -2)


def mean_residual(rate: Array, dynamics: Array, gain: Array, innovation: Array) -> Array:
    """L1: ξ' − f − K(y − g)."""
    return rate - dynamics - (gain @ innovation[..., None])[..., 0]


def riccati_rate(covariance: tf.Tensor, jacobian: tf.Tensor, information: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Aψ + ψAᵀ − ψCᵀR̂⁻¹Cψ + Q̂, which L2 compares with ψ'."""
    drift = times(jacobian, covariance)
    return drift + flipped(drift) - times(times(covariance, information), covariance) + noise


def covariance_rate(factor: tf.Tensor, factor_rate: tf.Tensor) -> tf.Tensor:
    """ψ' for ψ = UUᵀ."""
    half = times(factor_rate, flipped(factor))
    return half + flipped(half)


def output_cost(innovation: tf.Tensor, std: tf.Tensor) -> tf.Tensor:
    """L3: the negative Gaussian log-likelihood of each output."""
    return -tfp.distributions.Normal(tf.zeros_like(std), std).log_prob(innovation)
