import json
import runpy
import time

import numpy as np
import pytest
import tensorflow as tf
from scipy.signal import cont2discrete

import kbinn_tf as kb
from experiments.structure import incomplete_problems as problems
from experiments.structure.incomplete_problems import NOISE, TRUTH, recorded, spring
from kbinn_tf.completion.extension import extended


def added(found):
    return [(each.kind, each.place) for each in found.additions]


def is_near(result, truth):
    return all(
        abs(result.parameters[name].value - true) < 3.5 * result.parameters[name].std_error
        for name, true in truth.items()
    )


@pytest.fixture(scope="module")
def lagging():
    lines = []
    return kb.complete(spring(), recorded("lag", 1), validation=recorded("lag", 2), progress=lines.append), lines


@pytest.mark.parametrize("seed", range(20))
def test_a_right_model_is_left_alone(seed):
    found = kb.complete(spring(), recorded("nothing", seed, rows=300))
    assert (found.additions, len(found.system.states)) == ([], 2)


def test_a_random_force_is_not_taken_for_a_missing_part():
    plain = recorded("nothing", 3)
    record = kb.simulate(
        spring(), plain.time, parameters=TRUTH, inputs=plain.inputs, noise_std=NOISE, process_noise={"v": 0.3}, seed=3
    )
    found = kb.complete(spring(), record)
    assert (found.additions, found.status, found.result.focus) == ([], "ok", "prediction")
    assert {"lag", "curve", "network"} <= {each.kind for each in found.tried}
    assert "A random force explains the records better" in str(found)


def test_a_lag_is_found_and_the_physical_values_come_right(lagging):
    found, lines = lagging
    assert (added(found), found.status) == ([("lag", "at the input force")], "ok")
    assert is_near(found.result, TRUTH | {"force_lag_time": problems.LAG})
    before, after = found.held_out["x"]
    assert after == pytest.approx(NOISE, rel=0.1)
    assert found.additions[0].gain == pytest.approx(before / after)
    assert found.result.validation[0].free_run == pytest.approx(NOISE, rel=0.1)
    # In a linear plant the two places are the same.
    assert "cannot tell the lag at the input force from one at the sensor x" in str(found)
    assert any(line.startswith("Trying: dead time") for line in lines)


def test_what_is_saved_has_the_additions_and_a_model_that_can_be_edited(lagging, tmp_path):
    found, _ = lagging
    found.save(tmp_path)
    assert "Additions" in (tmp_path / "report.html").read_text("utf-8")
    assert kb.Result.read(tmp_path).additions == found.additions
    assert json.loads((tmp_path / "result.json").read_text())["format"] == 1
    with pytest.raises(kb.InputError, match="not overwritten"):
        found.save(tmp_path)

    system = runpy.run_path(str(tmp_path / "model.py"), {"system": spring()})["system"]
    reopened = kb.Result.read(tmp_path, system)
    record = recorded("lag", 4)
    runs = (each.predict(record.time, record.inputs).value["x"] for each in (reopened, found.result))
    assert np.array_equal(*runs)
    estimator = kb.load(found.result.export(tmp_path / "served"))
    errors = estimator.measure(estimator.filter(record))[:, 0] - record.outputs["x"]
    assert np.std(errors[100:]) == pytest.approx(NOISE, rel=0.15)


def test_a_dead_time_is_found():
    found = kb.complete(spring(), recorded("dead time", 5))
    assert (added(found), found.status) == ([("dead time", "at the input force")], "ok")
    assert is_near(found.result, TRUTH | {"force_delay": problems.DEAD_TIME})


def test_a_curve_takes_the_meaning_of_the_stiffness_and_leaves_the_rest(tmp_path):
    found = kb.complete(spring(), recorded("stiffening", 6))
    assert added(found) == [("curve", "of x in the rate of v")]
    assert (found.additions[0].lost, found.status) == (("k",), "doubtful")
    assert found.result.parameters["k"].std_error == np.inf
    assert is_near(found.result, {"c": TRUTH["c"], "b": TRUTH["b"]})
    x = np.linspace(-0.6, 0.6, 7)
    force = found.result.functions["v_rate_by_x"](x).value - found.result.parameters["k"].value * x
    assert force == pytest.approx(-TRUTH["k"] * x - 15 * x**3, abs=0.15)

    found.save(tmp_path)
    system = runpy.run_path(str(tmp_path / "model.py"), {"system": spring()})["system"]
    assert system.parameters[-1].guess(0.5).value == found.result.functions["v_rate_by_x"](0.5).value


def test_a_second_mass_becomes_two_hidden_states():
    found = kb.complete(spring(), recorded("second mass", 7))
    assert added(found) == [("pair of hidden states", "in the rate of v")]
    assert is_near(found.result, {"hidden_stiffness": 60.0, "hidden_decay": 1.5, "b": TRUTH["b"]})


def test_a_network_takes_the_meaning_of_every_parameter_in_its_rate():
    found = kb.complete(spring(), recorded("product", 8))
    assert [(each.kind, set(each.lost)) for each in found.additions] == [("network", set(TRUTH))]
    assert found.held_out["x"][1] < 1.2 * NOISE


