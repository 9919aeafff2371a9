import dataclasses
import json

import keras
import numpy as np
import pytest
from scipy import signal

import kbinn_tf as kb
from experiments.structure import function_problems as problems
from tests.learning.test_curves import error_and_coverage


def layers(*units, inputs=1):
    keras.utils.set_random_seed(0)
    hidden = [keras.layers.Dense(each, "tanh") if isinstance(each, int) else each for each in units[:-1]]
    return keras.Sequential([keras.Input((inputs,)), *hidden, keras.layers.Dense(units[-1])])


def culture_with(network):
    case = problems.growth(100)
    return case._replace(system=dataclasses.replace(case.system, parameters=[case.system.parameters[0], network]))


def test_two_arguments_of_which_one_is_hidden():
    case = problems.two_arguments(100)
    result = kb.identify(case.system, case.records)
    error, coverage = error_and_coverage(case, result)
    assert (result.status, list(result.parameters)) == ("ok", ["gain"])
    assert error < 0.14
    assert coverage > 0.7
    function = result.functions["f"]
    assert function.model(case.visited).numpy()[:, 0] == pytest.approx(function(*case.visited.T).value, abs=1e-9)
    assert len(function.plot().axes) == 3


def test_the_users_model_is_trained_as_a_copy(tmp_path):
    model = layers(4, 1)
    case = culture_with(kb.Network("f", 1, model=model))
    before = model.get_weights()
    result = kb.identify(case.system, case.records)
    assert error_and_coverage(case, result)[0] < 0.1
    assert all(map(np.array_equal, before, model.get_weights()))
    function = result.functions["f"]
    assert not any(map(np.array_equal, before, function.model.get_weights()))
    assert function.model(case.visited).numpy()[:, 0] == pytest.approx(function(*case.visited.T).value, abs=1e-5)

    result.save(tmp_path)
    assert kb.Result.read(tmp_path, case.system).functions["f"](2.0).value == function(2.0).value
    with pytest.raises(kb.InputError, match="Give the system too"):
        kb.Result.read(tmp_path).functions["f"](2.0)


def test_several_outputs_come_as_a_tuple():
    def dynamics(x, u, p, t):
        growth, uptake = p.f(x.food)
        return {"cells": growth * x.cells, "food": -uptake * x.cells}

    case = problems.growth(100)
    result = kb.identify(
        dataclasses.replace(case.system, parameters=[kb.Network("f", 1, 2)], dynamics=dynamics), case.records
    )
    food = np.array([1.0, 3.0, 6.0])
    growth, uptake = result.functions["f"](food)
    for found, truth in (growth, case.truth(food)), (uptake, 2 * case.truth(food)):
        assert np.all(abs(found.value - truth) < np.minimum(3 * found.std_error, truth / 4))


@pytest.mark.parametrize("call", [lambda model, z: model(z), lambda model, z: model(z[:, None])])
def test_a_model_that_is_called_in_the_dynamics_points_to_network(call):
    model = layers(4, 1)
    system = kb.System(
        "own",
        [kb.State("x", 1.0)],
        [kb.Parameter("k", 1.0)],
        lambda x, u, p, t: {"x": p.k * call(model, x.x)},
        [kb.Output("x")],
    )
    with pytest.raises(kb.InputError, match=r"kb\.Network"):
        kb.simulate(system, [0.0, 1.0], noise_std=0.1)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (lambda: kb.Network("f", 0), "number of arguments"),
        (lambda: kb.Network("f", 1, model=np.tanh), "Keras 3"),
        (lambda: kb.Network("f", 1, model=layers(4, 1, inputs=3)), "does not take inputs of the shape"),
        (lambda: kb.Network("f", 1, model=layers(4, 2)), "outputs=1"),
        (lambda: kb.Network("f", 1, model=layers(4, keras.layers.Dropout(0.1), 1)), "Dropout"),
        (lambda: kb.Network("f", 1, model=layers(64, 64, 1)), "4,353 trainable weights; the limit"),
        (lambda: kb.Network("f", 5, 10), "the limit is 1,000"),
        (lambda: kb.Network("f", 21), "units=8"),
        (lambda: kb.Network("f", 1, units=0), "number of its hidden units"),
        (lambda: kb.Network("f", 1, model=layers(4, 1), units=4), "both units and a model"),
    ],
)
def test_refusals(network, message):
    with pytest.raises(kb.InputError, match=message):
        kb.identify(*culture_with(network())[:2])


def ridge(seed):
    """A lag that is driven by a function of four inputs, which varies along only one direction."""
    inputs = np.repeat(np.random.default_rng(seed).uniform(-1, 1, (200, 4)), 5, axis=0)
    drive = np.tanh(3 * inputs @ [1.0, -1.0, 0.5, 0.8])
    level = signal.lfilter([0, 1 - np.exp(-0.2)], [1, -np.exp(-0.2)], drive)
    noisy = level + np.random.default_rng(seed + 1).normal(0, 0.01, len(level))
    return kb.Record(np.arange(1000) / 10, {"y": noisy}, dict(zip("abcd", inputs.T, strict=True)))


def driven_lag(**network):
    return kb.System(
        "lag",
        [kb.State("y", 0.0, process_noise=0.0)],
        [kb.Parameter("rate", 1.0), kb.Network("f", 4, **network)],
        lambda x, u, p, t: {"y": p.f(u.a, u.b, u.c, u.d) - p.rate * x.y},
        [kb.Output("y")],
        list(map(kb.Input, "abcd")),
    )


def test_the_hidden_layer_is_trained_where_that_gains_evidence(tmp_path):
    result = kb.identify(driven_lag(), ridge(0), validation=ridge(2))
    function = result.functions["f"]
    assert function.kind == "trained network"
    assert result.validation[0].free_run < 0.012
    assert abs(result.parameters["rate"].value - 2) < 3 * result.parameters["rate"].std_error < 0.05
    points = np.random.default_rng(0).uniform(-1, 1, (20, 4))
    assert function.model(points).numpy()[:, 0] == pytest.approx(function(*points.T).value, abs=1e-9)
    assert len(function.model.trainable_variables) == 4

    result.save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text())["format"] == 3
    assert kb.Result.read(tmp_path).functions["f"](*points.T).value == pytest.approx(function(*points.T).value)
    record = ridge(4).between(0, 5)
    again = driven_lag(units=2).with_parameters(guess=result)
    runs = [each.predict(record.time, record.inputs).value["y"] for each in (result, kb.Result.read(tmp_path, again))]
    assert np.array_equal(*runs)
    assert kb.simulate(again, record.time, inputs=record.inputs).outputs["y"] == pytest.approx(runs[0], abs=1e-4)


def test_so_many_units_can_be_asked_for():
    result = kb.identify(driven_lag(units=2), ridge(0))
    assert len(result.functions["f"].weights) == 2 * (4 + 1 + 1) + 1
    assert result.free_run["y"] < 0.011
