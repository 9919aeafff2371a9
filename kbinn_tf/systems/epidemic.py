"""An outbreak in a closed group, seen as daily counts of the infected: Kermack and McKendrick's SIR model."""

from typing import Any

import numpy as np

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    infections = p.beta * x.susceptible * x.infected / p.people
    return {"susceptible": -infections, "infected": infections - p.gamma * x.infected}


system = kb.System(
    name="epidemic",
    states=[
        kb.State("susceptible", initial=lambda p: p.people - 1, process_noise=0.0),
        kb.State("infected", initial=1.0, process_noise=0.0),
    ],
    outputs=[kb.Output("infected", noise="counts")],
    parameters=[
        kb.Parameter("beta", guess=2.0, lower=0.0, unit="1/day"),
        kb.Parameter("gamma", guess=0.2, lower=0.0, unit="1/day"),
        kb.Parameter("people", guess=700.0, fixed=True),
    ],
    dynamics=dynamics,
)


def example(seed: int) -> kb.Record:
    return kb.simulate(system, np.arange(1.0, 36), parameters={"beta": 1.1, "gamma": 0.4}, start=0.0, seed=seed)
