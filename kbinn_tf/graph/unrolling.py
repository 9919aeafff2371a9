"""A traced function as arithmetic on single numbers.

With every shape known, an operation that only rearranges values is run on their serial numbers, and one whose
arguments are all constant is simply run. What is left is arithmetic, look-ups and loops.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.graph.algebra import LARGE
from kbinn_tf.graph.operations import rebuild
from kbinn_tf.graph.scalars import (
    Argument,
    Builder,
    Loop,
    LoopResult,
    LoopVariable,
    Node,
    Op,
    Product,
    Scalar,
    TableOp,
    is_logical,
)
from kbinn_tf.graph.sparse_lu import UNPIVOTED, SparseFactors
from kbinn_tf.graph.tensorflow_private import graph_of_definition

# By operation: which of its inputs hold values, as against shapes and indices.
_REARRANGING = {
    **dict.fromkeys(("Reshape", "Transpose", "StridedSlice", "Slice", "Unpack", "SplitV", "Tile"), slice(1)),
    **dict.fromkeys(("BroadcastTo", "ExpandDims", "Squeeze", "GatherV2", "GatherNd", "ReverseV2", "Pad"), slice(1)),
    **dict.fromkeys(("MatrixBandPart", "MatrixDiagPart", "MatrixDiag"), slice(1)),
    "ConcatV2": slice(-1),
    "Split": slice(1, 2),
    "Fill": slice(1, 2),
    "PadV2": slice(0, 3, 2),
    "StridedSliceGrad": slice(4, 5),
}
_PASSED_ON = ("Identity", "IdentityN", "EnsureShape", "StopGradient", "PreventGradient", "CheckNumerics", "Snapshot")
_OF_THE_SHAPE = ("Shape", "ShapeN", "Size", "Rank", "ZerosLike", "OnesLike")
_REDUCING = {
    "Sum": Op.ADD,
    "Mean": Op.ADD,
    "Prod": Op.MUL,
    "Max": Op.MAXIMUM,
    "Min": Op.MINIMUM,
    "Any": Op.OR,
    "All": Op.AND,
}
_ALIASES = {"Add": "AddV2", "BiasAdd": "AddV2", "Div": "RealDiv", "Select": "SelectV2", "Rint": "Round"}
_ELEMENTWISE = {op.value: op for op in Op}
_OF_A_TABLE = {op.value: op for op in TableOp}
# With fewer terms in its average entry, most of the work in a product's tiles would be on zeros.
_FEWEST_TERMS = 3
# Of a ufunc, beside its result: 63 in NumPy 2, and this many before.
_MOST_OPERANDS = 31


def _guarded(f: Any, zero_if: Scalar, value: Scalar) -> Scalar:
    return f(Op.SELECT, f(Op.EQUAL, zero_if, 0.0) if isinstance(zero_if, Node) else zero_if == 0, 0.0, value)


def _quotient(f: Any, x: Scalar, y: Scalar) -> Scalar:
    """By a true division, as in `graph.rounding`, where whole numbers or a mean give it no operand to hide."""
    return f(Op.DIV, x, f(Op.SELECT, f(Op.IS_NAN, x), math.nan, y))


# Operations in terms of those above, which `f` applies. TensorFlow's gradients bring most of them.
_COMPOSED: dict[str, Callable[..., Scalar]] = {
    "Reciprocal": lambda f, x: f(Op.DIV, 1.0, x),
    "Rsqrt": lambda f, x: f(Op.DIV, 1.0, f(Op.SQRT, x)),
    "DivNoNan": lambda f, x, y: _guarded(f, y, f(Op.DIV, x, y)),
    "MulNoNan": lambda f, x, y: _guarded(f, y, f(Op.MUL, x, y)),
    "Xlogy": lambda f, x, y: _guarded(f, x, f(Op.MUL, x, f(Op.LOG, y))),
    "Xlog1py": lambda f, x, y: _guarded(f, x, f(Op.MUL, x, f(Op.LOG1P, y))),
    "Xdivy": lambda f, x, y: _guarded(f, x, f(Op.DIV, x, y)),
    "FloorDiv": lambda f, x, y: f(Op.FLOOR, _quotient(f, x, y)),
    "SquaredDifference": lambda f, x, y: f(Op.SQUARE, f(Op.SUB, x, y)),
    "ClipByValue": lambda f, x, low, high: f(Op.MAXIMUM, f(Op.MINIMUM, x, high), low),
    "Relu": lambda f, x: f(Op.MAXIMUM, x, 0.0),
    "Relu6": lambda f, x: f(Op.MINIMUM, f(Op.MAXIMUM, x, 0.0), 6.0),
    "Elu": lambda f, x: f(Op.SELECT, f(Op.GREATER, x, 0.0), x, f(Op.EXPM1, f(Op.MINIMUM, x, 0.0))),
    "Softsign": lambda f, x: f(Op.DIV, x, f(Op.ADD, 1.0, f(Op.ABS, x))),
    "ReluGrad": lambda f, g, y: f(Op.SELECT, f(Op.GREATER, y, 0.0), g, 0.0),
    "SoftplusGrad": lambda f, g, x: f(Op.MUL, g, f(Op.SIGMOID, x)),
    "TanhGrad": lambda f, y, g: f(Op.MUL, g, f(Op.SUB, 1.0, f(Op.SQUARE, y))),
    "SigmoidGrad": lambda f, y, g: f(Op.MUL, g, f(Op.MUL, y, f(Op.SUB, 1.0, y))),
    "SqrtGrad": lambda f, y, g: f(Op.DIV, f(Op.MUL, 0.5, g), y),
    "RsqrtGrad": lambda f, y, g: f(Op.MUL, f(Op.MUL, -0.5, g), f(Op.MUL, y, f(Op.SQUARE, y))),
    "ReciprocalGrad": lambda f, y, g: f(Op.MUL, f(Op.NEG, g), f(Op.SQUARE, y)),
    "AddN": lambda f, *terms: functools.reduce(functools.partial(f, Op.ADD), terms),
}


class NoScalarForm(Exception):
    """Its argument is the operation."""


class Unroller(Builder):
    """Values are NumPy arrays: of numbers where they are constant, and otherwise of objects."""

    def __init__(self, most_nodes: float = math.inf, batched: bool = False) -> None:
        """If `batched`, the arithmetic on large arrays is marked for loops, which only `graph.ordering` can read."""
        super().__init__()
        self._batched = batched
        self._graphs: dict[str, Any] = {}
        self._factors: dict[tuple[Scalar, ...], SparseFactors] = {}
        self._depth = 0
        self._most_nodes = most_nodes

    def inputs(self, name: str, *shape: int) -> np.ndarray:
        nodes = [Argument(self.next_number(), 0, False, (), name, index) for index in range(math.prod(shape))]
        return np.array(nodes, object).reshape(shape)

    def call(self, function: Any, *arguments: np.ndarray) -> list[np.ndarray]:
        """The flat results of a concrete function."""
        self._root = function.graph
        self._definitions = {each.signature.name: each for each in function.graph.as_graph_def().library.function}
        with tf.init_scope():
            return self._run(function.graph, [*arguments, *(each.numpy() for each in function.captured_inputs)])

    def _run(self, graph: Any, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        values = {tensor.name: value for tensor, value in zip(graph.inputs, arguments, strict=True)}
        wanted = {tensor.op for tensor in graph.outputs}
        operations = graph.get_operations()
        for operation in reversed(operations):
            wanted.update(tensor.op for tensor in operation.inputs if operation in wanted)
        for operation in (each for each in operations if each in wanted and each.type != "Placeholder"):
            results = self._operate(operation, [values[tensor.name] for tensor in operation.inputs])
            if self.count > self._most_nodes:
                raise NoScalarForm(f"{operation.type} of this size")
            values |= {out.name: _settled(each, out) for out, each in zip(operation.outputs, results, strict=True)}
        return [values[tensor.name] for tensor in graph.outputs]

    def _function(self, operation: tf.Operation, attribute: str) -> Any:
        name = operation.get_attr(attribute).name
        if name not in self._graphs:
            with self._root.as_default():
                self._graphs[name] = graph_of_definition(self._definitions[name])
        return self._graphs[name]

    def _operate(self, operation: tf.Operation, inputs: list[np.ndarray]) -> Sequence[np.ndarray]:
        kind = _ALIASES.get(operation.type, operation.type)
        open_ = [each.dtype == object for each in inputs]
        if kind == "Const":
            return [tf.make_ndarray(operation.get_attr("value"))]
        if kind in _PASSED_ON:
            return inputs
        if kind.endswith("PartitionedCall"):
            return self._run(self._function(operation, "f"), inputs)
        if kind.endswith("While"):
            return self._loop(self._function(operation, "cond"), self._function(operation, "body"), inputs)
        if kind == "Pack":  # A Jacobian's has too many inputs to hand them to TensorFlow.
            return [np.stack(list(map(scalars_of, inputs)) if any(open_) else inputs, operation.get_attr("axis"))]
        if kind in _OF_THE_SHAPE or not any(open_):
            return _computed(operation, [np.zeros(a.shape) if a.dtype == object else a for a in inputs])
        if kind in _REARRANGING and not any(np.delete(open_, _REARRANGING[kind])):
            return rearranged(operation, inputs, range(len(inputs))[_REARRANGING[kind]])
        if operation.type == "Select":  # Its condition chooses whole rows.
            inputs[0] = inputs[0].reshape(inputs[0].shape + (1,) * (inputs[1].ndim - inputs[0].ndim))
        large = self._batched and max(each.size for each in inputs) >= LARGE
        self.batch = self.count + 1 if large else 0
        result = self._arithmetic(kind, operation, inputs)
        self.batch = 0
        return [result]

    def _arithmetic(self, kind: str, operation: tf.Operation, inputs: list[np.ndarray]) -> np.ndarray:
        first = inputs[0]
        f = self.apply
        if kind in _ELEMENTWISE:
            return _each(functools.partial(f, _ELEMENTWISE[kind]), inputs)
        if kind in _COMPOSED:
            return _each(functools.partial(_COMPOSED[kind], f), inputs)
        if kind == "Cast":
            return _each(functools.partial(self._cast, operation), inputs)
        if kind in _REDUCING:
            axes = tuple({int(axis) % first.ndim for axis in np.ravel(inputs[1])})
            total = self._reduced(_REDUCING[kind], first, axes)
            if kind == "Mean":
                total = _each(functools.partial(_quotient, f), [total, np.array(first.size / total.size)])
            return np.expand_dims(total, axes) if operation.get_attr("keep_dims") else total
        if kind == "Cross":
            ahead, behind = ([np.roll(each, shift, -1) for each in inputs] for shift in (-1, 1))
            return _each(lambda a, b, c, d: f(Op.SUB, f(Op.MUL, a, d), f(Op.MUL, c, b)), [*ahead, *behind])
        if "MatMul" in kind:
            flags = ("transpose_a", "transpose_b") if kind == "MatMul" else ("adj_x", "adj_y")
            left, right = (
                a.swapaxes(-1, -2) if operation.get_attr(b) else a for a, b in zip(inputs, flags, strict=True)
            )
            return self._product(scalars_of(left), scalars_of(right))
        if kind == "MatrixSolve" and UNPIVOTED in operation.name:
            key = tuple(scalars_of(first).flat)
            if key not in self._factors:
                self._factors[key] = SparseFactors(f, scalars_of(first)[0])
            return self._factors[key].solve(scalars_of(inputs[1]).ravel().tolist()).reshape(inputs[1].shape)
        if kind in ("MatrixSolve", "MatrixInverse"):
            matrices = first.swapaxes(-1, -2) if operation.get_attr("adjoint") else first
            sides = inputs[1] if kind == "MatrixSolve" else np.broadcast_to(np.eye(first.shape[-1]), first.shape)
            tables = np.concatenate([scalars_of(matrices), scalars_of(sides)], -1)
            solved = [self.solved(table.tolist()) for table in tables.reshape(-1, *tables.shape[-2:])]
            return np.array(solved, object).reshape(sides.shape)
        if kind in _OF_A_TABLE and first.dtype != object and first.size == first.shape[-1]:
            table = tuple(first.ravel().astype(float).tolist())
            return _each(functools.partial(self.look_up, _OF_A_TABLE[kind], table), [inputs[1]])
        raise NoScalarForm(operation.type)

    def _product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Only the terms that are not zero are visited."""
        used = (left != 0)[..., None] & (right != 0)[..., None, :, :]
        single = math.prod(used.shape[:-3]) == 1
        if self.batch and single and used.sum() > _FEWEST_TERMS * used.any(axis=-2).sum():
            product = Product(left.reshape(left.shape[-2:]), right.reshape(right.shape[-2:]))
            return self.dots(product).reshape(*used.shape[:-2], -1)
        left = np.broadcast_to(left[..., None], used.shape)
        right = np.broadcast_to(right[..., None, :, :], used.shape)
        total = np.full(used.any(axis=-2).shape, 0.0, object)
        for at in map(tuple, np.argwhere(used).tolist()):
            place = (*at[:-2], at[-1])
            total[place] = self.apply(Op.ADD, total[place], self.apply(Op.MUL, left[at], right[at]))
        return total

    def solved(self, rows: list[list[Scalar]]) -> list[list[Scalar]]:
        """X in AX = B from the rows of [A B], by Gauss-Jordan elimination with partial pivoting."""
        f = self.apply
        size = len(rows)
        for column in range(size):
            for other in range(column + 1, size):
                larger = f(Op.GREATER, f(Op.ABS, rows[other][column]), f(Op.ABS, rows[column][column]))
                pairs = list(zip(rows[column], rows[other], strict=True))
                rows[column] = [f(Op.SELECT, larger, new, old) for old, new in pairs]
                rows[other] = [f(Op.SELECT, larger, old, new) for old, new in pairs]
            pivot = [f(Op.DIV, each, rows[column][column]) for each in rows[column]]
            rows[column] = pivot
            for other, row in enumerate(rows):
                if other != column:
                    rows[other] = [f(Op.SUB, a, f(Op.MUL, row[column], b)) for a, b in zip(row, pivot, strict=True)]
        return [row[size:] for row in rows]

    def _cast(self, operation: tf.Operation, value: Scalar) -> Scalar:
        source = operation.inputs[0].dtype
        target = operation.outputs[0].dtype
        if not isinstance(value, Node):
            return bool(value) if target.is_bool else float(np.trunc(value) if target.is_integer else value)
        if source.is_bool != target.is_bool:
            return self.apply(Op.SELECT, value, 1.0, 0.0) if source.is_bool else self.apply(Op.NOT_EQUAL, value, 0.0)
        if source.is_floating and target.is_integer:
            return self.apply(Op.MUL, self.apply(Op.SIGN, value), self.apply(Op.FLOOR, self.apply(Op.ABS, value)))
        return value

    def _reduced(self, op: Op, values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        def total(*terms: Scalar) -> Scalar:
            return functools.reduce(functools.partial(self.apply, op), terms)

        for axis in sorted(axes, reverse=True):
            parts = [np.take(values, [index], axis).squeeze(axis) for index in range(values.shape[axis])]
            while len(parts) > _MOST_OPERANDS:
                parts[:_MOST_OPERANDS] = [_each(total, parts[:_MOST_OPERANDS])]
            values = _each(total, parts)
        return values

    def _loop(self, condition: Any, body: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        changing = [index for index, tensor in enumerate(body.outputs) if _origin(tensor) is not body.inputs[index]]
        loop = Loop([each for index in changing for each in scalars_of(inputs[index]).flat])
        self._depth += 1

        def variables(kind: type[LoopVariable] | type[LoopResult]) -> tuple[list[Node], list[np.ndarray]]:
            """New nodes for all that changes, and the loop's values with those in their places."""
            nodes: list[Node] = [
                kind(self.next_number(), self._depth, is_logical(first), (), loop, place)
                for place, first in enumerate(loop.first)
            ]
            values = list(inputs)
            remaining = iter(nodes)
            for index in changing:
                own = [next(remaining) for _ in range(inputs[index].size)]
                values[index] = np.array(own, object).reshape(inputs[index].shape)
            return nodes, values

        loop.carried, inside = variables(LoopVariable)
        for matrix in (inside[index] for index in changing if self._batched and inside[index].size >= LARGE**2):
            for node in matrix.flat:
                node.stored = not node.logical
        loop.condition = scalars_of(self._run(condition, inside)[0]).item()
        after = self._run(body, inside)
        loop.following = [each for index in changing for each in scalars_of(after[index]).flat]
        self._depth -= 1
        loop.results, values = variables(LoopResult)
        return values


class LoopFree(Unroller):
    """For arithmetic that goes back into TensorFlow's operations, which `graph.simplification` prints without loops."""

    def _loop(self, condition: Any, body: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
        raise NoScalarForm("While")


def scalars_of(values: np.ndarray) -> np.ndarray:
    """As objects. Whole numbers become floats."""
    return values if values.dtype == object else values.astype(bool if values.dtype == bool else float).astype(object)


def _each(function: Callable[..., Scalar], arrays: Sequence[np.ndarray]) -> np.ndarray:
    with np.errstate(all="ignore"):  # A constant that is folded may be infinite.
        return np.asarray(np.frompyfunc(function, len(arrays), 1)(*map(scalars_of, arrays)), object)


def _settled(values: Any, tensor: tf.Tensor) -> np.ndarray:
    values = np.asarray(values)
    if values.dtype == object and not any(isinstance(each, Node) for each in values.flat):
        return values.astype(tensor.dtype.as_numpy_dtype)
    return values


def _computed(operation: tf.Operation, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
    tensors = [tf.constant(a.astype(t.dtype.as_numpy_dtype)) for a, t in zip(inputs, operation.inputs, strict=True)]
    results = rebuild(operation, [tf.cast(each, tf.float64) if each.dtype == tf.float32 else each for each in tensors])
    return [np.asarray(each) for each in tf.nest.flatten(results)]


def rearranged(operation: tf.Operation, inputs: list[np.ndarray], holding: range) -> list[np.ndarray]:
    known = [np.array([0.0], object)]
    tensors = []
    for place, values in enumerate(inputs):
        if place in holding:
            first = sum(map(len, known))
            known.append(scalars_of(values).ravel())
            values = first + np.arange(values.size, dtype=float).reshape(values.shape)
        tensors.append(tf.constant(values))
    results = tf.nest.flatten(rebuild(operation, tensors))
    everything = np.concatenate(known)
    return [np.asarray(everything[np.asarray(each).astype(int)], object) for each in results]


def _origin(tensor: tf.Tensor) -> tf.Tensor:
    while tensor.op.type == "Identity":
        tensor = tensor.op.inputs[0]
    return tensor
