"""meta["grid_error"] against the continuum's values, with its warnings and their advice."""

import warnings

import numpy as np
import pytest

import gpuicwf as gw
from perf import grid_honesty

AMU, ANGSTROM, FEMTOSECOND = 1822.888486, 1.8897261, 41.341373


def quietly(verb, *arguments, backend="numpy", **keywords):
    with warnings.catch_warnings(action="ignore", category=gw.AccuracyWarning):
        return verb(*arguments, backend=backend, **keywords)


def line(potential, grid, **keywords):
    return gw.System({"x": gw.Particle(grid=grid, **keywords)}, potential)


def assert_honest(result, name, right):
    """Neither too little nor far too much is claimed, and an error that matters is warned of."""
    size = np.abs(right).max()
    error = np.abs(np.ravel(result[name])[-len(right) :] - right).max()
    claim = sum((result.meta[key] or {}).get(name, 0) for key in ("error_estimate", "grid_error"))
    assert error <= 3 * claim <= 3 * max(30 * error, 1e-2 * size)
    assert result.meta["warnings"] or error < 1e-3 * size


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static()], ids=lambda m: m.kind)
@pytest.mark.parametrize(
    ("potential", "grid", "right"),
    [
        ("-5*(abs(x) < 1)", (-10, 10, 201), [-4.2963926, -2.3120970]),
        ("x**2/2 - exp(-x**2/2e-4)/(0.01*sqrt(2*pi))", (-10, 10, 200), [-0.3294274]),
        ("x**2/2 - exp(-x**2/2e-4)/(0.01*sqrt(2*pi))", (-10, 10, 201), [-0.3294274]),
        ("x**2/2", (-9, 9, 15), [0.5]),
        ("x**2/2", (-2.5, 2.5, 60), [0.5, 1.5]),
        ("inf*(abs(x - 5) > 5)", (-1, 11, 121), (np.arange(1, 4) * np.pi / 10) ** 2 / 2),
    ],
)
def test_levels_on_a_line_say_how_far_off_they_are(potential, grid, right, method):
    assert_honest(quietly(gw.eigenstates, line(potential, grid), len(right), method=method), "energy", right)


def test_a_thin_well_far_from_the_state_is_seen_to_hide_a_lower_one():
    system = line("x**2/2 - 10*exp(-(x - 5.03)**2/2e-6)/(0.001*sqrt(2*pi))", (-8, 8, 81))
    # A δ function of strength g binds by g²/2.
    assert_honest(quietly(gw.eigenstates, system), "energy", [5.03**2 / 2 - 50])


def test_hydrogen_on_a_coarse_cube_is_warned_of():
    system = gw.System({"r": gw.Particle(grid=[(-10, 10, 30)] * 3)}, "-1/sqrt(r.x**2 + r.y**2 + r.z**2)")
    assert_honest(quietly(gw.eigenstates, system), "energy", [-0.5])


def test_a_spike_between_the_lines_of_a_plane_is_seen():
    spike = "0.1*exp(-(r.x**2 + r.y**2)/1e-4)/(1e-4*pi)"
    system = gw.System({"r": gw.Particle(grid=[(-6, 6, 32)] * 2)}, f"(r.x**2 + r.y**2)/2 + {spike}")
    result = quietly(gw.eigenstates, system)
    # To first order it adds its integral times the density there.
    assert result.meta["grid_error"]["energy"] == pytest.approx(0.1 / np.pi, rel=0.3)
    assert "sharp feature" in result.meta["warnings"][0]


def test_a_contact_force_thinner_than_the_spacing_is_seen(device):
    bosons = gw.Particle(grid=(-6, 6, 40), count=2, statistics="bosons")
    system = gw.System({"x": bosons}, "sum(x**2/2) + sum_pairs(0.2*exp(-(x - x')**2/1e-3)/sqrt(1e-3*pi))")
    # Busch and others, Found. Phys. 28, 549 (1998), for a δ function of strength 0.2.
    assert_honest(quietly(gw.eigenstates, system, backend="cupy"), "energy", [1.0754])


