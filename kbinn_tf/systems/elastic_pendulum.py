"""A mass that swings on a spring. Length and angle are measured, and their rates are hidden."""

from typing import Any

import numpy as np
import tensorflow as tf

import kbinn_tf as kb

GRAVITY = 9.81


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    pull = p.stiffness * (x.length - p.rest_length) + p.damping * x.speed
    return {
        "length": x.speed,
        "speed": x.length * x.rate**2 + GRAVITY * tf.cos(x.angle) - pull,
        "angle": x.rate,
        "rate": -(GRAVITY * tf.sin(x.angle) + 2 * x.speed * x.rate) / x.length,
    }


system = kb.System(
    name="elastic_pendulum",
    states=[
        kb.State("length", unit="m"),
        kb.State("speed", unit="m/s"),
        kb.State("angle", unit="rad"),
        kb.State("rate", unit="rad/s"),
    ],
    outputs=[kb.Output("length", unit="m"), kb.Output("angle", angle=True, unit="rad")],
    parameters=[
        kb.Parameter("stiffness", guess=10.0, lower=0.0, unit="1/s²"),
        kb.Parameter("rest_length", guess=2.4, lower=0.0, unit="m"),
        kb.Parameter("damping", guess=0.6, lower=0.0, unit="1/s"),
    ],
    dynamics=dynamics,
)


def example(seed: int) -> kb.Record:
    truth = {"stiffness": 30.0, "rest_length": 0.8, "damping": 0.2}
    initial = {"length": 1.3, "angle": 0.6}
    return kb.simulate(system, np.arange(1000) / 100, parameters=truth, initial=initial, noise_std=0.02, seed=seed)
