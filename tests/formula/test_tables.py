import contextlib
import io
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import gpuicwf as gw
from gpuicwf import InputError, Particle, System
from gpuicwf.formula.columns import read_columns
from tests.system.full_grid import potential_of

quick = settings(
    max_examples=150, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
# A cubic spline reproduces x³, between its points too.
CUBE = "-1.5,-3.375\n-0.5,-0.125\n0,0\n1,1\n2.5,15.625\n"
X = np.linspace(-1, 2, 8)


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(content, **options):
    if isinstance(content, np.ndarray):
        np.save(buffer := io.BytesIO(), content)
        content = buffer.getvalue()
    Path("table").write_bytes(content.encode() if isinstance(content, str) else content)
    return {"V": {"file": "table", **options}}


def tabulated(content, formula="V(x)", **options):
    return potential_of(System({"x": Particle((-1, 2, 8))}, formula, parameters=saved(content, **options)))


def with_commas(separator):
    return CUBE.replace(",", separator).replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        CUBE,
        "Scan 3 of 2024, final\n\n# by a program\nx,V\n" + CUBE.replace("\n", "\n,\n") + "End of data\n",
        "5\n" + CUBE.replace(",", " \t ").replace("\n", "  # checked\n"),
        "sep=;\nx;V\n" + with_commas(";"),
        with_commas("\t"),
        with_commas("  "),
        "\n".join(f'"{line}"' for line in with_commas('","').split()),
        "\n".join(CUBE.split()[::-1] + CUBE.split()[:2]),
        CUBE.replace("-", "\u2212").replace("15.625", "1.5625D+01").replace(",", ", "),
        CUBE.replace("\n", ",a remark,\r"),
        CUBE.replace("\n", "\r\n").encode("utf-16"),
        CUBE.encode("utf-16-le"),
        CUBE.encode("utf-8-sig"),
        ("Größe\n" + CUBE).encode("cp1252"),
        np.loadtxt(io.StringIO(CUBE), delimiter=","),
    ],
    ids=range(15),
)
def test_a_table_reads_the_same_however_it_was_saved(content):
    np.testing.assert_allclose(tabulated(content), X**3, atol=1e-13)


def test_columns_are_chosen_by_heading_or_number():
    text = "n,x,V,W\n" + "".join(f"{n},{x},{x**3},{x**2}\n" for n, x in enumerate(range(-2, 4)))
    np.testing.assert_allclose(tabulated(text, columns=["X", "W"]), X**2, atol=1e-13)
    np.testing.assert_allclose(tabulated(text, columns=[2, 3]), X**3, atol=1e-13)


def test_units_convert_both_columns():
    expected = (0.52917721 * X) ** 3 / 27.211386246
    np.testing.assert_allclose(tabulated("R (Å),E (eV)\n" + CUBE, units=["Å", "eV"]), expected, rtol=1e-8)


def test_values_alone_lie_on_their_own_grid():
    values = np.linspace(-2, 2, 9) ** 3
    for content in (values, "\n".join(map(str, values))):
        np.testing.assert_allclose(tabulated(content, grid=[-2, 2, 9]), X**3, atol=1e-13)


def test_linear_interpolation_and_a_value_outside():
    found = tabulated("0 0\n1 1\n1.5 0\n", interpolation="linear", outside=7)
    np.testing.assert_allclose(found, np.interp(X, [0, 1, 1.5], [0, 1, 0], left=7, right=7))


def test_a_limit_is_taken_at_the_end_of_a_table():
    np.testing.assert_allclose(tabulated("-1 0\n2 3\n", "V(x)/(x + 1)"), 1)


def test_shuffled_rows_fill_a_surface():
    rows = np.array([(a, b, a**3 * b + b**2) for a in (-1, 0, 0.7, 2) for b in (0, 1, 3)])
    parameters = saved(np.random.default_rng(0).permutation(rows))
    system = System({"a": Particle((-1, 2, 8)), "b": Particle((0, 2, 3))}, "V(a, b)", parameters=parameters)
    np.testing.assert_allclose(
        potential_of(system), np.outer(X**3, [0, 1, 2]) + np.array([0, 1, 4]), atol=1e-13
    )


def test_a_tabulated_packet_in_a_tabulated_well_and_field_follows_newton():
    x, t = np.linspace(-9, 9, 901), np.linspace(0, 3, 31)
    np.savetxt("well.dat", np.c_[x, x**2 / 2])
    np.savetxt("field.csv", np.c_[t, 0.1 * t], delimiter=",")
    np.savetxt("packet.txt", np.c_[x, np.exp(-(x**2) / 2 + 0.5j * x)])
    tables = {"V": Path("well.dat"), "E": Path("field.csv"), "psi": Path("packet.txt")}
    system = System({"x": Particle((-8, 8, 50), charge=1)}, "V(x)", field="E(t)", parameters=tables)
    result = gw.evolve(system, {"x": "psi(x)"}, until=3, observe={"mean": "x"}, method=gw.Exact())
    assert result.mean[-1] == pytest.approx(0.5 * np.sin(3) + 0.1 * (3 - np.sin(3)), abs=1e-5)
    assert len(result.meta["job"]["parameters"]["V"]["sha256"]) == 64
    with pytest.raises(InputError, match="covers 0 to 3, and is needed at 4"):
        gw.evolve(system, until=4, method=gw.Exact())


