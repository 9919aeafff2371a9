"""Inverting an information matrix that may be singular."""

import numpy as np

from kbinn_tf.estimation.likelihood import Evaluation
from kbinn_tf.estimation.unknowns import Unknowns

# With each unknown's own information scaled to 1, a direction with less than this is rounding error.
_FLAT = 1e-10


def inverse_information(at: Evaluation, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The inverse, and which unknowns take part in a flat direction."""
    strength, directions, scale = _principal(at, unknowns)
    flat = (directions[:, strength < _FLAT] ** 2).sum(axis=1) > 1e-8
    inverse = (directions / np.maximum(strength, 1e-4 * _FLAT)) @ directions.T * np.outer(scale, scale)
    # Rounding gives every unknown a trace of each flat direction, which must not count as uncertainty.
    return np.where(np.outer(flat, flat), inverse, _across(strength, directions, scale)), flat


def ridges_of(at: Evaluation, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The flat directions [unknowns, directions], and the covariance across them."""
    strength, directions, scale = _principal(at, unknowns)
    return scale[:, None] * directions[:, strength < _FLAT], _across(strength, directions, scale)


def _across(strength: np.ndarray, directions: np.ndarray, scale: np.ndarray) -> np.ndarray:
    firm = directions[:, strength >= _FLAT]
    return (firm / strength[strength >= _FLAT]) @ firm.T * np.outer(scale, scale)


def _principal(at: Evaluation, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    curvature = np.diag(at.information)
    # A variance that has gone to zero cannot move both ways, and is held there.
    held = unknowns.variances & unknowns.fitted & (curvature * at.values**2 < 1e-6)
    information = at.information * np.outer(~held, ~held)
    # Pressed against a bound, the posterior falls off like an exponential, whose variance is 1 / slope².
    room = np.where(at.gradient > 0, unknowns.upper - at.values, at.values - unknowns.lower)
    pressed = ~unknowns.variances & (abs(at.gradient) * room < 0.1) & (abs(at.gradient) > curvature * room)
    information += np.diag(np.where(pressed & (curvature > 0), at.gradient**2, 0.0))
    scale = np.where(
        np.diag(information) > 0, np.maximum(np.diag(information), 1e-300) ** -0.5, np.maximum(unknowns.scale, 1e-100)
    )
    strength, directions = np.linalg.eigh(information * np.outer(scale, scale))
    return strength, directions, scale
