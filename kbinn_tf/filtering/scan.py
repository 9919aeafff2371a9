"""The one loop over the rows of a record, for the fit, the simulation and the export. The last axis holds lanes."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

Tensors = Sequence[tf.Tensor]


def scan(
    advance: Callable[[Tensors, tf.Tensor], tuple[Tensors, Tensors]],
    start: Tensors,
    rows: tf.Tensor,
    count: tf.Tensor,
    shapes: Sequence[Sequence[int]],
) -> tuple[Tensors, list[tf.Tensor]]:
    """Calls (carried, kept) = advance(carried, row) on the first `count` rows. Returns the last carried, and all kept.

    `shapes` are those of one lane's kept values, and the first of `start` has the lanes. With fixed sizes XLA can
    compile the loop, and with open ones TensorFlow Serving can run it.
    """
    lanes, room = start[0].shape[-1], rows.shape[0] or count

    def body(row: tf.Tensor, carried: Tensors, arrays: list[tf.TensorArray]) -> Any:
        after, kept = advance(carried, tf.gather(rows, row))
        after = [tf.ensure_shape(new, old.shape) for new, old in zip(after, carried, strict=True)]
        return row + 1, after, [array.write(row, value) for array, value in zip(arrays, kept, strict=True)]

    arrays = [tf.TensorArray(tf.float64, room, element_shape=[*shape, lanes]) for shape in shapes]
    _, carried, arrays = tf.while_loop(lambda row, *_: row < count, body, (0, list(start), arrays))

    def stacked(array: tf.TensorArray, shape: Sequence[int]) -> tf.Tensor:
        if lanes is not None:
            return array.stack()
        # TensorArray.stack cannot tell the number of lanes if there are no rows.
        full = [*shape, tf.shape(start[0])[-1]]
        values = tf.raw_ops.TensorListStack(input_handle=array.flow, element_shape=full, element_dtype=tf.float64)
        return tf.ensure_shape(values, [None, *shape, None])

    return carried, [stacked(array, shape) for array, shape in zip(arrays, shapes, strict=True)]