def test_a_system_carries_its_tables_and_units_to_another_process():
    parameters = saved(CUBE) | {"f": np.cos, "E": "1 eV"}
    system = System({"x": Particle((-1, 2, 8), count=1)}, "sum(V(x) + f(x))", parameters=parameters)
    Path("table").unlink()
    sent = pickle.loads(pickle.dumps(system)).with_field("V(t)")
    np.testing.assert_allclose(potential_of(sent), X**3 + np.cos(X))
    with pytest.raises(InputError, match="measures energy"):
        sent.with_field("E")


def test_a_rough_tabulated_field_is_cut_at_its_rows():
    rows = np.c_[np.arange(200.0), np.random.default_rng(0).normal(size=200)]
    parameters = saved(rows, interpolation="linear")
    field = System({"x": Particle((0, 1, 2))}, field="V(t + 0.5)", parameters=parameters).field
    np.testing.assert_allclose([s.stop for s in field.stretches(100.0)], [*np.arange(0.5, 100), 100])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("0,0\n1,1\n3,2\n", {}, "covers 0 to 3, and is needed at -1"),
        (CUBE.replace("1,1", "1,l"), {}, "line 4: `1,l`"),
        (CUBE.replace("1,1", "1,"), {}, "line 4"),
        (CUBE.replace("-3.375", "NaN"), {}, "line 1"),
        (CUBE.replace("15.625", "#DIV/0!"), {}, "line 5"),
        (CUBE.replace("15.625", "15,625"), {}, "line 5"),
        (CUBE.replace("15.625", "1e999"), {}, "line 5: .*beyond"),
        (with_commas(";").replace("2,5", "2.5"), {}, "line 5: .*decimal mark"),
        ("-2\t1,500\n3\t2,250\n", {}, "line 1: .*decimals or thousands"),
        (CUBE.replace("-1.5,", "about -1.5,"), {}, "line 1"),
        ("energy,position\n" + CUBE, {}, "headed `position`"),
        (CUBE + "1,2\n", {}, "two different values at 1"),
        (CUBE.replace("\n", ",1\n").replace(",0,1", ",0,2"), {}, "rectangular mesh"),
        ("R (Å),E\n" + CUBE, {}, "mentions Å"),
        ("# x  E/eV\n" + CUBE, {}, "mentions eV"),
        (CUBE, {"units": ["fs", "eV"]}, "measures length, where time is needed"),
        (CUBE, {"units": ["Å", "fs"]}, "takes a unit of energy"),
        (CUBE, {"units": ["eV"]}, "must list 2"),
        (CUBE, {"columns": [1, 3]}, "no column 3"),
        (CUBE, {"colums": [1, 2]}, "Did you mean 'columns'"),
        (CUBE, {"file": "none.csv"}, "does not exist"),
        (CUBE, {"file": "."}, "not an ordinary file"),
        ("x,V\n", {}, "no rows of numbers"),
        (b"PK\3\4\0\0", {}, "not a text file"),
        (np.arange(5.0), {}, "say where they lie"),
        (np.arange(5.0), {"grid": [0, 1, 6]}, "its grid's shape"),
        (np.array([[0, np.nan], [1, 1]]), {}, "NaN"),
        (np.array([{}, {}]), {}, "holds objects"),
    ],
    ids=lambda given: given[:20] if isinstance(given, str) else "",
)
def test_a_bad_table_says_what_is_wrong(content, options, message):
    with pytest.raises(InputError, match=message):
        tabulated(content, **options)


@pytest.mark.parametrize(("mark", "value"), [(",", 1.5), (".", 1500)])
def test_a_stated_decimal_mark_settles_thousands(mark, value):
    np.testing.assert_allclose(tabulated("-2\t1,500\n3\t1,500\n", decimal=mark), value)


@quick
@example([(0.0, 0.0)] * 2, (", ", "."), "Run 3, 4 and 5\n", "{!r}")
@given(
    st.lists(st.tuples(*[st.floats(-1e300, 1e300)] * 2), min_size=2, max_size=6),
    st.sampled_from([(",", "."), (", ", "."), (" ", "."), ("\t", ","), (";", ","), (";", "."), ("  ", ",")]),
    st.sampled_from(["", "A title\n", "x y\n", "# 1 2\n", "Run 3, 4 and 5\n\n"]),
    st.sampled_from(["{!r}", "{:.17e}", "{:+.17E}"]),
)
def test_any_numbers_are_read_back_exactly_or_called_ambiguous(rows, marks, title, form):
    lines = [marks[0].join(form.format(x).replace(".", marks[1]) for x in row) for row in rows]
    try:
        found = read_columns(title + "\n".join(lines), "table").values
    except InputError as error:
        found = rows if "thousands" in str(error) else None
    np.testing.assert_array_equal(found, rows)


PIECES = [
    *'0123,;. \t\n\n"#-+eDj|x(',
    "1,2\n",
    "3,4\n",
    "-5,6\n",
    "1e308",
    "1.000",
    "\u2212",
    "\xa0",
    "nan",
    "\r",
]


@quick
@given(st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_gives_a_table_or_an_input_error(pieces):
    with contextlib.suppress(InputError):
        assert np.isfinite(tabulated("".join(pieces), outside=0)).all()


@quick
@given(st.integers(0, 159), st.binary(max_size=3), st.integers(0, 3))
def test_a_damaged_array_gives_a_table_or_an_input_error(place, inserted, removed):
    np.save(buffer := io.BytesIO(), np.array([[-2.0, 1], [3, 2]]))
    content = buffer.getvalue()
    with contextlib.suppress(InputError):
        assert np.isfinite(tabulated(content[:place] + inserted + content[place + removed :])).all()
