"""Many independent jobs, here or on Dask, each stored as it finishes."""

import contextlib
import functools
import json
import logging
import os
import pickle
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kbinn_tf.base.errors import InputError
from kbinn_tf.batch.fingerprint import fingerprint, package_fingerprint
from kbinn_tf.files.writing import write_new

_FORMAT = 1
_CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Outcome:
    """What became of one job: its `value`, or else an `error` message. `reused` means an earlier run made it."""

    value: Any = None
    error: str | None = None
    reused: bool = False


def run_many(
    function: Callable[[Any], Any],
    jobs: Mapping[str, Any],
    directory: str | os.PathLike[str],
    *,
    workers: int = 0,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> dict[str, Outcome]:
    """Call `function(argument)` for each named job, skipping those that an earlier run finished.

        outcomes = kb.run_many(fit_draw, {f"draw {seed}": seed for seed in range(100)}, "runs/study", workers=2)
        errors = [outcome.value for outcome in outcomes.values() if outcome.error is None]

    A stored value is reused only for the same name, argument (a `Path` counts with its file's content), function
    (with its source file, and the globals and bound arguments that it uses) and source of this package. Pass
    settings in the argument or through `functools.partial`: a worker cannot see parsed flags.

    Args:
        function: Returns what JSON can hold. NaN is allowed; NumPy values and tuples come back as numbers and lists.
        jobs: The argument of each job, by name.
        directory: Keeps one small file for each finished job.
        workers: Start this many Dask worker processes on loopback. With 0 the jobs run here, without Dask.
        scheduler: Use the running Dask cluster at this address instead.
        progress: Called with a line of text after each job.

    Returns:
        An outcome (`.value`, `.error`, `.reused`) for each name, in the order of `jobs`. A job that raises, or that
        kills its worker, gets an `error`, stops no other job, and is tried again by the next run.
    """
    if not isinstance(workers, int) or workers < 0:
        raise InputError(f"workers is {workers!r}. Give a whole number, 0 or more.")
    if workers and scheduler:
        raise InputError("Both workers and scheduler are given. Start a local cluster or join one, not both.")
    try:
        Path(directory).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{directory} cannot be made: {error.strerror}. Choose another directory.") from None
    report = progress or (lambda text: None)
    shared = fingerprint([_FORMAT, package_fingerprint(), function])

    def place(name: str) -> Path:
        return Path(directory, f"{fingerprint([shared, name, jobs[name]])[:32]}.json")

    places = {name: place(name) for name in jobs}
    outcomes = {name: outcome for name in jobs if (outcome := _stored(places[name]))}
    waiting = {name: argument for name, argument in jobs.items() if name not in outcomes}
    report(f"{len(outcomes)} of {len(jobs)} finished")
    if waiting and (workers or scheduler):
        replies = _on_dask(function, waiting, min(workers, len(waiting)), scheduler, report)
    else:
        replies = ((name, _attempt(function, argument)) for name, argument in waiting.items())
    with contextlib.closing(replies):
        for name, reply in replies:
            outcome = outcomes[name] = Outcome(**json.loads(reply))
            # A file that changed while its job waited would be stored under the digest of its old content.
            if outcome.error is None and place(name) == places[name] and not places[name].exists():
                write_new(places[name], json.dumps({"format": _FORMAT, "name": name, "value": outcome.value}).encode())
            report(f"{len(outcomes)} of {len(jobs)} finished")
    return {name: outcomes[name] for name in jobs}


def _stored(path: Path) -> Outcome | None:
    try:
        return Outcome(json.loads(path.read_bytes())["value"], reused=True)
    except FileNotFoundError:
        return None
    except (ValueError, KeyError, TypeError):
        path.unlink(missing_ok=True)  # Damaged, so the job runs again.
        return None


def _attempt(function: Callable[[Any], Any], argument: Any) -> str:
    """The outcome as JSON, so that a value is the same whether it is fresh, stored or from a worker."""
    try:
        return json.dumps({"value": function(argument)}, default=_plain)
    except (Exception, SystemExit) as error:
        return _failure(str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")


def _failure(message: str) -> str:
    return json.dumps({"error": message})


def _plain(value: Any) -> Any:
    if not hasattr(value, "tolist"):
        raise TypeError(f"the job returned a {type(value).__name__}. Return numbers, text, lists and dicts.")
    return value.tolist()


@functools.lru_cache(maxsize=1)
def _unpacked(function: bytes) -> Callable[[Any], Any]:
    """One object for all of a worker's jobs, so that what TensorFlow traced for the first serves the rest."""
    return pickle.loads(function)


def _work(function: bytes, argument: bytes, package: str) -> str:
    if package != package_fingerprint():
        return _failure("The worker has another version of kbinn_tf. Install the same one, and restart the worker.")
    return _attempt(lambda packed: _unpacked(function)(pickle.loads(packed)), argument)


@contextlib.contextmanager
def _client(workers: int, scheduler: str | None) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError('Workers and schedulers need Dask. Run: pip install "dask[distributed]"') from None
    with contextlib.ExitStack() as stack:
        target = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                # Dask would pause a worker for good over memory that belongs to TensorFlow.
                memory_limit=0,
                silence_logs=logging.CRITICAL,
                env={"TF_CPP_MIN_LOG_LEVEL": os.environ.get("TF_CPP_MIN_LOG_LEVEL", "2")},
            )
        )
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {target} ({error}). Check the address.") from None
        yield stack.enter_context(client)


def _on_dask(
    function: Callable[[Any], Any],
    jobs: Mapping[str, Any],
    workers: int,
    scheduler: str | None,
    report: Callable[[str], None],
) -> Generator[tuple[str, str], None, None]:
    with _client(workers, scheduler) as client:
        import cloudpickle
        import distributed

        # As bytes, the jobs pass through the scheduler without making it import what they use.
        try:
            packed = cloudpickle.dumps(function)
        except Exception as error:
            raise InputError(f"The job cannot be sent to workers ({error}). Run it without them.") from None
        queue, suspects = deque(jobs), deque[str]()
        running: dict[Any, tuple[str, bool]] = {}
        finished = distributed.as_completed(loop=client.loop)
        threads, counted = 0, -1e9

        while queue or suspects or running:
            if time.monotonic() - counted > 1:
                threads, counted = sum(client.nthreads().values()), time.monotonic()
                if not threads:
                    report("Waiting for a worker")
            # Dask blames a death on every job that the worker held, so those get a last try alone.
            while (queue and len(running) < max(threads, 1)) or (suspects and not running):
                alone = not queue
                name = (suspects if alone else queue).popleft()
                arguments = packed, cloudpickle.dumps(jobs[name]), package_fingerprint()
                future = client.submit(_work, *arguments, key=f"kbinn-{uuid.uuid4().hex}")
                running[future] = name, alone
                finished.add(future)
            future = next(finished)
            name, alone = running.pop(future)
            try:
                yield name, future.result()
            except distributed.KilledWorker:
                if alone:
                    yield name, _failure("Its worker died each time that it ran. It may need more memory.")
                else:
                    suspects.append(name)
            except Exception as error:
                raise InputError(
                    f"The cluster failed ({type(error).__name__}: {error}). What is finished is kept: run it again."
                ) from None
