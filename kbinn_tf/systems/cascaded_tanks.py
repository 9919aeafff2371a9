"""A pump fills an upper tank, which drains into a lower one. Both overflow. Levels are in sensor volts."""

from typing import Any

import numpy as np
import tensorflow as tf

import kbinn_tf as kb


def brim(level: Any, top: Any) -> Any:
    """1 well below the top and 0 above it. Smooth, so that a fit can feel where the top is."""
    return tf.sigmoid((top - level) / (0.005 * top))


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    # No sensor sets the scale of the upper level. It is fixed by giving both tanks the same cross-section.
    between = p.k1 * tf.sqrt(x.upper)
    upper = p.k4 * u.pump - between
    spill = tf.maximum(upper, 0.0) * (1 - brim(x.upper, p.upper_top))
    # The linear term corrects Torricelli's law for the shape of the outlet.
    lower = between + p.caught * spill - p.k3 * tf.sqrt(x.lower) + p.shape * x.lower
    return {"upper": upper - spill, "lower": lower - tf.maximum(lower, 0.0) * (1 - brim(x.lower, p.lower_top))}


def measurement(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"level": tf.minimum(x.lower + p.offset, 10.0)}  # the sensor reads 10 V at most


system = kb.System(
    name="cascaded_tanks",
    states=[kb.State("upper", process_noise=0.0), kb.State("lower", process_noise=0.0)],
    inputs=[kb.Input("pump", unit="V")],
    outputs=[kb.Output("level", unit="V")],
    parameters=[
        kb.Parameter("k1", guess=0.1, lower=0.0),
        kb.Parameter("k3", guess=0.05, lower=0.0),
        kb.Parameter("k4", guess=0.2, lower=0.0),
        kb.Parameter("caught", guess=0.2, lower=0.0, upper=1.0),
        kb.Parameter("shape", guess=0.0),
        kb.Parameter("upper_top", guess=10.0, lower=0.0, unit="V"),
        kb.Parameter("lower_top", guess=10.0, lower=5.0, upper=12.0, unit="V"),
        kb.Parameter("offset", guess=0.0, unit="V"),
    ],
    dynamics=dynamics,
    measurement=measurement,
)


def example(seed: int) -> kb.Record:
    time = np.arange(1024) * 4.0
    pump = 3 + 1.2 * np.sin(time / 90) + 0.8 * np.sin(time / 37) + 0.6 * np.sin(time / 260)
    flows = {"k1": 0.045, "k3": 0.045, "k4": 0.04, "caught": 0.6, "shape": 0.0}
    truth = flows | {"upper_top": 11.0, "lower_top": 9.5, "offset": 0.2}
    initial = {"upper": 6.0, "lower": 5.0}
    return kb.simulate(
        system, time, parameters=truth, inputs={"pump": pump}, initial=initial, noise_std=0.03, seed=seed
    )
