"""The allowance for a model error that is too small to detect.

Such an error gives an estimated process noise near zero, yet it biases the parameters, and the curvature there claims
the precision of an exact model. So the parameters' error is averaged over every level of process noise that the data
permits, weighted by its likelihood, with a prior that is flat in the noise's amplitude.
"""

from typing import NamedTuple

import numpy as np

from kbinn_tf.analysis.curvature import inverse_information
from kbinn_tf.estimation.likelihood import Evaluation, Likelihood

# In standard errors of the variances. Near zero their likelihood falls like a logarithm, not like a parabola.
_RISES = np.r_[0.0, 2 * 6.0 ** np.arange(6)]
# A variance this many standard errors above zero is described well enough by the curvature.
_DETERMINED = 3.0
# Once the log-likelihood falls by this much from one level to the next, higher ones have no weight.
_LAST_FALL = 2.0
_NOTABLE_GAIN = 0.3


class Allowance(NamedTuple):
    covariance: np.ndarray  # to add to the free parameters'
    likelier: np.ndarray | None = None  # the unknowns at a level of noise that beats the maximum


def model_error_allowance(likelihood: Likelihood, best: Evaluation, steps: np.ndarray, flat: np.ndarray) -> Allowance:
    unknowns = likelihood.unknowns
    own, curvature = unknowns.parameters, np.diag(best.information)
    weak = np.zeros(len(steps), bool)
    weak[unknowns.process] = ((curvature > 0) & (curvature * best.values**2 < _DETERMINED**2))[unknowns.process]
    solid = np.outer(~flat[own], ~flat[own])
    if not weak.any() or not solid.any():
        return Allowance(np.zeros(solid.shape))
    direction = weak / np.sqrt(np.where(weak, curvature, 1.0))
    direction /= np.sqrt(direction @ best.information @ direction)
    present = np.sqrt(max((best.values * weak) @ best.information @ (best.values * weak), 0.0))

    moving = ~unknowns.variances

    def level(at: Evaluation) -> _Level:
        inverse = inverse_information(at._replace(information=at.information * np.outer(moving, moving)), unknowns)[0]
        shift = inverse @ (at.gradient * moving) * ~flat
        return _Level(at.log_posterior + shift @ at.gradient / 2, shift[own], inverse[own, own])

    levels = [level(best)]
    if likelihood.rough is not likelihood:
        # Very precise data can tell the averages' likelihood from the exact one, and then only that will do.
        at = likelihood.rough.evaluate(best.values, steps * moving)
        if np.isfinite(at.log_posterior) and (rough := level(at)).height - at.log_posterior < _NOTABLE_GAIN:
            likelihood, levels = likelihood.rough, [rough]
    for rise in _RISES[1:]:
        at = likelihood.evaluate(best.values + rise * direction, steps * moving)
        if not np.isfinite(at.log_posterior):
            break
        levels.append(level(at))
        if levels[-1].height < levels[-2].height - _LAST_FALL:
            break
    if len(levels) < 2:
        return Allowance(np.zeros(solid.shape))
    heights = np.array([level.height for level in levels])
    amplitudes = np.sqrt(present + _RISES[: len(levels)])
    weights = np.exp(heights - heights.max()) * np.convolve(np.diff(amplitudes), [0.5, 0.5])
    errors = [level.covariance + np.outer(*[level.shift - levels[0].shift] * 2) for level in levels]
    excess = (np.average(errors, axis=0, weights=weights) - levels[0].covariance) * solid
    likelier = (
        best.values + _RISES[heights.argmax()] * direction if heights.max() > heights[0] + _NOTABLE_GAIN else None
    )
    return Allowance(_positive_part(excess, np.sqrt(np.diag(levels[0].covariance))), likelier)


class _Level(NamedTuple):
    """The maximum over parameters and initial states at one level of noise, from one Newton step."""

    height: float
    shift: np.ndarray
    covariance: np.ndarray


def _positive_part(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(scale, scale)
