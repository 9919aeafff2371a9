"""Where each record starts: at a number, at a function of the parameters, at rest, or somewhere unknown."""

from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.linearisation import Model
from kbinn_tf.model.dependent import FROM_HISTORY, Past, Root
from kbinn_tf.model.parts import State
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import System
from kbinn_tf.problem.steady import Rest, SteadyQuery, rested_states, search_start, steady_states

# An unknown initial state is estimated and also given this spread, as a share of the state's size. Without a
# spread, it could equal the first sample exactly, and the likelihood would grow without limit as R shrinks.
INITIAL_SPREAD = 0.3
# A steady state that follows its own origin by less than this owes nothing to a total.
_TIED = 1e-6
_FIRST = ("inputs", "time")


class _Declared:
    """Starts as they are written, [records, states]."""

    def __init__(self, model: Model, given: list[list[Any]]) -> None:
        self._model = model
        self.numbers = np.array([[start if isinstance(start, float) else np.nan for start in row] for row in given])
        self.computed = np.array([[callable(start) for start in row] for row in given])

    def at(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For parameters [records, lanes, parameters]: the values, NaN where there are none, and their Jacobian."""
        values = np.repeat(self.numbers[:, None], parameters.shape[1], axis=1)
        jacobian = np.zeros((*values.shape, self._model.parameters))
        if self.computed.any():
            columns = list(self._model.computed_initial)
            flat = parameters.reshape(values[..., 0].size, -1)
            at = self._model.initial(tf.constant(flat.T))
            used = self.computed[:, None, columns]
            found = at.value.numpy().T.reshape(*values.shape[:2], -1)
            values[:, :, columns] = np.where(used, found, values[:, :, columns])
            slopes = np.moveaxis(at.parameter, -1, 0).reshape(*found.shape, self._model.parameters)
            jacobian[:, :, columns] = np.where(used[..., None], slopes, 0.0)
        return values, jacobian


class Starts:
    """Its arrays are [records, states].

    Where steady states share a total that nothing declares, one of them is unknown in its place, and marked in
    `totals`. With `near`, the starts of a fit, they are sought from there and keep its totals instead.
    """

    def __init__(self, system: System, model: Model, series: list[Series], near: np.ndarray | None = None) -> None:
        self._system = system
        self._model = model
        self._series = series
        for each in series:
            if model.triggers and each.rested is not None:
                raise InputError(
                    f"{each.title}: a rest is found without the system's triggers. Give the start in initial=."
                )
        given = [[_start_of(state, each) for state in system.states] for each in series]
        self._declared = _Declared(model, given)
        self.numbers = self._declared.numbers
        self.computed = self._declared.computed
        self.unknown = np.array([[start is None for start in row] for row in given])
        self.steady = np.array([[start == "steady" for start in row] for row in given])
        self._historic = np.array([[start == FROM_HISTORY for start in row] for row in given])
        std = np.array([state.initial_std for state in system.states], dtype=float)
        # A spread that was declared around a start says nothing of a later time.
        std = np.where(self.unknown & [state.initial is not None for state in system.states], np.nan, std)
        self.variance = np.where(self.unknown, std, np.nan_to_num(std)) ** 2  # NaN where unknown
        self._near = search_start(self._first_samples() if near is None else near, model.lower, model.upper)
        self._keeps_totals = near is not None
        self.totals = np.zeros_like(self.steady)

        # A record that rested came to its start from the system's, under other constants.
        self._rested = np.array([each.rested is not None for each in series]) & self.steady.any(axis=1)
        self._before = _Declared(model, [[x.initial if r else None for x in system.states] for r in self._rested])
        self._then = np.array([[(each.rested or {}).get(p.name, np.nan) for p in system.parameters] for each in series])
        self._loose = self.steady & np.isnan(self._before.numbers) & ~self._before.computed
        if self._loose.any() and near is None:
            self._find_totals()

    def at(self, parameters: np.ndarray, estimated: np.ndarray) -> np.ndarray:
        """[records, lanes, states], for parameters [records, lanes, parameters] and the unknown starts' values."""
        values = self._declared.at(parameters)[0] if self.computed.any() else self.numbers[:, None]
        values = self._with_histories(np.where(self.unknown[:, None], estimated, values), parameters)[0]
        if not self.steady.any():
            return values
        return np.where(self.steady[:, None], self._rest(parameters, values, estimated)[0].states, values)

    def linearised(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For parameters by record: the starts, NaN where they rest on anything unknown, and their Jacobian."""
        values, jacobian = (array[:, 0] for array in self._declared.at(parameters[:, None]))
        near = self._near[:, None]
        filled = self._with_histories(np.where(self.unknown[:, None], near, values[:, None]), parameters[:, None])[0]
        if self._historic.any():
            values, slopes = (each[:, 0] for each in self._with_histories(values[:, None], parameters[:, None]))
            jacobian = np.where(self._historic[:, :, None], slopes + self._model.history.ties @ jacobian, jacobian)
        if self.steady.any():
            rest, by_origin = self._rest(parameters[:, None], filled, near)
            states, by_state, by_parameter = (part[:, 0] for part in rest[:3])
            origin = np.where(self._rested[:, None, None], by_origin[:, 0], jacobian)
            slopes = (by_parameter + by_state @ origin) * np.isnan(self._then)[:, None]
            open_ = (by_state * self.unknown[:, None]).any(axis=2)
            values = np.where(self.steady, np.where(open_, np.nan, states), values)
            jacobian = np.where(self.steady[:, :, None], slopes, jacobian)
        return values, jacobian

    def check(self, parameters: np.ndarray, estimated: np.ndarray) -> None:
        """Refuses starts that do not exist at these parameters, by record."""
        self._check_delays(parameters)
        values = self.at(parameters[:, None], estimated[:, None])[:, 0]
        for record, state in np.argwhere(self._historic & ~np.isfinite(values))[-1:].tolist():
            if np.isfinite(values[record, self._model.history.sources[state]]):
                name = self._system.states[state].declared.name
                raise InputError(
                    f'{self._series[record].title}: before of "{name}" is NaN at the guess. Change either.'
                )
        for record in np.flatnonzero(~self.unknown.any(axis=1)).tolist() if self._model.constraints else ():
            series = self._series[record]
            origin = np.where(self.steady[record] & np.isnan(values[record]), self._near[record], values[record])
            if np.isfinite(origin).all():
                where = f"{series.title}, at its start"
                self._model.solved(origin[None], series.inputs[:1], parameters[record], series.time[:1], where)
        for record, state in np.argwhere(self.computed & ~np.isfinite(values)).tolist():
            raise InputError(
                f'{self._series[record].title}: The initial value of "{self._system.states[state].name}" is NaN at '
                "the guess. Change either."
            )
        for record in np.flatnonzero((self.steady & ~np.isfinite(values)).any(axis=1)).tolist():
            if self._rested[record]:
                raise InputError(
                    f"{self._series[record].title}: the system does not come to rest under the constants in rested "
                    "and these values of the parameters. Change them, or leave rested out."
                )
            raise InputError(
                f"{self._series[record].title}: no single steady state of {self._listed(self.steady[record])} exists "
                "under the first inputs and these values of the parameters. Change the guesses, or give a start as a "
                "number or a function."
            )

    def check_determined(self) -> None:
        """For a run in which nothing can be estimated."""
        for record in np.flatnonzero(self.totals.any(axis=1)).tolist():
            raise InputError(
                f"{self._series[record].title}: no single steady state exists, since the equations keep a total "
                f"constant. Give the start of {self._listed(self.totals[record])} in initial=."
            )

    def _check_delays(self, parameters: np.ndarray) -> None:
        history = self._model.history
        delays = history.delays(parameters)
        for record, chain in np.argwhere(~((delays > 0) & (delays < np.inf))).tolist():
            raise InputError(
                f'{self._series[record].title}: the delay of "{history.chains[chain].declared.name}" is '
                f"{delays[record, chain]:g} at these values of the parameters. Make it positive."
            )

    def _with_histories(self, values: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both are [records, lanes, ...]. Also the slopes of the histories in the parameters."""
        if not self._historic.any():
            return values, np.zeros(0)
        shape = len(self._series), parameters.shape[1], self._model.states
        inputs, time = (np.repeat([getattr(each, part)[0] for each in self._series], shape[1], 0) for part in _FIRST)
        point = np.broadcast_to(values, shape).reshape(len(time), -1), inputs, parameters.reshape(len(time), -1), time
        at = self._model.started(*(tf.constant(each.T) for each in point))
        filled = np.where(self._historic[:, None], at.value.numpy().T.reshape(shape), values)
        return filled, np.moveaxis(at.parameter, -1, 0).reshape(*shape, self._model.parameters)

    def _listed(self, chosen: np.ndarray) -> str:
        shown = chosen & ~self._model.history.inner
        return ", ".join(f'"{self._system.states[state].name}"' for state in np.flatnonzero(shown).tolist())

    def _rest(self, parameters: np.ndarray, values: np.ndarray, estimated: np.ndarray) -> tuple[Rest, np.ndarray]:
        """With the axes [records, lanes, ...]. Also the slopes in the parameters of where a rest began."""
        rested = self._rested[:, None, None]
        shape = len(self._series), parameters.shape[1], self._model.states
        parameters = np.where(np.isnan(self._then)[:, None], parameters, self._then[:, None])
        before, slopes = self._before.at(parameters)
        near = (
            search_start(estimated, self._model.lower, self._model.upper) if self._keeps_totals else self._near[:, None]
        )
        x = np.where(self.steady[:, None], near, values)
        x = np.where(rested & ~self.totals[:, None], np.where(np.isnan(before), near, before), x)
        inputs, time = (np.array([getattr(each, part)[0] for each in self._series]) for part in _FIRST)
        sought = np.where(self._rested[:, None], ~self.totals & ~self._model.constraints.roots, self.steady)
        sought, inputs, time, rested = (np.repeat(array, shape[1], 0) for array in (sought, inputs, time, self._rested))
        flat = np.broadcast_to(x, shape).reshape(-1, shape[2]), parameters.reshape(len(time), self._model.parameters)
        points = SteadyQuery(sought, flat[0], inputs, flat[1], time)
        groups = [(np.flatnonzero(rested), rested_states), (np.flatnonzero(~rested), steady_states)]
        with np.errstate(all="ignore"):
            found = [solve(self._model, points.at(own)) for own, solve in groups if len(own)]
        order = np.argsort(np.concatenate([own for own, _ in groups]))
        parts = (np.concatenate(each)[order] for each in zip(*found, strict=True))
        return Rest(*(part.reshape(*shape[:2], *part.shape[1:]) for part in parts)), slopes

    def _find_totals(self) -> None:
        """The steady states follow their origin by a projection. Each step of its elimination takes out one total."""
        guesses = [[each.constants.get(p.name, p.guess) for p in self._system.parameters] for each in self._series]
        parameters = np.array(guesses, float)[:, None]
        near = self._near[:, None]
        values = np.where(self.unknown[:, None], near, self._declared.at(parameters)[0])
        rest = self._rest(parameters, self._with_histories(values, parameters)[0], near)[0]
        for record in np.flatnonzero(np.isfinite(rest.states[:, 0]).all(axis=1)):
            own = np.flatnonzero(self._loose[record])
            following = rest.by_state[record, 0][np.ix_(own, own)]
            while abs(np.diag(following)).max(initial=0.0) > _TIED:
                pivot = np.argmax(abs(np.diag(following)))
                self.totals[record, own[pivot]] = True
                following = following - np.outer(following[:, pivot], following[pivot]) / following[pivot, pivot]
        self.unknown = self.unknown | self.totals
        self.steady = self.steady & ~self.totals

    def _first_samples(self) -> np.ndarray:
        """Where the search for a steady state begins, so that of several it finds the one that the data shows."""
        model = self._model
        near = np.ones(self.numbers.shape)
        for row, each in zip(near, self._series if self.steady.any() else (), strict=False):
            for state, column in zip(model.read_states or (), each.outputs.T, strict=False):
                row[state] = next(iter(column[np.isfinite(column)]), 1.0)
        return near[:, model.history.sources]


def _start_of(state: State, series: Series) -> Any:
    """A number that is given for a delayed state stands for its whole history."""
    name = state.name
    declared = state.initial
    for given in (name, state.declared.name if isinstance(state, Past) else name):
        if given in series.initial:
            return series.initial[given]
    if isinstance(state, Root):
        return declared
    if series.midway:
        return None
    return "steady" if series.rested is not None and name not in series.anew else declared
