from types import SimpleNamespace

import numpy as np
import pytest

from kbinn_tf.main import main

MODEL = """\
import kbinn_tf as kb


def dynamics(x, u, p, t):
    return {"level": -p.leak * x.level + p.gain * u.flow}


system = kb.System(
    name="../my tank",
    states=[kb.State("level", unit="m")],
    inputs=[kb.Input("flow")],
    outputs=[kb.Output("level", unit="m")],
    parameters=[kb.Parameter("leak", guess=1.0, lower=0.0), kb.Parameter("gain", guess=1.0)],
    dynamics=dynamics,
)
"""


@pytest.fixture
def tank(tmp_path, monkeypatch):
    """A working directory with the model tank.py, and a function that writes a recording from the closed form."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tank.py").write_text(MODEL)

    def record(name, leak=2.0, gain=3.0, seed=0):
        time = np.arange(200) / 50
        level = gain / leak * (np.exp(-leak * np.maximum(time - 2, 0)) - np.exp(-leak * time))
        noisy = level + np.random.default_rng(seed).normal(0, 0.01, len(time))
        columns = np.c_[time, 1000 * noisy, time < 2]
        np.savetxt(tmp_path / name, columns, delimiter=",", header="time,level [mm],flow", comments="")
        return level

    return record


@pytest.fixture
def command(capsys):
    def command(*arguments):
        status = main(arguments)
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    return command
