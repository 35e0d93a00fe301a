"""Many small problems take few launches."""

import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf.backend import select_backend
from gpuicwf.linalg.subspaces import Blocks


@pytest.mark.parametrize("sizes", [[5], [0, 3, 0], [4, 3], [2, 2], [3, 0, 40, 1, 4, 7, 33, 1, 5]])
def test_stacked_blocks_act_as_the_block_diagonal_matrix(device, sizes):
    backend, random = select_backend("cupy", strict=True), np.random.default_rng(0)
    owner, shifts = np.repeat(np.arange(len(sizes)), sizes), random.standard_normal(len(sizes))
    matrix, rows = random.standard_normal((len(owner), len(owner))), random.standard_normal((len(owner), 3))
    blocks, square, tall = Blocks(backend, np.array(sizes), shifts), *map(backend.to_device, (matrix, rows))
    found = blocks.joined([b.squares(square) @ b.rows(tall) + b.values for b in blocks.batches])
    expected = (matrix * (owner[:, None] == owner)) @ rows + shifts[owner, None]
    assert backend.to_host(found) == pytest.approx(expected, abs=1e-12)


def test_a_hundred_small_blocks_make_a_few_batches():
    sizes = np.random.default_rng(0).integers(1, 9, 100)
    assert len(Blocks(select_backend("numpy"), sizes, np.zeros(100)).batches) == 4


def test_a_grown_basis_does_not_depend_on_the_signs_that_an_eigensolver_picks(device):
    wells = {"x": gw.Particle((-6, 6, 32), count=4)}
    system = gw.System(wells, "sum(x**2/2) + sum_neighbours(1/sqrt((x - x')**2 + 1))")
    method = gw.Static(tolerance=1e-3, estimate=False)
    found, expected = (gw.eigenstates(system, method=method, backend=name) for name in ("cupy", "numpy"))
    assert found.energy == pytest.approx(expected.energy, abs=1e-9)
