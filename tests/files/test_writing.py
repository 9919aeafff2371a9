import csv
import os

import numpy as np
import pytest

import kbinn_tf as kb
from kbinn_tf.files.writing import title, write_table


@pytest.mark.parametrize("name", ["x", "=1+1", "a,b", "a;b", 'say "x"', "θ", "x(1)", "-x"])
def test_a_table_reads_back_exactly(read, tmp_path, name):
    values = np.r_[np.random.default_rng(0).normal(size=20), np.nan]
    path = write_table(tmp_path / "new" / "a.csv", {"time": np.arange(21) / 7, title(name, "µm"): values})
    record = read(path, [kb.Output(name, unit="µm")])
    np.testing.assert_equal([record.time, record.outputs[name]], [np.arange(21) / 7, values])


def test_text_is_not_a_formula_but_numbers_keep_their_sign(tmp_path):
    path = write_table(tmp_path / "a.csv", {"@file": ["=A1", "b.csv"], "k": [-1.5, None]})
    assert list(csv.reader(path.read_text().splitlines())) == [["'@file", "k"], ["'=A1", "-1.5"], ["b.csv", ""]]


def test_nothing_is_overwritten_or_left_behind(tmp_path):
    (tmp_path / "a.csv").write_text("mine")
    with pytest.raises(kb.InputError, match="not overwritten"):
        write_table(tmp_path / "a.csv", {"k": [1]})
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_an_interrupt_leaves_no_file(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "link", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_table(tmp_path / "a.csv", {"k": [1]})
    assert not list(tmp_path.iterdir())
