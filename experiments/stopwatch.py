"""The measurements that run inside a fresh process. Whatever this module imports counts in every cold time."""

import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

import kbinn_tf as kb
from experiments import isolation
from experiments.methods import Method, Ours
from experiments.observations import Estimate, Observations


def time_fit(method: Method, observations: Observations, guess: Mapping[str, float]) -> tuple[Estimate, float, float]:
    """The estimate, its duration, and the process's peak memory so far."""
    started = time.perf_counter()
    estimate = method.fit(observations, guess)
    return estimate, time.perf_counter() - started, isolation.peak_memory()


def cost_of_fit(options: dict[str, Any], observations: Observations, guess: Mapping[str, float]) -> dict[str, Any]:
    """Takes and gives plain values, which suit any version of the package. Imports are left out of the times."""
    _ = kb.identify
    started = time.process_time()
    estimate, seconds, peak = time_fit(Ours("", kb.Options(**options)), observations, guess)
    costs = {"seconds": seconds, "CPU seconds": time.process_time() - started, "peak MB": peak}
    return costs | {"status": estimate.status, "package": kb.__path__[0]}


def cost_of_large_fit(*arguments: Any) -> dict[str, Any]:
    """`time_large_fit`, in plain values."""
    _ = kb.identify
    run = time_large_fit(*arguments)
    del run["parameters"]
    return run | {"package": kb.__path__[0]}


def time_large_fit(
    make_system: Callable[[], kb.System],
    times: np.ndarray,
    outputs: Mapping[str, np.ndarray],
    inputs: Mapping[str, np.ndarray],
    warm_up: int,
) -> dict[str, Any]:
    """Fits the first `warm_up` samples, if any, so that compiling does not hide how the cost grows; then all."""
    system = make_system()
    if warm_up:
        measured, driving = (
            {name: values[:warm_up] for name, values in signals.items()} for signals in (outputs, inputs)
        )
        kb.identify(system, kb.Record(times[:warm_up], measured, driving))
    earlier_peak, resident = isolation.peak_memory(), isolation.restart_peak()
    started, used = time.perf_counter(), time.process_time()
    result = kb.identify(system, kb.Record(times, outputs, inputs))
    return {
        "seconds": time.perf_counter() - started,
        "CPU seconds": time.process_time() - used,
        "added MB": isolation.peak_memory() - resident,
        "peak MB": max(earlier_peak, isolation.peak_memory()),
        "status": result.status,
        "restarts": result.restarts,
        "parameters": result.parameters,
    }
