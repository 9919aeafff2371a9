"""The bound on what the extended filter leaves out, against the sampled filter itself."""

import dataclasses

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.analysis.nonlinearity import neglected
from kbinn_tf.filtering.sweep import Integration, Start, track
from kbinn_tf.problem.problem import problem_of
from tests.problems import spring, system_of

BENT = system_of(lambda x, u, p, t: {"a": x.b, "b": -tf.sin(x.a) - p.k * x.b + 0.3 * x.a**2}, "a b", "a", {"k": 1})
TIME = np.arange(200) / 10


def both_filters(system, parameters, units, strength):
    samples = units[0] * (0.4 + 0.2 * np.sin(TIME))
    problem = problem_of(system, kb.Record(TIME, {system.outputs[0].name: samples}))
    start = Start(parameters, strength * units**2, 0.01 * units[:1] ** 2, units * [0.4, 0.2], np.zeros(2))
    extended = Integration(False, 1e-7 * units, 1e-4)
    runs = [
        track(problem.model, problem.series[0], start, each)
        for each in (extended, dataclasses.replace(extended, sampled=True))
    ]
    return neglected(problem.model, problem.series[0], start, runs[0]), *runs


@settings(max_examples=10, derandomize=True, deadline=None)
@given(strength=st.floats(0.01, 0.2))
def test_it_foresees_how_far_the_sampled_filter_predicts_otherwise(strength):
    found, extended, sampled = both_filters(BENT, np.ones(1), np.ones(2), strength)
    shift = sampled.predicted_mean - extended.predicted_mean
    assert found.shift[20:] == pytest.approx(shift[20:], abs=0.2 * abs(shift).max())
    moved = (sampled.innovation - extended.innovation) ** 2 / extended.variance
    widened = (sampled.variance / extended.variance - 1) ** 2 / 2
    assert found.squared_size(np.ones((len(TIME), 1), bool)) == pytest.approx(np.sum(moved + widened), rel=0.35)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(decades=st.integers(-6, 6))
def test_a_linear_model_leaves_nothing_out_in_any_units(decades):
    found, extended, sampled = both_filters(spring(), np.array([4.0, 0.5]), np.full(2, 10.0**decades), 1.0)
    assert found.squared_size(np.ones((len(TIME), 1), bool)) < 1e-12
    assert sampled.variance == pytest.approx(extended.variance, rel=1e-9)
