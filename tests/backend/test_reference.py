"""Each reference implementation against its definition, written naively."""

import numpy as np
import pytest

from gpuicwf.backend import reference
from gpuicwf.backend.cases import Draw

FUSED = reference.Reference(np)


@pytest.fixture(params=[float, complex])
def draw(request):
    return Draw(request.param)


@pytest.mark.parametrize("partners", [0, 1, 3])
def test_conditional_potentials_fix_the_partners_at_their_points(draw, partners):
    out, own, others = draw(5, 7), draw(4, 7), draw(4, 9)
    points = draw.rng.integers(9, size=(5, partners))
    expected = out.copy()
    for sample, term in np.ndindex(5, 4):
        expected[sample] += own[term] * np.prod([others[term, point] for point in points[sample]])
    FUSED.conditional_potentials(out, own, others, points)
    np.testing.assert_allclose(out, expected, atol=1e-13)


def test_lowest_eigenpairs_recover_a_known_spectrum(draw):
    unitaries = np.linalg.qr(draw(3, 5, 5))[0]
    matrices = (unitaries * [4.0, -1.0, 3.0, 0.5, 2.0]) @ unitaries.conj().mT
    values, vectors = FUSED.lowest_eigenpairs(matrices, 2)
    np.testing.assert_allclose(values, [[-1, 0.5]] * 3)
    np.testing.assert_allclose(abs(np.einsum("bkx,bxk->bk", vectors.conj(), unitaries[:, :, [1, 3]])), 1)


def test_an_overlap_tile_is_the_overlap_of_the_full_products(draw):
    bras, kets = [Draw(float)(4, 2), draw(4, 3), draw(4, 5)], [Draw(float)(6, 2), draw(6, 3), draw(6, 5)]
    bra, ket = (np.einsum("ax,ay,az->axyz", *parts).reshape(-1, 30) for parts in (bras, kets))
    np.testing.assert_allclose(FUSED.overlap_tile(bras, kets), bra.conj() @ ket.T, atol=1e-12)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("sizes", "terms"), [((3,), 2), ((3, 4), 5), ((20, 30), 1), ((2, 3, 4), 3)])
def test_a_coupling_tile_adds_the_weighted_sum_over_terms(draw, monkeypatch, sizes, terms, weighted):
    monkeypatch.setattr(reference, "_FEATURE_ELEMENTS", 30)  # several strips of rows
    bras, kets = [draw(5, size) for size in sizes], [draw(4, terms, size) for size in sizes]
    out, weight = draw(5, 4), draw(5, 4)
    expected = out.copy()
    for a, b, term in np.ndindex(5, 4, terms):
        overlaps = [np.vdot(bra[a], ket[b, term]) for bra, ket in zip(bras, kets, strict=True)]
        expected[a, b] += (weight[a, b] if weighted else 1) * np.prod(overlaps)
    FUSED.coupling_tile(out, weight if weighted else None, bras, kets)
    np.testing.assert_allclose(out, expected, atol=1e-11)


@pytest.mark.parametrize("rank", [0, 4, 9])
def test_pivoted_cholesky_finds_the_rank_and_takes_the_largest_pivot_each_time(draw, rank):
    factor = draw(9, rank)
    block = factor @ factor.conj().T
    remainder = block.copy()
    pivots, lower = FUSED.pivoted_cholesky(block, 1e-10)
    np.testing.assert_array_equal(block, remainder)
    assert len(pivots) == rank
    np.testing.assert_allclose(lower, np.linalg.cholesky(block[np.ix_(pivots, pivots)]), atol=1e-11)
    for pivot in pivots:
        assert pivot == remainder.diagonal().real.argmax()
        remainder -= np.outer(remainder[:, pivot], remainder[pivot]) / remainder[pivot, pivot]


def test_downdating_subtracts_the_squared_norm_of_each_row(draw):
    diagonal, panel = np.arange(5.0), draw(5, 3)
    FUSED.downdate_diagonal(diagonal, panel)
    np.testing.assert_allclose(diagonal, np.arange(5.0) - np.linalg.norm(panel, axis=1) ** 2)


