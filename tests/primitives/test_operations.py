"""The three public operations, against dense matrices and closed forms."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import eigh

import gpuicwf as gw
from gpuicwf.primitives import conditional_eigenstates, matrix_elements, pseudoinverse_solve

LINE = gw.Particle(grid=(-9, 9, 61))
SLOW = gw.Particle(grid=(-2, 2, 11), mass=5)
PAIR = gw.System({"r": LINE, "R": SLOW}, "(r - R)**2/2 + R**4 + 3")


def kinetic(particle):
    (axis,) = particle.grid.axes
    steps = np.subtract.outer(np.arange(axis.count), np.arange(axis.count))
    row = np.where(steps == 0, np.pi**2 / 3, 2 * (-1.0) ** steps / np.maximum(steps**2, 1))
    return row / (2 * particle.mass * (axis.points[1] - axis.points[0]) ** 2)


def random_slices(system, count, dtype=float):
    random = np.random.default_rng(0)
    shapes = {name: (count, p.grid.size, 2) for name, p in system.particles.items()}
    return {
        name: random.normal(size=shape) @ ([1, 1j] if dtype is complex else [1, 0])
        for name, shape in shapes.items()
    }


def test_a_displaced_well_has_the_oscillator_levels_and_states_on_and_off_the_grid():
    positions = np.append(np.random.default_rng(0).uniform(-2.5, 2.5, 200), [-2, 0, 0.4])
    energies, slices = conditional_eigenstates(PAIR, "r", {"R": positions}, count=3)
    assert energies == pytest.approx(positions[:, None] ** 4 + 3.5 + np.arange(3), abs=1e-9)
    gaussians = np.exp(-((LINE.grid.axes[0].points - positions[:, None]) ** 2) / 2)
    assert slices[:, 0] == pytest.approx(gaussians / np.linalg.norm(gaussians, axis=1)[:, None], abs=1e-8)
    assert slices @ slices.transpose(0, 2, 1) == pytest.approx(np.tile(np.eye(3), (203, 1, 1)), abs=1e-12)


@pytest.mark.parametrize(("energy", "length"), [(1e-15, 1e4), (1e9, 1e-5)])
def test_nothing_depends_on_the_units(energy, length):
    particle = gw.Particle(grid=(-9 * length, 9 * length, 61), mass=1 / (energy * length**2))
    potential = f"{energy}*((r/{length})**2/2 + exp(-((r - R)/{length})**2))"
    scaled, plain = (
        gw.System(dict.fromkeys("rR", particle), potential),
        gw.System(dict.fromkeys("rR", LINE), "r**2/2 + exp(-(r - R)**2)"),
    )
    positions, slices = np.linspace(-3, 3, 40), random_slices(plain, 4)
    wanted = conditional_eigenstates(plain, "r", {"R": positions}, 2)[0]
    assert conditional_eigenstates(scaled, "r", {"R": positions * length}, 2)[0] / energy == pytest.approx(
        wanted, rel=1e-10
    )
    assert matrix_elements(scaled, slices)[1] / energy == pytest.approx(
        matrix_elements(plain, slices)[1], rel=1e-9
    )


def test_a_well_that_few_samples_have_is_not_missed():
    """The states of the fixed well solve every sample's problem exactly, and are not always the lowest."""
    wide = gw.Particle(grid=(-40, 40, 161))
    well = "-8*exp(-(r + 30)**2) - 9*exp(-(r - R)**2)*(R < 39)"
    positions = np.full(2000, 50.0)
    positions[[7, 501, 1502]] = 0, 15, 30
    energies, _ = conditional_eigenstates(gw.System({"r": wide, "R": wide}, well), "r", {"R": positions})
    x = wide.grid.axes[0].points
    for sample in (0, 7, 501, 1502):
        potential = -8 * np.exp(-((x + 30) ** 2)) - 9 * np.exp(-((x - positions[sample]) ** 2))
        assert energies[sample] == pytest.approx(
            np.linalg.eigvalsh(kinetic(wide) + np.diag(potential))[0], abs=1e-9
        )


def test_walls_of_any_height_make_a_box():
    system = gw.System({"r": LINE, "R": LINE}, "1e30*(abs(r - R) > 3)")
    positions = np.linspace(-4, 4, 30)
    for position, energies in zip(
        positions, conditional_eigenstates(system, "r", {"R": positions}, 2)[0], strict=True
    ):
        inside = np.abs(LINE.grid.axes[0].points - position) <= 3
        assert energies == pytest.approx(np.linalg.eigvalsh(kinetic(LINE)[inside][:, inside])[:2], rel=1e-5)


def test_a_planar_particle_in_a_magnetic_field_has_the_fock_darwin_levels():
    plane = gw.Particle(grid=[(-6, 6, 27), (-6, 6, 28)], charge=1)
    potential = "((r.x - R.x)**2 + (r.y - R.y)**2)/2 + z"
    system = gw.System(
        {"r": plane, "R": gw.Particle(plane.grid), "z": SLOW}, potential, vector_potential=["-0.3*y", "0.3*x"]
    )
    positions = {"R": np.random.default_rng(0).uniform(-0.7, 0.7, (12, 2)), "z": 0.25}
    energies, slices = conditional_eigenstates(system, "r", positions, 3)
    radial = math.hypot(1, 0.3)
    assert energies - 0.25 == pytest.approx(
        np.tile([radial, 2 * radial - 0.3, 2 * radial + 0.3], (12, 1)), abs=1e-7
    )
    assert slices.shape == (12, 3, 27 * 28)


