"""For quadratic dynamics, the term that a linearised filter drops has a closed form."""

from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.analysis.nonlinearity import dropped_share
from kbinn_tf.problem.problem import problem_of
from tests.problems import system_of

PRODUCT = system_of(lambda x, u, p, t: {"a": p.k * x.a * x.b, "b": x.a - x.b}, "a b", "a", {"k": 1})
ROWS = 200


def shares(mean, covariance, system=PRODUCT):
    problem = problem_of(system, kb.Record(np.arange(ROWS), {"a": np.arange(ROWS)}))
    run = SimpleNamespace(mean=np.tile(mean, (ROWS, 1)), covariance=np.broadcast_to(covariance, (ROWS, 2, 2)))
    return dropped_share(problem.model, problem.series[0], run, np.array([3.0]))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(correlation=st.floats(0.7, 1.0), decades=st.integers(-6, 6))
def test_a_product_loses_its_covariance_in_any_units(correlation, decades):
    units = np.array([10.0**decades, 1.0])
    covariance = np.array([[1, correlation], [correlation, 1]]) * np.outer(units, units)
    assert shares(np.array([0.5, 0.8]) * units, covariance) == pytest.approx([correlation / 0.4, 0])


def test_a_slight_bend_is_harmless_even_where_the_rate_is_zero():
    assert not shares(np.array([0.0, 1.0]), 1e-4 * np.array([[1, 0.9], [0.9, 1]])).any()


def test_a_jump_does_not_count_and_hides_no_bend():
    system = system_of(lambda x, u, p, t: {"a": p.k * x.a * x.b, "b": -tf.sign(x.b - 0.79)}, "a b", "a", {"k": 1})
    found = shares(np.array([0.5, 0.8]), np.array([[1, 0.9], [0.9, 1]]), system)
    assert found == pytest.approx([0.9 / 0.4, 0], rel=1e-4)


def test_an_uncertain_start_does_not_count():
    covariance = np.zeros((ROWS, 2, 2))
    covariance[:2] = 100.0
    assert not shares(np.array([0.5, 0.8]), covariance).any()
