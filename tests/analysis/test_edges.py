"""Verdicts where a run diverges, records differ in their sampling, or a parameter is known only as a factor."""

import numpy as np
import pytest
import tensorflow as tf
from scipy import integrate, optimize

import kbinn_tf as kb
from tests.problems import noisy, solve, spring, spring_path, system_of


def test_a_validation_whose_free_run_diverges_is_missed():
    system = system_of(lambda x, u, p, t: {"x": p.k * x.x**2}, [kb.State("x", 1.0, process_noise=0.0)], "x", {"k": 0.4})
    short = np.linspace(0, 1, 40)
    long = np.linspace(0, 4, 40)
    fitted = kb.Record(short, {"x": noisy(1 / (1 - short / 2), 0.01, 0)})
    other = kb.Record(long, {"x": 1 + long / 2})
    result = kb.identify(system, fitted, validation=other)
    assert result.validation[0].free_run == np.inf
    assert [each.code for each in result.warnings] == ["validation"]
    assert "diverges" in result.validate(other).warnings[0].message


def test_the_order_of_a_sparse_and_a_dense_record_changes_no_verdict():
    times = np.arange(0, 6, 0.45), np.arange(0, 6, 0.02)
    records = [kb.Record(time, {"x": noisy(spring_path(25, 0.4, [1, 0], time)[0], 0.02, 0)}) for time in times]
    results = [kb.identify(spring(20.0), each) for each in (records, records[::-1])]
    assert [each.status for each in results] == ["ok", "ok"]
    assert "sparse_sampling" in [each.code for each in kb.identify(spring(24.0), records[0]).warnings]


def test_arrhenius_factor_has_the_interval_of_its_profile():
    time = np.linspace(0, 1500, 100)
    gas = 8.314

    def mass(factor, energy):
        rate = factor * np.exp(-energy / gas / (500 + fine / 6))
        return 4 * np.exp(-integrate.cumulative_simpson(rate, x=fine, initial=0))[::20]

    fine = np.linspace(0, 1500, 99 * 20 + 1)
    samples = noisy(mass(2e13, 190e3), 0.05, 0)
    system = system_of(
        lambda x, u, p, t: {"m": -p.A * tf.exp(-p.E / (gas * (500 + t / 6))) * x.m},
        [kb.State("m", 4.0)],
        "m",
        {"A": 1e13, "E": 180e3},
    )
    result = kb.identify(system, kb.Record(time, {"m": samples}))
    assert result.status == "ok"

    def squares(factor):
        return optimize.minimize_scalar(lambda e: np.sum((mass(factor, e) - samples) ** 2), bounds=(180e3, 205e3)).fun

    best = squares(result.parameters["A"].value)
    falls = [50 * np.log(squares(end) / best) for end in result.parameters["A"].interval]
    assert falls == pytest.approx([1.97, 1.97], abs=0.15)


def test_a_curve_as_the_only_parameter_under_process_noise():
    random = np.random.default_rng(0)
    time = np.arange(600) / 10
    forces = np.repeat(random.uniform(-2, 2, 30), 20)
    path = solve(lambda t, x, force: force - x - x**3, [0.0], time, forces + random.normal(0, 0.6, 600))[0]
    system = kb.System(
        "curved",
        [kb.State("x")],
        [kb.Curve("drag", (-1.5, 1.5))],
        lambda x, u, p, t: {"x": u.force - p.drag(x.x)},
        [kb.Output("x")],
        [kb.Input("force")],
    )
    result = kb.identify(system, kb.Record(time, {"x": noisy(path, 0.02, 1)}, {"force": forces}))
    at = np.linspace(-0.9, 0.9, 7)
    assert result.process_noise["x"] > 0
    assert result.functions["drag"](at).value == pytest.approx(at + at**3, abs=0.2)
    assert result._fit.outlook.shift == 0


def test_a_leap_of_the_state_is_followed_and_not_taken_for_a_run_of_spikes():
    level = np.cumsum(np.random.default_rng(0).normal(0, 1e-3, 400) + (np.arange(400) == 200))
    walk = kb.System("walk", [kb.State("y")], [], lambda x, u, p, t: {"y": 0.0}, [kb.Output("y", noise_std=1e-5)])
    result = kb.identify(walk, kb.Record(np.arange(400.0), {"y": level}), kb.Options("none", focus="prediction"))
    assert abs(result._fit.views[0].mean[:, 0] - level).max() < 1e-3
