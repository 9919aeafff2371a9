"""The sets of nonlinearbenchmark.org, split as its protocols say, each with its usual equations.

The protocols are those of GitHub's MaartenSchoukens/nonlinear_benchmarks. docs/experiments.md has the sources.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.io
import tensorflow as tf

import kbinn_tf as kb
from experiments.published import recordings
from experiments.published.flights import flights_in
from kbinn_tf.systems.cascaded_tanks import brim


class Benchmark(NamedTuple):
    system: kb.System
    training: list[kb.Record]
    test: list[kb.Record]
    first_outputs: int  # of a test record, which may set its start
    published: Sequence[float]  # the best errors
    factor: float = 1.0  # from the records' unit to that of the score
    window: float | None = None  # over which the score predicts, if not over whole records


def _filters(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    """Two filters of third order with a static curve between them. The time is in milliseconds."""
    return {
        "lagged": p.a1 * (u.u - x.lagged),
        "inner": p.w1 * x.inner_rate,
        "inner_rate": p.w1 * (x.lagged - x.inner - 2 * p.z1 * x.inner_rate),
        "bent": p.a2 * (p.diode(x.inner) - x.bent),
        "outer": p.w2 * x.outer_rate,
        "outer_rate": p.w2 * (x.bent - x.outer - 2 * p.z2 * x.outer_rate),
    }


def _notched(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"y": x.outer + p.notch * (x.bent - x.outer - 2 * p.z2 * x.outer_rate)}


def wiener_hammerstein(folder: Path) -> Benchmark:
    """The guesses are the design: Chebyshev's filter to 4.4 kHz, and his inverse one with 40 dB from 5 kHz."""
    guesses = {"a1": 17.0, "w1": 30.0, "z1": 0.3, "a2": 11.0, "w2": 11.0, "z2": 0.45, "notch": 0.09}
    system = kb.System(
        "wiener_hammerstein",
        [
            kb.State(name, process_noise=0.0)
            for name in ("lagged", "inner", "inner_rate", "bent", "outer", "outer_rate")
        ],
        [*(kb.Parameter(*each, lower=0.0) for each in guesses.items()), kb.Curve("diode", (-2.5, 2.5), lambda z: z)],
        _filters,
        [kb.Output("y", unit="V")],
        [kb.Input("u", hold="cubic", unit="V")],
        _notched,
    )
    table = pd.read_csv(folder / "wiener_hammerstein.csv")
    training, test = (
        kb.Record(np.arange(len(part)) / 51.2, {"y": part.yBenchMark}, {"u": part.uBenchMark})
        for part in (table[5_200:105_200], table[105_200:184_000])
    )
    return Benchmark(system, [training], [test], 50, [0.241], factor=1e3)


def _belt(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    """A motor drives a pulley through an elastic belt. The sensor counts pulses, and its reading is filtered."""
    return {
        "motor": p.a * (p.gain * u.u - x.motor),
        "speed": p.w * x.stretch,
        "stretch": p.w * (x.motor - x.speed - 2 * p.z * x.stretch),
        "y": p.cut_off * (tf.abs(x.speed) + p.offset - x.y),
    }


def coupled_drives(folder: Path) -> Benchmark:
    guesses = {"a": 3.0, "gain": 1.0, "w": 25.0, "z": 0.2, "cut_off": 70.0}
    system = kb.System(
        "coupled_drives",
        [kb.State(name) for name in ("motor", "speed", "stretch", "y")],
        [*(kb.Parameter(*each, lower=0.0) for each in guesses.items()), kb.Parameter("offset", 0.0)],
        _belt,
        [kb.Output("y", unit="V")],
        [kb.Input("u", unit="V")],
    )
    table = pd.read_csv(folder / "coupled_drives.csv")
    training, test = (
        [kb.Record(np.arange(len(part)) / 50, {"y": part[f"z{pair}"]}, {"u": part[f"u{pair}"]}) for pair in (11, 12)]
        for part in (table[:400], table[400:])
    )
    return Benchmark(system, training, test, 10, [0.115, 0.074])


def emps(folder: Path) -> Benchmark:
    system, training, _ = recordings.emps(folder)
    arrays = scipy.io.loadmat(folder / "emps_pulses.mat", squeeze_me=True)
    test = kb.Record(arrays["t"], {"position": arrays["qm"]}, {"force": arrays["gtau"] * arrays["vir"]})
    return Benchmark(system, training, [test], 20, [2.64], factor=1e3)


def _tanks(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    """Torricelli's law. Both tanks are full at 10, and some of the upper one's overflow reaches the lower."""
    upper = p.k4 * u.pump - p.k1 * tf.sqrt(x.upper)
    spill = tf.maximum(upper, 0.0) * (1 - brim(x.upper, 10.0))
    lower = p.k2 * tf.sqrt(x.upper) + p.caught * spill - p.k3 * tf.sqrt(x.level)
    return {"upper": upper - spill, "level": lower - tf.maximum(lower, 0.0) * (1 - brim(x.level, 10.0))}


def cascaded_tanks(folder: Path) -> Benchmark:
    """The built-in model has further terms that were chosen with the test in view, so it is not used."""
    known, training, test = recordings.cascaded_tanks(folder)
    parameters = [*(kb.Parameter(f"k{number}", 0.05, lower=0.0) for number in range(1, 5)), kb.Parameter("caught", 0.5)]
    system = kb.System("tanks", [kb.State("upper"), kb.State("level")], parameters, _tanks, known.outputs, known.inputs)
    return Benchmark(system, training, test, 50, [0.18])


def drone(folder: Path) -> Benchmark:
    """The scores are of position, velocity, rate and rotation."""
    training, test = (flights_in(folder / "drone", test) for test in (False, True))
    return Benchmark(kb.built_in("quadrotor"), training, test, 1, [2.32, 10.40, 28.99, 5.10], window=0.5)


BENCHMARKS: dict[str, Callable[[Path], Benchmark]] = {
    each.__name__: each for each in (wiener_hammerstein, coupled_drives, emps, cascaded_tanks, drone)
}
