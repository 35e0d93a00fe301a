import functools
import pickle

import numpy as np
import pytest

import gpuicwf as gw
from tests.analysis.gaussians import LINE, PLANE, THREE
from tests.problems import oscillators

METHODS = {"grid": gw.Exact(), "products": gw.Static(samples=200, cutoff=1e-11, estimate=False)}
kinds = pytest.mark.parametrize("kind", METHODS)
models = pytest.mark.parametrize("model", [LINE, PLANE, THREE], ids=["line", "plane", "three"])


@functools.cache
def ground(model, kind):
    return gw.eigenstates(model.system, method=METHODS[kind]).wavefunction()


def by_particle(model, x):
    sizes = [len(particle.grid.axes) for particle in model.system.particles.values()]
    parts = np.split(x, np.cumsum(sizes)[:-1], axis=-1)
    return {
        i: p[..., 0] if p.shape[-1] == 1 else p for i, p in zip(model.system.particles, parts, strict=True)
    }


def joined(positions):
    return np.column_stack(list(positions.values()))


@kinds
@models
def test_values_and_slices_between_grid_points_are_those_of_the_gaussian(model, kind):
    state, x = ground(model, kind), np.random.default_rng(0).uniform(-1.5, 1.5, (2, 3, len(model.names)))
    sign = np.sign(state.at(by_particle(model, x[0, 0])))
    assert sign * state.amplitudes() == pytest.approx(model.ground(model.mesh()), abs=1e-4)
    assert sign * state.at(by_particle(model, x)) == pytest.approx(model.ground(x), abs=1e-4)
    for name in model.system.particles:
        along = by_particle(model, x[1, 2]) | {name: state.points(name)}
        assert state.slices(name, by_particle(model, x))[1, 2] == pytest.approx(state.at(along), abs=1e-12)


@kinds
@models
def test_densities_are_the_marginals_of_the_gaussian(model, kind):
    state, particles = ground(model, kind), model.system.particles
    sizes, cells = zip(*((p.grid.size, p.grid.weights[0]) for p in particles.values()), strict=True)
    joint = model.ground(model.mesh()).reshape(sizes[0], -1, sizes[-1]) ** 2 * np.prod(cells)
    first, *_, last = particles
    found = state.density(last, first) * cells[0] * cells[-1]
    assert found.shape == particles[last].grid.shape + particles[first].grid.shape
    assert found.reshape(sizes[-1], -1) == pytest.approx(joint.sum(axis=1).T, abs=1e-5)
    assert state.density(last).ravel() * cells[-1] == pytest.approx(joint.sum(axis=(0, 1)), abs=1e-5)
    covariance = np.linalg.inv(2 * model.ground_form())
    assert state.expect(f"2 + {model.names[0]}*{model.names[-1]}") == pytest.approx(
        2 + covariance[0, -1], abs=1e-4
    )


@kinds
@models
def test_samples_follow_the_continuous_distribution(model, kind):
    from scipy.stats import kstest

    state, count = ground(model, kind), 20000
    x, covariance = joined(state.sample(count, seed=1)), np.linalg.inv(2 * model.ground_form())
    # Four standard errors of independent samples.
    assert np.cov(x.T) == pytest.approx(covariance, abs=4 * covariance.max() * (2 / count) ** 0.5)
    # Samples on the grid's points would be off by more than 0.08.
    assert kstest(x[:, -1] / covariance[-1, -1] ** 0.5, "norm").statistic < 2 / count**0.5
    assert (joined(state.sample(5, seed=1)) == joined(state.sample(5, seed=1))).all()
    assert (joined(state.sample(5, seed=1)) != joined(state.sample(5, seed=2))).all()


def test_many_particles_are_analysed_without_the_full_grid():
    system = oscillators(10, coupling=0.0)
    start = {name: f"exp(-({name} - {k}/10)**2/2)" for k, name in enumerate(system.particles)}
    result = gw.evolve(system, start, until=0.1, keep=True, method=gw.Static(samples=20, estimate=False))
    state = result.wavefunction(0)
    positions = state.sample(4000)
    assert joined(positions).mean(axis=0) == pytest.approx(np.arange(10) / 10, abs=4 * (0.5 / 4000) ** 0.5)
    assert state.density("x1", "x9") == pytest.approx(
        np.outer(state.density("x1"), state.density("x9")), abs=1e-6
    )
    with pytest.raises(gw.InputError, match=r"full grid .* memory"):
        state.amplitudes()


@kinds
@models
def test_the_kinetic_potential_is_that_of_the_gaussian(model, kind):
    state, form = ground(model, kind), model.ground_form()
    name, x = (
        next(iter(model.system.particles)),
        np.tile([0, 0.37, -0.21][: len(form)], (len(model.axes[0]), 1)),
    )
    x[:, 0] = model.axes[0]
    expected = ((np.diag(form) - (x @ form) ** 2) / (2 * model.masses))[:, 1:].sum(axis=1)
    found, near = state.kinetic_potential(name, by_particle(model, x[0])), np.abs(x[:, 0]) < 2
    assert found[near] == pytest.approx(expected[near], abs=3e-3)


