"""A tree's states answer as those on the full grid do. Occupation numbers obey their algebra."""

import itertools
import math
from functools import cache, partial

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend, select_backend
from gpuicwf.states.grid import ExchangeSubspace, GridStates
from gpuicwf.states.tree import conversion
from gpuicwf.states.tree.channels import Compression
from gpuicwf.states.tree.holes import Holes
from gpuicwf.states.tree.monomials import Monomials
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.occupations import Occupations
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.space import Space
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.groups import species_of

LINE, COUNT = (-1, 1, 4), 3
# The particles, the leaves by their species' first members, and the nodes' children.
TREES = {
    "one particle": ({"a": {}}, [["a"]], ()),
    "distinct": ({name: {} for name in "abcd"}, [["c"], ["a"], ["d"], ["b"]], ((2, 0), (1, 4), (5, 3))),
    "bosons": ({"x": {"count": 4, "statistics": "bosons"}}, [["x1"]], ()),
    "fermions": ({"a": {}, "x": {"count": 3, "statistics": "fermions"}}, [["a"], ["x1"]], ((1, 0),)),
    "electrons": ({"x": {"count": 5, "statistics": "electrons"}, "a": {}}, [["x1", "x4"], ["a"]], ((1, 0),)),
    "mixture": (
        {"x": {"count": 2, "statistics": "bosons"}, "a": {}, "y": {"count": 3, "statistics": "electrons"}},
        [["x1"], ["a"], ["y1", "y3"]],
        ((0, 1), (2, 3)),
    ),
}


def unit_rows(random, count, size):
    rows = random.standard_normal((size, 2 * count)).view(complex)
    return np.linalg.qr(rows)[0].T


@cache
def drawn(name):
    """The system, and the arguments of a random complex network on the host."""
    declared, leaves, children = TREES[name]
    system = gw.System({key: gw.Particle(LINE, **more) for key, more in declared.items()})
    species = {group.names[0]: group for group in species_of(system.particles, system.groups)}
    shape = Shape(tuple(tuple(species[first] for first in leaf) for leaf in leaves), children)
    random, tensors, slices, caps = np.random.default_rng(0), [], {}, {}
    for node in range(shape.root + 1):
        if shape.is_group(node):
            slices[node] = (
                unit_rows(random, 4, 4) if name in ("fermions", "electrons") else unit_rows(random, 3, 4)
            )
            count = len(slices[node])
            # Four bosons are capped, to two outside the first slice.
            caps[node] = [
                [len(n), *[len(n) if sign < 0 else 2] * (count - 1)] for n, sign in shape.sites[node]
            ]
            legs = [Space(Backend(), shape.sites[node], caps[node]).size]
        else:
            legs = [4] if shape.is_leaf(node) else [len(tensors[child]) for child in shape.below(node)]
        tensors.append(unit_rows(random, COUNT, math.prod(legs)).reshape(COUNT, *legs))
    return system, shape, tensors, slices, caps


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "cupy":
        request.getfixturevalue("standin")
    return select_backend(request.param, strict=True)


def both(name, backend):
    """The system, its states on a tree, and the same on the full grid of the host."""
    system, shape, tensors, slices, caps = drawn(name)
    moved = [backend.to_device(own) for own in tensors], {k: backend.to_device(s) for k, s in slices.items()}
    tree = TreeStates(Network.of(backend, shape, *moved, caps), list(system.particles))
    return (
        system,
        tree,
        GridStates(Backend(), dict.fromkeys(system.particles, 4), backend.to_host(tree.on_grid())),
    )


def turned_by(unitary, functions):
    return functions @ unitary


def same(backend, found, wanted):
    np.testing.assert_allclose(backend.to_host(found), wanted, atol=1e-12)


@pytest.mark.parametrize("name", TREES)
def test_on_the_grid_the_states_are_orthonormal_and_have_their_symmetry(name, backend):
    system, tree, grid = both(name, backend)
    same(Backend(), grid.amplitudes.conj() @ grid.amplitudes.T, np.eye(COUNT))
    subspace = ExchangeSubspace(Backend(), system.particles, system.groups)
    same(Backend(), subspace.project(grid.amplitudes), grid.amplitudes)
    same(backend, tree[1:].norm(), 1.0)
    same(backend, tree.overlaps(tree.single(1)), [0, 1, 0])


@pytest.mark.parametrize("name", TREES)
def test_means_and_densities_are_those_of_the_grid(name, backend):
    system, tree, grid = both(name, backend)
    names = list(system.particles)
    formulas = ["2 + " + " + ".join(f"{k + 1}*{x}**3 + momentum({x})" for k, x in enumerate(names))]
    formulas += [f"exp({x}*{y} + {x}) + {x}*momentum({y})" for x, y in itertools.combinations(names, 2)]
    formulas += ["*".join(f"({x} + {k})" for k, x in enumerate(some)) for some in (names[:3], names[-3:])]
    for formula in [*formulas[:2], *formulas[-3:], " + ".join(formulas)]:
        operator = system.operator(formula, "it")
        same(backend, tree.expect(operator), grid.expect(operator))
    for x in names:
        found, wanted = (own.backend.to_host(own.reduced_density(x)) for own in (tree, grid))
        same(Backend(), found.mT @ found.conj(), wanted.mT @ wanted.conj())
    for x, y in itertools.permutations(names, 2):
        same(backend, tree.pair_probabilities(x, y), grid.pair_probabilities(x, y))


