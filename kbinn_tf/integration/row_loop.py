"""The loop over the rows of a record, for the fit, the simulation and the export. The last axis holds lanes.

`scan` is that loop in TensorFlow, which can be exported. `RowLoop` runs it here: as machine code that LLVM makes from
the unrolled step, or through XLA if the step is too large even for that, or has an operation without a scalar form.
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
from kbinn_tf.graph.llvm import SERIES, WIDE, WIDTH, Assembly, machine_code
from kbinn_tf.graph.ordering import Ordering
from kbinn_tf.graph.scalars import Argument, Operation, needed
from kbinn_tf.graph.unrolling import NoScalarForm, Unroller, scalars_of

Tensors = Sequence[tf.Tensor]
# The most rows and records in one call. XLA compiles for fixed sizes.
CHUNK_ROWS = 4096
CHUNK_RECORDS = 128
# Measured: beyond so many operations, unrolling and LLVM take longer than XLA does.
_MOST_NODES = 60_000
# For a step with loops, whose nodes cost only Python's memory: about a gigabyte for so many.
_MOST_BATCHED_NODES = 3_000_000
_CACHE_LINE = 64
# The operations in one of the `SERIES`.
_IN_A_SERIES = 30

_KERNEL = """define void @run(ptr %all_carried, ptr %all_constants, ptr %rows, ptr %all_kept, i64 %count, i64 %lanes,
    i64 %last_lane, i64 %row_stride, i64 %column_stride, i64 %lane_stride, i64 %first, i64 %stop,
    ptr %all_shocks, i64 %period, ptr noalias %memory) nounwind {{
entry:
  br label %group
group:
  %lane = phi i64 [%first, %entry], [%next_lane, %group.next]
  %carried = getelementptr double, ptr %all_carried, i64 %lane
  %shock_lane = urem i64 %lane, %period
  %turn = udiv i64 %lane, %period
  %turn_offset = mul i64 %turn, %lane_stride
  {offsets}
  br label %step
step:
  %at = phi i64 [0, %group], [%next_at, %step.next]
  %row_offset = mul i64 %at, %row_stride
  %row = getelementptr i8, ptr %rows, i64 %row_offset
  %label = load double, ptr %row
  %record = fptosi double %label to i64
  %constants_row = mul i64 %record, {constants}
  %constants_offset = mul i64 %constants_row, %lanes
  %record_constants = getelementptr double, ptr %all_constants, i64 %constants_offset
  %constants = getelementptr double, ptr %record_constants, i64 %lane
  %kept_row = mul i64 %at, {kept}
  %kept_offset = mul i64 %kept_row, %lanes
  %row_kept = getelementptr double, ptr %all_kept, i64 %kept_offset
  %kept = getelementptr double, ptr %row_kept, i64 %lane
  %shocks_row = mul i64 %at, {shocks}
  %shocks_offset = mul i64 %shocks_row, %period
  %row_shocks = getelementptr double, ptr %all_shocks, i64 %shocks_offset
  %shocks = getelementptr double, ptr %row_shocks, i64 %shock_lane
  {body}
  br label %step.next
step.next:
  %next_at = add i64 %at, 1
  %more_rows = icmp slt i64 %next_at, %count
  br i1 %more_rows, label %step, label %group.next
group.next:
  %next_lane = add i64 %lane, {width}
  %more_lanes = icmp slt i64 %next_lane, %stop
  br i1 %more_lanes, label %group, label %done
done:
  ret void
}}
declare i64 @llvm.smin.i64(i64, i64)
"""
# Where a lane's values lie within a row. Lanes that only fill the last vector repeat the last real one.
_OFFSET = """%lane{0} = add i64 %lane, {0}
  %real{0} = call i64 @llvm.smin.i64(i64 %lane{0}, i64 %last_lane)
  %offset{0} = mul i64 %real{0}, %lane_stride
