import numpy as np
import pytest

from gpuicwf import InputError, Particle, System
from gpuicwf.backend import Backend
from gpuicwf.linalg.low_rank import low_rank
from gpuicwf.states.elements import couplings_of
from gpuicwf.system.operator import LazyTable
from tests.memory import with_peak

SQUARED_DISTANCE = "((a.x - b.x)**2 + (a.y - b.y)**2 + (a.z - b.z)**2)"


def in_space(potential, count=28):
    return System(dict.fromkeys("ab", Particle([(-4, 4, count)] * 3)), potential)


def lazy(shape, entries):
    return LazyTable(shape, "the test's table", entries, whole=None)


@pytest.mark.parametrize("threshold", [3e-4, 3e-10])
@pytest.mark.parametrize("shape", [(130, 150), (900, 700)])
def test_a_stored_table_keeps_the_singular_values_above_the_threshold(shape, threshold):
    random, values = np.random.default_rng(0), np.logspace(0, -12, 121)
    left, right = (np.linalg.qr(random.normal(size=(size, 121)))[0] for size in shape)
    table = (left * values) @ right.T
    left, right = low_rank(table, threshold)
    assert len(left) == (values > threshold).sum()
    assert np.linalg.norm(left.T @ right - table, 2) < threshold


@pytest.mark.parametrize("rank", [0, 70, 500])
def test_a_stored_table_may_be_zero_outside_some_rows(rank):
    table = np.zeros((500, 600))
    table[:rank] = np.random.default_rng(0).normal(size=(rank, 600))
    left, right = low_rank(table, 1e-10)
    assert len(left) == rank
    assert np.abs(left.T @ right - table).max() < 1e-10


@pytest.mark.parametrize(
    ("potential", "closed_form", "threshold", "most"),
    [
        (f"{SQUARED_DISTANCE}/2", lambda squared: squared / 2, 1e-10, 5),
        (f"exp(-{SQUARED_DISTANCE}/100)", lambda squared: np.exp(-squared / 100), 1e-5, 120),
    ],
    ids=["harmonic", "Gaussian"],
)
def test_two_particles_in_space_are_coupled_without_their_table(potential, closed_form, threshold, most):
    system = in_space(potential)
    (coupling,), peak = with_peak(lambda: couplings_of(Backend(), system.potential, threshold))
    assert peak < 8 * 28**6 / 20
    assert coupling.rank <= most
    first, second = np.random.default_rng(5).integers(28**3, size=(2, 20_000))
    squared = sum((x[first] - x[second]) ** 2 for x in system.particles["a"].grid.coordinates)
    values = (coupling.tables["a"][:, first] * coupling.tables["b"][:, second]).sum(axis=0)
    assert np.abs(values - closed_form(squared)).max() < threshold


def test_factors_that_would_not_fit_are_refused(monkeypatch):
    monkeypatch.setattr("gpuicwf.linalg.low_rank.free_host_bytes", lambda: 10**8)
    with pytest.raises(InputError, match=r"potential for a and b .* GiB .*`threshold`"):
        couplings_of(Backend(), in_space(f"exp(-9*{SQUARED_DISTANCE})", 20).potential)


def test_a_pole_in_a_table_that_is_not_stored_is_named():
    with pytest.raises(InputError, match="no finite value"):
        couplings_of(Backend(), in_space(f"1/sqrt{SQUARED_DISTANCE}", 20).potential)


def test_the_check_finds_lone_entries_that_the_fibres_missed():
    table = np.ones((2000, 2000))
    table[[5, 700, 1500], [1900, 3, 800]] = 2
    left, right = low_rank(lazy(table.shape, lambda rows, columns: table[np.ix_(rows, columns)]), 1e-8)
    assert np.abs(left.T @ right - table).max() < 1e-8


def test_factors_that_fail_their_check_are_refused():
    random = np.random.default_rng(0)
    noise = lazy((50, 60), lambda rows, columns: random.normal(size=(len(rows), len(columns))))
    with pytest.raises(InputError, match=r"failed its check.*`threshold`"):
        low_rank(noise, 1e-4)
