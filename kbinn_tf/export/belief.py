"""What a loaded estimator returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Belief:
    """A Gaussian over the states at each time. A batch adds a first axis; a stream's update has no axis of samples.

    Attributes:
        time: [samples].
        mean: [samples, states], in the order of the estimator's `states`. NaN from where the filter broke down.
        covariance: [samples, states, states].
        log_likelihood: Of the measurements.
        ok: False if the filter broke down, or lost track of the measurements.
    """

    time: Any
    mean: np.ndarray
    covariance: np.ndarray
    log_likelihood: Any
    ok: Any
    _inputs: np.ndarray = field(repr=False)  # as the model saw them
    _conditions: Any = field(default=None, repr=False)  # with which a forecast goes on

    @property
    def std(self) -> np.ndarray:
        """The standard deviations, in the shape of `mean`."""
        return np.sqrt(np.maximum(np.einsum("...ii->...i", self.covariance), 0))
