"""A saved result that is opened with other values of some parameters, as with friction set to zero."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from kbinn_tf.analysis.exported_values import unit_at
from kbinn_tf.analysis.findings import Findings, ParameterEstimate
from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.analysis.tuning import Tuning
from kbinn_tf.api.functions import network_of
from kbinn_tf.base.numerals import number
from kbinn_tf.model.dependent import Delayed
from kbinn_tf.model.functions import DEFAULT_NETWORKS, Network
from kbinn_tf.model.hidden import Effect, Median
from kbinn_tf.model.parts import Parameter, components_of
from kbinn_tf.model.system import System, flat_parts, names
from kbinn_tf.problem.parameters import FreeParameters


def as_fitted(system: System, result: Findings) -> System:
    """With its populations back, and its networks and orders as the fit chose them, or it would not be recognised."""
    if not isinstance(system, System):
        return system
    networks = {name: network_of(each) for name, each in result.functions.items() if each.kind in DEFAULT_NETWORKS}
    parameters = [networks.get(each.name, each) if isinstance(each, Network) else each for each in system.parameters]
    if networks:
        system = dataclasses.replace(system, parameters=parameters)
    if result.delay_orders:
        system = dataclasses.replace(system, states=[_with_order(each, result) for each in system.states])
    held = [each.name for each in _fixed(system) if each.name in result.variation]
    medians = {name: result.parameters[name].value for name in held}
    return system.with_parameters(guess=medians, free=held) if held else system


def _with_order(state: Any, result: Findings) -> Any:
    order = result.delay_orders.get(components_of(state)[0].name)
    return dataclasses.replace(state, order=order) if isinstance(state, Delayed) else state


def other_values(system: System, result: Findings, fitted: Fitted) -> tuple[dict[str, float], list[str]]:
    """The values from `with_parameters(fix=)` that are not those of the fit, and notes on all that differ.

    One that is only declared keeps the fit's value, since the fit may have fixed or freed it on its own.
    """
    declared = {each.name: each.guess for each in _fixed(fitted.system)} if result.posterior else {}
    values = {}
    notes = []
    for each in _fixed(system):
        estimate = result.parameters.get(each.name)
        if declared.get(each.name, estimate.value if estimate and estimate.fixed else None) == each.guess:
            continue
        now = number(each.guess, 6)
        then = number(estimate.value, 6) if estimate else "values"
        if each._held:
            values[each.name] = each.guess
            notes.append(
                f"{each.name} is held at {now} in place of the fit's {then}, in all that is predicted, linearised or "
                "exported. The other values are as they were fitted."
            )
        else:
            notes.append(
                f"The system declares {each.name} as {now}, but the result keeps the fit's {then}. To use the "
                f'declared value, open it with system.with_parameters(fix={{"{each.name}": {now}}}).'
            )
    return values, notes


def held_estimates(result: Findings, values: Mapping[str, float]) -> dict[str, ParameterEstimate]:
    estimates = {}
    for label, estimate in result.parameters.items():
        name = label if label in values else label.rpartition("[")[0] if result.wholes else label.partition("[")[0]
        if name in values:
            value = values[name]
            estimates[name] = ParameterEstimate(value, value, 0.0, (value, value), estimate.unit, fixed=True)
        else:
            estimates[label] = estimate
    return estimates


def _held_tuning(tuning: Tuning, system: System, values: Mapping[str, float]) -> Tuning:
    given = np.array([values.get(name, np.nan) for name in names(system.parameters)])
    parameters = np.where(np.isnan(given), tuning.unit.parameters, given)
    return tuning._replace(
        unit=unit_at(system, parameters, tuning.unit.constants, tuning.unit.scheduled),
        floor=tuning.floor * np.isnan(given)[tuning.columns, None],
    )


def held_fitted(fitted: Fitted, values: Mapping[str, float]) -> Fitted:
    """The other parameters keep their values and their errors."""
    system = _held_system(fitted.system, values)
    known = fitted.numbers
    before = fitted.free
    records = [
        dataclasses.replace(each, constants={k: v for k, v in each.constants.items() if k not in values})
        for each in fitted.records
    ]
    free = FreeParameters(system, records, bool(before.origin.any()))
    columns = np.isin(before.columns, free.columns)
    kept = columns[before.owner]
    numbers = known._replace(
        parameters=known.parameters[kept],
        undetermined=known.undetermined[kept],
        shortfall=known.shortfall[kept],
        draws=known.draws[:, kept],
        rival_parameters=known.rival_parameters[:, kept],
        start_slopes=known.start_slopes[:, columns],
        precisions=before.shrinkage.without(values, known.precisions),
    )
    firm = fitted.firm.only(kept)
    ridges = fitted.ridges.only(kept)
    return dataclasses.replace(
        fitted,
        system=system,
        free=free,
        records=records,
        numbers=numbers,
        firm=firm,
        ridges=ridges,
        tune=lambda: _held_tuning(fitted.tuning, system, values),
    )


def _fixed(system: System) -> list[Parameter]:
    return [each for each in flat_parts(system)["parameters"] if isinstance(each, Parameter) and each.fixed]


def _held_system(system: System, values: Mapping[str, float]) -> System:
    """Of an expanded system. The values need not lie within the bounds that the fit had."""

    def held(parameter: Parameter) -> Parameter:
        name = parameter.owner if isinstance(parameter, Median) else parameter.name
        if name not in values:
            return parameter
        kind = Parameter if isinstance(parameter, Effect) else type(parameter)
        return kind(parameter.name, values[name], fixed=True, unit=parameter.unit)

    return dataclasses.replace(system, parameters=list(map(held, system.parameters)))
