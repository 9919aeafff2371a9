"""Unrolled arithmetic as CasADi's SX expressions."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from kbinn_tf.base.errors import InputError
from kbinn_tf.graph.scalars import Argument, LookUp, Node, Op, Operation, Scalar, TableOp, needed
from kbinn_tf.graph.unrolling import NoScalarForm

_BY_NAME = (
    "sqrt exp expm1 log log1p sign sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh erf floor ceil"
)


def library() -> Any:
    try:
        import casadi
    except ImportError:
        raise InputError('to_casadi needs CasADi. Install it with: pip install "casadi>=3.7"') from None
    return casadi


def printed(results: Sequence[Scalar], arguments: Mapping[str, Sequence[Any]]) -> Any:
    """As a column. `arguments` has the expressions of the nodes' arguments by name. Raises NoScalarForm."""
    casadi = library()
    operations = _operations(casadi)
    made: dict[Node, Any] = {}

    def value(scalar: Scalar) -> Any:
        return made[scalar] if isinstance(scalar, Node) else casadi.SX(float(scalar))

    for node in needed(list(results)):
        if isinstance(node, Argument):
            made[node] = casadi.SX(arguments[node.name][node.index])
        elif isinstance(node, LookUp):
            made[node] = _looked_up(casadi, node, value(node.parts[0]))
        elif isinstance(node, Operation) and node.op in operations:
            made[node] = operations[node.op](*map(value, node.parts))
        else:
            raise NoScalarForm(node.op.value if isinstance(node, Operation) else "While")
    return casadi.vertcat(*map(value, results))


def _looked_up(casadi: Any, node: LookUp, at: Any) -> Any:
    """SX has no indexing by a value, so it compares with every entry."""
    table = casadi.DM(node.table)
    if node.op is TableOp.GATHER:
        return casadi.dot(at == casadi.DM(np.arange(len(node.table))), table)
    return casadi.sum1(table <= at if node.op is TableOp.UPPER_BOUND else table < at)


def _operations(casadi: Any) -> dict[Op, Callable[..., Any]]:
    def rounded(x: Any) -> Any:
        """A half goes to the even side."""
        up = casadi.floor(x + 0.5)
        return up - (up - x == 0.5) * casadi.fabs(casadi.fmod(up, 2))

    return {Op[name.upper()]: getattr(casadi, name) for name in _BY_NAME.split()} | {
        Op.ADD: operator.add,
        Op.SUB: operator.sub,
        Op.MUL: operator.mul,
        Op.DIV: operator.truediv,
        Op.NEG: operator.neg,
        Op.SQUARE: lambda x: x * x,
        Op.POW: operator.pow,
        Op.ABS: casadi.fabs,
        Op.ERFC: lambda x: 1 - casadi.erf(x),
        Op.SIGMOID: lambda x: (1 + casadi.tanh(x / 2)) / 2,
        Op.SOFTPLUS: lambda x: (x + casadi.fabs(x)) / 2 + casadi.log1p(casadi.exp(-casadi.fabs(x))),
        Op.ROUND: rounded,
        Op.FLOOR_MOD: lambda x, y: x - y * casadi.floor(x / y),
        Op.MAXIMUM: casadi.fmax,
        Op.MINIMUM: casadi.fmin,
        Op.LESS: operator.lt,
        Op.LESS_EQUAL: operator.le,
        Op.GREATER: operator.gt,
        Op.GREATER_EQUAL: operator.ge,
        Op.EQUAL: operator.eq,
        Op.NOT_EQUAL: operator.ne,
        Op.AND: casadi.logic_and,
        Op.OR: casadi.logic_or,
        Op.NOT: casadi.logic_not,
        # CasADi takes x ≠ x to be false, which also removes the guards of `graph.rounding` from its expressions.
        Op.IS_NAN: lambda x: x != x,
        Op.IS_INF: lambda x: casadi.fabs(x) == math.inf,
        Op.IS_FINITE: lambda x: casadi.fabs(x) < math.inf,
        Op.SELECT: casadi.if_else,
    }
