"""Unknown functions and populations: their errors and coverage, Adam beside them, real recordings, and large fleets."""

import os
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tensorflow as tf
from absl import flags
from scipy import special

import kbinn_tf as kb
from experiments import isolation
from experiments.peers import adam_through_solver as adam
from experiments.published import learnt_recordings
from experiments.structure import function_problems as problems
from experiments.study import Study, launch

_PEER_RATES = {
    "friction": lambda x, u, k, f: [x[1], u - k * x[0] - f(x[1])],
    "growth": lambda x, u, crop, f: [f(x[1]) * x[0], -f(x[1]) * x[0] / crop],
    "two_arguments": lambda x, u, gain, f: [x[1], gain * u - 2 * x[0] + f(x[0], x[1])],
}


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.sqrt(np.mean((found - truth) ** 2) / np.mean(truth**2)))


def learnt(job: tuple[str, int]) -> dict[str, Any]:
    case = problems.KINDS[job[0]](job[1])
    result = kb.identify(case.system, case.records)
    truth = case.truth(*case.visited.T)
    found = result.functions["f"](*case.visited.T)
    [(name, value)] = case.parameters.items()
    return {
        "kind": job[0],
        "error": _error(found.value, truth),
        "band covers": np.mean((found.interval[0] <= truth) & (truth <= found.interval[1])),
        "parameter covered": result.parameters[name].interval[0] <= value <= result.parameters[name].interval[1],
        "ok": result.status == "ok",
    }


def _beside_adam(kind: str, seed: int, steps: int, rate: float) -> dict[str, Any]:
    """In a fresh process, so both sides compile. Adam is given the ranges of the arguments that our fit has found."""
    case = problems.KINDS[kind](seed)
    identify = kb.identify
    started = time.process_time()
    truth = case.truth(*case.visited.T)
    ours = identify(case.system, case.records).functions["f"]
    row = {"kind": kind, "seconds": time.process_time() - started, "error": _error(ours(*case.visited.T).value, truth)}
    started = time.process_time()
    identify(case.system, case.records)
    row["warm seconds"] = time.process_time() - started

    declared = case.system.parameters[1]
    records = case.records
    if ours.over is None:
        weights = [each.value for each in ours.model.trainable_variables]
        for each in weights:
            each.assign(0 * each)

        def function(*arguments: tf.Tensor) -> tf.Tensor:
            return ours.model(tf.stack(arguments, 1))[:, 0]
    else:
        weights = [tf.Variable(np.full(len(ours.weights), declared.guess))]
        function = adam.spline(weights[0], ours.over)
    samples = np.transpose([list(each.outputs.values()) for each in records])
    inputs = np.transpose([each.inputs.get("force", 0 * each.time) for each in records])
    known = kind == "growth"
    start = np.transpose([[0.15, each.initial["food"]] if known else [0.0, 0.0] for each in records])
    task = _PEER_RATES[kind], records[0].time[1], 4 if known else 1, inputs, samples, start, known
    started = time.process_time()
    adam.train(adam.Task(*task, case.system.parameters[0].guess), function, weights, steps, rate)
    found = function(*map(tf.constant, case.visited.T)).numpy()
    return row | {"Adam's seconds": time.process_time() - started, "Adam's error": _error(found, truth)}


def beside_adam(job: tuple[str, int, int, float, str]) -> dict[str, Any]:
    from experiments.structure.learning import _beside_adam as importable

    return isolation.in_fresh_process(importable, *job[:4])


def recorded(job: tuple[str, str]) -> list[dict[str, Any]]:
    system, records, held_out = getattr(learnt_recordings, job[0])(Path(job[1]))
    started = time.process_time()
    result = kb.identify(system, records, validation=held_out)
    figures = {"seconds": time.process_time() - started}
    if result.validation:
        figures["test error, V"] = result.validation[0].free_run
    for name, each in result.variation.items():
        figures |= {f"median of {name}": result.parameters[name].value, f"spread of {name}": each.value}
    return [{"set": job[0], "status": result.status, "quantity": key, "value": value} for key, value in figures.items()]


