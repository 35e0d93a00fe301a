import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuicwf.errors import InputError
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System
from tests.system.full_grid import potential_of

GRIDS = {"a": (0.3, 1.1, 3), "b": (1.4, 2.0, 4), "c": (-0.9, -0.2, 5), "d": (2.1, 2.7, 2)}
PARTICLES = {name: Particle(grid) for name, grid in GRIDS.items()}
MESH = dict(zip(GRIDS, np.meshgrid(*(np.linspace(*g) for g in GRIDS.values()), indexing="ij"), strict=True))


def assert_splits_faithfully(text):
    expected = eval(text, {**MESH, "exp": np.exp, "sin": np.sin, "sqrt": np.sqrt}) + 0 * MESH["a"]
    bound = 1e-11 * max(1, np.abs(expected).max())
    np.testing.assert_allclose(potential_of(System(PARTICLES, text)), expected, rtol=0, atol=bound)


@pytest.mark.parametrize(
    "text",
    [
        "3",
        "1 + a - b**2 + 1/sqrt((d - a)**2 + 1)",
        "-(a**2 + b**2 - (c**2 - 2))/2",
        "0.3*(a*b + c*b - 2*(c*d - sin(a - d)))",
        "a*sin(b)*exp(c)/d",
        "(a + b)*(c - d)",
        "(a + b + c)**2",
        "(a - 2*b + c)**3*d",
        "((a + b)/2 - c)**2",
        "(-(a + b + c))**3",
        "((a - b)**2)**2*c",
        "c/(1/(a + b))",
        "1/(a*b*c)",
        "(a*b/c)**-2",
        "(a + b + c)/d/2",
        "(a < 1)*(b < 1.7)*(c > -0.5)",
        "(a - b)**2*sin(a)/(a + b)",
    ],
)
def test_the_split_operator_equals_the_formula(text):
    assert_splits_faithfully(text)


def polynomials():
    def grow(inner):
        binary = st.tuples(inner, st.sampled_from([" + ", " - ", "*"]), inner).map("".join)
        return st.one_of(binary, binary.map("({})".format), inner.map("-{}/b".format))

    leaves = ["a", "b", "c", "d", "0.7", "sin(a)", "(a - c)**2", "(b + c - d)"]
    return st.recursive(st.sampled_from(leaves), grow, max_leaves=6)


@settings(max_examples=80, derandomize=True, database=None, deadline=None)
@given(polynomials())
def test_any_polynomial_in_one_body_functions_splits(text):
    assert_splits_faithfully(text)


def test_each_term_goes_where_it_is_cheapest():
    potential = System(PARTICLES, "2*(1 + a + b*c + sin(d - a)) + a*b*d + c**2*b").potential
    assert potential.constant == 2
    assert list(potential.one_body) == ["a"]
    assert {names: table.shape for names, table in potential.pairs.items()} == {("a", "d"): (3, 2)}
    assert {tuple(term.factors): term.rank for term in potential.products} == {
        ("b", "c"): 2,
        ("a", "b", "d"): 1,
    }


def test_a_long_chain_never_builds_the_full_grid():
    names = [f"x{k}" for k in range(12)]
    text = f"({' + '.join(f'{x}**2' for x in names)})/2 + {'*'.join(names)}"
    potential = System(dict.fromkeys(names, Particle((-6, 6, 40))), text).potential
    assert [table.shape for table in potential.products[0].tables.values()] == [(1, 40)] * 12
    np.testing.assert_allclose(potential.one_body["x11"], np.linspace(-6, 6, 40) ** 2 / 2)


@pytest.mark.parametrize("term", ["sqrt(a + b + c)", "c*sin(a - b)", "1/(a + b + c)", "(a + b + c)**1.5"])
def test_a_true_three_body_term_is_quoted(term):
    with pytest.raises(InputError, match="ties 3 particles") as error:
        System(PARTICLES, f"a**2 + {term} + d")
    assert f"`{term}`" in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"), [("(a + b + c + d)**8", "over 20000 terms"), ("(a + b + c)**9", "powers up to 8")]
)
def test_an_expansion_without_end_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        System(PARTICLES, text)
