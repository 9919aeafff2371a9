"""A function of one point, with vectors and matrices, as one of many points that has only scalars.

It is traced with every shape known, unrolled into arithmetic on single numbers, and built again from operations on
vectors of points. So `solve`, `einsum` and the like reach the engine as sums and products, and have C forms.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.algebra import floats
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.equation import SMOOTH
from kbinn_tf.graph.scalars import LookUp, Node, Op, Scalar
from kbinn_tf.graph.simplification import Emitter
from kbinn_tf.graph.table import LOOK_UP
from kbinn_tf.graph.trace import Key, Trace
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, rearranged, scalars_of

# Its entries in a row, each with many points.
Read = Callable[[Key], Sequence[Any]]
# By operation, how many of its first inputs hold values.
_REARRANGING = {"MatrixDiagPartV3": 1, "MatrixDiagV3": 1, "MatrixSetDiagV3": 2, "Roll": 1, "Diag": 1, "DiagPart": 1}


class PointFunction:
    def __init__(self, trace: Trace, role: str) -> None:
        self._keys = list(trace.inputs)

        def replayed(*arguments: tf.Tensor) -> list[tf.Tensor]:
            values = trace.replay(dict(zip(self._keys, arguments, strict=True)))
            return [values[tensor.name] for tensor in trace.results.values()]

        shapes = [tensor.shape.as_list() for tensor in trace.inputs.values()]
        unroller = _PointUnroller()
        arguments = [unroller.inputs(str(place), *shape) for place, shape in enumerate(shapes)]
        try:
            results = unroller.call(graph_function(replayed, *(floats(*shape) for shape in shapes)), *arguments)
        except NoScalarForm as error:
            raise InputError(
                f"{role} uses the operation {error}, which a system with vectors cannot. Write it with arithmetic, "
                "indexing, and cross, matvec, matmul, solve, inv, det, norm or einsum."
            ) from None
        self.results = {name: scalars_of(each) for name, each in zip(trace.results, results, strict=True)}
        self._pivoting = unroller.pivoting

    def at(self, read: Read) -> Callable[[str], list[Any]]:
        """From a result's name to its entries in a row. An argument is read only if that result needs it."""
        emitter = _PointEmitter(_Arguments(self._keys, read), self._pivoting)
        return lambda name: [emitter(each) for each in self.results[name].flat]

    def origin(self, name: str) -> Key | None:
        """The argument that a result is, unchanged."""
        entries = self.results[name].ravel().tolist()
        if [getattr(each, "index", None) for each in entries] != list(range(len(entries))):
            return None
        places = {each.name for each in entries}
        return self._keys[int(places.pop())] if len(places) == 1 else None


class _Arguments(Mapping[str, Sequence[Any]]):
    def __init__(self, keys: list[Key], read: Read) -> None:
        self._keys = keys
        self._read = functools.cache(read)

    def __getitem__(self, place: str) -> Sequence[Any]:
        return self._read(self._keys[int(place)])

    def __iter__(self) -> Iterator[str]:
        return map(str, range(len(self)))

    def __len__(self) -> int:
        return len(self._keys)


class _PointEmitter(Emitter):
    """It marks what only looks like a jump: the choice of a pivot, and of a table's piece."""

    def __init__(self, inputs: _Arguments, pivoting: set[int]) -> None:
        super().__init__(inputs, np.float64(0))
        self._pivoting = pivoting

    def _emitted(self, node: Node) -> Any:
        if isinstance(node, LookUp) or node.number in self._pivoting:
            with tf.name_scope(LOOK_UP if isinstance(node, LookUp) else SMOOTH):
                return super()._emitted(node)
        return super()._emitted(node)


class _PointUnroller(Unroller):
    """It leaves the rounding as it was written, since a comparison may depend on it."""

    def __init__(self) -> None:
        super().__init__()
        self.pivoting: set[int] = set()  # the numbers of the nodes that solve a linear system

    def _quotient(self, a: Scalar, b: Scalar) -> Scalar:
        return None

    def _scaled(self, factor: float, node: Node) -> Scalar:
        return {0.0: 0.0, 1.0: node}.get(factor)

    def _negative(self, a: Scalar) -> Scalar:
        return None if isinstance(a, Node) else -a

    def solved(self, rows: list[list[Scalar]]) -> list[list[Scalar]]:
        first = self.count + 1
        solution = super().solved(rows)
        self.pivoting.update(range(first, self.count + 1))
        return solution

    def _arithmetic(self, kind: str, operation: tf.Operation, inputs: list[np.ndarray]) -> np.ndarray:
        if kind in _REARRANGING:
            return rearranged(operation, inputs, range(_REARRANGING[kind]))[0]
        if kind == "Einsum":
            return self._einsum(operation.get_attr("equation").decode(), list(map(scalars_of, inputs)))
        if kind == "Cumsum":
            return self._running_sum(operation, scalars_of(inputs[0]), int(inputs[1]))
        if kind == "MatrixDeterminant" and inputs[0].ndim == 2:
            return np.array(self._determinant(scalars_of(inputs[0])), object)
        return super()._arithmetic(kind, operation, inputs)

    def _total(self, terms: Iterator[Scalar] | Sequence[Scalar]) -> Scalar:
        return functools.reduce(functools.partial(self.apply, Op.ADD), terms, 0.0)

    def _einsum(self, equation: str, operands: list[np.ndarray]) -> np.ndarray:
        """NumPy finds which entries meet in each term, from their serial numbers."""
        given, _, wanted = equation.partition("->")
        summed = "".join(sorted(set(given) - set(wanted) - set(",.")))
        places = []
        for chosen, operand in enumerate(operands):
            factors = [np.ones(each.shape, int) for each in operands]
            factors[chosen] = np.arange(operand.size).reshape(operand.shape)
            places.append(np.einsum(f"{given}->{wanted}{summed}", *factors))
        shape = places[0].shape[: places[0].ndim - len(summed)]
        terms = [
            operand.ravel()[own].reshape(math.prod(shape), -1) for operand, own in zip(operands, places, strict=True)
        ]
        times = functools.partial(self.apply, Op.MUL)
        sums = [
            self._total([functools.reduce(times, factors) for factors in zip(*rows, strict=True)])
            for rows in zip(*terms, strict=True)
        ]
        return np.array(sums, object).reshape(shape)

    def _running_sum(self, operation: tf.Operation, values: np.ndarray, axis: int) -> np.ndarray:
        size = values.shape[axis]
        counted = np.triu(np.ones((size, size)), int(operation.get_attr("exclusive")))
        counted = counted.T if operation.get_attr("reverse") else counted
        return np.moveaxis(self._product(np.moveaxis(values, axis, -1)[None], scalars_of(counted))[0], -1, axis)

    def _determinant(self, matrix: np.ndarray) -> Scalar:
        """By minors, each of which is found once. That needs no pivots, and so is smooth."""

        @functools.cache
        def minor(columns: tuple[int, ...]) -> Scalar:
            if not columns:
                return 1.0
            row = matrix[len(matrix) - len(columns)]
            total: Scalar = 0.0
            for place, op in zip(range(len(columns)), itertools.cycle((Op.ADD, Op.SUB))):
                if row[columns[place]] != 0:
                    rest = minor(columns[:place] + columns[place + 1 :])
                    total = self.apply(op, total, self.apply(Op.MUL, row[columns[place]], rest))
            return total

        return minor(tuple(range(len(matrix))))
