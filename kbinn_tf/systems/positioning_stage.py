"""A carriage driven by a motor, with viscous and Coulomb friction."""

from typing import Any

import numpy as np
import tensorflow as tf

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    friction = p.Fv * x.speed + p.Fc * tf.sign(x.speed)
    return {"position": x.speed, "speed": (u.force - friction - p.offset) / p.M}


system = kb.System(
    name="positioning_stage",
    states=[kb.State("position", unit="m"), kb.State("speed", unit="m/s")],
    inputs=[kb.Input("force", unit="N")],
    outputs=[kb.Output("position", unit="m")],
    parameters=[
        kb.Parameter("M", guess=40.0, lower=0.0, unit="kg"),
        kb.Parameter("Fv", guess=500.0, lower=0.0, unit="N·s/m"),
        kb.Parameter("Fc", guess=10.0, lower=0.0, unit="N"),
        kb.Parameter("offset", guess=0.0, unit="N"),
    ],
    dynamics=dynamics,
)


def example(seed: int) -> kb.Record:
    time = np.arange(5000) / 500
    force = 80 * np.sin(2 * time) + 40 * np.sin(7 * time)
    truth = {"M": 95.0, "Fv": 200.0, "Fc": 20.0, "offset": -3.0}
    return kb.simulate(system, time, parameters=truth, inputs={"force": force}, noise_std=1e-4, seed=seed)
