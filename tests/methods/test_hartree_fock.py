import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import gpuicwf as gw
from tests import problems

HF = gw.HartreeFock()
TIGHT = gw.HartreeFock(accuracy=1e-7)
coarse_grids = pytest.mark.filterwarnings("ignore:The (density reaches the edge|grid is too coarse)")


def atom(up, down, grid=(-18, 18, 121)):
    spins = [[f"{spin}{k}" for k in range(count)] for spin, count in (("up", up), ("down", down))]
    names = spins[0] + spins[1]
    terms = [f"-{len(names)}/sqrt({a}**2 + 1)" for a in names]
    terms += [f"1/sqrt(({a} - {b})**2 + 1)" for a, b in itertools.combinations(names, 2)]
    particles = dict.fromkeys(names, gw.Particle(grid=grid, charge=-1))
    return gw.System(particles, " + ".join(terms), antisymmetric=[s for s in spins if len(s) > 1])


def trap(names, pair, grid=(-6, 6, 25), extra="0", absorber=0, **keywords):
    terms = [f"{a}**2/2" for a in names] + [pair.format(a, b) for a, b in itertools.combinations(names, 2)]
    particles = dict.fromkeys(names, gw.Particle(grid=grid, charge=1, absorber=absorber))
    return gw.System(particles, " + ".join([*terms, extra]), **keywords)


@pytest.mark.parametrize(
    ("pairs", "published"), [(1, -2.2242096), (2, -6.7394496)], ids=["helium", "beryllium"]
)
def test_restricted_energies_are_the_published_ones(pairs, published):
    result = gw.eigenstates(atom(pairs, pairs), method=HF)
    assert result.energy[0] == pytest.approx(published, abs=1e-6)
    assert result.meta["error_estimate"] is None


def test_coupled_oscillators_keep_their_own_ground_states():
    result = gw.eigenstates(problems.oscillators(3), method=HF, observe={"xx": "x0*x1", "x2": "x0**2"})
    assert [result.energy[0], result.xx[0], result.x2[0]] == pytest.approx([1.5, 0, 0.5], abs=1e-7)


def test_bosons_condense_in_the_oscillator_that_their_springs_stiffen():
    system = trap("abcd", "0.2*({} - {})**2", grid=(-6, 6, 33), symmetric=[list("abcd")])
    result, frequency = gw.eigenstates(system, method=HF), np.sqrt(1 + 2 * 0.2 * 3)
    assert result.energy[0] == pytest.approx(2 * frequency, abs=1e-8)
    assert result.expect("a**2")[0] == pytest.approx(0.5 / frequency, abs=1e-7)


def test_only_the_unrestricted_molecule_dissociates_into_atoms():
    h2 = gw.models.h2(electron_grid=(-22, 22, 89))
    far = np.array([14.0])
    exact, restricted, free = (
        gw.surfaces(h2, "R", far, method=method).energy.item()
        for method in (gw.Exact(), HF, gw.HartreeFock(restricted=False))
    )
    assert free == pytest.approx(exact, abs=1e-4)
    assert restricted > exact + 0.15


def test_particles_that_differ_are_not_restricted():
    system = trap("ab", "0*{}*{}", extra="0.5*a", grid=(-7, 7, 32))
    assert gw.eigenstates(system, method=HF).energy[0] == pytest.approx(1 - 0.125, abs=1e-8)


def test_a_heavy_particle_finds_the_deeper_minimum():
    system = gw.models.shin_metiu(electron_grid=(-25, 25, 64), proton_grid=(-7, 7, 121))
    result = gw.eigenstates(system, method=HF)
    assert 0 < result.energy[0] + 0.2731357 < 1e-3
    assert result.expect("R")[0] == pytest.approx(2.58, abs=0.1)