@pytest.mark.parametrize("columns", [2, 700])
def test_gathering_rows_is_a_sparse_matrix_product(draw, columns):
    rows, random = draw(5, columns), np.random.default_rng(0)
    index, weights = random.integers(5, size=(9, 3), dtype=np.int32), random.standard_normal((9, 3))
    matrix = np.zeros((9, 5))
    np.add.at(matrix, (np.arange(9)[:, None], index), weights)
    np.testing.assert_allclose(FUSED.gather_rows(rows, index, weights), matrix @ rows, atol=1e-13)


def test_whitening_factors_the_moore_penrose_inverse(draw):
    vectors, values = np.linalg.qr(draw(5, 5))[0], np.array([-1e-17, 0.0, 0.02, 0.5, 40.0])
    factor = FUSED.whiten(values, vectors, 1e-3)
    inverse = np.linalg.pinv((vectors * values) @ vectors.conj().T, rcond=1e-3)
    np.testing.assert_allclose(factor @ factor.conj().T, inverse, atol=1e-12)


@pytest.mark.parametrize("dt", [0.0, 1e-6, -0.3, 7.0, 1e4])
def test_a_conditional_phase_is_the_exponential_to_rounding(draw, dt):
    slices, own, strengths = draw(41, 503), draw.rng.normal(size=(3, 503)), draw.rng.normal(size=(41, 3))
    ratio = FUSED.conditional_phase(slices, own, strengths, dt) / slices
    largest = abs(dt) * (np.abs(strengths) @ np.abs(own)).max()
    assert np.abs(ratio - np.exp(-1j * dt * (strengths @ own))).max() < 1e-15 * (2 + largest)
    assert np.abs(np.abs(ratio) - 1).max() < 2e-15


@pytest.mark.parametrize("strength", [np.nan, np.inf])
def test_a_potential_that_is_not_finite_gives_no_phase(strength):
    assert np.isnan(FUSED.conditional_phase(np.ones((1, 1)), np.ones((1, 1)), np.array([[strength]]), 1.0))


def test_a_uniform_force_gives_a_packet_its_impulse():
    x, forces = np.arange(64.0), np.array([[0.2], [-0.5]])
    kicked = FUSED.conditional_phase(np.exp(-((x - 32) ** 2) / 25) * np.ones((2, 1)), -x[None], forces, 1.5)
    assert FUSED.bohmian_velocity(kicked, np.full((2, 1), 30.7), (64,), 0.0) == pytest.approx(1.5 * forces)


@pytest.mark.parametrize("axes", [1, 2, 3])
@pytest.mark.parametrize("offset", [0.0, 1e-9, 9e-5, -1.1e-4, 0.37, 0.5, -2.0])
def test_a_spreading_gaussian_has_a_velocity_linear_in_the_place(axes, offset):
    shape, momenta, chirps = (48, 45, 50)[:axes], np.array([0.4, -0.3, 0.1]), np.array([0.02, 0.01, -0.015])
    exponent = sum(
        (-1 / 16 + 0.5j * chirps[axis]) * x**2 + 1j * momenta[axis] * x
        for axis, x in enumerate(np.indices(shape) - 22)
    )
    distances = np.array([1, -2, 3])[:axes] + offset
    velocity = FUSED.bohmian_velocity(np.exp(exponent).reshape(1, -1), 22 + distances[None], shape, 0.0)
    assert velocity[0] == pytest.approx(momenta[:axes] + chirps[:axes] * distances, abs=1e-9)


@pytest.mark.parametrize("node", [30.0, 30.4])
def test_the_floor_stills_a_velocity_at_a_node_and_spares_it_elsewhere(node):
    x = np.arange(64) - node
    slices = np.tile(x * np.exp(-(x**2) / 20 + 0.5j * x), (2, 1))
    velocities = FUSED.bohmian_velocity(slices, np.array([[node], [node + 3]]), (64,), 1e-8)
    assert velocities.ravel() == pytest.approx([0, 0.5], abs=1e-6)


def test_no_velocity_exceeds_what_the_grid_can_hold():
    x = np.arange(64) - 30.0
    slices = np.array([x + 1e-3j, x - 1e-3j]) * np.exp(-(x**2) / 20)
    assert FUSED.bohmian_velocity(slices, np.full((2, 1), 30.0), (64,), 0.0).tolist() == [[-np.pi], [np.pi]]
