"""The description of a problem: particles, a potential and a field."""

import copy
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.dimensions import observed_dimension
from gpuicwf.formula.parser import parse
from gpuicwf.formula.quantities import resolve_parameters
from gpuicwf.formula.tokens import names_in
from gpuicwf.formula.units import Dimension
from gpuicwf.system.drives import Drives, Field
from gpuicwf.system.energy_scale import energy_scale
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import Grid, row_products
from gpuicwf.system.groups import as_keywords, check_exchange, read_groups
from gpuicwf.system.offsets import centred
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.particle import Particle, implied_groups, read_particles
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term, read_terms
from gpuicwf.system.vector_potential import VectorPotential

Feature = Literal[
    "absorber", "vector potential", "uneven grid", "matrix term", "coupled drive", "matrix drive"
]


class System:
    """H(t) = Σ (p − qA)²/2m + potential − Σ q x·E(t), in atomic units.

    `particles` maps names to `Particle`s. `potential` is a formula in those names, a callable whose
    arguments carry them, a mapping from a name or a pair of names to an array or a callable, or a list of
    any of these. `field` is a formula in `t` or a callable, in 2D and 3D a list of one for each axis.
    `vector_potential` is a static A: a list of one formula or callable in `x`, `y`, `z` for each axis.
    `parameters` names numbers for the formulas, and functions: a callable, or a table such as
    `{"file": "curve.csv"}`. `symmetric` and `antisymmetric` list groups of identical particles,
    as in `[["r1", "r2"]]`, under whose exchange the wavefunction keeps or changes its sign.
    """

    # Whether steps and cusps keep their point values.
    _sampled = False
    # Whether its grids are a step in the search for their counts.
    is_trial = False

    def __init__(
        self,
        particles: Mapping[str, Particle],
        potential: Any = 0,
        *,
        field: Any = None,
        vector_potential: Any = None,
        parameters: Mapping[str, Any] | None = None,
        symmetric: Sequence[Sequence[str]] = (),
        antisymmetric: Sequence[Sequence[str]] = (),
    ) -> None:
        formulas = {"potential": potential, "field": field, "vector_potential": vector_potential}
        self.parameters = resolve_parameters({} if parameters is None else parameters, formulas)
        self.particles, self._families = read_particles(particles, self.parameters)
        self._declared = dict(particles)
        implied = implied_groups(particles, self._families)
        self.groups = read_groups(self.particles, symmetric, antisymmetric, implied)
        self._grids = {name: particle.grid for name, particle in self.particles.items()}
        self._fixed: dict[str, tuple[float, ...]] = {}
        self._terms, self._couplings = self._read(potential, "the potential", "energy")
        for group in self.groups:
            check_exchange(group, self.particles, self._terms)
        if field is not None and "t" in self.parameters:
            raise InputError("A parameter is named t, which is the time in the field. Rename the parameter.")
        is_electric = field is not None and not isinstance(field, Drives)
        self.field = Field(field, self._dimensions, self.parameters) if is_electric else None
        self._given = {"potential": potential, "field": field}
        self._given |= as_keywords(tuple(g for g in self.groups if list(g.names) not in implied[g.sign]))
        self._magnetic: dict[str, tuple[list[np.ndarray], list[np.ndarray]]] = {}
        if vector_potential is not None:
            self._given["vector_potential"] = vector_potential
            self._couple(VectorPotential(vector_potential, self._dimensions, self.parameters))
        self._guesses = {
            name: self._guess(name)
            for name, p in self.particles.items()
            if p.guess is not None and not p.grid.is_open
        }

    def __repr__(self) -> str:
        particles = ", ".join(f"{name}: {particle.grid.shape}" for name, particle in self.particles.items())
        return f"<System of {particles}; {len(self._terms)} terms{'; a field' if self.field else ''}>"

    def with_field(self, field: Any) -> "System":
        """The same particles and potential under another `field`, given as to `System`; None removes it."""
        return System(self._declared, parameters=self.parameters, **self._given | {"field": field})

    # What follows serves the solvers, and is not part of the public interface.

    @property
    def _dimensions(self) -> int:
        return max(len(particle.grid.axes) for particle in self.particles.values())

    @property
    def is_magnetic(self) -> bool:
        return any(name in self._magnetic for name in self.particles)

    @property
    def absorbers(self) -> Operator:
        """Γ of the absorbing potential −iΓ."""
        return Operator(one_body={name: p.damping() for name, p in self.particles.items() if p.absorber})

    @property
    def tabulator(self) -> Tabulator:
        """That of the potential."""
        masses = {name: particle.mass for name, particle in self.particles.items()}
        return Tabulator(self._grids, self._fixed, "the potential", masses, self._sampled)

    @cached_property
    def potential(self) -> Operator:
        """The potential, tabulated on the grids."""
        return self._tabulated(self._terms, self._couplings, self.tabulator)

    @cached_property
    def energy_scale(self) -> float:
        """A rough zero-point energy, such as ω/2. Defaults and thresholds of energy are relative to it."""
        return energy_scale(self.particles, self.potential)

    @cached_property
    def centred_potential(self) -> Operator:
        """The potential, with the large constants of its tables gathered in its own `constant`."""
        return centred(self.potential, self.energy_scale)

    @cached_property
    def drives(self) -> Drives | None:
        """H(t) − H₀, if the Hamiltonian depends on time."""
        if self.field is None:
            return self._given["field"]
        operators = [{name: -table for name, table in dipole.one_body.items()} for dipole in self.dipoles()]
        return Drives(self.field, [Operator(one_body=tables) for tables in operators])

    def operator(self, given: Any, what: str) -> Operator:
        """Any real function of the coordinates, in the forms that the potential takes."""
        operator = self._tabulated(*self._read(given, what), self.observing(what))
        return replace(operator, dimension=self.dimension_of(given))

    def observing(self, what: str) -> Tabulator:
        """The tabulator of an observable."""
        return replace(self.tabulator, what=what, masses=None)

    def dimension_of(self, given: Any) -> Dimension | None:
        """The physical dimension of an observable, if its formula shows it. Parameters may have any unit."""
        variables = [label for name, grid in self._grids.items() for label in grid.coordinate_names(name)]
        with suppress(InputError):
            if isinstance(given, str) and self.parameters.keys().isdisjoint(names_in(given, units=False)):
                formula = parse(given, variables, {}, "an observable", families=self._families)
                return observed_dimension(formula)
        return None

    def conditional_potentials(self, particle: str, positions: Mapping[str, np.ndarray]) -> np.ndarray:
        """The whole potential as [sample, point], with the others at any positions [sample, axis]."""
        if "matrix term" in self.features("eigenstates"):
            raise InputError("A conditional potential needs a potential that is a function of the positions.")
        return self.tabulator.conditional(self._terms, particle, positions)

    def features(self, verb: str) -> dict[Feature, str]:
        """What a method must support to do `verb`, each with its description for a message."""
        drives = self.drives.operators if self.drives and verb == "evolve" else ()
        uneven = [name for name, p in self.particles.items() if not all(axis.even for axis in p.grid.axes)]
        absorbing = list(self.absorbers.one_body) if verb in ("evolve", "spectrum") else []
        coupled = any(drive.constant or drive.pairs or drive.products for drive in drives)
        matrices = any(not term.is_diagonal for term in self._couplings)
        found: dict[Feature, Any] = {
            "absorber": absorbing and f"the absorber of {', '.join(absorbing)}",
            "vector potential": self.is_magnetic and "a vector potential",
            "uneven grid": uneven and f"the uneven grid of {', '.join(uneven)}",
            "matrix term": matrices and "a term that is a matrix",
            "coupled drive": coupled and "a term in time that is not a one-body potential",
            "matrix drive": any(drive.split()[1] for drive in drives) and "a term in time that is a matrix",
        }
        return {feature: text for feature, text in found.items() if text}

    def one_body_table(self, given: Any, particle: str, what: str) -> np.ndarray:
        """A function of one particle on its grid, real or complex."""
        terms = self.one_body_terms(given, particle, what)
        return Tabulator({particle: self._grids[particle]}, {}, what).table(terms, [particle])

    def one_body_terms(self, given: Any, particle: str, what: str) -> list[Term]:
        grids = {self.particle_name(particle, what): self._grids[particle]}
        families = {name: family for name, family in self._families.items() if particle in family.members}
        own = {name: f._replace(meant=f.members.index(particle) + 1) for name, f in families.items()}
        return read_terms(given, grids, self.parameters, what, families=own)

    def volumes(self, names: Iterable[str]) -> np.ndarray:
        """The quadrature weights on the joint grid of some particles, flat."""
        return row_products([np.ones((1, 1)), *(self._grids[name].weights[None] for name in names)])[0]

    def by_member(self, entries: Mapping[str, Any]) -> dict[str, Any]:
        """`entries` by single particle: a family's entry goes to each member that has none of its own."""
        shared = {
            member: _numbered(entries[name], name, number)
            for name, family in self._families.items()
            for number, member in enumerate(family.members, 1)
            if name in entries and member in self.particles
        }
        return shared | {name: entry for name, entry in entries.items() if name not in self._families}

    def guess(self, particle: str) -> np.ndarray | None:
        """The probability of each grid point under the particle's `guess`, if it has one."""
        return self._guesses.get(particle)

    def gauge_phases(self, particle: str) -> list[np.ndarray] | None:
        """θ_k = q ∫ A_k dx_k from the middle of each axis k, or None if the particle feels no A.

        Then (p_k − qA_k)² = exp(iθ_k) p_k² exp(−iθ_k).
        """
        return self._magnetic[particle][0] if particle in self._magnetic else None

    def gauge_phases_between(self, particle: str, k: int, share: float) -> np.ndarray:
        """θ_k at a `share` of a spacing beyond each point, for a particle that feels A."""
        own = self.particles[particle]
        potential = VectorPotential(self._given["vector_potential"], self._dimensions, self.parameters)
        return self._magnetic[particle][0][k] + own.charge * potential.over_a_share(own.grid, k, share)

    def vector_potential_on(self, particle: str) -> list[np.ndarray] | None:
        """qA_k on the particle's grid for each axis k, or None if it feels no A."""
        return self._magnetic[particle][1] if particle in self._magnetic else None

    def dipoles(self) -> list[Operator]:
        """The dipole operator Σ q x along each axis."""
        dipoles = [Operator() for _ in range(self._dimensions)]
        for name, particle in self.particles.items():
            for axis, x in enumerate(particle.grid.coordinates if particle.charge else ()):
                dipoles[axis].one_body[name] = particle.charge * x
        return dipoles

    def clamped(self, particle: str, position: tuple[float, ...]) -> "System":
        """The others' system, with `particle` fixed at any position. Its terms stay in the potential."""
        for group in self.groups:
            if particle in group.names:
                raise InputError(
                    f"{particle} cannot be clamped: it is one of the identical particles "
                    f"{', '.join(group.names)}. Choose another particle, or take it out of the group."
                )
        rest = self._copy()
        rest.particles = {name: other for name, other in self.particles.items() if name != particle}
        rest._fixed = {**self._fixed, particle: position}
        return rest

    def sampled(self) -> "System":
        """The same system with every table at its point values, as older checkpoints have them."""
        sampled = self._copy()
        sampled._sampled = True
        return sampled

    def on_grids(self, axis_for: Callable[[Axis, float], Axis]) -> "System":
        """A trial of the same system with other axes, given for each axis and its particle's mass."""
        particles = {
            name: own.on(Grid(tuple(axis_for(axis, own.mass) for axis in own.grid.axes)))
            for name, own in self._declared.items()
        }
        trial = System(particles, parameters=self.parameters, **self._given)
        trial.is_trial = True
        return trial

    def _copy(self) -> "System":
        other = copy.copy(self)
        for cached in ("potential", "energy_scale", "centred_potential", "drives", "own_terms"):
            other.__dict__.pop(cached, None)
        return other

    @cached_property
    def own_terms(self) -> dict[str, list[Term]]:
        """The potential's one-body terms that can have a wall or a pole, by particle."""
        found: dict[str, list[Term]] = {}
        for term in self._terms:
            free = [name for name in term.particles if name in self.particles]
            if len(free) == 1 and not (term.on_points_only or term.is_polynomial):
                found.setdefault(free[0], []).append(term)
        return found

    def terms(self, observable: Any = None) -> list[Term]:
        """Those of the potential, or of an observable."""
        return self._terms if observable is None else self._read(observable, "an observable")[0]

    def particle_name(self, name: Any, what: str) -> str:
        """`name`, checked to be a particle's. `what` says where it was given."""
        if not isinstance(name, str) or name not in self.particles:
            raise unknown(f"particle in {what}:", name, self.particles)
        return str(name)

    def describe(self) -> dict[str, Any]:
        """The system's part of a job, for a result's record."""
        particles = {name: p.describe() for name, p in self._declared.items() if name not in self._fixed}
        parameters = self.parameters.describe()
        return {"parameters": parameters, "particles": particles, "hamiltonian": dict(self._given)}

    def _read(self, given: Any, what: str, dimension: str = "any") -> tuple[list[Term], list[Coupling]]:
        """The terms to tabulate, and those of a list that are sums of products of operators already."""
        couplings = [part for part in given if isinstance(part, Coupling)] if isinstance(given, list) else []
        given = [part for part in given if not isinstance(part, Coupling)] if couplings else given
        return read_terms(given, self._grids, self.parameters, what, dimension, self._families), couplings

    def _tabulated(self, terms: Sequence[Term], couplings: Sequence[Coupling], by: Tabulator) -> Operator:
        if clamped := [name for coupling in couplings for name in coupling.factors if name in self._fixed]:
            raise InputError(f"{clamped[0]} cannot be clamped: a matrix in {by.what} acts on it.")
        operator = by.operator(terms)
        return replace(operator, products=[*operator.products, *couplings])

    def _couple(self, potential: VectorPotential) -> None:
        charged = {name: particle for name, particle in self.particles.items() if particle.charge}
        grids = dict.fromkeys(particle.grid for particle in charged.values())
        tables = {grid: (potential.integrals(grid), potential.on(grid)) for grid in grids}
        for name, particle in charged.items():
            phases, values = ([particle.charge * table for table in kind] for kind in tables[particle.grid])
            self._magnetic[name] = (phases, values)

    def _guess(self, name: str) -> np.ndarray:
        density = self.one_body_table(self.particles[name].guess, name, f"the guess for {name}")
        if np.iscomplexobj(density) or density.min() < 0 or not density.any():
            raise InputError(
                f"The guess for {name} must be a density: real, nowhere negative, and not zero on the "
                "whole grid. Correct it, or leave it out to sample from a mean-field solution."
            )
        probabilities = density * ((weights := self.volumes([name])) / weights.max())
        return probabilities / probabilities.sum()


def _numbered(entry: Any, family: str, number: int) -> Any:
    """An entry such as {"level": "x.index - 1"}, with the member's `number` in place of the index."""
    if not isinstance(entry, Mapping):
        return entry
    index = re.compile(rf"\b{family}\.index\b")
    return {key: index.sub(str(number), v) if isinstance(v, str) else v for key, v in entry.items()}
