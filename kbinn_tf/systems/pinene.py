"""α-pinene turning into four other species when heated. Amounts are in percent, time in minutes from the start."""

from typing import Any

import numpy as np

import kbinn_tf as kb

SPECIES = ("pinene", "dipentene", "alloocimene", "pyronene", "dimer")


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    pairing = p.k4 * x.alloocimene - p.k5 * x.dimer
    return {
        "pinene": -(p.k1 + p.k2) * x.pinene,
        "dipentene": p.k1 * x.pinene,
        "alloocimene": p.k2 * x.pinene - p.k3 * x.alloocimene - pairing,
        "pyronene": p.k3 * x.alloocimene,
        "dimer": pairing,
    }


def measurement(x: Any, u: Any, p: Any, t: Any, v: Any) -> dict[str, Any]:
    # Each v has a standard deviation of 1, so that one parameter sets the noise of all five.
    return {name: x[name] + p.noise * v[name] for name in SPECIES}


system = kb.System(
    name="pinene",
    states=[kb.State(name, initial=100.0 if name == "pinene" else 0.0, process_noise=0.0) for name in SPECIES],
    outputs=[kb.Output(name, noise_std=1.0) for name in SPECIES],
    parameters=[
        *(kb.Parameter(f"k{i}", guess=1e-5, lower=0.0, unit="1/min") for i in range(1, 6)),
        kb.Parameter("noise", guess=2.0, lower=0.0),
    ],
    dynamics=dynamics,
    measurement=measurement,
)


def example(seed: int) -> kb.Record:
    truth = {"k1": 6e-5, "k2": 3e-5, "k3": 2e-5, "k4": 27e-5, "k5": 4e-5, "noise": 0.3}
    return kb.simulate(system, np.arange(1, 21) * 2000.0, parameters=truth, start=0.0, seed=seed)
