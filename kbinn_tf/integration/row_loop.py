"""The loop over the rows of a record, for the fit, the simulation and the export. The last axis holds lanes.

`scan` is that loop in TensorFlow, which can be exported. `RowLoop` runs it here: as machine code that LLVM makes from
the unrolled step, or through XLA if the step is too large for that, or has an operation without a scalar form.
"""

import ctypes
import functools
import itertools
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import tensorflow as tf

from kbinn_tf.base.numerics import check_not_forked, cores
from kbinn_tf.graph.algebra import floats, padded
from kbinn_tf.graph.compiler import graph_function
from kbinn_tf.graph.llvm import REAL, WIDTH, Assembly, machine_code
from kbinn_tf.graph.scalars import needed
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, scalars_of

Tensors = Sequence[tf.Tensor]
# The most rows and records in one call. XLA compiles for fixed sizes.
CHUNK_ROWS, CHUNK_RECORDS = 4096, 128
# Measured: beyond so many operations, unrolling and LLVM take longer than XLA does.
_MOST_NODES = 60_000

_KERNEL = f"""define void @run(ptr %all_carried, ptr %all_constants, ptr %rows, ptr %all_kept, i64 %count, i64 %lanes,
    i64 %last_lane, i64 %row_stride, i64 %column_stride, i64 %lane_stride, i64 %first, i64 %stop) nounwind {{{{
entry:
  br label %group
group:
  %lane = phi i64 [%first, %entry], [%next_lane, %group.next]
  %carried = getelementptr double, ptr %all_carried, i64 %lane
  {{offsets}}
  br label %step
step:
  %at = phi i64 [0, %group], [%next_at, %step.next]
  %row_offset = mul i64 %at, %row_stride
  %row = getelementptr i8, ptr %rows, i64 %row_offset
  %label = load double, ptr %row
  %record = fptosi double %label to i64
  %constants_row = mul i64 %record, {{constants}}
  %constants_offset = mul i64 %constants_row, %lanes
  %record_constants = getelementptr double, ptr %all_constants, i64 %constants_offset
  %constants = getelementptr double, ptr %record_constants, i64 %lane
  %kept_row = mul i64 %at, {{kept}}
  %kept_offset = mul i64 %kept_row, %lanes
  %row_kept = getelementptr double, ptr %all_kept, i64 %kept_offset
  %kept = getelementptr double, ptr %row_kept, i64 %lane
  {{body}}
  br label %step.next
step.next:
  %next_at = add i64 %at, 1
  %more_rows = icmp slt i64 %next_at, %count
  br i1 %more_rows, label %step, label %group.next
group.next:
  %next_lane = add i64 %lane, {WIDTH}
  %more_lanes = icmp slt i64 %next_lane, %stop
  br i1 %more_lanes, label %group, label %done
done:
  ret void
}}}}
declare i64 @llvm.smin.i64(i64, i64)
"""
# Where a lane's values lie within a row. Lanes that only fill the last vector repeat the last real one.
_OFFSET = """%lane{0} = add i64 %lane, {0}
  %real{0} = call i64 @llvm.smin.i64(i64 %lane{0}, i64 %last_lane)
  %offset{0} = mul i64 %real{0}, %lane_stride
"""


