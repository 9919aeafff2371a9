"""A linear model in blocks of one or two states, which has no parameter that the records could not determine.

A block of two is  a' = −decay·a + pace·b  and  b' = −stiffness·a/pace,  with a constant pace. Its poles can pass
from a complex pair to two real ones. The output that sees a block best reads just its first state.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

# Two real poles share a block if the outputs see them in directions with at least this cosine.
_PARALLEL = 0.95


class Section(NamedTuple):
    decay: float
    stiffness: float | None  # None for a block of one state
    pace: float  # its fastest pole's size
    output: int  # the one that reads its first state
    sensors: np.ndarray  # [outputs, its states]

    @property
    def dynamics(self) -> np.ndarray:
        if self.stiffness is None:
            return np.array([[-self.decay]])
        return np.array([[-self.decay, self.pace], [-self.stiffness / self.pace, 0.0]])


class Modal(NamedTuple):
    blocks: list[Section]  # the slowest first

    @property
    def dynamics(self) -> np.ndarray:
        return linalg.block_diag(*(each.dynamics for each in self.blocks))

    @property
    def sensors(self) -> np.ndarray:
        return np.hstack([each.sensors for each in self.blocks])

    @property
    def drifting(self) -> np.ndarray:
        """By output, the state whose rate has its offset, or −1. Beside an integrator, no constant output would do."""
        lasts = np.cumsum([len(each.dynamics) for each in self.blocks]) - 1
        owners = [each.output for each in self.blocks]
        outputs = range(len(self.blocks[0].sensors))
        return np.array([lasts[owners.index(output)] if output in owners else -1 for output in outputs])


def modal_form(poles: np.ndarray, sensors: np.ndarray) -> Modal | None:
    """From each mode's pole and its column of C. None if two modes cannot be told apart."""
    groups = [
        [(pole, own), (pole.conj(), own.conj())] for pole, own in zip(poles, sensors.T, strict=True) if pole.imag > 0
    ]
    real = sorted(((pole, own) for pole, own in zip(poles, sensors.T, strict=True) if not pole.imag), key=_speed)
    while real:
        # Fast poles are paired first, so that an odd one out is the slowest.
        paired = len(real) > 1 and _cosine(real[-1][1], real[-2][1]) > _PARALLEL
        groups.append([real.pop() for _ in range(1 + paired)])
    groups.sort(key=lambda group: min(map(_speed, group)))
    try:
        blocks = [_block(*map(np.array, zip(*group, strict=True))) for group in groups]
    except np.linalg.LinAlgError:
        return None
    return Modal(blocks) if np.isfinite(Modal(blocks).sensors).all() else None


def _speed(mode: tuple[complex, np.ndarray]) -> float:
    return abs(mode[0])


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(abs(first @ second) / np.linalg.norm(first) / np.linalg.norm(second))


def _block(poles: np.ndarray, columns: np.ndarray) -> Section:
    """`columns` are [its modes, outputs]."""
    output = int(np.argmax(abs(columns).prod(axis=0)))
    pace = float(abs(poles).max())
    seen = columns[:, output]
    if len(poles) == 1:
        return Section(-poles[0].real, None, pace, output, (columns / seen).real.T)
    states = np.array([seen, -seen * poles[::-1] / pace])
    sensors = np.linalg.solve(states.T, columns).real.T
    sensors[output] = 1.0, 0.0
    return Section(-poles.sum().real, poles.prod().real, pace, output, sensors)
