"""A particle's grid, mass, charge and absorber, and families of like particles with their statistics."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.errors import InputError, shown
from gpuicwf.formula.families import Family
from gpuicwf.formula.parser import Parameters, Variable, parse
from gpuicwf.formula.quantities import check_name, quantity
from gpuicwf.formula.quantities import frequency as frequency_from
from gpuicwf.formula.tokens import names_in
from gpuicwf.formula.units import PURE, Dimension
from gpuicwf.system.grids.gauss import RadialAxis
from gpuicwf.system.grids.grid import Grid

# Of distinguishable particles in all, and of identical ones in a family.
MOST_PARTICLES, MOST_IDENTICAL = 1000, 100_000

_STATISTICS = ("bosons", "fermions", "electrons")
# √2 K(1/√2), where the absorber's shape has its pole.
_ELLIPTIC = 2.62205755


@dataclass(frozen=True, init=False, eq=False)
class Particle:
    """One quantum particle, or `count` like ones. Numbers are in atomic units, or text such as "2 amu".

    `grid` is (first, last, count), both ends included; with (first, last) the count is chosen to meet the
    method's tolerance. Or it is a mapping with a `kind` and a `count`: "box" and "periodic" with `first` and
    `last`, "oscillator" with `centre` and `width`, "radial" with `last`, "polar", or "levels". A list of up
    to three such axes makes a particle in 2D or 3D.
    `mass` is in electron masses. A `frequency` ω in its place makes a dimensionless normal coordinate, with
    the kinetic energy ωp²/2. `charge` couples it to the fields: an electron has −1, and the default is 0.
    `guess` is a density to draw samples from (a formula, callable or array); a mean-field one is the default.
    `absorber` is the width of a layer at each end of the grid that swallows wavelengths shorter than itself.

    With a `count`, the particle named x becomes x1, x2 and so on, and formulas may sum over x. They are
    distinguishable unless `statistics` is "bosons", "fermions" (of one spin) or "electrons". Of electrons
    the first have spin up and the rest spin down, with `unpaired` more up than down (0 or 1 by default).
    The mass or frequency of distinguishable ones may be a formula in `x.index` and the system's parameters.
    """

    grid: Grid
    mass: float
    charge: float
    guess: Any
    absorber: float
    count: int | None
    statistics: str | None
    unpaired: int | None
    frequency: float | None
    # The key and the formula, if the members differ in mass.
    by_index: dict[str, str]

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
        frequency: float | str | None = None,
    ) -> None:
        if frequency is not None and mass != 1:
            raise InputError("A frequency takes the place of the mass. Give only one of them.")
        key, given = ("mass", mass) if frequency is None else ("frequency", frequency)
        vars(self).update(grid=Grid.of(grid), by_index={key: given} if uses_index(given) else {})
        vars(self).update(
            _inertia(key, 1.0 if self.by_index else read_inertia(key, given, self.grid, {}, f"The {key}")),
            charge=checks.real(charge, "The charge"),
            guess=guess,
            absorber=quantity(absorber, {}, "The absorber's width", "length"),
            **_multiplicity(count, statistics, unpaired),
        )
        self._check()

    def _check(self) -> None:
        if self.by_index and self.count is None:
            raise InputError(f"The {min(self.by_index)} depends on an index, which needs a count. Give one.")
        first = self.grid.axes[0]
        given = {"charge": self.charge, "absorber": self.absorber}
        if first.discrete:
            given |= {"frequency": self.frequency or 0, "mass": self.mass != 1 or bool(self.by_index)}
        if not first.cartesian and (key := next((key for key in given if given[key]), None)):
            raise InputError(
                f"A {first.kind} grid has no use for a {key}. Leave it out, and write any coupling in the "
                "potential, which may hold the time t."
            )
        for axis in self.grid.axes if self.absorber else ():
            if not 2 * axis.widest * (not self.grid.is_open) <= self.absorber < (axis.last - axis.first) / 2:
                raise InputError(
                    f"The absorber's width, {self.absorber:g}, must be at least two grid spacings "
                    f"({2 * axis.widest:g}) and less than half the grid ({(axis.last - axis.first) / 2:g})."
                )

    @property
    def dimensions(self) -> list[Dimension]:
        """The physical dimension of each coordinate."""
        return [PURE if self.frequency else axis.dimension for axis in self.grid.axes]

    def members(self, family: Family, parameters: Parameters) -> list["Particle"]:
        """The like particles, one by one. Those that do not differ are one object."""
        if not self.by_index:
            return [self._single()] * family.size
        ((key, text),), label = self.by_index.items(), f"{family.name}.index"
        what = f"the {key} of {family.name}"
        tree = parse(text, {label: Variable(PURE)}, parameters, what, _dimension(key, self.grid))
        values = np.broadcast_to(tree.evaluate({label: np.arange(1.0, family.size + 1)}), family.size)
        if self.statistics and (values != values[0]).any():
            raise InputError(
                f"Identical particles share their {key}. Take {label} out of it, or the statistics."
            )
        each = zip(family.members, values.tolist(), strict=True)
        return [self._single(**_inertia(key, checks.positive(v, f"The {key} of {i}"))) for i, v in each]

    def _single(self, **changes: Any) -> "Particle":
        one = copy.copy(self)
        vars(one).update(_multiplicity(None, None, None), by_index={}, **changes)
        return one

    def weighing(self, mass: float) -> "Particle":
        return self._single(mass=mass)

    def on(self, grid: Grid) -> "Particle":
        other = copy.copy(self)
        vars(other).update(grid=grid)
        return other

    def describe(self) -> dict[str, Any]:
        """The particle's entry in a job, for a result's record."""
        optional = {key: getattr(self, key) for key in ("absorber", "count", "statistics", "unpaired")}
        described = {
            key: getattr(self, key) for key in ("frequency" if self.frequency else "mass", "charge", "guess")
        }
        described |= self.by_index
        return {"grid": self.grid.describe(), **described, **{k: v for k, v in optional.items() if v}}

    def damping(self) -> np.ndarray:
        """Γ in the absorbing potential −iΓ: the form of Manolopoulos, J. Chem. Phys. 117, 9552 (2002)."""
        return self.damping_by_end().sum(axis=0)

    def damping_by_end(self) -> np.ndarray:
        """Its parts as [end, point]: the lower and the upper layer of each axis."""
        parts = np.zeros((len(self.grid.axes), 2, self.grid.size))
        for k, axis in enumerate(self.grid.axes if self.absorber else ()):
            x = self.grid.coordinates[k]
            # Its pole lies one spacing outside the grid.
            width = self.absorber + axis.spacing
            # The origin of a radius is no end.
            before = x - (-np.inf if isinstance(axis, RadialAxis) else axis.first)
            depth = (self.absorber - np.array([before, axis.last - x])).clip(0) / width
            shape = (4 / (1 - depth) ** 2 + 4 / (1 + depth) ** 2 - 8) / _ELLIPTIC**2
            parts[k] = (2 * np.pi / width) ** 2 / (2 * self.mass) * shape
        return parts.reshape(-1, self.grid.size)


def uses_index(given: Any) -> bool:
    return isinstance(given, str) and any(name.endswith(".index") for name in names_in(given))


def read_inertia(key: str, given: Any, grid: Grid, parameters: Mapping[str, float], what: str) -> float:
    """The mass or the frequency, as `key` says."""
    if key == "frequency":
        return checks.positive(frequency_from(given, parameters, what), what)
    return checks.positive(quantity(given, parameters, what, _dimension(key, grid)), what)


def _dimension(key: str, grid: Grid) -> str:
    return (
        "energy" if key == "frequency" else "moment of inertia" if grid.axes[0].dimension == PURE else "mass"
    )


def _inertia(key: str, value: float) -> dict[str, float | None]:
    return (
        {"mass": 1 / value, "frequency": value} if key == "frequency" else {"mass": value, "frequency": None}
    )


def _multiplicity(count: Any, statistics: Any, unpaired: Any) -> dict[str, Any]:
    if count is not None and statistics is None:
        count = checks.whole(count, "The count of particles without statistics", most=MOST_PARTICLES)
    elif count is not None:
        count = checks.whole(count, "The count of identical particles", most=MOST_IDENTICAL)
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
    distinct = 0
    for name, particle in given.items():
        check_name(name, "particle")
        if not isinstance(particle, Particle):
            raise InputError(f"The particle {name!r} must be a Particle, not {shown(particle)}.")
        if particle.count is None:
            particles[name] = particle
        else:
            families[name] = Family(name, particle.count, particle.grid.coordinate_names(""))
            members = families[name].members
            if both := next((i for i in members if i in given or i in particles), None):
                raise InputError(f"{both} names one of the like particles {name} and another. Rename one.")
            particles |= zip(members, particle.members(families[name], parameters), strict=True)
        distinct += 1 if particle.statistics else particle.count or 1
        if distinct > MOST_PARTICLES or len(particles) > 10 * MOST_IDENTICAL:
            raise InputError(
                f"The system has over {MOST_PARTICLES} distinguishable particles or {10 * MOST_IDENTICAL} in "
                "all, which is the limit. Use fewer."
            )
    for name in (*parameters, *parameters.functions):
        if name in given or name in particles:
            raise InputError(f"{name!r} names both a particle and a parameter. Rename one of them.")
    return particles, families


def implied_groups(given: Mapping[str, Particle], families: dict[str, Family]) -> dict[int, list[list[str]]]:
    """The groups that the particles' statistics ask for, by the sign of an exchange."""
    groups: dict[int, list[list[str]]] = {1: [], -1: []}
    for name, family in families.items():
        if statistics := given[name].statistics:
            unpaired = given[name].unpaired
            up = family.size if unpaired is None else (family.size + unpaired) // 2
            parts = (members := family.members)[:up], members[up:]
            groups[1 if statistics == "bosons" else -1] += [part for part in parts if len(part) > 1]
    return groups