def own_kinetic(system, name, values):
    particle = system.particles[name]
    return sum(
        np.moveaxis(np.tensordot(axis.kinetic(particle.mass), values, (1, k)), 0, k)
        for k, axis in enumerate(particle.grid.axes)
    )


def test_slices_of_an_excited_state_need_eta_to_solve_their_equation():
    def potential(a, b):
        return (a**2 + b**2) / 4 + 0.01 * b**4 + 1.5 / np.sqrt((a - b) ** 2 + 2)

    system = gw.System(
        {"a": gw.Particle(grid=(-8, 8, 70)), "b": gw.Particle(grid=(-6, 6, 64), mass=2)}, potential
    )
    result = gw.eigenstates(system, 3, method=gw.Exact())
    state, where = result.wavefunction(2), {"b": 0.613}
    psi = state.slices("a", where)
    without = own_kinetic(system, "a", psi) + (potential(state.points("a"), 0.613) - result.energy[2]) * psi
    assert np.linalg.norm(without + state.kinetic_potential("a", where) * psi) < 1e-6
    # No constant can stand in for it.
    assert np.linalg.norm(without - psi * (psi @ without) / (psi @ psi)) > 0.05


PACKETS = {
    "line": (
        LINE,
        {"r": "exp(-(r - 0.5)**2/2 - 0.4j*r)", "R": "exp(-R**2/2 - 0.8j*R)"},
        [0.5, 0],
        [-0.4, -0.8],
    ),
    "plane": (
        PLANE,
        {"r": "exp(-r**2/2 + 0.4j*r)", "R": "exp(-((R.x - 0.3)**2 + R.y**2)/2 - 0.5j*R.y)"},
        [0, 0.3, 0],
        [0.4, 0, -0.5],
    ),
}


@pytest.mark.parametrize("case", PACKETS)
def test_slices_along_a_trajectory_need_both_parts_of_eta(case):
    (model, start, centre, push), step = PACKETS[case], 0.01
    result = gw.evolve(model.system, start, until=0.51, every=step, keep=True, method=gw.Exact())
    before, state, after = (result.wavefunction(k) for k in (-3, -2, -1))
    x = np.array([0.83, -0.41, 0.29])[: len(centre)]
    centre, momentum, form = model.packet(centre, push, 0.5)
    velocity, here = (momentum - form.imag @ (x - centre)) / model.masses, by_particle(model, x)
    assert np.hstack(list(state.velocities(here).values())) == pytest.approx(velocity, abs=1e-4)
    for name, own in (("r", [0]), ("R", list(range(1, len(x))))):
        later, earlier = by_particle(model, x + step * velocity), by_particle(model, x - step * velocity)
        rate = 1j * (after.slices(name, later) - before.slices(name, earlier)) / (2 * step)
        psi = state.slices(name, here)
        along = np.tile(x, (*psi.shape, 1))
        along[..., own] = state.points(name).reshape(*psi.shape, -1)
        without = rate - own_kinetic(model.system, name, psi) - model.potential(along) * psi
        kinetic, advective = state.kinetic_potential(name, here), state.advective_potential(name, here)
        errors = [
            np.linalg.norm(without - eta * psi) / np.linalg.norm(psi)
            for eta in (kinetic + advective, kinetic, advective, kinetic + advective / 1j, 0)
        ]
        assert errors[0] < 2e-3
        assert min(errors[1:]) > 0.05
        doubled = state.advective_potential(name, here, by_particle(model, 2 * velocity))
        assert doubled * psi == pytest.approx(2 * advective * psi, abs=1e-4)


def test_slopes_are_right_on_a_grid_point_and_just_beside_it():
    state = ground(LINE, "grid")
    there = LINE.axes[1][25] + np.array([0, 1e-12, 2e-4, 4e-4])
    found = state.advective_potential("r", {"R": there}, {"R": 1})[:, 24]
    assert found == pytest.approx(
        -1j * (LINE.ground_form()[1] @ [LINE.axes[0][24] + 0 * there, there]), abs=1e-6
    )


