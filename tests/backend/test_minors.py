import itertools
import math

import numpy as np
import pytest

from gpuicwf.backend.cases import Draw
from gpuicwf.backend.reference import Reference

minors = Reference(np).minors


def by_permutations(matrices, sign):
    size = len(matrices)
    total = np.zeros(matrices.shape[2], dtype=matrices.dtype)
    for columns in itertools.permutations(range(size)):
        inversions = sum(a > b for a, b in itertools.combinations(columns, 2))
        total += sign**inversions * matrices[list(range(size)), list(columns)].prod(axis=0)
    return total


def by_definition(grams, order, sign, whole=by_permutations):
    sets = list(itertools.combinations(range(len(grams)), order))

    def cofactor(rows, columns):
        return sign ** sum(rows + columns) * whole(np.delete(np.delete(grams, rows, 0), columns, 1), sign)

    return np.array([[cofactor(rows, columns) for columns in sets] for rows in sets])


def of_every_rank(size, dtype):
    draw = Draw(dtype)
    return np.stack([draw(size, rank) @ draw(rank, size) / size for rank in range(size + 1)], axis=2)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize(("size", "order"), [(n, k) for n in range(7) for k in range(min(n, 3) + 1)])
def test_minors_of_every_rank_equal_the_sum_over_permutations(size, order, sign, dtype):
    grams = of_every_rank(size, dtype) if size else np.zeros((0, 0, 2), dtype)
    result = minors(grams, order, sign)
    assert result.dtype == grams.dtype
    assert result.flags.c_contiguous
    assert not np.shares_memory(result, grams)
    np.testing.assert_allclose(result, by_definition(grams, order, sign), atol=1e-12)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("size", "order"), [(8, 2), (9, 0), (9, 1), (9, 2), (9, 3), (20, 1)])
def test_large_determinants_of_every_rank(size, order, dtype):
    grams = of_every_rank(size, dtype)
    expected = by_definition(grams, order, -1, lambda m, _: np.linalg.det(m.transpose(2, 0, 1)))
    np.testing.assert_allclose(minors(grams, order, -1), expected, atol=1e-10 * np.abs(expected).max())


@pytest.mark.parametrize("order", range(4))
def test_permanents_of_ten_equal_rows(order):
    row = np.linspace(0.5, 1.5, 10)
    rests = [np.delete(row, out).prod() for out in itertools.combinations(range(10), order)]
    expected = math.factorial(10 - order) * np.tile(rests, (len(rests), 1))
    np.testing.assert_allclose(minors(np.tile(row, (10, 1))[:, :, None], order, 1)[:, :, 0], expected)


@pytest.mark.parametrize(("size", "batch"), [(4, 0), (4, 5001), (9, 901)])
def test_chunks_cover_the_batch(size, batch):
    stack = Draw(float)(batch, size, size)
    cofactors = minors(stack.transpose(1, 2, 0), 1, -1).transpose(2, 1, 0)
    np.testing.assert_allclose(
        cofactors @ stack, np.linalg.det(stack)[:, None, None] * np.eye(size), atol=1e-9
    )