def test_a_median_is_lost_in_a_curve_although_its_records_differ():
    def swinging(cubic, varies):
        def dynamics(x, u, p, t):
            return {"x": x.v, "v": -p.k * x.x - p.d * x.v - cubic * x.x**3}

        return kb.System(
            name="springs",
            states=[kb.State("x", initial=1.0), kb.State("v", initial=0.0)],
            parameters=[kb.Parameter("k", 3.0, lower=0.0, varies=varies), kb.Parameter("d", 0.5, lower=0.0)],
            dynamics=dynamics,
            outputs=[kb.Output("x")],
        )

    plant = swinging(3.0, varies=False)
    records = [
        kb.simulate(plant, np.arange(300) / 20, parameters={"k": 4 + seed / 5, "d": 0.3}, noise_std=0.01, seed=seed)
        for seed in range(4)
    ]
    found = kb.complete(swinging(0.0, varies=True), records)
    assert [(each.kind, each.lost) for each in found.additions] == [("curve", ("k",))]
    assert {found.result.parameters[name].interval for name in ("k", "k[0]")} == {(0, np.inf)}
    assert is_near(found.result, {"d": 0.3})


def test_the_time_limit_ends_the_search():
    def slow(line):
        time.sleep(0.5 * line.startswith("Trying"))

    found = kb.complete(spring(), recorded("product", 9), kb.Options(time_limit=2), progress=slow)
    assert (found.status, found.warnings[0].code) == ("doubtful", "unfinished")
    assert "network" not in {each.kind for each in (*found.additions, *found.tried)}


def test_few_samples_get_an_answer():
    found = kb.complete(spring(), recorded("lag", 10, rows=30))
    assert not found.additions
    assert "too few to hold some out" in str(found)


def test_bad_input_is_refused():
    record = recorded("nothing", 0, rows=100)
    with pytest.raises(kb.InputError, match="no output ever changes"):
        kb.complete(spring(), kb.Record(record.time, {"x": np.ones(100)}, record.inputs))
    with pytest.raises(kb.InputError, match="judges models by their free run"):
        kb.complete(spring(), record, kb.Options(focus="prediction"))
    with pytest.raises(kb.InputError, match=r"Pass a kb\.System"):
        kb.complete(record, record)


def test_an_unstable_plant_under_feedback_is_completed_in_windows():
    """An upright rod, whose motor lags. The loop is closed here, sample by sample."""
    plant = (
        np.array([[0, 1, 0], [9, -0.5, 4], [0, 0, -12.5]]),
        np.array([[0], [0], [12.5]]),
        np.eye(3),
        np.zeros((3, 1)),
    )
    step, gain, *_ = cont2discrete(plant, 0.02)
    random = np.random.default_rng(0)
    states = [np.zeros(3)]
    torques = []
    for dither in np.repeat(random.uniform(-1, 1, 150), 10):
        torques.append(dither - states[-1] @ [6.0, 1.5, 0.0])
        states.append(step @ states[-1] + gain[:, 0] * torques[-1])
    angle, rate, _ = np.transpose(states[:-1] + random.normal(0, 0.002, (1500, 3)))
    rod = kb.System(
        "rod",
        [kb.State("angle"), kb.State("rate")],
        [kb.Parameter("g", 5.0), kb.Parameter("c", 1.0), kb.Parameter("b", 3.0)],
        lambda x, u, p, t: {"angle": x.rate, "rate": p.g * x.angle - p.c * x.rate + p.b * u.torque},
        [kb.Output("angle"), kb.Output("rate")],
        [kb.Input("torque")],
    )
    found = kb.complete(rod, kb.Record(np.arange(1500) / 50, {"angle": angle, "rate": rate}, {"torque": torques}))
    assert added(found) == [("lag", "at the input torque")]
    values = [found.result.parameters[name].value for name in ("g", "b", "torque_lag_time")]
    assert values == pytest.approx([9, 4, 0.08], rel=0.03)


def test_vectors_get_a_lag_for_all_their_components():
    def dynamics(x, u, p, t):
        return {"heat": p.gain * u.power - p.loss * x.heat + 0.3 * (x.heat[::-1] - x.heat)}

    parts = [kb.State("heat", size=2)], [kb.Parameter("gain", [1.0, 1.0]), kb.Parameter("loss", 1.0)], dynamics
    known = kb.System("plates", *parts, [kb.Output("heat", size=2)], [kb.Input("power", size=2)])
    plant = extended(
        known,
        states=[kb.State("late", size=2)],
        inputs=lambda x, u, p: {"power": x.late},
        rates=lambda x, u, p, y: {"late": (u.power - x.late) / 0.5},
    )
    power = np.repeat(np.random.default_rng(0).uniform(0, 2, (30, 2)), 20, axis=0)
    record = kb.simulate(
        plant, np.arange(600) / 10, parameters={"gain": [2, 3], "loss": 0.6}, inputs={"power": power}, noise_std=0.02
    )
    found = kb.complete(known, record)
    assert [each.kind for each in found.additions] == ["lag"]
    assert found.result.parameters["gain"].value == pytest.approx([2, 3], rel=0.02)


def test_an_extension_keeps_written_noise_odd_names_and_traced_functions():
    @tf.function
    def dynamics(x, u, p, t, w):
        return {"the level": u["in-flow"] - x["the level"] * (1 + w["the level"])}

    parts = (
        [kb.State("the level", 1.0, process_noise=0.1)],
        [],
        dynamics,
        [kb.Output("the level")],
        [kb.Input("in-flow")],
    )
    known = kb.System("tank", *parts)
    halved = extended(known, inputs=lambda x, u, p: {"in-flow": u["in-flow"] / 2})
    runs = [
        kb.simulate(system, np.arange(20.0), inputs={"in-flow": np.full(20, flow)}, seed=1).outputs["the level"]
        for system, flow in ((halved, 4.0), (known, 2.0))
    ]
    assert runs[0] == pytest.approx(runs[1], rel=1e-9)
    assert np.std(runs[0][5:]) > 0.02