def by_quadrature(result: Any, records: list[kb.Record]) -> float:
    """The fleet's marginal log-likelihood, from the closed form on a fine grid of each unit's two logarithms."""
    grid = np.linspace(-6, 6, 601)
    noise = result.noise_std["speed"]
    gains, lags = (result.parameters[n].value * np.exp(result.variation[n].value * grid) for n in problems.MEDIANS)
    prior = special.log_softmax(-(grid**2) / 2)
    total = 0.0
    for record in records:
        errors = (record.outputs["speed"] + gains[:, None, None] * np.expm1(-record.time / lags[:, None])) / noise
        densities = -np.sum(errors**2 / 2 + np.log(np.sqrt(2 * np.pi) * noise), axis=2)
        total += special.logsumexp(densities + prior + prior[:, None])
    return float(total)


def fleet(seed: int) -> dict[str, Any]:
    records = problems.fleet(seed)
    result = kb.identify(problems.MOTOR, records)
    row = dict[str, Any]()
    for what, found, truth in (
        ("median", result.parameters, problems.MEDIANS),
        ("spread", result.variation, problems.SPREADS),
    ):
        row |= {
            f"{what} of {name}": found[name].interval[0] <= at <= found[name].interval[1] for name, at in truth.items()
        }
    gap = abs(result.log_likelihood - by_quadrature(result, records)) if seed < 20 else np.nan
    return row | {"ok": result.status == "ok", "from quadrature": gap}


def _fleet_cost(units: int) -> dict[str, Any]:
    kb.identify(problems.MOTOR, problems.fleet(1))
    records = problems.fleet(0, units)
    resident = isolation.restart_peak()
    started = time.process_time()
    status = kb.identify(problems.MOTOR, records).status
    seconds = time.process_time() - started
    peak = isolation.peak_memory()
    return {"units": units, "status": status, "seconds": seconds, "added MB": peak - resident, "peak MB": peak}


def fleet_cost(job: tuple[int, str]) -> dict[str, Any]:
    from experiments.structure.learning import _fleet_cost as importable

    return isolation.in_fresh_process(importable, job[0])


def main(study: Study) -> None:
    given = flags.FLAGS
    machine = isolation.machine()
    if "functions" in given.parts:
        jobs = {f"{kind} {seed}": (kind, seed) for kind in problems.KINDS for seed in range(study.draws)}
        rows = pd.DataFrame(study.values(learnt, jobs)).groupby("kind", sort=False)
        table = rows.mean().assign(**{"worst error": rows["error"].max()}).reset_index()
        study.write_table(table, f"Means over {study.draws} draws. An error is a share of the function's RMS.")
    if "adam" in given.parts:
        settings = given.adam_steps, given.adam_rate, machine
        timed = {f"Adam {k} {seed}": (k, seed, *settings) for k in problems.KINDS for seed in range(given.adam_draws)}
        table = pd.DataFrame(study.values(beside_adam, timed, alone=True)).groupby("kind", sort=False).mean()
        study.write_table(table.reset_index(), "Means, with processor time and compiling.", "adam")
    if "fleet" in given.parts:
        fits = pd.DataFrame(study.values(fleet, {f"fleet {seed}": seed for seed in range(given.fleet_draws)}))
        table = fits.mean().to_frame().T.assign(**{"from quadrature": fits["from quadrature"].max()})
        study.write_table(table, "The share of intervals that cover, and the largest gap in log-likelihood.", "fleet")
    if "size" in given.parts:
        costs = study.values(fleet_cost, {f"{units} units": (units, machine) for units in (100, 1000)}, alone=True)
        study.write_table(pd.DataFrame(costs), "Processor time and memory, without compiling.", "size")
    if "recordings" in given.parts and given.data_dir:
        sets = {name: (name, given.data_dir) for name in flags.FLAGS.sets}
        figures = [row for own in study.values(recorded, sets) for row in own]
        study.write_table(pd.DataFrame(figures), "Real recordings.", "recordings")


if __name__ == "__main__":
    flags.DEFINE_list("parts", "functions,adam,fleet,size,recordings", "Which parts to run.")
    flags.DEFINE_list("sets", "leaf,theophylline", "Which recordings to fit.")
    flags.DEFINE_integer("fleet_draws", 200, "How many fleets to fit.", lower_bound=1)
    flags.DEFINE_integer("adam_draws", 2, "How many draws of each kind Adam gets.", lower_bound=1)
    flags.DEFINE_integer("adam_steps", 3000, "Adam's steps.", lower_bound=1)
    flags.DEFINE_float("adam_rate", 0.03, "Adam's first learning rate.")
    flags.DEFINE_string("data_dir", os.environ.get("KBINN_DATA_DIR"), "The folder of the recordings.")
    launch("learning", main, draws=20)
