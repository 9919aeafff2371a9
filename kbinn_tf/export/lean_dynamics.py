"""The dynamics in few TensorFlow operations, for a server that runs them one by one.

There each operation costs the same whatever its size. So the parameters become constants, and the tape is run backwards
only once, from a weighted sum of the rates. With the identity's columns as weights, broadcasting then carries all the
rows of the Jacobians side by side.
"""

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.linearisation import Linearisation, Model
from kbinn_tf.graph.simplification import Emitter
from kbinn_tf.graph.unrolling import LoopFree, scalars_of


class LeanDynamics:
    """`rate` and `dynamics` as the model's, except that `parameter` has only the slopes in the `columns`."""

    def __init__(self, model: Model, parameters: np.ndarray, varying: list[int], columns: np.ndarray) -> None:
        """`varying` parameters differ from stream to stream. Raises NoScalarForm if the equations are not for this."""
        # With more nodes, the model's own operations on whole matrices are fewer, as for a network.
        unroller = LoopFree(most_nodes=len(model.dynamics.graph.get_operations()) + model.parameters)
        x = unroller.inputs("x", model.states, 1)
        u = unroller.inputs("u", model.inputs, 1)
        p = unroller.inputs("p", model.parameters, 1)
        t = unroller.inputs("t", 1)
        weights = unroller.inputs("weights", model.states, 1)
        known = np.array([node if node.index in varying else float(parameters[node.index]) for node in p.flat], object)
        found = unroller.call(model.weighted_dynamics, x, u, known.reshape(p.shape), t, weights)
        self._rates, self._by_state, by_parameter, self._by_noise = (scalars_of(each)[:, 0] for each in found)
        self._by_parameter = by_parameter[columns]
        self._identity = dict(zip(weights.flat, np.eye(model.states)[:, :, None], strict=True))

    def rate(self, x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, t: tf.Tensor) -> tf.Tensor:
        return self._emitter(x, u, p, t).stacked(self._rates)

    def dynamics(self, x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, t: tf.Tensor) -> Linearisation:
        emitter = self._emitter(x, u, p, t)
        rates = emitter.stacked(self._rates)
        zero = tf.zeros_like(rates)

        def jacobian(slopes: np.ndarray) -> tf.Tensor | None:
            columns = [emitter(slope) for slope in slopes]
            filled = [each if tf.is_tensor(each) else zero + each for each in columns]
            return tf.stack(filled, 1) if filled else None

        return Linearisation(rates, jacobian(self._by_state), jacobian(self._by_parameter), jacobian(self._by_noise))

    def _emitter(self, x: tf.Tensor, u: tf.Tensor, p: tf.Tensor, t: tf.Tensor) -> Emitter:
        given = {"x": tf.unstack(x), "u": tf.unstack(u), "p": tf.unstack(p), "t": [t]}
        return Emitter(given, tf.zeros_like(t), self._identity)
