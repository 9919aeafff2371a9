"""Inverting an information matrix that may be singular."""

import numpy as np

from kbinn_tf.estimation.likelihood import Evaluation
from kbinn_tf.estimation.unknowns import Unknowns

# With each unknown's own information scaled to 1, a direction with less than this is rounding error.
_FLAT = 1e-10


def inverse_information(at: Evaluation, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The inverse, and which unknowns take part in a flat direction."""
    curvature = np.diag(at.information)
    # A variance that has gone to zero cannot move both ways, and is held there.
    held = unknowns.variances & unknowns.fitted & (curvature * at.values**2 < 1e-6)
    information = at.information * np.outer(~held, ~held)
    # Pressed against a bound, the posterior falls off like an exponential, whose variance is 1 / slope².
    room = np.where(at.gradient > 0, unknowns.upper - at.values, at.values - unknowns.lower)
    pressed = ~unknowns.variances & (abs(at.gradient) * room < 0.1) & (abs(at.gradient) > curvature * room)
    information += np.diag(np.where(pressed & (curvature > 0), at.gradient**2, 0.0))
    scale = np.where(np.diag(information) > 0, np.diag(information) ** -0.5, np.maximum(unknowns.scale, 1e-100))
    strength, directions = np.linalg.eigh(information * np.outer(scale, scale))
    flat = (directions[:, strength < _FLAT] ** 2).sum(axis=1) > 1e-8
    inverse = (directions / np.maximum(strength, 1e-4 * _FLAT)) @ directions.T
    # Rounding gives every unknown a trace of each flat direction, which must not count as uncertainty.
    solid = (directions[:, strength >= _FLAT] / strength[strength >= _FLAT]) @ directions[:, strength >= _FLAT].T
    inverse = np.where(np.outer(flat, flat), inverse, solid)
    return inverse * np.outer(scale, scale), flat
