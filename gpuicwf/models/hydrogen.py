"""Hydrogen in one dimension: the molecule, and an electron that hits the atom."""

from typing import Any

from gpuicwf import checks
from gpuicwf.formula.ranges import Span
from gpuicwf.models.common import PROTON_MASS, PULSE
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

_MOLECULE = """
    1/R + 1/sqrt((r1 - r2)**2 + 2)
    - 1/sqrt((r1 - R/2)**2 + 1) - 1/sqrt((r1 + R/2)**2 + 1)
    - 1/sqrt((r2 - R/2)**2 + 1) - 1/sqrt((r2 + R/2)**2 + 1)
"""
_COLLISION = "1/sqrt((r1 - r2)**2 + 1) - 1/sqrt((r1 - nucleus)**2 + 1) - 1/sqrt((r2 - nucleus)**2 + 1)"


def h2(
    *,
    electron_grid: Span = (-35, 35, 200),
    bond_grid: Span = (9 / 181, 9, 181),
    nuclear_mass: float = PROTON_MASS,
    laser: bool = False,
    amplitude: float = 0.005,
    omega: float | str = 0.403,
    cycles: float = 20,
) -> System:
    """H2 in its centre-of-mass frame: electrons r1 and r2, and the bond length R. E₀ = −1.484309.

    The reduced masses are 2M/(2M + 1) and M/2, where the paper prints M/(2M + 1) and a kinetic term twice
    as large. With `laser`, a pulse with a sin² envelope lasts for `cycles` periods, until the parameter T.
    """
    mass = checks.positive(nuclear_mass, "nuclear_mass")
    particles = {
        name: Particle(electron_grid, 2 * mass / (2 * mass + 1), -1, guess=f"exp(-{name}**2/10)")
        for name in ("r1", "r2")
    }
    particles["R"] = Particle(bond_grid, mass / 2, guess="exp(-(R - 2)**2)")
    if not laser:
        return System(particles, _MOLECULE, parameters={"M": mass})
    pulse = {"amplitude": amplitude, "omega": omega, "cycles": cycles, "T": "cycles * 2*pi/omega"}
    return System(particles, _MOLECULE, field=PULSE, parameters={"M": mass, **pulse})


def scattering(*, grid: Span = (-75, 75, 500), nucleus: float = 10, symmetric: bool = True) -> System:
    """Electrons r1 and r2, and a fixed proton at `nucleus` that attracts both.

    They form a spin singlet, as in the paper. Without `symmetric` they are distinguishable.
    """
    particles = dict.fromkeys(("r1", "r2"), Particle(grid, charge=-1))
    groups = [["r1", "r2"]] if checks.flag(symmetric, "symmetric") else []
    return System(particles, _COLLISION, parameters={"nucleus": nucleus}, symmetric=groups)


def scattering_start(momentum: float = 0.3, *, position: float = -10) -> dict[str, Any]:
    """`initial` for `scattering`: r1 is bound, and r2 is a packet at `position`.

    The paper's momenta are 0.3, which scatters elastically, and 1.5, which excites and ionises.
    """
    distance = f"(r2 - ({checks.real(position, 'position')}))"
    packet = f"exp(-0.1*{distance}**2 + 1j*({checks.real(momentum, 'momentum')})*{distance})"
    return {"r1": {"level": 0}, "r2": packet}
