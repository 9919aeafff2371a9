"""One job, run here or on a worker."""

import functools
import json
import pickle
from collections.abc import Callable
from typing import Any

from kbinn_tf.base.errors import InputError
from kbinn_tf.batch.fingerprint import package_fingerprint


def attempt(function: Callable[[Any], Any], argument: Any) -> str:
    """The outcome as JSON, so that a value is the same whether it is fresh, stored or from a worker."""
    try:
        return json.dumps({"value": function(argument)}, default=_plain)
    except (Exception, SystemExit) as error:
        return failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def failure(message: str) -> str:
    return json.dumps({"error": message})


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"the job returned a {type(value).__name__}. Return numbers, text, lists and dicts.")
    return value.tolist()


class Parcel:
    """Runs a job as it is unpickled, and becomes its outcome.

    A scheduler imports every function that passes through it. This way it sees only `pickle.loads` and bytes.
    """

    def __init__(self, function: bytes, argument: bytes) -> None:
        self._contents = function, argument, package_fingerprint()

    def __reduce__(self) -> tuple[Any, ...]:
        return _work, self._contents


@functools.lru_cache(maxsize=1)
def _unpacked(function: bytes) -> Callable[[Any], Any]:
    """One object for all of a worker's jobs, so that what TensorFlow traced for the first serves the rest."""
    return pickle.loads(function)


def _work(function: bytes, argument: bytes, package: str) -> str:
    if package != package_fingerprint():
        return failure("The worker has another version of kbinn_tf. Install the same one, and restart the worker.")
    return attempt(lambda packed: _unpacked(function)(pickle.loads(packed)), argument)
