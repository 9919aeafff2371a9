import numpy as np
import pytest
from scipy.integrate import solve_ivp

import kbinn_tf as kb


@pytest.fixture(scope="session")
def fitted():
    """A linear spring fitted to a cubic one, whose sensor reads 2x + 1 and has one spike."""
    system = kb.System(
        name="spring",
        states=[kb.State("x", unit="m"), kb.State("v", unit="m/s")],
        outputs=[kb.Output("voltage", unit="V")],
        parameters=[kb.Parameter("k", 8.0, lower=0.0), kb.Parameter("c", 0.1, lower=0.0)],
        dynamics=lambda x, u, p, t: {"x": x.v, "v": -p.k * x.x - p.c * x.v},
        measurement=lambda x, u, p, t: {"voltage": 2 * x.x + 1},
    )
    time = np.linspace(0, 12, 800)
    path = solve_ivp(
        lambda t, s: [s[1], -4 * s[0] - 20 * s[0] ** 3 - 0.2 * s[1]], (0, 12), [1, 0], t_eval=time, rtol=1e-8
    )
    voltage = 2 * path.y[0] + 1 + np.random.default_rng(0).normal(0, 0.02, len(time))
    voltage[400] += 30
    return kb.identify(
        system, kb.Record(time, {"voltage": voltage}), kb.Options(restarts=0, robust=True, focus="prediction")
    )
