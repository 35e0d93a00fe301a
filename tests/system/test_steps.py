"""Steps, cusps and walls converge to the continuum's closed forms, wherever they lie between the points."""

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ai_zeros, erfc, jn_zeros

import gpuicwf as gw
from gpuicwf.jobs import run_job
from tests.system.full_grid import potential_of, written_out

pytestmark = pytest.mark.filterwarnings("ignore:The grid is too coarse")


def levels(potential, grid, count=1, method=None, **keywords):
    system = gw.System({"x": gw.Particle(grid=grid)}, potential, **keywords)
    return gw.eigenstates(system, count, method=method or gw.Exact(), backend="numpy").energy


def square_well(depth, half, count):
    top = np.sqrt(2 * depth)
    roots = (
        brentq(lambda k, n=n: k * half + np.arcsin(k / top) - n * np.pi / 2, 0, top)
        for n in range(1, count + 1)
    )
    return np.array([*roots]) ** 2 / 2


def box(width, count):
    return (np.arange(1, count + 1) * np.pi / width) ** 2 / 2


@pytest.mark.parametrize("half", [2, 2.013, 2.05, 2.091])
@pytest.mark.parametrize("depth", [5, 40, 70, 1e3, 1e6, 1e18])
def test_a_square_well_of_any_depth_has_its_levels(depth, half):
    found = levels(f"{depth}*(abs(x) > {half})", (-6, 6, 121), 2)
    np.testing.assert_allclose(found, square_well(depth, half, 2), rtol=1e-3)


def test_whether_a_step_includes_its_end_changes_nothing():
    strict, loose = (levels(f"-5*(abs(x) {sign} 1)", (-10, 10, 201), 2) for sign in ("<", "<="))
    np.testing.assert_allclose(strict, loose, rtol=1e-8)


def test_a_step_converges_as_the_cube_of_the_spacing():
    coarse, fine = (levels("5*(abs(x) > 1)", (-8, 8, n))[0] - square_well(5, 1, 1)[0] for n in (161, 321))
    assert 6 < coarse / fine < 12


@pytest.mark.parametrize(
    "potential", ["abs(x)", "abs(x - 0.123)", "max(x, -x)", "sqrt(x**2)", "x*sign(x)", lambda x: abs(x - 0.3)]
)
def test_a_cusp_gives_the_zero_of_airys_derivative(potential):
    # Point values err by 1e-3.
    assert levels(potential, (-10, 10, 161))[0] == pytest.approx(-ai_zeros(1)[1][0] / 2 ** (1 / 3), abs=1e-6)


def test_a_square_well_far_thinner_than_a_cell_binds_like_a_delta_function():
    assert levels("-1e5*(abs(x - 0.33) < 5e-6)", (-10, 10, 401))[0] == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize(
    "method", [gw.Exact(), gw.Static(), gw.HartreeFock(), gw.Auto()], ids=lambda m: m.kind
)
@pytest.mark.parametrize(
    ("potential", "grid"),
    [
        ("where((x < 0) + (x > 10), inf, 0)", (-1, 11, 100)),
        ("inf*((x < 0) + (x > 10))", (0, 10, 101)),
        ("1e18*(abs(x - 5) > 5)", (-1, 11, 121)),
        (lambda x: np.where(abs(x - 5) > 5, np.inf, 0), (-1, 11, 100)),
    ],
)
def test_infinite_walls_make_a_box_without_a_warning(potential, grid, method):
    count = 1 if method.kind == "hartree-fock" else 3
    np.testing.assert_allclose(levels(potential, grid, count, method), box(10, count), rtol=2e-4)


def test_a_parameter_may_be_infinite_in_a_job(tmp_path):
    job = tmp_path / "box.toml"
    job.write_text(
        '[parameters]\nwall = inf\n[particles.x]\ngrid = [-1, 11, 121]\n[task]\nkind = "eigenstates"\n'
        '[hamiltonian]\npotential = "wall*((x < 0) + (x > 10))"\n'
    )
    run_job(job, backend="numpy").save(tmp_path / "box.json")
    assert gw.load(tmp_path / "box.json").energy == pytest.approx(box(10, 1), rel=1e-4)


def test_a_parameter_of_the_users_named_inf_wins():
    assert levels("inf*x**2/2", (-6, 6, 48), parameters={"inf": 4})[0] == pytest.approx(1)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"potential": "-inf*(x > 1)"}, "no lowest state"),
        ({"potential": "inf*(x > -9)"}, "a wall at every point"),
        ({"potential": "x**2", "field": "inf*t"}, "only a wall"),
        ({"potential": "x**2", "field": "w*t", "parameters": {"w": np.inf}}, "only a wall"),
        ({"potential": lambda x: 1 / x**2}, "no finite value"),
    ],
)
def test_infinity_is_refused_where_it_is_no_wall(keywords, message):
    with pytest.raises(gw.InputError, match=message):
        _ = gw.System({"x": gw.Particle(grid=(-2, 2, 21))}, **keywords).potential


