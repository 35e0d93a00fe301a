"""States of every form as trees, and the overlaps of trees, against the full grid and closed forms."""

import math

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import Backend, select_backend
from gpuicwf.context import Context
from gpuicwf.methods.tree.model import sites_of
from gpuicwf.states.grid import GridStates
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree.building import network_of
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.overlaps import overlap
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.space import Space
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.groups import Group
from gpuicwf.tasks.initial import initial_state
from tests.states.test_tree import TREES, both, same, unit_rows

HOST = Backend()


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "cupy":
        request.getfixturevalue("standin")
    return select_backend(request.param, strict=True)


def normal(random, *shape):
    return random.standard_normal((*shape, 2)).view(complex)[..., 0]


def one_leaf(backend, flavours, slices, caps, rows):
    site = tuple(
        Group(tuple(f"{'xy'[k]}{i}" for i in range(n)), sign) for k, (n, sign) in enumerate(flavours)
    )
    space = Space(backend, site, [[n, *(caps or [n] * (len(slices) - 1))] for n, _ in flavours])
    tensor, shape = backend.to_device(rows(space)), Shape((site,), ())
    return TreeStates(
        Network(backend, shape, [tensor], {0: backend.to_device(slices)}, {0: space}), shape.members(0)
    )


@pytest.mark.parametrize("kind", ["skew", "exchanged", "disjoint"])
@pytest.mark.parametrize(
    ("flavours", "bra", "ket"),
    [
        ([(4, -1)], (5, None), (6, None)),
        ([(2, -1), (1, -1)], (4, None), (3, None)),
        ([(3, -1)], (4, None), (5, None)),
        ([(4, -1), (2, -1)], (5, None), (5, None)),
        ([(3, 1)], (3, [2, 1]), (4, None)),
        ([(5, 1)], (4, None), (3, None)),
        ([(6, 1)], (4, [3, 2, 1]), (5, [2, 2, 2, 2])),
        ([(5, 1)], (1, None), (3, [4, 1])),
    ],
)
def test_overlaps_of_groups_in_other_slices_are_those_of_the_grid(flavours, bra, ket, kind, backend):
    random, unit = np.random.default_rng(0), np.eye(6)
    functions = {
        "skew": (normal(random, 6, 6) / 3, normal(random, 6, 6) / 3),
        "exchanged": (unit, unit[[1, 0, 3, 2, 4, 5]]),
        "disjoint": (unit, unit[::-1]),
    }[kind]
    bras, kets = (
        one_leaf(backend, flavours, own[:count], caps, lambda space: normal(random, 2, space.size) / 4)
        for own, (count, caps) in zip(functions, (bra, ket), strict=True)
    )
    wanted = backend.to_host(bras.on_grid().conj() @ kets.on_grid().T)
    same(backend, overlap(bras.network, kets.network), wanted)


@pytest.mark.parametrize(("count", "cap", "spread"), [(100, 100, 0.7), (1000, 24, 0.015)])
def test_two_condensates_overlap_as_the_power_of_their_orbitals(count, cap, spread):
    random = np.random.default_rng(1)
    orbital, states, orbitals = unit_rows(random, 1, 8)[0], [], []
    for _ in range(2):
        own = np.array([1, 0, 0]) + spread * normal(random, 3)
        own, slices = own / np.linalg.norm(own), unit_rows(random, 3, 8)
        orbitals.append(np.linalg.qr((orbital + 0.1 / count**0.5 * normal(random, 8))[:, None])[0][:, 0])
        # Slices in which the orbital has the coefficients `own`.
        frame, triangle = np.linalg.qr(np.column_stack([orbitals[-1], slices[:2].T]))
        turn, other = np.linalg.qr(np.column_stack([own, normal(random, 3, 2)]))
        slices = turn.conj() @ frame.T * triangle[0, 0] / other[0, 0]

        def multinomial(space, own=own):
            numbers = space.flavours[0].numbers
            orders = [
                math.factorial(count) // math.prod(map(math.factorial, way)) for way in numbers.tolist()
            ]
            return (np.array(orders, float) ** 0.5 * (own**numbers).prod(axis=1))[None]

        states.append(one_leaf(HOST, [(count, 1)], slices, [cap, cap], multinomial))
    wanted = np.vdot(*orbitals) ** count
    assert abs(wanted) > 0.3
    assert states[1].overlaps(states[0])[0] == pytest.approx(wanted, abs=2e-12)


