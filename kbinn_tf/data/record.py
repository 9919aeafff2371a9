"""One recording of a system."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, init=False, eq=False)
class Record:
    """Samples by name. NaN in an output is a missing sample; `start` is when the initial state holds."""

    time: np.ndarray
    outputs: dict[str, np.ndarray]
    inputs: dict[str, np.ndarray]
    start: float
    name: str
    notes: tuple[str, ...]

    def __init__(
        self,
        time: ArrayLike,
        outputs: Mapping[str, ArrayLike],
        inputs: Mapping[str, ArrayLike] | None = None,
        start: float | None = None,
        *,
        name: str = "",
        notes: tuple[str, ...] = (),
    ) -> None:
        times = np.array(time, dtype=float)
        object.__setattr__(self, "time", times)
        object.__setattr__(self, "outputs", {k: np.array(v, dtype=float) for k, v in outputs.items()})
        object.__setattr__(self, "inputs", {k: np.array(v, dtype=float) for k, v in (inputs or {}).items()})
        object.__setattr__(self, "start", float(times[0] if start is None else start))
        object.__setattr__(self, "name", name)
        object.__setattr__(self, "notes", notes)