def test_a_square_barrier_has_its_transmission():
    system, start = line("2*(abs(x) < 1)", (-80, 80, 641)), {"x": "exp(-(x + 25)**2/64 + 1.5j*x)"}
    result = quietly(gw.evolve, system, start, until=32, observe={"through": "x > 1"})
    assert result["through"][-1] == pytest.approx(0.0228625, rel=5e-3)
    assert_honest(result, "through", [0.0228625])


@pytest.mark.parametrize("method", [gw.Exact(), gw.Relaxed(), gw.HartreeFock()], ids=lambda m: m.kind)
def test_a_packet_too_fast_for_its_grid_is_warned_of(method):
    system = line("0", (-10 * ANGSTROM, 10 * ANGSTROM, 256), mass=AMU)
    start = {"x": f"exp(-(x/{ANGSTROM})**2/2 + {AMU * 0.4 * ANGSTROM / FEMTOSECOND}j*x)"}
    result = quietly(gw.evolve, system, start, until="10 fs", observe={"mean": "x"}, method=method)
    assert_honest(result, "mean", [4 * ANGSTROM])
    assert "too coarse for the initial state along x" in result.meta["warnings"][0]


def test_a_kick_that_wraps_around_the_grids_momenta_is_warned_of():
    system = line("x**2/2", (-8, 8, 33), charge=-1)
    assert gw.spectrum(system, 1e-3, 40, (0, 2, 30), backend="numpy").meta["grid_error"]["absorption"] < 1e-4
    assert (
        "too coarse for the kick"
        in quietly(gw.spectrum, system, 4 * np.pi, 40, (0, 2, 30)).meta["warnings"][0]
    )


def test_a_spectrum_above_the_threshold_needs_an_absorber():
    def said(highest, **keywords):
        system = line("-1/sqrt(x**2 + 2)", (-30, 30, 151), charge=-1, **keywords)
        return quietly(gw.spectrum, system, 1e-4, 200, (0.6, highest, 40)).meta["warnings"]

    assert "absorber" in said(1.5)[0]
    assert not said(1.5, absorber=12)


@pytest.mark.parametrize(
    ("potential", "grid", "widen"),
    [
        ("0", (0, 10, 50), False),
        ("0.3*x", (0, 10, 50), False),
        ("1 - cos(x)", (-np.pi, np.pi, 50), False),
        ("x**2/2", (-2, 2, 50), True),
        ("(x - 6)**2/2", (-4, 4, 50), True),
        ("-1/cosh(x)**2", (-3, 3, 50), True),
    ],
)
def test_widening_is_advised_only_where_it_would_converge(potential, grid, widen):
    (said,) = (
        text for text in quietly(gw.eigenstates, line(potential, grid)).meta["warnings"] if "edge" in text
    )
    assert ("Widen the grid" in said) == widen
    assert ("If a box or a ring is meant" in said) != widen


SMOOTH = gw.System(
    {"a": gw.Particle(grid=(-8, 8, 48), charge=-1), "b": gw.Particle(grid=(-3, 3, 40), mass=100)},
    "a**2/2 + 2*b**2 + 0.3/sqrt((a - b)**2 + 2)",
)
START = {"a": "exp(-(a - 1)**2/2)", "b": {"level": 0}}
CALLS = {
    "eigenstates": ((1,), {"observe": {"square": "(a - b)**2"}}),
    "surfaces": (("b", (-1, 1, 3)), {}),
    "spectrum": ((1e-3, 10, (0, 2, 9)), {}),
    "evolve": ((START,), {"until": 1, "observe": {"mean": "a"}, "densities": ["a"], "autocorrelation": True}),
}


@pytest.mark.parametrize("verb", CALLS)
@pytest.mark.parametrize("kind", [gw.Auto, gw.Exact, gw.Static, gw.HartreeFock])
def test_a_smooth_job_is_quiet_and_each_array_has_a_small_figure(verb, kind, device):
    arguments, keywords = CALLS[verb]
    result = getattr(gw, verb)(SMOOTH, *arguments, **keywords, method=kind(), backend="cupy")
    errors = result.meta["grid_error"]
    assert set(errors) == {name for name in result if result.dimensions[name] != (name,)}
    assert all(0 <= error < 1e-3 * np.abs(result[name]).max() for name, error in errors.items())
    assert "Grid error: " in repr(result)


