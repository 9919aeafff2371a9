"""The manual's page on predictive control with other seeds: each run records, fits, exports and swings up anew."""

import contextlib
import functools
import io
import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from absl import flags

from experiments.gallery import GALLERY, run_page
from experiments.study import Study, launch

# Throughout the last second, in degrees from the top.
_UPRIGHT = 10.0
_LAST_ROWS = 20


@functools.cache
def _page() -> dict[str, Any]:
    here = Path.cwd()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        os.chdir(folder)
        try:
            return run_page(GALLERY.parent / "mpc.md")
        finally:
            os.chdir(here)


def swung(draw: int) -> dict[str, Any]:
    result = _page()["record_and_fit"](2 * draw)
    with tempfile.TemporaryDirectory() as folder:
        angle = _page()["swing_up"](result, 2 * draw + 1, folder)[1]
    furthest = float(np.degrees(np.arccos(-np.cos(angle[-_LAST_ROWS:]))).max())
    return {"draw": draw, "status": result.status, "degrees from the top": furthest, "upright": furthest < _UPRIGHT}


def main(study: Study) -> None:
    os.environ["MPLBACKEND"] = "agg"
    draws = range(flags.FLAGS.first_draw, flags.FLAGS.first_draw + study.draws)
    table = pd.DataFrame(study.values(swung, {f"draw {each}": each for each in draws}))
    study.write_table(table, f"Upright throughout the last second in {table['upright'].sum()} runs of {len(table)}.")


if __name__ == "__main__":
    flags.DEFINE_integer("first_draw", 100, "The number of the first draw.", lower_bound=0)
    launch("swing_up", main, draws=20)
