"""The moving methods against closed forms and the exact grid."""

import numpy as np
import pytest

import gpuicwf as gw
from tests import problems

RELAXED = gw.Relaxed(samples=8, accuracy=1e-3, estimate=False)
DYNAMIC = gw.Dynamic(samples=48, estimate=False)
HERMITIAN = gw.Hermitian(samples=100, estimate=False)
EACH = {"relaxed": RELAXED, "dynamic": DYNAMIC, "hermitian": HERMITIAN}


def displaced(count):
    return {f"x{i}": f"exp(-(x{i} - {float(i == 0)})**2/2)" for i in range(count)}


def quench(times, count):
    """⟨x_i⟩ for each i, and ⟨x0 x1⟩, of the chain that starts `displaced`."""
    frequencies, modes = problems.normal_modes(count)
    phases = np.outer(times, frequencies)
    means = (np.cos(phases) * modes[0]) @ modes.T
    covariance = (np.cos(phases) ** 2 + (np.sin(phases) / frequencies) ** 2) / 2 @ (modes[0] * modes[1])
    return means, covariance + means[:, 0] * means[:, 1]


def against_exact(system, initial, method, **asked):
    # Both are on one grid, so its error is beside the point.
    exact = gw.Exact(accuracy=1e-5, estimate=False)
    return [gw.evolve(system, initial, method=m, **asked) for m in (method, exact)]


@pytest.mark.parametrize(
    ("kind", "count", "bound"),
    [("relaxed", 2, 1e-3), ("relaxed", 3, 1e-3), ("dynamic", 2, 1e-2), ("dynamic", 3, 3e-2)],
)
def test_a_quenched_chain_follows_its_normal_modes(kind, count, bound):
    observe = {"first": "x0", "last": f"x{count - 1}", "bond": "x0*x1"}
    result = gw.evolve(
        problems.oscillators(count), displaced(count), until=3.2, every=1, observe=observe, method=EACH[kind]
    )
    means, bond = quench(result.time, count)
    assert result.time.tolist() == [0, 1, 2, 3, 3.2]
    assert result.first == pytest.approx(means[:, 0], abs=bound)
    assert result.last == pytest.approx(means[:, -1], abs=bound)
    assert result.bond == pytest.approx(bond, abs=bound)
    # The reported state is normalised after every fit, so only this shows what the basis failed to hold.
    # Two particles' slices move in their tangent space, and need lose nothing.
    assert (0 if (kind, count) != ("relaxed", 2) else -1e-15) < result.meta["lost_norm"] < bound
    assert result.meta["energy_drift"] < bound


def test_hermitian_means_are_classical_in_a_harmonic_chain():
    """Each slice stays a coherent state, and its trajectory keeps its offset, which pulls at the partner."""
    asked = {"until": 4, "every": 1, "observe": {"first": "x0", "last": "x1"}, "trajectories": True}
    method = gw.Hermitian(samples=3, accuracy=1e-4, estimate=False)
    result = gw.evolve(problems.oscillators(), displaced(2), **asked, method=method)
    pull = problems.COUPLING * np.array([result.trajectory_x1[0].mean(), result.trajectory_x0[0].mean() - 1])
    frequencies, modes = problems.normal_modes()
    pulled = ((np.cos(np.outer(result.time, frequencies)) - 1) / frequencies**2 * (pull @ modes)) @ modes.T
    assert np.stack([result.first, result.last], 1) == pytest.approx(
        quench(result.time, 2)[0] + pulled, abs=2e-3
    )


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_relaxed_follows_the_exact_grid_in_random_wells(seed):
    system = problems.random_system(seed)
    start = {name: f"exp(-({name} - 0.3*{k})**2 + 0.5j*{name})" for k, name in enumerate(system.particles)}
    method = gw.Relaxed(samples=24, accuracy=3e-3, estimate=False)
    found, exact = against_exact(system, start, method, until=1.5, densities=["a"], autocorrelation=True)
    assert found.density_a == pytest.approx(exact.density_a, abs=2e-3)
    assert found.autocorrelation == pytest.approx(exact.autocorrelation, abs=2e-3)


