"""Other values that fit about as well as the best: further maxima, and the far end of a curved ridge."""

import numpy as np

from kbinn_tf.analysis.findings import FitWarning
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.profile import FAR_ERRORS

# Another maximum is a rival unless the data favours the best by this much log-likelihood.
RIVAL_MARGIN = 5.0
_HAIR = 0.005


def differing(fit: Fit, other: Fit) -> np.ndarray:
    """Which of the other fit's parameters lie well outside this one's intervals."""
    return abs(other.parameters - fit.parameters) > 3 * fit.uncertainty.std_error


def roughness(fit: Fit, others: list[Fit]) -> np.ndarray:
    """How far equally good attempts ended from this fit, where that is a hair's breadth yet many standard errors.

    Kinks make the likelihood rough on a scale that very precise data can resolve. It is error, not a rival.
    """
    equals = [other for other in others if other.score > fit.score - RIVAL_MARGIN]
    gaps = [abs(other.parameters - fit.parameters) * (differing(fit, other) & _close(fit, other)) for other in equals]
    return np.max([np.zeros(len(fit.parameters)), *gaps], axis=0)


def _close(fit: Fit, other: Fit) -> np.ndarray:
    return abs(other.parameters - fit.parameters) < _HAIR * abs(fit.parameters)


def alternatives(fit: Fit, others: list[Fit]) -> list[np.ndarray]:
    """The parameters of every such point. An interval that left one out would claim too much."""
    ridge = [] if fit.ridge_end is None else [fit.ridge_end]
    return [other.parameters for other, _ in _rivals(fit, others)] + ridge


def _rivals(fit: Fit, others: list[Fit]) -> list[tuple[Fit, np.ndarray]]:
    """The likeliest first, each with the parameters that set it apart."""
    equals = sorted((other for other in others if other.score > fit.score - RIVAL_MARGIN), key=lambda each: -each.score)
    return [(other, apart) for other in equals if (apart := differing(fit, other) & ~_close(fit, other)).any()]


def rival_warnings(fit: Fit, others: list[Fit]) -> list[FitWarning]:
    if not (rivals := _rivals(fit, others)):
        return []
    other, apart = rivals[0]
    names = np.array(fit.problem.free.names)[apart].tolist()
    message = (
        f"Another solution fits almost as well: {_listed(names, other.parameters[apart])} (log-likelihood "
        f"{fit.score - other.score:.1f} lower). Rule one out with bounds or a prior, or record more data."
    )
    return [FitWarning("unidentifiable", message, tuple(names))]


def ridge_warnings(fit: Fit) -> list[FitWarning]:
    if fit.ridge_end is None:
        return []
    names = fit.problem.free.names
    message = (
        f"The standard errors are too hopeful: {_listed(names, fit.ridge_end)} lies {FAR_ERRORS} of them away and "
        "fits almost as well. Use --profile (profile=True) for the intervals, or record a stronger signal."
    )
    return [FitWarning("unidentifiable", message, tuple(names))]


def _listed(names: list[str], values: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=True))