@pytest.mark.parametrize("kind", [float, complex])
def test_many_bosons_in_two_slices_overlap_as_they_do_with_an_empty_third(kind):
    random = np.random.default_rng(4)
    functions = normal(random, 2, 3, 3) if kind is complex else random.standard_normal((2, 3, 3))
    functions = np.linalg.qr(functions + 8 * np.eye(3))[0]
    rows = random.standard_normal((2, 1, 71)) / 8
    bra, ket = (one_leaf(HOST, [(80, 1)], functions[k, :2], [70], lambda _, k=k: rows[k]) for k in (0, 1))
    wider = one_leaf(HOST, [(80, 1)], functions[1], [70, 0], lambda _: rows[1])
    found = [overlap(bra.network, own.network)[0, 0] for own in (ket, wider)]
    assert abs(found[0]) > 1e-4
    assert found[0] == pytest.approx(found[1], abs=1e-13)


def is_canonical(network):
    for tensor in network.tensors:
        rows = tensor.reshape(len(tensor), -1)
        same(network.backend, rows.conj() @ rows.T, np.eye(len(rows)))
    return len(network.tensors[-1]) == 1


def chain(sites):
    return Shape(tuple(sites), tuple((len(sites) + k - 2 if k > 1 else 0, k) for k in range(1, len(sites))))


@pytest.mark.parametrize("form", ["tree", "grid", "products"])
@pytest.mark.parametrize("name", TREES)
def test_a_state_of_any_form_stays_the_same_as_a_tree_of_any_shape(name, form, backend):
    system, tree, grid = both(name, backend)
    given = {"tree": tree, "grid": grid, "products": tree.as_products()}[form]
    for shape in (tree.network.shape, chain(tree.network.shape.sites[::-1])):
        network = network_of(backend, given, shape, 1e-20)
        network.check(grid.sizes)
        assert is_canonical(network)
        built = TreeStates(network, list(system.particles))
        same(backend, built.on_grid(), grid.amplitudes[:1])
        same(backend, tree.overlaps(built), [1, 0, 0])
    if form == "products":
        same(backend, tree.overlaps(given.reweighted(2j * given.weights)), [-2j, 0, 0])


@pytest.mark.parametrize("form", ["tree", "grid", "products"])
def test_no_more_is_dropped_than_is_allowed(form):
    random, names = np.random.default_rng(2), list("abcdefg")
    slices = {i: np.eye(1, 4) + 0.3 * normal(random, 12, 4) * 0.2 ** np.arange(4) for i in names}
    state = ProductStates.of(HOST, slices, normal(random, 12) * 0.5 ** np.arange(12))
    grid, sites = (
        GridStates(HOST, dict.fromkeys(names, 4), state.on_grid()),
        [(Group((i,), 1),) for i in names],
    )
    whole = network_of(HOST, state, chain(sites[::2] + sites[1::2]), 0.0)
    given = {"tree": TreeStates(whole, names), "grid": grid, "products": state}[form]
    shape = Shape(tuple(sites), ((0, 1), (2, 3), (4, 5), (7, 8), (9, 6), (10, 11)))
    kept = TreeStates(network_of(HOST, given, shape, 1e-4), names).overlaps(grid)[0]
    assert 1e-9 < 1 - abs(kept) ** 2 / grid.norm()[0] < 1e-4


def started(count, statistics, initial, dropped=1e-10):
    system = gw.System({"x": gw.Particle((-8, 8, 48), count=count, statistics=statistics)}, "sum(x**2/2)")
    start = initial_state(Context(HOST), system, {"x": initial})
    network = network_of(HOST, start, Shape(sites_of(system), ()), dropped)
    return system, TreeStates(network, list(system.particles))


def test_a_thousand_bosons_in_one_packet_are_one_way():
    system, state = started(1000, "bosons", "exp(-(x - 1)**2/2)")
    assert state.network.tensors[0].shape == (1, 1)
    assert state.expect(system.operator("sum(x)", "it"))[0] == pytest.approx(1000)


def test_twenty_fermions_in_their_levels_are_one_way():
    system, state = started(20, "fermions", {"level": "x.index - 1"})
    assert state.network.tensors[0].shape == (1, 1)
    assert state.expect(system.operator("sum(x**2)", "it"))[0] == pytest.approx(200, rel=1e-3)


def test_bosons_get_their_natural_orbitals_and_the_lowest_cap():
    random, count = np.random.default_rng(3), 40
    orbitals, names = unit_rows(random, 3, 6), tuple(f"x{k}" for k in range(count))
    slices = {name: orbitals[[max(0, 2 - k // 2 - (k > 0))]] for k, name in enumerate(names)}
    state = ProductStates(Products.of(HOST, slices, (Group(names, 1),)), np.ones((1, 1)))
    network = network_of(HOST, state, Shape(((Group(names, 1),),), ()), 1e-12)
    assert network.spaces[0].caps == ((count, 2, 2),)
    assert abs(np.vdot(network.slices[0][0], orbitals[0])) == pytest.approx(1)
    weights = (abs(TreeStates(network, names).reduced_density("x0")[0] @ orbitals.conj().T) ** 2).sum(axis=0)
    same(HOST, count * weights, [count - 2, 1, 1])