@pytest.mark.parametrize(("kind", "bound"), [("relaxed", 1e-3), ("dynamic", 2e-2)])
def test_a_term_of_three_particles_acts(kind, bound):
    particles = dict.fromkeys("abc", gw.Particle(grid=(-6, 6, 22)))
    system = gw.System(particles, "(a**2 + b**2 + c**2)/2 + 0.4*sin(a)*b*cos(c)")
    start = {"a": "exp(-(a - 1)**2/2)", "b": {"level": 0}, "c": {"level": 0}}
    found, exact = against_exact(system, start, EACH[kind], until=1.5, observe={"y": "b"})
    assert abs(exact.y[-1]) > 0.1
    assert found.y == pytest.approx(exact.y, abs=bound)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize(("kind", "bound"), [("relaxed", 2e-3), ("dynamic", 3e-2), ("hermitian", 1e-2)])
def test_particles_of_several_axes_follow_newton(kind, bound, axes):
    """The potential is harmonic, ties the axes of r together, and ties r to s."""
    names = [f"r.{axis}" for axis in "xyz"[:axes]]
    particles = {
        "r": gw.Particle(grid=[(-5, 5, 16), (-5, 5, 16), (-4.5, 4.5, 11)][:axes]),
        "s": gw.Particle(grid=(-5, 5, 18)),
    }
    squares = " + ".join(f"{name}**2" for name in names)
    system = gw.System(particles, f"({squares} + s**2)/2 + 0.3*r.x*r.y + 0.3*r.x*s")
    start = {"r": f"exp(-({squares})/2 + 0.8*r.x)", "s": {"level": 0}}
    result = gw.evolve(system, start, until=1.5, observe={"y": "r.y", "u": "s"}, method=EACH[kind])
    expected = (
        0.4 * (np.cos(1.5 * np.sqrt(1 + 0.3 * 2**0.5)) - np.cos(1.5 * np.sqrt(1 - 0.3 * 2**0.5))) / 2**0.5
    )
    assert [result.y[-1], result.u[-1]] == pytest.approx([expected] * 2, abs=bound)


@pytest.mark.parametrize(("kind", "bound"), [("relaxed", 1e-3), ("dynamic", 1e-2), ("hermitian", 2e-2)])
def test_a_short_late_pulse_is_not_stepped_over(kind, bound):
    system = problems.oscillators(field="20*exp(-((t - 6.3)/0.02)**2)")
    result = gw.evolve(system, until=7.5, observe={"x": "x0"}, method=EACH[kind])
    expected = problems.driven_position([7.5], lambda t: 20 * np.exp(-(((t - 6.3) / 0.02) ** 2)))[0]
    assert expected > 0.5
    assert result.x[-1] == pytest.approx(expected, abs=bound)


@pytest.mark.parametrize(("kind", "bound"), [("relaxed", 1e-3), ("dynamic", 1e-2), ("hermitian", 2e-2)])
def test_an_absorber_takes_what_it_takes_on_the_exact_grid(kind, bound):
    particles = {"x": gw.Particle(grid=(-14, 14, 64), absorber=6), "y": gw.Particle(grid=(-8, 8, 32))}
    system = gw.System(particles, "y**2/2 + 0.5*exp(-(x - y)**2)")
    start = {"x": "exp(-(x + 2)**2/4 + 2.5j*x)", "y": {"level": 0}}
    found, exact = against_exact(system, start, EACH[kind], until=5, every=1)
    assert 0.3 < exact.absorbed[-1] < 0.9
    assert found.absorbed == pytest.approx(exact.absorbed, abs=bound)


@pytest.mark.parametrize("method", [gw.Dynamic, gw.Hermitian])
def test_mirrored_samples_keep_the_parity(method):
    start = {"x0": "exp(-x0**2)", "x1": "exp(-x1**2/3)"}
    asked = {"until": 1, "observe": {"x": "x0"}, "trajectories": True}
    mirrored, free = (
        gw.evolve(problems.oscillators(), start, **asked, method=method(samples=16, mirror=m, estimate=False))
        for m in (["x0", "x1"], [])
    )
    assert mirrored.trajectory_x0[:, ::2] == pytest.approx(-mirrored.trajectory_x0[:, 1::2], abs=1e-6)
    assert abs(mirrored.x[-1]) < 1e-7 < abs(free.x[-1])


