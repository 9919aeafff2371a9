"""Algebraic states, against SciPy with a root finder inside, and against the same systems solved by hand."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import kbinn_tf as kb
from experiments.peers import steps_and_idas
from experiments.reliability import dependent_problems as problems
from kbinn_tf.graph.linearisation import model_of
from kbinn_tf.problem.problem import linearise_at
from tests.dependent import exports


def values_of(result, field="value"):
    return np.array([getattr(each, field) for each in result.parameters.values()])


@pytest.fixture(scope="module")
def circuit():
    record = problems.discharged(0)
    return SimpleNamespace(record=record, result=kb.identify(problems.circuit(), record))


def test_the_fit_is_scipys_with_a_root_finder_inside(circuit):
    samples = np.array(list(circuit.record.outputs.values()))
    weights = 1 / np.array(list(circuit.result.noise_std.values()))[:, None]

    def errors(values):
        return np.ravel((problems.discharge(values, circuit.record.time) - samples) * weights)

    values, std = steps_and_idas.fitted(errors, [0.5, 3.0, 0.2])
    assert circuit.result.status == "ok"
    assert abs((values_of(circuit.result) - values) / std).max() < 0.05
    exact = kb.identify(problems.circuit(), circuit.record, kb.Options(focus="simulation"))
    assert values_of(exact, "std_error") == pytest.approx(std, rel=0.05)
    assert values_of(circuit.result, "network_value") == pytest.approx(values, rel=0.01)


def test_predictions_start_consistent(circuit):
    time = np.linspace(0, 30, 40)
    found = circuit.result.predict(time, initial={"v": 12.0})
    voltage, current = problems.discharge(values_of(circuit.result), time, 12.0)
    assert found.value["v"] == pytest.approx(voltage, rel=1e-5)
    assert found.value["i"] == pytest.approx(current, rel=1e-5)
    assert np.all(found.interval["i"][0] < current)
    assert circuit.result.initial_states[0]["i"] == pytest.approx(circuit.result.predict([0.0]).value["i"][0])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(-0.5, 1e4), st.floats(-0.009, 1e3), st.floats(1e-3, 1e3))
def test_the_root_is_reached_from_afar_with_its_slope(voltage, guess, resistance):
    point = np.array([[voltage, guess]]), np.zeros((1, 0)), np.array([1.0, resistance, 0.2]), np.zeros(1)
    found = linearise_at(model_of(problems.circuit()).consistent_slopes, *point)
    root = brentq(lambda i: voltage - resistance * i - 0.2 * np.log1p(i / 0.01), -0.00999999, 1e8, xtol=1e-18)
    assert found.value[0, 1] == pytest.approx(root, rel=1e-9, abs=1e-15)
    assert found.state[0, 1] == pytest.approx([1 / (resistance + 0.2 / (0.01 + root)), 0.0], rel=1e-7)


def test_casadi_solves_the_constraint(circuit):
    model = exports.assert_casadi_follows_predict(circuit.result, np.arange(50) / 5)
    assert model.algebraic == ["i"]
    assert float(model.residuals([5.0, 0.0], [], model.parameters, 0)) == 5
    assert np.isnan(model.dynamics([5.0, 0.0], [], [0.5, 0.0, 0.0], 0).full()[0, 0])


def _robertson(x, u, p, t):
    return {"a": -p.k1 * x.a + p.k3 * x.b * x.c, "b": p.k1 * x.a - p.k3 * x.b * x.c - 3e7 * x.b**2, "c": 3e7 * x.b**2}


def test_robertsons_kinetics_give_the_answer_of_their_three_states():
    time = np.r_[0, np.geomspace(1e-3, 1e4, 60)]

    def rates(t, y):
        return list(
            _robertson(SimpleNamespace(a=y[0], b=y[1], c=y[2]), None, SimpleNamespace(k1=0.04, k3=1e4), t).values()
        )

    path = solve_ivp(rates, (0, 1e4), [1, 0, 0], "Radau", time, rtol=1e-9, atol=1e-14).y
    first, _, last = np.random.default_rng(0).normal(path, 0.01)
    record = kb.Record(time, {"a": first, "c": last})
    plain = kb.System(
        "robertson",
        [kb.State(name, initial=float(name == "a"), process_noise=0.0) for name in "abc"],
        [kb.Parameter("k1", 0.1, lower=0.0), kb.Parameter("k3", 3e3, lower=0.0)],
        _robertson,
        [kb.Output("a"), kb.Output("c")],
    )
    constrained = dataclasses.replace(
        plain,
        states=[*plain.states[:2], kb.Algebraic("c")],
        dynamics=lambda x, u, p, t: _robertson(x, u, p, t) | {"c": x.a + x.b + x.c - 1},
    )
    wanted, found = (kb.identify(each, record) for each in (plain, constrained))
    assert found.status == wanted.status == "ok"
    assert abs((values_of(found) - values_of(wanted)) / values_of(wanted, "std_error")).max() < 0.02
    assert values_of(found, "std_error") == pytest.approx(values_of(wanted, "std_error"), rel=0.01)


def _flow(x, u, p):
    drop = u.head - x.level
    return p.valve * drop * tf.abs(drop) ** -0.5


def _by_hand(x, u, p, t):
    return {"level": _flow(x, u, p) - p.leak * x.level}


def _pipe(x, u, p, t):
    """Neither constraint can be solved alone, and the first has no slope at its guess."""
    return {
        "level": x.flow - p.leak * x.level,
        "flow": x.flow * tf.abs(x.flow) - p.valve**2 * x.drop,
        "drop": x.drop + x.flow * tf.abs(x.flow) / p.valve**2 - 2 * (u.head - x.level),
    }


PIPE = kb.System(
    "pipe",
    [kb.State("level"), kb.Algebraic("flow"), kb.Algebraic("drop")],
    [kb.Parameter("valve", 1.0, lower=0.0), kb.Parameter("leak", 0.5, lower=0.0)],
    _pipe,
    [kb.Output("level"), kb.Output("flow")],
    [kb.Input("head")],
    events=[kb.Event(10.1, add={"level": -0.5})],
)
BY_HAND = dataclasses.replace(
    PIPE,
    states=PIPE.states[:1],
    dynamics=_by_hand,
    measurement=lambda x, u, p, t: {"level": x.level, "flow": _flow(x, u, p)},
)


def pipe_record(seed):
    head = np.repeat(np.random.default_rng(seed).uniform(3, 6, 10), 15)
    truth = {"parameters": {"valve": 0.4, "leak": 0.3}, "initial": {"level": 1 + seed / 10}}
    return kb.simulate(
        BY_HAND, np.arange(150) / 5, inputs={"head": head}, noise_std=0.02, process_noise=0.03, seed=seed, **truth
    )


def test_process_noise_events_and_records_give_what_the_solved_form_does():
    wanted, found = (kb.identify(each, [pipe_record(0), pipe_record(1)]) for each in (BY_HAND, PIPE))
    assert found.status == "ok"
    assert found.log_likelihood == pytest.approx(wanted.log_likelihood, abs=0.05)
    assert abs((values_of(found) - values_of(wanted)) / values_of(wanted, "std_error")).max() < 0.05
    assert found.process_noise == pytest.approx({"flow": 0, "drop": 0} | wanted.process_noise, rel=0.02)
    by_hand, solved = (each.linearise({"head": 4.0}) for each in (wanted, found))
    for name in "ABCD":
        assert getattr(solved, name) == pytest.approx(getattr(by_hand, name), rel=1e-3)
    assert solved.state["drop"] == pytest.approx(4 - solved.state["level"])
    assert solved.to_control().state_labels == ["level"]


def test_every_export(tmp_path):
    record = pipe_record(2)
    result = kb.identify(PIPE, record)
    exports.assert_reopens(result, PIPE, tmp_path / "result", record.time, record.inputs)
    new = pipe_record(3)
    estimator = exports.assert_filters_alike(result, new, tmp_path)
    exports.assert_runs_alike(result, estimator, tmp_path, record.time, record.inputs)
    belief = estimator.filter(new)
    level, _, drop = belief.mean.T
    assert drop == pytest.approx(new.inputs["head"] - level, abs=1e-9)
    assert belief.std[1:, 2] == pytest.approx(belief.std[1:, 0], rel=1e-3)
    assert np.std((drop - new.inputs["head"] + new.states["level"]) / belief.std[:, 2]) == pytest.approx(1, abs=0.25)
    assert estimator.simulate([0.0], {"head": [5.0]}, initial={"level": 1.0}).mean[0, 2] == pytest.approx(4)
    served = estimator._module.signatures["trajectory"](t=record.time)["mean"].numpy()
    assert served[:, 2] == pytest.approx(record.inputs["head"] - record.states["level"], abs=0.06)
    result.export_c(tmp_path / "single", precision="single")

    fitted = dataclasses.replace(result._fitted, system=dataclasses.replace(result._fitted.system, events=[]))
    model = dataclasses.replace(result, _fitted=fitted).to_casadi()
    flow = result.parameters["valve"].value * 2
    assert model.measurement([1.0, 0.0, 0.0], 5.0, model.parameters, 0).full().ravel() == pytest.approx([1, flow])


def one_state(residuals, states=None, **more):
    states = states or [kb.Algebraic(name) for name in residuals(SimpleNamespace(x=1.0, y=1.0, z=1.0))]
    return kb.System(
        "small",
        [kb.State("x", initial=1.0), *states],
        [kb.Parameter("k", 1.0)],
        lambda x, u, p, t: {"x": -p.k, **residuals(x)},
        [kb.Output("x")],
        **more,
    )


def test_a_trigger_reads_a_root_that_keeps_to_its_branch():
    """x falls from 1, and is set back where the negative root of z² = x has risen to −0.5."""
    trigger = kb.Trigger(lambda x, u, p, t: x.z + 0.5, {"x": lambda x, u, p, t: 4 * x.z**2})
    system = one_state(lambda x: {"z": x.z**2 - x.x}, [kb.Algebraic("z", guess=-3.0)], triggers=[trigger])
    time = np.arange(20) / 7
    assert kb.simulate(system, time).states["z"] == pytest.approx(-np.sqrt(1 - time % 0.75), rel=1e-6)


def test_a_vector_of_roots():
    matrix = np.array([[0.0, 2.0], [1.0, 1.0]])
    system = kb.System(
        "linear",
        [kb.State("x", initial=[1.0, 0.0], size=2), kb.Algebraic("z", size=2)],
        [],
        lambda x, u, p, t: {"x": -x.z, "z": tf.linalg.matvec(matrix, x.z - x.x)},
        [kb.Output("z", size=2)],
    )
    assert kb.simulate(system, [0.0, 1.0]).outputs["z"][1] == pytest.approx([np.exp(-1), 0.0], abs=1e-6)


def _cartesian(x, u, p, t):
    return {
        "x": x.vx,
        "y": x.vy,
        "vx": -x.tension * x.x,
        "vy": -x.tension * x.y - p.g,
        "tension": x.x**2 + x.y**2 - 1,
    }


CARTESIAN = kb.System(
    "pendulum",
    [*(kb.State(name) for name in ("x", "y", "vx", "vy")), kb.Algebraic("tension")],
    [kb.Parameter("g", 9.0)],
    _cartesian,
    [kb.Output("x")],
)
REFUSED = {
    'constraint of "tension" has index 3': lambda: CARTESIAN,
    'constraint of "z" has no root': lambda: one_state(lambda x: {"z": x.z**2 + x.x**2 + 1}),
    'constraint of "z" reads no algebraic state, nor do': lambda: one_state(lambda x: {"z": x.x - 1}),
    "other constraints already decide": lambda: one_state(lambda x: {"y": x.y - x.x, "z": x.y - 1}),
    '"y", "z" are not independent': lambda: one_state(lambda x: {"y": x.y + x.z, "z": 2 * x.y + 2 * x.z - x.x}),
    'event changes "z"': lambda: one_state(lambda x: {"z": x.z}, events=[kb.Event(1.0, set={"z": 1.0})]),
    'Algebraic "z": guess is nan': lambda: kb.Algebraic("z", guess=np.nan),
    "only delayed or algebraic": lambda: dataclasses.replace(CARTESIAN, states=CARTESIAN.states[4:]),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_constraint(cause):
    with pytest.raises(kb.InputError, match=cause):
        kb.identify(REFUSED[cause](), kb.Record(np.arange(20.0), {"x": np.cos(np.arange(20.0))}))


def test_a_root_that_is_lost_on_the_way_is_named():
    with pytest.raises(kb.InputError, match=r'past t = 1.5.*constraint of "z" loses its root'):
        kb.simulate(one_state(lambda x: {"z": x.z**2 - x.x}), [0.0, 0.5, 1.5])
