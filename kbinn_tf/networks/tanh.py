"""The paper's networks: tanh layers and a linear output."""

import itertools
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

# With time scaled to ±1, first-layer weights of this size give units sharp enough for tens of swings.
_FIRST_LAYER_STD = 20.0


class TanhNetwork(keras.Model):
    """Time [points] to outputs [points, outputs], with layers of its own for each record."""

    def __init__(
        self, spans: Sequence[tuple[float, float]], widths: Sequence[int], outputs: int, seed: int, name: str
    ) -> None:
        super().__init__(dtype="float64", name=name)
        self.spans = [(float(start), float(end)) for start, end in spans]
        random = np.random.default_rng(seed)
        self.stacks = [_stack(widths, outputs, random) for _ in spans]
        self.built = True

    def call(self, time: tf.Tensor, record: int = 0) -> Any:
        start, end = self.spans[record]
        signal = (2 * (time - start) / (end - start) - 1)[:, None]
        for layer in self.stacks[record]:
            signal = layer(signal)
        return signal


def _stack(widths: Sequence[int], outputs: int, random: np.random.Generator) -> list[keras.layers.Dense]:
    layers, sizes = [], [1, *widths, outputs]
    for depth, (fan_in, fan_out) in enumerate(itertools.pairwise(sizes)):
        last = depth == len(widths)
        spread = _FIRST_LAYER_STD if depth == 0 else np.sqrt(2 / (fan_in + fan_out)) * (0.1 if last else 1.0)
        kernel = spread * random.standard_normal((fan_in, fan_out))
        # Each first-layer unit turns at its own time, so that together they cover the record.
        bias = -kernel[0] * random.uniform(-1, 1, fan_out) if depth == 0 else np.zeros(fan_out)
        layer = keras.layers.Dense(fan_out, None if last else "tanh", kernel_initializer="zeros", dtype="float64")
        layer.build((None, fan_in))
        layer.set_weights([kernel, bias])
        layers.append(layer)
    return layers
