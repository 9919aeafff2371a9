"""Scalar arithmetic as machine code, through LLVM. Each number becomes a vector of independent lanes."""

import contextlib
import ctypes
import functools
import itertools
import math
import struct
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from kbinn_tf.graph.ordering import TILE, Calculation, Fetch, ForEach, Operand, Put, Repeat, Tiles, Transfer
from kbinn_tf.graph.scalars import (
    COMPARISONS,
    Argument,
    LookUp,
    LoopResult,
    Node,
    Op,
    Operation,
    Scalar,
    TableOp,
    as_single,
)

# Four doubles fill an AVX register. LLVM splits them on processors with narrower ones.
WIDTH = 4
# Lanes that a loop over particles takes together. One register's steps would each wait for the one before.
WIDE = 4 * WIDTH

_BINARY = {
    Op.ADD: "fadd contract",
    Op.SUB: "fsub contract",
    Op.MUL: "fmul contract",
    Op.DIV: "fdiv",
    Op.LESS: "fcmp olt",
    Op.LESS_EQUAL: "fcmp ole",
    Op.GREATER: "fcmp ogt",
    Op.GREATER_EQUAL: "fcmp oge",
    Op.EQUAL: "fcmp oeq",
    Op.NOT_EQUAL: "fcmp une",
    Op.AND: "and",
    Op.OR: "or",
}
_OF_MASKS = {Op.EQUAL: "icmp eq", Op.NOT_EQUAL: "icmp ne"}
_INTRINSICS = {Op.SQRT: "sqrt", Op.ABS: "fabs", Op.FLOOR: "floor", Op.CEIL: "ceil", Op.ROUND: "rint"}
_INFINITY = float("inf")
# In terms of other operations, which `f` applies. As in TensorFlow, NaN passes through a maximum.
_COMPOSED: dict[Op, Callable[..., Any]] = {
    Op.SQUARE: lambda f, x: f(Op.MUL, x, x),
    Op.NOT: lambda f, x: f(Op.SELECT, x, False, True),
    Op.IS_NAN: lambda f, x: f(Op.NOT_EQUAL, x, x),
    Op.IS_INF: lambda f, x: f(Op.EQUAL, f(Op.ABS, x), _INFINITY),
    Op.IS_FINITE: lambda f, x: f(Op.LESS, f(Op.ABS, x), _INFINITY),
    Op.MAXIMUM: lambda f, x, y: f(Op.SELECT, f(Op.OR, f(Op.GREATER, x, y), f(Op.IS_NAN, x)), x, y),
    Op.MINIMUM: lambda f, x, y: f(Op.SELECT, f(Op.OR, f(Op.LESS, x, y), f(Op.IS_NAN, x)), x, y),
    Op.SIGN: lambda f, x: f(Op.SELECT, f(Op.GREATER, x, 0.0), 1.0, f(Op.SELECT, f(Op.LESS, x, 0.0), -1.0, x)),
    Op.SIGMOID: lambda f, x: f(Op.DIV, 1.0, f(Op.ADD, 1.0, f(Op.EXP, f(Op.NEG, x)))),
    Op.SOFTPLUS: lambda f, x: f(Op.ADD, f(Op.MAXIMUM, x, 0.0), f(Op.LOG1P, f(Op.EXP, f(Op.NEG, f(Op.ABS, x))))),
}
# On all lanes at once, to about 1e-13. They take the C library's place in wide vectors, which hold random paths.
SERIES: dict[Op, Callable[..., Any]] = {
    Op.SIN: lambda f, x: _sine(f, x, 0.0),
    Op.COS: lambda f, x: _sine(f, x, 0.5),
    Op.EXP: lambda f, x: _exponential(f, x),
}
_GATHER = """define internal double @{name}(double %at) {{
  %low = fcmp oge double %at, 0.0
  %high = fcmp olt double %at, {size}.0
  %inside = and i1 %low, %high
  %safe = select i1 %inside, double %at, double 0.0
  %index = fptosi double %safe to i64
  %place = getelementptr double, ptr @{name}.table, i64 %index
  %value = load double, ptr %place
  %result = select i1 %inside, double %value, double 0x7FF8000000000000
  ret double %result
}}"""
_BISECTION = """define internal double @{name}(double %x) {{
entry:
  br label %test
test:
  %low = phi i64 [0, %entry], [%new_low, %halve]
  %high = phi i64 [{size}, %entry], [%new_high, %halve]
  %open = icmp slt i64 %low, %high
  br i1 %open, label %halve, label %done
halve:
  %sum = add i64 %low, %high
  %middle = lshr i64 %sum, 1
  %above = add i64 %middle, 1
  %place = getelementptr double, ptr @{name}.table, i64 %middle
  %value = load double, ptr %place
  %past = fcmp {comparison} double %value, %x
  %new_low = select i1 %past, i64 %above, i64 %low
  %new_high = select i1 %past, i64 %high, i64 %middle
  br label %test
done:
  %result = sitofp i64 %low to double
  ret double %result
}}"""
_LOOK_UPS = {
    TableOp.GATHER: (_GATHER, ""),
    TableOp.UPPER_BOUND: (_BISECTION, "ole"),
    TableOp.LOWER_BOUND: (_BISECTION, "olt"),
}


