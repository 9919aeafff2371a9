import dataclasses
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import kbinn_tf as kb
from kbinn_tf.cli import flagfiles, models
from kbinn_tf.cli.flags import parse_flags
from kbinn_tf.cli.folders import safe_name
from kbinn_tf.cli.request import command_line, make_request

ROOT = Path(__file__).parents[2]
FIT = "--system=tank.py --data=a.csv"


def request(line):
    return make_request(*parse_flags(shlex.split(line)))


def test_help_lists_every_flag_without_importing_tensorflow():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "kbinn_tf.main", "--help"], capture_output=True, text=True, cwd=ROOT
    )
    assert done.returncode == 0
    assert "tensorflow" not in done.stderr
    assert all(f"{field.name} " in done.stdout for field in dataclasses.fields(kb.Options))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--sytem=x", 'Did you mean "system"'),
        ("--seed=1", "Name the model"),
        ("--system=double_pendulm", 'Did you mean "double_pendulum"'),
        ("--system=tank", "Did you mean tank.py"),
        ("--system=none.py --data=a.csv", "none.py: no such file"),
        ("--system=broken.py --data=a.csv", "broken.py, line 2"),
        ("--system=tank.py", "with --data"),
        ("--system=tank.py a.csv", "not a flag"),
        ("--system=tank.py --data=none.csv", "none.csv: no such file"),
        ("--system=tank.py --data=*.tsv", "no file matches"),
        ("--system=tank.py --data=.", "is a folder"),
        ("--system=tank.py --data=", "--data is empty"),
        ("--system=tank.py --data=a.csv,./a.csv", "twice"),
        ("--system=double_pendulum --columns=a=b", "none is given"),
        ("--system=tank.py --mode=simulate", "--duration and --sample_time"),
        ("--system=tank.py --mode=simulate --duration=1e9 --sample_time=1e-9", "rows"),
        (f"{FIT} --seed", "seed"),
        (f"{FIT} --seed=one", "--seed=one"),
        (f"{FIT} --seed=-1", "0 or more"),
        (f"{FIT} --mode=identfy", 'Did you mean "identify"'),
        (f"{FIT} --architecture=mpl", "architecture"),
        (f"{FIT} --mean_units=a", "whole numbers"),
        (f"{FIT} --guess=leak", "not name=value"),
        (f"{FIT} --guess=leak=1,5", '"1,5" is not a finite number'),
        (f"{FIT} --guess=leak=1,leak=2", "twice"),
        (f"{FIT} --sample_time=nan", "positive"),
        (f"{FIT} --workers=2", "Add --each"),
        (f"{FIT} --each --robust false", "--robust or --norobust"),
        (f"{FIT} --each --norefine True", "--refine or --norefine"),
        (f"{FIT} --each --guess leak=1 gain=2", '"gain=2", after --guess'),
        (f"{FIT} --each --mean_units 8 8", "commas"),
        (f"{FIT} --each --columns=level=Level [mm]", "quotes"),
        (f"{FIT} --output_dir --robust", "--output_dir has no value"),
        (f"{FIT} --duration=2", "no effect"),
        (f"{FIT} --mode=estimate --fix=leak=1", "no effect"),
        (f"{FIT} --mode=estimate --export_dir=none", "no export in none"),
        (f"{FIT} --output_dir=old", "not overwritten"),
        (f"{FIT} --output_dir=a.csv/out", "not a folder"),
        (f"{FIT} --export_dir=a.csv", "not a folder"),
        pytest.param(f"{FIT} --export_dir={'x' * 300}", "cannot be written", id="long name"),
        (f"{FIT} --flagfile=none.cfg", "no such file"),
        (f"{FIT} --flagfile=newer.cfg", "has format 2"),
        (f"{FIT} --flagfile=loop.cfg", "includes itself"),
        (f"{FIT} --flagfile=a.csv", "a.csv, line 1"),
    ],
)
def test_bad_commands_get_one_message_before_tensorflow_loads(tank, command, monkeypatch, line, message):
    monkeypatch.setattr(models, "start_tensorflow", lambda: pytest.fail("TensorFlow was started"))
    tank("a.csv")
    Path("old").mkdir()
    Path("old/result.json").write_text("{}")
    Path("broken.py").write_text("a = 1\nb = = 2\n")
    Path("newer.cfg").write_text("# kbinn_tf flags, format 2\n--seed=1\n")
    Path("loop.cfg").write_text("--flagfile=loop.cfg\n")
    before = set(Path().rglob("*"))
    done = command(*shlex.split(line))
    assert (done.status, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err
    assert set(Path().rglob("*")) == before


def test_lists_may_be_joined_repeated_or_expanded_by_the_shell(tank):
    for name in ("a.csv", "b.csv", "c,d.txt"):
        tank(name)
    for data in ("--data=a.csv,b.csv", "--data=a.csv --data=b.csv", "--data a.csv b.csv", "--data=*.csv"):
        assert request(f"--system=tank.py {data}").data == [Path("a.csv"), Path("b.csv")]
    assert request("--system=tank.py --data=c,d.txt").data == [Path("c,d.txt")]
    columns = request(f"{FIT} '--columns=level=Level, mm,flow=Q' --columns=x=y").reading["columns"]
    assert columns == {"level": "Level, mm", "flow": "Q", "x": "y"}


def test_the_files_of_a_shells_pattern_stay_with_their_flag(tank):
    for name in "abcde":
        tank(name)
    asked = request("--system tank.py --data a b --validation_data c d --start_time -1 --robust e")
    assert (asked.data, asked.validation) == (list(map(Path, "abe")), list(map(Path, "cd")))
    assert (asked.reading["start"], asked.options.robust) == ("-1", True)


def test_the_recorded_command_repeats_the_request(tank):
    tank("a.csv")
    first = request(f"--flagfile=flags/paper.cfg {FIT} '--columns=level=L [mm]' --fix=gain=3 --robust")
    assert request(command_line(first.flags).removeprefix("python -m kbinn_tf.main")) == first


def test_the_papers_flags_work_outside_a_checkout_and_later_flags_win(tank):
    assert request("--flagfile=flags/paper.cfg").options == kb.Options(
        architecture="mlp", refine=False, restarts=0, optimiser="adam"
    )
    assert request("--flagfile flags/paper.cfg --refine --steps=5").options.refine


def test_the_package_has_the_same_paper_flags_as_the_checkout():
    shipped = Path(flagfiles.__file__).with_name("paper.cfg")
    assert shipped.read_text() == (ROOT / "flags/paper.cfg").read_text(), f"Copy flags/paper.cfg to {shipped}."


@pytest.mark.parametrize(("name", "safe"), [("../a b", "a_b"), ("..", "system"), ("CON", "CON_"), ("Öl-2", "Öl-2")])
def test_folder_names(name, safe):
    assert safe_name(name) == safe