@pytest.mark.parametrize("method", [gw.Dynamic, gw.Hermitian])
def test_trajectories_scale_with_a_spreading_packet(method):
    system = gw.System({"x": gw.Particle(grid=(-15, 15, 80), mass=2)})
    result = gw.evolve(
        system,
        {"x": "exp(-x**2/2 + 1j*x)"},
        until=3,
        trajectories=True,
        method=method(samples=8, accuracy=1e-3, estimate=False),
    )
    first, last = result.trajectory_x
    assert last == pytest.approx(1.5 + first * np.hypot(1, 1.5), abs=2e-3)


@pytest.mark.parametrize("velocities", ["slices", "ansatz"])
def test_the_papers_route_agrees_with_the_fast_one(velocities):
    system = problems.oscillators(field="0.3*sin(2*t)")
    options = {"samples": 5, "levels": 1, "velocities": velocities, "accuracy": 1e-6, "estimate": False}
    fast, paper = (
        gw.evolve(
            system,
            until=0.6,
            densities=["x0"],
            trajectories=True,
            autocorrelation=True,
            method=gw.Dynamic(**options, route=route),
        )
        for route in ("fast", "paper")
    )
    assert np.abs(fast.density_x0[-1] - fast.density_x0[0]).max() > 5e-3
    for name in ("density_x0", "trajectory_x0", "trajectory_x1", "autocorrelation"):
        assert paper[name] == pytest.approx(fast[name], abs=1e-4), name


CYCLOTRON = {
    "relaxed": RELAXED,
    "dynamic": gw.Dynamic(samples=6, accuracy=1e-3, estimate=False),
    "paper": gw.Dynamic(samples=3, route="paper", velocities="slices", estimate=False),
    "hermitian": gw.Hermitian(samples=6, accuracy=1e-3, estimate=False),
}


@pytest.mark.parametrize("kind", CYCLOTRON)
def test_a_packet_circles_in_a_magnetic_field(kind):
    """The lowest Landau state keeps its shape. Its own current turns it about its centre at half the rate."""
    system = gw.System(
        {"r": gw.Particle(grid=[(-7, 7, 28)] * 2, mass=2, charge=-1)}, vector_potential=["-y/2", "x/2"]
    )
    method, start = CYCLOTRON[kind], {"r": "exp(-(r.x**2 + r.y**2)/4 + 0.6j*r.x)"}
    observe, paths = {"x": "r.x", "y": "r.y"}, method.has_trajectories
    result = gw.evolve(system, start, until=3, every=1, observe=observe, trajectories=paths, method=method)
    centre = 0.6j * (1 - np.exp(0.5j * result.time))
    assert result.x + 1j * result.y == pytest.approx(centre, abs=1e-3)
    if paths:
        places = result.trajectory_r @ [1, 1j]
        assert places == pytest.approx(
            centre[:, None] + np.outer(np.exp(0.25j * result.time), places[0]), abs=1e-2
        )


@pytest.mark.parametrize("kind", EACH)
def test_on_a_line_a_vector_potential_is_only_a_gauge(kind):
    particles = {x: gw.Particle(grid=(-7, 7, 48), charge=1) for x in ("x0", "x1")}
    system = gw.System(particles, "(x0**2 + x1**2)/2 + 0.3*x0*x1", vector_potential="1 + 0.4*x")
    start = {x: f"{packet}*exp(1j*({x} + 0.2*{x}**2))" for x, packet in displaced(2).items()}
    result = gw.evolve(system, start, until=2, every=1, observe={"x": "x1"}, method=EACH[kind])
    assert result.x == pytest.approx(quench(result.time, 2)[0][:, 1], abs=5e-3)
