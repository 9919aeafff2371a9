"""Turning a user's function into a graph, with a clear message for each common mistake."""

import functools
import inspect
import numbers
import os
import traceback
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kbinn_tf.base.errors import InputError, suggest
from kbinn_tf.graph.equation import Equation
from kbinn_tf.graph.tensorflow_private import new_function_graph, variables_read
from kbinn_tf.graph.trace import Key, Trace
from kbinn_tf.model.hidden import MARK
from kbinn_tf.model.rotations import is_rotation

# The symbols x, u, p, t, w and v with their names, in a function's order.
Arguments = Mapping[str, Sequence[str]]

_KINDS = {"x": "state", "u": "input", "p": "parameter", "w": "state", "v": "output"}
_OF_KERAS = (
    " To learn a function by a Keras model, declare kb.Network(name, inputs, model=...) among the parameters, and "
    "call it as p.name(...)."
)
MIXED_POINTS = "each argument holds many points at once. Give reductions an axis, or add terms with + or sum()."
# The name of the result of a function that returns no dict.
ALONE = "the value"
# The symbol of what a curve or a network returns to a function of one point.
CALL = "call"


class Point(NamedTuple):
    """The shapes for a function that sees one point."""

    arguments: Mapping[str, Mapping[str, tuple[int, ...]]]  # by symbol and name
    results: Mapping[str, tuple[int, ...]]
    functions: Mapping[str, tuple[int, int]]  # how many arguments and values each curve and network has


class Values:
    """Tensors by name, as the user's function sees x, u, p, w and v."""

    def __init__(self, symbol: str, values: Mapping[str, Any]) -> None:
        self.__symbol = symbol
        self.__values = values

    def __getitem__(self, name: str) -> Any:
        if name in self.__values:
            return self.__values[name]
        if f"{name}{MARK}0" in self.__values:
            raise InputError(f"reads p.{name}, but only the dynamics and the measurement can call a function.")
        known = [each for each in self.__values if MARK not in each]
        raise InputError(
            f"reads {self.__symbol}.{name}, but no {_KINDS[self.__symbol]} has that name. {suggest(name, known)}"
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name not in vars(self).get("_Values__values", ()):
            raise AttributeError(name)
        return self[name]


class Frozen:
    """Stands in for the function that was traced, on tensors or on NumPy's arrays."""

    def __init__(self, trace: Trace, symbols: Sequence[str]) -> None:
        self.trace = trace
        self.symbols = tuple(symbols)
        positional = inspect.Parameter.POSITIONAL_ONLY
        self.__signature__ = inspect.Signature([inspect.Parameter(each, positional) for each in symbols])

    def __call__(self, *arguments: Any) -> Any:
        by_symbol = dict(zip(self.symbols, arguments, strict=True))
        given = {(s, name): by_symbol[s] if s == "t" else by_symbol[s][name] for s, name in self.trace.inputs}
        if tf.executing_eagerly() and not any(map(tf.is_tensor, given.values())):
            results = self.trace.evaluate(given)
        else:
            values = self.trace.replay(given)
            results = [values[tensor.name] for tensor in self.trace.results.values()]
        by_name = dict(zip(self.trace.results, results, strict=True))
        return by_name.get(ALONE, by_name)


def frozen(
    function: Callable[..., Any],
    role: str,
    arguments: Arguments,
    results: Sequence[str] | None = None,
    kind: str = "",
    point: Point | None = None,
) -> Frozen:
    """`results` are the names in the dict that it returns, each of that `kind`. Without them, it returns one value."""
    wanted = [ALONE] if results is None else list(results)
    if isinstance(function, Frozen) and list(function.trace.results) == wanted:
        return function
    function = getattr(function, "python_function", function)
    if list(arguments) == ["p"]:
        _check_takes_parameters(function, role)
    graphs: list[tf.Graph] = []

    def traced(dtype: tf.DType) -> Frozen:
        graphs.append(new_function_graph("equation"))
        return Frozen(_trace(graphs[-1], function, arguments, wanted, kind, dtype, point), list(arguments))

    try:
        return traced(tf.float64)
    except Exception as error:
        # tf.where(t < 1, 5.0, 0.0) is float32 and will not mix. Such a graph is widened when it is replayed.
        if "float32" in str(error):
            try:
                return traced(tf.float32)
            except InputError as later:
                error = later
            except Exception:
                pass
        hint = _OF_KERAS if _used_keras(graphs[0], error) else ""
        raise InputError(f"{_location(error, function)}: {role} {_diagnosis(error)}{hint}") from None


def with_arguments(function: Callable[..., Any], symbols: str) -> Callable[..., Any]:
    """The engine reads from a function's signature whether it takes the noise."""
    positional = inspect.Parameter.POSITIONAL_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(each, positional) for each in symbols])  # type: ignore[attr-defined]
    return function


def equation_of(function: Frozen, role: str, arguments: Arguments, compared: bool = False) -> Equation:
    keys = [(symbol, name) for symbol, names in arguments.items() for name in names]
    return Equation(function.trace, keys, role, compared)


