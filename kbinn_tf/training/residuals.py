"""The equations of the extended Kalman-Bucy filter, which both architectures are trained to satisfy.

Arrays have the points first.
"""

import tensorflow as tf
import tensorflow_probability as tfp


def mean_residual(rate: tf.Tensor, dynamics: tf.Tensor, gain: tf.Tensor, innovation: tf.Tensor) -> tf.Tensor:
    """L1: ξ' − f − K(y − g)."""
    return rate - dynamics - tf.reduce_sum(gain * innovation[:, None], 2)


def riccati_rate(covariance: tf.Tensor, jacobian: tf.Tensor, information: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
    """Aψ + ψAᵀ − ψCᵀR̂⁻¹Cψ + Q̂, which L2 compares with ψ'."""
    drift = jacobian @ covariance
    return drift + tf.linalg.matrix_transpose(drift) - covariance @ information @ covariance + noise


def covariance_rate(factor: tf.Tensor, factor_rate: tf.Tensor) -> tf.Tensor:
    """ψ' for ψ = UUᵀ."""
    half = tf.matmul(factor_rate, factor, transpose_b=True)
    return half + tf.linalg.matrix_transpose(half)


def output_cost(innovation: tf.Tensor, std: tf.Tensor) -> tf.Tensor:
    """L3: the negative Gaussian log-likelihood of each output."""
    return -tfp.distributions.Normal(tf.zeros_like(std), std).log_prob(innovation)
