import numpy as np
import pytest

import gpuicwf as gw
from gpuicwf import InputError, Particle, System, models
from tests.memory import with_peak

PARTICLES = {"r": Particle([(-2, 2, 5), (-1, 2, 7)]), "R": Particle((-2, 2, 9))}


@pytest.fixture
def lazily(monkeypatch):
    monkeypatch.setattr("gpuicwf.system.tabulation.LARGEST_STORED", 0)


@pytest.mark.parametrize("chunk", [1, 4, 20, 100, 10**6])
def test_chunks_and_blocks_hold_the_formulas_values_and_limits(lazily, monkeypatch, chunk):
    monkeypatch.setattr("gpuicwf.system.tabulation._CHUNK", chunk)
    table = System(PARTICLES, "r.y * sin(r.x - R)/(r.x - R)").potential.pairs["r", "R"]
    (x, y), (position,) = (particle.grid.coordinates for particle in PARTICLES.values())
    expected = y[:, None] * np.sinc((x[:, None] - position) / np.pi)
    rows, columns = np.array([34, 0, 7, 7]), np.array([8, 2, 3])
    assert np.asarray(table) == pytest.approx(expected, abs=1e-7)
    assert table.entries(rows, columns) == pytest.approx(expected[np.ix_(rows, columns)], abs=1e-7)
    assert table[rows] == pytest.approx(expected[rows], abs=1e-7)
    assert table.T[columns] == pytest.approx(expected.T[columns], abs=1e-7)


@pytest.mark.parametrize(
    ("potential", "message"),
    [("1/(r.x + R - 4)", r"no finite value at r\.x = 2, r\.y = -1, R = 2"), ("exp(1j*r.x*R)", "is complex")],
)
def test_entries_on_demand_are_checked_like_stored_ones(lazily, potential, message):
    table = System(PARTICLES, potential).potential.pairs["r", "R"]
    with pytest.raises(InputError, match=message):
        table.entries(np.arange(35), np.arange(9))


@pytest.mark.parametrize("method", [gw.Exact(), gw.Static(samples=40)])
def test_solvers_take_a_table_that_is_not_stored(lazily, device, method):
    system = System(dict.fromkeys("ab", Particle((-6, 6, 30))), "a**2/2 + b**2/2 + 0.1*(a - b)**2")
    ground = gw.eigenstates(system, method=method, backend="cupy")
    assert ground.energy == pytest.approx([(1 + 1.4**0.5) / 2], abs=1e-6)


def test_tabulating_takes_little_more_memory_than_the_table():
    system = models.berry(proton_axis=(-1.5, 1.5, 31))
    table, peak = with_peak(lambda: system.potential.pairs["r", "R"])
    assert peak < 1.3 * table.nbytes
