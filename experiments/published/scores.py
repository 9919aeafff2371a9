"""One timed search on a benchmark's training records, and its model's score on the test, in a fresh process."""

import dataclasses
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import least_squares

import kbinn_tf as kb
from experiments.published.benchmarks import BENCHMARKS, Benchmark
from kbinn_tf.analysis.fit import Fit
from kbinn_tf.analysis.free_run import errors_of, free_paths
from kbinn_tf.filtering.sweep import blind_means, track
from kbinn_tf.model.series import Window
from kbinn_tf.model.system import names
from kbinn_tf.problem.problem import evaluate_at, problem_of
from kbinn_tf.problem.timeline import delayed

# A test record's start is sought from the best few of so many states that the training visited.
_VISITED = 400
_REFINED = 8


def searched(method: str, name: str, folder: Path, time_limit: float | None) -> dict[str, Any]:
    """Imports and reading are left out of the time."""
    benchmark = BENCHMARKS[name](folder)
    options = kb.Options(focus="simulation", window=benchmark.window, time_limit=time_limit)
    search: Any = kb.black_box if method == "black_box" else kb.complete
    given = [benchmark.training] if method == "black_box" else [benchmark.system, benchmark.training]
    started = time.perf_counter()
    used = time.process_time()
    found = search(*given, options=options, progress=print)
    costs = {"seconds": time.perf_counter() - started, "CPU seconds": time.process_time() - used}
    before, after = np.exp(np.mean(np.log(list(found.held_out.values())), axis=0)) * benchmark.factor
    fit = found.result._fit
    return costs | {
        "held out before": before,
        "held out": after,
        "states": fit.problem.model.states,
        "added": "; ".join(f"{each.kind} {each.place}" for each in found.additions),
        "warnings": " ".join(dict.fromkeys(each.code for each in found.warnings)),
        "scores": _summed_errors(fit, benchmark) if benchmark.window else _free_run_errors(fit, benchmark),
    }


def _free_run_errors(fit: Fit, benchmark: Benchmark) -> list[float]:
    """For each test record, the RMS after its first outputs."""
    scores = []
    for record in benchmark.test:
        first = record.between(None, record.time[benchmark.first_outputs - 1])
        start = fit.views[0].start._replace(mean=_start_of(fit, first))
        problem = problem_of(fit.problem.system, record)
        [[path]] = free_paths(problem, [[start]], fit.integration)
        errors = errors_of(problem, problem.series[0], start, path)[benchmark.first_outputs :]
        scores.append(benchmark.factor * float(np.sqrt(np.mean(errors**2))))
    return scores


def _start_of(fit: Fit, first: kb.Record) -> np.ndarray:
    """The likeliest for those samples, under a Gaussian prior from the states that the training visited."""
    problem = problem_of(fit.problem.system, first)
    visited = np.concatenate([view.mean for view in fit.views])
    centre = visited.mean(axis=0)
    root = np.linalg.svd(visited - centre, full_matrices=False)
    axes = root.Vh.T * root.S / np.sqrt(len(visited))

    def errors(standardised: np.ndarray) -> np.ndarray:
        start = fit.views[0].start._replace(mean=centre + axes @ standardised)
        [[path]] = free_paths(problem, [[start]], fit.integration)
        sizes = errors_of(problem, problem.series[0], start, path) / fit.free_run
        return np.r_[np.clip(sizes.ravel(), -1e6, 1e6), standardised]

    candidates = root.U[:: max(len(visited) // _VISITED, 1)] * np.sqrt(len(visited))
    nearest = sorted(candidates, key=lambda each: np.sum(errors(each) ** 2))[:_REFINED]
    best = min((least_squares(errors, each, diff_step=1e-5) for each in nearest), key=lambda each: each.cost)
    return centre + axes @ best.x


def _summed_errors(fit: Fit, benchmark: Benchmark) -> list[float]:
    """From each measured row, the mean norm of each vector's error, summed over the steps of a window.

    A state that was added has no measurement, so it follows from the measured ones and the inputs up to that row.
    """
    problem = problem_of(fit.problem.system, benchmark.test)
    model = problem.model
    start = fit.views[0].start._replace(variance=np.zeros(model.states))
    norms = []
    for record, series in zip(benchmark.test, problem.series, strict=True):
        assert benchmark.window is not None
        steps = round(benchmark.window / series.spacing)
        measured = np.hstack([record.outputs[name] for name in names(benchmark.system.states)])
        anchors = np.pad(measured, [(0, 0), (0, model.states - measured.shape[1])], constant_values=np.nan)
        blind = dataclasses.replace(series, outputs=series.outputs * np.nan)
        every_row = dataclasses.replace(blind, window=Window(series.spacing / 2, start.variance, anchors))
        first = start._replace(mean=np.where(np.isnan(anchors[0]), fit.views[0].mean[0], anchors[0]))
        states = track(model, every_row, first, fit.integration).mean
        rows = np.add.outer(np.arange(len(states) - steps), np.arange(steps + 1))
        pieces = [blind.stretch(slice(own[0], own[-1] + 1)) for own in rows.tolist()]
        [runs] = blind_means(model, pieces, [[start._replace(mean=states[row]) for row in rows[:, 0]]], fit.integration)
        inputs = delayed(series, start.parameters).inputs[rows.ravel()]
        outputs = evaluate_at(model, runs, inputs, start.parameters, series.time[rows.ravel()])
        errors = model.residuals(series.outputs[rows.ravel()], outputs).reshape(*rows.shape, -1, 3)
        norms.append(np.linalg.norm(errors[:, 1:], axis=3))
    return np.concatenate(norms).mean(axis=0).sum(axis=0).tolist()
