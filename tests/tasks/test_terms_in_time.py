"""Quenches, ramps and pulses in the potential, against closed forms."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpuicwf as gw

pytestmark = pytest.mark.filterwarnings("ignore::gpuicwf.AccuracyWarning")

LINE, SPIN = gw.Particle((-9, 9, 56)), gw.Particle({"kind": "levels", "count": 2})
FLIP = "(transition(s, 0, 1) + transition(s, 1, 0))"
METHODS = {
    "exact": gw.Exact(),
    "static": gw.Static(tolerance=1e-6),
    "relaxed": gw.Relaxed(tolerance=2e-4, estimate=False),
    "hartree-fock": gw.HartreeFock(),
}
EVERY = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def follow(potential, method=None, particles=None, start="ground", until=4, observed="x", **more):
    system = gw.System(particles or {"x": LINE}, potential, **more)
    return gw.evolve(system, start, until=until, every=until / 4, observe={"mean": observed}, method=method)


@EVERY
@pytest.mark.parametrize(
    "potential",
    ["(x - 0.5*t)**2/2", "abs(x - t/2)**2/2", lambda x, t: (x - t / 2) ** 2 / 2],
    ids=["polynomial", "function", "callable"],
)
def test_a_dragged_oscillator_lags_behind_its_well(potential, method):
    run = follow(potential, method)
    assert run.mean == pytest.approx((run.time - np.sin(run.time)) / 2, abs=1e-3)


@EVERY
def test_a_well_that_moves_far_takes_its_particle_along(method):
    # Only a uniform force keeps a state as it is in an accelerating frame.
    run = follow("-3/cosh(x - t**2/4)**2 - (t > 0)*x/2", method)
    assert run.mean == pytest.approx(run.time**2 / 4, abs=2e-3)


def test_a_table_gives_the_ramp(tmp_path):
    np.savetxt(path := tmp_path / "ramp.csv", [[t, t / 2] for t in range(6)], delimiter=",")
    run = follow("(x - ramp(t))**2/2", parameters={"ramp": {"file": str(path)}})
    assert run.mean == pytest.approx((run.time - np.sin(run.time)) / 2, abs=1e-5)


@EVERY
@pytest.mark.parametrize("pulse", ["exp(-((t - 1.3)/1e-6)**2)/sqrt(pi)", "(1.3 < t < 1.300001)"])
def test_a_very_short_pulse_is_found(pulse, method):
    run = follow(f"x**2/2 - 1e6*{pulse}*x", method)
    assert run.mean == pytest.approx(np.sin(run.time - 1.3) * (run.time > 1.3), abs=1e-3)


@EVERY
def test_a_quench_is_a_step_in_time_or_another_systems_state(method):
    before = gw.eigenstates(gw.System({"x": LINE}, "x**2/2")).wavefunction()
    for run in (
        follow("(1 + 3*(t > 0))*x**2/2", method, observed="x**2"),
        follow("2*x**2", method, start=before, observed="x**2"),
    ):
        assert run.mean == pytest.approx(
            np.cos(2 * run.time) ** 2 / 2 + np.sin(2 * run.time) ** 2 / 8, abs=1e-3
        )


def test_a_wall_may_go_at_the_start_and_not_later():
    box = {"x": gw.Particle((-40, 40, 500))}
    run = follow("where(t > 0, 0, inf*(abs(x) > 4))", particles=box, observed="x**2")
    assert run.mean == pytest.approx(64 * (1 / 12 - 0.5 / np.pi**2) + (np.pi / 8 * run.time) ** 2, rel=2e-2)
    with pytest.raises(gw.InputError, match="finite height"):
        follow("inf*(abs(x) > 4)*(t < 1)", particles=box)


@pytest.mark.parametrize("name", ["exact", "static", "relaxed"])
@pytest.mark.parametrize(("statistics", "quanta"), [("bosons", 0.5), ("fermions", 1.5)])
def test_a_ramped_interaction_follows_ermakovs_equation(statistics, quanta, name):
    pair = {"x": gw.Particle((-6, 6, 30), count=2, statistics=statistics)}
    potential = "sum(x**2/2) + 0.1*t*sum_pairs(abs(x - x')**2)/2"
    run = follow(potential, METHODS[name], pair, until=3, observed="(x1 - x2)**2/2")
    width = solve_ivp(
        lambda t, y: [y[1], y[0] ** -3 - (1 + 0.2 * t) * y[0]], (0, 3), [1, 0], t_eval=run.time, rtol=1e-9
    ).y[0]
    assert run.mean == pytest.approx(quanta * width**2, abs=1e-3)


def test_a_slow_ramp_of_a_contact_ends_in_its_ground_state():
    pair = {"x": gw.Particle((-5, 5, 32), count=2, statistics="bosons")}
    potential, observed = "sum(x**2/2) + 2*{}*delta(x1 - x2)", "delta(x1 - x2)"
    run = follow(potential.format("sin(pi*t/80)**2"), particles=pair, until=40, observed=observed)
    final = gw.eigenstates(gw.System(pair, potential.format(1)), observe={"mean": observed})
    assert run.mean[[0, -1]] == pytest.approx([(2 * np.pi) ** -0.5, final.mean[0]], rel=5e-3)


@EVERY
def test_landau_and_zener(method):
    system = gw.System({"s": SPIN}, f"(t - 30)*(s - 0.5) + 0.3*{FLIP}")
    run = gw.evolve(system, until=60, populations={"of": "s", "count": 2}, method=method)
    assert run.population[:, 1] == pytest.approx([0, np.exp(-2 * np.pi * 0.09)], abs=1e-3)


def test_a_field_and_a_term_in_time_add_up():
    charged = {"x": gw.Particle((-9, 9, 56), charge=1)}
    run = follow("x**2/2 - 0.2*t*x", particles=charged, field="0.3*t")
    assert run.mean == pytest.approx((run.time - np.sin(run.time)) / 2, abs=1e-5)


@pytest.mark.parametrize(
    ("potential", "words"),
    [
        ("x**2 + sin(t)*x*momentum(x)", "Hermitian"),
        ("x**2 + 1j*t*x", "real|Hermitian"),
        ("x**2*sqrt(1 - t)", "finite|real"),
    ],
)
def test_a_term_that_goes_wrong_later_is_refused_before_the_run(potential, words):
    with pytest.raises(gw.InputError, match=words):
        follow(potential)


def test_a_wavefunction_on_other_grids_is_refused():
    other = gw.eigenstates(gw.System({"x": gw.Particle((-9, 9, 40))}, "x**2/2")).wavefunction()
    with pytest.raises(gw.InputError, match="grid"):
        follow("x**2", start=other)


def test_a_driven_matrix_beside_a_coupling_does_the_work_that_the_energy_shows():
    particles = dict.fromkeys("sx", gw.Particle({"kind": "levels", "count": 3}))
    potential = f"s + 0.5*x*{FLIP} + sin(t)*(transition(x, 0, 1) + transition(x, 1, 0)) + s*x"
    exact, found = (
        follow(potential, METHODS[name], particles, observed="s") for name in ("exact", "relaxed")
    )
    assert found.mean == pytest.approx(exact.mean, abs=1e-3)
    assert found.meta["energy_drift"] < 1e-3


def test_a_contact_between_the_points_is_switched_on_from_nothing():
    run = follow("x**2/2 + 3*sin(pi*t/120)**2*delta(x)", until=60, observed="x**2")
    final = gw.eigenstates(gw.System({"x": LINE}, "x**2/2 + 3*delta(x)"), observe={"mean": "x**2"})
    assert run.mean[[0, -1]] == pytest.approx([0.5, final.mean[0]], rel=1e-2)


def test_a_kicked_rotor_follows_its_map_on_the_full_grid():
    ring = {"x": gw.Particle({"kind": "periodic", "first": 0, "last": "2*pi", "count": 32})}
    kicks = "2*cos(x)*exp(-((mod(t, 1) - 0.5)/0.002)**2)/0.002/sqrt(pi)"
    run = follow(kicks, particles=ring, observed="kinetic(x)")
    m, waves = np.fft.fftfreq(32, 1 / 32), np.eye(32)[0]
    for _ in range(4):
        kicked = np.exp(-2j * np.cos(np.arange(32) * np.pi / 16)) * np.fft.ifft(waves * np.exp(-0.25j * m**2))
        waves = np.fft.fft(kicked) * np.exp(-0.25j * m**2)
    assert run.mean[-1] == pytest.approx(abs(waves) ** 2 @ m**2 / 2, rel=5e-3)
    assert run.meta["method"] == "exact"
