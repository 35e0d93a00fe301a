"""A particle's grid, mass, charge and absorber, and families of like particles with their statistics."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.families import Family
from gpuicwf.formula.parser import Parameters
from gpuicwf.formula.quantities import check_name, quantity
from gpuicwf.system.grids.grid import Grid

MOST_PARTICLES = 1000

_STATISTICS = ("bosons", "fermions", "electrons")
# √2 K(1/√2), where the absorber's shape has its pole.
_ELLIPTIC = 2.62205755


@dataclass(frozen=True, init=False, eq=False)
class Particle:
    """One quantum particle, or `count` like ones. Numbers are in atomic units, or text such as "2 amu".

    `grid` is (first, last, count), both ends included, or one such triple for each of up to three axes.
    With (first, last) the count is chosen to meet the method's tolerance.
    `mass` is in electron masses. `charge` couples it to the fields: an electron has −1, and the default is 0.
    `guess` is a density to draw samples from (a formula, callable or array); a mean-field one is the default.
    `absorber` is the width of a layer at each end of the grid that swallows wavelengths shorter than itself.

    With a `count`, the particle named x becomes x1, x2 and so on, and formulas may sum over x. They are
    distinguishable unless `statistics` is "bosons", "fermions" (of one spin) or "electrons". Of electrons
    the first have spin up and the rest spin down, with `unpaired` more up than down (0 or 1 by default).
    """

    grid: Grid
    mass: float
    charge: float
    guess: Any
    absorber: float
    count: int | None
    statistics: str | None
    unpaired: int | None

    def __init__(
        self,
        grid: Any,
        mass: float | str = 1.0,
        charge: float = 0.0,
        guess: Any = None,
        absorber: float | str = 0.0,
        *,
        count: int | None = None,
        statistics: str | None = None,
        unpaired: int | None = None,
    ) -> None:
        vars(self).update(
            grid=Grid.of(grid),
            mass=checks.positive(quantity(mass, {}, "The mass", "mass"), "The mass"),
            charge=checks.real(charge, "The charge"),
            guess=guess,
            absorber=quantity(absorber, {}, "The absorber's width", "length"),
            **_multiplicity(count, statistics, unpaired),
        )
        for axis in self.grid.axes if self.absorber else ():
            if not 2 * axis.spacing * (not self.grid.is_open) <= self.absorber < (axis.last - axis.first) / 2:
                raise InputError(
                    f"The absorber's width, {self.absorber:g}, must be at least two grid spacings "
                    f"({2 * axis.spacing:g}) and less than half the grid ({(axis.last - axis.first) / 2:g})."
                )

    def single(self) -> "Particle":
        """One of the like particles."""
        one = copy.copy(self)
        vars(one).update(_multiplicity(None, None, None))
        return one

    def on(self, grid: Grid) -> "Particle":
        other = copy.copy(self)
        vars(other).update(grid=grid)
        return other

    def describe(self) -> dict[str, Any]:
        """The particle's entry in a job, for a result's record."""
        optional = {key: getattr(self, key) for key in ("absorber", "count", "statistics", "unpaired")}
        described = {key: getattr(self, key) for key in ("mass", "charge", "guess")}
        return {"grid": self.grid.describe(), **described, **{k: v for k, v in optional.items() if v}}

    def damping(self) -> np.ndarray:
        """Γ in the absorbing potential −iΓ: the form of Manolopoulos, J. Chem. Phys. 117, 9552 (2002)."""
        total = np.zeros(self.grid.size)
        for axis, x in zip(self.grid.axes, self.grid.coordinates, strict=True) if self.absorber else ():
            # Its pole lies one spacing outside the grid.
            width = self.absorber + axis.spacing
            depth = (self.absorber - np.minimum(x - axis.first, axis.last - x)).clip(0) / width
            shape = (4 / (1 - depth) ** 2 + 4 / (1 + depth) ** 2 - 8) / _ELLIPTIC**2
            total += (2 * np.pi / width) ** 2 / (2 * self.mass) * shape
        return total


def _multiplicity(count: Any, statistics: Any, unpaired: Any) -> dict[str, Any]:
    if count is not None:
        count = checks.whole(count, "The count of particles", most=MOST_PARTICLES)
    if statistics is not None:
        statistics = checks.choice(statistics, "statistics", _STATISTICS)
        if count is None:
            raise InputError("statistics concerns several like particles. Give their count.")
    if statistics == "electrons":
        unpaired = count % 2 if unpaired is None else checks.whole(unpaired, "unpaired", least=0)
        if unpaired > count or (count - unpaired) % 2:
            raise InputError(
                f"Of {count} electron(s), {unpaired:g} cannot be unpaired. The rest must make whole pairs."
            )
    elif unpaired is not None:
        raise InputError('unpaired concerns spin. Give statistics = "electrons", or leave it out.')
    return {"count": count, "statistics": statistics, "unpaired": unpaired}


def read_particles(given: Any, parameters: Parameters) -> tuple[dict[str, Particle], dict[str, Family]]:
    """Every single particle by name, and the families into which those with a `count` expand."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('A system needs at least one particle, as in {"r": Particle(grid=(-10, 10, 64))}.')
    particles: dict[str, Particle] = {}
    families: dict[str, Family] = {}
    for name, particle in given.items():
        check_name(name, "particle")
        if not isinstance(particle, Particle):
            raise InputError(f"The particle {name!r} must be a Particle, not {shown(particle)}.")
        if particle.count is None:
            particles[name] = particle
        else:
            families[name] = Family(name, particle.count, particle.grid.coordinate_names(""))
            if both := next((i for i in families[name].members if i in given or i in particles), None):
                raise InputError(f"{both} names one of the like particles {name} and another. Rename one.")
            particles |= dict.fromkeys(families[name].members, particle.single())
        if len(particles) > MOST_PARTICLES:
            raise InputError(
                f"The system has over {MOST_PARTICLES} particles, which is the limit. Use fewer."
            )
    for name in (*given, *particles):
        if name in parameters or name in parameters.functions:
            raise InputError(f"{name!r} names both a particle and a parameter. Rename one of them.")
    return particles, families


def implied_groups(given: Mapping[str, Particle], families: dict[str, Family]) -> dict[int, list[list[str]]]:
    """The groups that the particles' statistics ask for, by the sign of an exchange."""
    groups: dict[int, list[list[str]]] = {1: [], -1: []}
    for name, family in families.items():
        if statistics := given[name].statistics:
            unpaired = given[name].unpaired
            up = family.size if unpaired is None else (family.size + unpaired) // 2
            parts = family.members[:up], family.members[up:]
            groups[1 if statistics == "bosons" else -1] += [part for part in parts if len(part) > 1]
    return groups
