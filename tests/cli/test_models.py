import sys
from pathlib import Path

import pytest

from kbinn_tf.base.errors import InputError
from kbinn_tf.cli import models
from kbinn_tf.cli.flags import parse_flags
from kbinn_tf.cli.request import make_request

SECOND = "import dataclasses\nother = dataclasses.replace(system, name='second')\n"


@pytest.fixture
def load(tank, monkeypatch):
    monkeypatch.setattr(models, "start_tensorflow", lambda: None)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def load(addition, *flags):
        Path("model.py").write_text(Path("tank.py").read_text() + addition)
        return models.load_system(make_request(*parse_flags(["--system=model.py", *flags])))

    return load


@pytest.mark.parametrize(
    ("addition", "flags", "message"),
    [
        ("1 / 0", [], "model.py, line 16: ZeroDivisionError"),
        ("import no_such_module", [], "model.py, line 16: ModuleNotFoundError"),
        ("kb.Parameter('k', guess=-1, lower=0)", [], "model.py, line 16: .*outside its bounds"),
        ("raise SystemExit", [], "model.py, line 16: the file exits"),
        ("del system", [], "holds no System"),
        (SECOND, [], "several systems: system, other"),
        (SECOND, ["--system=model.py:othr"], 'Did you mean "other"'),
        ("", ["--guess=leek=1"], 'Did you mean "leak"'),
    ],
)
def test_mistakes_in_a_model_file_have_their_place(load, addition, flags, message):
    with pytest.raises(InputError, match=message):
        load(addition, *flags)


def test_a_system_is_chosen_and_its_parameters_overridden(load, capsys):
    system = load(SECOND + "print('hello')", "--system=model.py:other", "--guess=leak=4", "--fix=gain=5")
    assert system.name == "second"
    assert [(each.guess, each.fixed) for each in system.parameters] == [(4, False), (5, True)]
    assert capsys.readouterr().out == ""