@pytest.mark.parametrize("kind", [gw.Dynamic, gw.Hermitian, gw.Relaxed, gw.Ehrenfest])
def test_moving_methods_have_the_figure_and_estimate_false_skips_it(kind):
    def error(estimate):
        method = kind(samples=8, estimate=estimate)
        return quietly(gw.evolve, SMOOTH, START, until=0.5, observe={"mean": "a"}, method=method).meta[
            "grid_error"
        ]

    assert 0 < error(True)["mean"] < 1e-3
    assert error(False) is None


def test_the_figure_follows_units_and_is_the_worst_of_a_scan():
    def system(points):
        return line("x**2/2", (-9, 9, points))

    coarse = quietly(gw.eigenstates, system(15))
    error = coarse.meta["grid_error"]["energy"]
    assert coarse.to_units("eV").meta["grid_error"]["energy"] == pytest.approx(27.211386 * error)
    scanned = quietly(gw.scan, gw.eigenstates, system, {"points": [40, 15]})
    assert scanned.meta["grid_error"]["energy"] == pytest.approx(error)


@pytest.mark.parametrize(("energy", "length"), [(1e-15, 1e6), (1e9, 1e-5)])
def test_the_figure_scales_with_the_system(energy, length):
    def error(e, a):
        potential = f"{e}*((x/{a})**2/9 - 5*(abs(x/{a}) < 1.03) + inf*(x > 2.1*{a}) + 1e3)"
        system = line(potential, (-8 * a, 4 * a, 70), mass=1 / (e * a**2))
        result = quietly(gw.eigenstates, system, 2, method=gw.Exact())
        return [*result.energy / e - 1e3, result.meta["grid_error"]["energy"] / e]

    np.testing.assert_allclose(error(energy, length), error(1, 1), rtol=1e-4)


def test_random_systems_are_within_three_estimates_of_the_continuum():
    """`python -m perf honesty` has many more."""
    ratios = [max(row.ratio for row in grid_honesty.rows(seed).values()) for seed in range(36)]
    assert np.mean(np.array(ratios) <= 3) >= 0.94
    assert np.median(ratios) > 0.03


@pytest.mark.parametrize(("potential", "right"), [("-1/x", [-1 / 2, -1 / 8]), ("1/x**2 - 1/x", [-1 / 8])])
def test_a_grid_that_ends_at_a_pole_needs_points_and_not_room(potential, right):
    result = quietly(gw.eigenstates, line(potential, (0.1, 60, 600)), len(right))
    assert_honest(result, "energy", right)
    assert not any("Widen" in text for text in result.meta["warnings"])


def test_an_arrays_step_could_lie_anywhere_in_its_cell_and_a_smooth_array_is_quiet():
    grid, x = (-10, 10, 201), np.linspace(-10, 10, 201)
    assert_honest(quietly(gw.eigenstates, line(-5.0 * (abs(x) < 1), grid)), "energy", [-4.2963926])
    assert (
        gw.eigenstates(line(-1 / np.cosh(x) ** 2, grid), backend="numpy").meta["grid_error"]["energy"] < 1e-6
    )


def test_a_steep_smooth_array_is_no_step():
    result = gw.eigenstates(line(np.linspace(-6, 6, 25) ** 2 / 2, (-6, 6, 25)), backend="numpy")
    assert abs(result.energy[0] - 0.5) < result.meta["grid_error"]["energy"] < 1e-5


def test_a_wall_that_is_smooth_on_paper_is_seen():
    system = line("1e6*(2 + tanh((x - 10)/1e-4) - tanh(x/1e-4))", (-1, 11, 120))
    assert_honest(quietly(gw.eigenstates, system), "energy", [np.pi**2 / 200])
