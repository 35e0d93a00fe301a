"""Static ICWF for fermions and bosons, against closed forms and the exact grid."""

import itertools

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.methods.static.environments import Environments, Residuals
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.products import Products, written_out

SPRING = 0.1


def trap(count, points=40, extent=7, field=None, **groups):
    """Every pair is tied by a spring, so the relative modes all have the frequency √(1 + N k)."""
    names = [f"x{i}" for i in range(count)]
    terms = [f"{x}**2/2" for x in names] + [
        f"{SPRING}*({x} - {y})**2/2" for x, y in itertools.combinations(names, 2)
    ]
    particles = dict.fromkeys(names, gw.Particle(grid=(-extent, extent, points), charge=-1))
    return gw.System(
        particles, " + ".join(terms), field=field, **{k: v or [names] for k, v in groups.items()}
    )


def relative(count):
    return np.sqrt(1 + count * SPRING)


def test_five_bosons():
    found = gw.eigenstates(
        trap(5, symmetric=None), observe={"one": "x3**2"}, method=gw.Static(tolerance=1e-5)
    )
    assert 0 <= found.energy[0] - (1 + 4 * relative(5)) / 2 < 3e-5
    assert found["one"][0] == pytest.approx((1 + 4 / relative(5)) / 10, abs=1e-3)


def test_four_fermions():
    found = gw.eigenstates(trap(4, antisymmetric=None), method=gw.Static(tolerance=1e-5))
    assert 0 <= found.energy[0] - (1 + 15 * relative(4)) / 2 < 3e-5
    assert found["spin_squared"] == pytest.approx([6])


def test_two_interacting_particles_in_three_dimensions():
    particle = gw.Particle(grid=[(-5, 5, 17)] * 3)
    potential = " + ".join(f"a.{k}**2/2 + b.{k}**2/2 + {SPRING}*(a.{k} - b.{k})**2/2" for k in "xyz")
    found = gw.eigenstates(gw.System({"a": particle, "b": particle}, potential, symmetric=[["a", "b"]]))
    assert found.energy[0] == pytest.approx(1.5 * (1 + relative(2)), abs=3e-5)


@pytest.mark.parametrize("key", ["symmetric", "antisymmetric"])
@pytest.mark.parametrize("method", [gw.Static(), gw.Static(samples=150, levels=3)], ids=["grown", "sampled"])
def test_states_and_densities_are_those_of_the_exact_grid(key, method):
    system = trap(3, 24, 6, **{key: [["x0", "x2"]]})
    observe = {"lopsided": "x0**2 + x0*x1 + sin(x2)*x0"}
    found, exact = (gw.eigenstates(system, 2, observe=observe, method=m) for m in (method, gw.Exact()))
    assert (found.energy > exact.energy - 1e-8).all()
    assert found.energy == pytest.approx(exact.energy, abs=2e-4)
    assert found["lopsided"] == pytest.approx(exact["lopsided"], abs=3e-3)
    for names in (["x0"], ["x1"], ["x0", "x2"], ["x1", "x2"]):
        assert found.wavefunction().density(*names) == pytest.approx(
            exact.wavefunction().density(*names), abs=2e-3
        )
    amplitudes = found.wavefunction().amplitudes()
    assert amplitudes == pytest.approx(
        (1 if key == "symmetric" else -1) * amplitudes.transpose(2, 1, 0), abs=1e-10
    )


@pytest.mark.parametrize("method", [gw.Static(), gw.Exact()], ids=["static", "exact"])
def test_spin_tells_multiplets_apart(method):
    # With springs the relative modes lie above the centre of mass, and the quartet needs three quanta.
    assert gw.eigenstates(trap(2, 24, 6), 3, method=method)["spin_squared"] == pytest.approx(
        [0, 0, 2], abs=1e-3
    )
    three = gw.eigenstates(trap(3, 22, 6, antisymmetric=[["x0", "x1"]]), 8, method=method)
    quartet = np.abs(three.energy - (1 + 8 * relative(3)) / 2) < 1e-3
    assert three["spin_squared"][:3] == pytest.approx([0.75] * 3, abs=1e-3)
    assert three["spin_squared"][quartet].sum() == pytest.approx(3.75 + 0.75 * (quartet.sum() - 1), abs=1e-2)


def test_the_centre_of_mass_of_fermions_follows_a_field_freely():
    system = trap(3, 32, field="0.05*sin(0.5*t)", antisymmetric=None)
    run = gw.evolve(system, until=6, every=1, observe={"x": "x0"}, method=gw.Static(tolerance=1e-4))
    assert run["x"] == pytest.approx(
        -0.05 / 0.75 * (np.sin(0.5 * run.time) - 0.5 * np.sin(run.time)), abs=5e-4
    )


@pytest.mark.parametrize("keys", [("symmetric", "antisymmetric"), ("antisymmetric", "symmetric")])
def test_minors_give_what_writing_out_every_exchange_gives(keys):
    """Among the products are orthogonal and repeated slices, whose overlaps are singular."""
    backend, random = select_backend("numpy"), np.random.default_rng(0)
    system = trap(5, 6, **{keys[0]: [["x0", "x2", "x3"]], keys[1]: [["x1", "x4"]]})
    hamiltonian = Hamiltonian(backend, system)
    dense = {
        i: random.standard_normal((3, 6)) + 1j * random.standard_normal((3, 6)) for i in system.particles
    }
    amplitudes = {
        i: np.concatenate([part, np.eye(6)[random.integers(4, size=5)]]) for i, part in dense.items()
    }
    products = Products.of(backend, amplitudes, system.groups)
    plain, spread = written_out(products, np.eye(8))
    matrix = hamiltonian.reduced(products).matrix(products)
    written = hamiltonian.reduced(plain).matrix(plain)
    assert products.overlap(products) == pytest.approx(spread.T @ plain.overlap(plain) @ spread, abs=1e-8)
    assert matrix == pytest.approx(spread.T @ written @ spread, abs=1e-6)

    images = {name: hamiltonian.one_body[name].apply(basis) for name, basis in products.bases.items()}
    applied, shift = random.standard_normal((2, 8, 1))
    residuals = Residuals(products, images, hamiltonian.couplings, applied, shift)
    environments = Environments(residuals, np.zeros(8, dtype=int), amplitudes)
    for name, slices in amplitudes.items():
        seen = (slices.conj() * environments.of(name)).sum(axis=1, keepdims=True)
        assert seen == pytest.approx(matrix @ applied + products.overlap(products) @ shift, abs=1e-6)


def test_more_fermions_than_points_are_refused():
    with pytest.raises(gw.InputError, match="points"):
        gw.eigenstates(trap(5, 4, antisymmetric=None))


def test_one_initial_entry_serves_every_member():
    line = gw.Particle(grid=(-7, 7, 32), count=3, statistics="fermions")
    system = gw.System({"x": line}, "sum(x**2/2)")
    run = gw.evolve(
        system, {"x": {"level": "x.index - 1"}}, until=1, observe={"size": "sum(x**2)"}, method=gw.Static()
    )
    assert run["size"] == pytest.approx([0.5 + 1.5 + 2.5] * 2, abs=1e-6)
