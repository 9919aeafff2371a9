"""The signals of a fitted model along its records, each with the text that reads it. Additions are scaled by them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from kbinn_tf.completion.changes import literal
from kbinn_tf.completion.trials import Trial
from kbinn_tf.discovery.expressions import member
from kbinn_tf.model.parts import components_of
from kbinn_tf.model.system import names
from kbinn_tf.problem.probes import or_one, rms

# A rate that follows another state as closely as this, in units of its size, is only that state.
_SAME = 1e-12
_PROBES = 50


@dataclass(frozen=True, eq=False)
class Quantity:
    """A state, an input or an output as it was declared. A rotation has the nine entries of its matrix."""

    part: Any
    code: str
    columns: list[int]  # among the components of its kind
    by_record: list[np.ndarray]  # each [rows, entries]

    @property
    def name(self) -> str:
        return self.part.name

    @property
    def is_rotation(self) -> bool:
        return getattr(self.part, "rotation", False)

    @property
    def is_scalar(self) -> bool:
        return self.part.size is None and not self.is_rotation

    @property
    def values(self) -> np.ndarray:
        return np.concatenate(self.by_record)

    @property
    def entries(self) -> int:
        return self.by_record[0].shape[1]

    @property
    def varies(self) -> bool:
        return bool(np.ptp(self.values, axis=0).any())

    @property
    def size(self) -> np.ndarray:
        return or_one(self.values.std(axis=0))

    @property
    def range(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre of each entry, and half of its range. A rotation's entries are of order one in any flight."""
        if self.is_rotation:
            return np.median(self.values, axis=0), np.ones(self.entries)
        return (self.values.max(axis=0) + self.values.min(axis=0)) / 2, or_one(np.ptp(self.values, axis=0) / 2)

    @property
    def standardised(self) -> str:
        """Of a scalar, as text."""
        centre = self.values.mean()
        return f"({self.code} {'-+'[int(centre < 0)]} {literal(abs(centre))}) / {literal(self.size[0])}"


class Signals:
    """Of a trial's model, from the path of its first fold."""

    def __init__(self, trial: Trial) -> None:
        fold = trial.folds[0]
        problem = fold.problem
        declared = trial.system
        self.system = declared
        self.first_states = names(trial.ground.system.states)  # before any addition
        self.spacing = min(each.spacing for each in problem.series)
        self.duration = min(problem.duration, problem.window)
        self._problem = problem
        self._fold = fold
        self._filters = {name.partition("[")[0] for each in trial.changes if each.is_filter for name in each.states}
        self.states = _signals(declared.states, problem.system.states, fold.paths, "x")
        self.inputs = _signals(declared.inputs, problem.system.inputs, fold.inputs, "u")
        self.outputs = _signals(declared.outputs, problem.system.outputs, fold.outputs, "y")

    @property
    def arguments(self) -> list[Quantity]:
        """What an unknown term may depend on. A state that no rate reads, such as a position, is only a sum."""
        read = [each for each in self.states if any(map(self._problem.model.f.reads, each.columns))]
        return [each for each in (*(read or self.states), *self.inputs) if each.varies]

    @property
    def forced(self) -> list[Quantity]:
        """The states whose rates may lack something. An added lag's does not, nor does one that is a state."""
        points = self._points()
        rates = self._problem.model.f.unguarded(points)
        states = points[: self._problem.model.states]
        gaps = abs(rates[:, None] - states).max(axis=2)
        copied = (gaps <= _SAME * abs(states).max(axis=1)).any(axis=1) & rates.any(axis=1)
        still = self._problem.model.triggers.jumping & ~rates.any(axis=1)
        own = [each for each in self.states if not each.is_rotation and each.name not in self._filters]
        return [each for each in own if not (copied | still | self._problem.model.dependent)[each.columns].all()]

    def rate_size(self, state: Quantity) -> np.ndarray:
        """By entry. Single intervals would show the leaps at a window's start, so their median counts."""
        steps = (np.diff(each.time)[:, None] for each in self._problem.series)
        rates = np.concatenate([np.diff(own, axis=0) / step for own, step in zip(state.by_record, steps, strict=True)])
        sizes = abs(rates[np.isfinite(rates).all(axis=1)])
        return np.fmax(rms(np.minimum(sizes, np.quantile(sizes, 0.9, axis=0))), state.size / self.duration)

    @property
    def pace(self) -> float:
        """In radians for each unit of time, of the outputs' motion."""
        moving = [each for each in self.outputs if not each.is_rotation] or self.outputs
        return float(np.median(np.concatenate([self.rate_size(each) / each.size for each in moving])))

    def unused(self, stem: str) -> str:
        """A name that no part of the system has, nor begins with."""
        taken = names([*self.system.states, *self.system.parameters])
        choices = (f"{stem}{number if number > 1 else ''}" for number in range(1, len(taken) + 2))
        return next(each for each in choices if not any(name.startswith(each) for name in taken))

    def _points(self) -> np.ndarray:
        """The arguments of the dynamics at some rows of the first record, [arguments, points]."""
        series = self._problem.series[0]
        rows = series.spread(_PROBES)
        parameters = np.tile(self._fold.starts[0].parameters, (len(rows), 1))
        point = np.column_stack([self._fold.paths[0][rows], series.inputs[rows], parameters, series.time[rows]]).T
        return np.pad(point, [(0, self._problem.model.f.arguments - len(point)), (0, 0)])


def _signals(declared: Sequence[Any], flat: Sequence[Any], arrays: Sequence[np.ndarray], symbol: str) -> list[Quantity]:
    found = []
    labels = names(flat)
    for part in declared:
        columns = [labels.index(each.name) for each in components_of(part)]
        own = [np.nan_to_num(each[:, columns]) for each in arrays]
        if symbol == "x" and getattr(part, "rotation", False):
            own = [Rotation.from_quat(each).as_matrix().reshape(-1, 9) for each in own]
        found.append(Quantity(part, f"y({part.name!a})" if symbol == "y" else member(symbol, part.name), columns, own))
    return found
