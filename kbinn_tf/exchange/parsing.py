"""Formulas from MathML, as libSBML gives it, and from the text in PEtab's tables."""

import ast
import math
import re
from collections.abc import Mapping
from typing import Any

from kbinn_tf.base import limits
from kbinn_tf.base.errors import InputError
from kbinn_tf.exchange.formulas import TIME, Formula, applied, delay, logarithm, named, number, root

_CONSTANTS = {"pi": math.pi, "exponentiale": math.e, "true": 1.0, "false": 0.0, "avogadro": 6.02214179e23}
_EMPTY = {"plus": 0.0, "times": 1.0, "and": 1.0, "or": 0.0, "xor": 0.0}
_SIGNS: dict[type, str] = {ast.Add: "plus", ast.Sub: "minus", ast.Mult: "times", ast.Div: "divide", ast.Pow: "power"}
_SIGNS |= {ast.Lt: "lt", ast.LtE: "leq", ast.Gt: "gt", ast.GtE: "geq", ast.Eq: "eq", ast.NotEq: "neq"}
_SIGNS |= {ast.Invert: "not", ast.USub: "negative", ast.UAdd: "plus"}
_SPELLINGS = {"log": "ln", "pow": "power", "ceil": "ceiling"}
_SPELLINGS |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_TOKEN = re.compile(r"(?P<number>(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)|(?P<name>[A-Za-z_]\w*)|&&|\|\||!=|[!^]", re.ASCII)
# In PEtab, && and || bind alike, from the left, and ! as tightly as a sign. So both become one chain, with their names.
_IN_PYTHON = {"&&": " or 'and' or ", "||": " or 'or' or ", "!": "~", "^": "**", "!=": "!="}


class MathML:
    """Writes out the model's function definitions where they are called."""

    def __init__(self, libsbml: Any, functions: Mapping[str, Any]) -> None:
        self._libsbml = libsbml
        self._functions = functions
        self._parts = 0
        # A csymbol's name is whatever its writer chose, and operators have none.
        self._by_type = {
            getattr(libsbml, f"AST_{kind}"): name
            for kind, name in (
                *((name.upper(), name) for name in ("plus", "minus", "times", "divide", "power")),
                *(("FUNCTION_POWER", "power"), ("NAME_AVOGADRO", "avogadro")),
                *(("FUNCTION_ROOT", "root"), ("FUNCTION_LOG", "log"), ("FUNCTION_LN", "ln")),
                *(("FUNCTION_DELAY", "delay"), ("FUNCTION_RATE_OF", "rateOf")),
            )
        }

    def formula(self, node: Any, element: str) -> Formula:
        try:
            return self._converted(node, {}, 0)
        except InputError as error:
            raise InputError(f"{element} {error}. Rewrite it without that.") from None

    def _converted(self, node: Any, bound: Mapping[str, Formula], depth: int) -> Formula:
        self._parts += 1
        if node is None:
            raise InputError("has no formula")
        if depth > limits.MAX_FORMULA_DEPTH:
            raise InputError(f"is nested deeper than the limit of {limits.MAX_FORMULA_DEPTH}, or calls itself")
        if self._parts > limits.MAX_FORMULA_PARTS:
            raise InputError(f"brings the formulas beyond the limit of {limits.MAX_FORMULA_PARTS:,} parts")
        kind = node.getType()
        libsbml = self._libsbml
        name = self._by_type.get(kind) or node.getName()
        if node.isNumber():
            return number(node.getValue())
        if kind == libsbml.AST_NAME_TIME:
            return TIME
        if kind == libsbml.AST_NAME:
            return bound.get(name) or named(name)
        arguments = [self._converted(child, bound, depth + 1) for child in self._children(node, name)]
        if kind == libsbml.AST_FUNCTION:
            definition = self._functions.get(name)
            if definition is None or definition.getNumArguments() != len(arguments):
                raise InputError(f'calls "{name}" with {len(arguments)} arguments, but there is no such function')
            own = {definition.getArgument(place).getName(): each for place, each in enumerate(arguments)}
            return self._converted(definition.getBody(), own, depth + 1)
        if not arguments and name in _CONSTANTS | _EMPTY:
            return number((_CONSTANTS | _EMPTY)[name])
        if kind == libsbml.AST_FUNCTION_DELAY and len(arguments) == 2:
            return delay(*arguments)
        if name == "log" and len(arguments) in (1, 2):
            return logarithm(arguments[-1], arguments[0] if len(arguments) == 2 else number(10))
        if name == "root" and len(arguments) in (1, 2):
            return root(arguments[-1], arguments[0] if len(arguments) == 2 else number(2))
        return applied("negative" if (name, len(arguments)) == ("minus", 1) else name, *arguments)

    @staticmethod
    def _children(node: Any, name: str) -> list[Any]:
        """libSBML turns a long sum or product into a chain of pairs, which is no real nesting."""
        later: list[Any] = []
        while name in ("plus", "times") and node.getNumChildren() == 2 and node.getChild(0).getType() == node.getType():
            later.append(node.getChild(1))
            node = node.getChild(0)
        return [*map(node.getChild, range(node.getNumChildren())), *reversed(later)]


