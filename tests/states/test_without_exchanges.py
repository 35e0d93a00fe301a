"""What is found without writing out exchanges or the full grid is what those would give."""

import gc
import weakref

import numpy as np
import pytest

from gpuicwf.backend import Backend, select_backend
from gpuicwf.states import sum_of_products
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import Surfaces
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree import measuring
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.groups import Group
from tests.states.test_tree import TREES, both, same, unit_rows

SIZES = dict.fromkeys("abcdef", 4)
GROUPS = (Group(("a", "c", "d"), -1), Group(("b", "f"), 1))


@pytest.fixture(params=["numpy", "cupy"])
def backend(request):
    if request.param == "cupy":
        request.getfixturevalue("standin")
    return select_backend(request.param, strict=True)


def products(backend, groups, seed):
    """Random ones, and the same on the grid of the host, from their written exchanges."""
    random = np.random.default_rng(seed)
    slices = {name: backend.to_device(unit_rows(random, 2, 4)) for name in SIZES}
    state = ProductStates(Products.of(backend, slices, groups), backend.to_device(unit_rows(random, 1, 2).T))
    return state, GridStates(Backend(), SIZES, backend.to_host(state.expanded().on_grid()))


def check_surfaces(backend, state, grid):
    random = np.random.default_rng(0)
    for name in grid.sizes:
        others = {other: size for other, size in grid.sizes.items() if other != name}
        arrays = unit_rows(random, 3, 4), random.standard_normal((4 ** len(others), 2, 3))
        found = state.surface_shares(Surfaces(name, others, *map(backend.to_device, arrays)))[1]
        same(backend, found, grid.surface_shares(Surfaces(name, others, *arrays))[1])


def test_determinants_and_permanents_need_no_written_exchanges(backend, monkeypatch):
    state, grid = products(backend, GROUPS, 0)
    others = [products(backend, groups, 1) for groups in ((), GROUPS[:1], GROUPS[::-1])]
    monkeypatch.delattr(sum_of_products, "written_out")
    same(backend, state.on_grid(), grid.amplitudes)
    check_surfaces(backend, state, grid)
    for other, on_grid in others:
        same(backend, state.overlaps(other), grid.overlaps(on_grid))
        same(backend, other.overlaps(state), on_grid.overlaps(grid))


def test_products_of_groups_that_cross_overlap_as_on_the_grid(backend):
    (state, grid), (other, on_grid) = (
        products(backend, GROUPS, 0),
        products(backend, (Group(("a", "b"), 1),), 1),
    )
    same(backend, state.overlaps(other), grid.overlaps(on_grid))


@pytest.mark.parametrize("name", TREES)
def test_a_tree_has_the_grids_shares_of_surfaces(name, backend):
    _, tree, grid = both(name, backend)
    check_surfaces(backend, tree[1:2], grid[1:2])


@pytest.mark.parametrize("left", [0.3, 0.0])
def test_an_operator_is_compiled_once_and_holds_for_what_an_absorber_has_left(left, backend, monkeypatch):
    system, tree, grid = both("mixture", backend)
    operator = system.operator("2 + sum(x**2 + momentum(x)) + a*sum(y) + sum_pairs(cos(y - y'))", "it")
    tree.expect(operator)
    monkeypatch.delattr(measuring, "Compression")
    faded = TreeStates(tree.network.with_root(left * tree.network.tensors[-1]), tree.order)
    same(backend, faded.expect(operator), left**2 * grid.expect(operator))
    same(backend, faded.probabilities("y3"), left**2 * grid.probabilities("y3"))
    compiled = weakref.ref(measuring.CompiledOperator.of(tree.network, operator))
    del operator
    gc.collect()
    assert compiled() is None
