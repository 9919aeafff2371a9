"""Tracing a training step once, and calling it cheaply."""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.linearisation import graph_function


def whole(*shape: int | None) -> tf.TensorSpec:
    return tf.TensorSpec(shape, tf.int64)


def traced_step(step: Callable[..., Any], *signature: Any) -> Callable[..., Any]:
    """`step` as a tf.function from tensors to NumPy arrays.

    Checking twenty arguments against the signature would take a third of each call, so they are passed flat.
    """
    function = graph_function(step, *signature)
    structure = function.structured_outputs
    present = [each is not None for each in tf.nest.flatten(structure)]

    def call(*arguments: Any) -> Any:
        found = map(np.asarray, function.inference_fn.call_flat(*tf.nest.flatten(arguments), *function.captured_inputs))
        return tf.nest.pack_sequence_as(structure, [next(found) if each else None for each in present])

    return call


def padded(kernel: np.ndarray, units: int) -> tf.Tensor:
    """A window of a network's weights, at the size that its step was traced for."""
    window = np.zeros((units, kernel.shape[1]))
    window[: len(kernel)] = kernel
    return tf.constant(window)
