"""A `Fitted` in result.json, as flat lists of numbers by name.

The field `estimator` has its `Tuning`, and the numbers by which the system is recognised. The field `posterior` has the
rest, each array with its shape. Their names and shapes are part of the file's format.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from kbinn_tf.analysis.exported_values import unit_at
from kbinn_tf.analysis.findings import Findings
from kbinn_tf.analysis.fitted import Fitted, Numbers
from kbinn_tf.analysis.tuning import Rehearsal, Tuning
from kbinn_tf.base.errors import InputError
from kbinn_tf.export.recognition import SURVEY_TOLERANCE, probes_of, survey_of
from kbinn_tf.filtering.sweep import Integration
from kbinn_tf.graph.freezing import frozen_system
from kbinn_tf.graph.linearisation import Model, model_of
from kbinn_tf.model.dependent import is_inner
from kbinn_tf.model.events import Event
from kbinn_tf.model.parts import bounds
from kbinn_tf.model.series import Series
from kbinn_tf.model.system import System, names, with_outputs
from kbinn_tf.problem.blocks import Covariance, Partition
from kbinn_tf.problem.parameters import FreeParameters
from kbinn_tf.problem.problem import Scales

Field = dict[str, list[float]]
Parts = dict[str, np.ndarray]

_SHAPE = " shape"
_FLAGS = ("undetermined", "unknown", "has_totals")
# A seed is stored in two halves, since a double holds only 53 bits.
_HALF = 2**32
_UNREADABLE = (KeyError, ValueError, IndexError, TypeError)


def stored(fitted: Fitted) -> dict[str, Field]:
    """By the name of the result's field."""
    posterior = _posterior_parts(fitted)
    shapes = {name + _SHAPE: np.shape(values) for name, values in posterior.items()}
    return {"estimator": _flat(_estimator_parts(fitted)), "posterior": _flat(posterior | shapes)}


def restored(result: Findings, system: System) -> Fitted:
    """Refuses a system whose equations are not those that were fitted."""
    if not isinstance(system, System):
        raise InputError(f"The system is a {type(system).__name__}. Pass the kb.System that was fitted.")
    system = frozen_system(with_outputs(system, result.noise_std))
    model = model_of(system)
    estimator = {name: np.array(values) for name, values in result.estimator.items()}
    try:
        tuning = _tuning(estimator, system, model)
        recognised = _is_recognised(result, estimator, system, tuning)
    except _UNREADABLE:
        recognised = False
    if not recognised:
        raise InputError(
            f'The system "{system.name}" is not the one that this result was fitted with: its equations, events or '
            "parts differ. Give the model as it was then, or fit again."
        )
    if not result.posterior:
        return _without_posterior(estimator, system, model, tuning)
    try:
        return _with_posterior(result, system, model, tuning)
    except _UNREADABLE:
        raise InputError('The field "posterior" of this result is damaged. Restore it, or run the fit again.') from None


def _flat(parts: Mapping[str, Any]) -> Field:
    return {name: np.asarray(values, float).ravel().tolist() for name, values in parts.items()}


def _estimator_parts(fitted: Fitted) -> dict[str, Any]:
    tuning = fitted.tuning
    parts = {
        "parameters": tuning.unit.parameters,
        "constants": tuning.unit.constants,
        "scheduled": tuning.unit.scheduled,
        "prior_mean": tuning.mean,
        "prior_std": tuning.std,
        "floor": tuning.floor,
        "columns": tuning.columns,
        "longest_gap": tuning.longest_gap,
        "restart_above": tuning.restart_above or [],
        "robust": fitted.robust,
        "stiff": tuning.integration.stiff,
        "tolerance": tuning.integration.tolerance,
        "resolution": tuning.integration.resolution,
        "process_variance": tuning.process_variance,
        "noise_variance": tuning.noise_variance,
        "initial": fitted.initial,
        "span": fitted.span,
        "spacing": tuning.spacing,
        "declared": tuning.declared,
        "rests": tuning.rests,
        "t": tuning.rehearsal.time,
        "y": tuning.rehearsal.outputs,
        "u": tuning.rehearsal.inputs,
        "probes": probes_of(fitted.system, tuning, fitted.span),
        "survey": survey_of(fitted.system, tuning, fitted.span),
    }
    if tuning.integration.sampled:
        parts["sampled"] = True
    return parts


