"""--mode=discover, and the flags that export."""

from pathlib import Path

import pytest

import kbinn_tf as kb
from kbinn_tf.cli.discover import _listed


def test_a_found_model_is_a_file_that_can_be_fitted_exported_and_tracked(tank, command):
    tank("a.csv")
    source = Path("tank.py").read_text()
    known = source.replace("-p.leak * x.level + ", "").replace('kb.Parameter("leak", guess=1.0, lower=0.0), ', "")
    Path("known.py").write_text(known + "\nsame = system")
    found = command(
        "--system=known.py",
        "--mode=discover",
        "--data=a.csv",
        "--terms=level=sign(level)",
        "--degree=1",
        "--output_dir=found",
    )
    assert found.status == 0
    assert "level' = (known) - 2.0" in found.out
    assert "level' = (known)" in kb.Result.read("found").equations[0]

    Path("known.py").unlink()
    assert command("--system=found/model.py", "--data=a.csv", "--output_dir=fit", "--export_c=c").status == 0
    assert kb.Result.read("fit").parameters["c_level_level"].value == pytest.approx(-2, rel=0.02)
    assert Path("c/my_tank.h").exists()

    saved = "--system=found/model.py", "--mode=export", "--result=fit"
    assert "my_tank_vectors.h exists" in command(*saved, "--export_c=c").err
    assert command(*saved, "--track=gain=0.1", "--export_dir=tracked").status == 0
    assert command("--mode=estimate", "--export_dir=tracked", "--data=a.csv", "--output_dir=new").status == 0
    assert Path("new/estimate.csv").read_text().startswith("time,level [m],level_std [m],gain,gain_std")


def test_terms_are_split_at_commas_outside_brackets():
    assert _listed(["v=max(x, 0), x**3,x=1", "v:sign(v)"]) == {"v": ["max(x, 0)", "x**3", "sign(v)"], "x": ["1"]}


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--mode=discover", "--data=a.csv"], "Name the candidates"),
        (["--mode=discover", "--data=a.csv", "--terms=level=levle"], 'Did you mean "level"'),
        (["--data=a.csv", "--degree=2"], "no effect"),
        (["--data=a.csv", "--track=lek=1"], 'Did you mean "leak"'),
        (["--mode=export"], "--result="),
    ],
)
def test_is_refused_before_any_fit(tank, command, flags, cause):
    tank("a.csv")
    refused = command("--system=tank.py", *flags)
    assert (refused.status, cause in refused.err, Path("runs").exists()) == (2, True, False)
