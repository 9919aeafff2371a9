"""SBML models against their equations, written out by hand and solved by SciPy."""

import math
import pickle
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import kbinn_tf as kb
from kbinn_tf.exchange.formulas import quantity_of
from kbinn_tf.exchange.parsing import MathML, parsed
from tests.exchange import writing
from tests.exchange.writing import EXCHANGE, event, libsbml, reaction, rule, sbml, species

LOCAL = '<listOfLocalParameters><localParameter id="k" value="0.3"/></listOfLocalParameters>'
EVERYTHING = sbml(
    species=[
        species("S", 'initialAmount="6"'),
        species("E", 'initialConcentration="0.5"', "boundaryCondition"),
        species("N", 'initialConcentration="4"', "hasOnlySubstanceUnits"),
        species("P", 'initialConcentration="1"', "nucleus"),
    ],
    parameters={"k": 0.7, "Km": 2, "twice": 0, "light": 0, "heat": 1, "gate": 1, "when": 3},
    functions={"saturating": "lambda(s, half, s/(half + s))"},
    starts={"twice": "2*k", "heat": "S/3 + twice"},
    rules=[
        rule("assignment", "light", "piecewise(1, time < 2, 0.2)"),
        rule("rate", "heat", "use - heat"),
        rule("rate", "nucleus", "0.1"),
    ],
    reactions=[
        reaction("use", {"S": 2, "E": 1}, {"N": 1}, "cell*twice*E*light*saturating(S, Km)"),
        reaction("carry", {"N": 1}, {"P": 3}, "gate*k*N", local=LOCAL),
    ],
    events=[event("feed", "time >= when", {"S": "S + 2*k"}), event("shut", "4.5 < time", {"gate": "0.25", "N": "7"})],
)


def by_hand(time):
    def rates(t, x, gate):
        s, n, _, heat = x
        use = 2 * 1.4 * 0.5 * (1 if t < 2 else 0.2) * s / (2 + s)
        carry = gate * 0.3 * n
        return [-2 * use / 2, use - carry, 3 * carry, use - heat]

    def path(span, x, gate):
        return solve_ivp(rates, span, x, args=(gate,), rtol=1e-10, atol=1e-12, dense_output=True).sol

    first = path((0, 3), [3, 8, 0.5, 1 + 1.4], 1)
    second = path((3, 4.5), first(3) + np.array([1.4, 0, 0, 0]), 1)
    third = path((4.5, 8), np.where([0, 1, 0, 0], 7, second(4.5)), 0.25)
    s, n, amount, heat = np.transpose([(first if t < 3 else second if t <= 4.5 else third)(t) for t in time])
    return {"S": s, "N": n, "P": amount / (0.5 + 0.1 * time), "heat": heat, "E": 0.5 + 0 * s}


def test_every_supported_element_at_once(read):
    system = read(EVERYTHING)
    time = np.arange(17) / 2
    assert all(each.fixed for each in system.parameters)
    assert {each.name: each.guess for each in system.parameters} == {
        "cell": 2,
        "k": 0.7,
        "Km": 2,
        "when": 3,
        "carry_k": 0.3,
    }
    outputs = kb.simulate(pickle.loads(cloudpickle.dumps(system)), time).outputs
    for name, values in by_hand(time).items():
        assert outputs[name] == pytest.approx(values, rel=1e-5), name
    assert outputs["light"].tolist() == [1] * 4 + [0.2] * 13


@pytest.mark.parametrize(
    ("trigger", "true_before", "more", "time"),
    [
        ("time > 2", "true", "", 2),
        ("time == 2", "true", f"<delay>{writing.math('1.5')}</delay>", 3.5),
        ("time >= 2 && time < 4", "true", "", 2),
        ("time >= 0", "false", "", 0),
        ("time >= 0", "true", "", 1e30),
        ("time >= 5 && time < 4", "true", "", 1e30),
    ],
)
def test_when_an_event_happens(read, trigger, true_before, more, time):
    adding = event("e", trigger, {"A": "1 + A - 0.5"}, more, true_before, from_trigger_time="false")
    [found] = read(sbml(**EXCHANGE, events=[adding])).events
    assert (found.time, found.add) == (pytest.approx(time), {"A": 0.5})