def test_fermions_fill_the_fock_darwin_levels():
    particle = gw.Particle(grid=[(-6, 6, 25)] * 2, charge=-1)
    potential = "(a.x**2 + a.y**2 + b.x**2 + b.y**2)/2"
    system = gw.System(
        {"a": particle, "b": particle},
        potential,
        vector_potential=["-0.3*y", "0.3*x"],
        antisymmetric=[["a", "b"]],
    )
    assert gw.eigenstates(system, method=HF).energy[0] == pytest.approx(3 * np.hypot(1, 0.3) - 0.3, abs=1e-7)


@pytest.mark.parametrize("statistics", ["symmetric", "antisymmetric"])
def test_the_centre_of_mass_obeys_kohns_theorem(statistics):
    system = trap(
        "abc", "1/sqrt(({} - {})**2 + 1)", (-8, 8, 37), field="0.1*sin(0.6*t)", **{statistics: [list("abc")]}
    )
    run = gw.evolve(system, until=4, every=1, observe={"x": "a", "square": "a**2"}, method=HF)
    assert run.x == pytest.approx(0.1 * (np.sin(0.6 * run.time) - 0.6 * np.sin(run.time)) / 0.64, abs=1e-5)
    # The cloud moves rigidly.
    assert run.square - run.x**2 == pytest.approx(run.square[0], abs=1e-5)


def test_the_spectrum_of_a_trap_is_that_of_free_particles_in_it():
    arguments = 1e-4, 15, (0.5, 1.5, 11)
    free = gw.spectrum(trap("a", "", (-8, 8, 37)), *arguments, method=gw.Exact()).absorption
    system = trap("ab", "1/sqrt(({} - {})**2 + 1)", (-8, 8, 37), antisymmetric=[["a", "b"]])
    assert gw.spectrum(system, *arguments, method=HF).absorption == pytest.approx(
        2 * free, abs=1e-3 * free.max()
    )


def dirac_frenkel(potential, orbitals, sign, until, axis):
    """The full wavefunction, by least squares in the explicit tangent space of a symmetrised product."""
    count, points = orbitals.shape
    kinetic = axis.kinetic(1.0)

    def symmetrised(tensor):
        orders = itertools.permutations(range(count))
        return sum(
            tensor.transpose(o) * (np.linalg.det(np.eye(count)[list(o)]) if sign < 0 else 1) for o in orders
        )

    def whole(rows):
        return symmetrised(np.einsum(",".join("ijk"[:count]), *rows))

    def rate(_, flat):
        rows = flat.reshape(count, points)
        tangents = [
            whole([*rows[:a], unit, *rows[a + 1 :]]).ravel() for a in range(count) for unit in np.eye(points)
        ]
        state = whole(rows)
        image = potential * state + sum(
            np.moveaxis(np.tensordot(kinetic, state, (1, k)), 0, k) for k in range(count)
        )
        return np.linalg.lstsq(np.transpose(tangents), -1j * image.ravel(), rcond=1e-7)[0]

    end = solve_ivp(rate, (0, until), orbitals.ravel(), "DOP853", rtol=1e-8, atol=1e-9).y[:, -1]
    return whole(orbitals) / np.linalg.norm(whole(orbitals)), whole(
        end.reshape(count, points)
    ) / np.linalg.norm(whole(orbitals))


@coarse_grids
@pytest.mark.parametrize(
    ("sign", "centres"),
    [(1, [-1, 0.7]), (1, [-1, 0.2, 1.2]), (1, [-1, -1, 1]), (1, [0.5] * 3), (-1, [-1, 0.2, 1.2])],
)
def test_the_motion_is_that_of_the_variational_principle(sign, centres):
    names, group = "abc"[: len(centres)], "symmetric" if sign > 0 else "antisymmetric"
    extra = "0.3 + 0.4*" + "*".join(f"sin({a})" for a in names)
    system = trap(names, "1/sqrt(({} - {})**2 + 1)", (-3, 3, 7), extra, **{group: [list(names)]})
    axis = system.particles["a"].grid.axes[0]
    mesh = np.ix_(*[axis.points] * len(names))
    potential = sum(x**2 / 2 for x in mesh) + sum(
        ((x - y) ** 2 + 1) ** -0.5 for x, y in itertools.combinations(mesh, 2)
    )
    potential = potential + 0.3 + 0.4 * np.prod(np.broadcast_arrays(*map(np.sin, mesh)), axis=0)
    orbitals = np.array([np.exp(-((axis.points - c) ** 2) / 2 + 0.5j * c * axis.points) for c in centres])
    first, last = dirac_frenkel(potential, orbitals, sign, 0.6, axis)
    run = gw.evolve(
        system,
        dict(zip(names, orbitals, strict=True)),
        until=0.6,
        densities=["a"],
        autocorrelation=True,
        method=TIGHT,
    )
    assert run.autocorrelation[-1] == pytest.approx(np.vdot(first, last), abs=1e-6)
    assert run.density_a[-1] == pytest.approx((abs(last) ** 2).reshape(7, -1).sum(axis=1), abs=1e-6)
    assert run.meta["energy_drift"] < 1e-6


