import cmath
import contextlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuicwf.errors import InputError
from gpuicwf.formula.functions import FUNCTIONS
from gpuicwf.formula.parser import parse

quick = settings(max_examples=150, derandomize=True, database=None, deadline=None)
WORDS = ["sum(", "where(", "gamma(", " eV", " fs", "Å", " cm-1", "1d3", "1e308", "0", "**", "k", "\u2212"]


def value(text, **variables):
    arrays = {name: np.asarray(x, dtype=float) for name, x in variables.items()}
    return parse(text, list(arrays), {"k": 3.0}, "the test").evaluate(arrays)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3", 7),
        ("1 - 2 - 3", -4),
        ("8/4/2", 1),
        ("8/4*2", 4),
        ("-2**2", -4),
        ("-2^2", -4),
        ("1 + 2^3*2", 17),
        ("2**3**2", 512),
        ("2**-1*4", 2),
        ("(-2)**3", -8),
        ("1 - -+2", 3),
        ("1.e1 + .5 + 2E-1", 10.7),
        ("2j*1j", -2),
        ("1 +\n\t k", 4),
        ("1 + 1 < 3", 1),
        ("3 > 2 > 1", 1),
        ("1 < 3 < 2", 0),
        ("(1 < 2) + (1 <= 1) - (2 != 2) + (2 == 2) + (1 >= 2)", 3),
        ("\u22122 \u00d7 k\u00b2 \u2013 2\u207b\u00b9", -18.5),
        ("1d-4 + 2.5D2", 250.0001),
        ("SQRT(4)\u00a0* Cos(PI)\u200b", -2),
        ("where(k > 2, pi, 1/0)", math.pi),
    ],
)
def test_precedence_is_pythons(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-15)


def formulas():
    def grow(inner):
        operators = st.sampled_from([" + ", " - ", "*", "*-"])
        return st.one_of(
            st.tuples(inner, operators, inner).map("".join),
            *(inner.map(shape.format) for shape in ("({})", "-{}", "sin({})", "({})**2", "{}/x", "{}/2**y")),
        )

    return st.recursive(st.sampled_from(["x", "y", "2", "0.3"]), grow, max_leaves=8)


@quick
@given(formulas())
def test_random_formulas_agree_with_python(text):
    expected = eval(text, {"x": 0.7, "y": -1.3, "sin": math.sin})
    assert value(text, x=0.7, y=-1.3) == pytest.approx(expected, rel=1e-9, abs=1e-11)


@quick
@given(st.lists(st.sampled_from([*"x1.e+-*/^(),<= ", "sin(", "min(", "1j", "²", "'", *WORDS]), max_size=12))
def test_any_text_gives_a_number_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        assert value("".join(pieces), x=0.5).dtype.kind in "fc"


REFERENCES = {
    "abs": abs,
    "ln": math.log,
    "sign": lambda x: 1,
    "real": lambda x: x,
    "conj": lambda x: x,
    "imag": lambda x: 0,
    "erfcx": lambda x: math.exp(x * x) * math.erfc(x),
    "sec": lambda x: 1 / math.cos(x),
    "csc": lambda x: 1 / math.sin(x),
    "cot": lambda x: 1 / math.tan(x),
    "sech": lambda x: 1 / math.cosh(x),
    "csch": lambda x: 1 / math.sinh(x),
    "coth": lambda x: 1 / math.tanh(x),
    "mod": lambda x, y: x % y,
    "min": min,
    "minimum": min,
    "max": max,
    "maximum": max,
    "where": lambda condition, then, otherwise: then,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_the_one_it_names(name):
    arguments = [1.6 if name.endswith("cosh") else 0.6, 0.25, 4.0][: FUNCTIONS[name][1]]
    reference = REFERENCES.get(name) or getattr(math, name.replace("arc", "a"))
    assert value(f"{name}({', '.join(map(str, arguments))})") == pytest.approx(reference(*arguments))


def test_complex_arguments_keep_their_phase():
    assert value("exp(1j*x) + sin(1j*x)", x=0.4) == pytest.approx(cmath.exp(0.4j) + 1j * math.sinh(0.4))


def test_whole_quotients_are_exact():
    assert value("floor(x/49)", x=49) == 1
    assert value("(-2)**(98/49)") == 4


def test_rounding_does_not_decide_a_comparison():
    x = np.arange(101) / 10
    inside = value("abs(x - y) <= 0.1", x=x[:, None], y=x)
    np.testing.assert_array_equal(inside, np.eye(101) + np.eye(101, k=1) + np.eye(101, k=-1))


def test_a_small_number_beside_an_exact_zero_survives():
    assert value("(x - y)**2 + 1e-30", x=10, y=10) == 1e-30


def test_an_undefined_condition_picks_no_branch():
    assert np.isnan(value("where(sqrt(x), 1, 2)", x=-1))
    assert np.isnan(value("sqrt(x) > 0", x=-1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "is empty"),
        ("2x", r"operator such as \* is missing at `x`"),
        ("0,5*x", "comma in a number"),
        ("sqrt(0,5)", "decimals with a point"),
        ("1e999", "beyond"),
        ("x**9**9**9", "exponent"),
        ("pow(x, -1001)", "exponent"),
        ("x\x1b[2J", r"unexpected `\\x1b`"),
        ("(x + 1)(x)", "operator such as"),
        ("(x + 1", r"`\)` is missing"),
        ("x + 1)", r"unexpected `\)`"),
        ("x +", "is missing after `x \\+`"),
        ("x // 2", "is missing at `/ 2`"),
        ("x % 2", "unexpected `%`"),
        ("x = 2", "unexpected `=`"),
        ("sqr(x)", "Did you mean 'sqrt'"),
        ("X", "Did you mean 'x'"),
        ("x.y", "Unknown name"),
        ("sin(x, x)", "must have 1 argument"),
        ("(" * 500 + "x" + ")" * 500, "nesting"),
        ("-" * 500 + "x", "nesting"),
        ("1j < x", "complex"),
        ("max(1j, x)", "complex"),
        ("floor(1j)", "complex"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_formula_says_what_is_wrong(text, message):
    with pytest.raises(InputError, match=message):
        value(text, x=1)


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "__import__('os').mkdir('made')", "x.__class__", "[x][0]", "lambda: 1"]
)
def test_python_is_never_executed(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError):
        value(text, x=1)
    assert not list(tmp_path.iterdir())


def test_a_fortran_exponent_that_could_be_a_product_is_refused():
    with pytest.raises(InputError, match="could be an exponent"):
        value("2d-4", d=1)