def test_quotients_are_zero_at_a_node_and_right_beside_it():
    start = {"x0": "x0*exp(-x0**2/2)", "x1": "x1*exp(-x1**2/2 + 0.5j*x1)"}
    state = gw.evolve(oscillators(points=45), start, until=0.01, keep=True, method=gw.Exact()).wavefunction(0)
    eta = state.kinetic_potential("x0", {"x1": [0.0, 1.0]})
    assert np.abs(eta[0]).max() < 1e3
    assert eta[1, 21:24] == pytest.approx([1.125, 0, 1.125], abs=1e-6)
    assert state.velocities({"x0": [0, 1e-4], "x1": 1})["x1"] == pytest.approx([0, 0.5], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "name"), [(LINE, "r"), (PLANE, "r"), (THREE, "b")], ids=["line", "plane", "three"]
)
def test_reassembly_converges_with_more_samples_and_narrower_gaussians(model, name):
    state = ground(model, "products")
    exact = state.amplitudes()
    # Weighted by |Ψ|: beyond the outermost sample the formula repeats its slice, whatever the width.
    errors = [
        np.abs(exact * (state.reassemble(name, state.sample(count), width) - exact)).sum()
        for count, width in ((100, 0.8), (2000, 0.3), (20000, 0.1))
    ]
    assert errors[2] < errors[1] / 2 < errors[0] / 4


def test_dense_reassembly_is_the_convolution_with_the_gaussian():
    state, width = ground(LINE, "grid"), 0.4
    centres = np.linspace(-6.5, 6, 400)
    found = state.reassemble("r", {"R": centres}, {"R": width}, density=1)
    weights = np.exp(-((LINE.axes[1][:, None] - centres) ** 2) / (2 * width**2)) * np.diff(centres)[0]
    exact = LINE.ground(np.stack(np.meshgrid(LINE.axes[0], centres, indexing="ij"), axis=-1))
    assert np.abs(found) == pytest.approx(exact @ weights.T / (width * np.sqrt(2 * np.pi)), abs=1e-6)
    # Samples of |Ψ|² crowd in the middle. Unless that is divided out, the peak is 3% too high.
    drawn = state.reassemble("r", state.sample(20000), width)
    assert np.abs(drawn).max() == pytest.approx(np.abs(found).max(), rel=2e-3)


@pytest.mark.parametrize(
    "method", [gw.Exact(accuracy=1e-4), gw.Static(samples=12, estimate=False)], ids=list(METHODS)
)
def test_analysis_gives_the_same_numbers_on_both_backends(device, method):
    def analysed(**backend):
        _, start, *_ = PACKETS["plane"]
        state = gw.evolve(PLANE.system, start, until=0.1, method=method, **backend).wavefunction()
        at = state.sample(3)
        psi = state.slices("R", at)
        return [
            *(*at.values(), *state.velocities(at).values(), psi, state.at(at), state.amplitudes()),
            *(state.density("R", "r"), state.expect("r*R.y"), state.reassemble("R", at, 0.5)),
            *(state.kinetic_potential("R", at) * psi, state.advective_potential("R", at) * psi),
        ]

    for found, expected in zip(analysed(backend="cupy", strict=True), analysed(backend="numpy"), strict=True):
        assert isinstance(found, np.ndarray | float)
        np.testing.assert_allclose(found, expected, atol=1e-5)


REFUSED = {
    "off its grid": lambda s: s.slices("r", {"R": [9, 0]}),
    "no entry for r": lambda s: s.velocities({"R": [0, 0]}),
    "last axis of 2": lambda s: s.slices("r", {"R": [0, 0, 0]}),
    "finite real": lambda s: s.slices("R", {"r": np.nan}),
    "equally many": lambda s: s.at({"r": [0, 1, 2], "R": np.zeros((2, 2))}),
    "must map particles": lambda s: s.slices("R", 0.5),
    "Unknown particle": lambda s: s.density("q"),
    "two different": lambda s: s.density("r", "r"),
    "width for r": lambda s: s.reassemble("R", {"r": 0}, 0),
    "density must be": lambda s: s.reassemble("R", {"r": [0, 1]}, 1, density=[1, 0]),
    "count must be": lambda s: s.sample(0),
    "memory": lambda s: s.sample(10**13),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused(message):
    with pytest.raises(gw.InputError, match=message):
        REFUSED[message](ground(PLANE, "grid"))


def test_a_result_says_which_wavefunctions_it_lacks():
    result = gw.evolve(
        LINE.system, PACKETS["line"][1], until=0.2, every=0.1, observe={"x": "r"}, method=gw.Exact()
    )
    assert isinstance(result.wavefunction(2), gw.Wavefunction)
    assert result.wavefunction().expect("r") == pytest.approx(result.x[-1])
    ensemble = gw.evolve(
        LINE.system, PACKETS["line"][1], until=0.1, method=gw.Hermitian(samples=4, estimate=False)
    )
    for message, holder, index in [
        ("keep=True", result, 0),
        ("no index 3", result, 3),
        ("not a copy", pickle.loads(pickle.dumps(result)), None),
        ("independent trajectories", ensemble, None),
    ]:
        with pytest.raises(gw.InputError, match=message):
            holder.wavefunction(index)
