"""The systems of Albareda et al. (2021) and textbook ones.

Each model is a plain `System`. A function ending in `_start` gives the `initial` state for `evolve`.
"""

import itertools
from typing import Any

from gpuicwf import checks
from gpuicwf.formula.ranges import Span
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

__all__ = [
    "berry",
    "berry_start",
    "h2",
    "oscillator_chain",
    "scattering",
    "scattering_start",
    "shin_metiu",
    "shin_metiu_start",
    "soft_coulomb_atom",
]

PROTON_MASS = 1836.15267
_MOST_ELECTRONS = 118
# One sin² lobe of length T.
_PULSE = "amplitude * sin(pi*t/T)**2 * sin(omega*t) * (t < T)"
_MOLECULE = """
    1/R + 1/sqrt((r1 - r2)**2 + 2)
    - 1/sqrt((r1 - R/2)**2 + 1) - 1/sqrt((r1 + R/2)**2 + 1)
    - 1/sqrt((r2 - R/2)**2 + 1) - 1/sqrt((r2 + R/2)**2 + 1)
"""
_COLLISION = "1/sqrt((r1 - r2)**2 + 1) - 1/sqrt((r1 - nucleus)**2 + 1) - 1/sqrt((r2 - nucleus)**2 + 1)"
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
    """The System of 1D H₂ in its centre-of-mass frame: electrons r1 and r2, and the bond length R.

    `electron_grid` and `bond_grid` are (first, last, points) in bohr, and `nuclear_mass` M is in electron
    masses. The reduced masses are 2M/(2M + 1) and M/2, where the paper prints M/(2M + 1) and a kinetic term
    twice as large. E₀ = −1.484309. `laser` adds a sin² pulse of peak field `amplitude` and angular frequency
    `omega`, in atomic units, that lasts for `cycles` periods, until the parameter T.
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
    return System(particles, _MOLECULE, field=_PULSE, parameters={"M": mass, **pulse})


def scattering(*, grid: Span = (-75, 75, 500), nucleus: float = 10, symmetric: bool = True) -> System:
    """The System of two electrons r1 and r2 in 1D, and a fixed proton at `nucleus` bohr.

    `grid` is (first, last, points) in bohr. With `symmetric` the electrons form a spin singlet, as in the
    paper, and otherwise they are distinguishable.
    """
    particles = dict.fromkeys(("r1", "r2"), Particle(grid, charge=-1))
    groups = [["r1", "r2"]] if checks.flag(symmetric, "symmetric") else []
    return System(particles, _COLLISION, parameters={"nucleus": nucleus}, symmetric=groups)


def scattering_start(momentum: float = 0.3, *, position: float = -10) -> dict[str, Any]:
    """The `initial` state for `scattering`: r1 is bound, and r2 is a Gaussian packet at `position` bohr.

    Its `momentum` is in atomic units. The paper uses 0.3, which scatters elastically, and 1.5, which excites
    and ionises.
    """
    distance = f"(r2 - ({checks.real(position, 'position')}))"
    packet = f"exp(-0.1*{distance}**2 + 1j*({checks.real(momentum, 'momentum')})*{distance})"
    return {"r1": {"level": 0}, "r2": packet}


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
    """The System of an electron r and a proton R on a line, with two fixed ions `separation` bohr apart.

    `electron_grid` and `proton_grid` are (first, last, points) in bohr, and `nuclear_mass` is in electron
    masses. The electron's attraction to each nucleus is erf(d/a)/d, where a is `left_softening`,
    `proton_softening` or `right_softening`, in bohr. E₀ = −0.2731357, with an avoided crossing near R = −2.

    `laser` adds a sin² pulse of peak field `amplitude` and angular frequency `omega` that lasts until T =
    `duration`, all in atomic units unless they state a unit. The default amplitude is negative since the
    paper couples by −(r − R)E, and a System by −Σ q x·E. The default frequency is the electronic gap at R =
    2.64, beside the lowest surface's minimum.
    """
    particles = {"r": Particle(electron_grid, charge=-1), "R": Particle(proton_grid, nuclear_mass, 1)}
    shape = {"L": separation, "Rl": left_softening, "Rf": proton_softening, "Rr": right_softening}
    if not laser:
        return System(particles, _LINE, parameters=shape)
    pulse = {"amplitude": amplitude, "omega": omega, "T": duration}
    return System(particles, _LINE, field=_PULSE, parameters={**shape, **pulse})


def shin_metiu_start(*, position: float = -4, surface: int = 1) -> dict[str, Any]:
    """The `initial` state for `shin_metiu` without the laser: a packet on its way to the avoided crossing.

    The proton is centred at `position` bohr, on the Born-Oppenheimer surface `surface`, counted from 0.
    """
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
    """The System of an electron r and a proton R in a plane, with two fixed ions.

    `electron_axis` and `proton_axis` are (first, last, points) in bohr, for both axes of a square grid, and
    `nuclear_mass` is in electron masses. Charges interact by 1/√(a + d²), where a in bohr² is
    `electron_softening` for the electron and `ion_softening` between nuclei. Surfaces 1 and 2 meet in a cone
    at −0.29664 hartree and R = (0, 0), where the nuclei form an equilateral triangle.
    """
    particles = {
        "r": Particle([electron_axis] * 2, charge=-1),
        "R": Particle([proton_axis] * 2, nuclear_mass, 1),
    }
    parameters = {"a": electron_softening, "b": ion_softening, "X": "0.4*sqrt(3)", "Y": 1.2}
    return System(particles, _PLANE, parameters=parameters)


def berry_start(*, height: float = 0.4, surface: int = 1) -> dict[str, Any]:
    """The `initial` state for `berry`: a packet that passes the cone on both sides.

    The proton is centred at (0, `height`) bohr, on the Born-Oppenheimer surface `surface`, counted from 0.
    """
    packet = f"exp(-25*(R.x**2 + (R.y - ({checks.real(height, 'height')}))**2))"
    return {"r": {"surface": checks.whole(surface, "surface", least=0)}, "R": packet}


def oscillator_chain(count: int = 2, *, coupling: float = 0.3, grid: Span = (-6, 6, 40)) -> System:
    """The System of `count` unit oscillators x1, x2, …, with V = Σ xᵢ²/2 + `coupling` · Σ xᵢxᵢ₊₁.

    Each has the `grid` (first, last, points), and all is in atomic units. The normal modes have ω² = 1 + 2 ·
    coupling · cos(kπ/(count + 1)), for k from 1 to count.
    """
    particles = {"x": Particle(grid, count=checks.whole(count, "count"))}
    potential = "sum(x**2/2) + sum_neighbours(coupling*x*x')"
    return System(particles, potential, parameters={"coupling": coupling})


def soft_coulomb_atom(
    electrons: int = 1, *, nuclear_charge: float | None = None, grid: Span = (-18, 18, 121)
) -> System:
    """The System of a 1D atom with that many `electrons` and interactions 1/√(d² + 1).

    `nuclear_charge` is in elementary charges, by default that of the neutral atom, and `grid` is (first,
    last, points) in bohr. The electrons are up1, up2, … and down1, down2, …, with as many up as down or one
    more. Hydrogen has E₀ = −0.6697771382 and helium −2.2382578241.
    """
    count = checks.whole(electrons, "electrons", most=_MOST_ELECTRONS)
    up = [f"up{number + 1}" for number in range((count + 1) // 2)]
    down = [f"down{number + 1}" for number in range(count // 2)]
    names = up + down
    attraction = [f"-Z/sqrt({name}**2 + 1)" for name in names]
    repulsion = [f"1/sqrt(({a} - {b})**2 + 1)" for a, b in itertools.combinations(names, 2)]
    particles = dict.fromkeys(names, Particle(grid, charge=-1))
    charge = count if nuclear_charge is None else nuclear_charge
    groups = [group for group in (up, down) if len(group) > 1]
    return System(particles, attraction + repulsion, parameters={"Z": charge}, antisymmetric=groups)
