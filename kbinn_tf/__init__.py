"""Find the parameters of a differential equation from noisy measurements.

The names in `__all__` are the public interface; every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

from kbinn_tf.errors import InputError
from kbinn_tf.model.parts import Input, Output, Parameter, State
from kbinn_tf.model.system import System
from kbinn_tf.options import Options
from kbinn_tf.version import __version__

if TYPE_CHECKING:
    from kbinn_tf.cluster import run_many
    from kbinn_tf.data.reading import read_record
    from kbinn_tf.data.record import Record
    from kbinn_tf.filtering.simulation import simulate
    from kbinn_tf.pipeline import identify
    from kbinn_tf.result import Result
    from kbinn_tf.serving.loading import load
    from kbinn_tf.systems import built_in, example

__all__ = [
    "Input",
    "InputError",
    "Options",
    "Output",
    "Parameter",
    "Record",
    "Result",
    "State",
    "System",
    "__version__",
    "built_in",
    "example",
    "identify",
    "load",
    "read_record",
    "run_many",
    "simulate",
]

# Imported on first use, because TensorFlow takes seconds to load.
_LAZY = {
    "Record": "data.record",
    "Result": "result",
    "built_in": "systems",
    "example": "systems",
    "identify": "pipeline",
    "load": "serving.loading",
    "read_record": "data.reading",
    "run_many": "cluster",
    "simulate": "filtering.simulation",
}


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'kbinn_tf' has no attribute {name!r}")
    return getattr(importlib.import_module(f"kbinn_tf.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
