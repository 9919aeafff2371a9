import dataclasses
import json
import math
import os
import pickle
import subprocess
import sys
import threading

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.analysis.findings import ParameterEstimate
from kbinn_tf.files.result_file import json_bytes
from kbinn_tf.report import saving
from tests.report.stand_ins import AWKWARD, result_with

# Written out, so that renaming or dropping a field fails here.
FORMAT_1 = """format status system records samples parameters log_likelihood aic bic warnings notes restarts rivals
correlation noise_std process_noise initial_states checks missing_force outliers validation history losses options
versions"""


def stored(folder, content):
    (folder / "result.json").write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return folder


def test_the_file_is_strict_json_with_the_fields_of_the_result(tmp_path):
    folder = result_with().save(tmp_path / "new" / "run")
    content = json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)
    assert content["format"] == 1
    assert set(FORMAT_1.split()) <= set(content)
    assert content["parameters"]["loose"] == {
        "value": 2.5,
        "network_value": "NaN",
        "std_error": "Infinity",
        "interval": ["-Infinity", "Infinity"],
        "unit": "",
        "fixed": False,
    }


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.text() | st.sampled_from(["NaN", "Infinity", AWKWARD]), st.floats(), st.floats())
def test_any_name_and_number_survives_the_file(tmp_path_factory, name, first, second):
    estimate = ParameterEstimate(first, second, first, (first, second), name)
    result = result_with(name, parameters={name: estimate}, log_likelihood=second)
    read = kb.Result.read(stored(tmp_path_factory.mktemp("run"), json_bytes(result)))
    # Compared as text, in which NaN equals NaN and a tuple differs from a list.
    assert repr(dataclasses.asdict(read)) == repr(dataclasses.asdict(result))
    assert str(read) == str(result)


def test_reading_and_printing_import_no_tensorflow(tmp_path):
    code = "import sys, kbinn_tf as kb; print(kb.Result.read(sys.argv[1])); assert 'tensorflow' not in sys.modules"
    path = stored(tmp_path, json_bytes(result_with())) / "result.json"
    assert b"4.012" in subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True).stdout


def test_fields_from_a_later_version_are_passed_over(tmp_path):
    content = json.loads(json_bytes(result_with()))
    content["novelty"] = content["options"]["novelty"] = content["parameters"]["k"]["novelty"] = content["_fit"] = 1
    assert json_bytes(kb.Result.read(stored(tmp_path, content))) == json_bytes(result_with())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda c: c.update(format=4), "format 4.*Upgrade"),
        (lambda c: c.pop("format"), "not a result"),
        (lambda c: c.pop("status"), "damaged: status is missing"),
        (lambda c: c.update(status="fine"), 'damaged: status is "fine"'),
        (lambda c: c.update(warnings={}), "warnings is {} instead of a list"),
        (lambda c: c["parameters"]["k"].update(value=None), "parameters.k.value is null instead of a number"),
        (lambda c: c["parameters"]["k"].update(value=True), "is true instead of a number"),
        (lambda c: c["parameters"]["k"].update(interval=[1]), "1 entries instead of 2"),
        (lambda c: c["options"].update(seed=-1), "damaged: seed is -1"),
    ],
)
def test_a_damaged_file_says_where(tmp_path, damage, message):
    content = json.loads(json_bytes(result_with()))
    damage(content)
    with pytest.raises(kb.InputError, match=f"result.json.*{message}"):
        kb.Result.read(stored(tmp_path, content))


@pytest.mark.parametrize(
    "content", [b"", b"[]", b'{"format": 1, "stat', b"\x89PNG\xff", b"[" * 100_000, None], ids=type
)
def test_other_files_are_refused(tmp_path, content):
    with pytest.raises(kb.InputError, match=r"Give (a|the) result\.json"):
        kb.Result.read(tmp_path if content is None else stored(tmp_path, content))


@pytest.mark.parametrize("name", ["result.json", "report.html", "states.png"])
def test_nothing_is_overwritten_or_mixed(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(kb.InputError, match="not overwritten"):
        result_with().save(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "mine")]


def test_a_file_that_appears_meanwhile_is_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "_sheets", lambda *_: (tmp_path / "result.json").write_text("theirs") and {})
    with pytest.raises(kb.InputError, match="not overwritten"):
        result_with().save(tmp_path)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result.json", "theirs")]


@pytest.mark.parametrize("last", ["report.html", "result.json"])
def test_an_interrupt_leaves_no_file(tmp_path, monkeypatch, last):
    def interrupted_link(draft, path, link=os.link):
        link(draft, path)
        if path.name == last:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "link", interrupted_link)
    with pytest.raises(KeyboardInterrupt):
        result_with(history={}).save(tmp_path)
    assert not list(tmp_path.iterdir())


def test_a_folder_that_cannot_be_made_is_bad_input(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(kb.InputError, match="cannot be written"):
        result_with(history={}).save(tmp_path / "file" / "run")


def test_a_failed_fit_is_saved_without_numbers_that_could_pass_for_estimates(tmp_path):
    result = result_with(status="failed", log_likelihood=-math.inf, aic=math.inf, history={})
    result.save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["report.html", "result.json"]
    assert kb.Result.read(tmp_path).log_likelihood == -math.inf
    for text in (str(result), result._repr_html_(), (tmp_path / "report.html").read_text("utf-8")):
        assert "There is no estimate" in text
        assert "4.03" not in text
    with pytest.raises(kb.InputError, match="The fit failed"):
        result.plot()


def test_pickling_drops_the_model_from_the_copy_only():
    result = result_with(_fit=threading.Lock())
    copy = pickle.loads(pickle.dumps(result))
    assert json_bytes(copy) == json_bytes(result)
    assert result._fit is not None
    with pytest.raises(kb.InputError, match="without its model"):
        copy.plot()


def test_the_frame_has_a_row_for_each_parameter():
    frame = result_with().to_frame()
    assert list(frame.index) == ["k", "loose", "mass"]
    assert frame.loc["k"].to_dict() == {
        "value": 4.012345,
        "std_error": 0.0123,
        "lower": 3.98824,
        "upper": 4.03645,
        "network_value": 4.03,
        "unit": "k",
        "fixed": False,
    }