class Assembly:
    """The text of a function's body, and of what that calls. A value is its type and its name, as LLVM writes it."""

    def __init__(
        self, load: Callable[["Assembly", str, int], str], block: str, single: bool = False, width: int = WIDTH
    ) -> None:
        """`load` gives the value of an input from its name and index. The body begins within `block`.

        Where the steps need them, the function has the pointer %memory, and the arrays that they name have the stride
        %lanes.

        With `single`, each number is rounded to a float, which shows what a processor without doubles would get.
        """
        self._single = single
        self.width = width
        self.real = f"<{width} x double>"
        self._mask = f"<{width} x i1>"
        self.lines: list[str] = []
        self.definitions: dict[str, str] = {}
        self._tables: dict[tuple[float, ...], int] = {}
        self._load = load
        self._block = block
        self._values = dict[Node, str]()

    def emit(self, kind: str, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"{kind} %v{len(self.lines) - 1}"

    def compute(self, steps: Sequence[Any]) -> None:
        """Those of an `Ordering`."""
        for step in steps:
            match step:
                case Operation():
                    self._values[step] = self._rounded(self._apply(step.op, *step.parts))
                case Argument():
                    self._values[step] = self._rounded(self._load(self, step.name, step.index))
                case LookUp():
                    self._values[step] = self._rounded(self._look_up(step))
                case LoopResult():
                    self._values[step] = self._values[step.loop.carried[step.place]]
                case Repeat():
                    self._loop(step)
                case Put():
                    self._store(self.value(step.value), self._in_memory(f"i64 {step.slot * self.width}"))
                case Fetch():
                    self._values[step.node] = self._read(self._in_memory(f"i64 {step.slot * self.width}"))
                case Transfer():
                    self.transfer(step, inward=True)
                case ForEach():
                    self._for_each(step)
                case Tiles():
                    self._tiles(step)

    def transfer(self, transfer: Transfer, inward: bool) -> None:
        if not len(transfer.table):
            return
        with self._rows(transfer.table * [1, self.width]) as entry:
            offset = self.emit("i64", f"mul {entry(0)}, %lanes")
            outside = self.emit("ptr", f"getelementptr double, ptr %{transfer.name}, {offset}")
            inside = self._in_memory(entry(1))
            if inward:
                self._store(self._rounded(self._read(outside)), inside)
            else:
                self._store(self._read(inside), outside)

    def value(self, scalar: Scalar) -> str:
        if isinstance(scalar, Node):
            return self._values[scalar]
        if isinstance(scalar, bool):
            return f"{self._mask} splat (i1 {str(scalar).lower()})"
        return (
            scalar
            if isinstance(scalar, str)
            else f"{self.real} splat ({_double(as_single(scalar) if self._single else scalar)})"
        )

    def _for_each(self, step: ForEach) -> None:
        def computed(part: Any) -> Scalar:
            if isinstance(part, Calculation):
                return self._rounded(self._apply(part.op, *map(computed, part.parts)))
            return self._read(self._in_memory(entry(part.place))) if isinstance(part, Operand) else part

        with self._rows(step.table * self.width) as entry:
            self._store(self.value(computed(step.formula)), self._in_memory(entry(step.table.shape[1] - 1)))

    def _tiles(self, step: Tiles) -> None:
        table = step.table.copy()
        table[:, 4:] *= self.width
        with self._rows(table) as entry:
            row, column, first, stop = map(entry, range(4))
            name = f"terms{len(self.lines)}"
            with self._counting(name, first, stop) as (at, before):
                zero = _split(self.value(0.0))[1]
                sums = [
                    self.emit(self.real, f"phi {self.real} [{zero}, %{before}], [%{name}.{place}, %{name}]")
                    for place in range(TILE**2)
                ]
                term = self._row_of(step.terms[:, None], at)(0)
                left = self._factors(step.left, term, row)
                right = self._factors(step.right, term, column)
                for place, factors in enumerate(itertools.product(left, right)):
                    added = self._rounded(self._apply(Op.MUL, *factors))
                    sums[place] = self._rounded(self._apply(Op.ADD, sums[place], added))
                    self.lines.append(f"%{name}.{place} = bitcast {sums[place]} to {self.real}")
            for place, total in enumerate(sums):
                self._store(total, self._in_memory(entry(4 + place)))

    def _factors(self, slots: np.ndarray, term: str, first: str) -> list[str]:
        entry = self._row_of(slots * self.width, term, first)
        return [self._read(self._in_memory(entry(place))) for place in range(TILE)]

    @contextlib.contextmanager
    def _rows(self, table: np.ndarray) -> Iterator[Callable[[int], str]]:
        """A loop over a table, with the function that loads an entry of the present row."""
        with self._counting(f"rows{len(self.lines)}", "i64 0", f"i64 {len(table)}") as (at, _):
            yield self._row_of(table, at)

    @contextlib.contextmanager
    def _counting(self, name: str, first: str, stop: str) -> Iterator[tuple[str, str]]:
        """A loop of one turn at least, with its counter and the block before it."""
        before = self._block
        self.lines.append(f"br label %{name}")
        self._open(name)
        place = len(self.lines)
        counter = self.emit("i64", f"phi i64 [{first.split()[1]}, %{before}]")
        yield counter, before
        following = self.emit("i64", f"add {counter}, 1")
        self.lines[place] += f", [{following.split()[1]}, %{self._block}]"
        more = self.emit("i1", f"icmp ult {following}, {stop.split()[1]}")
        self.lines.append(f"br {more}, label %{name}, label %{name}.end")
        self._open(f"{name}.end")

    def _row_of(self, table: np.ndarray, row: str, first: str = "i64 0") -> Callable[[int], str]:
        """The function that loads an entry of that row, counted from the `first`. Short entries spare the cache."""
        entries = table.astype(np.uint16 if table.max() < 2**16 else np.uint32)
        kind = f"i{8 * entries.itemsize}"
        name = f"table{len(self.lines)}"
        text = "\\" + entries.tobytes().hex("\\")
        self.definitions[name] = f'@{name} = internal constant [{entries.nbytes} x i8] c"{text}", align 4'
        start = self.emit("ptr", f"getelementptr [{table.shape[1]} x {kind}], ptr @{name}, {row}, {first}")

        def entry(place: int) -> str:
            address = self.emit("ptr", f"getelementptr {kind}, {start}, i64 {place}")
            return self.emit("i64", f"zext {self.emit(kind, f'load {kind}, {address}')} to i64")

        return entry

    def _in_memory(self, offset: str) -> str:
        return self.emit("ptr", f"getelementptr double, ptr %memory, {offset}")

    def _read(self, address: str) -> str:
        return self.emit(self.real, f"load {self.real}, {address}, align 8")

    def _store(self, value: str, address: str) -> None:
        self.lines.append(f"store {value}, {address}, align 8")

    def _rounded(self, value: str) -> str:
        if not self._single or _split(value)[0] != self.real:
            return value
        floats = f"<{self.width} x float>"
        return self.emit(self.real, f"fpext {self.emit(floats, f'fptrunc {value} to {floats}')} to {self.real}")

    def _loop(self, repeat: Repeat) -> None:
        """It runs while the condition holds in any lane. The other lanes keep their values."""
        loop = repeat.loop
        name = f"loop{loop.carried[0].number}"
        before = self._block
        live = [(node.place, node) for node in repeat.variables]
        self.lines.append(f"br label %{name}")
        self._open(name)
        for place, node in live:
            kind, first = _split(self.value(loop.first[place]))
            self._values[node] = self.emit(kind, f"phi {kind} [{first}, %{before}], [%next{node.number}, %{name}.next]")
        self.compute(repeat.head)
        going = self.value(loop.condition)
        some = self._call("i1", f"llvm.vector.reduce.or.v{self.width}i1", going)
        self.lines.append(f"br {some}, label %{name}.body, label %{name}.end")
        self._open(f"{name}.body")
        self.compute(repeat.body)
        self.lines.append(f"br label %{name}.next")
        self._open(f"{name}.next")
        for place, node in live:
            following = self.value(loop.following[place])
            self.lines.append(f"%next{node.number} = select {going}, {following}, {self.value(node)}")
        self.lines.append(f"br label %{name}")
        self._open(f"{name}.end")

    def _open(self, block: str) -> None:
        self._block = block
        self.lines.append(f"{block}:")

    def _apply(self, op: Op, *parts: Scalar) -> str:
        if op in _BINARY:
            return self._binary(op, *map(self.value, parts))
        if op in _COMPOSED:
            return _COMPOSED[op](self._apply, *parts)
        if op in SERIES and self.width >= WIDE:
            return SERIES[op](self._apply, *parts)
        if op is Op.POW and parts[1] in range(2, 9):
            return functools.reduce(functools.partial(self._apply, Op.MUL), [parts[0]] * int(parts[1]))
        values = list(map(self.value, parts))
        if op is Op.SELECT:
            return self.emit(_split(values[1])[0], f"select {', '.join(values)}")
        if op is Op.NEG:
            return self.emit(self.real, f"fneg {values[0]}")
        if op in _INTRINSICS:
            return self._call(self.real, f"llvm.{_INTRINSICS[op]}.v{self.width}f64", *values)
        if op is Op.FLOOR_MOD:
            return self._floor_mod(*parts)
        if op is Op.TANH and "tanh" not in self.definitions:
            self.definitions["tanh"] = _tanh(self.width)
        return self._from_library(op.value.lower(), values)

    def _binary(self, op: Op, left: str, right: str) -> str:
        operands = _split(left)[0]
        instruction = _OF_MASKS[op] if operands == self._mask and op in _OF_MASKS else _BINARY[op]
        return self.emit(self._mask if op in COMPARISONS else operands, f"{instruction} {left}, {_split(right)[1]}")

    def _floor_mod(self, x: Scalar, y: Scalar) -> str:
        """With the sign of y, where C's fmod has that of x."""
        f = self._apply
        rest = self._from_library("fmod", [self.value(x), self.value(y)])
        return f(Op.SELECT, f(Op.LESS, f(Op.MUL, rest, f(Op.SIGN, y)), 0.0), f(Op.ADD, rest, y), rest)

    def _from_library(self, name: str, values: list[str]) -> str:
        if name not in self.definitions:
            declaration = f"declare double @{name}({', '.join(['double'] * len(values))}) nounwind"
            self.definitions[name] = _lane_by_lane(name, declaration, len(values), self.width)
        return self.emit(self.real, f"call {self.real} @{name}.lanes({', '.join(values)})")

    def _look_up(self, node: LookUp) -> str:
        name = f"{node.op.value}{self._tables.setdefault(node.table, len(self._tables))}"
        if name not in self.definitions:
            text, comparison = _LOOK_UPS[node.op]
            size = len(node.table)
            table = f"@{name}.table = internal constant [{size} x double] [{', '.join(map(_double, node.table))}]"
            function = text.format(name=name, size=size, comparison=comparison)
            self.definitions[name] = _lane_by_lane(name, f"{table}\n{function}", 1, self.width)
        return self.emit(self.real, f"call {self.real} @{name}.lanes({self.value(node.parts[0])})")

    def _call(self, result: str, intrinsic: str, *values: str) -> str:
        self.definitions[intrinsic] = f"declare {result} @{intrinsic}({', '.join(_split(each)[0] for each in values)})"
        return self.emit(result, f"call {result} @{intrinsic}({', '.join(values)})")


def _lane_by_lane(name: str, definition: str, count: int, width: int) -> str:
    """The definition of a function of `count` doubles, and of `name.lanes`, which applies it to each lane."""
    real = f"<{width} x double>"
    lines = [definition]
    arguments = ", ".join(f"{real} %x{place}" for place in range(count))
    result = "poison"
    lines.append(f"define internal {real} @{name}.lanes({arguments}) nounwind {{")
    for lane in range(width):
        lines += [f"%x{place}.{lane} = extractelement {real} %x{place}, i32 {lane}" for place in range(count)]
        lines.append(f"%y{lane} = call double @{name}({', '.join(f'double %x{at}.{lane}' for at in range(count))})")
        lines.append(f"%result{lane} = insertelement {real} {result}, double %y{lane}, i32 {lane}")
        result = f"%result{lane}"
    return "\n".join([*lines, f"ret {real} {result}", "}"])


def _sine(f: Callable[..., str], x: Scalar, lead: float) -> str:
    """sin(x + lead·π), from Taylor's series within a quarter turn of the nearest zero."""
    turns = f(Op.ROUND, f(Op.ADD, f(Op.MUL, x, 1 / math.pi), lead))
    rest = f(Op.SUB, x, f(Op.MUL, f(Op.SUB, turns, lead), math.pi))
    odd = f(Op.ABS, f(Op.SUB, turns, f(Op.MUL, f(Op.ROUND, f(Op.MUL, turns, 0.5)), 2.0)))
    series = _horner(f, f(Op.SQUARE, rest), [(-1) ** power / math.factorial(2 * power + 1) for power in range(10)])
    return f(Op.MUL, f(Op.MUL, rest, series), f(Op.SUB, 1.0, f(Op.MUL, odd, 2.0)))


def _exponential(f: Callable[..., str], x: Scalar) -> Scalar:
    """Taylor's series of x/1024, squared ten times. Below −750 the result is 0."""
    value = _horner(
        f, f(Op.MUL, f(Op.MAXIMUM, x, -750.0), 1 / 1024), [1 / math.factorial(power) for power in range(16)]
    )
    for _ in range(10):
        value = f(Op.SQUARE, value)
    return value


def _horner(f: Callable[..., str], x: Scalar, coefficients: Sequence[float]) -> Scalar:
    value: Scalar = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = f(Op.ADD, f(Op.MUL, value, x), coefficient)
    return value


def _tanh(width: int) -> str:
    """On all lanes at once, since a network has dozens. It is m/(m + 2) for m = e²ˣ − 1.

    With 2x = k·log 2 + r, m = 2ᵏ(eʳ − 1) + 2ᵏ − 1, and Taylor's series to r¹³ gives eʳ − 1 to rounding.
    """
    body = Assembly(lambda *_: "", "entry", width=width)
    whole = f"<{width} x i64>"
    f = body._apply
    real = body.real
    # Beyond 20 the result is 1. Adding 1.5·2⁵² rounds to a whole number, which then stands in the lowest bits.
    twice = f(Op.MUL, f(Op.MINIMUM, f(Op.MAXIMUM, f"{real} %x", -20.0), 20.0), 2.0)
    shift = 1.5 * 2**52 + 1023
    shifted = f(Op.ADD, f(Op.MUL, twice, 1 / math.log(2)), shift)
    rest = f(Op.SUB, twice, f(Op.MUL, f(Op.SUB, shifted, shift), math.log(2)))
    series = _horner(f, rest, [1 / math.factorial(power) for power in range(1, 14)])
    bits = body.emit(whole, f"shl {body.emit(whole, f'bitcast {shifted} to {whole}')}, splat (i64 52)")
    factor = body.emit(real, f"bitcast {bits} to {real}")
    grown = f(Op.ADD, f(Op.MUL, factor, f(Op.MUL, series, rest)), f(Op.SUB, factor, 1.0))
    result = f(Op.DIV, grown, f(Op.ADD, grown, 2.0))
    return "\n".join([f"define internal {real} @tanh.lanes({real} %x) nounwind {{", *body.lines, f"ret {result}", "}"])


def _split(value: str) -> tuple[str, str]:
    end = value.index(">") + 1
    return value[:end], value[end + 1 :]


def _double(value: float) -> str:
    return f"double 0x{struct.pack('>d', value).hex()}"


def machine_code(text: str, name: str, *arguments: Any) -> Callable[..., None]:
    """The function of that name in a module's text, compiled for this processor. A call releases Python's lock."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    # Equal expressions are already one node, so LLVM's optimisers would only take time. It just assigns registers.
    machine = llvm.Target.from_default_triple().create_target_machine(*processor, opt=1, jit=True)
    context = llvm.create_context()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(text, context), machine)
    engine.finalize_object()
    function = ctypes.CFUNCTYPE(None, *arguments)(engine.get_function_address(name))
    # The engine owns the code. In a garbage cycle its context could be freed before it, which crashes the process.
    weakref.finalize(function, _release, engine, context).atexit = False
    return function


def _release(engine: llvm.ExecutionEngine, context: Any) -> None:
    engine.close()
    context.close()
