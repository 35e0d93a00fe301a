"""Systems with closed-form or published energies."""

import itertools

from gpuicwf import checks
from gpuicwf.formula.ranges import Span
from gpuicwf.system.particle import Particle
from gpuicwf.system.system import System

_MOST_ELECTRONS = 118


def oscillator_chain(count: int = 2, *, coupling: float = 0.3, grid: Span = (-6, 6, 40)) -> System:
    """Unit oscillators x1, x2, …, with V = Σ xᵢ²/2 + coupling · Σ xᵢxᵢ₊₁.

    The normal modes have ω² = 1 + 2 · coupling · cos(kπ/(count + 1)), for k from 1 to count.
    """
    particles = {"x": Particle(grid, count=checks.whole(count, "count"))}
    potential = "sum(x**2/2) + sum_neighbours(coupling*x*x')"
    return System(particles, potential, parameters={"coupling": coupling})


def soft_coulomb_atom(
    electrons: int = 1, *, nuclear_charge: float | None = None, grid: Span = (-18, 18, 121)
) -> System:
    """A 1D atom with interactions 1/√(d² + 1), neutral by default.

    Its electrons are up1, up2, … and down1, down2, …, with as many up as down or one more. Hydrogen has
    E₀ = −0.6697771382 and helium −2.2382578241.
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
