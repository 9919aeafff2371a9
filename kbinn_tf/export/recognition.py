"""Numbers by which a saved result recognises the system that it was fitted with.

They come from the equations' values and not from their graph, which another release of TensorFlow or a tidier way of
writing them would change. Saved results hold them, so the points at which they are taken must never change.
"""

import zlib

import numpy as np
import tensorflow as tf

from kbinn_tf.analysis.tuning import Tuning
from kbinn_tf.graph.linearisation import model_of
from kbinn_tf.model.schedule import Agenda
from kbinn_tf.model.system import System, names
from kbinn_tf.problem.problem import linearise_at
from kbinn_tf.problem.timeline import numbers_of

SURVEY_TOLERANCE = 1e-7
# Points within the record and beyond it, and sets of parameters. They are part of the format of result.json.
_WITHIN = 3000
_BEYOND = 1000
_VARIANTS = 3


def probes_of(system: System, tuning: Tuning, span: np.ndarray) -> np.ndarray:
    """The equations at a few points, with what else of the system an export takes from it."""
    model = model_of(system)
    random = np.random.RandomState(0)
    x = tuning.mean + tuning.std * random.uniform(-0.1, 0.1, (3, model.states))
    point = (
        x,
        random.uniform(0.5, 2, (3, model.inputs)),
        tuning.unit.parameters,
        span[0] + np.ptp(span) * random.rand(3),
    )
    with np.errstate(all="ignore"):
        f, g = (linearise_at(function, *point) for function in (model.dynamics, model.measurement))
    gains = [np.sum(each.noise) for each in (f, g) if each.noise is not None]
    declared = [model.lower, model.upper, model.angles, model.linear_holds, model.sensors.limits, model.cubic]
    timing = [len(system.events), np.sum(tuning.unit.numbers), sum(signal.delay != 0 for signal in system.inputs)]
    return np.concatenate([np.ravel(each) for each in (f.value, g.value, gains, *declared, timing)]).astype(float)


def survey_of(system: System, tuning: Tuning, span: np.ndarray) -> np.ndarray:
    """Checksums of the equations throughout the record and far beyond it, of the events, and of the declared starts."""
    model = model_of(system)
    random = np.random.RandomState(1)
    count = _WITHIN + _BEYOND

    def sizes(columns: int, decades: tuple[float, float]) -> np.ndarray:
        return 10 ** random.uniform(*decades, (count, columns)) * random.choice([-1, 1], (count, columns))

    time = span[0] + np.ptp(span) * np.r_[np.linspace(0, 1, _WITHIN), np.geomspace(1, 1000, _BEYOND)]
    x = tuning.mean + tuning.std * sizes(model.states, (-2, 0.5))
    u = sizes(model.inputs, (-3, 4))
    parameters = tuning.unit.parameters * random.uniform(0.9, 1.1, (count, model.parameters))
    agenda = Agenda(system.events, names(system.states), system.inputs)
    with np.errstate(all="ignore"):
        f, g = (linearise_at(function, x, u, parameters, time) for function in (model.dynamics, model.measurement))
        parts = [*f.value.T, *g.value.T, *(each.noise for each in (f, g) if each.noise is not None), agenda.keep]
        parts.append(numbers_of(agenda, names(system.parameters), parameters[:_VARIANTS]))
        if model.triggers:
            traced = model.trigger_levels, *model.trigger_resets
            parts += [model.triggers.directions, *(linearise_at(each, x, u, parameters, time).value for each in traced)]
        if model.history:
            parts.append(linearise_at(model.started, x, u, parameters, time).value)
        if model.computed_initial:
            parts.append(model.initial(tf.constant(parameters[:_VARIANTS].T)).value.numpy())
        starts = [("function" if callable(each.initial) else each.initial, each.initial_std) for each in system.states]
        words = repr([starts, model.sensors.kinds, names(system.inputs), names(system.parameters)])
        words += repr(model.holds) * ("next" in model.holds)
        return np.array([*map(_checksum, parts), zlib.crc32(words.encode())])


def _checksum(values: np.ndarray) -> float:
    """A weighted sum on a logarithmic scale, in which no huge value drowns a change in a small one."""
    values = np.nan_to_num(np.ravel(values), nan=-1.0)
    sizes = abs(values[values != 0])
    scale = np.median(sizes) if len(sizes) else 1.0
    scaled = np.arcsinh(np.clip(values / scale, -1e100, 1e100))
    return float(np.random.RandomState(2).uniform(1, 2, len(values)) @ scaled + np.log(scale))
