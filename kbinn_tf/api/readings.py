"""What simulated sensors read: the true outputs with their kinds of noise, and their detection limits."""

from collections.abc import Sequence

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.sensors import detection_limits
from kbinn_tf.model.parts import Output


def readings(
    outputs: Sequence[Output], values: np.ndarray, noise: np.ndarray, relative: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """From the true `values` and draws of `noise` at each output's level, both [outputs, samples].

    `relative` is the level of the part that grows with the value: a combined noise's, or the over-dispersion of counts.
    """
    found = values + noise
    for row, output, true, drawn, level in zip(found, outputs, values, noise, relative, strict=True):
        if output.noise == "proportional":
            row[:] = true * (1 + drawn)
        elif output.noise == "combined":
            row += true * level * random.standard_normal(len(true))
        elif output.noise != "additive" and true.min() < -1e-6 * abs(true).max():
            raise InputError(
                f'The output "{output.name}" falls to {true.min():g}, but noise="{output.noise}" needs it positive. '
                "Check the equations, or give its state lower=0."
            )
        elif output.noise == "lognormal":
            row[:] = true * np.exp(drawn)
        elif output.noise == "counts":
            scatter = random.gamma(level**-2, level**2, len(true)) if level else 1.0
            row[:] = random.poisson(np.maximum(true, 0) * scatter)
    return np.maximum(found, detection_limits(outputs)[:, None])
