import runpy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import kbinn_tf as kb
from experiments.structure import incomplete_problems as problems
from experiments.structure.incomplete_problems import NOISE, recorded
from kbinn_tf.completion import subspace
from kbinn_tf.completion.modal import modal_form

# Two inputs and two outputs, with a resonance and a slow lag.
PLANT = signal.StateSpace(
    [[-1.0, 6, 0], [-6, -1, 0], [0.5, 0, -0.7]],
    [[0, 1], [4, 0], [0.5, -1]],
    [[1, 0, 0.5], [0, 0.3, 2]],
    np.zeros((2, 2)),
)
TIME = np.arange(1200) / 25


def driven(seed, smooth=False):
    random = np.random.default_rng(seed)
    inputs = np.repeat(random.normal(size=(len(TIME) // 4, 2)), 4, axis=0)
    outputs = signal.lsim(PLANT, inputs, TIME, interp=smooth)[1] + random.normal(0, 0.02, (len(TIME), 2))
    # In units far from one, around an operating point.
    return kb.Record(
        TIME,
        {"pressure": 1e5 + 1e3 * outputs[:, 0], "gap [a]": 1e-4 * outputs[:, 1]},
        {"valve": 50 + 10 * inputs[:, 0], "2nd": inputs[:, 1]},
    )


def response(a, b, c, d, frequencies):
    return np.array([c @ np.linalg.solve(1j * each * np.eye(len(a)) - a, b) + d for each in frequencies])


@pytest.fixture(scope="module")
def linear():
    return kb.black_box([driven(0), driven(1)], validation=driven(2))


def test_the_order_and_the_response_of_several_inputs_and_outputs(linear):
    assert (len(linear.system.states), linear.additions, linear.status) == (3, [], "ok")
    model = linear.result.linearise(inputs={"valve": 50}, record=0)
    frequencies = [0.1, 1, 6, 20]
    found = response(model.A, model.B, model.C, model.D, frequencies) * [10, 1] / np.array([[1e3], [1e-4]])
    assert abs(found - response(PLANT.A, PLANT.B, PLANT.C, PLANT.D, frequencies)).max() < 0.02
    assert [each.free_run for each in linear.result.validation] == pytest.approx([20, 2e-6], rel=0.1)


def test_it_goes_to_python_control_and_to_every_export(linear, tmp_path):
    pytest.importorskip("control")
    poles = linear.result.linearise(record=0).to_control().poles()
    assert np.sort_complex(poles) == pytest.approx(np.sort_complex(np.linalg.eigvals(PLANT.A)), rel=0.02)
    linear.save(tmp_path)
    reopened = kb.Result.read(tmp_path, runpy.run_path(str(tmp_path / "model.py"))["system"])
    assert kb.load(reopened.export(tmp_path / "served")).filter(driven(3)).mean.shape == (len(TIME), 3)
    assert (reopened.export_c(tmp_path / "c") / "black_box.h").exists()
    assert reopened.export_fmu(tmp_path / "plant.fmu").exists()


def test_the_hold_is_chosen():
    found = kb.black_box(driven(4, smooth=True), linear=True)
    assert (len(found.system.states), {each.hold for each in found.system.inputs}) == (3, {"linear"})


def test_a_dead_time_takes_no_states():
    found = kb.black_box(recorded("dead time", 5), linear=True)
    assert (len(found.system.states), found.status) == (2, "ok")
    # The box may have a zero, which can stand in for a part of the dead time.
    delay = found.result.parameters["force_delay"]
    assert abs(delay.value - problems.DEAD_TIME) < 3 * delay.std_error < problems.DEAD_TIME / 2


def test_a_given_order_is_kept_and_linear_stays_linear():
    found = kb.black_box(recorded("saturation", 6), states=3, linear=True)
    assert (len(found.system.states), found.result.functions) == (3, {})
    assert [each.code for each in found.warnings if each.doubtful] == ["model_mismatch"]


def test_a_nonlinear_plant_gets_a_nonlinear_model(tmp_path):
    found = kb.black_box(recorded("stiffening", 7), states=2, validation=recorded("stiffening", 8))
    assert "network" in {each.kind for each in found.additions}
    assert found.held_out["x"][0] > 3 * NOISE
    assert found.result.validation[0].free_run < 1.5 * NOISE

    found.save(tmp_path)
    reopened = kb.Result.read(tmp_path, runpy.run_path(str(tmp_path / "model.py"))["system"])
    record = recorded("stiffening", 9, rows=100)
    runs = (each.predict(record.time, record.inputs).value["x"] for each in (reopened, found.result))
    assert np.array_equal(*runs)
    assert (found.result.export_c(tmp_path / "c") / "black_box.h").exists()


def test_a_record_without_inputs_gives_its_modes():
    time = np.arange(400) / 20
    ringing = 3 + np.exp(-0.2 * time) * np.cos(4 * time) + np.random.default_rng(0).normal(0, 0.01, 400)
    ringing[50:60] = np.nan
    found = kb.black_box(kb.Record(time, {"y": ringing}, {}))
    assert np.sort_complex(np.linalg.eigvals(found.result.linearise().A)) == pytest.approx(
        [-0.2 - 4j, -0.2 + 4j], rel=0.01
    )
    assert "no input" in str(found)


def test_noise_gets_no_confident_model():
    random = np.random.default_rng(0)
    record = kb.Record(
        np.arange(300.0), {"y": random.normal(size=300)}, {"u": random.normal(size=300), "on": np.ones(300)}
    )
    found = kb.black_box(record)
    assert (found.status, "hardly closer than their mean" in found.reason) == ("doubtful", True)
    assert "on never changes" in str(found)


def test_vectors_keep_their_shape():
    plain = driven(5)
    vectors = ({name: np.column_stack(list(own.values()))} for name, own in (("y", plain.outputs), ("u", plain.inputs)))
    found = kb.black_box(kb.Record(TIME, *vectors), linear=True)
    assert len(found.system.states) == 3
    assert found.result.free_run["y"] == pytest.approx([20, 2e-6], rel=0.1)


RAMP = np.arange(100.0)
PLAIN = kb.Record(RAMP, {"y": np.sin(RAMP)}, {"u": np.cos(RAMP)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([kb.Record(RAMP, {"y": np.ones(100)}, {"u": RAMP})], '"y" never changes'),
        ([PLAIN.between(0, 7)], "have 8 samples of outputs.*needs 30"),
        ([PLAIN, 12], "12 states needs 250"),
        ([PLAIN, 0], "states is 0"),
        ([PLAIN, 2.5], "states is 2.5"),
        ([[]], "made from a kb.Record"),
        ([problems.spring()], "It takes no system"),
        ([[PLAIN, kb.Record(RAMP, PLAIN.outputs)]], "other inputs than the first"),
        ([kb.Record(RAMP, PLAIN.outputs, initial={"x": 0})], "name parts of a system"),
        ([PLAIN, None, False, kb.Options(window=5)], "Leave out window"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(kb.InputError, match=message):
        kb.black_box(*arguments)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 3))
def test_the_modal_form_has_the_same_free_motions(seed, states, outputs):
    random = np.random.default_rng(seed)
    a = random.normal(size=(states, states))
    c = random.normal(size=(outputs, states))
    poles, axes = np.linalg.eig(a)
    modal = modal_form(poles.astype(complex), c @ axes)
    spans = [
        np.vstack([sensors @ np.linalg.matrix_power(dynamics, power) for power in range(states + 1)])
        for dynamics, sensors in ((a, c), (modal.dynamics, modal.sensors))
    ]
    assert spans[1] @ np.linalg.lstsq(spans[1], spans[0], rcond=None)[0] == pytest.approx(spans[0], abs=1e-6)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.floats(0.003, 0.5))
def test_the_subspace_step_finds_a_resonance_at_any_sampling(seed, frequency):
    inputs = np.random.default_rng(seed).normal(size=(6000, 1))
    plant = signal.cont2discrete(([frequency**2], [1, 0.4 * frequency, frequency**2]), 1.0)
    outputs = signal.lfilter(plant[0][0], plant[1], inputs, axis=0)
    outputs = outputs / outputs.std() + np.random.default_rng(seed + 1).normal(0, 0.02, outputs.shape)
    [block] = subspace.best_by_order([subspace.Sampled(inputs, outputs)], [2])[2].modal.blocks
    assert (block.decay, block.stiffness) == pytest.approx((0.4 * frequency, frequency**2), rel=0.1)