def formula_of(function: Callable[[Any], Any], role: str, parameters: Sequence[str]) -> Equation:
    """Of a function of the parameters alone."""
    arguments = {"p": parameters}
    return equation_of(frozen(function, role, arguments), role, arguments)


class _Placeholders(Mapping[str, tf.Tensor]):
    """Each is made when it is first read. A formula reads few of a model's hundreds of parameters."""

    def __init__(
        self, graph: tf.Graph, symbol: str, names: Sequence[str], dtype: tf.DType, made: dict[Key, tf.Tensor]
    ) -> None:
        self._graph = graph
        self._symbol = symbol
        self._names = names
        self._dtype = dtype
        self._made = made

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __getitem__(self, name: str) -> tf.Tensor:
        return self._placeholder((self._symbol, name), [None])

    def _placeholder(self, key: Key, shape: Sequence[int | None]) -> tf.Tensor:
        if key not in self._made:
            with self._graph.as_default(), self._graph.name_scope(None):
                self._made[key] = tf.raw_ops.Placeholder(dtype=self._dtype, shape=shape)
        return self._made[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _AtOnePoint(_Placeholders):
    """What a curve or a network returns is a further argument, and what it is called with a further result."""

    def __init__(self, point: Point, calls: dict[str, tf.Tensor], *arguments: Any) -> None:
        super().__init__(*arguments)
        self._point = point
        self._calls = calls

    def __getitem__(self, name: str) -> Any:
        if self._symbol == "p" and name in self._point.functions:
            return functools.partial(self._call, name)
        return self._placeholder((self._symbol, name), self._point.arguments[self._symbol][name])

    def _call(self, name: str, *arguments: Any) -> Any:
        """Vectors are taken entry by entry, unless together they are the function's several arguments."""
        inputs, outputs = self._point.functions[name]
        given = [
            tf.cast(each, self._dtype) if tf.is_tensor(each) else tf.constant(each, self._dtype) for each in arguments
        ]
        shape = []
        if len(given) == inputs:
            zero = tf.zeros_like(sum(given))
            shape = zero.shape.as_list()
            given = [tf.stack([each + zero for each in given], -1)]
        entries = tf.concat([tf.reshape(each, [-1]) for each in given], 0) if given else tf.zeros(0)
        if not shape and entries.shape[0] != inputs:
            raise InputError(f"calls p.{name} with {entries.shape[0]} arguments, but it takes {inputs}.")
        label = f"{len(self._calls)} {name}"
        self._calls[f"{CALL} {label}"] = tf.reshape(entries, [-1, inputs])
        values = tf.unstack(self._placeholder((CALL, label), [*shape, outputs]), axis=-1)
        return tuple(values) if outputs > 1 else values[0]


def _trace(
    graph: Any,
    function: Callable[..., Any],
    arguments: Arguments,
    results: list[str],
    kind: str,
    dtype: tf.DType,
    point: Point | None,
) -> Trace:
    inputs: dict[Key, tf.Tensor] = {}
    created: list[tf.Variable] = []

    def creator(create: Callable[..., tf.Variable], **settings: Any) -> tf.Variable:
        created.append(create(**settings))
        return created[-1]

    with graph.as_default(), tf.variable_creator_scope(creator):
        calls: dict[str, tf.Tensor] = {}
        table_of: Any = _Placeholders if point is None else functools.partial(_AtOnePoint, point, calls)
        tables = {symbol: table_of(graph, symbol, names, dtype, inputs) for symbol, names in arguments.items()}
        given = [table["t"] if symbol == "t" else Values(symbol, table) for symbol, table in tables.items()]
        returned = function(*given)
        if created:  # A Keras model may be built by its first call.
            created.clear()
            returned = function(*given)
        if created:
            raise InputError("makes new variables in every call. Make them once, outside the function.")
        tensors = _in_order(_as_dict(returned) if results == [ALONE] else returned, results, kind, dtype, point)

    # A variable is frozen at its present value, like any other constant.
    variables = {id(variable.handle): variable for variable in variables_read(graph)}
    captured = {inner.name: np.array(variables.get(id(outer), outer).numpy()) for outer, inner in graph.captures}
    trainable = sum(int(np.prod(variable.shape)) for variable in variables.values() if variable.trainable)
    trace = Trace(graph, inputs, dict(zip(results, tensors, strict=True)) | calls, captured, trainable)
    _check_operations(trace, many=point is None)
    return trace


def _check_takes_parameters(function: Callable[..., Any], role: str) -> None:
    try:
        signature = inspect.signature(function)
        signature.bind("p")
    except TypeError:
        raise InputError(
            f"{_location(None, function)}: {role} is {getattr(function, '__name__', 'a function')}{signature}. "
            "It must take only the parameters, as in lambda p: p.dose / p.volume."
        ) from None
    except ValueError:  # A built-in function has no signature, and the call will tell.
        pass


def _as_dict(value: Any) -> dict[str, Any]:
    if value is None or isinstance(value, Mapping):
        raise InputError(f"returns {'nothing' if value is None else 'a dict'}. Return the value alone.")
    return {ALONE: value}


def _in_order(
    returned: Any, results: Sequence[str], kind: str, dtype: tf.DType, point: Point | None
) -> list[tf.Tensor]:
    if not isinstance(returned, Mapping):
        raise InputError(f'returns a {type(returned).__name__}. Return a dict, such as {{"{results[0]}": ...}}.')
    for name in returned:
        if name not in results:
            raise InputError(f'returns "{name}", but no {kind} has that name. {suggest(name, results)}')
    tensors = []
    for name in results:
        if returned.get(name) is None:
            raise InputError(f'returns nothing for the {kind} "{name}". Add it to the dict; 0.0 is allowed.')
        value = returned[name]
        if point is not None:
            tensors.append(_of_shape(value, point.results[name], name, dtype))
            continue
        tensor = tf.cast(value, dtype) if tf.is_tensor(value) else tf.constant(np.asarray(value, float), dtype)
        if tensor.shape.rank is None:
            raise InputError(f'returns an unknown shape for "{name}". Give tf.squeeze the axis to remove.')
        if tensor.shape.as_list() not in ([], [1], [None]):
            raise InputError(f'returns the shape {tensor.shape} for "{name}". Return one value for each point.')
        # An eager tensor becomes part of the graph.
        tensors.append(tf.convert_to_tensor(tensor))
    return tensors


def _of_shape(value: Any, shape: tuple[int, ...], name: str, dtype: tf.DType) -> tf.Tensor:
    """From a tensor or from lists of them. One plain number may stand for a whole vector."""

    def as_tensor(value: Any) -> tf.Tensor:
        if isinstance(value, list | tuple):
            return tf.stack(list(map(as_tensor, value)))
        return tf.cast(value, dtype) if tf.is_tensor(value) else tf.constant(np.asarray(value, float), dtype)

    tensor = as_tensor(value.as_matrix() if is_rotation(value) else value)
    if isinstance(value, numbers.Real) and len(shape) == 1:
        tensor = tf.fill(shape, tensor)
    if tensor.shape.rank is None or tuple(tensor.shape) != shape:
        what = "" if name == ALONE else f' for "{name}"'
        raise InputError(
            f"returns the shape {tensor.shape}{what}, but it must have {shape}. It sees one point at a time."
        )
    return tf.convert_to_tensor(tensor)


def _check_operations(trace: Trace, many: bool) -> None:
    by_point = trace.downstream(trace.inputs) if many else set()
    for operation in trace.operations:
        kind = operation.type
        if "PyFunc" in kind or kind.startswith(("Random", "TruncatedNormal")):
            raise InputError(
                f"uses {kind}, which cannot be differentiated or exported. Write it with TensorFlow's mathematical "
                "functions, and take noise from the fifth argument."
            )
        if kind.endswith(("If", "While", "Case", "PartitionedCall")):
            raise InputError(
                "uses tf.cond, tf.while_loop or a function under @tf.function. It is evaluated at many points at "
                "once: use tf.where to choose, Python's for to repeat, and plain Python functions."
            )
        # A custom gradient passes its constants on beside its result.
        results = [] if kind == "IdentityN" else operation.outputs
        if any(tensor.name in by_point and tensor.shape.is_fully_defined() for tensor in results):
            raise InputError(f"mixes different times in {kind}: {MIXED_POINTS}")


def _used_keras(graph: tf.Graph, error: Exception) -> bool:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__))
    return any(each.startswith("keras.") for each in modules) or any(
        "Variable" in op.type for op in graph.get_operations()
    )


