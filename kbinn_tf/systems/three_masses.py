"""Three masses in a row from a wall, joined by springs and dampers, with a force on the last. Nine parameters."""

from typing import Any

import numpy as np

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    link1 = p.k1 * x.x1 + p.c1 * x.v1
    link2 = p.k2 * (x.x2 - x.x1) + p.c2 * (x.v2 - x.v1)
    link3 = p.k3 * (x.x3 - x.x2) + p.c3 * (x.v3 - x.v2)
    rates = {"v1": (link2 - link1) / p.m1, "v2": (link3 - link2) / p.m2, "v3": (u.force - link3) / p.m3}
    return {"x1": x.v1, "x2": x.v2, "x3": x.v3, **rates}


system = kb.System(
    name="three_masses",
    states=[kb.State(f"{kind}{i}", unit=unit) for i in (1, 2, 3) for kind, unit in (("x", "m"), ("v", "m/s"))],
    inputs=[kb.Input("force", unit="N")],
    outputs=[kb.Output(f"x{i}", unit="m") for i in (1, 2, 3)],
    parameters=[
        kb.Parameter(f"{kind}{i}", guess=guess, lower=0.0, unit=unit)
        for kind, guess, unit in (("m", 3.0, "kg"), ("k", 20.0, "N/m"), ("c", 1.5, "N·s/m"))
        for i in (1, 2, 3)
    ],
    dynamics=dynamics,
)


def example(seed: int) -> kb.Record:
    truth = {"m1": 1.0, "m2": 0.8, "m3": 0.6, "k1": 90.0, "k2": 60.0, "k3": 70.0, "c1": 0.5, "c2": 0.3, "c3": 0.4}
    force = np.repeat(np.random.default_rng(seed).uniform(-5, 5, 80), 25)
    time = np.arange(len(force)) / 100
    return kb.simulate(system, time, parameters=truth, inputs={"force": force}, noise_std=0.003, seed=seed)
