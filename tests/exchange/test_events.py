"""Every attribute of an SBML event: in closed form, and in random models against libRoadRunner."""

import numpy as np
import pytest

import kbinn_tf as kb
from tests.exchange import event_models, writing
from tests.exchange.writing import event, rule, sbml, species


def delay(value):
    return f"<delay>{writing.math(value)}</delay>"


def falling(*events):
    """x′ = −2 from 20, beside a y that only events change."""
    return sbml(parameters={"x": 20, "y": 0}, rules=[rule("rate", "x", "-2"), rule("rate", "y", "0")], events=events)


HALVING = event("first", "time >= 1", {"x": "x/2"})
CASES = {
    "values from the trigger's time": ([event("e", "time >= 1", {"x": "x + 5"}, delay("3"))], 21, 0),
    "values from the execution's": (
        [event("e", "time >= 1", {"x": "x + 5"}, delay("3"), from_trigger_time="false")],
        15,
        0,
    ),
    "persistent": ([event("e", "time >= 1 && time < 2", {"y": "1"}, delay("3"))], 10, 1),
    "not persistent": ([event("e", "time >= 1 && time < 2", {"y": "1"}, delay("3"), persistent="false")], 10, 0),
    "simultaneous, from before both": ([HALVING, event("e", "time >= 1", {"y": "x"})], 1, 18),
    "simultaneous, in turn": ([HALVING, event("e", "time >= 1", {"y": "x"}, from_trigger_time="false")], 1, 9),
    "simultaneous, persistent": ([HALVING, event("e", "time >= 1 && x > 15", {"y": "1"})], 1, 1),
    "simultaneous, taken back": ([HALVING, event("e", "time >= 1 && x > 15", {"y": "1"}, persistent="false")], 1, 0),
}


@pytest.mark.parametrize("case", CASES)
def test_the_attributes_in_closed_form(read, case):
    events, x, y = CASES[case]
    outputs = kb.simulate(read(falling(*events)), [0.0, 2.5, 5.0]).outputs
    assert [outputs["x"][-1], outputs["y"][-1]] == pytest.approx([x, y], abs=1e-6)


@pytest.mark.parametrize(("triggers", "first"), [(["time >= 0"], 1), (["time > 0"], 0), (["time > 0", "time >= 0"], 1)])
def test_the_sample_at_the_start_sees_only_what_has_fired(read, triggers, first):
    events = [event(f"e{n}", each, {"y": "y + 1"}, "", "false", "false") for n, each in enumerate(triggers)]
    assert kb.simulate(read(falling(*events)), [0.0, 1.0]).outputs["y"] == pytest.approx([first, len(events)])


def test_a_resized_compartment_keeps_the_amount_of_a_species_with_a_rate_rule(read):
    model = sbml(
        species=[species("S", 'initialConcentration="6"')],
        rules=[rule("rate", "S", "1")],
        events=[event("grow", "time >= 2", {"cell": "2*cell"})],
    )
    assert kb.simulate(read(model), [0.0, 1.0, 3.0]).outputs["S"] == pytest.approx([6, 7, 5])


def test_a_daily_pulse_fires_on_any_grid(read):
    system = read(falling(event("daily", "time - 24*floor(time/24) < 0.01", {"y": "y + 1"})))
    for step in (0.5, 1.0, 5.0, 7.3, 24.0, 50.0):
        time = np.r_[np.arange(0, 100, step), 100.0]
        assert kb.simulate(system, time).outputs["y"][-1] == pytest.approx(4), step


def test_an_odd_root_of_a_negative_number(read):
    model = sbml(parameters={"x": 0, "k": -8}, rules=[rule("rate", "x", "root(3, k + 0*x)")])
    assert kb.simulate(read(model), [0.0, 1.0]).outputs["x"][-1] == pytest.approx(-2)


@pytest.mark.parametrize("seed", range(24))
def test_random_models_as_libroadrunner_runs_them(read, seed):
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(event_models.random_model(seed, priorities=True)[0])
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.maximum_time_step = 0.01
    names = {"A": "[A]", "B": "[B]", "y": "y"}
    wanted = np.array(runner.simulate(times=event_models.TIME.tolist(), selections=[*names.values()]))
    text, words = event_models.random_model(seed)
    found = kb.simulate(read(text), event_models.TIME).outputs
    assert np.transpose([found[name] for name in names]) == pytest.approx(wanted, rel=1e-4, abs=1e-6), words
