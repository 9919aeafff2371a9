"""A tablet every twelve hours. The drug passes from the gut into the blood, and is cleared from there."""

from typing import Any

import numpy as np

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    absorbed = (p.clearance + p.lead) * x.gut
    return {"gut": -absorbed, "level": absorbed / p.volume - p.clearance * x.level}


system = kb.System(
    name="repeated_doses",
    states=[
        kb.State("gut", initial=0.0, process_noise=0.0, unit="mg"),
        kb.State("level", initial=0.0, process_noise=0.0, unit="mg/L"),
    ],
    outputs=[kb.Output("level", unit="mg/L")],
    parameters=[
        # The two rates could change places and fit as well, so the uptake is written as its lead over the clearance.
        kb.Parameter("lead", guess=0.5, lower=0.0, unit="1/h"),
        kb.Parameter("clearance", guess=0.2, lower=0.0, unit="1/h"),
        kb.Parameter("volume", guess=15.0, lower=0.0, unit="L"),
        kb.Parameter("dose", guess=100.0, fixed=True, unit="mg"),
    ],
    dynamics=dynamics,
    events=[kb.Event(hour, add={"gut": lambda p: p.dose}) for hour in range(0, 60, 12)],
)


def example(seed: int) -> kb.Record:
    time = np.r_[0.5, 1, 1.5, 2, 3, 4, 6, 9, 12, 14, 24, 26, 36, 38, 48, 48.5, 49, 50, 52, 56, 60, 66, 72, 84]
    truth = {"lead": 1.12, "clearance": 0.08, "volume": 30.0}
    return kb.simulate(system, time, parameters=truth, start=0.0, noise_std=0.1, seed=seed)
