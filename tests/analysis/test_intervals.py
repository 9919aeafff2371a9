"""x' = a², measured with known noise, is a regression through the origin: every interval has a closed form."""

import numpy as np
import pytest

import kbinn_tf as kb
from tests.problems import noisy, system_of

TIME = np.linspace(0, 1, 50)
STD = 0.5
SLOPE_ERROR = STD / np.linalg.norm(TIME)


def fit(slope, profile):
    noise = noisy(np.zeros(50), STD, 0)
    samples = slope * TIME + noise - TIME * (noise @ TIME) / (TIME @ TIME)
    system = system_of(
        lambda x, u, p, t: {"x": p.a**2}, [kb.State("x", 0.0, None, 0.0)], [kb.Output("x", STD)], {"a": 1}
    )
    return kb.identify(system, kb.Record(TIME, {"x": samples}), kb.Options(profile=profile)).parameters["a"]


def test_the_standard_error_follows_the_delta_method():
    estimate = fit(4.0, profile=False)
    assert estimate.value == pytest.approx(2.0, abs=0.1 * estimate.std_error)
    assert estimate.std_error == pytest.approx(SLOPE_ERROR / 4, rel=0.01)
    assert np.diff(estimate.interval) == pytest.approx(2 * 1.96 * estimate.std_error, rel=0.001)


def test_the_profile_follows_the_curved_likelihood():
    assert fit(0.4, profile=True).interval == pytest.approx(
        np.sqrt(0.4 + np.array([-1.96, 1.96]) * SLOPE_ERROR), rel=0.01
    )


def test_the_profile_stops_at_a_bound():
    assert fit(0.15, profile=True).interval == pytest.approx((0, np.sqrt(0.15 + 1.96 * SLOPE_ERROR)), rel=0.01)


def test_errors_and_correlation_allow_for_an_unknown_start_and_noise():
    samples = noisy(1 + 2 * TIME + 3 * TIME**2, 0.05, 0)
    system = system_of(
        lambda x, u, p, t: {"x": p.a + 2 * p.b * t}, [kb.State("x", process_noise=0.0)], "x", {"a": 1, "b": 1}
    )
    result = kb.identify(system, kb.Record(TIME, {"x": samples}))
    (b, a, _), covariance = np.polyfit(TIME, samples, 2, cov=True)
    std = np.sqrt(np.diag(covariance))
    assert [each.value for each in result.parameters.values()] == pytest.approx([a, b], abs=0.1 * std[0])
    assert [each.std_error for each in result.parameters.values()] == pytest.approx(std[[1, 0]], rel=0.02)
    assert result.correlation["a"]["b"] == pytest.approx(covariance[0, 1] / std[0] / std[1], abs=0.002)
