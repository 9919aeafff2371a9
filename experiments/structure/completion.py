"""kb.complete on models that are right, and on a spring whose model lacks one thing."""

import time
from typing import Any

import pandas as pd
from absl import flags

import kbinn_tf as kb
from experiments.reliability import plants
from experiments.structure import incomplete_problems
from experiments.study import Study, launch


def completed(job: tuple[bool, str, int]) -> dict[str, Any]:
    right, kind, index = job
    problem = (
        plants.RIGHT[kind](index)[:2]
        if right
        else (incomplete_problems.spring(), incomplete_problems.recorded(kind, index))
    )
    started = time.process_time()
    found = kb.complete(*problem, progress=lambda _: None)
    return {
        "plant": f"right: {kind}" if right else f"lacks: {kind}",
        "added": "; ".join(f"{each.kind} {each.place}" for each in found.additions),
        "lost": ", ".join(name for each in found.additions for name in each.lost),
        "ok": found.status == "ok",
        "seconds": time.process_time() - started,
    }


def main(study: Study) -> None:
    given = flags.FLAGS
    right = [(True, kind, 100 + index) for kind in plants.RIGHT for index in range(study.draws)]
    lacking = incomplete_problems.LACKING[1:]
    wrong = [(False, kind, 100 + index) for kind in lacking for index in range(given.lacking_draws)]
    jobs = {" ".join(map(str, job)): job for job in (*right, *wrong)}
    rows = pd.DataFrame(study.values(completed, jobs))
    table = rows.groupby(["plant", "added", "lost"], sort=False).agg(
        draws=("ok", "size"), ok=("ok", "sum"), seconds=("seconds", "median")
    )
    study.write_table(table.reset_index(), "What was added in how many draws, and the median processor time.")


if __name__ == "__main__":
    flags.DEFINE_integer("lacking_draws", 5, "How many draws of each spring that lacks something.", lower_bound=0)
    launch("completion", main, draws=20)
