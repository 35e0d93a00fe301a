"""Every route of the exact method solves the same equation, within its accuracy, and says how well."""

import math
from functools import cache, partial

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import gpuicwf as gw
from gpuicwf.backend import Backend
from gpuicwf.linalg.integrators import Spectrum, faber_series
from gpuicwf.methods.exact import kinetic, planning, steps
from gpuicwf.methods.interface import Request, Work
from gpuicwf.states.grid import on_full_grid
from tests.memory import with_peak
from tests.tasks.resuming.runs import Counter, assert_same, interrupt

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning", "error:.*checkpoint")

EXACT = gw.Exact(estimate=False)
ON_THE_GRID = ["series", "simpson on the grid", "filon on the grid"]
ON_A_LINE = [*ON_THE_GRID, "simpson on levels", "filon on levels"]
# A field that is constant in pieces has an exact solution by three matrices.
PULSE, PIECES = "0.3*(t > 0.37)*(t < 1.21)", [(0.37, 0.0), (0.84, 0.3), (0.79, 0.0)]


@pytest.fixture
def taken(monkeypatch):
    """The names of the routes that are built."""
    names = []

    def build(name, *more):
        names.append(name)
        return planning.build(name, *more)

    monkeypatch.setattr(steps, "build", build)
    return names


@pytest.fixture
def only(monkeypatch, taken):
    """Leaves the plan no route but the one named, unless a run has outgrown that."""
    prices = planning.Plan.prices

    def chosen(name, *arguments):
        found = prices(*arguments)
        return (
            found
            if (taken and name not in found) or "highest wall" not in arguments[2]
            else {name: found[name]}
        )

    return lambda name: monkeypatch.setattr(planning.Plan, "prices", lambda *more: chosen(name, *more))


def line(potential, points=120, reach=6, field=None, absorber=0):
    particle = gw.Particle(grid=(-reach, reach, points), charge=1, absorber=absorber)
    wall = 1e5 * (math.pi * (points - 1) / (2 * reach)) ** 2 / 2
    return gw.System({"x": particle}, potential, field=field, parameters={"W": wall})


def plane(potential, field=None, absorber=0):
    particle = gw.Particle(grid=[(-5, 5, 21), (-5, 5, 20)], charge=1, absorber=absorber)
    return gw.System({"r": particle}, potential, field=field and [field, "0"], parameters={"W": 4e6})


def amplitudes(result, index=-1):
    state = result.wavefunction(index).amplitudes().ravel()
    return state / np.linalg.norm(state) * math.sqrt(result.norm[index])


def by_matrices(system, start):
    sizes = {name: particle.grid.size for name, particle in system.particles.items()}
    table, matrix = partial(on_full_grid, Backend(), sizes), np.zeros((1, 1))
    for particle in system.particles.values():
        for axis in particle.grid.axes:
            own = np.kron(np.eye(len(matrix)), axis.kinetic(particle.mass))
            matrix = np.kron(matrix, np.eye(axis.count)) + own
    matrix = matrix + np.diag(table(system.potential) - 1j * table(system.absorbers))
    for time, field in PIECES if system.field else [(2.0, 0.0)]:
        start = expm(-1j * time * (matrix - field * np.diag(table(system.dipoles()[0])))) @ start
    return start


def assert_solved(system, start, accuracy=1e-6, **how):
    method = gw.Exact(accuracy=accuracy, estimate=False)
    result = gw.evolve(system, start, until=2, every=0.5, keep=True, method=method, **how)
    error = np.linalg.norm(amplitudes(result) - by_matrices(system, amplitudes(result, 0)))
    # The matrices round in proportion to their walls.
    assert error < 2 * result.meta["error_estimate"]["state"] + 2e-8
    assert max(error, result.meta["error_estimate"]["state"]) < accuracy


