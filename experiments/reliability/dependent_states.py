"""A delay and a constraint: coverage, and warm fits beside SciPy over the method of steps and over CasADi's IDAS."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import flags

import kbinn_tf as kb
from experiments.peers import steps_and_idas
from experiments.reliability import dependent_problems as problems
from experiments.study import Study, launch

# In standard errors. A fit that ends further from the other's has reached another minimum.
_SAME = 1.0
_BARE = kb.Options(architecture="none")


class Kind(NamedTuple):
    system: Callable[[], kb.System]
    record: Callable[[int], kb.Record]
    truth: dict[str, float]
    peer: Callable[..., tuple[np.ndarray, np.ndarray]]


KINDS = {
    "delay": Kind(problems.cells, problems.counted_cells, problems.CELLS, steps_and_idas.fit_blood_cells),
    "constraint": Kind(problems.circuit, problems.discharged, problems.CIRCUIT, steps_and_idas.fit_discharge),
}


def covered(job: tuple[str, int]) -> dict[str, Any]:
    kind = KINDS[job[0]]
    result = kb.identify(kind.system(), kind.record(job[1]))
    ends = {name: result.parameters[name].interval for name in kind.truth}
    inside = [ends[name][0] <= true <= ends[name][1] for name, true in kind.truth.items()]
    return {"kind": job[0], "covered": np.mean(inside), "ok": result.status == "ok"}


def raced(job: tuple[str, int, int]) -> list[dict[str, Any]]:
    """The first draw is not timed, since it compiles. A run of the peer that misses the minimum has no time."""
    name, first, count = job
    kind = KINDS[name]
    system = kind.system()
    guess = [each.guess for each in system.parameters]
    rows = []
    for draw in range(first, first + count + 1):
        record = kind.record(draw)
        samples = np.concatenate(list(record.outputs.values()))
        result, ours = _timed(kb.identify, system, record)
        values = np.array([each.value for each in result.parameters.values()])
        row = {"kind": name, "ours": ours, "ours, without networks": _timed(kb.identify, system, record, _BARE)[1]}
        # Where it fails from the same guesses, the peer is also timed from ones that are only 10% off.
        for title, start in (("the peer", guess), ("the peer, from close guesses", 1.1 * values)):
            (found, errors), seconds = _timed(kind.peer, record.time, samples, start)
            distance = np.max(abs(found - values) / errors)
            row |= {title: seconds if distance < _SAME else np.nan, "distance": distance}
        rows.append(row)
    return rows[1:]


def _timed(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    started = time.process_time()
    return function(*arguments), time.process_time() - started


def main(study: Study) -> None:
    first = flags.FLAGS.first_draw
    races = study.values(raced, {f"race {name}": (name, first, flags.FLAGS.timed) for name in KINDS}, alone=True)
    rows = pd.DataFrame(row for race in races for row in race).groupby("kind", sort=False)
    times = rows.median().assign(**{"the peer's successes": rows["the peer"].count()})
    caption = "Medians of warm processor seconds, and of the distance between the estimates in standard errors."
    study.write_table(times.reset_index(), caption, "times")
    jobs = {f"{name} {draw}": (name, draw) for name in KINDS for draw in range(first, first + study.draws)}
    shares = pd.DataFrame(study.values(covered, jobs)).groupby("kind", sort=False).mean()
    study.write_table(shares.reset_index(), "The shares of 95% intervals that cover, and of fits that are ok.")


if __name__ == "__main__":
    flags.DEFINE_integer("first_draw", 1000, "The number of the first draw.", lower_bound=0)
    flags.DEFINE_integer("timed", 5, "How many draws are timed beside the peers.", lower_bound=1)
    launch("dependent_states", main, draws=150)
