"""Where a loaded export's simulation starts: as the system declares, under each stream's constants and inputs."""

import numbers
import threading
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.base.errors import InputError
from kbinn_tf.base.numerals import instant
from kbinn_tf.export.conditions import StreamConditions, constants_of, parameters_of
from kbinn_tf.export.metadata import Metadata
from kbinn_tf.export.samples import Gaussian, Samples, columns
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.model.components import by_component
from kbinn_tf.model.dependent import FROM_HISTORY
from kbinn_tf.model.parts import bounds
from kbinn_tf.model.record import Record
from kbinn_tf.model.system import names
from kbinn_tf.problem.steady import SteadyQuery, rested_states, search_start, steady_states


def add_start_functions(module: tf.Module, fitted: Fitted) -> None:
    """Those that the declared starts need. Their arguments and results are part of the export's format."""
    model = fitted.model
    states = fitted.system.states
    computed = [index for index in fitted.tuning.declared if callable(states[index].initial)]
    x, u, p = (floats(size, None) for size in (model.states, model.inputs, model.parameters))
    if computed:
        rows = [model.computed_initial.index(index) for index in computed]
        module.initial = graph_function(lambda parameters: tf.gather(model.initial(parameters).value, rows), p)
    if model.history:
        module.started = graph_function(lambda *point: model.started(*point).value, x, u, p, floats(None))
    if fitted.tuning.rests or any(states[index].initial == "steady" for index in fitted.tuning.declared):
        module.dynamics = graph_function(lambda *point: list(model.dynamics(*point)[:3]), x, u, p, floats(None))


def started_at(samples: Samples, start: Any) -> Samples:
    first = samples.time[:, samples.lead]
    if not isinstance(start, numbers.Real) or not np.isfinite(float(start)) or (float(start) > first).any():
        raise InputError(f"{samples.name}: start is {start!r}. Give a time at or before the first one.")
    return samples.after(np.full(len(first), float(start)), samples.inputs[:, 0])


def declared_start(about: Metadata, module: Any, samples: Samples, conditions: StreamConditions, data: Any) -> Gaussian:
    """A start that does not exist is refused. In a batch it is NaN, so that it does not stop the other streams."""
    states = names(about.states)
    time = samples.time[:, 0]
    known = data.initial if isinstance(data, Record) else {}
    mean = np.tile(about.initial, (len(time), 1))
    variance = about.start_std**2
    if isinstance(data, Record) and data._earlier is not None:
        # No declared start holds in the middle of a record, and a fitted one holds only at its own time.
        if time[0] != about.span[0] and not known.keys() >= set(states) - set(about.tracked):
            raise InputError(
                f"{samples.name} is cut from a longer record, and its state at {instant(time[0])} is not known. "
                "Give that in initial=, or forecast from the samples before."
            )
        return mean, np.zeros((1, len(states), len(states)))

    parameters = parameters_of(about, conditions)
    inputs = samples.inputs[:, 0]
    steady = np.array([start == "steady" for start in about.starts]) & [name not in known for name in states]
    mean = np.where(
        [name in known for name in states],
        [known.get(name, 0.0) for name in states],
        _written(about, module, parameters),
    )
    historic = np.array([start == FROM_HISTORY for start in about.starts])
    mean = np.where(
        historic, _histories(about, module, np.where(historic, np.nan, mean), samples, conditions, known), mean
    )
    with np.errstate(all="ignore"):
        if isinstance(data, Record) and data.rested is not None:
            if not hasattr(module, "dynamics"):
                raise InputError(f"{samples.name} rested, and no fitted record did. Give its start in initial=.")
            then = conditions._replace(constants=constants_of(about, data.rested, conditions.constants, samples.name))
            before = parameters_of(about, then)
            points = SteadyQuery(np.ones(mean.shape, bool), _written(about, module, before), inputs, before, time)
            own = [name in known or name in data._anew for name in states]
            mean = np.where(own, mean, rested_states(_model(about, module), points).states)
        elif steady.any():
            model = _model(about, module)
            near = np.where(steady, search_start(mean, model.lower, model.upper), mean)
            mean = steady_states(
                model, SteadyQuery(np.tile(steady, (len(time), 1)), near, inputs, parameters, time)
            ).states
    lost = np.array(states)[~np.isfinite(mean[0])].tolist()
    if not samples.batched and lost:
        raise InputError(
            f"{samples.name}: the declared start of {', '.join(lost)} does not exist under these constants and first "
            "inputs. Check them, or give initial=."
        )
    return mean, np.broadcast_to(np.diag(variance), (len(time), len(states), len(states)))


def given_start(
    about: Metadata, module: Any, samples: Samples, conditions: StreamConditions, initial: Any
) -> np.ndarray:
    """[streams, states]. A dict may leave out those that are algebraic or delayed."""
    states = names(about.states)
    each = samples.time.shape[:1] if samples.batched and np.ndim(initial) == 2 else ()
    if not isinstance(initial, Mapping) or not about.dependent:
        return columns(initial, states, "state", each)
    known = by_component(initial, states, "The state")
    guesses = {name: about.initial[states.index(name)] for name in about.dependent}
    mean = np.tile(columns(guesses | known, states, "state", ()), (len(samples.time), 1))
    historic = np.array([name in about.owners and name not in known for name in states])
    return _histories(about, module, np.where(historic, np.nan, mean), samples, conditions, known)


def _histories(
    about: Metadata,
    module: Any,
    mean: np.ndarray,
    samples: Samples,
    conditions: StreamConditions,
    known: Mapping[str, float],
) -> np.ndarray:
    """The means [streams, states] with the points of the histories filled in where they are NaN."""
    if not about.owners:
        return mean
    point = mean, samples.inputs[:, 0], parameters_of(about, conditions), samples.time[:, 0]
    declared = module.started(*(tf.constant(each.T) for each in point)).numpy().T
    given = np.array([known.get(name, known.get(about.owners.get(name, name), np.nan)) for name in names(about.states)])
    return np.where(np.isnan(mean), np.where(np.isnan(given), declared, given), mean)


def _written(about: Metadata, module: Any, parameters: np.ndarray) -> np.ndarray:
    """[streams, states]: the starts that are numbers or functions, and elsewhere the first fitted record's."""
    values = [
        start if isinstance(start, float) else fitted for start, fitted in zip(about.starts, about.initial, strict=True)
    ]
    mean = np.tile(values, (len(parameters), 1))
    computed = [index for index, start in enumerate(about.starts) if start == "function"]
    if computed:
        mean[:, computed] = module.initial(tf.constant(parameters.T)).numpy().T
    return mean


def _model(about: Metadata, module: Any) -> Any:
    """As much of a model as the search for a steady state needs. The module keeps it, with its compiled loop."""
    if "_model" not in vars(module):
        lower, upper = np.array([bounds(state) for state in about.states]).T
        states, inputs, parameters = (each.shape[0] for each in module.dynamics.inputs[:3])
        sizes = {"states": states, "inputs": inputs, "parameters": parameters, "lower": lower, "upper": upper}
        vars(module)["_model"] = types.SimpleNamespace(
            **sizes, dynamics=module.dynamics, built={}, lock=threading.RLock()
        )
    return vars(module)["_model"]
