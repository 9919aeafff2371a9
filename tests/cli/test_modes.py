import json
import signal
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import kbinn_tf as kb
from kbinn_tf.cli import identify


def test_identify_then_estimate(tank, command):
    tank("a.csv")
    tank("check.csv", seed=1)
    done = command("--system=tank.py", "--data=a.csv", "--validation_data=check.csv", "--guess=leak=5")
    assert done.status == 0, done.err
    assert "leak" in done.out
    assert "converted from mm to m" in done.err
    (folder,) = Path("runs").iterdir()
    found = json.loads((folder / "result.json").read_text())["parameters"]
    assert [found[name]["value"] for name in ("leak", "gain")] == pytest.approx([2, 3], rel=0.02)
    assert "--guess=leak=5" in (folder / "report.html").read_text()
    assert Path("saved_models/my_tank/1/saved_model.pb").exists()

    level = tank("new.csv", seed=2)
    done = command("--system=tank.py", "--mode=estimate", "--data=new.csv", "--output_dir=states")
    assert (done.status, done.out.strip()) == (0, str(Path("states/estimate.csv"))), done.err
    states = pd.read_csv("states/estimate.csv")
    assert list(states) == ["time", "level [m]", "level_std [m]"]
    assert np.std(states["level [m]"] - level) < 0.005
    assert Path("states/estimate.png").read_bytes().startswith(b"\x89PNG")


def test_the_papers_flags_fit(tank, command):
    tank("a.csv")
    done = command("--flagfile=flags/paper.cfg", "--system=tank.py", "--data=a.csv", "--output_dir=out")
    assert done.status == 0, done.err
    found = json.loads(Path("out/result.json").read_text())["parameters"]
    assert [found[name]["network_value"] for name in ("leak", "gain")] == pytest.approx([2, 3], rel=0.1)


def test_simulate_follows_the_inputs_of_a_file(tank, command):
    level = tank("a.csv")
    flags = "--system=tank.py", "--mode=simulate", "--data=a.csv", "--guess=leak=2,gain=3", "--noise_std=0.1"
    done = command(*flags, "--output_dir=out")
    assert done.status == 0, done.err
    np.testing.assert_allclose(pd.read_csv("out/states.csv")["level [m]"], level, atol=1e-4)
    assert np.std(pd.read_csv(done.out.strip())["level [m]"] - level) == pytest.approx(0.1, rel=0.2)
    assert "not overwritten" in command(*flags, "--output_dir=out").err
    assert "has inputs" in command("--system=tank.py", "--mode=simulate", "--duration=1", "--sample_time=0.1").err


def test_simulate_for_a_duration(tank, command):
    source = Path("tank.py").read_text().replace(" + p.gain * u.flow", "").replace('[kb.Input("flow")]', "[]")
    Path("tank.py").write_text(source)
    done = command("--system=tank.py", "--mode=simulate", "--duration=0.3", "--sample_time=0.1", "--initial=level=2")
    level = pd.read_csv(done.out.strip())["level [m]"]
    np.testing.assert_allclose(level, 2 * np.exp(-np.arange(4) / 10), rtol=1e-4)


def test_a_failed_fit_is_saved_but_not_exported_and_never_sees_the_truth(tank, command, monkeypatch):
    seen = {}
    example = SimpleNamespace(time=[0, 1], outputs={"phi1": [1, 2]}, inputs={}, start=0, name="", parameters={"M": 1})

    def fail(system, records, options, **_):
        seen["record"] = records[0]
        return SimpleNamespace(status="failed", save=lambda folder, **saved: seen.update(saved))

    monkeypatch.setattr(identify.systems, "example", lambda name, seed: example)
    monkeypatch.setitem(vars(kb), "identify", fail)
    monkeypatch.setattr(identify, "announce", lambda *_: None)
    assert command("--system=double_pendulum").status == 3
    assert (type(seen["record"]), seen["truth"]) == (kb.Record, {"M": 1})
    assert not Path("saved_models").exists()


def test_the_first_ctrl_c_ends_the_fit_with_a_result(tank, command, monkeypatch):
    def progress_with_a_ctrl_c(text):
        if text.startswith("Checking"):
            signal.raise_signal(signal.SIGINT)

    tank("a.csv")
    monkeypatch.setattr("kbinn_tf.cli.console._log_lines", lambda: progress_with_a_ctrl_c)
    done = command("--system=tank.py", "--data=a.csv", "--output_dir=out", "--window=1.5", "--time_limit=600")
    result = kb.Result.read("out")
    assert (done.status, result.window, result.warnings[0].code) == (0, 1.5, "unfinished")
    assert result.parameters["leak"].value == pytest.approx(2, rel=0.05)