class RowLoop:
    """Repeats (carried, kept) = advance(carried, constants, row), on tensors [size, lanes].

    A row's first entry says which record's constants it uses. Without `unroll`, the step is known to be too large.
    """

    def __init__(
        self, advance: Callable[..., Any], sizes: Sequence[int], unroll: bool = True, most_nodes: float = _MOST_NODES
    ) -> None:
        self._sizes = dict(zip(("carried", "constants", "row"), sizes, strict=True))
        self._advance = graph_function(advance, *(floats(size, None) for size in sizes))
        self._compiled: dict[tuple[int, ...], Any] = {}
        self._small, self._lock = unroll, threading.Lock()
        self._unrolled: list[list[Any]] | None = None
        if unroll:
            unroller = Unroller(most_nodes)
            try:
                results = unroller.call(self._advance, *(unroller.inputs(*each, 1) for each in self._sizes.items()))
                self._unrolled = [scalars_of(each).ravel().tolist() for each in results]
            except NoScalarForm:
                pass

    @property
    def native(self) -> bool:
        return self._unrolled is not None

    def __call__(
        self, carried: np.ndarray, constants: np.ndarray, rows: np.ndarray, keep: int, single: bool = False
    ) -> np.ndarray:
        """The first `keep` entries of what is kept, [rows, keep, lanes]. `carried` [size, lanes] changes in place.

        `constants` is [records, size, lanes], and `rows` is [rows, size, lanes or 1], both at most a chunk.
        Machine code can also round every number to a `single` float.
        """
        check_not_forked()
        lanes, width = carried.shape[1], WIDTH if self.native or (self._small and carried.shape[1] > 1) else 1
        filled = np.minimum(np.arange(-(-lanes // width) * width), lanes - 1)
        state, constants, kept = (
            carried.take(filled, 1),
            constants.take(filled, 2),
            np.empty((len(rows), keep, len(filled))),
        )
        length = 1 if len(rows) == 1 else CHUNK_ROWS
        with self._lock:
            if (key := (keep, single) if self.native else (keep, length, width)) not in self._compiled:
                self._compiled[key] = (
                    self._machine_code(keep, single) if self.native else self._xla_loop(keep, length, width)
                )

        def run(first: int, stop: int) -> None:
            if self.native:
                addresses = (each.ctypes.data for each in (state, constants, rows, kept))
                return self._compiled[key](
                    *addresses, len(rows), len(filled), rows.shape[2] - 1, *rows.strides, first, stop
                )
            for own in (slice(lane, lane + width) for lane in range(first, stop, width)):
                arrays = (
                    padded(constants[..., own], CHUNK_RECORDS),
                    padded(rows[..., filled[own] % rows.shape[2]], length),
                )
                after, found = self._compiled[key](tf.constant(state[:, own]), *arrays, tf.constant(len(rows)))
                state[:, own], kept[..., own] = after, np.asarray(found)[: len(rows)]

        # Handing a single row to another core takes longer than running it.
        groups = len(filled) // width
        used = min(groups, cores()) if len(rows) > 1 else 1
        shares = list(itertools.pairwise(groups * core // used * width for core in range(used + 1)))
        others = [_threads().submit(run, *share) for share in shares[1:]]
        run(*shares[0])
        for other in others:
            other.result()
        carried[...] = state[:, :lanes]
        return kept[..., :lanes]

    def _machine_code(self, keep: int, single: bool) -> Callable[..., None]:
        assert self._unrolled is not None
        (following, kept), live = self._unrolled, list[int]()
        # Only what the kept values depend on is carried.
        while True:
            nodes = needed([*kept[:keep], *(following[place] for place in live)])
            read = [node.detail[1] for node in nodes if node.kind == "Input" and node.detail[0] == "carried"]
            if live == (live := read):
                break
        assembly = Assembly(_load, "step", single)
        assembly.compute(nodes)
        results = [("carried", place, following[place]) for place in live]
        for name, index, value in results + [("kept", *each) for each in enumerate(kept[:keep])]:
            assembly.lines.append(f"store {assembly.value(value)}, {_address(assembly, name, index)}, align 8")
        offsets, body = "".join(map(_OFFSET.format, range(WIDTH))), "\n".join(assembly.lines)
        text = _KERNEL.format(offsets=offsets, constants=self._sizes["constants"], kept=keep, body=body)
        arguments = [ctypes.c_void_p] * 4 + [ctypes.c_int64] * 8
        return machine_code(text + "\n".join(assembly.definitions.values()), "run", *arguments)

    def _xla_loop(self, keep: int, length: int, width: int) -> Any:
        def loop(carried: tf.Tensor, constants: tf.Tensor, rows: tf.Tensor, count: tf.Tensor) -> Any:
            def advance(before: Tensors, row: tf.Tensor) -> tuple[Tensors, Tensors]:
                after, kept = self._advance(*before, tf.gather(constants, tf.cast(row[0, 0], tf.int32)), row)
                return [after], [kept[:keep]]

            (after,), (kept,) = scan(advance, [carried], rows, count, [[keep]])
            return after, kept

        carried, constants, row = self._sizes.values()
        arrays = floats(carried, width), floats(CHUNK_RECORDS, constants, width), floats(length, row, width)
        return graph_function(loop, *arrays, tf.TensorSpec([], tf.int32), compiled=True)


def flattened(tensors: Tensors) -> tf.Tensor:
    """As one tensor [size, lanes]."""
    return tf.concat([tf.reshape(each, [math.prod(each.shape[:-1]), -1]) for each in tensors], 0)


def _address(assembly: Assembly, name: str, index: int) -> str:
    offset = assembly.emit("i64", f"mul i64 {'%column_stride' if name == 'row' else '%lanes'}, {index}")
    return assembly.emit("ptr", f"getelementptr {'i8' if name == 'row' else 'double'}, ptr %{name}, {offset}")


def _load(assembly: Assembly, name: str, index: int) -> str:
    address, value = _address(assembly, name, index), f"{REAL} poison"
    if name != "row":
        return assembly.emit(REAL, f"load {REAL}, {address}, align 8")
    for lane in range(WIDTH):
        own = assembly.emit("ptr", f"getelementptr i8, {address}, i64 %offset{lane}")
        value = assembly.emit(
            REAL, f"insertelement {value}, {assembly.emit('double', f'load double, {own}')}, i32 {lane}"
        )
    return value


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(cores(), thread_name_prefix="kbinn-filter")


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
