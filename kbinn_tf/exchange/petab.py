"""read_petab(): a PEtab problem as a System and its Records."""

import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.exchange.documents import path_of
from kbinn_tf.exchange.equations import Equations
from kbinn_tf.exchange.events import Events
from kbinn_tf.exchange.formulas import Formula, leaves_of, names_behind, number
from kbinn_tf.exchange.network import ReactionNetwork, network_of
from kbinn_tf.exchange.observables import Observable, sensors_of
from kbinn_tf.exchange.overrides import Override
from kbinn_tf.exchange.petab_parameters import parameter_of
from kbinn_tf.exchange.petab_tables import Row, Tables, number_in, tables_of
from kbinn_tf.model.parts import Parameter
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import System

_LABELS = ("conditionId", "conditionName")


@dataclass(frozen=True)
class PetabProblem:
    """Fit it with `kb.identify(problem.system, problem.records)`."""

    system: System
    records: list[Record]


def read_petab(path: str | os.PathLike[str]) -> PetabProblem:
    """The problem that a PEtab YAML file of version 1 describes, with a record for each condition.

    Parameters keep their IDs, on their natural scale, and the nominal values are the guesses. Process noise is zero.
    Needs the extra "petab".
    """
    path = path_of(path)
    tables = tables_of(path)
    reader = _PetabReader(tables, network_of(tables.model))
    return PetabProblem(reader.system(path.stem.strip("_") or "petab"), list(reader.records()))


