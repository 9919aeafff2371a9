"""An unknown function as a Keras model: with a wide and fixed hidden layer, with a trained one, or the user's own."""

import copy
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow as tf
from scipy import special

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.equation import SMOOTH
from kbinn_tf.graph.forms import WIDE, Form, Spline
from kbinn_tf.graph.simplification import Emitter
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, scalars_of
from kbinn_tf.model.functions import FIXED_LAYER, TRAINED_LAYER, Curve, Network

# A fixed layer's tanh units for each argument, and the range of their slopes.
_UNITS_EACH = 20
_MOST_UNITS = 100
_SLOPES = 0.7, 5.0
# Layers that draw random numbers while training.
_RANDOM = ("Dropout", "Noise", "Random")
# The attribute that marks a model as the result of a fit. It holds that form's kind and settings.
_LEARNT = "_kbinn_learnt"
_DOUBLE = {"dtype": "float64"}


class KerasForm(Form):
    """Each filter in a fit has its own weights, and a Keras layer takes one set for a whole batch.

    So the model is traced for a single point, and its arithmetic is then repeated on vectors of points.
    """

    model: Any
    scaled = True  # whether its arguments' ranges are still to be found

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.inputs = network.inputs
        self.outputs = network.outputs
        self.settings = np.r_[np.ones(self.outputs), np.zeros(self.inputs), np.ones(self.inputs)]
        self.learnt = hasattr(network.model, _LEARNT)

    @property
    def least(self) -> np.ndarray:  # type: ignore[override]
        return np.full(len(self.weights), -np.inf)

    def core(self, weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        return Emitter({"w": tf.unstack(weights), "z": tf.unstack(z)}, tf.zeros_like(z[0])).stacked(self._traced)

    def trained(self, weights: np.ndarray, settings: np.ndarray) -> Any:
        """A new Keras model from the arguments to the values, in the user's units."""
        size, centre, reach = np.split(settings, [self.outputs, self.outputs + self.inputs])
        model = self._model_for(centre, reach)
        weights = weights if self.output_of is None else weights * np.append(size, 1.0)[self.output_of]
        for variable, values in zip(model.trainable_variables, self._variables(tf.constant(weights)), strict=True):
            variable.assign(tf.cast(values, variable.dtype))
        object.__setattr__(model, _LEARNT, (self.kind, settings))
        return model

    def _model_for(self, centre: Any = 0.0, reach: Any = 1.0) -> Any:
        raise NotImplementedError

    def _variables(self, weights: tf.Tensor) -> list[tf.Tensor]:
        """In the order and the shapes of the model's trainable ones."""
        shapes = [each.shape for each in self.model.trainable_variables]
        return list(map(tf.reshape, tf.split(weights, list(map(math.prod, shapes))), shapes))

    @functools.cached_property
    def _traced(self) -> np.ndarray:
        def single(weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
            pairs = zip(self._variables(weights), self.model.trainable_variables, strict=True)
            return self.model.stateless_call([tf.cast(part, each.dtype) for part, each in pairs], frozen, z[None])[0]

        with tf.init_scope():
            frozen = [each.numpy() for each in self.model.non_trainable_variables]
            traced = graph_function(single, floats(len(self.weights)), floats(self.inputs))
        unroller = Unroller()
        given = unroller.inputs("w", len(self.weights)), unroller.inputs("z", self.inputs)
        return scalars_of(unroller.call(traced, *given)[0]).ravel()


class FixedLayer(KerasForm):
    """Many units, spread over the arguments' ranges. Only the output layer is trained, so the band is exact."""

    kind = FIXED_LAYER

    def __init__(self, network: Network) -> None:
        import keras

        super().__init__(network)
        self.model = self._model_for()
        self._units = keras.Model(self.model.input, self.model.layers[-1].input)
        self._frozen = [each.numpy() for each in self._units.non_trainable_variables]
        self.weights = np.zeros(sum(math.prod(each.shape) for each in self.model.trainable_variables))
        # A steep unit has a tighter prior, so that the one scale sets how smooth the function is. The first power gives
        # the spline's roughness. The samples of several arguments lie further apart, and need a smoother one.
        slopes = np.linalg.norm(_hidden_layer(self.inputs)[0], axis=0)
        unit = np.eye(len(self.weights))
        self.output_of = np.arange(len(unit)) % self.outputs
        units = unit[: self.outputs * len(slopes)] * np.repeat(slopes ** min(self.inputs, 2), self.outputs)[:, None]
        self.shrunk = [units[output :: self.outputs] for output in range(self.outputs)]
        self.loose = unit[len(units) :]

    def core(self, weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        """The layers before the last can take all the points at once."""
        with tf.name_scope(SMOOTH):
            units = tf.transpose(self._units.stateless_call([], self._frozen, tf.transpose(z))[0])
            units = tf.concat([units, tf.ones_like(z[:1])], 0)
            by_unit = tf.reshape(weights, [units.shape[0], self.outputs, -1])
            return tf.reduce_sum(tf.expand_dims(units, 1) * by_unit, 0)

    def _model_for(self, centre: Any = 0.0, reach: Any = 1.0) -> Any:
        import keras

        kernel, bias = _hidden_layer(self.inputs)
        arguments, z = _scaled_arguments(self.inputs, centre, reach)
        hidden = _dense(len(bias), "tanh", trainable=False)
        units = keras.layers.Concatenate(**_DOUBLE)([hidden(z), z])
        hidden.set_weights([kernel, bias])
        return keras.Model(arguments, _dense(self.outputs)(units))


class TrainedLayer(KerasForm):
    """A few units that are trained too. They can turn to the directions in which a function of many arguments varies.

    The weights are the outputs' biases, and then for each unit its kernel, its bias and its weight in each output. So a
    wider layer can go on from the weights of a narrower one.
    """

    kind = TRAINED_LAYER

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.units = network.units or network.model.layers[-2].units
        self.model = self._model_for()
        by_unit = np.r_[np.full(self.inputs + 1, -1), np.arange(self.outputs)]
        self.output_of = np.r_[np.arange(self.outputs), np.tile(by_unit, self.units)]
        unit = np.eye(len(self.output_of))
        biases, rest = np.split(unit, [self.outputs])
        self.shrunk = [rest[self.output_of[self.outputs :] == output] for output in range(self.outputs)]
        # The prior lets a unit be about as steep as the steepest of a fixed layer.
        self.loose = np.vstack([biases, unit[self.output_of < 0] * WIDE / _SLOPES[1]])
        self.weights = first_weights(self.inputs, self.outputs, self.units, seed=0)
        if self.learnt:
            self.scaled = False
            self.settings = getattr(network.model, _LEARNT)[1]
            kernel, bias, weights, biases = (each.numpy() for each in network.model.trainable_variables)
            size = self.settings[: self.outputs]
            self.weights = np.r_[biases / size, np.column_stack([kernel.T, bias, weights / size]).ravel()]

    def core(self, weights: tf.Tensor, z: tf.Tensor) -> tf.Tensor:
        with tf.name_scope(SMOOTH):
            return super().core(weights, z)

    def _model_for(self, centre: Any = 0.0, reach: Any = 1.0) -> Any:
        import keras

        arguments, z = _scaled_arguments(self.inputs, centre, reach)
        return keras.Model(arguments, _dense(self.outputs)(_dense(self.units, "tanh")(z)))

    def _variables(self, weights: tf.Tensor) -> list[tf.Tensor]:
        by_unit = tf.reshape(weights[self.outputs :], [self.units, -1])
        kernel, bias, outgoing = tf.split(by_unit, [self.inputs, 1, self.outputs], 1)
        return [tf.transpose(kernel), bias[:, 0], outgoing, weights[: self.outputs]]


class OwnModel(KerasForm):
    kind = "own network"
    scaled = False
    output_of = None

    def __init__(self, network: Network) -> None:
        super().__init__(network)
        self.model = _checked_copy(network)
        self.weights = np.concatenate([np.ravel(each).astype(float) for each in self.model.trainable_variables])
        self.shrunk = [np.eye(len(self.weights))]
        self.loose = np.zeros((0, len(self.weights)))
        try:
            _ = self._traced
        except NoScalarForm as error:
            raise InputError(
                f'Network "{network.name}": its model needs the operation {error}, which the filter cannot run. '
                "Use Dense layers, with an activation such as tanh, softplus or silu."
            ) from None

    def _model_for(self, centre: Any = 0.0, reach: Any = 1.0) -> Any:
        return _copied(self.model)


def form_of(declared: Curve | Network) -> Form:
    if isinstance(declared, Curve):
        return Spline(declared)
    if declared.model is None:
        return TrainedLayer(declared) if declared.units else FixedLayer(declared)
    kind, settings = getattr(declared.model, _LEARNT, ("", ()))
    fits = len(settings) == declared.outputs + 2 * declared.inputs
    return TrainedLayer(declared) if kind == TRAINED_LAYER and fits else OwnModel(declared)


def first_weights(inputs: int, outputs: int, units: int, seed: int) -> np.ndarray:
    """Of a `TrainedLayer` that gives zero, with units that bend within the arguments' ranges."""
    draws = np.random.default_rng(seed).standard_normal((units, inputs + 1 + outputs))
    sizes = np.r_[np.full(inputs, 2 / np.sqrt(inputs)), 0.5, np.zeros(outputs)]
    return np.r_[np.zeros(outputs), np.ravel(draws * sizes)]


def values_of(weights: np.ndarray, z: np.ndarray, outputs: int) -> np.ndarray:
    """[points, outputs] of a `TrainedLayer` at scaled arguments [points, inputs], for one set of weights."""
    by_unit = weights[outputs:].reshape(-1, z.shape[1] + 1 + outputs)
    kernel, bias, outgoing = np.split(by_unit, [z.shape[1], z.shape[1] + 1], axis=1)
    return weights[:outputs] + np.tanh(z @ kernel.T + bias.T) @ outgoing


@functools.cache
def _hidden_layer(inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Its kernel and bias. The units' places are a grid, and their slopes and directions a Kronecker sequence.

    Saved results hold only the output layer, so these numbers must never change.
    """
    count = min(_UNITS_EACH * max(inputs, 2), _MOST_UNITS)
    order = np.arange(count) + 0.5
    # Roots of primes are far from any simple fraction, so even a few terms are spread evenly.
    primes = [each for each in range(2, 100) if all(each % other for other in range(2, each))][: inputs + 1]
    even = order * np.sqrt(primes)[:, None] % 1
    # tanh is odd, so half of the directions would only mirror the places.
    directions = special.ndtri(np.vstack([(1 + even[1]) / 2, even[2:]]))
    # Where the units lie dense, as along a single argument, the steepest are about as narrow as their spacing.
    steepest = max(_SLOPES[1], 0.75 * count ** (1 / inputs))
    slopes = _SLOPES[0] * (steepest / _SLOPES[0]) ** even[0]
    return directions / np.linalg.norm(directions, axis=0) * slopes, (2 * order / count - 1) * slopes


def _dense(units: int, activation: str | None = None, trainable: bool = True) -> Any:
    import keras

    return keras.layers.Dense(units, activation, trainable=trainable, kernel_initializer="zeros", **_DOUBLE)


def _scaled_arguments(inputs: int, centre: Any, reach: Any) -> tuple[Any, Any]:
    """A model's input, and the output of a frozen layer that scales it."""
    import keras

    arguments = keras.Input((inputs,), **_DOUBLE)
    scale = _dense(inputs, trainable=False)
    z = scale(arguments)
    scale.set_weights([np.eye(inputs) / reach, np.zeros(inputs) - centre / reach])
    return arguments, z


def _checked_copy(network: Network) -> Any:
    title = f'Network "{network.name}"'
    shape = (network.inputs,)
    for layer in _layers(network.model):
        if any(word in type(layer).__name__ for word in _RANDOM):
            raise InputError(
                f"{title}: its model has a {type(layer).__name__} layer. Dropout and other random layers have no "
                "place in an equation, and the prior already guards against overfitting. Remove it."
            )
    try:
        model = _copied(network.model)
        found = np.shape(model(np.zeros((2, *shape), "float32")))[1:]
    except Exception as error:
        raise InputError(
            f"{title}: its model does not take inputs of the shape {shape} ({str(error).strip().splitlines()[0]}). "
            f"Begin it with keras.Input({shape}), or change inputs."
        ) from None
    if found != (network.outputs,) and (found or network.outputs > 1):
        raise InputError(f"{title}: its model gives the shape {found} for outputs={network.outputs}. Change either.")
    count = sum(math.prod(each.shape) for each in model.trainable_variables)
    if not 0 < count <= limits.MAX_WEIGHTS:
        remedy = "Use a smaller one, or freeze some layers" if count else "Call a fixed model in the equation directly"
        raise InputError(
            f"{title}: its model has {count:,} trainable weights; the limit is 1 to {limits.MAX_WEIGHTS:,}. {remedy}."
        )
    return model


def _copied(model: Any) -> Any:
    """A clone knows the classes of custom layers, which a saved copy would have to look up."""
    import keras

    if not isinstance(model, keras.Sequential) and not hasattr(model, "operations"):
        return copy.deepcopy(model)
    clone = keras.models.clone_model(model)
    if model.built:
        clone.set_weights(model.get_weights())
    return clone


def _layers(layer: Any) -> Iterator[Any]:
    yield layer
    for inner in getattr(layer, "layers", None) or getattr(layer, "_layers", ()):
        yield from _layers(inner)
