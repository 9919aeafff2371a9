"""One system with a delay and one with a constraint. SciPy makes their records, without kbinn_tf."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kbinn_tf as kb
from experiments.peers.steps_and_idas import blood_cells

_EXACT = 1e-10
CELLS = {"growth": 0.2, "loss": 0.1, "delay": 12.0}
CIRCUIT = {"capacity": 0.5, "resistance": 3.0, "thermal": 0.2}


def _production(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"n": p.growth * x.past / (1 + x.past**10) - p.loss * x.n}


def cells(**of_the_delay: Any) -> kb.System:
    """Mackey and Glass's equation, which is chaotic from a delay of about 17."""
    guesses = {"growth": 0.4, "loss": 0.2, "delay": 8.0}
    return kb.System(
        "cells",
        [kb.State("n", initial=0.6), kb.Delayed("past", "n", by=lambda p: p.delay, **of_the_delay)],
        [kb.Parameter(*each, lower=0.0) for each in guesses.items()],
        _production,
        [kb.Output("n")],
    )


def counted_cells(draw: int, delay: float = CELLS["delay"]) -> kb.Record:
    time = np.arange(200.0)
    path = blood_cells((CELLS | {"delay": delay}).values(), time, _EXACT)
    return kb.Record(time, {"n": np.random.default_rng(draw).normal(path, 0.03)})


def _through_a_diode(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"v": -x.i / p.capacity, "i": x.v - p.resistance * x.i - p.thermal * tf.math.log(1 + x.i / 0.01)}


def circuit() -> kb.System:
    """A capacitor that discharges through a resistor and a diode."""
    guesses = {"capacity": 1.0, "resistance": 1.0, "thermal": 0.1}
    return kb.System(
        "circuit",
        [kb.State("v", initial=5.0), kb.Algebraic("i")],
        [kb.Parameter(*each, lower=0.0) for each in guesses.items()],
        _through_a_diode,
        [kb.Output("v"), kb.Output("i")],
    )


def discharge(values: Any, time: np.ndarray, start: float = 5.0) -> np.ndarray:
    """[voltage and current, times], with a root finder inside the rate."""
    capacity, resistance, thermal = values

    def current(voltage: float) -> float:
        return brentq(lambda i: voltage - resistance * i - thermal * np.log1p(i / 0.01), -0.0099, 1e3, xtol=1e-14)

    span = time[0], time[-1]
    run = solve_ivp(lambda _, v: -current(v[0]) / capacity, span, [start], t_eval=time, rtol=_EXACT, atol=_EXACT)
    return np.array([run.y[0], list(map(current, run.y[0]))])


def discharged(draw: int) -> kb.Record:
    time = np.arange(200) / 20
    voltage, current = np.random.default_rng(draw).normal(discharge(CIRCUIT.values(), time), 0.01)
    return kb.Record(time, {"v": voltage, "i": current})
