"""A function of independent points, traced again without the operations that add nothing.

For an unknown number of points, a tape wraps each product in five operations that undo a possible broadcast, and a
Jacobian's rows repeat each other's work. For one point it needs none of those, and as scalar arithmetic its equal
expressions and its zeros show. So that is what is traced, and then built again for any number of points.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.operations import run
from kbinn_tf.graph.scalars import Argument, LookUp, Node, Operation, Scalar, TableOp, needed
from kbinn_tf.graph.unrolling import LoopFree, NoScalarForm, scalars_of


def pointwise_function(function: Callable[..., Any], *shapes: Sequence[int]) -> Any:
    """Its arguments have these shapes and a last axis of points, as have its results."""
    signature = [floats(*shape, None) for shape in shapes]
    single = graph_function(function, *(floats(*shape, 1) for shape in shapes))
    # With more nodes than that, the function's own operations on whole matrices are the shorter form.
    unroller = LoopFree(2 * len(single.graph.get_operations()) + sum(int(np.prod(shape)) for shape in shapes))
    try:
        results = unroller.call(single, *(unroller.inputs(str(at), *shape, 1) for at, shape in enumerate(shapes)))
    except NoScalarForm:
        return graph_function(function, *signature)

    def rebuilt(*arguments: tf.Tensor) -> Any:
        given = {str(at): tf.unstack(each) if each.shape.rank > 1 else [each] for at, each in enumerate(arguments)}
        emitter = Emitter(given, tf.zeros(tf.shape(arguments[-1])[-1:], tf.float64))
        tensors = (emitter.stacked(scalars_of(each)[..., 0]) for each in results)
        return tf.nest.map_structure(lambda each: None if each is None else next(tensors), single.structured_outputs)

    return graph_function(rebuilt, *signature)


class Emitter:
    """Scalar arithmetic as TensorFlow's operations on vectors of points."""

    def __init__(self, inputs: Mapping[str, Sequence[tf.Tensor]], zero: tf.Tensor, known: Any = ()) -> None:
        """`known` has numbers for some nodes, and `zero` has one entry for each point."""
        self._inputs = inputs
        self._zero = zero
        self._made = dict(known)
        self._constants: dict[bytes, tf.Tensor] = {}

    def __call__(self, scalar: Scalar) -> Any:
        """A tensor, or a NumPy number where all points have the same."""
        if not isinstance(scalar, Node):
            return np.array(scalar)
        if scalar not in self._made:
            self._compute([scalar])
        value = self._made[scalar]
        return tf.cast(value, tf.float64) if value.dtype == tf.int32 else value

    def stacked(self, scalars: np.ndarray) -> tf.Tensor:
        """[*shape, points]."""
        if not scalars.size:
            return tf.zeros([*scalars.shape, tf.size(self._zero)], tf.float64)
        self._compute(scalars.ravel().tolist())
        flat = tf.stack([self._by_point(self(each)) for each in scalars.flat])
        return flat if scalars.ndim == 1 else tf.reshape(flat, [*scalars.shape, tf.size(self._zero)])

    def _by_point(self, value: Any) -> tf.Tensor:
        if tf.is_tensor(value):
            return value
        key = value.tobytes()
        if key not in self._constants:
            self._constants[key] = self._zero + value
        return self._constants[key]

    def _compute(self, scalars: list[Scalar]) -> None:
        for node in needed(scalars, self._made):
            if node not in self._made:  # Reading an argument may have needed it.
                self._made[node] = self._emitted(node)

    def _emitted(self, node: Node) -> Any:
        if isinstance(node, Operation):
            return run(node.op.value, *map(self, node.parts))
        if isinstance(node, Argument):
            return self._inputs[node.name][node.index]
        if isinstance(node, LookUp):
            return self._looked_up(node)
        raise NoScalarForm("While")

    def _looked_up(self, node: LookUp) -> tf.Tensor:
        [at] = node.parts
        if node.op is TableOp.GATHER:
            return tf.gather(np.array(node.table), tf.cast(self._made.get(at, at), tf.int32))
        search = getattr(tf.raw_ops, node.op.value)
        return search(sorted_inputs=np.array([node.table]), values=self._by_point(self(at))[None])[0]
