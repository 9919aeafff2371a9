"""Hares and the lynxes that eat them, counted with errors in proportion to the counts."""

from typing import Any

import numpy as np
import tensorflow as tf

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"hare": (p.alpha - p.beta * x.lynx) * x.hare, "lynx": (p.delta * x.hare - p.gamma) * x.lynx}


def measurement(x: Any, u: Any, p: Any, t: Any, v: Any) -> dict[str, Any]:
    return {"hare": x.hare * tf.exp(v.hare), "lynx": x.lynx * tf.exp(v.lynx)}


system = kb.System(
    name="lotka_volterra",
    states=[kb.State("hare", process_noise=0.0), kb.State("lynx", process_noise=0.0)],
    outputs=[kb.Output("hare"), kb.Output("lynx")],
    parameters=[
        kb.Parameter("alpha", guess=1.5, lower=0.0),
        kb.Parameter("beta", guess=0.01, lower=0.0),
        kb.Parameter("gamma", guess=0.3, lower=0.0),
        kb.Parameter("delta", guess=0.05, lower=0.0),
    ],
    dynamics=dynamics,
    measurement=measurement,
)


def example(seed: int) -> kb.Record:
    truth = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
    initial = {"hare": 34.0, "lynx": 6.0}
    return kb.simulate(system, np.arange(81) / 2, parameters=truth, initial=initial, noise_std=0.1, seed=seed)