def test_every_state_of_a_small_grid_can_be_asked_for():
    energies, _ = conditional_eigenstates(PAIR, "R", {"r": [0.3, 1.0]}, count=11)
    x = SLOW.grid.axes[0].points
    assert energies[1] == pytest.approx(
        np.linalg.eigvalsh(kinetic(SLOW) + np.diag((1 - x) ** 2 / 2 + x**4 + 3))
    )


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sign", [0, 1, -1])
def test_matrix_elements_are_those_of_the_full_grid(sign, dtype):
    small, other = gw.Particle(grid=(-3, 3, 7)), gw.Particle(grid=(-2, 3, 6), mass=2)
    groups = {0: {}, 1: {"symmetric": [["a", "b"]]}, -1: {"antisymmetric": [["a", "b"]]}}[sign]
    system = gw.System(
        {"a": small, "b": small, "c": other},
        "1.5 + a**2 + b**2 + 1/sqrt((a - b)**2 + 1) + a*b*sin(c)",
        **groups,
    )
    slices = random_slices(system, 9, dtype)
    full = np.einsum("ka,kb,kc->kabc", *slices.values())
    full = ((full + sign * full.swapaxes(1, 2)) / math.sqrt(1 + sign**2)).reshape(9, -1)
    a, b, c = np.meshgrid(*(p.grid.axes[0].points for p in system.particles.values()), indexing="ij")
    dense = np.diag((1.5 + a**2 + b**2 + 1 / np.sqrt((a - b) ** 2 + 1) + a * b * np.sin(c)).ravel())
    for before, particle, after in ((1, small, 42), (7, small, 6), (49, other, 1)):
        dense += np.kron(np.kron(np.eye(before), kinetic(particle)), np.eye(after))
    overlap, hamiltonian = matrix_elements(system, dict(reversed(slices.items())))
    assert overlap == pytest.approx(full.conj() @ full.T, rel=1e-10)
    assert hamiltonian == pytest.approx(full.conj() @ dense @ full.T, rel=1e-10)


def test_real_slices_in_a_magnetic_field_have_a_complex_hamiltonian():
    system = gw.System({"x": gw.Particle(grid=LINE.grid, charge=1)}, "x**2/2", vector_potential=[0.4])
    x = LINE.grid.axes[0].points
    overlap, hamiltonian = matrix_elements(system, {"x": np.exp(-(x**2) / 2) * x ** np.arange(2)[:, None]})
    norms = np.sqrt(overlap.diagonal())
    # (p − A)²/2 = p²/2 − Ap + A²/2, and ⟨0|p|1⟩ = −i/√2.
    wanted = np.array([[0.58, 0.4j / 2**0.5], [-0.4j / 2**0.5, 1.58]])
    assert hamiltonian / np.outer(norms, norms) == pytest.approx(wanted, abs=1e-9)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize(
    ("values", "dtype"), list(itertools.product([[5, 2, 1e-3, 1e-12, 0], [3, -2, 1, 0, 0]], [float, complex]))
)
def test_the_solve_is_that_of_the_moore_penrose_inverse(values, dtype, scale):
    random = np.random.default_rng(0)
    vectors = np.linalg.qr(random.normal(size=(5, 5, 2)) @ ([1, 1j] if dtype is complex else [1, 0]))[0]
    matrix, columns = scale * (vectors * values) @ vectors.conj().T, random.normal(size=(5, 3, 2)) @ [1, 1j]
    inverse = (vectors[:, :3] / values[:3]) @ vectors[:, :3].conj().T
    before = matrix.copy()
    assert scale * pseudoinverse_solve(matrix, columns) == pytest.approx(inverse @ columns, rel=1e-9)
    assert scale * pseudoinverse_solve(matrix, columns[:, 0].real) == pytest.approx(
        inverse @ columns[:, 0].real, rel=1e-9
    )
    assert (matrix == before).all()


def test_the_cutoff_is_a_share_of_the_largest_eigenvalue():
    assert pseudoinverse_solve([[100, 0], [0, 2]], [1, 1], cutoff=0.01) == pytest.approx([0.01, 0.5])
    assert pseudoinverse_solve([[100, 0], [0, 2]], [1, 1], cutoff=0.03) == pytest.approx([0.01, 0])
    assert pseudoinverse_solve(np.zeros((2, 2)), [1, 1]).tolist() == [0, 0]


def static_method(system, **backend):
    random, slices = np.random.default_rng(0), {}
    for name, other in ("rR", "Rr"):
        found = conditional_eigenstates(system, name, {other: random.normal(size=12)}, 2, **backend)[1]
        slices[name] = found.reshape(24, -1)
    overlap, hamiltonian = matrix_elements(system, slices)
    return overlap, hamiltonian, pseudoinverse_solve(overlap, hamiltonian, 1e-5)