def _tuning(parts: Parts, system: System, model: Model) -> Tuning:
    columns = parts["columns"].astype(int)
    rows = len(parts["t"])
    # A result without "declared" does not vouch for a start that is a number, so that stays as it was fitted.
    following = [index for index, state in enumerate(system.states) if not isinstance(state.initial, float | None)]
    return Tuning(
        unit=unit_at(
            system,
            parameters=parts["parameters"].reshape(model.parameters),
            constants=parts["constants"].astype(int).tolist(),
            scheduled=bool(parts["scheduled"].item()),
        ),
        mean=parts["prior_mean"].reshape(model.states),
        std=parts["prior_std"].reshape(model.states),
        floor=parts["floor"].reshape(len(columns), len(columns)),
        columns=columns,
        longest_gap=parts["longest_gap"].item(),
        restart_above=parts["restart_above"].item() if parts["restart_above"].size else None,
        integration=Integration(
            stiff=bool(parts["stiff"].item()),
            tolerance=parts["tolerance"],
            resolution=parts["resolution"].item(),
            sampled="sampled" in parts,
        ),
        process_variance=parts["process_variance"].reshape(model.sources),
        noise_variance=parts["noise_variance"].reshape(model.levels),
        spacing=parts["spacing"].item(),
        rehearsal=Rehearsal(
            time=parts["t"],
            outputs=parts["y"].reshape(rows, model.outputs),
            inputs=parts["u"].reshape(rows, model.inputs),
        ),
        declared=list(map(int, parts.get("declared", following))),
        rests=bool(parts.get("rests", np.zeros(1)).item()),
    )


def _is_recognised(result: Findings, parts: Parts, system: System, tuning: Tuning) -> bool:
    shown = [each.name for each in system.states if not is_inner(each)]
    if shown != list(result.process_noise) or names(system.outputs) != list(result.noise_std):
        return False
    if parts["initial"].shape != tuning.mean.shape or parts["robust"].size != 1:
        return False
    span = parts["span"].reshape(2)
    if not np.allclose(probes_of(system, tuning, span), parts["probes"], rtol=1e-9, atol=0, equal_nan=True):
        return False
    if "survey" not in parts:
        return True
    return np.allclose(survey_of(system, tuning, span), parts["survey"], rtol=0, atol=SURVEY_TOLERANCE)


def _posterior_parts(fitted: Fitted) -> dict[str, Any]:
    """The correlations and the units are left out where they say nothing, and the file then has format 1."""
    free = fitted.free
    used = fitted.integration
    precisions, correlations = np.split(fitted.numbers.precisions, [len(free.shrinkage.blocks)])
    declared = [(each.guess, *bounds(each), each.fixed, each.per_record) for each in fitted.system.parameters]
    parts = {
        **fitted.numbers._asdict(),
        "precisions": precisions,
        "declared": np.reshape(declared, (-1, 5)),
        "settings": [used.stiff, used.resolution, used.relative or 0, fitted.robust, free.origin.any()],
        "seed": divmod(fitted.seed, _HALF),
        "tolerance": used.tolerance,
        "scales": fitted.scales,
        "shared": fitted.firm.partition.shared,
        "private": fitted.firm.partition.private,
        "firm_own": fitted.firm.own,
        "firm_root": fitted.firm.root,
        "ridges_own": fitted.ridges.own,
        "ridges_root": fitted.ridges.root,
        **_record_parts(fitted),
    }
    if correlations.any():
        parts["correlations"] = correlations
    if free.effects.any() and free.members < len(free.units):
        parts["units"] = free.units
    return parts


def _with_posterior(result: Findings, system: System, model: Model, tuning: Tuning) -> Fitted:
    """The system's guesses, bounds and fixed parameters become those of the fit."""
    parts = {
        name: np.reshape(values, np.array(result.posterior[name + _SHAPE], int))
        for name, values in result.posterior.items()
        if not name.endswith(_SHAPE)
    }
    parameters = [
        dataclasses.replace(each, guess=guess, lower=lower, upper=upper, fixed=bool(fixed), per_record=bool(own))
        for each, (guess, lower, upper, fixed, own) in zip(system.parameters, parts["declared"], strict=True)
    ]
    system = dataclasses.replace(system, parameters=parameters)
    stiff, resolution, relative, robust, timed = parts["settings"].tolist()
    records = _records(parts, system, result.records)
    free = FreeParameters(system, records, bool(timed))

    parts |= {name: parts[name] > 0 for name in _FLAGS}
    parts["precisions"] = np.r_[parts["precisions"], parts.get("correlations", np.zeros(len(free.shrinkage.pairs)))]
    numbers = Numbers._make(parts[name] for name in Numbers._fields)
    partition = Partition(len(free), parts["shared"].astype(int), parts["private"].astype(int))
    firm = Covariance(partition, parts["firm_own"], parts["firm_root"])
    ridges = Covariance(partition, parts["ridges_own"], parts["ridges_root"])
    if not len(free) == len(numbers.parameters) == len(firm.diagonal) == len(ridges.diagonal):
        raise ValueError
    high, low = parts["seed"]
    return Fitted(
        system=system,
        model=model,
        free=free,
        records=records,
        events=_events(parts, names(system.states)),
        numbers=numbers,
        firm=firm,
        ridges=ridges,
        integration=Integration(
            stiff=bool(stiff),
            tolerance=parts["tolerance"],
            resolution=resolution,
            relative=relative or None,
            sampled=result.filter != "extended",
        ),
        scales=Scales(*parts["scales"]),
        robust=bool(robust),
        seed=int(high) * _HALF + int(low),
        tune=lambda: tuning,
    )


