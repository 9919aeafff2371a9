"""Terms are read as mathematics, and nothing else in them is read at all."""

import math
import types

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import kbinn_tf as kb
from kbinn_tf.discovery.expressions import NUMPY, parse
from kbinn_tf.discovery.library import candidates_of

KNOWN = {"x": ["x", "lambda"], "u": ["µ"], "p": ["width"]}
VALUES = {"x": {"x": 0.7, "lambda": -1.3}, "u": {"µ": 2.1}, "p": {"width": 0.4}, "t": 1.9}
SEEDED = settings(derandomize=True, deadline=None, max_examples=200, database=None)


def extended(parts):
    """Text with its value, which is worked out beside it."""
    binary = {"+": np.add, "-": np.subtract, "*": np.multiply}
    unary = {"sin": math.sin, "tanh": math.tanh, "abs": abs, "atan": math.atan, "-": np.negative}
    return st.one_of(
        st.builds(
            lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", binary[sign](a[1], b[1])),
            parts,
            st.sampled_from(list(binary)),
            parts,
        ),
        st.builds(lambda name, a: (f"({name}({a[0]}))", unary[name](a[1])), st.sampled_from(list(unary)), parts),
        st.builds(lambda a: (f"({a[0]}**2/2.5e0)", a[1] ** 2 / 2.5), parts),
        st.builds(lambda a, b: (f"max({a[0]},{b[0]})", max(a[1], b[1])), parts, parts),
    )


LEAVES = [
    ("x", 0.7),
    ("lambda", -1.3),
    ("µ", 2.1),
    ("width", 0.4),
    ("t", 1.9),
    ("3", 3.0),
    (".5", 0.5),
    ("pi", math.pi),
]


@SEEDED
@given(st.recursive(st.sampled_from(LEAVES), extended, max_leaves=6).filter(lambda each: len(each[0]) < 90))
def test_a_formula_has_its_value_and_so_has_its_python(formula):
    tree = parse(formula[0], KNOWN)
    assert tree.evaluate(VALUES, NUMPY, float) == pytest.approx(formula[1])

    class Named(dict):
        __getattr__ = dict.__getitem__

    names = {kind: Named(VALUES[kind]) for kind in "xup"} | {"t": 1.9, "tf": types.SimpleNamespace(math=NUMPY)}
    assert eval(tree.source(), names) == pytest.approx(formula[1])


WORDS = [
    "x",
    "sin",
    "(",
    ")",
    "*",
    "**",
    "-",
    ".",
    ",",
    " ",
    "9",
    "1e999",
    "1j",
    "_0",
    "if",
    "__class__",
    "'",
    "[",
    "\n",
    "²",
]


@SEEDED
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=12).map("".join))
def test_any_text_is_a_formula_or_an_input_error(text):
    try:
        tree = parse(text, KNOWN)
    except kb.InputError:
        return
    with np.errstate(all="ignore"):
        assert np.isreal(tree.evaluate(VALUES, NUMPY, np.float64))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('__import__("os").mkdir("ran")', "character"),
        ("open(x)", "no known function"),
        ("x.real", "no formula"),
        ("widht*x", 'Did you mean "width"'),
        ("x^2", r"x\*\*2"),
        ("2x", "cannot be read"),
        ("", "cannot be read"),
        ("sin(x, x)", "Give it 1"),
        ("x*9**9**9**9", "not finite"),
        ("x+" * 150 + "x", "the limit is 200"),
        ("sin(" * 25 + "x" + ")" * 25, "nests more than 20"),
        (3, "no text"),
    ],
)
def test_refuses(text, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(kb.InputError, match=cause):
        parse(text, KNOWN)
    assert not list(tmp_path.iterdir())


def test_monomials():
    assert kb.polynomials(["x", "y"], 2) == ["1", "x", "y", "x**2", "x*y", "y**2"]
    assert len(set(kb.polynomials(list("abcd"), 3))) == math.comb(7, 3)
    assert [parse(each, KNOWN).degree for each in ("1", "x*width", "x**2*µ", "x*abs(x)", "tanh(x/width)")] == [
        0,
        1,
        3,
        2,
        1,
    ]
    with pytest.raises(kb.InputError, match="limit"):
        kb.polynomials(list("abcdef"), 10**9)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"y": ["x"]}, "no state"),
        (["x"], "by state"),
        ({"x": []}, "no candidate"),
        ({"x": ["x", "x"]}, "twice"),
        ({"x": (f"x**{power}" for power in range(10**9))}, "the limit is 200"),
    ],
)
def test_refuses_a_library(terms, cause):
    system = kb.System("s", [kb.State("x")], [], lambda x, u, p, t: {"x": 0.0}, [kb.Output("x")])
    with pytest.raises(kb.InputError, match=cause):
        candidates_of(system, terms)
