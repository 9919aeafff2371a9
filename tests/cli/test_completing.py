"""--mode=complete and --mode=black_box."""

from pathlib import Path

import numpy as np
import pytest

import kbinn_tf as kb


def test_a_completed_model_is_a_file_that_can_be_fitted_and_exported(tank, command):
    tank("a.csv")
    table = np.loadtxt("a.csv", delimiter=",", skiprows=1)
    table[:, 2] = table[:, 0] < 1.8
    np.savetxt("a.csv", table, delimiter=",", header="time,level [mm],flow", comments="")
    Path("known.py").write_text(Path("tank.py").read_text().replace("system =", "tank =") + "\nsame = tank")
    found = command("--system=known.py", "--mode=complete", "--data=a.csv", "--fix=gain=3", "--output_dir=found")
    assert (found.status, "dead time at the input flow" in found.out) == (0, True)
    assert not Path("saved_models").exists()

    Path("known.py").unlink()
    assert command("--system=found/model.py", "--mode=export", "--result=found", "--export_c=c").status == 0
    assert command("--system=found/model.py", "--data=a.csv", "--output_dir=fit").status == 0
    parameters = kb.Result.read("fit").parameters
    assert (parameters["flow_delay"].value, parameters["gain"].fixed) == (pytest.approx(0.2, abs=0.005), True)
    assert "not overwritten" in command("--system=tank.py", "--mode=complete", "--data=a.csv", "--output_dir=found").err


def test_a_black_box_needs_only_the_columns(tank, command):
    tank("a.csv")
    tank("b.csv", seed=1)
    signals = "--inputs=flow", "--outputs=level [m]"
    found = command(
        "--mode=black_box",
        "--data=a.csv",
        "--validation_data=b.csv",
        *signals,
        "--output_dir=box",
        "--linearise=a.json",
    )
    assert (found.status, "The linear part has 1 state." in found.err) == (0, True)
    assert kb.Result.read("box").parameters["decay1"].value == pytest.approx(2, rel=0.02)
    assert kb.Result.read("box").free_run["level"] == pytest.approx(0.01, rel=0.15)
    assert Path("a.json").exists()
    assert command("--system=box/model.py", "--mode=validate", "--result=box", "--data=b.csv").status == 0


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--mode=black_box", "--data=a.csv"], "--outputs=level"),
        (["--mode=black_box", "--data=a.csv", "--outputs=level", "--system=tank.py"], "--system has no effect"),
        (["--mode=black_box", "--data=a.csv", "--outputs=level", "--inputs=level"], "in both"),
        (["--mode=black_box", "--data=a.csv", "--outputs=levle"], "level"),
        (["--mode=black_box", "--data=a.csv", "--outputs=level", "--states=0"], "states is 0"),
        (["--system=tank.py", "--data=a.csv", "--linear"], "--linear has no effect"),
        (["--system=tank.py", "--data=a.csv", "--mode=complete", "--degree=2"], "--degree has no effect"),
        (["--system=tank.py", "--data=a.csv", "--mode=complete", "--track=leak=1"], "none is asked for"),
    ],
)
def test_is_refused_before_any_fit(tank, command, flags, cause):
    tank("a.csv")
    refused = command(*flags)
    assert (refused.status, cause in refused.err, Path("runs").exists()) == (2, True, False)
