import itertools

import numpy as np
import pytest

from gpuicwf.backend import select_backend
from gpuicwf.states.grid import GridStates
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Operator


def random_state(backend, count, seed):
    """Four particles' products, and the same state on the full grid."""
    random = np.random.default_rng(seed)
    weights, *slices = (random.normal(size=(count, n, 2)) @ [1, 1j] for n in (1, 5, 4, 3, 6))
    full = np.einsum("at,aw,ax,ay,az->wxyz", weights, *slices)
    products = Products.of(backend, dict(zip("wxyz", map(backend.to_device, slices), strict=True)))
    return ProductStates(
        products, backend.to_device(weights), backend.to_device([np.vdot(full, full).real])
    ), full


def gridded(state):
    return GridStates(state.products.backend, {"w": 5, "x": 4, "y": 3, "z": 6}, state.on_grid())


@pytest.mark.parametrize("count", [2, 9, 600])
def test_products_in_different_bases_agree_with_the_full_grid(device, count):
    backend = select_backend("cupy", strict=True)
    (a, full_a), (b, full_b) = random_state(backend, count, 0), random_state(backend, 3, 1)
    for bra, ket in itertools.product((a, gridded(a)), (b, gridded(b))):
        assert complex(ket.overlaps(bra)[0]) == pytest.approx(np.vdot(full_a, full_b))
    joint = (np.abs(full_a) ** 2).sum(axis=(0, 2)).T
    for state in (a, gridded(a)):
        assert backend.to_host(state.pair_probabilities("z", "x"))[0] == pytest.approx(joint)
        assert float(state.expect(Operator(constant=3.0))[0]) == pytest.approx(3 * joint.sum())
