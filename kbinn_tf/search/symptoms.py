"""What a maximum shows of whether a better one is worth looking for."""

import numpy as np

from kbinn_tf.analysis.account import too_wide
from kbinn_tf.analysis.checks import MUCH_NOISE
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import CLEARLY_BETTER, FOLLOWING, improvement, spread_of_samples
from kbinn_tf.analysis.functions import confounded
from kbinn_tf.analysis.verdict import mendable_warnings, records_differ, silent_sensors


def follows(fit: Fit, errors: np.ndarray, noise: np.ndarray | float = 0.0) -> bool:
    """Whether a run with these errors explains most of the motion, or as much as that noise lets it."""
    return improvement(np.maximum(FOLLOWING * spread_of_samples(fit.problem), CLEARLY_BETTER * noise), errors) > 1


def is_rejected(fit: Fit) -> bool:
    """Whether the residuals show the model to be only approximate."""
    if fit.failed:
        return False
    # However small a pattern is, it is not negligible once it has taken the place of a sensor's noise.
    displacing = bool(fit.checks.patterned) and fit.has_undeclared_noise and bool(silent_sensors(fit))
    return fit.checks.systematic or displacing or records_differ(fit)


def may_be_off_track(fit: Fit) -> bool:
    """Whether the fit leaves much of the motion unexplained, or could have taken noise for it."""
    if fit.failed or (fit.checks.mismatched and not follows(fit, fit.one_step)):
        return True
    return (fit.faint and not fit.problem.certain) or fit.unwritten_noise > MUCH_NOISE


def may_be_false(fit: Fit) -> bool:
    """Also if it has a warning that a false maximum can cause."""
    return may_be_off_track(fit) or fit.faint or any(warning.doubtful for warning in mendable_warnings(fit))


def is_unsettled(fit: Fit) -> bool:
    """Whether another start might do better. None can mend outliers, or a direction with no information at all."""
    if not may_be_off_track(fit) and confounded(fit):
        return False
    if may_be_false(fit):
        return True
    return fit.posterior.bent or bool((too_wide(fit, fit.posterior.std_error) & ~fit.posterior.flat).any())


def is_vague(fit: Fit) -> bool:
    """Whether it leaves some parameter undetermined."""
    return bool(too_wide(fit, fit.posterior.std_error).any())