@pytest.mark.parametrize("every", [3, 0.02])
@pytest.mark.parametrize("route", ON_A_LINE)
def test_a_driven_oscillator_stays_coherent_with_its_phase(route, every, only):
    only(route)
    system = line("x**2/2", 300, 10, field="0.2*sin(1.7*t)")
    result = gw.evolve(system, until=6, every=every, autocorrelation=True, observe={"x": "x"}, method=EXACT)

    def position(t):
        return 0.2 * (np.sin(1.7 * t) - 1.7 * np.sin(t)) / (1 - 1.7**2)

    momentum = 0.2 * 1.7 * (math.cos(1.7 * 6) - math.cos(6)) / (1 - 1.7**2)
    phase = quad(lambda t: 0.1 * math.sin(1.7 * t) * position(t), 0, 6)[0] - 3
    assert result.x == pytest.approx(position(result.time), abs=1e-6)
    overlap = np.exp(1j * phase - (position(6) ** 2 + momentum**2) / 4)
    assert result.autocorrelation[-1] == pytest.approx(overlap, abs=1e-6)


@pytest.mark.parametrize("route", ON_A_LINE)
@pytest.mark.parametrize(
    "potential", ["2*(abs(x - 4) < 0.5)", "W*(abs(x) > 4.5) + 1e4*(abs(x - 4.47) < 0.03)"]
)
def test_steps_and_walls_under_a_field(route, potential, only):
    only(route)
    system = line(potential, 280, field=PULSE)
    assert_solved(system, {"x": "exp(-x**2 + 1j*x)"}, 1e-4 if "levels" in route else 1e-5)


@pytest.mark.parametrize("route", ["series", "simpson on the grid", "simpson on levels"])
@pytest.mark.parametrize("field", [None, PULSE])
def test_an_absorber_beside_a_wall(route, field, only):
    only(route)
    system = line("W*(x < -4)", 300 if "levels" in route else 100, field=field, absorber=2)
    assert_solved(system, {"x": "exp(-(x - 1)**2 + 2j*x)"}, 1e-4)


@pytest.mark.parametrize("route", ["series", "simpson on the grid"])
def test_what_starts_inside_a_wall_keeps_its_phase(route, only):
    only(route)
    assert_solved(line("W*(abs(x) > 4.5)"), {"x": "exp(-x**2/3 + 2j*x)"})


@pytest.mark.parametrize("field", [None, PULSE])
@pytest.mark.parametrize(
    ("route", "potential"),
    [
        ("series", "2*(r.x**2 + r.y**2 < 1)"),
        ("series", "W*(r.x**2 + r.y**2 > 20) + 300*(abs(r.x**2 + r.y**2 - 19) < 1)"),
        ("split", "exp(-r.x**2 - r.y**2)"),
        ("split", "W*(max(abs(r.x), abs(r.y)) > 4.6)"),
    ],
)
def test_a_plane(route, potential, field, only):
    only(route)
    assert_solved(plane(potential, field), {"r": "exp(-r.x**2 - r.y**2 + 1j*r.x)"}, 1e-5)


@pytest.mark.parametrize("route", [*ON_THE_GRID, "split"])
@pytest.mark.parametrize("statistics", ["bosons", "fermions"])
def test_identical_particles_beside_another(route, statistics, only):
    only(route)
    particles = {"e": gw.Particle(grid=(-3, 3, 6), count=3, statistics=statistics, charge=1)}
    particles["y"] = gw.Particle(grid=(-1, 1, 2), mass=3)
    system = gw.System(particles, "sum(e**2/2 + 0.2*e*y) + sum_pairs(exp(-(e - e')**2))", field=PULSE)
    assert_solved(
        system, {f"e{k + 1}": f"exp(-(e{k + 1} - {k} + 1)**2)" for k in range(3)} | {"y": "1 + y/2"}
    )


def test_a_start_on_a_steep_slope_is_followed_or_called_out(only, monkeypatch):
    system, start = plane("(r.x**2 + r.y**2)**4"), {"r": "exp(-(r.x**2 + r.y**2)/2)"}
    assert_solved(system, start)
    only("series")
    monkeypatch.setattr(planning, "_PATIENCE", 0.0)
    monkeypatch.setattr(planning, "_DEAREST", 3.0)
    with pytest.warns(gw.AccuracyWarning, match="inside high walls"):
        result = gw.evolve(system, start, until=2, keep=True, method=EXACT)
    error = np.linalg.norm(amplitudes(result) - by_matrices(system, amplitudes(result, 0)))
    assert 1e-5 < error < result.meta["error_estimate"]["state"]