def parsed(text: str, element: str) -> Formula:
    """Python's parser only builds the tree. Every name gets a prefix first, so that "lambda" is no keyword."""

    def translated(token: re.Match[str]) -> str:
        return f" _{token[0]}" if token["name"] else f" {token[0]}" if token["number"] else _IN_PYTHON[token[0]]

    try:
        if len(text) > limits.MAX_FORMULA_LENGTH:
            raise InputError(f"is longer than the limit of {limits.MAX_FORMULA_LENGTH:,} characters")
        stray = re.search(r"[^\w\s.,()+\-*/^<>=!&|]", text, re.ASCII)
        if stray:
            raise InputError(f"has the character {stray[0]!r}")
        try:
            tree = ast.parse(" ".join(_TOKEN.sub(translated, text).split()), mode="eval")
        except (SyntaxError, ValueError, MemoryError, RecursionError):
            raise InputError("is no formula, or is nested too deeply") from None
        return _from_tree(tree.body, 0)
    except InputError as error:
        raise InputError(f'{element}, "{text[:60]}", {error}. Correct it.') from None


def _from_tree(node: ast.expr, depth: int) -> Formula:
    if depth > limits.MAX_FORMULA_DEPTH:
        raise InputError(f"is nested deeper than the limit of {limits.MAX_FORMULA_DEPTH}")

    def each(*nodes: ast.expr) -> list[Formula]:
        return [_from_tree(child, depth + 1) for child in nodes]

    match node:
        case ast.Constant(value=int() | float() as value):
            return number(float(str(value)))
        case ast.Name(id=name):
            return named(name[1:])
        case ast.BinOp():
            # A long sum is a chain to the left, which is no real nesting.
            chain = []
            while isinstance(node, ast.BinOp) and type(node.op) in _SIGNS:
                chain.append((_SIGNS[type(node.op)], node.right))
                node = node.left
            if chain:
                [result] = each(node)
                for operation, right in reversed(chain):
                    result = applied(operation, result, *each(right))
                return result
        case ast.UnaryOp(op=sign, operand=operand):
            return applied(_SIGNS[type(sign)], *each(operand))
        case ast.BoolOp(values=[first, *rest]):
            [result] = each(first)
            for joint, operand in zip(rest[::2], rest[1::2], strict=True):
                result = applied(ast.literal_eval(joint), result, *each(operand))
            return result
        case ast.Compare(left=left, ops=[comparison], comparators=[right]):
            return applied(_SIGNS[type(comparison)], *each(left, right))
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]):
            return _called(name[1:].lower(), each(*arguments))
    raise InputError("has something other than numbers, names, operators and functions")


def _called(name: str, arguments: list[Formula]) -> Formula:
    if name in ("log2", "log10") and len(arguments) == 1:
        return logarithm(arguments[0], number(int(name[3:])))
    if name == "log" and len(arguments) == 2:
        return logarithm(*arguments)
    return applied(_SPELLINGS.get(name, name), *arguments)
