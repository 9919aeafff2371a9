"""What training hands on, whichever architecture did it."""

from typing import NamedTuple

from kbinn_tf.networks.pair import Networks
from kbinn_tf.problem.probes import Path
from kbinn_tf.problem.problem import Estimate


class Trained(NamedTuple):
    estimate: Estimate
    networks: Networks
    path: Path  # ξ along the first record
    history: dict[str, list[float]]  # the cost after each step, by stage
    losses: dict[str, float]  # L1, L2 and L3 at the end
