"""Standard errors and intervals from the curvature of the likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kbinn_tf.filtering.likelihood import Evaluation
from kbinn_tf.filtering.refinement import Refined
from kbinn_tf.filtering.scoring import best_step
from kbinn_tf.filtering.unknowns import Unknowns

# With each unknown's own information scaled to 1, a direction with less than this is rounding error.
_FLAT = 1e-10
_FEWEST_BLOCKS = 10
_CAUTION = 0.5


class Uncertainty(NamedTuple):
    """Of the free parameters, allowing for the estimated noise levels and initial states."""

    covariance: np.ndarray  # huge along flat directions
    std_error: np.ndarray
    alone: np.ndarray  # the standard error if everything else were known
    flat: np.ndarray  # which have a share in a direction without any information
    shortfall: np.ndarray  # the step that would still raise the likelihood
    pressure: np.ndarray  # the slope of the log-likelihood, per standard error `alone`
    inflation: np.ndarray  # by how much the scatter of the scores has widened the standard errors
    quantile: float  # standard errors in half a 95% interval

    @property
    def correlation(self) -> np.ndarray:
        std = np.sqrt(np.diag(self.covariance))
        return np.clip(self.covariance / np.outer(std, std), -1, 1)


def uncertainty_of(refined: Refined, patterned: bool, all_fitted: bool) -> Uncertainty:
    """With a pattern in the innovations the information overstates the precision, so the scores' scatter is used."""
    likelihood, optimum = refined
    unknowns, at, problem = likelihood.unknowns, optimum.at, likelihood.problem
    if not all_fitted:
        at = _evaluated(refined, at.values, at)
    own, cautious = unknowns.parameters, _cautious_values(at, unknowns)
    wide = at if unknowns.fitted.all() and cautious is at.values else _evaluated(refined, cautious, at)
    inverse, flat = _inverse(wide, unknowns)
    covariance, ratio = inverse[own, own], np.ones(len(problem.free))
    if patterned and len(at.block_scores) >= _FEWEST_BLOCKS:
        influence = (wide.block_scores - wide.block_scores.mean(axis=0)) @ inverse[:, own]
        ratio = np.sqrt(np.maximum(np.sum(influence**2, axis=0) / np.diag(covariance), 1.0))
        ratio[flat[own]] = 1.0
        covariance = covariance * np.outer(ratio, ratio)

    freedom = np.inf
    if np.isnan(problem.noise_variance).any() or problem.model.noisy_measurement:
        # Maximum likelihood underestimates the noise by the samples that the parameters use up.
        freedom = max(problem.samples - len(problem.free) - (unknowns.initial.stop - unknowns.initial.start), 1)
        covariance = covariance * (1 + len(problem.free) / freedom)
    alone = 1 / np.sqrt(np.maximum(np.diag(at.information)[own], 1e-300))
    shortfall = best_step(unknowns, at, unknowns.fitted, radius=2.0)[own]
    quantile = float(special.stdtrit(min(freedom, 1e9), 0.975))
    std = np.sqrt(np.diag(covariance))
    return Uncertainty(covariance, std, alone, flat[own], shortfall, at.gradient[own] * alone, ratio, quantile)


def _evaluated(refined: Refined, values: np.ndarray, fallback: Evaluation) -> Evaluation:
    at = refined.likelihood.evaluate(values, refined.optimum.steps)
    return at if np.isfinite(at.log_posterior) else fallback


def _cautious_values(at: Evaluation, unknowns: Unknowns) -> np.ndarray:
    """The values with the process noise raised by half a standard error of its own.

    A model error too small to detect gives an estimated process noise of zero, yet it biases the parameters.
    Standard errors taken at zero would claim a precision that only an exact model has.
    """
    information = at.information[unknowns.process, unknowns.process]
    curvature = np.diag(information)
    rise = np.where(curvature > 0, 1 / np.sqrt(curvature), 0.0)
    if not rise.any():
        return at.values
    values = at.values.copy()
    values[unknowns.process] += _CAUTION * rise / np.sqrt(rise @ information @ rise)
    return values


def _inverse(at: Evaluation, unknowns: Unknowns) -> tuple[np.ndarray, np.ndarray]:
    """The inverse information, and which unknowns take part in a flat direction."""
    curvature = np.diag(at.information)
    # A variance that has gone to zero cannot move both ways, and is held there.
    held = unknowns.variances & unknowns.fitted & (curvature * at.values**2 < 1e-6)
    information = at.information * np.outer(~held, ~held)
    scale = 1 / np.sqrt(np.where(np.diag(information) > 0, curvature, 1 / np.maximum(unknowns.scale, 1e-100) ** 2))
    strength, directions = np.linalg.eigh(information * np.outer(scale, scale))
    flat = (directions[:, strength < _FLAT] ** 2).sum(axis=1) > 1e-8
    inverse = (directions / np.maximum(strength, 1e-4 * _FLAT)) @ directions.T
    # Rounding gives every unknown a trace of each flat direction, which must not count as uncertainty.
    solid = (directions[:, strength >= _FLAT] / strength[strength >= _FLAT]) @ directions[:, strength >= _FLAT].T
    inverse = np.where(np.outer(flat, flat), inverse, solid)
    return inverse * np.outer(scale, scale), flat