@pytest.mark.parametrize("name", TREES)
def test_slices_are_those_of_the_grid_also_after_each_particle_is_transformed(name, backend):
    system, tree, grid = both(name, backend)
    random, names = np.random.default_rng(1), list(system.particles)
    turns = {x: unit_rows(random, 4, 4) for x in names}
    rows = {x: unit_rows(random, 2, 4) for x in names}
    for turned in ({}, turns):
        found, wanted = (
            own.transformed({x: partial(turned_by, own.backend.to_device(u)) for x, u in turned.items()})
            for own in (tree[1:], grid[1:])
        )
        slices = found.slices_through({x: backend.to_device(own) for x, own in rows.items()}, names)
        for x, values in wanted.slices_through(rows, names).items():
            same(backend, slices[x], values)


@pytest.mark.parametrize("name", TREES)
def test_samples_follow_the_joint_probabilities(name, backend):
    system, tree, grid = both(name, backend)
    count, names = 20_000, list(system.particles)
    points = tree.draw(count, np.random.default_rng(0))
    seen = np.bincount(
        np.ravel_multi_index([points[x] for x in names], [4] * len(names)), minlength=4 ** len(names)
    )
    expected = count * abs(grid.amplitudes[0]) ** 2
    assert not seen[expected < 1e-20].any()
    likely = expected > 3
    # χ² lies within five of its standard deviations.
    assert ((seen - expected)[likely] ** 2 / expected[likely]).sum() < likely.sum() + 5 * (
        2.5 * likely.sum()
    ) ** 0.5


@pytest.mark.parametrize("name", TREES)
def test_as_products_the_state_is_the_same(name, backend):
    _, tree, grid = both(name, backend)
    same(backend, tree[1:].as_products().on_grid(), grid.amplitudes[1:2])


def test_too_many_products_leave_out_the_lightest(monkeypatch):
    monkeypatch.setattr(conversion, "MOST_PRODUCTS", 3)
    _, tree, grid = both("distinct", Backend())
    products = tree.as_products()
    kept = float(products.norm()[0])
    assert len(products.products) == 3
    assert 0.5 < kept < 0.99
    assert grid.overlaps(products)[0] == pytest.approx(kept)


@pytest.mark.parametrize("pairs", [1, 2])
def test_the_sums_over_exchanges_of_spins_are_those_of_the_grid(pairs, backend):
    _, tree, grid = both("electrons", backend)
    ups, downs = (itertools.combinations(names, pairs) for names in (("x1", "x2", "x3"), ("x4", "x5")))
    exchanges = [dict(zip(u + d, d + u, strict=True)) for u, d in itertools.product(ups, downs)]
    same(backend, sum(map(tree.exchange, exchanges)), sum(map(grid.exchange, exchanges)))
    mixing = unit_rows(np.random.default_rng(2), 2, COUNT).T
    found, wanted = (
        own.combined([(e, own.backend.to_device(mixing)) for e in [{}, *exchanges]]) for own in (tree, grid)
    )
    same(backend, found.on_grid(), wanted.amplitudes)
    same(backend, found.probabilities("a"), wanted.probabilities("a"))


@pytest.mark.parametrize(
    ("count", "sign", "caps"),
    [(3, -1, (3,) * 6), (4, 1, (4,) * 4), (9, 1, (9, 5, 3, 3, 1)), (1000, 1, (1000, 4, 2))],
)
def test_the_ways_are_all_that_the_caps_allow_and_taking_particles_out_keeps_the_norm(count, sign, caps):
    ways, most = Occupations(count, sign, caps), 1 if sign < 0 else caps[1]
    tails = {
        (count, *np.cumsum(rest[::-1])[::-1], 0)
        for rest in itertools.product(range(most + 1), repeat=len(caps) - 1)
        if 0 <= count - sum(rest) <= (1 if sign < 0 else count)
    }
    assert set(map(tuple, ways.tails)) == {own for own in tails if (np.array(own[:-1]) <= caps).all()}
    assert ways.places(ways.tails).tolist() == list(range(ways.size))
    for taken in (1, 2, 3):
        rows, columns, values = ways.removals(taken)
        matrix = np.zeros((rows.max() + 1, ways.size))
        np.add.at(matrix, (rows, columns), values)
        same(Backend(), matrix.T @ matrix, np.eye(ways.size))


def test_a_capped_space_in_blocks_acts_as_it_does_whole(backend):
    ways, random = Occupations(50, 1, (50, 6, 4, 4, 3, 2, 2, 2, 2)), np.random.default_rng(3)
    whole, blocks = (Holes(backend, ways, 2, compact) for compact in (False, True))
    assert blocks.rows < whole.rows / 2
    array, matrix, entries = (
        backend.to_device(random.standard_normal(shape))
        for shape in ((ways.size, 2, 3), (whole.sets, 4, whole.sets, 2), (whole.sets, 2))
    )
    same(backend, blocks.apply(matrix, array), backend.to_host(whole.apply(matrix, array)))
    same(backend, blocks.diagonal(entries), backend.to_host(whole.diagonal(entries)))
    same(backend, blocks.density(array) / 1e3, backend.to_host(whole.density(array)) / 1e3)


def test_couplings_of_all_with_all_cross_each_bond_of_a_chain_as_one_channel():
    count = 30
    system = gw.System({"q": gw.Particle(LINE, count=count)}, "sum_pairs(0.1*q.index*q'.index*q*q')")
    sites = tuple((group,) for group in species_of(system.particles, ()))
    shape = Shape(sites, tuple((count + k - 2 if k > 1 else 0, k) for k in range(1, count)))
    compression = Compression(shape, Monomials(shape).add_operator(system.potential), 1e-9)
    assert {len(leaf.coefficients) for _, leaf in compression.leaves()} == {3}
    assert max(max(core.shape) for _, core in compression.cores()) == 3
