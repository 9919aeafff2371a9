"""kb.complete from the usual equations, and kb.black_box, beside jax-sysid and the best published results.

One procedure serves all the sets. Of our two models, the one with the smaller error on held-out training samples is
marked as chosen, and no test sample has a part in that. The drone has no free run, and so gets no black box.
"""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from experiments import isolation
from experiments.peers import jax_state_space
from experiments.published.benchmarks import BENCHMARKS
from experiments.published.scores import searched
from experiments.study import Study, launch

_OURS = ("complete", "black_box")
_PEER = "jax-sysid"
_PEERS_PYTHON = Path(".peers/jax-sysid/bin/python")


def measured(job: tuple[str, str, Path, float | None]) -> dict[str, Any]:
    method, name, folder, _ = job
    row = _by_the_peer(name, folder) if method == _PEER else isolation.in_fresh_process(searched, *job)
    return {"set": name, "method": method} | row


def _by_the_peer(name: str, folder: Path) -> dict[str, Any]:
    """With the order of the usual equations. A run that fails has no score and no time."""
    benchmark = BENCHMARKS[name](folder)
    first = benchmark.first_outputs
    training, test = (
        [[values.tolist() for values in (*each.inputs.values(), *each.outputs.values())] for each in records]
        for records in (benchmark.training, benchmark.test)
    )
    job = {"training": training, "test": [[u, y[:first]] for u, y in test], "order": len(benchmark.system.states)}
    command = [str(_PEERS_PYTHON), "-I", jax_state_space.__file__]
    run = subprocess.run(command, input=json.dumps(job), capture_output=True, text=True, check=False)
    if run.returncode:
        return {"warnings": "failed", "scores": []}
    found = json.loads(run.stdout)
    errors = [np.subtract(path, y)[first:] for path, (_, y) in zip(found.pop("runs"), test, strict=True)]
    scores = [benchmark.factor * float(np.sqrt(np.mean(each**2))) for each in errors]
    return found | {"scores": scores} if np.isfinite(scores).all() else {"warnings": "diverged", "scores": []}


def main(study: Study) -> None:
    given = flags.FLAGS
    folder = Path(given.data_dir or ".").resolve()
    if _PEER in given.methods and not _PEERS_PYTHON.exists():
        raise SystemExit("jax-sysid is not installed. Run make scoreboard, or leave it out of --methods.")
    sets = {name: BENCHMARKS[name](folder) for name in given.sets}
    jobs = {
        f"{name} {method}": (method, name, folder, given.time_limit)
        for name, benchmark in sets.items()
        for method in given.methods
        if method == "complete" or benchmark.window is None
    }
    rows = study.values(measured, jobs, alone=True)
    table = []
    for name, benchmark in sets.items():
        own = [row for row in rows if row["set"] == name]
        chosen = min((row for row in own if row["method"] in _OURS), key=lambda row: row["held out"], default=None)
        peer = next((row.get("CPU seconds", np.nan) for row in own if row["method"] == _PEER), np.nan)
        table.append({"set": name, "method": "best published", "scores": benchmark.published})
        table += [
            row | {"chosen": "yes" * (row is chosen), "× jax-sysid": row.get("CPU seconds", np.nan) / peer}
            for row in own
        ]
    frame = pd.DataFrame(table)
    frame["scores"] = [", ".join(f"{each:.3g}" for each in scores) for scores in frame["scores"]]
    study.write_table(
        frame, "The errors on the test records, and the cost of each search. Ratios are of processor time."
    )


if __name__ == "__main__":
    flags.DEFINE_string("data_dir", os.environ.get("KBINN_DATA_DIR"), "The folder that holds the recordings.")
    flags.DEFINE_list("sets", list(BENCHMARKS), f"Some of {', '.join(BENCHMARKS)}.")
    flags.DEFINE_list("methods", [*_OURS, _PEER], f"Some of {', '.join([*_OURS, _PEER])}.")
    flags.DEFINE_float("time_limit", None, "Seconds for each of our searches.")
    launch("scoreboard", main)