def _location(error: Exception | None, function: Callable[..., Any]) -> str:
    """The deepest line of the user's own file that the error passed through, or else where the function begins."""
    libraries = (os.path.dirname(__file__), *(os.path.dirname(module.__file__ or "") for module in (tf, np)))
    frames = traceback.extract_tb(error.__traceback__ if error else None)
    outside = [frame for frame in frames if not frame.filename.startswith(tuple(each + os.sep for each in libraries))]
    code = _code_of(function)
    outside = [frame for frame in outside if code and frame.filename == code.co_filename] or outside
    if outside:
        return f"{outside[-1].filename}, line {outside[-1].lineno}"
    return f"{code.co_filename}, line {code.co_firstlineno}" if code else "The model"


def _code_of(function: Any) -> types.CodeType | None:
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _code_of(function.func)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)


def _diagnosis(error: Exception) -> str:
    text = str(error)
    if isinstance(error, InputError):
        return text
    if "as a Python `bool`" in text:
        return (
            "decides on a tensor with Python's if, min, max, and, or. "
            "Use tf.where(condition, a, b), tf.minimum, tf.maximum, & and |."
        )
    if "SymbolicTensor" in text or "symbolic tf.Tensor" in text:
        return (
            "hands a tensor to NumPy or math, which cannot be differentiated. "
            "Use TensorFlow's functions: tf.sin, tf.exp, tf.sqrt and so on."
        )
    if "float32" in text:
        return "mixes float32 and float64. Use plain Python numbers, or tf.constant(..., tf.float64)."
    return f"fails with {type(error).__name__}: {text.strip().splitlines()[0] if text.strip() else ''} Mend that line."