def _without_posterior(estimator: Parts, system: System, model: Model, tuning: Tuning) -> Fitted:
    """As an earlier release saved it. It has the first record's values and no intervals, which serves the exports."""
    record = Series(estimator["span"], tuning.rehearsal.outputs[[0, 0]], tuning.rehearsal.inputs[[0, 0]])
    free = FreeParameters(system, [record])
    size = len(free)
    numbers = Numbers._make(np.zeros((0, size)) for _ in Numbers._fields)._replace(
        parameters=tuning.unit.parameters[free.columns],
        undetermined=np.ones(size, bool),
        shortfall=np.zeros(size),
        quantile=np.array(np.inf),
        starts=estimator["initial"][None],
        precisions=np.zeros(len(free.shrinkage)),
    )
    nothing = Covariance(
        Partition(size, np.arange(size), np.zeros((1, 0), int)), np.zeros((1, 0, 0)), np.zeros((size, 0))
    )
    return Fitted(
        system=system,
        model=model,
        free=free,
        records=[record],
        events=[None],
        numbers=numbers,
        firm=nothing,
        ridges=nothing,
        integration=tuning.integration,
        scales=Scales(tuning.mean, tuning.std, tuning.std / tuning.spacing),
        robust=bool(estimator["robust"].item()),
        seed=0,
        tune=lambda: tuning,
    )


def _row(values: Mapping[str, Any] | None, labels: Sequence[str]) -> list[float]:
    return [(values or {}).get(label, np.nan) for label in labels]


def _named(row: np.ndarray, labels: Sequence[str]) -> dict[str, float]:
    return {label: value for label, value in zip(labels, row.tolist(), strict=True) if not np.isnan(value)}


def _record_parts(fitted: Fitted) -> dict[str, Any]:
    """An event that is a function of the parameters cannot be stored, so its record's are marked as lost."""
    records = fitted.records
    states = names(fitted.system.states)
    fixed = [each.name for each in fitted.system.parameters if each.fixed]
    lost = [
        own is None or any(callable(v) for each in own for v in (each.time, each.duration, *each.amounts.values()))
        for own in fitted.events
    ]
    events = [
        [record, each.time, each.duration, *_row(each.add, states), *_row(each.set, states)]
        for record, own in enumerate(fitted.events)
        for each in (() if own is None or lost[record] else own)
    ]
    return {
        "times": [each.time for each in records],
        "first_outputs": [each.outputs[0] for each in records],
        "first_inputs": [each.inputs[0] for each in records],
        "constants": [[_row(each.constants, fixed), _row(each.rested, fixed)] for each in records],
        "initial": [[_row(each.initial, states), _row(dict.fromkeys(each.anew, 1), states)] for each in records],
        "marks": [[each.midway, each.subject, each.rested is not None] for each in records],
        "lost": lost,
        "events": events,
    }


def _records(parts: Parts, system: System, labels: Sequence[str]) -> list[Series]:
    states = names(system.states)
    fixed = [each.name for each in system.parameters if each.fixed]
    columns = (parts[name] for name in ("times", "first_outputs", "first_inputs", "constants", "initial", "marks"))
    subjects = [str(unit) for unit in parts["units"].tolist()] if "units" in parts else [""] * len(labels)
    return [
        Series(
            time,
            np.array([outputs] * 2),
            np.array([inputs] * 2),
            label,
            constants=_named(constants[0], fixed),
            initial=_named(initial[0], states),
            midway=bool(midway),
            subject=bool(subject),
            rested=_named(constants[1], fixed) if rested else None,
            anew=tuple(_named(initial[1], states)),
            occasion_of=owner,
        )
        for label, owner, time, outputs, inputs, constants, initial, (midway, subject, rested) in zip(
            labels, subjects, *columns, strict=True
        )
    ]


def _events(parts: Parts, states: Sequence[str]) -> list[tuple[Event, ...] | None]:
    events: list[list[Event]] = [[] for _ in parts["lost"]]
    for row in parts["events"]:
        added, put = (_named(amounts, states) for amounts in np.split(row[3:], 2))
        events[int(row[0])].append(Event(row[1], added, put, row[2]))
    return [None if lost else tuple(own) for own, lost in zip(events, parts["lost"], strict=True)]