@pytest.mark.parametrize(
    ("potential", "energy"),
    [
        ("inf*(r.x**2 + r.y**2 > 1)", jn_zeros(0, 1)[0] ** 2 / 2),
        ("inf*(max(abs(r.x), abs(r.y)) > 1)", np.pi**2 / 4),
    ],
)
@pytest.mark.parametrize("points", [24, 37])
def test_a_billiard_has_its_lowest_level(potential, energy, points):
    # Point values err by 5 %.
    system = gw.System({"r": gw.Particle(grid=[(-1.3, 1.3, points)] * 2)}, potential)
    assert gw.eigenstates(system, method=gw.Exact(), backend="numpy").energy[0] == pytest.approx(
        energy, rel=4e-3
    )


def test_hard_rods_in_a_box_are_free_fermions_in_a_shorter_one():
    rods = gw.Particle(grid=(-0.3, 5.3, 48), count=2, statistics="bosons")
    system = gw.System({"x": rods}, "sum(inf*(abs(x - 2.5) > 2.5)) + sum_pairs(inf*(abs(x - x') < 0.73))")
    energy = gw.eigenstates(system, method=gw.Exact(), backend="numpy").energy[0]
    assert energy == pytest.approx(box(5 - 0.73, 2).sum(), rel=3e-3)


def test_a_pairs_cusp_is_integrated_and_stays_symmetric():
    system = gw.System(dict.fromkeys("ab", gw.Particle(grid=(-7, 7, 57))), "abs(a - b)")
    table, weights = system.potential.pairs["a", "b"], np.exp(-(np.linspace(-7, 7, 57) ** 2)) / 4 / np.pi**0.5
    np.testing.assert_allclose(table, table.T, atol=1e-8)
    # Point values err by 4e-3.
    assert weights @ table @ weights == pytest.approx((2 / np.pi) ** 0.5, abs=1e-6)


@pytest.mark.parametrize("edge", [0.5, 0.57])
def test_the_probability_beyond_a_point_is_the_continuums(edge):
    system = gw.System(dict.fromkeys("ab", gw.Particle(grid=(-8, 8, 65))), "(a**2 + b**2)/2")
    observe = {"one": f"a > {edge}", "both": f"(a > {edge})*(b >= {edge})"}
    result = gw.eigenstates(system, observe=observe, method=gw.Exact(), backend="numpy")
    assert result["one"][0] == pytest.approx(erfc(edge) / 2, abs=1e-5)
    assert result["both"][0] == pytest.approx(erfc(edge) ** 2 / 4, abs=1e-5)


@pytest.mark.parametrize(
    "potential",
    [
        "-1/sqrt(a**2 + 0.1) + 1/sqrt((a - b)**2 + 1)",
        "erf(abs(a - b))/abs(a - b) + 1/abs(b - 9)",
        "-exp(-a**2/1e-4) + (b == 0)",
        lambda a, b: np.exp(-((a - b) ** 2)),
    ],
)
def test_a_smooth_potential_keeps_its_point_values(potential):
    system = gw.System(dict.fromkeys("ab", gw.Particle(grid=(-5, 5, 41))), potential)
    np.testing.assert_array_equal(written_out(system.potential, system), potential_of(system))


def test_a_run_that_began_with_point_values_goes_on_with_them(tmp_path):
    system = gw.System({"x": gw.Particle(grid=(-20, 20, 161), charge=1)}, "2*(abs(x) < 1)", field="0.01*t")
    asked = {"until": 4, "observe": {"beyond": "x > 1"}, "method": gw.Exact(), "backend": "numpy"}
    asked["initial"] = {"x": "exp(-(x + 5)**2/4 + 1.5j*x)"}

    def stop(stages, share):
        if stages.endswith("propagating") and share and share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gw.evolve(system.sampled(), **asked, checkpoint=tmp_path / "run", checkpoint_every=0, progress=stop)
    resumed = gw.evolve(system, **asked, checkpoint=tmp_path / "run", resume=True)
    unbroken, integrated = (gw.evolve(own, **asked)["beyond"][-1] for own in (system.sampled(), system))
    assert resumed["beyond"][-1] == pytest.approx(unbroken, abs=1e-5)
    assert 0.01 < abs(unbroken - integrated) < 3 * resumed.meta["grid_error"]["beyond"]
