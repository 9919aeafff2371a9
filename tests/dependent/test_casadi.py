"""CasADi's functions against `predict`, and its operations against TensorFlow's."""

import dataclasses
import sys

import casadi
import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.export.casadi.printing import printed
from kbinn_tf.graph.operations import run
from kbinn_tf.graph.scalars import Op
from kbinn_tf.graph.unrolling import Unroller
from tests.dependent.exports import assert_casadi_follows_predict

QUICK = kb.Options(architecture="none", restarts=0, focus="simulation")
TIME = np.arange(100) / 20
PUSH = {"push": np.repeat(np.random.default_rng(0).uniform(-2, 2, 10), 10)}
_PAIRS = "ADD SUB MUL DIV POW ATAN2 FLOOR_MOD MAXIMUM MINIMUM LESS LESS_EQUAL GREATER GREATER_EQUAL EQUAL NOT_EQUAL"
_OF_NUMBERS = [op for op in Op if op not in (Op.AND, Op.OR, Op.NOT, Op.SELECT, Op.LGAMMA)]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(-12, 12), st.sampled_from([-2.0, -0.7, 0.5, 3.0]))
def test_each_operation_is_tensorflows(quarters, other):
    unroller = Unroller()
    nodes = unroller.inputs("x", 2)
    for op in _OF_NUMBERS:
        given = [quarters / 4, other][: 1 + (op.name in _PAIRS.split())]
        symbols = casadi.SX.sym("x", 2)
        expression = printed([unroller.apply(op, *nodes[: len(given)])], {"x": casadi.vertsplit(symbols)})
        found = float(casadi.Function("f", [symbols], [expression])([quarters / 4, other]))
        assert found == pytest.approx(float(run(op.value, *given)), rel=1e-10, nan_ok=True), op


def spring(force, *more, **changes):
    system = kb.System(
        "spring",
        [kb.State("x", initial=0.3), kb.State("v", initial=0.0)],
        [kb.Parameter("k", 9.0, lower=0.0), kb.Parameter("mass", 2.0, fixed=True), *more],
        lambda x, u, p, t: {"x": x.v, "v": (u.push - p.k * x.x + force(x, u, p, t)) / p.mass},
        [kb.Output("x")],
        [kb.Input("push")],
    )
    return dataclasses.replace(system, **changes)


def fitted(system, plant=None):
    return kb.identify(system, kb.simulate(plant or system, TIME, inputs=PUSH, noise_std=0.005), QUICK)


@pytest.fixture(scope="module")
def timed():
    return fitted(spring(lambda x, u, p, t: tf.sin(t) - p.c * x.v, kb.Parameter("c", 1.0)))


def test_the_values_their_covariance_and_the_slopes(timed):
    model = assert_casadi_follows_predict(timed, TIME, PUSH)
    assert (model.states, model.inputs, model.outputs) == (["x", "v"], ["push"], ["x"])
    assert dict(zip(model.parameter_names, model.parameters, strict=True)) == {
        name: each.value for name, each in timed.parameters.items()
    }
    assert np.sqrt(np.diag(model.covariance)) == pytest.approx([each.std_error for each in timed.parameters.values()])
    x = casadi.SX.sym("x", 2)
    slopes = casadi.jacobian(model.step(0.1)(x, 0, model.parameters, 0), x)
    assert casadi.evalf(slopes).full() == pytest.approx(timed.linearise(sample_time=0.1, time=0).A, abs=1e-7)
    assert_casadi_follows_predict(timed, TIME, PUSH, constants={"mass": 0.5})


def test_a_curve_a_network_and_a_table_from_a_reopened_result(tmp_path):
    valve = kb.Table([-2, 0, 1, 3], [-1, 0, 0.2, 1], "pchip")
    functions = kb.Curve("drag", (-1, 1)), kb.Network("coupling", 2, units=2)
    system = spring(lambda x, u, p, t: valve(u.push) - p.drag(x.v) + p.coupling(x.x, u.push), *functions)
    plant = spring(lambda x, u, p, t: valve(u.push) - tf.tanh(3 * x.v) + x.x * u.push)
    assert_casadi_follows_predict(kb.Result.read(fitted(system, plant).save(tmp_path), system), TIME, PUSH)


def test_vectors_and_rotations():
    def dynamics(x, u, p, t):
        return {"attitude": x.spin, "spin": (u.torque - tf.linalg.cross(x.spin, p.inertia * x.spin)) / p.inertia}

    system = kb.System(
        "body",
        [kb.State("attitude", rotation=True, initial=[0, 0, 0, 1]), kb.State("spin", initial=[1, 0.2, 0.5], size=3)],
        [kb.Parameter("inertia", [1.0, 2.0, 2.5], lower=0.0)],
        dynamics,
        [kb.Output("pointing", size=3)],
        [kb.Input("torque", size=3)],
        lambda x, u, p, t: {"pointing": x.attitude[:, 2]},
    )
    torque = {"torque": np.outer(PUSH["push"], [1.0, -0.5, 0.3])}
    result = kb.identify(system, kb.simulate(system, TIME, inputs=torque, noise_std=0.005), QUICK)
    assert len(assert_casadi_follows_predict(result, TIME, torque).states) == 7


def test_a_stiff_model_with_a_bound_gets_an_adaptive_step():
    states = [kb.State("x", initial=0.0, upper=0.1), kb.State("v", initial=0.0)]
    system = spring(None, states=states, dynamics=lambda x, u, p, t: {"x": x.v - x.x, "v": 1e4 * (u.push - p.k * x.v)})
    model = assert_casadi_follows_predict(fitted(system), TIME, PUSH)
    assert not model.step(0.05).is_a("SXFunction")


REFUSED = {
    'trigger 1, which makes "v" jump': {"triggers": [kb.Trigger(lambda x, u, p, t: x.x - 9, {"v": 0.0})]},
    'dead time of the input "push"': {"inputs": [kb.Input("push", delay=0.1)]},
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_casadi_cannot_hold_is_named(timed, cause):
    system = dataclasses.replace(timed._fitted.system, **REFUSED[cause])
    with pytest.raises(kb.InputError, match=cause):
        dataclasses.replace(timed, _fitted=dataclasses.replace(timed._fitted, system=system)).to_casadi()


def test_bad_arguments_and_a_missing_extra(timed, monkeypatch):
    with pytest.raises(kb.InputError, match="sample_time is -1"):
        timed.to_casadi().step(-1)
    with pytest.raises(kb.InputError, match='"k" is a parameter that is estimated'):
        timed.to_casadi(constants={"k": 1.0})
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(kb.InputError, match="needs CasADi"):
        timed.to_casadi()
