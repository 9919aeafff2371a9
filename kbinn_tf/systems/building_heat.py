"""Heat in a building: a wall between outside and inside air, and a heater. Time is in days."""

from typing import Any

import numpy as np

import kbinn_tf as kb


def dynamics(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    outward = (x.Ti - x.Tw) / p.Ri
    return {"Tw": ((u.T_ext - x.Tw) / p.Ro + outward) / p.Cw, "Ti": (u.P_hea - outward) / p.Ci}


def measurement(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"T_int": x.Ti}


system = kb.System(
    name="building_heat",
    states=[
        kb.State("Tw", initial_std=0.1, unit="°C"),
        kb.State("Ti", initial=26.7, initial_std=0.1, process_noise=0.0, unit="°C"),
    ],
    inputs=[kb.Input("T_ext", hold="linear", unit="°C"), kb.Input("P_hea", hold="linear", unit="W")],
    outputs=[kb.Output("T_int", unit="°C")],
    parameters=[
        kb.Parameter("Ro", guess=0.05, lower=0.0, unit="K/W"),
        kb.Parameter("Ri", guess=0.005, lower=0.0, unit="K/W"),
        kb.Parameter("Cw", guess=50.0, lower=0.0, unit="W·day/K"),
        kb.Parameter("Ci", guess=5.0, lower=0.0, unit="W·day/K"),
    ],
    dynamics=dynamics,
    measurement=measurement,
)


def example(seed: int) -> kb.Record:
    time = np.arange(480) / 48
    inputs = {"T_ext": 15 + 4 * np.sin(2 * np.pi * time), "P_hea": 1500.0 * (time % 2.5 > 1.5)}
    return kb.simulate(
        system,
        time,
        parameters={"Ro": 0.02, "Ri": 0.002, "Cw": 170.0, "Ci": 19.0},
        inputs=inputs,
        initial={"Tw": 26.5},
        noise_std=0.03,
        process_noise={"Tw": 0.5},
        seed=seed,
    )
