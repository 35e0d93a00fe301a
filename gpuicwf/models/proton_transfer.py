"""Shin-Metiu models: an electron r and a proton R move in the field of two fixed ions."""

from typing import Any

from gpuicwf import checks
from gpuicwf.formula.ranges import Span
from gpuicwf.models.common import PROTON_MASS, PULSE
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

_LINE = """
    1/abs(L/2 - R) + 1/abs(L/2 + R) - erf(abs(R - r)/Rf)/abs(R - r)
    - erf(abs(r - L/2)/Rr)/abs(r - L/2) - erf(abs(r + L/2)/Rl)/abs(r + L/2)
"""
_PLANE = """
    - 1/sqrt(a + (r.x - R.x)**2 + (r.y - R.y)**2)
    - 1/sqrt(a + (r.x - X)**2 + (r.y - Y)**2) - 1/sqrt(a + (r.x + X)**2 + (r.y - Y)**2)
    + 1/sqrt(b + (R.x - X)**2 + (R.y - Y)**2) + 1/sqrt(b + (R.x + X)**2 + (R.y - Y)**2)
    + 1/sqrt(b + (2*X)**2) + (R.x**2 + R.y**2)**2 / 1.5**4
"""


def shin_metiu(
    *,
    electron_grid: Span = (-75, 75, 250),
    proton_grid: Span = (-9, 9, 301),
    nuclear_mass: float = PROTON_MASS,
    separation: float = 19,
    left_softening: float = 4,
    proton_softening: float = 5,
    right_softening: float = 3.1,
    laser: bool = False,
    amplitude: float = -0.006,
    omega: float | str = 0.0857,
    duration: float | str = "20 fs",
) -> System:
    """On a line, with the ions `separation` apart. E₀ = −0.2731357, with an avoided crossing near R = −2.

    With `laser`, a pulse with a sin² envelope lasts until T = `duration`. The amplitude is negative since
    the paper couples by −(r − R)E, and a `System` by −Σ q x·E. The default `omega` is the electronic gap
    at R = 2.64, beside the lowest surface's minimum.
    """
    particles = {"r": Particle(electron_grid, charge=-1), "R": Particle(proton_grid, nuclear_mass, 1)}
    shape = {"L": separation, "Rl": left_softening, "Rf": proton_softening, "Rr": right_softening}
    if not laser:
        return System(particles, _LINE, parameters=shape)
    pulse = {"amplitude": amplitude, "omega": omega, "T": duration}
    return System(particles, _LINE, field=PULSE, parameters={**shape, **pulse})


def shin_metiu_start(*, position: float = -4, surface: int = 1) -> dict[str, Any]:
    """`initial` for `shin_metiu` without the laser: a packet on its way to the avoided crossing."""
    packet = f"exp(-2.85*(R - ({checks.real(position, 'position')}))**2/2)"
    return {"r": {"surface": checks.whole(surface, "surface", least=0)}, "R": packet}


def berry(
    *,
    electron_axis: Span = (-12, 12, 81),
    proton_axis: Span = (-1.5, 1.5, 51),
    nuclear_mass: float = PROTON_MASS,
    electron_softening: float = 0.5,
    ion_softening: float = 10,
) -> System:
    """In a plane, on square grids. Surfaces 1 and 2 meet in a cone at R = (0, 0), at −0.29664.

    There the proton and the two ions form an equilateral triangle.
    """
    particles = {
        "r": Particle([electron_axis] * 2, charge=-1),
        "R": Particle([proton_axis] * 2, nuclear_mass, 1),
    }
    parameters = {"a": electron_softening, "b": ion_softening, "X": "0.4*sqrt(3)", "Y": 1.2}
    return System(particles, _PLANE, parameters=parameters)


def berry_start(*, height: float = 0.4, surface: int = 1) -> dict[str, Any]:
    """`initial` for `berry`: a packet at R = (0, `height`), which passes the cone on both sides."""
    packet = f"exp(-25*(R.x**2 + (R.y - ({checks.real(height, 'height')}))**2))"
    return {"r": {"surface": checks.whole(surface, "surface", least=0)}, "R": packet}