def test_a_basis_of_levels_grows_when_the_state_leaves_it(only, taken, monkeypatch):
    only("simpson on levels")
    monkeypatch.setattr(planning.Plan, "_levels", lambda _: 20)
    assert_solved(line("x**2/2", 300, 12), {"x": "exp(-(x - 1)**2)"})
    assert len(taken) > 1 == len(set(taken))


def test_a_route_whose_steps_collapse_is_left(taken, monkeypatch):
    monkeypatch.setattr(planning.Plan, "first_step", lambda *_: 1.0)
    assert_solved(plane("W*(r.x**2 + r.y**2 > 12)", absorber=1.5), {"r": "exp(-2*r.x**2 - 2*r.y**2)"}, 1e-5)
    assert taken[0] == "split" != taken[-1]


def test_walls_and_constants_cost_no_steps():
    def count(potential):
        system = line(potential, 300, field="0.05*sin(0.8*t)")
        return gw.evolve(system, {"x": "exp(-x**2)"}, until=10, method=EXACT).meta["steps"]

    free = count("x**2/2")
    assert count("x**2/2 + 1e9") == free
    assert count("W*(abs(x) > 4.5)") < 3 * free


def test_a_barrier_transmits_alike_on_its_lowest_levels(taken):
    system, start = line("2*(abs(x) < 1)", 1600, 40), {"x": "exp(-(x + 20)**2/16 + 1.5j*x)"}
    result = gw.evolve(system, start, until=20, keep=True, method=EXACT)
    assert set(taken) == {"simpson on levels"}
    axis = system.particles["x"].grid.axes[0]
    levels, vectors = np.linalg.eigh(axis.kinetic(1) + np.diag(system.potential.one_body["x"]))
    wanted = vectors @ (
        np.exp(-20j * (levels + system.potential.constant)) * (amplitudes(result, 0) @ vectors)
    )
    assert np.linalg.norm(amplitudes(result) - wanted) < 2 * result.meta["error_estimate"]["state"] < 2e-6


@pytest.mark.parametrize(("potential", "count"), [("x**2/2", 40), ("x**2/2 + W*(x < 0)", 3)])
def test_the_levels_of_a_long_line(potential, count):
    energies = gw.eigenstates(line(potential, 2000, 14), count, method=EXACT).energy
    # A wall in the middle leaves the odd levels, and its place is uncertain by a spacing.
    wanted = np.arange(count) + 0.5 if count == 40 else 2 * np.arange(count) + 1.5
    assert energies == pytest.approx(wanted, abs=1e-8 if count == 40 else 0.02)


@cache
def resumable(route):
    if route == "split":
        return plane("exp(-r.x**2 - r.y**2)", "0.3*sin(3*t)*(t < 1)"), {"r": "exp(-r.x**2 - r.y**2)"}
    tail = 3 if route == "series" else 0.5
    return line("W*(abs(x) > 4.5)", 200, field="0.1*sin(3*t)*(t < 1)"), {"x": f"exp(-x**2/{tail})"}


def run_of(route, **how):
    method = gw.Exact(accuracy=1e-3, estimate=False)
    return gw.evolve(*resumable(route), until=1.5, every=0.05, autocorrelation=True, method=method, **how)


@pytest.mark.parametrize("route", [*ON_A_LINE, "split"])
def test_every_route_continues_to_the_same_result(route, only, tmp_path):
    only(route)
    run, whole, path = partial(run_of, route, backend="numpy"), Counter(), tmp_path / "run.checkpoint"
    wanted = run(progress=whole)
    for share in (0.5, 0.9):
        interrupt(run, int(share * whole.calls), checkpoint=path, checkpoint_every=0)
        found = run(checkpoint=path, resume=True)
        assert "continued" in found.meta["notes"][0]
        assert_same(found, wanted)


@pytest.mark.parametrize("route", [*ON_A_LINE, "split"])
def test_every_route_is_the_same_on_a_device(route, only, device):
    only(route)
    assert_same(run_of(route, backend="cupy", strict=True), run_of(route, backend="numpy"), 1e-7)


