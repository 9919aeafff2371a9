"""A driven mass on a spring, with one thing that its linear model lacks. SciPy simulates it."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import kbinn_tf as kb

TRUTH = {"k": 25.0, "c": 1.0, "b": 2.0}
LAG = 0.12
DEAD_TIME = 0.13
NOISE = 0.01
_RATE = 50
_HELD = 20  # rows of each level of the force

# By what is missing: the acceleration beyond the model's, from x, v, the force, its lagged copy and a second mass.
_FORCES: dict[str, Callable[..., float]] = {
    "nothing": lambda x, v, force, lagged, other: 0.0,
    "dead time": lambda x, v, force, lagged, other: 0.0,
    "lag": lambda x, v, force, lagged, other: TRUTH["b"] * (lagged - force),
    "saturation": lambda x, v, force, lagged, other: TRUTH["b"] * (3 * np.tanh(force / 3) - force),
    "stiffening": lambda x, v, force, lagged, other: -15 * x**3,
    "second mass": lambda x, v, force, lagged, other: 8 * (other - x),
    "product": lambda x, v, force, lagged, other: -3 * x * v,
}
LACKING = tuple(_FORCES)


def _linear(x: Any, u: Any, p: Any, t: Any) -> dict[str, Any]:
    return {"x": x.v, "v": p.b * u.force - p.k * x.x - p.c * x.v}


def spring() -> kb.System:
    parameters = [kb.Parameter(name, guess, lower=0.0) for name, guess in {"k": 15.0, "c": 0.5, "b": 1.5}.items()]
    return kb.System(
        "spring", [kb.State("x"), kb.State("v")], parameters, _linear, [kb.Output("x")], [kb.Input("force")]
    )


def recorded(lacking: str, seed: int, rows: int = 1000) -> kb.Record:
    random = np.random.default_rng(seed)
    time = np.arange(rows) / _RATE
    force = np.repeat(random.uniform(-5, 5, rows // _HELD + 1), _HELD)[:rows]
    steps = np.r_[0, time[_HELD::_HELD] + DEAD_TIME * (lacking == "dead time"), np.inf]

    def rates(_: float, state: np.ndarray, level: float) -> list[float]:
        x, v, lagged, other, its_speed = state
        extra = _FORCES[lacking](x, v, level, lagged, other)
        acceleration = TRUTH["b"] * level - TRUTH["k"] * x - TRUTH["c"] * v + extra
        return [v, acceleration, (level - lagged) / LAG, its_speed, 60 * (x - other) - 1.5 * its_speed]

    state = np.zeros(5)
    positions = []
    for first, end, level in zip(steps, steps[1:], force[::_HELD], strict=False):
        run = solve_ivp(
            rates, (first, min(end, time[-1] + 1)), state, args=(level,), rtol=1e-9, atol=1e-11, dense_output=True
        )
        positions += run.sol(time[(time >= first) & (time < end)])[0].tolist()
        state = run.y[:, -1]
    return kb.Record(time, {"x": positions + random.normal(0, NOISE, rows)}, {"force": force})