"""


class RowLoop:
    """Repeats (carried, kept) = advance(carried, constants, row), on tensors [size, lanes].

    A row's first entry says which record's constants it uses. A `large` step has its matrices' arithmetic as loops.
    With a fourth of the `sizes`, the step also takes that many shocks, and can only be run `in_place`. Machine code
    takes `width` lanes together. A step that is one long chain of operations gains from more than a register holds.
    """

    def __init__(
        self,
        advance: Callable[..., Any],
        sizes: Sequence[int],
        large: bool = False,
        most_nodes: float | None = None,
        width: int = WIDTH,
    ) -> None:
        self._width = width
        self._sizes = dict(zip(("carried", "constants", "row", "shocks"), sizes, strict=False))
        self._advance = graph_function(advance, *(floats(size, None) for size in sizes))
        self._compiled: dict[tuple[int, ...], Any] = {}
        self._small = not large
        self._lock = threading.Lock()
        self._unrolled: list[list[Any]] | None = None
        self.obstacle = ""  # what has no scalar form, if it is not native
        if most_nodes is None:
            most_nodes = _MOST_BATCHED_NODES if large else _MOST_NODES
        unroller = Unroller(most_nodes, batched=large)
        try:
            results = unroller.call(self._advance, *(unroller.inputs(*each, 1) for each in self._sizes.items()))
            self._unrolled = [scalars_of(each).ravel().tolist() for each in results]
        except NoScalarForm as error:
            self.obstacle = str(error)

    @property
    def native(self) -> bool:
        return self._unrolled is not None

    @functools.cached_property
    def operations(self) -> int:
        """About how many one step takes `in_place`."""
        assert self._unrolled is not None
        return sum(
            _IN_A_SERIES if isinstance(node, Operation) and node.op in SERIES else 1
            for node in needed(self._unrolled[0])
        )

    def __call__(
        self, carried: np.ndarray, constants: np.ndarray, rows: np.ndarray, keep: int, single: bool = False
    ) -> np.ndarray:
        """The first `keep` entries of what is kept, [rows, keep, lanes]. `carried` [size, lanes] changes in place.

        `constants` is [records, size, lanes], and `rows` is [rows, size, lanes or 1], both at most a chunk.
        Machine code can also round every number to a `single` float.
        """
        check_not_forked()
        lanes = carried.shape[1]
        width = self._width if self.native else WIDTH if self._small and lanes > 1 else 1
        filled = np.minimum(np.arange(-(-lanes // width) * width), lanes - 1)
        state = carried.take(filled, 1)
        constants = constants.take(filled, 2)
        kept = np.empty((len(rows), keep, len(filled)))
        length = 1 if len(rows) == 1 else CHUNK_ROWS
        with self._lock:
            key = (keep, single) if self.native else (keep, length, width)
            if key not in self._compiled:
                self._compiled[key] = (
                    self._machine_code(keep, single) if self.native else self._xla_loop(keep, length, width)
                )

        def run(first: int, stop: int) -> None:
            if self.native:
                addresses = (each.ctypes.data for each in (state, constants, rows, kept))
                return self._compiled[key](
                    *addresses, len(rows), len(filled), rows.shape[2] - 1, *rows.strides, first, stop, None, 1
                )
            for own in (slice(lane, lane + width) for lane in range(first, stop, width)):
                arrays = (
                    padded(constants[..., own], CHUNK_RECORDS),
                    padded(rows[..., filled[own] % rows.shape[2]], length),
                )
                after, found = self._compiled[key](tf.constant(state[:, own]), *arrays, tf.constant(len(rows)))
                state[:, own] = after
                kept[..., own] = np.asarray(found)[: len(rows)]

        # Handing a single row to another core takes longer than running it.
        groups = len(filled) // width
        used = min(groups, cores()) if len(rows) > 1 else 1
        shares = list(itertools.pairwise(groups * core // used * width for core in range(used + 1)))
        side_by_side([functools.partial(run, *share) for share in shares])
        carried[...] = state[:, :lanes]
        return kept[..., :lanes]

    def in_place(self, carried: np.ndarray, constants: np.ndarray, keep: int) -> Callable[..., None]:
        """(rows, shocks, kept) → None, for a caller that changes `carried` between a few rows at a time.

        It runs in the caller's thread and copies nothing, so all arrays but the rows must be contiguous. The lanes
        take the `shocks` [rows, size, period] in turns, and `rows` is [rows, size, turns or 1]. The period is a
        multiple of WIDE.
        """
        check_not_forked()
        with self._lock:
            key = (keep,)
            if key not in self._compiled:
                self._compiled[key] = self._machine_code(keep, False, in_place=True)
        code = self._compiled[key]
        lanes = carried.shape[1]
        held = carried.ctypes, constants.ctypes

        def run(rows: np.ndarray, shocks: np.ndarray, kept: np.ndarray) -> None:
            sizes = len(rows), lanes, 0, *rows.strides[:2], rows.strides[2] * (rows.shape[2] > 1), 0, lanes
            code(*held, rows.ctypes.data, kept.ctypes.data, *sizes, shocks.ctypes.data, shocks.shape[2])

        return run

    def _machine_code(self, keep: int, single: bool, in_place: bool = False) -> Callable[..., None]:
        assert self._unrolled is not None
        following, kept = self._unrolled
        live = list(range(len(following) * in_place))
        # Otherwise only what the kept values depend on is carried.
        while True:
            nodes = needed([*kept[:keep], *(following[place] for place in live)])
            read = [node.index for node in nodes if isinstance(node, Argument) and node.name == "carried"]
            if in_place or live == read:
                break
            live = read
        assembly = Assembly(
            functools.partial(_load, shared=in_place), "step", single, WIDE if in_place else self._width
        )
        results = {"carried": {place: following[place] for place in live}, "kept": dict(enumerate(kept[:keep]))}
        ordering = Ordering([value for own in results.values() for value in own.values()], ("carried", "constants"))
        assembly.compute(ordering.steps)
        for name, own in results.items():
            stored, others = ordering.outputs(name, own)
            assembly.transfer(stored, inward=False)
            for index, value in others.items():
                assembly.lines.append(f"store {assembly.value(value)}, {_address(assembly, name, index)}, align 8")
        offsets = "".join(map(_OFFSET.format, range(self._width)))
        body = "\n".join(assembly.lines)
        sizes = {"constants": self._sizes["constants"], "kept": keep, "shocks": self._sizes.get("shocks", 0)}
        text = _KERNEL.format(offsets=offsets, body=body, width=assembly.width, **sizes)
        arguments = [*[ctypes.c_void_p] * 4, *[ctypes.c_int64] * 8, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p]
        code = machine_code(text + "\n".join(assembly.definitions.values()), "run", *arguments)
        doubles = ordering.size * assembly.width

        def with_memory(*given: Any) -> None:
            """Each call has its own, since threads share the code. No vector straddles two lines of the cache."""
            memory = np.empty(doubles + _CACHE_LINE)
            code(*given, memory.ctypes.data + -memory.ctypes.data % _CACHE_LINE)

        return with_memory if doubles else lambda *given: code(*given, None)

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
    stride = {"row": "%column_stride", "shocks": "%period"}.get(name, "%lanes")
    offset = assembly.emit("i64", f"mul i64 {stride}, {index}")
    return assembly.emit("ptr", f"getelementptr {'i8' if name == 'row' else 'double'}, ptr %{name}, {offset}")


def _load(assembly: Assembly, name: str, index: int, shared: bool) -> str:
    """If `shared`, all the lanes of a vector have the same row."""
    address = _address(assembly, name, index)
    real = assembly.real
    if name != "row":
        return assembly.emit(real, f"load {real}, {address}, align 8")
    value = f"{real} poison"
    for lane, offset in enumerate(["%turn_offset"] if shared else map("%offset{}".format, range(assembly.width))):
        own = assembly.emit("ptr", f"getelementptr i8, {address}, i64 {offset}")
        number = assembly.emit("double", f"load double, {own}")
        value = assembly.emit(real, f"insertelement {value}, {number}, i32 {lane}")
    if shared:
        return assembly.emit(real, f"shufflevector {value}, {real} poison, <{assembly.width} x i32> zeroinitializer")
    return value


def side_by_side(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    """Their results. The first runs in this thread, and the others on the other cores."""
    if cores() == 1:
        return [task() for task in tasks]
    others = [_threads().submit(task) for task in tasks[1:]]
    return [tasks[0](), *(other.result() for other in others)]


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
    lanes = start[0].shape[-1]
    room = rows.shape[0] or count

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