@coarse_grids
@pytest.mark.parametrize("statistics", ["symmetric", "antisymmetric"])
def test_without_forces_between_them_absorbed_particles_move_exactly(statistics):
    particles = dict.fromkeys("ab", gw.Particle(grid=(-8, 8, 25), absorber=3))
    system = gw.System(particles, "-exp(-a**2) - exp(-b**2)", **{statistics: [["a", "b"]]})
    start = {"a": "exp(-a**2/2)", "b": "exp(-(b - 1)**2/2 + 2j*b)"}
    found, exact = (gw.evolve(system, start, until=3, densities=["a"], method=m) for m in (HF, gw.Exact()))
    assert exact.absorbed[-1] > 0.3
    assert found.density_a == pytest.approx(exact.density_a, abs=1e-5)


def test_a_packet_circles_in_a_magnetic_field():
    system = gw.System({"r": gw.Particle(grid=[(-7, 7, 29)] * 2, charge=1)}, vector_potential=["-y", "x"])
    start = {"r": "exp(-(r.x**2 + r.y**2)/2 + 1j*r.x)"}
    run = gw.evolve(system, start, until=1, every=0.5, observe={"x": "r.x", "y": "r.y"}, method=HF)
    assert run.x + 1j * run.y == pytest.approx((1 - np.exp(-2j * run.time)) / 2j, abs=1e-5)


def test_a_correlated_start_is_not_replaced_in_silence():
    start = {"x0": {"surface": 0}, "x1": "exp(-x1**2/2)"}
    with pytest.warns(gw.AccuracyWarning, match="not a single product"):
        gw.evolve(problems.oscillators(), start, until=0.1, method=HF)


def test_excited_states_are_left_to_the_methods_that_have_them():
    with pytest.raises(gw.InputError, match="cis, static, exact"):
        gw.eigenstates(problems.oscillators(), 2, method=HF)


PAIR = "1/sqrt(({} - {})**2 + 1)"
PACKETS = {"a": "exp(-(a - 1)**2/2)", "b": "exp(-b**2/2 + 1j*b)"}
RUNS = {
    "ground": lambda **k: gw.eigenstates(atom(2, 1, (-9, 9, 25)), observe={"x": "up0**2"}, **k),
    "extended": lambda **k: gw.evolve(
        trap("ab", PAIR, symmetric=[["a", "b"]], field="0.1*t"), PACKETS, until=0.2, densities=["a"], **k
    ),
    "absorbed": lambda **k: gw.evolve(
        trap("ab", PAIR, absorber=2, antisymmetric=[["a", "b"]]), PACKETS, until=0.2, **k
    ),
    "spectrum": lambda **k: gw.spectrum(trap("a", ""), 1e-3, 2, (0.5, 1.5, 3), **k),
}


@coarse_grids
@pytest.mark.parametrize("run", RUNS)
def test_both_backends_agree(device, run):
    found, expected = RUNS[run](method=HF, backend="cupy", strict=True), RUNS[run](method=HF, backend="numpy")
    assert found.backend == "cupy"
    for name in expected:
        assert found[name] == pytest.approx(expected[name], abs=1e-7), name
