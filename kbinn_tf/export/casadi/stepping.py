"""One sample's step for CasADi. Runge-Kutta's is a plain expression, which an optimiser differentiates cheaply."""

from typing import Any, NamedTuple

import numpy as np

from kbinn_tf.analysis.fitted import Fitted
from kbinn_tf.export.casadi.printing import library

# The substeps that a user may ask for. Each adds to the size of CasADi's graph.
MOST = 1024
# Beyond so many substeps the model is stiff or has a kink, and an adaptive method is both faster and more exact.
_MOST_CHOSEN = 128
# Of one step, as a share of a state's size. A hundred steps then stay within 1e-6.
_ACCURACY = 1e-8
_PROBES = 64
# In sizes of the state: the half-width of a uniform distribution with that standard deviation, and a little more.
_REACH = 2.0
_SYMBOLS = list("xupt")


class Stepped(NamedTuple):
    dynamics: Any
    settled: Any  # the states within their bounds and constraints, and quaternions at length 1
    states: np.ndarray  # [states, probes], like the next two
    inputs: np.ndarray
    times: np.ndarray
    sizes: np.ndarray  # [states]
    parameters: np.ndarray


def probes_of(fitted: Fitted, record: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Points all over the range of the records, with flat histories. Also the states' sizes."""
    model = fitted.model
    random = np.random.default_rng(0)
    centre, size, _ = fitted.scales
    states = np.clip(centre + _REACH * size * random.uniform(-1, 1, (_PROBES, model.states)), model.lower, model.upper)
    states = model.with_unit_quaternions(states)[:, model.history.sources]
    states = np.where(model.constraints.roots, fitted.numbers.starts[record], states)
    inputs = _REACH * fitted.numbers.input_size * random.uniform(-1, 1, (_PROBES, model.inputs))
    first, last = fitted.records[record].time
    return states.T, inputs.T, random.uniform(first, last, (1, _PROBES)), size


def step_function(plant: Stepped, length: float, substeps: int | None) -> Any:
    """The fewest substeps, by doubling, that twice as many do not change."""
    if substeps:
        return _runge_kutta(plant, length, substeps)
    substeps = 1
    coarse = _runge_kutta(plant, length, substeps)
    reached = _at_the_probes(plant, coarse)
    while substeps <= _MOST_CHOSEN:
        fine = _runge_kutta(plant, length, 2 * substeps)
        better = _at_the_probes(plant, fine)
        # A probe at which the equations are not even defined says nothing.
        defined = np.isfinite(_at_the_probes(plant, plant.dynamics)).all(axis=0)
        with np.errstate(invalid="ignore"):
            errors = abs(better - reached) / (plant.sizes[:, None] + abs(better - plant.states))
        if defined.any() and (errors[:, defined] <= _ACCURACY).all():
            return coarse
        substeps *= 2
        coarse = fine
        reached = better
    return _adaptive(plant, length)


def _at_the_probes(plant: Stepped, function: Any) -> np.ndarray:
    inputs = plant.inputs if len(plant.inputs) else library().DM(0, _PROBES)
    return function.map(_PROBES)(plant.states, inputs, plant.parameters, plant.times).full()


def _symbols(plant: Stepped, kind: Any) -> list[Any]:
    return [kind.sym(name, plant.dynamics.numel_in(place)) for place, name in enumerate(_SYMBOLS)]


def _runge_kutta(plant: Stepped, length: float, substeps: int) -> Any:
    casadi = library()
    start, u, p, t = _symbols(plant, casadi.SX if plant.dynamics.is_a("SXFunction") else casadi.MX)
    step = length / substeps
    x = start
    for now in (t + step * number for number in range(substeps)):
        k1 = plant.dynamics(x, u, p, now)
        k2 = plant.dynamics(x + step / 2 * k1, u, p, now + step / 2)
        k3 = plant.dynamics(x + step / 2 * k2, u, p, now + step / 2)
        k4 = plant.dynamics(x + step * k3, u, p, now + step)
        x = plant.settled(x + step / 6 * (k1 + 2 * (k2 + k3) + k4), u, p, now + step)
    return casadi.Function("step", [start, u, p, t], [x], _SYMBOLS, ["next"])


def _adaptive(plant: Stepped, length: float) -> Any:
    """In states that are scaled by their sizes, since CVODES takes one absolute tolerance here."""
    casadi = library()
    x, u, p, t = _symbols(plant, casadi.MX)
    since = casadi.MX.sym("since")
    held = casadi.vertcat(u, p, t)
    problem = {"x": x, "p": held, "t": since, "ode": plant.dynamics(x * plant.sizes, u, p, t + since) / plant.sizes}
    options = {"reltol": _ACCURACY / 1000, "abstol": _ACCURACY / 1000, "max_num_steps": 1_000_000}
    integrator = casadi.integrator("integrator", "cvodes", problem, 0.0, length, options)
    reached = integrator(x0=plant.settled(x, u, p, t) / plant.sizes, p=held)["xf"] * plant.sizes
    return casadi.Function("step", [x, u, p, t], [plant.settled(reached, u, p, t + length)], _SYMBOLS, ["next"])
