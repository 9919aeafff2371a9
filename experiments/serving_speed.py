"""How fast an export filters the double pendulum: as C, through the C++ loader and kb.load, and in NumPy.

An export of the release runs beside today's.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

import kbinn_tf as kb
from experiments import against_release, c_filter, c_loader
from experiments.peers.pendulum import rates
from experiments.study import Study, launch

_BATCH = 256
_SPACING = 1e-3
_SINGLE_CALLS = 50
Belief = tuple[np.ndarray, np.ndarray]


def main(study: Study) -> None:
    given = flags.FLAGS
    system, example = kb.built_in("double_pendulum"), kb.example("double_pendulum")
    with tempfile.TemporaryDirectory() as folder:
        result, place = kb.identify(system, example), Path(folder)
        version, released = result.export(place / "today"), _released_export(place / "release", given.release)
        estimator, in_c = kb.load(version), c_filter.Compiled(result.export_c(place / "c"))
        sessions = {"C++ loader": c_loader.Session(version), f"the same, {given.release}": c_loader.Session(released)}
        sizes = c_filter.sizes(place / "c")

    times = np.arange(given.samples) * _SPACING
    record = kb.simulate(system, times, parameters=example.parameters, initial={"phi1": -0.5, "phi2": 0.6})
    clean = np.column_stack(list(record.outputs.values()))
    random = np.random.default_rng(0)

    def data(streams: int, samples: int) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(times[:samples], (streams, 1)), random.normal(clean[:samples], 0.5, (streams, samples, 4))

    def seconds(call: Callable[[], Any], times: int = 1) -> float:
        return _best_time(call, times, given.repeats, time.process_time if given.cpu_time else time.perf_counter)

    t, y = data(1, given.samples)
    short = min(given.samples, 3000)
    belief, by_hand = estimator.filter(t[0, :short], y[0, :short]), _NumpyFilter(estimator)
    start = belief.mean[0], belief.covariance[0]
    difference = abs(by_hand.run(*start, t[0, :short], y[0, :short])[0] - belief.mean[1:]) / belief.std[1:]
    speed = short / seconds(lambda: by_hand.run(*start, t[0, :short], y[0, :short]))
    rows = [("NumPy", 1, speed, seconds(lambda: by_hand.run(*start, t[0, :2], y[0, :2]), _SINGLE_CALLS))]

    one_update = seconds(partial(in_c.run, t[0], y[0])) / given.samples
    rows.append(("C", 1, 1 / one_update, one_update))

    def measure(streams: int, plain_samples: int, compiled_samples: int) -> None:
        t, y = data(streams, compiled_samples)
        mean, covariance = np.tile(start[0], (streams, 1)), np.tile(start[1], (streams, 1, 1))
        # A stream goes on by repeating its last time without measurements, so one new sample is two rows.
        pair = {"t": t[:, :2], "y": y[:, :2] * [[np.nan], [1]], "prior_mean": mean, "prior_covariance": covariance}
        for label, session in sessions.items():
            whole = seconds(partial(session.run, "serving_default", t=t[:, :plain_samples], y=y[:, :plain_samples]))
            single = seconds(partial(session.run, "resume", **pair), _SINGLE_CALLS)
            rows.append((label, streams, streams * plain_samples / whole, single))

        whole = seconds(lambda: estimator.filter(t, y))
        if streams == 1:
            stream, samples = estimator.stream(), zip(t[0], y[0], strict=True)
            single = seconds(lambda: stream.update(*next(samples)), _SINGLE_CALLS)
        else:
            single = seconds(lambda: estimator.filter(pair["t"], pair["y"], prior=(mean, covariance)), _SINGLE_CALLS)
        rows.append(("kb.load", streams, streams * compiled_samples / whole, single))

    measure(1, min(given.samples, 1000), given.samples)
    measure(_BATCH, min(given.samples, 500), min(given.samples, 500))

    table = pd.DataFrame(
        {"filter": name, "batch": batch, "samples/s": rate, "× NumPy": rate / speed, "ms per single call": 1e3 * single}
        for name, batch, rate, single in rows
    )
    study.write_table(
        table,
        f"The best of {given.repeats} warm runs, in {'processor' if given.cpu_time else 'elapsed'} time. A single call "
        f"adds one sample to each stream. NumPy's states are within {difference.max():.2g} σ of the export's.",
    )
    study.write_table(pd.DataFrame(sizes), "The C filter's object file, in bytes, without the maths library.", "sizes")


def _released_export(folder: Path, commit: str) -> Path:
    folder.mkdir()
    against_release.unpack(commit, folder)
    command = [sys.executable, "-m", "kbinn_tf.main", "--system=double_pendulum", "--export_dir=export"]
    subprocess.run(command, cwd=folder, env=os.environ | {"PYTHONPATH": "."}, check=True, capture_output=True)
    return folder / "export" / "1"


def _best_time(call: Callable[[], Any], times: int, repeats: int, clock: Callable[[], float]) -> float:
    call()
    durations = []
    for _ in range(repeats):
        started = clock()
        for _ in range(times):
            call()
        durations.append((clock() - started) / times)
    return min(durations)


class _NumpyFilter:
    """The textbook filter with the export's values: one Runge-Kutta step for each sample, and Φ to second order.

    It does less than the export, which also controls its error, allows for missing samples and for the parameters'
    uncertainty, and gives the likelihood.
    """

    def __init__(self, estimator: Any) -> None:
        self._theta = [estimator.parameters[name].value for name in ("l1", "l2", "M")]
        self._process = np.diag([state.process_noise**2 for state in estimator.states])
        self._noise = np.diag([output.noise_std**2 for output in estimator.outputs])

    def run(self, mean: np.ndarray, covariance: np.ndarray, t: np.ndarray, y: np.ndarray) -> Belief:
        """The beliefs after each sample but the first, at which the given one holds."""
        unit, means, covariances = np.eye(4), [], []
        for step, sample in zip(np.diff(t), y[1:], strict=True):
            k1 = self._rate(mean)
            middle = mean + step / 2 * k1
            k2 = self._rate(middle)
            k3 = self._rate(mean + step / 2 * k2)
            k4 = self._rate(mean + step * k3)
            mean = mean + step / 6 * (k1 + 2 * (k2 + k3) + k4)
            scaled = np.array([self._rate(nudged) - k2 for nudged in middle + 1e-7 * unit]).T * (step / 1e-7)
            transition = unit + scaled + scaled @ scaled / 2
            covariance = transition @ covariance @ transition.T + step * self._process
            gain = np.linalg.solve(covariance + self._noise, covariance).T
            mean, covariance = mean + gain @ (sample - mean), covariance - gain @ covariance
            covariance = (covariance + covariance.T) / 2
            means.append(mean)
            covariances.append(covariance)
        return np.array(means), np.array(covariances)

    def _rate(self, state: np.ndarray) -> np.ndarray:
        return np.array(rates(np, state, self._theta))


if __name__ == "__main__":
    flags.DEFINE_integer("samples", 100_000, "The length of the long record.", lower_bound=2000)
    flags.DEFINE_integer("repeats", 5, "How often each run is timed.", lower_bound=1, upper_bound=30)
    flags.DEFINE_string("release", against_release.RELEASE, "The commit whose export is compared.")
    flags.DEFINE_bool("cpu_time", False, "Count processor time, which a busy machine disturbs less.")
    launch("serving_speed", main)
