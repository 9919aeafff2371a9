import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kbinn_tf.analysis.findings import ParameterEstimate
from kbinn_tf.base.numerals import decimals, instant, number, to_precision
from kbinn_tf.report.table import results_table
from tests.report.stand_ins import AWKWARD, result_with


def row(table, name):
    return next(line.split()[1:] for line in table.splitlines() if line.startswith(f"{name}  "))


def test_a_row_has_the_value_its_error_and_the_truth():
    table = results_table(result_with(), {"k": 4.0})
    assert row(table, "k") == ["4.012", "4", "0.012", "3.988", "to", "4.036", "4.030", "k"]
    assert row(table, "loose") == ["2.5", "-", "undetermined", "-inf", "to", "inf", "-"]
    assert row(table, "mass") == ["1.25", "-", "fixed", "kg"]
    for expected in ("Status: doubtful", "-321.1", "10-step", "0.034 (92.2%)", "diverged"):
        assert expected in table
    assert "truth" not in results_table(result_with())


def test_the_truth_of_a_parameter_serves_each_records_copy():
    result = result_with(parameters={"offset[1]": ParameterEstimate(0.52, 0.5, 0.1, (0.3, 0.7))})
    assert row(results_table(result, {"offset": 0.55}), "offset[1]")[1] == "0.55"


def test_warnings_are_printed_with_the_result_but_are_not_in_the_table():
    result = result_with()
    assert "Fix k" not in results_table(result)
    assert str(result).startswith(results_table(result))
    assert str(result).endswith("Warning (unidentifiable): Fix k or loose.")


def test_the_terminal_changes_nothing(monkeypatch):
    result = result_with("a_long_name " * 30 + "end")
    wide = results_table(result)
    for name, value in {"COLUMNS": "20", "FORCE_COLOR": "1", "TERM": "dumb"}.items():
        monkeypatch.setenv(name, value)
    assert results_table(result) == wide
    assert wide.count(result.system) == 5
    assert wide.isascii()


def test_names_stay_text():
    text = str(result_with(AWKWARD + ":smile:\n"))
    assert text.count("[bold]振り子[/] ?[2J?:smile:?") == 7
    assert len(text.encode().splitlines()) == len(str(result_with()).splitlines())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.6, 0.004, "0.6000"),
        (1.23456, 0.0996, "1.23"),
        (123456.7, 2345.0, "123500"),
        (5.9256e-9, 5e-11, "5.926e-09"),
        (2.10004e11, 3e8, "2.1000e+11"),
        (-0.0, 0.02, "0"),
        (0.0, 2e-9, "0"),
        (1e-10, 0.02, "1e-10"),
        (1e5, 1e-4, "100000"),
        (1e9, 1.0, "1e+09"),
        (0.1234, 500.0, "0.12"),
        (1 / 3, 1e-30, "0.333333333333333"),
        (math.inf, 0.1, "inf"),
    ],
)
def test_digits_follow_the_standard_error(value, error, text):
    assert to_precision(value, error) == text


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.floats(-1e100, 1e100), st.floats(1e-100, 1e100))
def test_rounding_costs_at_most_a_twentieth_of_a_standard_error(value, error):
    text = to_precision(value, error)
    assert abs(float(text) - value) <= max(0.0503 * error, 1e-14 * abs(value))
    assert len(text) <= 23


def test_bounds_and_distant_figures_are_written_as_they_were_typed():
    estimates = {
        "low": ParameterEstimate(1e-10, 3.14159265, 2e-3, (1e-10, 4.1e-3)),
        "high": ParameterEstimate(1e5, math.nan, 1e-4, (0.25, 1e5)),
    }
    table = results_table(result_with(parameters=estimates))
    assert row(table, "low") == ["1e-10", "0.0020", "1e-10", "to", "0.0041", "3.142"]
    assert row(table, "high") == ["100000", "0.00010", "0.25", "to", "100000", "-"]


def test_zero_has_no_sign():
    assert [decimals(-0.04), decimals(-1e-9, 2), number(-0.0), instant(-0.0)] == ["0.0", "0.00", "0", "0"]


@pytest.mark.parametrize(
    ("time", "step", "text"),
    [
        (601 / 600, 1 / 600, "1.00167"),
        (0.10000000149011612, 0.1, "0.1"),
        (417_600.0, 1800, "417600"),
        (31_557_600.0, 86_400 / 1440, "31557600"),
        (1_700_000_000.1230001, 0.001, "1700000000.123"),
        (1000.00012, 1e-5, "1000.00012"),
    ],
)
def test_a_time_has_the_digits_that_tell_it_from_its_neighbours(time, step, text):
    assert instant(time, step) == text