@pytest.mark.parametrize(("points", "axis"), [(160, 0), (160, 1), (161, 0), (161, 1)])
def test_the_kinetic_matrix_by_fft_and_by_halves(points, axis):
    matrix, shape = gw.Particle(grid=(0, 1, points)).grid.axes[0].kinetic(1e4), [3, 3]
    shape[axis] = points
    rows = np.random.default_rng(0).standard_normal((2, 6 * points)).view(complex)
    wanted = np.moveaxis(np.tensordot(matrix, rows.reshape(2, *shape), (1, axis + 1)), 0, axis + 1).reshape(
        2, -1
    )
    assert kinetic.toeplitz(Backend(), matrix[0], shape, axis)(rows) == pytest.approx(wanted, abs=1e-12)
    assert kinetic.dense(Backend(), matrix, shape, axis, True)(rows) == pytest.approx(wanted, abs=1e-12)


@pytest.mark.parametrize("damping", [0, 2, 60])
def test_the_faber_series_keeps_within_its_bound(damping):
    levels = np.add.outer(np.linspace(-3, 11, 9), -1j * np.linspace(0, damping, 5)).reshape(1, -1)
    spectrum = Spectrum(-3, 11, damping)
    times = (spectrum.reach / 7, spectrum.reach)
    found, bound = faber_series(Backend(), lambda v: v * levels, spectrum, np.ones_like(levels), times, 1e-8)
    assert np.abs(found[:, 0] - np.exp(-1j * np.outer(times, levels))).max() <= bound + 1e-12 < 1.001e-8


@pytest.mark.parametrize("absorber", [0, 3])
def test_the_forecast_of_memory_is_near_what_a_run_allocates(absorber):
    system = line("-1/sqrt(x**2 + 2)", 400, 80, "0.02*sin(0.2*t)", absorber)
    _, peak = with_peak(lambda: gw.evolve(system, until=200, method=EXACT, backend="numpy"))
    work = Work(system, Request(in_time=True), None, 4e10, until=200, driven=200, times=17)
    assert peak / 2 < EXACT.cost(work, 0, None).arrays.likely < 2 * peak


def test_twenty_bosons_are_refused_and_forecast_without_their_tables():
    system = gw.System({"x": gw.Particle(grid=(-6, 6, 28), count=20, statistics="bosons")}, "sum(x**2)")
    with pytest.raises(gw.InputError, match="GiB of memory"):
        gw.eigenstates(system, method=EXACT)
    assert EXACT.cost(Work(system, Request(), None, 4e10), 0, None).arrays.low > 28.0**20


@pytest.mark.parametrize("every", [0.01, 0.13, 0.7])
@pytest.mark.parametrize("points", [40, 240])
def test_a_series_that_mirrors_its_past_keeps_its_accuracy_and_continues(points, every, only, tmp_path):
    only("series")
    system, start = line("x**2/2", points, 8, field="0.3*(2 < t < 2.5)"), {"x": "exp(-(x - 1)**2/2 + 1j*x)"}
    task = {"until": 9, "every": every, "observe": {"mean": "x"}, "backend": "numpy"}
    run, whole = partial(gw.evolve, system, start, method=EXACT, **task), Counter()
    wanted = run(progress=whole)
    pushes = (sign * 0.3 * (1 - np.cos((wanted.time - t).clip(0))) for sign, t in ((1, 2), (-1, 2.5)))
    assert wanted.mean == pytest.approx(np.cos(wanted.time) + np.sin(wanted.time) + sum(pushes), abs=1e-6)
    interrupt(
        run, int(0.8 * whole.calls), checkpoint=(path := tmp_path / "run.checkpoint"), checkpoint_every=0
    )
    assert_same(run(checkpoint=path, resume=True), wanted)


@pytest.mark.parametrize(("field", "absorber"), [(None, 0), (PULSE, 2)])
def test_a_series_in_small_blocks_is_the_same(field, absorber, only, monkeypatch):
    only("series")
    monkeypatch.setattr(Backend, "batch_elements", 2**7)
    system = plane("(r.x**2 + r.y**2)/2 + 0.3*r.x*r.y", field, absorber)
    assert_solved(system, {"r": "exp(-(r.x - 1)**2/2 - r.y**2)"}, backend="numpy")
