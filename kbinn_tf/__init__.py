"""Find the parameters of a differential equation from noisy measurements.

The names in `__all__` are the public interface; every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kbinn_tf.base.errors import InputError
from kbinn_tf.base.options import Options
from kbinn_tf.base.version import __version__
from kbinn_tf.model.dependent import Algebraic, Delayed
from kbinn_tf.model.events import Event, Trigger
from kbinn_tf.model.functions import Curve, Network
from kbinn_tf.model.parts import Input, Output, Parameter, State
from kbinn_tf.model.system import System

if TYPE_CHECKING:
    from kbinn_tf.api.identification import identify
    from kbinn_tf.api.result import Result
    from kbinn_tf.api.simulation import simulate
    from kbinn_tf.api.validating import compare
    from kbinn_tf.batch.cluster import run_many
    from kbinn_tf.completion.black_box import black_box
    from kbinn_tf.completion.complete import complete
    from kbinn_tf.discovery.discover import discover
    from kbinn_tf.discovery.expressions import polynomials
    from kbinn_tf.exchange.petab import read_petab
    from kbinn_tf.exchange.sbml import read_sbml
    from kbinn_tf.export.loading import load
    from kbinn_tf.files.records import read_record
    from kbinn_tf.files.subjects import read_records
    from kbinn_tf.graph.table import Table
    from kbinn_tf.model.record import Record
    from kbinn_tf.planning.design import design
    from kbinn_tf.planning.plan import plan
    from kbinn_tf.systems import built_in, example

__all__ = [
    "Algebraic",
    "Curve",
    "Delayed",
    "Event",
    "Input",
    "InputError",
    "Network",
    "Options",
    "Output",
    "Parameter",
    "Record",
    "Result",
    "State",
    "System",
    "Table",
    "Trigger",
    "__version__",
    "black_box",
    "built_in",
    "compare",
    "complete",
    "design",
    "discover",
    "example",
    "identify",
    "load",
    "plan",
    "polynomials",
    "read_petab",
    "read_record",
    "read_records",
    "read_sbml",
    "run_many",
    "simulate",
]

# Imported on first use, because TensorFlow takes seconds to load.
_LAZY = {
    "Record": "model.record",
    "Result": "api.result",
    "Table": "graph.table",
    "black_box": "completion.black_box",
    "built_in": "systems",
    "compare": "api.validating",
    "complete": "completion.complete",
    "design": "planning.design",
    "discover": "discovery.discover",
    "example": "systems",
    "identify": "api.identification",
    "load": "export.loading",
    "plan": "planning.plan",
    "polynomials": "discovery.expressions",
    "read_petab": "exchange.petab",
    "read_record": "files.records",
    "read_records": "files.subjects",
    "read_sbml": "exchange.sbml",
    "run_many": "batch.cluster",
    "simulate": "api.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'kbinn_tf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kbinn_tf.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
