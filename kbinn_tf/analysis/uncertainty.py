"""Standard errors and intervals from the curvature of the likelihood."""

from typing import NamedTuple

import numpy as np
from scipy import special

from kbinn_tf.analysis.curvature import inverse_information
from kbinn_tf.analysis.model_error import model_error_allowance
from kbinn_tf.estimation.refinement import Refined
from kbinn_tf.estimation.scoring import best_step

_FEWEST_BLOCKS = 10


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
    likelier: np.ndarray | None  # the unknowns near a second maximum, at far more process noise

    @property
    def correlation(self) -> np.ndarray:
        std = np.sqrt(np.diag(self.covariance))
        return np.clip(self.covariance / np.outer(std, std), -1, 1)


def uncertainty_of(refined: Refined, patterned: bool, all_fitted: bool) -> Uncertainty:
    """With a pattern in the innovations the information overstates the precision, so the scores' scatter is used."""
    likelihood, optimum = refined
    unknowns, at, problem = likelihood.unknowns, optimum.at, likelihood.problem
    if not (all_fitted and unknowns.fitted.all()):
        complete = likelihood.evaluate(at.values, optimum.steps)
        at = complete if np.isfinite(complete.log_posterior) else at
    own, (inverse, flat) = unknowns.parameters, inverse_information(at, unknowns)
    covariance, ratio = inverse[own, own], np.ones(len(problem.free))
    if patterned and len(at.block_scores) >= _FEWEST_BLOCKS:
        influence = (at.block_scores - at.block_scores.mean(axis=0)) @ inverse[:, own]
        ratio = np.sqrt(np.maximum(np.sum(influence**2, axis=0) / np.diag(covariance), 1.0))
        ratio[flat[own]] = 1.0
    allowance = model_error_allowance(likelihood, at, optimum.steps, flat)
    plain, covariance = np.diag(covariance), covariance + allowance.covariance
    # The scatter of the scores and the allowance both answer to a wrong model, so only the larger counts.
    ratio = np.maximum(ratio * np.sqrt(plain / np.diag(covariance)), 1.0)
    covariance = covariance * np.outer(ratio, ratio)

    freedom = np.inf
    if np.isnan(problem.noise_variance).any() or problem.model.noisy_measurement:
        # Maximum likelihood underestimates the noise by the samples that the parameters use up.
        freedom = max(problem.samples - len(problem.free) - (unknowns.initial.stop - unknowns.initial.start), 1)
        covariance = covariance * (1 + len(problem.free) / freedom)
    alone = 1 / np.sqrt(np.maximum(np.diag(at.information)[own], 1e-300))
    shortfall = best_step(unknowns, at, unknowns.fitted, radius=2.0)[own]
    quantile = float(special.stdtrit(min(freedom, 1e9), 0.975))
    std, pressure = np.sqrt(np.diag(covariance)), at.gradient[own] * alone
    return Uncertainty(covariance, std, alone, flat[own], shortfall, pressure, ratio, quantile, allowance.likelier)
