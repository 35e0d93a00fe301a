import numpy as np
import pytest

from gpuicwf.backend import Backend, select_backend
from gpuicwf.errors import RunError
from gpuicwf.linalg.eigensolvers import block_size, davidson, lowest_of_dense

CPU = Backend()
LEVELS = [-3, -2, -2, -2, -1, -1, -1 + 1e-7]
real_and_complex = pytest.mark.parametrize("kind", [float, complex])


def with_levels(size, kind):
    rng = np.random.default_rng(1)
    noise = rng.standard_normal((size, size)) + (
        1j * rng.standard_normal((size, size)) if kind is complex else 0
    )
    vectors = np.linalg.qr(noise)[0]
    return vectors * [*LEVELS, *np.linspace(0, 30, size - len(LEVELS))] @ vectors.conj().T


def iterate(matrix, count, precondition=lambda residuals, values: residuals, tolerance=1e-9, start=None):
    if start is None:
        start = np.random.default_rng(2).standard_normal((block_size(count), len(matrix)))
    return davidson(CPU, lambda rows: rows @ matrix.T, precondition, start, count, tolerance)


def assert_lowest_pairs(matrix, values, rows, expected):
    np.testing.assert_allclose(values, expected, rtol=0, atol=1e-9)
    np.testing.assert_allclose(rows.conj() @ rows.T, np.eye(len(values)), atol=1e-11)
    np.testing.assert_allclose(rows @ matrix.T, values[:, None] * rows, atol=1e-7)


@real_and_complex
@pytest.mark.parametrize(("size", "count"), [(120, 1), (120, 3), (120, 4), (120, 7), (11, 5), (8, 7)])
def test_degenerate_levels_come_out_complete_and_orthonormal(size, count, kind):
    matrix = with_levels(size, kind)
    assert_lowest_pairs(matrix, *iterate(matrix, count), LEVELS[:count])


def test_an_exact_preconditioner_does_not_stall_the_iteration():
    diagonal = np.arange(40.0)
    found = iterate(
        np.diag(diagonal), 2, lambda residuals, values: residuals / (diagonal - values[:, None] + 1e-300)
    )
    assert_lowest_pairs(np.diag(diagonal), *found, [0, 1])


def test_an_unreachable_tolerance_is_an_error():
    with pytest.raises(RunError, match="stalled"):
        iterate(with_levels(10, float), 2, tolerance=1e-30)


def test_a_start_without_enough_directions_is_refused():
    with pytest.raises(ValueError, match="spans 1 directions"):
        iterate(np.eye(10), 2, start=np.ones((4, 10)))


@real_and_complex
@pytest.mark.parametrize(("size", "count"), [(30, 7), (460, 1), (460, 7)])
def test_a_dense_matrix_gives_its_lowest_pairs_and_is_left_alone(size, count, kind):
    matrix = with_levels(size, kind)
    before = matrix.copy()
    assert_lowest_pairs(before, *lowest_of_dense(CPU, matrix, count), LEVELS[:count])
    np.testing.assert_array_equal(matrix, before)


@pytest.mark.parametrize("diagonal", [0, 1e-20, 2])
def test_a_chain_has_its_cosine_band_whatever_its_diagonal(diagonal):
    matrix = diagonal * np.eye(450) - np.eye(450, k=1) - np.eye(450, k=-1)
    expected = diagonal - 2 * np.cos(np.pi * np.arange(1, 4) / 451)
    assert_lowest_pairs(matrix, *lowest_of_dense(CPU, matrix, 3), expected)


def test_a_multiple_of_the_identity_is_solved():
    assert_lowest_pairs(3 * np.eye(450), *lowest_of_dense(CPU, 3 * np.eye(450), 2), [3, 3])


def test_one_huge_element_does_not_loosen_the_low_levels():
    matrix = np.diag([*np.linspace(0, 1, 449), 1e9])
    assert_lowest_pairs(matrix, *lowest_of_dense(CPU, matrix, 3), matrix.diagonal()[:3])


@real_and_complex
def test_the_iteration_gives_the_same_pairs_on_a_gpu(kind, device):
    backend, matrix = select_backend("cupy", strict=True), with_levels(420, kind)
    found = lowest_of_dense(backend, backend.to_device(matrix), 4)
    assert_lowest_pairs(matrix, *map(backend.to_host, found), LEVELS[:4])
