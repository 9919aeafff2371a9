"""A learnt function, on NumPy arrays and with its band."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from kbinn_tf.analysis.findings import FunctionEstimate
from kbinn_tf.base.errors import InputError
from kbinn_tf.model.functions import TRAINED_LAYER, Curve, Network

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kbinn_tf.graph.forms import Form

_POINTS_AT_ONCE = 10_000


@dataclass(frozen=True, eq=False)
class FunctionValues:
    """In the shape of the arguments. `interval` is the lower and the upper edge of 95% at each point."""

    value: np.ndarray
    std_error: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]


class Several(tuple[FunctionValues, ...]):
    """One for each output. `value` and `interval` are tuples of theirs."""

    @property
    def value(self) -> tuple[np.ndarray, ...]:
        return tuple(each.value for each in self)

    @property
    def interval(self) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
        return tuple(each.interval for each in self)


def network_of(estimate: FunctionEstimate) -> Network:
    """The default network that was fitted, with its hidden layer as the fit had it."""
    inputs = len(estimate.visited)
    outputs = len(estimate.scales) - 2 * inputs
    units = (len(estimate.weights) - outputs) // (inputs + 1 + outputs)
    return Network(estimate.name, inputs, outputs, units=units if estimate.kind == TRAINED_LAYER else None)


class Function(FunctionEstimate):
    """A `Curve` or a `Network` as it was fitted. Call it with numbers or arrays."""

    def __call__(self, *arguments: ArrayLike) -> Any:
        """`FunctionValues`, or a tuple of them for several outputs."""
        if len(arguments) != len(self.visited):
            raise InputError(f'"{self.name}" takes {len(self.visited)} arguments, and got {len(arguments)}.')
        try:
            given = np.array(np.broadcast_arrays(*(np.asarray(each, float) for each in arguments)))
        except (TypeError, ValueError, NotImplementedError):
            raise InputError(
                f'"{self.name}" takes numbers, or arrays of one shape. To use it in another model, tabulate its '
                "values in a kb.Table."
            ) from None
        flat = given.reshape(len(given), -1)
        pieces = map(self._evaluated, np.split(flat, range(_POINTS_AT_ONCE, flat.shape[1], _POINTS_AT_ONCE), axis=1))
        values, errors = np.concatenate(list(pieces), axis=2).reshape(2, self._form.outputs, *given.shape[1:])
        least = np.where(values[0] > -1e-12 * self.scales[0], 0.0, -np.inf) if self.shape == "positive" else -np.inf
        found = Several(
            FunctionValues(value, std, (np.maximum(value - self.quantile * std, least), value + self.quantile * std))
            for value, std in zip(values, errors, strict=True)
        )
        return found if len(found) > 1 else found[0]

    def plot(self) -> "Figure":
        """The function with its 95% band, and where the data went."""
        from kbinn_tf.report.functions import functions_figure

        return functions_figure([self])

    @functools.cached_property
    def model(self) -> Any:
        """Of a network: the trained Keras model, from the arguments [points, inputs] to the values."""
        from kbinn_tf.graph.network_forms import KerasForm

        if not isinstance(self._form, KerasForm):
            raise AttributeError(f'"{self.name}" is a curve, and has no Keras model.')
        return self._form.trained(np.array(self.weights), np.array(self.scales))

    def __repr__(self) -> str:
        ranges = " and ".join(f"from {low:.4g} to {high:.4g}" for low, high in self.visited)
        return f"Function({self.name}, a {self.kind.split()[-1]}; the data went {ranges})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_form", "model")}

    @functools.cached_property
    def _form(self) -> "Form":
        """A user's own model is put here by the fit, or when a result is read with its system."""
        from kbinn_tf.graph.network_forms import form_of

        if self.kind == "own network":
            raise InputError(
                f'This result was stored without the Keras model of "{self.name}". Give the system too, as in '
                "kb.Result.read(folder, system)."
            )
        return form_of(network_of(self) if self.over is None else Curve(self.name, self.over, shape=self.shape))

    def _evaluated(self, arguments: np.ndarray) -> np.ndarray:
        """The values and their standard errors, [2, outputs, points]."""
        import tensorflow as tf

        ones = np.ones(arguments.shape[1])
        root = np.zeros((len(self.weights),) * 2)
        root[np.tril_indices(len(root))] = np.concatenate(self.root)
        weights, scales = (tf.constant(np.outer(each, ones)) for each in (self.weights, self.scales))
        if not len(ones):
            return np.zeros((2, self._form.outputs, 0))
        with tf.GradientTape(persistent=True) as tape:
            tape.watch(weights)
            values = tf.unstack(self._form(weights, scales, tf.constant(arguments)))
        slopes = [tape.gradient(each, weights, unconnected_gradients="zero").numpy() for each in values]
        return np.array([values, np.linalg.norm(root.T @ slopes, axis=1)])
