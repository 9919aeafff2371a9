"""What training hands on, whichever architecture did it."""

from typing import NamedTuple

import numpy as np

from kbinn_tf.networks.pair import Networks
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate

# A parameter that has changed by less than this share has only been rounded.
STILL = 1e-9


class Trained(NamedTuple):
    estimate: Estimate
    networks: Networks | None  # None if they do not cover the fit's records and states
    path: Path  # ξ along the first record
    history: dict[str, list[float]]  # the cost after each step, by stage
    losses: dict[str, float]  # L1, L2 and L3 at the end
    moved: np.ndarray  # which free parameters the training has taken from their guesses
    partial: bool = False  # whether it saw only the beginning of each record
