"""Formulas as graphs of known operations, and their evaluation by TensorFlow. No text from a file is ever run."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError


@dataclass(frozen=True, eq=False)
class Formula:
    """An operation of `OPERATIONS` on its arguments, or a leaf: "number", "name", "x", "p" or "t" with its `label`."""

    operation: str
    arguments: tuple["Formula", ...] = ()
    label: Any = None


def number(value: float) -> Formula:
    return Formula("number", label=float(value))


def named(name: str) -> Formula:
    """A symbol that is yet to be looked up."""
    return Formula("name", label=name)


TIME = Formula("t")
DELAY = "delay"


def _real(value: tf.Tensor) -> tf.Tensor:
    return tf.cast(value, tf.float64) if value.dtype == tf.bool else value


def _truth(value: tf.Tensor) -> tf.Tensor:
    return value if value.dtype == tf.bool else tf.not_equal(value, 0)


def _piecewise(*parts: tf.Tensor) -> tf.Tensor:
    """value, condition, value, condition, ..., otherwise."""
    result = _real(parts[-1]) if len(parts) % 2 else tf.constant(math.nan, tf.float64)
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = tf.where(_truth(condition), _real(value), result)
    return result


def _folded(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(function, values)


def _chained(compare: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: functools.reduce(tf.logical_and, map(compare, values, values[1:]))


def _quotient(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return tf.sign(a / b) * tf.floor(abs(a / b))


_CIRCULAR = {name: getattr(tf, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_INVERSE = {f"arc{name}": getattr(tf, f"a{name}") for name in _CIRCULAR}
_RECIPROCAL = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _CIRCULAR, strict=True))
_UNARY: dict[str, Callable[..., Any]] = {
    "exp": tf.exp,
    "ln": tf.math.log,
    "sqrt": tf.sqrt,
    "abs": tf.abs,
    "sign": tf.sign,
    "negative": tf.negative,
    "floor": tf.floor,
    "ceiling": tf.math.ceil,
    "factorial": lambda x: tf.exp(tf.math.lgamma(x + 1)),
    **_CIRCULAR,
    **_INVERSE,
    **{name: lambda x, of=of: 1 / _CIRCULAR[of](x) for name, of in _RECIPROCAL.items()},
    **{f"arc{name}": lambda x, of=of: _INVERSE[f"arc{of}"](1 / x) for name, of in _RECIPROCAL.items()},
}
_BINARY: dict[str, Callable[..., Any]] = {
    "minus": operator.sub,
    "divide": operator.truediv,
    "power": tf.pow,
    "neq": tf.not_equal,
    "quotient": _quotient,
    "rem": lambda a, b: a - b * _quotient(a, b),
}
_MANY: dict[str, Callable[..., Any]] = {
    "plus": _folded(operator.add),
    "times": _folded(operator.mul),
    "max": _folded(tf.maximum),
    "min": _folded(tf.minimum),
}
_COMPARISONS = {"lt": tf.less, "leq": tf.less_equal, "gt": tf.greater, "geq": tf.greater_equal, "eq": tf.equal}
_LOGICAL = {"and": tf.logical_and, "or": tf.logical_or, "xor": tf.math.logical_xor}
_MOST = limits.MAX_FORMULA_ARGUMENTS
# By MathML's name: the function, what it makes of each argument first, and the fewest and most arguments.
OPERATIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any], int, int]] = {
    **{name: (function, _real, 1, 1) for name, function in _UNARY.items()},
    **{name: (function, _real, 2, 2) for name, function in _BINARY.items()},
    **{name: (function, _real, 1, _MOST) for name, function in _MANY.items()},
    **{name: (_chained(function), _real, 2, _MOST) for name, function in _COMPARISONS.items()},
    **{name: (_folded(function), _truth, 1, _MOST) for name, function in _LOGICAL.items()},
    "not": (tf.logical_not, _truth, 1, 1),
    "implies": (lambda a, b: ~a | b, _truth, 2, 2),
    "piecewise": (_piecewise, lambda value: value, 1, _MOST),
}


def applied(operation: str, *arguments: Formula) -> Formula:
    if operation not in OPERATIONS:
        raise InputError(f'has "{operation}", which is not supported')
    if not OPERATIONS[operation][2] <= len(arguments) <= OPERATIONS[operation][3]:
        raise InputError(f'gives "{operation}" {len(arguments):,} arguments')
    return Formula(operation, arguments)


def delay(value: Formula, time: Formula) -> Formula:
    """The value so long ago. It is no operation that can be computed, so `exchange.equations` takes it out."""
    return Formula(DELAY, (value, time))


def logarithm(value: Formula, base: Formula) -> Formula:
    return applied("divide", applied("ln", value), applied("ln", base))


def root(value: Formula, degree: Formula) -> Formula:
    """An odd root of a negative number is negative."""
    if (degree.operation, degree.label) == ("number", 2):
        return applied("sqrt", value)
    exponent = applied("divide", number(1), degree)
    plain = applied("power", value, exponent)
    if degree.operation == "number" and degree.label % 2 != 1:
        return plain
    odd = applied("eq", applied("abs", applied("rem", degree, number(2))), number(1))
    # Only a negative value is mirrored, so the branch that is not taken stays as finite as the other.
    sign = applied("piecewise", number(-1), applied("and", odd, applied("lt", value, number(0))), number(1))
    return applied("times", sign, applied("power", applied("times", sign, value), exponent))


def in_order(formulas: Iterable[Formula]) -> list[Formula]:
    """Every part once, after its arguments."""
    found: dict[Formula, None] = {}
    waiting = list(formulas)[::-1]
    while waiting:
        missing = [each for each in waiting[-1].arguments if each not in found]
        if missing:
            waiting += reversed(missing)
        else:
            found[waiting.pop()] = None
        if len(found) > limits.MAX_FORMULA_PARTS:
            raise InputError(
                f"The formulas have more than {limits.MAX_FORMULA_PARTS:,} parts once their functions are written "
                "out, which is the limit. Reduce the model."
            )
    return list(found)


def leaves_of(formula: Formula, *kinds: str) -> list[Any]:
    """The labels of its leaves of these kinds."""
    return list(dict.fromkeys(part.label for part in in_order([formula]) if part.operation in kinds))


def names_behind(name: str, definitions: Mapping[str, Formula | None]) -> set[str | None]:
    """That name, and all that its definition leads to. None stands for the time."""
    found = set[str | None]()
    waiting = [name]
    while waiting:
        each = waiting.pop()
        if each not in found:
            found.add(each)
            definition = definitions.get(each)
            waiting += leaves_of(definition, "name", "t") if definition else []
    return found


def rewritten(
    formula: Formula, leaf: Callable[[Formula], Formula], branch: Callable[[Formula], Formula] = lambda part: part
) -> Formula:
    """With each leaf replaced, and then each other part."""
    new: dict[Formula, Formula] = {}
    for part in in_order([formula]):
        arguments = tuple(new[each] for each in part.arguments)
        same = arguments == part.arguments
        new[part] = branch(part if same else Formula(part.operation, arguments)) if arguments else leaf(part)
    return new[formula]


class Program:
    """Formulas as a flat list of steps, which can be pickled however deep they are."""

    def __init__(self, results: Mapping[str, Formula]) -> None:
        places = {part: place for place, part in enumerate(in_order(results.values()))}
        self._steps = [(part.operation, part.label, [places[each] for each in part.arguments]) for part in places]
        self._results = {name: places[formula] for name, formula in results.items()}

    @property
    def text(self) -> str:
        """Equal for formulas that are written alike."""
        return repr(self._steps)

    def __call__(self, x: Any, u: Any, p: Any, t: Any) -> dict[str, tf.Tensor]:
        values: list[tf.Tensor] = []
        for operation, label, arguments in self._steps:
            if operation in OPERATIONS:
                function, prepared, *_ = OPERATIONS[operation]
                values.append(function(*(prepared(values[place]) for place in arguments)))
            else:
                leaf = (
                    x[label] if operation == "x" else p[label] if operation == "p" else t if operation == "t" else label
                )
                values.append(tf.convert_to_tensor(leaf, tf.float64))
        return {name: _real(values[place]) for name, place in self._results.items()}


def quantity_of(formula: Formula) -> float | Callable[[Any], Any]:
    """A number, or a function of the parameters if it reads any. It must read neither states nor the time."""
    program = Program({"": formula})
    if leaves_of(formula, "p"):
        return lambda p: program(None, None, p, None)[""]
    return formula.label if formula.operation == "number" else float(program(None, None, None, None)[""])


def chosen(selector: Formula, options: Sequence[Formula]) -> Formula:
    """The option whose place is the selector's value."""
    pairs = [(option, applied("lt", selector, number(place + 0.5))) for place, option in enumerate(options[:-1])]
    return applied("piecewise", *(part for pair in pairs for part in pair), options[-1])
