import numpy as np
import pytest
from scipy.linalg import expm

import gpuicwf as gw

OPEN = gw.Particle(grid=(-20, 20, 100), charge=-1, absorber=8)
PACKET = {"x": "exp(-x**2/8 + 3j*x)"}


@pytest.mark.parametrize("accuracy", [1e-7, 0.5])
def test_the_exact_method_follows_the_complex_hamiltonian(accuracy):
    system, x = gw.System({"x": OPEN}), OPEN.grid.coordinates[0]
    result = gw.evolve(
        system, PACKET, until=12, every=4, observe={"a": "2 + x"}, method=gw.Exact(accuracy=accuracy)
    )
    start = np.exp(-(x**2) / 8 + 3j * x)
    hamiltonian = OPEN.grid.axes[0].kinetic(1) - 1j * np.diag(OPEN.damping())
    densities = (
        np.abs([expm(-1j * t * hamiltonian) @ start / np.linalg.norm(start) for t in result.time]) ** 2
    )
    assert result.absorbed == pytest.approx(1 - densities.sum(axis=1), abs=min(accuracy, 1e-3))
    assert result.a == pytest.approx(densities @ (2 + x), abs=min(40 * accuracy, 1e-2))
    assert result.absorbed[-1] > 0.999


def test_long_steps_never_raise_the_norm_of_a_state_at_rest():
    system = gw.System({"x": gw.Particle(grid=(-20, 20, 100), mass=50, absorber=8)})
    result = gw.evolve(system, {"x": "exp(-x**2/8)"}, until=3e4, every=2e3, method=gw.Exact(accuracy=0.9))
    assert (np.diff(result.norm) <= 1e-12).all()


def test_products_report_the_surviving_state():
    system = gw.System({"x": OPEN, "y": gw.Particle(grid=(-6, 6, 24))}, "y**2/2")
    wanted = {"until": 6, "observe": {"a": "5 + y**2"}, "densities": ["y"]}
    result = gw.evolve(
        system, PACKET | {"y": {"level": 0}}, **wanted, method=gw.Relaxed(samples=2, estimate=False)
    )
    assert result.absorbed[-1] > 0.5
    assert result.a == pytest.approx(5.5 * result.norm, rel=1e-2)
    assert result.density_y.sum(axis=1) * 12 / 23 == pytest.approx(result.norm)


@pytest.mark.filterwarnings("ignore:The grid is too coarse")
def test_with_an_absorber_the_continuum_absorbs_as_in_a_large_box():
    def absorption(particle):
        system = gw.System({"x": particle}, "-1/cosh(x)**2 - 0.3/cosh(x - 1)**2")
        return gw.spectrum(system, 1e-3, 60, (1.2, 2, 9), method=gw.Exact(accuracy=1e-3)).absorption

    large = absorption(gw.Particle(grid=(-70, 70, 281), charge=-1))
    assert absorption(gw.Particle(grid=(-16, 16, 65), charge=-1, absorber=10)) == pytest.approx(
        large, rel=0.02
    )
    with pytest.warns(gw.AccuracyWarning, match="Give the particle an absorber"):
        assert absorption(gw.Particle(grid=(-16, 16, 65), charge=-1)) != pytest.approx(large, rel=0.2)


def test_the_static_method_refuses_an_absorber_only_in_time():
    system = gw.System({"x": OPEN}, "x**2/2")
    assert gw.eigenstates(system, method=gw.Static()).energy == pytest.approx([0.5])
    with pytest.raises(
        gw.InputError, match=r"absorber of x\. These can: tree, dynamic, relaxed, hermitian, exact"
    ):
        gw.evolve(system, until=1, method=gw.Static())
    with pytest.raises(gw.InputError, match="These can: tree, exact"):
        gw.spectrum(system, 1e-3, 10, (0, 1, 3), method=gw.Static())