def test_freed_parameters_are_fitted_to_the_outputs_that_a_file_has(read, tmp_path):
    system = read(sbml(**EXCHANGE)).with_parameters(free=["k1", "k2"])
    time = np.arange(60) / 10
    level = 0.75 * -np.expm1(-2 * time) + np.random.default_rng(0).normal(0, 0.01, 60)
    result = kb.identify(system, kb.read_record(pd.DataFrame({"time": time, "B": level}), system))
    assert (result.status, list(result.noise_std)) == ("ok", ["B"])
    assert [result.parameters[name].value for name in ("k1", "k2")] == pytest.approx([1.5, 0.5], rel=0.05)
    assert kb.Result.read(result.save(tmp_path / "fit"), system).export_c(tmp_path / "c").exists()
    with pytest.raises(kb.InputError, match='no column for the output "A"'):
        kb.read_record(pd.DataFrame({"time": time, "other": level}), system)
    with pytest.raises(kb.InputError, match="both fixed and freed"):
        system.with_parameters(fix={"k1": 1}, free=["k1"])


def test_events_that_a_state_triggers(read):
    events = [
        event("refill", "A < 0.5 && k1 > 0", {"A": "2*A"}),
        event("halve", "time >= 2", {"B": "B/2"}),
        event("early", "A > 0.9", {"B": "3"}, true_before="false"),
    ]
    system = read(
        changed(
            reactions=[reaction("r", {"A": 1}, {}, "cell*k1*A")],
            events=events[:2],
            species=[species("A", 'initialConcentration="1"'), species("B", 'initialConcentration="4"')],
        )
    )
    time = np.arange(9) / 2
    states = kb.simulate(system, time).states
    assert states["A"] == pytest.approx(np.exp(-0.8 * (time % (np.log(2) / 0.8))), rel=1e-5)
    assert states["B"] == pytest.approx(np.where(time >= 2, 2, 4))
    assert read(changed(events=events[2:])).states[1].initial == 3


@pytest.mark.parametrize(("trigger", "fires"), [("A < 1", True), ("A <= 1", False)])
def test_a_start_on_a_triggers_limit(read, trigger, fires):
    model = changed(
        reactions=[reaction("r", {"A": 1}, {}, "cell*k1*A")],
        events=[event("e", trigger, {"B": "B + 1"})],
        species=[species("A", 'initialConcentration="1"'), species("B", 'initialConcentration="4"')],
    )
    assert kb.simulate(read(model), [0.0, 1.0]).states["B"][-1] == pytest.approx(4 + fires)


def changed(**changes):
    return sbml(**EXCHANGE | changes)


def with_rate(formula, **changes):
    return changed(reactions=[reaction("r", {"A": 1}, {}, formula)], **changes)


def algebraic(formula):
    return f"<algebraicRule>{writing.math(formula)}</algebraicRule>"


def test_an_algebraic_rule_decides_the_variable_that_nothing_else_does(read):
    model = changed(
        species=[species("A", 'initialConcentration="1"'), species("free", 'initialConcentration="0.5"')],
        reactions=[reaction("r", {"A": 1}, {}, "cell*k1*free")],
        rules=[algebraic("k2*(free + free^2 - A)")],
    )
    time = np.linspace(0, 3, 7)
    total = solve_ivp(lambda _, a: -0.8 * (np.sqrt(0.25 + a) - 0.5), (0, 3), [1.0], t_eval=time, rtol=1e-10).y[0]
    assert kb.simulate(read(model), time).outputs["free"] == pytest.approx(np.sqrt(0.25 + total) - 0.5, rel=1e-4)


def test_a_delay_of_a_formula_delays_its_states_and_its_time(read):
    """A' = −0.8·A(t − 0.6) − (t − 0.6) from a history of 1, whose first two pieces are polynomials."""
    system = read(with_rate("cell*(delay(k1*A + time, k2) + 0*delay(A, k2))"))
    assert [each.name for each in system.states] == ["A", "B", "A_delayed"]
    first = np.polynomial.Polynomial([-0.2, -1.0]).integ(k=1.0)
    second = (-0.8 * first - np.polynomial.Polynomial([0.0, 1.0])).integ(k=first(0.6))
    assert kb.simulate(system, [0.0, 0.5, 1.1]).states["A"] == pytest.approx([1, first(0.5), second(0.5)], abs=1e-4)


