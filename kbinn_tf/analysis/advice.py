"""A result's warnings as a whole: what to leave out, and what to say first."""

from collections.abc import Sequence

from kbinn_tf.analysis.findings import FitWarning

# Each can cause those after it, and so is to be mended before them.
_ORDER = (
    "unfinished",
    "delay_order",
    "not_converged",
    "outliers",
    "sparse_sampling",
    "monte_carlo",
    "model_mismatch",
    "criterion",
    "at_bound",
    "unidentifiable",
    "validation",
)
# These blame the data or a parameter's term, which the other fit can clear.
_REFUTABLE = ("at_bound", "unidentifiable")


def in_order(warnings: Sequence[FitWarning]) -> list[FitWarning]:
    return sorted(warnings, key=lambda each: (not each.doubtful, _ORDER.index(each.code)))


def unrefuted(warnings: Sequence[FitWarning], of_the_other: Sequence[FitWarning]) -> list[FitWarning]:
    """Without those about parameters with which the fit by the other criterion has no trouble."""
    troubled = {name for each in of_the_other for name in each.parameters if each.code != "criterion"}
    return [
        each
        for each in warnings
        if each.code not in _REFUTABLE or not each.parameters or not troubled.isdisjoint(each.parameters)
    ]
