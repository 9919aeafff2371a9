"""J = α₁L₁ + α₂L₂ + α₃L₃ and its terms, for every architecture. Arrays have the points first.

The residuals are those of the extended Kalman-Bucy filter (Nagel and Huber, section IV-B). L₁ and L₂ measure them in
one of two ways: by norms in the user's units, as printed, or as squares in units of what each may be off by, which
suits second-order steps and needs no tuning. L₃ is the same in both.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from kbinn_tf.base.options import Options
from kbinn_tf.graph.algebra import LARGE

flipped = tf.linalg.matrix_transpose
# The two residuals of an interval enter L₁ as their sum and a tenth of their difference. The units can always meet
# the sum. The difference is mostly their own approximation error, and shrinking that would bias the parameters.
SUM_AND_DIFFERENCE = np.array([[1.0, 1.0], [0.1, -0.1]]) / np.sqrt(2)
# L₂'s unit: the share of ψ by which it may miss its equation over one interval.
COVARIANCE_TOLERANCE = 1e-3


class Terms(NamedTuple):
    """L₁, L₂ and L₃, or their weights."""

    l1: Any
    l2: Any
    l3: Any

    def named(self) -> dict[str, float]:
        return {name.upper(): float(value) for name, value in self._asdict().items()}


def alpha_of(options: Options) -> Terms:
    return Terms(float(options.alpha1), float(options.alpha2), float(options.alpha3))


def total(terms: Terms, alpha: Terms) -> Any:
    """J."""
    return alpha.l1 * terms.l1 + alpha.l2 * terms.l2 + alpha.l3 * terms.l3


def mean_residual(rate: Any, dynamics: Any, gain: Any, innovation: Any) -> Any:
    """ξ' − f − K(y − g)."""
    return rate - dynamics - (gain @ innovation[..., None])[..., 0]


def covariance_residual(
    factor: tf.Tensor, factor_rate: tf.Tensor, jacobian: tf.Tensor, information: tf.Tensor, noise: tf.Tensor
) -> tf.Tensor:
    """ψ' − (Aψ + ψAᵀ − ψCᵀR̂⁻¹Cψ + Q̂), for ψ = UUᵀ."""
    damping = times(times(factor, factor, flip=True), information / -2)
    excess = tf.add_n([factor_rate, -times(tf.add_n([jacobian, damping]), factor)])
    # Sums by add_n do not broadcast, which keeps their gradients short.
    return tf.add_n([times(excess, factor, flip=True), times(factor, excess, flip=True), -noise])


def printed_term(residual: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
    """L₁ or L₂ as printed: the norm of the error at the start, and the mean norm of the points' residuals."""
    # The constant gives a norm a gradient at zero.
    norms = tf.sqrt(tf.reduce_sum(residual**2, list(range(1, len(residual.shape)))) + 1e-24)
    return tf.sqrt(tf.reduce_sum(start**2) + 1e-24) + tf.reduce_mean(norms)


def mean_term(squares: tf.Tensor, tolerated: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
    """L₁ = ½ Σ c·log(1 + r²/c) + ½‖ξ(0) − x₀‖², from weighted residuals.

    Under Cauchy's loss a few kinks or thin layers that are too sharp for the units cannot bend θ.
    """
    return tf.reduce_sum(tolerated * tf.math.log1p(squares / tolerated)) / 2 + tf.nn.l2_loss(start)


def covariance_term(relative: tf.Tensor, start: tf.Tensor) -> tf.Tensor:
    """L₂ = (½ Σ log(1 + ‖r‖²) + ½‖ψ(0) − P₀‖²) / tolerance², from residuals that are shares of ψ.

    Where the equation is too fast for the units, Cauchy's loss keeps it from spoiling the rest.
    """
    squares = tf.reduce_sum(tf.square(relative), [1, 2])
    return (tf.reduce_sum(tf.math.log1p(squares)) / 2 + tf.nn.l2_loss(start)) / COVARIANCE_TOLERANCE**2


def output_term(innovation: tf.Tensor, std: tf.Tensor, seen: tf.Tensor) -> tf.Tensor:
    """L₃ = −Σ log N(y; μ, σ²) over the outputs that were measured, from y − μ."""
    return -tf.reduce_sum(seen * tfp.distributions.Normal(np.float64(0), std).log_prob(innovation))


def times(left: tf.Tensor, right: tf.Tensor, flip: bool = False) -> tf.Tensor:
    """The matrix product. A fixed batch is being compiled, and there XLA calls a kernel for each small matrix."""
    if left.shape[0] is None or left.shape[-1] >= LARGE:
        return tf.raw_ops.BatchMatMul(x=left, y=right, adj_y=flip)
    return tf.reduce_sum(tf.expand_dims(left, -1) * tf.expand_dims(flipped(right) if flip else right, -3), -2)