COUPLED = gw.System(dict.fromkeys("rR", gw.Particle(grid=(-6, 6, 24))), "(r**2 + R**2)/2 + 0.3*r*R")


def test_the_three_make_the_static_method():
    overlap, hamiltonian, _ = static_method(COUPLED)
    lowest = eigh(hamiltonian + 1e-7 * np.eye(24), overlap + 1e-10 * np.eye(24))[0][0]
    assert lowest == pytest.approx((1.3**0.5 + 0.7**0.5) / 2, abs=1e-4)


def test_arrays_follow_their_backend_and_agree_with_numpy(device):
    import cupy

    found = static_method(COUPLED, backend="cupy", strict=True)
    for array, wanted in zip(found, static_method(COUPLED), strict=True):
        assert isinstance(array, cupy.ndarray)
        assert array.get() == pytest.approx(wanted, abs=1e-5)
    assert isinstance(pseudoinverse_solve(*found[:2], backend="numpy"), np.ndarray)
    assert isinstance(pseudoinverse_solve(found[0].get(), found[1]), cupy.ndarray)
    assert isinstance(conditional_eigenstates(COUPLED, "r", {"R": cupy.zeros(2)})[1], cupy.ndarray)


def test_a_loop_runs_the_kernels_and_downloads_only_scalars(standin):
    import cupy

    slices = {name: cupy.asarray(part) for name, part in random_slices(COUPLED, 20).items()}
    for _ in range(2):  # the first pass checks each kernel on the host
        standin.reset()
        pseudoinverse_solve(*matrix_elements(COUPLED, slices, backend="cupy"), backend="cupy")
    assert standin.download_bytes <= 8 * standin.downloads
    assert {"overlap_tile", "coupling_tile", "whiten"} <= set(standin.launches)
    conditional_eigenstates(COUPLED, "r", {"R": 0.0}, backend="cupy")
    standin.reset()
    conditional_eigenstates(COUPLED, "r", {"R": np.linspace(-1, 1, 9)}, backend="cupy")
    assert "lowest_eigenpairs" in standin.launches


GOOD = {"r": np.ones((2, 61)), "R": np.ones((2, 11))}


@pytest.mark.parametrize(
    ("operation", "arguments", "message"),
    [
        (conditional_eigenstates, (None, "r", {}), "must be a System"),
        (conditional_eigenstates, (PAIR, "x", {"R": 0}), "Unknown particle"),
        (conditional_eigenstates, (PAIR, "r", [0.0]), "must map particles"),
        (conditional_eigenstates, (PAIR, "r", {}), "no entry for R"),
        (conditional_eigenstates, (PAIR, "r", {"R": 0, "r": 0}), "Leave it out"),
        (conditional_eigenstates, (PAIR, "r", {"R": [0, np.nan]}), "finite real"),
        (conditional_eigenstates, (PAIR, "r", {"R": []}), "one or more"),
        (conditional_eigenstates, (PAIR, "r", {"R": np.ones((3, 2))}), r"shape \(3, 2\)"),
        (conditional_eigenstates, (PAIR, "r", {"R": 0}, 62), "only 61 points"),
        (conditional_eigenstates, (PAIR, "r", {"R": 0}, 0), "at least 1"),
        (
            conditional_eigenstates,
            (gw.System(PAIR.particles, "1/R"), "r", {"R": [1, 0]}),
            "no finite value at .*R = 0",
        ),
        (matrix_elements, (PAIR, list(GOOD.values())), "must map each particle"),
        (matrix_elements, (PAIR, {"r": GOOD["r"]}), "no entry for R"),
        (matrix_elements, (PAIR, GOOD | {"x": 1}), "Unknown particle"),
        (matrix_elements, (PAIR, GOOD | {"R": np.ones((3, 11))}), r"shape \(3, 11\).*\(2, 11\)"),
        (matrix_elements, (PAIR, GOOD | {"r": np.ones((2, 3, 61))}), r"shape \(2, 3, 61\)"),
        (matrix_elements, (PAIR, GOOD | {"R": np.full((2, 11), np.nan)}), "slices of R must be finite"),
        (matrix_elements, (PAIR, GOOD | {"R": [[1], [1, 2]]}), "one array of real or complex"),
        (pseudoinverse_solve, (np.ones((2, 3)), np.ones(2)), "square"),
        (pseudoinverse_solve, (np.eye(2), np.ones(3)), "2 rows of S"),
        (pseudoinverse_solve, (np.eye(2), [1, np.inf]), "B must be finite"),
        (pseudoinverse_solve, ([[1, np.nan], [np.nan, 1]], [1, 1]), "S must be finite"),
        (pseudoinverse_solve, ([[1e-20, 1e-20j], [1e-20j, 1e-20]], [1, 1]), "not Hermitian"),
        (pseudoinverse_solve, (np.eye(2), [1, 1], -1), "cutoff"),
    ],
)
def test_bad_input_is_refused_by_name(operation, arguments, message):
    with pytest.raises(gw.InputError, match=message):
        operation(*arguments)