class _PetabReader:
    def __init__(self, tables: Tables, network: ReactionNetwork) -> None:
        self._tables = tables
        self._network = network
        self._notes = list[str]()
        for name, row in tables.parameters.items():
            if name in network.rules or name in network.species:
                raise InputError(f'{row.place}: "{name}" is a species or has an assignment rule. Remove its row.')
        self._parameters = [parameter_of(row, self._notes) for row in tables.parameters.values()]
        self._check_references()
        # Of a parameter with a rate rule, the table gives the value at the start.
        given = {name: Formula("p", label=name) for name in tables.parameters}
        self._known = dict.fromkeys([*given, *(name for name in network.values if name not in network.species)])
        self._taken = {*network.values, *network.rules, *network.rates, *given}
        self._carry_constant_species()
        self._targets = self._condition_overrides()
        by_observable = defaultdict(list)
        for row in tables.measurements:
            by_observable[row["observableId"]].append(row)
        self._observables = {
            name: Observable(row, by_observable[name], self._known, self._taken)
            for name, row in tables.observables.items()
            if name in by_observable
        }
        self._equations = Equations(network, given | {name: each.formula for name, each in self._targets.items()})

    def _check_references(self) -> None:
        tables = self._tables
        for row in tables.measurements:
            for title, known in (
                ("observableId", tables.observables),
                ("simulationConditionId", tables.conditions),
                ("preequilibrationConditionId", {"": None, **tables.conditions}),
            ):
                if row[title] not in known:
                    hint = suggest(row[title], list(filter(None, known))[:50])
                    raise InputError(f'{row.place}: the {title} "{row[title]}" is not in its table. {hint}')
            if row.number("time") < 0 or not math.isfinite(row.number("measurement")):
                raise InputError(f"{row.place}: the time is negative, or the measurement infinite. Correct it.")

    def _carry_constant_species(self) -> None:
        """One that follows from what a condition sets keeps its value after a pre-equilibration, like a state."""
        network = self._network
        conditions = self._tables.conditions
        pairs = {
            (row["preequilibrationConditionId"], row["simulationConditionId"]) for row in self._tables.measurements
        }
        changed = {
            name
            for before, after in pairs
            if before
            for name in {*conditions[before], *conditions[after]}
            if name not in _LABELS and conditions[before][name] != conditions[after][name]
        }
        definitions = {**network.values, **network.rules}
        for species in network.species:
            constant = not self._state_of(species) and species not in network.rules
            if constant and not changed.isdisjoint(names_behind(species, definitions) - {species}):
                network.rates[species] = number(0)

    def _condition_overrides(self) -> dict[str, Override]:
        network = self._network
        conditions = self._tables.conditions.values()
        found = {}
        for name, row in {title: each for each in conditions for title in each if title not in _LABELS}.items():
            if name in network.rules or name in self._tables.parameters:
                raise InputError(
                    f'{row.place}: "{name}" has an assignment rule or a row among the parameters. Keep one.'
                )
            if name not in network.values and not self._is_in_a_formula(name):
                hint = suggest(name, list(network.values)[:50])
                raise InputError(f'{row.place}: the model has no "{name}" for the condition to set. {hint}')
            constant = f"{name}_initial" if self._state_of(name) else name
            self._taken -= {name} & {constant}  # The constant takes the parameter's place.
            cells = {each[name]: each.place for each in conditions}
            found[name] = Override(constant, cells, network.values.get(name), self._known, self._taken)
        return found

    def _is_in_a_formula(self, name: str) -> bool:
        return any(name in row["observableFormula"] + row["noiseFormula"] for row in self._tables.observables.values())

    def _state_of(self, symbol: str) -> str | None:
        return symbol if symbol in self._network.rates else self._network.amounts.get(symbol, (None,))[0]

    def system(self, name: str) -> System:
        equations = self._equations
        overrides = list(self._targets.values())
        overrides += [each for observable in self._observables.values() for each in observable.overrides.values()]
        fixed = equations.parameters | {key: value for each in overrides for key, value in each.parameters.items()}
        outputs, measurement = sensors_of(list(self._observables.values()), equations)
        try:
            events = Events(equations, process_noise=0.0)
            states = events.states
            for state in states:
                if state.initial is None:
                    raise InputError(f'"{state.name}" has no initial value. Give it one, here or in the conditions.')
            parameters = [*self._parameters, *(Parameter(key, value, fixed=True) for key, value in fixed.items())]
            return System(
                name,
                [*states, *equations.delayed_states()],
                parameters,
                events.dynamics,
                outputs,
                (),
                measurement,
                events.events,
                events.triggers,
            )
        except InputError as error:
            raise InputError(f"{self._tables.model}: {error}") from None

    def records(self) -> Iterator[Record]:
        """A condition has further records if its measurements fill one observable's placeholders in several ways."""
        groups: dict[tuple[str, str, bool], list[Row]] = defaultdict(list)
        for row in self._tables.measurements:
            key = row["preequilibrationConditionId"], row["simulationConditionId"], row.number("time") == math.inf
            groups[key].append(row)
        pasts = Counter(condition for _, condition, at_rest in groups if not at_rest)
        for (before, condition, at_rest), rows in groups.items():
            parts: dict[int, list[Row]] = defaultdict(list)
            ways: dict[str, dict[tuple[float, ...], int]] = defaultdict(dict)
            for row in rows:
                own = ways[row["observableId"]]
                way = self._observables[row["observableId"]].constants_of(row)
                parts[own.setdefault(tuple(way.values()), len(own))].append(row)
            if at_rest:
                self._check_rest(rows)
            title = f"{condition} after {before}" if before and pasts[condition] > 1 else condition
            for place, part in parts.items():
                name = title + " at rest" * at_rest + (f" ({place + 1})" if len(parts) > 1 else "")
                yield self._record(name, part, condition if at_rest else before, condition, at_rest)

    def _check_rest(self, rows: Sequence[Row]) -> None:
        row = rows[0]
        observed = {each["observableId"] for each in rows}
        formulas = [
            *self._network.rates.values(),
            *(each for name in observed for each in self._observables[name].formulas(self._equations)),
        ]
        timed = any(leaves_of(self._equations.resolved(each, "A formula"), "t") for each in formulas)
        if row["preequilibrationConditionId"] or self._network.events or timed:
            raise InputError(
                f"{row.place}: the time inf is not supported after a pre-equilibration, or where the model or the "
                "observable depends on the time. Give a late, finite time."
            )

    def _constants(self, cells: Mapping[str, str]) -> dict[str, float]:
        return {
            key: value for name, each in self._targets.items() for key, value in each.constants(cells[name]).items()
        }

    def _record(self, name: str, rows: Sequence[Row], before: str, condition: str, at_rest: bool) -> Record:
        conditions = self._tables.conditions
        network = self._network
        cells = conditions[condition]
        if before:  # A species keeps its value unless the condition sets it, even one that is constant.
            kept = (s for s in network.species if not self._state_of(s) and conditions[before][s])
            cells = Row({species: conditions[before][species] for species in kept} | cells)
        constants = self._constants(cells)
        for row in rows:
            constants |= self._observables[row["observableId"]].constants_of(row)
        set_anew = [symbol for symbol in self._targets if self._state_of(symbol) and cells[symbol]]
        set_anew *= bool(before) and not at_rest
        initial = {s: value for s in set_anew if s in network.rates and (value := number_in(cells[s])) is not None}
        time, outputs, errors = self._samples(rows, at_rest)
        notes = tuple(self._notes)
        self._notes = []
        return Record(
            time,
            outputs,
            start=0.0,
            name=name,
            notes=notes,
            constants=constants,
            initial=initial,
            noise_std=errors,
            rested=self._constants(conditions[before]) if before else None,
            _anew=tuple(self._state_of(symbol) or "" for symbol in set_anew if symbol not in initial),
            _subject=True,
            _literal=True,
        )

    def _samples(
        self, rows: Sequence[Row], at_rest: bool
    ) -> tuple[np.ndarray, dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The times, outputs and errors. Each replicate has a row of its own."""
        slots: dict[str, dict[tuple[float, int], Row]] = defaultdict(dict)
        counts: dict[tuple[str, float], int] = defaultdict(int)
        for row in rows:
            name = row["observableId"]
            time = 0.0 if at_rest else row.number("time")
            slots[name][time, counts[name, time]] = row
            counts[name, time] += 1
        places = {slot: place for place, slot in enumerate(sorted({slot for own in slots.values() for slot in own}))}
        outputs, errors = ({name: np.full(len(places), np.nan) for name in slots} for _ in range(2))
        for name, own in slots.items():
            where = [places[slot] for slot in own]
            outputs[name][where] = [row.number("measurement") for row in own.values()]
            errors[name][where] = self._observables[name].own_errors(list(own.values()))
        known = {name: column for name, column in errors.items() if np.isfinite(column).any()}
        return np.array([time for time, _ in places]), outputs, known
