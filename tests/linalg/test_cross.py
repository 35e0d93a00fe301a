import numpy as np
import pytest

from gpuicwf.linalg.low_rank import skeleton


def reader(tables):
    return lambda rows, columns: tables[:, rows[:, None], columns]


def rebuilt(found, table):
    return found.bases[0].T @ found.core(table[np.ix_(*found.points)]) @ found.bases[1]


def soft_coulomb(rows, columns):
    return 1 / np.hypot(np.linspace(-20, 20, rows)[:, None] - np.linspace(-9, 9, columns), 1)


@pytest.mark.parametrize("shape", [(30, 50), (900, 700), (3, 1000), (1000, 70)])
@pytest.mark.parametrize("threshold", [1e-4, 1e-10])
def test_the_bases_are_orthonormal_and_as_small_as_the_svds(shape, threshold):
    table = soft_coulomb(*shape)
    found = skeleton(reader(table[None]), shape, threshold)
    rank = np.linalg.matrix_rank(table, tol=threshold)
    assert np.abs(rebuilt(found, table) - table).max() < threshold
    for basis in found.bases:
        assert abs(len(basis) - rank) <= 2
        assert np.abs(basis @ basis.T - np.eye(len(basis))).max() < 1e-12


def test_the_bases_of_a_phase_serve_shorter_times():
    potential = soft_coulomb(600, 500)
    found = skeleton(reader(np.stack([np.cos(potential), np.sin(potential), potential])), (600, 500), 1e-6)
    for length in (1, 0.5, 0.01):
        gate = np.exp(-1j * length * potential)
        assert np.abs(rebuilt(found, gate) - gate).max() < 1e-6


@pytest.mark.parametrize("table", [np.zeros((450, 420)), np.eye(450, 420), np.tri(420, 450)])
def test_tables_of_no_rank_and_of_full_rank_are_exact(table):
    found = skeleton(reader(table[None]), table.shape, 1e-8)
    assert np.abs(rebuilt(found, table) - table).max() < 1e-10


def test_a_suspect_column_reveals_a_lone_entry():
    table = np.zeros((3000, 3000))
    table[1234, 567] = 1
    found = skeleton(reader(table[None]), table.shape, 1e-8, suspects=np.array([567, 5]))
    assert np.abs(rebuilt(found, table) - table).max() < 1e-14