DOUBLING = {"f0": "lambda(x, x + x)"} | {f"f{n + 1}": f"lambda(x, f{n}(x) + f{n}(x + 1))" for n in range(25)}
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"'
DELAY = f"<delay>{writing.math('1')}</delay>"
REFUSED = {
    "algebraicRule 1 has no variable left": changed(rules=[algebraic("A - B")]),
    'could decide either "k." or "k."': changed(rules=[algebraic("k1 - k2")]),
    '"r" has a delay that changes': with_rate("delay(A, B)"),
    'reaction "r" is fast': changed(reactions=[reaction("r", {"A": 1}, {}, "A", 'fast="true"')]),
    '"low" is triggered by the state "A" and has a delay': changed(events=[event("low", "A < 0.1", {"A": "1"}, DELAY)]),
    '"odd" has a trigger that is not supported': changed(events=[event("odd", "sin(time) > 0", {"A": "1"}, DELAY)]),
    '"same" has "eq" in its trigger': changed(events=[event("same", "A == B", {"A": "1"})]),
    "constraint": changed(
        more=f"<listOfConstraints><constraint>{writing.math('A > 0')}</constraint></listOfConstraints>"
    ),
    'package "comp"': changed(more=f"<comp:listOfSubmodels {COMP}/>"),
    "Unrecognized|not recognized|unrecognized": changed(more="<listOfSurprises/>"),
    '"kk1", which is not declared.*"k1"': with_rate("kk1*A"),
    "circle: k1 → k2 → k1": changed(rules=[rule("assignment", "k1", "k2"), rule("assignment", "k2", "k1")]),
    "calls itself": with_rate("f(A)", functions={"f": "lambda(x, f(x))"}),
    "limit of 100,000 parts": with_rate("f25(A)", functions=DOUBLING),
    "nested deeper": changed(more="<annotation>" + "<a>" * 50_000 + "</a>" * 50_000 + "</annotation>"),
    "more arguments than": with_rate("A*A").replace("<times/>", "<times/>" + "<ci>A</ci>" * 5000),
    "DOCTYPE": '<!DOCTYPE sbml [<!ENTITY other SYSTEM "other.txt">]>' + changed(more="<notes>&other;</notes>"),
    "another file": changed(more='<include xmlns="http://www.w3.org/2001/XInclude" href="other.xml"/>'),
    "larger than the limit": changed() + " " * 10_000_000,
    "not well-formed": changed()[:-20],
    "SBML": "<html></html>",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_element(read, cause):
    with pytest.raises(kb.InputError, match=cause):
        read(REFUSED[cause])


def test_a_long_sum_is_no_deep_nesting(read):
    assert read(with_rate("A*A").replace("<times/>", "<plus/>" + "<ci>A</ci>" * 400)).states
    assert quantity_of(parsed(" + ".join(["1"] * 400), "It")) == 400


def test_without_the_extra_there_is_a_message(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(kb.InputError, match='the extra "petab"'):
        read(changed())


NUMBERS = st.floats(0.5, 3).map(lambda value: (f"{value:.2f}", round(value, 2)))
FORMS = {
    "({} + {})": lambda a, b: a + b,
    "abs({} - {} - 9)": lambda a, b: abs(a - b - 9),
    "({} / {})": lambda a, b: a / b,
    "exp(-{}^2 / 99) * {}": lambda a, b: math.exp(-(a**2) / 99) * b,
    "ln(2 + {} * {})": lambda a, b: math.log(2 + a * b),
    "sqrt(max({}, {}))": lambda a, b: math.sqrt(max(a, b)),
    "piecewise(2, {} < 1.005 && 1 != 2, log10(10 + {}))": lambda a, b: 2 if a < 1.005 else math.log10(10 + b),
}


def combined(parts):
    return st.builds(
        lambda form, a, b: (f"({form.format(a[0], b[0])})", FORMS[form](a[1], b[1])),
        st.sampled_from([*FORMS]),
        parts,
        parts,
    )


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.recursive(NUMBERS, combined, max_leaves=6))
def test_any_formula_has_pythons_value_as_text_and_as_mathml(case):
    text, value = case
    assert quantity_of(parsed(text, "It")) == pytest.approx(value)
    assert quantity_of(MathML(libsbml, {}).formula(libsbml.parseL3Formula(text), "It")) == pytest.approx(value)
