"""Delayed states, against the method of steps and against Euler's method with a buffer of the past."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import pade
from scipy.special import factorial

import kbinn_tf as kb
from experiments.peers import steps_and_idas
from experiments.reliability import dependent_problems as problems
from kbinn_tf.model import radau
from tests.dependent import exports


def errors_from(result, values):
    return np.array(
        [(result.parameters[name].value - each) / result.parameters[name].std_error for name, each in values]
    )


@pytest.fixture(scope="module")
def cells():
    record = problems.counted_cells(0)
    return SimpleNamespace(record=record, result=kb.identify(problems.cells(), record))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 8), st.complex_numbers(max_magnitude=2))
def test_a_history_responds_as_pades_approximant(order, s):
    above, below = pade((-1.0) ** np.arange(2 * order) / factorial(np.arange(2 * order)), order)
    assert radau.transfer(order, np.array(s)) == pytest.approx(above(s) / below(s), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("order", [4, 8, 18, 49])
def test_it_is_stable_and_holds_up_to_its_frequency(order):
    s = 1j * np.linspace(0, order - 1, 50)
    assert np.linalg.eigvals(radau.transport(order)[:, 1:]).real.max() < 0
    assert abs(radau.transfer(order, s) - np.exp(-s)).max() < 0.01


def test_the_fit_is_scipys_by_the_method_of_steps(cells):
    values, errors = steps_and_idas.fit_blood_cells(cells.record.time, cells.record.outputs["n"], [0.2, 0.1, 12.0])
    result = cells.result
    assert result.status == "ok"
    assert abs(errors_from(result, zip(result.parameters, values, strict=True))).max() < 0.1
    exact = kb.identify(problems.cells(), cells.record, kb.Options(focus="simulation"))
    assert [each.std_error for each in exact.parameters.values()] == pytest.approx(errors.tolist(), rel=0.05)
    assert result.parameters["delay"].network_value == pytest.approx(12, rel=0.02)
    assert list(result.process_noise) == ["n", "past"]


def test_chaos():
    result = kb.identify(problems.cells(), problems.counted_cells(1, delay=17.0))
    assert result.status == "ok"
    assert abs(errors_from(result, (problems.CELLS | {"delay": 17.0}).items())).max() < 3


def test_predictions_have_the_past(cells):
    time = np.arange(300.0)
    values = [each.value for each in cells.result.parameters.values()]
    found = cells.result.predict(time)
    assert list(found.value) == ["n", "past"]
    assert not found.notes
    assert found.value["n"] == pytest.approx(steps_and_idas.blood_cells(values, time), abs=2e-3)
    assert found.value["past"][30:] == pytest.approx(
        steps_and_idas.blood_cells(values, time[30:] - values[2]), abs=5e-3
    )
    other = steps_and_idas.by_steps(
        lambda n, past: values[0] * past / (1 + past**10) - values[1] * n, 1.1, values[2], time
    )
    assert cells.result.predict(time, initial={"n": 1.1}).value["n"] == pytest.approx(other, abs=2e-3)


def test_a_record_that_was_cut_has_its_history_estimated(cells):
    [errors] = cells.result.validate(problems.counted_cells(5).between(100, None))
    assert errors.free_run < 0.035


def test_an_order_that_is_too_low_is_raised():
    """The same model, so nothing is compiled for its first order."""
    truth = problems.CELLS | {"delay": 30.0}
    result = kb.identify(problems.cells().with_parameters(guess={"delay": 27.0}), problems.counted_cells(2, delay=30.0))
    assert result.status == "ok"
    assert result.delay_orders["past"] > 8
    assert abs(errors_from(result, truth.items())).max() < 3
    assert np.isfinite(result.parameters["delay"].network_value)


def test_an_order_that_fails_is_said(cells):
    system = problems.cells(order=3).with_parameters(guess=cells.result)
    result = kb.identify(system, cells.record, kb.Options(restarts=0, focus="simulation", architecture="none"))
    assert result.status == "doubtful"
    assert result.warnings[0].code == "delay_order"
    assert '"past" (order 3)' in result.warnings[0].message


def test_casadi_has_the_history_as_states(cells):
    model = exports.assert_casadi_follows_predict(cells.result, np.arange(60.0), start=np.full(9, 0.6))
    assert model.states[:3] == ["n", "past", "past#1"]


def _tank(x, u, p, t):
    return {"level": u.feed - p.k * x.seen - 0.1 * x.level}


TANK = kb.System(
    "tank",
    [kb.State("level", process_noise=0.02), kb.Delayed("seen", "level", by=lambda p: p.lag)],
    [kb.Parameter("k", 0.3, lower=0.0), kb.Parameter("lag", 1.0, lower=0.0)],
    _tank,
    [kb.Output("level")],
    [kb.Input("feed")],
    events=[kb.Event(20.1, add={"level": 0.5})],
)


def tank_record(seed):
    """With k = 0.5 and a lag of 1.5, in 200 of Euler's steps for each sample."""
    random = np.random.default_rng(seed)
    time = np.arange(200) / 4
    feed = np.repeat(random.uniform(0, 1, 20), 10)
    step = 1 / 800
    path = [random.uniform(0.5, 1.5)] * 1201
    for count, kick in enumerate(random.normal(0, 0.02 * step**0.5, 199 * 200), 1):
        rate = feed[(count - 1) // 200] - 0.5 * path[-1201] - 0.1 * path[-1]
        path.append(path[-1] + step * rate + kick + 0.5 * (count == round(20.1 / step)))
    return kb.Record(time, {"level": random.normal(path[1200::200], 0.03)}, {"feed": feed})


@pytest.fixture(scope="module")
def tank():
    return kb.identify(TANK, [tank_record(0), tank_record(1)])


def test_process_noise_events_and_unknown_starts_of_several_records(tank):
    assert tank.status == "ok"
    assert abs(errors_from(tank, {"k": 0.5, "lag": 1.5}.items())).max() < 3
    assert tank.noise_std["level"] == pytest.approx(0.03, rel=0.12)
    for start in tank.initial_states:
        assert start["seen"] == pytest.approx(start["level"], abs=1e-6)


def test_the_response_has_the_delay_exactly(tank):
    k, lag = (each.value for each in tank.parameters.values())
    linear = tank.linearise({"feed": 0.6})
    s = 1j * np.geomspace(0.01, 100, 30)
    assert linear.response(s.imag).value[:, 0, 0] == pytest.approx(1 / (s + 0.1 + k * np.exp(-s * lag)), rel=1e-8)
    assert linear.state == pytest.approx(dict.fromkeys(["level", "seen"], 0.6 / (k + 0.1)))
    assert linear.to_control()(2j) == pytest.approx(1 / (2j + 0.1 + k * np.exp(-2j * lag)), rel=1e-4)


def test_every_export(tmp_path):
    record = tank_record(2)
    result = kb.identify(TANK, record)
    reopened = exports.assert_reopens(result, TANK, tmp_path / "result", record.time, record.inputs)
    estimator = exports.assert_filters_alike(reopened, tank_record(3), tmp_path)
    exports.assert_runs_alike(reopened, estimator, tmp_path, record.time, record.inputs)
    run = estimator.simulate(record.time, record.inputs, initial={"level": 2.0})
    wanted = result.predict(record.time, record.inputs, initial={"level": 2.0})
    assert run.mean[:, 0] == pytest.approx(wanted.value["level"], abs=1e-3)
    assert "seen#" not in (tmp_path / "result" / "report.html").read_text("utf-8")

    other = dataclasses.replace(TANK, states=[TANK.states[0], dataclasses.replace(TANK.states[1], before=0.0)])
    with pytest.raises(kb.InputError, match="not the one that this result was fitted with"):
        kb.Result.read(tmp_path / "result", other)
    with pytest.raises(kb.InputError, match='event on "level"'):
        result.to_casadi()


def test_a_history_of_the_time_and_two_delays_in_vectors():
    """cos t and sin t solve x' = −x(t − π/2), and so do they with a further full turn."""

    def waves(p, t):
        return p.size * tf.stack([tf.cos(t), tf.sin(t)])

    system = kb.System(
        "waves",
        [
            kb.State("x", initial=lambda p: waves(p, tf.constant(1.0, tf.float64)), size=2),
            kb.Delayed("past", "x", by=np.pi / 2, before=waves, size=2, order=5),
            kb.Delayed("older", "x[0]", by=lambda p: 2.5 * np.pi, before=lambda p, t: waves(p, t)[0], order=12),
        ],
        [kb.Parameter("size", 2.0)],
        lambda x, u, p, t: {"x": -tf.stack([0.9 * x.past[0] + 0.1 * x.older, x.past[1]])},
        [kb.Output("x", size=2)],
    )
    time = np.linspace(1, 15, 50)
    states = kb.simulate(system, time).states
    assert states["x"] == pytest.approx(2 * np.column_stack([np.cos(time), np.sin(time)]), abs=1e-4)
    assert states["older"] == pytest.approx(2 * np.sin(time), abs=1e-3)


def test_a_steady_start_has_a_steady_history():
    states = [kb.State("level", initial="steady"), dataclasses.replace(TANK.states[1], order=2)]
    run = kb.simulate(dataclasses.replace(TANK, states=states), np.arange(5.0), inputs={"feed": np.full(5, 0.8)})
    assert np.array(list(run.states.values())) == pytest.approx(2.0)


def test_equations_in_single_precision_and_under_tf_function():
    @tf.function
    def dynamics(x, u, p, t):
        return {"level": tf.where(t < 1, -1.0, 0.0) * x.seen}

    states = [kb.State("level", initial=1.0), kb.Delayed("seen", "level", lambda p: 2 * p.lag, order=8)]
    system = dataclasses.replace(TANK, states=states, dynamics=dynamics, inputs=[], events=[])
    assert kb.simulate(system, [0.0, 0.5, 3.0]).states["level"] == pytest.approx([1, 0.5, 0], abs=1e-3)


def with_states(*states, **changes):
    return dataclasses.replace(TANK, states=[kb.State("level"), *states], **changes)


def seen(**changes):
    return kb.Delayed(**{"name": "seen", "state": "level", "by": 1.0, "order": 2} | changes)


REFUSED = {
    '"levle", which is no state.*"level"': lambda: with_states(seen(state="levle")),
    "itself delayed.*sum": lambda: with_states(seen(), seen(name="older", state="seen")),
    "by is 0": lambda: seen(by=0),
    "cannot be negative": lambda: seen(by=-1.0),
    "order is 1": lambda: seen(order=1),
    "before is 'steady'": lambda: seen(before="steady"),
    "Give it size=3": lambda: with_states(kb.State("r", size=3), seen(state="r")),
    "a rotation": lambda: with_states(kb.State("r", rotation=True), seen(state="r")),
    "algebraic.*before=": lambda: with_states(kb.Algebraic("z"), seen(state="z")),
    'event changes "seen"': lambda: with_states(seen(), events=[kb.Event(1.0, add={"seen": 1.0})]),
    "limit of 50 leaves 49": lambda: with_states(seen(order=30), seen(name="older", order=30)),
    'returns "seen", which is delayed': lambda: with_states(seen(), dynamics=lambda *_: {"level": 0.0, "seen": 0.0}),
    'delay of "seen" is -1': lambda: with_states(seen(by=lambda p: p.lag - 2)),
    'by of "seen" reads p.tau': lambda: with_states(seen(by=lambda p: p.tau)),
    'before of "seen" is NaN': lambda: with_states(seen(before=lambda p, t: tf.sqrt(t))),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause(cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.simulate(REFUSED[cause](), np.arange(5.0), inputs={"feed": np.ones(5)})
