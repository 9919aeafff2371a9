"""The networks alone on dynamics that switch in time, against least squares on the closed form."""

import numpy as np
import pytest
import tensorflow as tf
from scipy.optimize import curve_fit

import kbinn_tf as kb
from tests.problems import noisy, system_of
from tests.training.test_steps import trained

EMPTY = [kb.State("c", 0.0, process_noise=0.0)]


def fed(time, k, on):
    """The answer of c' = −k·c to a unit feed from `on`."""
    return -np.expm1(-k * np.maximum(time - on, 0)) / k


def assert_as_least_squares(system, curve, truth, time, std):
    for seed in range(3):
        samples = noisy(curve(time, *truth), std, seed)
        expected, covariance = curve_fit(curve, time, samples, truth, np.full(len(time), std), absolute_sigma=True)
        found = trained(system, kb.Record(time, {"c": samples})).estimate.parameters
        assert (found - expected) / np.sqrt(np.diag(covariance)) == pytest.approx(0, abs=1.5)


def test_pulses_far_shorter_than_the_sampling():
    def dynamics(x, u, p, t):
        return {"c": tf.where(t % 12 < 1 / 12, 12 * p.gain, 0 * t) - p.k * x.c}

    def curve(time, k, gain):
        return 12 * gain * sum(fed(time, k, on) - fed(time, k, on + 1 / 12) for on in range(0, 72, 12))

    system = system_of(dynamics, EMPTY, "c", {"k": 0.2, "gain": 2})
    assert_as_least_squares(system, curve, [0.08, 5], 1.7 * np.arange(40), 0.1)


@pytest.mark.parametrize(("rows", "guess"), [(25, 4), (25, 12), (200, 2), (1000, 4), (1000, 12)])
def test_an_unknown_switching_time(rows, guess):
    def dynamics(x, u, p, t):
        return {"c": tf.where(t > p.on, p.feed, 0 * t) - p.k * x.c}

    def curve(time, k, feed, on):
        return feed * fed(time, k, on)

    system = system_of(dynamics, EMPTY, "c", {"k": 1, "feed": 1, "on": guess})
    assert_as_least_squares(system, curve, [0.5, 2, 6.2], np.linspace(0, 24, rows), 0.1)


def test_an_unknown_period_and_width():
    def dynamics(x, u, p, t):
        return {"c": tf.where(t % p.period < p.width, 2 + 0 * t, 0 * t) - p.k * x.c}

    def curve(time, k, period, width):
        return 2 * sum(fed(time, k, on) - fed(time, k, on + width) for on in period * np.arange(5))

    system = system_of(dynamics, EMPTY, "c", {"k": 1, "period": 5.3, "width": 1})
    assert_as_least_squares(system, curve, [0.5, 5, 1.5], np.linspace(0, 19, 150), 0.05)
