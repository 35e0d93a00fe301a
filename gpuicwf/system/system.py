"""The description of a problem: particles, a potential and a field."""

import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from gpuicwf.errors import InputError, unknown
from gpuicwf.formula.dimensions import observed_dimension
from gpuicwf.formula.quantities import resolve_parameters
from gpuicwf.formula.tokens import names_in
from gpuicwf.formula.units import Dimension
from gpuicwf.system.assembly import Assembler
from gpuicwf.system.contacts import contacts_of
from gpuicwf.system.drives import Drives, Field
from gpuicwf.system.energy_scale import effective_masses, energy_scale
from gpuicwf.system.features import Feature, features_of
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import Grid, row_products
from gpuicwf.system.groups import Group, as_keywords, check_exchange, read_groups, species_of
from gpuicwf.system.in_time import as_tabulated, over_a_run
from gpuicwf.system.matrices import Magnetic
from gpuicwf.system.members import Condensed, among_a_few, condensed
from gpuicwf.system.offsets import centred
from gpuicwf.system.operator import Operator
from gpuicwf.system.particle import Particle, implied_groups, read_particles
from gpuicwf.system.reader import Reader
from gpuicwf.system.rings import check_rings
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term, at_time
from gpuicwf.system.vector_potential import VectorPotential

# What a copy with other particles, tables or times must work out again.
_DERIVED = (
    "tabulator assembler potential masses energy_scale centred_potential drives own_terms _now _features few "
    "_follows_few"
)


class System:
    """H(t) = Σ (p − qA)²/2m + potential − Σ q x·E(t), in atomic units.

    `particles` maps names to `Particle`s. `potential` is a formula in those names, a callable whose
    arguments carry them, a mapping from a name or a pair of names to an array or a callable, or a list of
    any of these. A formula may hold the time `t` and the operators `momentum(x)`, `kinetic(x)`,
    `transition(s, i, j)` and `delta(x - a)`, a callable may also take `t`, and one particle's array may be a
    matrix. `field` is a formula in `t` or a callable, in 2D and 3D a list of one for each axis.
    `vector_potential` is a static A: a list of one formula or callable in `x`, `y`, `z` for each axis.
    `parameters` names numbers for the formulas, and functions: a callable, or a table such as
    `{"file": "curve.csv"}`. A square matrix M among them is the operator `M(s)` on a particle's points.
    `symmetric` and `antisymmetric` list groups of identical particles,
    as in `[["r1", "r2"]]`, under whose exchange the wavefunction keeps or changes its sign.
    """

    # Whether steps and cusps keep their point values.
    _sampled = False
    # Whether its grids are a step in the search for their counts.
    is_trial = False
    # The time at which `potential` is taken. A run also has those at which it differs most from that.
    _time = 0.0
    _instants: Sequence[float] = ()
    # What its members stand for, if it is another system's `few`.
    _condensed: Condensed | None = None
    # Whether it is a run whose potential is that of its `few`, written out.
    _follows_few = False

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
        formulas["particles"] = dict.fromkeys(particles) if isinstance(particles, Mapping) else {}
        self.parameters = resolve_parameters({} if parameters is None else parameters, formulas)
        self.particles, self._families = read_particles(particles, self.parameters)
        self._declared, self._members = dict(particles), self.particles
        implied = implied_groups(particles, self._families)
        self.groups = read_groups(self.particles, symmetric, antisymmetric, implied)
        self._grids = {name: particle.grid for name, particle in self.particles.items()}
        self._fixed: dict[str, tuple[float, ...]] = {}
        if field is not None and "t" in self.parameters:
            raise InputError("A parameter is named t, which is the time in the field. Rename the parameter.")
        self.field = None if field is None else Field(field, self._dimensions, self.parameters)
        for axis in range(self._dimensions):
            if self.field and not self.field.is_zero(axis):
                self.check_dipole(axis, "field")
        self._given = {"potential": potential, "field": field}
        self._given |= as_keywords(tuple(g for g in self.groups if list(g.names) not in implied[g.sign]))
        self._magnetic: dict[str, Magnetic] = {}
        if vector_potential is not None:
            self._given["vector_potential"] = vector_potential
            self._couple(VectorPotential(vector_potential, self._dimensions, self.parameters))
        # The sums over a large family are written out only for a method that needs them so.
        self._some_terms, self._hidden = among_a_few(
            self._reader("the potential", "energy"), potential, self.groups
        )
        self._all_terms: list[Term] = []
        self._check_groups(0.0)
        for name in self.particles.keys() - self._hidden:
            self.guess(name)

    def __repr__(self) -> str:
        particles = ", ".join(
            f"{name}: {p.grid.shape}{f' × {p.count}' * (p.count is not None)}"
            for name, p in self._declared.items()
        )
        terms = "" if self._hidden else f"; {len(self._terms)} terms"
        return f"<System of {particles}{terms}{'; a field' if self.field else ''}>"

    def with_field(self, field: Any) -> "System":
        """The same particles and potential under another `field`, given as to `System`; None removes it."""
        return System(self._declared, parameters=self.parameters, **self._given | {"field": field})

    # What follows serves the solvers, and is not part of the public interface.

    @property
    def _dimensions(self) -> int:
        return max(len(particle.grid.axes) for particle in self.particles.values())

    @property
    def is_magnetic(self) -> bool:
        """Whether a particle has `gauge_phases`."""
        return any(own.phases and name in self.particles for name, own in self._magnetic.items())

    @property
    def is_clamped(self) -> bool:
        return bool(self._fixed)

    @property
    def depends_on_time(self) -> bool:
        """Whether the potential does."""
        return any(term.has_time for term in self._some_terms)

    def changes_for(self, particle: str) -> bool:
        """Whether a term of the potential holds both that particle and the time."""
        return self.depends_on_time and any(
            term.has_time and particle in term.particles for term in self._terms
        )

    def has_operators_on(self, particle: str) -> bool:
        return any(f.operator and particle in f.particles for term in self._terms for f in term.factors)

    @property
    def absorbers(self) -> Operator:
        """Γ of the absorbing potential −iΓ."""
        return Operator(one_body={name: p.damping() for name, p in self.particles.items() if p.absorber})

    @cached_property
    def tabulator(self) -> Tabulator:
        """That of the potential."""
        masses = {name: particle.mass for name, particle in self.particles.items()}
        return Tabulator(self._grids, self._fixed, "the potential", masses, self._sampled)

    @cached_property
    def assembler(self) -> Assembler:
        return Assembler(self.tabulator, self.tabulator.masses or {}, self._magnetic)

    @cached_property
    def potential(self) -> Operator:
        """The potential, tabulated on the grids. If it depends on time this is H₀, as a rule at t = 0."""
        if self._follows_few:
            return self._written_out(self.few.potential)
        check_rings(self.tabulator, self._now)
        return self.assembler.potential(self._now).plus(self.assembler.fluxes())

    @cached_property
    def few(self) -> "System":
        """The same system with a few members of each large group, which stand for all: see `multiplicity`."""
        reader = self._reader("the potential", "energy")
        found = condensed(reader, self._given["potential"], self.groups) if self._hidden else None
        if found is None or found.has_named:
            return self
        few = self._copy()
        few.particles = {name: own for name, own in self.particles.items() if name not in found.hidden}
        few.groups = tuple(
            Group(tuple(i for i in names if i in few.particles), s) for names, s in self.groups
        )
        few._some_terms, few._hidden, few._condensed = found.exact, set(), found
        return few

    def multiplicity(self, names: Iterable[str]) -> float:
        """For how many terms of the whole system a term in these particles of its `few` stands."""
        return found.multiplicity(names) if (found := self.few._condensed) else 1.0

    @cached_property
    def masses(self) -> dict[str, float]:
        """The effective masses, where the potential's momenta make them differ from the particles' own."""
        return effective_masses(self.few.particles, self.few.potential)

    @cached_property
    def energy_scale(self) -> float:
        """A rough zero-point energy, such as ω/2. Defaults and thresholds of energy are relative to it."""
        few = self.few
        parts = [few.potential]
        if few.drives and all(grid.is_discrete for grid in self._grids.values()):
            parts += few.drives.operators
        parts = [part.weighted(few._condensed.for_one) for part in parts] if few._condensed else parts
        # Only levels without any term have no scale, and then any will do.
        return max(energy_scale(few.particles, part, self.masses) for part in parts) or 1.0

    @cached_property
    def centred_potential(self) -> Operator:
        """The potential, with the large constants of its tables gathered in its own `constant`."""
        return centred(self.potential, self.energy_scale)

    @cached_property
    def drives(self) -> Drives | None:
        """H(t) − H₀, if there is any. The potential's own terms are in it only `during` a run."""
        if self.field is None:
            return None
        operators = [{name: -table for name, table in dipole.one_body.items()} for dipole in self.dipoles()]
        return Drives(self.field, [Operator(one_body=tables) for tables in operators])

    def during(self, until: float, step: float | None, base: float = 0.0) -> "System":
        """The system for one run, with the potential's change from the time `base` among its `drives`.

        Its `few` has the same drives. A crowd's are written out only when their operators are read.
        """
        if not self.depends_on_time:
            return self
        run = self.at(base)
        if self.few is not self:
            run.few = few = self.few.during(until, step, base)
            run._instants, run._follows_few = few._instants, True
            run.drives = few.drives and few.drives.mapped(run._written_out)
            return run
        members = sum(self._condensed.multiplicity([i]) if self._condensed else 1 for i in self.particles)
        found = over_a_run(self.assembler, self._terms, until, step, base, members)
        run._instants = [base, *found.instants]
        for time in run._instants:
            check_rings(self.tabulator, at_time(self._terms, time))
            self._check_groups(time)
        run.potential = found.potential.plus(self.assembler.fluxes())
        run.drives = Drives.joined([*found.drives, *([self.drives] if self.drives else [])])
        return run

    def at(self, time: float) -> "System":
        """The system with its potential as it is at that time."""
        other = self._copy()
        other._time, other._instants = time, ()
        return other

    def without_groups(self) -> "System":
        """The same Hamiltonian, with its particles told apart."""
        other = copy.copy(self)
        other.groups, other.few = (), other
        return other

    def operator(self, given: Any, what: str) -> Operator:
        """Any Hermitian operator, in the forms that the potential takes."""
        assembler = replace(self.assembler, tabulator=self.observing(what))
        terms, acting = self._observed(given, what)
        operator = assembler.observable(terms, acting._now if any(t.has_contact for t in terms) else ())
        return replace(operator, dimension=self.dimension_of(given))

    def _observed(self, given: Any, what: str) -> tuple[list[Term], "System"]:
        """An observable's terms, and the system whose potential has the same members."""
        reader = self._reader(what)
        if self.few is not self and (found := condensed(reader, given, self.groups)):
            if found.hidden.issuperset(self.particles.keys() - self.few.particles.keys()):
                return found.weighted, self.few
            if not any(term.has_contact for term in found.terms):
                return found.weighted, self
        return reader.terms(given), self

    def changes_the_meaning_of(self, observable: Any) -> bool:
        """Whether it has a contact whose renormalisation changes in time with the potential's."""
        changing = any(term.has_contact and term.has_time for term in self._some_terms)
        return changing and any(term.has_contact for term in self._observed(observable, "an observable")[0])

    def observing(self, what: str) -> Tabulator:
        """The tabulator of an observable."""
        return replace(self.tabulator, what=what, masses=None)

    def dimension_of(self, given: Any) -> Dimension | None:
        """The physical dimension of an observable, if its formula shows it. Parameters may have any unit."""
        with suppress(InputError):
            if isinstance(given, str) and self.parameters.keys().isdisjoint(names_in(given, units=False)):
                return observed_dimension(replace(self._reader("an observable"), parameters={}).tree(given))
        return None

    def conditional_potentials(self, particle: str, positions: Mapping[str, np.ndarray]) -> np.ndarray:
        """The terms without operators as [sample, point], with the others at any positions [sample, axis]."""
        return self.tabulator.conditional(
            [term for term in self._now if not term.operators], particle, positions
        )

    def conditional_operators(self, particle: str, positions: Mapping[str, np.ndarray]) -> Iterator[Operator]:
        """The other terms on that particle, at each sample. There are none if no term has an operator."""
        terms, masses = (
            [term for term in self._now if term.operators],
            {particle: self.particles[particle].mass},
        )
        has_flux = particle in self._magnetic and not self._magnetic[particle].phases
        for sample in range(max(map(len, positions.values()), default=1) if terms or has_flux else 0):
            fixed = self._fixed | {name: tuple(own[sample].tolist()) for name, own in positions.items()}
            assembler = Assembler(replace(self.tabulator, fixed=fixed, masses=masses), masses, self._magnetic)
            yield assembler.potential(terms).plus(assembler.fluxes())

    def features(self, verb: str) -> dict[Feature, str]:
        """What a method must support to do `verb`, each with its description for a message."""
        absorbs = verb in ("evolve", "spectrum")
        return {feature: text for feature, text in self._features.items() if absorbs or feature != "absorber"}

    @cached_property
    def _features(self) -> dict[Feature, str]:
        return features_of(self._declared, self._some_terms, self.assembler, self.is_magnetic)

    def one_body_table(self, given: Any, particle: str, what: str) -> np.ndarray:
        """A function of one particle on its grid, real or complex."""
        terms = self.one_body_terms(given, particle, what)
        return Tabulator({particle: self._grids[particle]}, {}, what).table(terms, [particle])

    def one_body_terms(self, given: Any, particle: str, what: str) -> list[Term]:
        particles = {self.particle_name(particle, what): self.particles[particle]}
        families = {name: family for name, family in self._families.items() if particle in family.members}
        own = {name: f._replace(meant=f.members.index(particle) + 1) for name, f in families.items()}
        return Reader(particles, self.parameters, what, families=own, operators=False).terms(given)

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

    def members_of(self, name: Any, clamped: bool = False) -> list[str]:
        """A family's members, or the one particle of that name, if any. With `clamped`, those count too."""
        if not isinstance(name, str):
            return []
        members = self._families[name].members if name in self._families else [name]
        return [member for member in members if member in (self._members if clamped else self.particles)]

    def spin_pairs(self) -> list[list[Group]]:
        """The up and the down species of each family of electrons that has both."""
        families = (name for name in self._families if self._declared[name].statistics == "electrons")
        each = (species_of(self.members_of(name), self.groups) for name in families)
        return [species for species in each if len(species) == 2]

    def guess(self, particle: str) -> np.ndarray | None:
        """The probability of each grid point under the particle's `guess`, if it has one."""
        own = self.particles[particle]
        if own.guess is None or own.grid.is_open:
            return None
        density = self.one_body_table(own.guess, particle, f"the guess for {particle}")
        if np.iscomplexobj(density) or density.min() < 0 or not density.any():
            raise InputError(
                f"The guess for {particle} must be a density: real, nowhere negative, and not zero on the "
                "whole grid. Correct it, or leave it out to sample from a mean-field solution."
            )
        probabilities = density * ((weights := self.volumes([particle])) / weights.max())
        return probabilities / probabilities.sum()

    def gauge_phases(self, particle: str) -> list[np.ndarray] | None:
        """θ_k = q ∫ A_k dx_k from the middle of each axis k, or None if the particle feels no A.

        Then (p_k − qA_k)² = exp(iθ_k) p_k² exp(−iθ_k).
        """
        return self._magnetic[particle].phases if particle in self._magnetic else None

    def gauge_phases_between(self, particle: str, k: int, share: float) -> np.ndarray:
        """θ_k at a `share` of a spacing beyond each point, for a particle that feels A."""
        own = self.particles[particle]
        potential = VectorPotential(self._given["vector_potential"], self._dimensions, self.parameters)
        return (self.gauge_phases(particle) or [])[k] + own.charge * potential.over_a_share(
            own.grid, k, share
        )

    def vector_potential_on(self, particle: str) -> list[np.ndarray] | None:
        """qA_k on the particle's grid for each axis k, or None if it feels no A."""
        return self._magnetic[particle].potentials if particle in self._magnetic else None

    def dipoles(self) -> list[Operator]:
        """The dipole operator Σ q x along each axis."""
        dipoles = [Operator() for _ in range(self._dimensions)]
        for name, particle in self.particles.items():
            for axis, x in enumerate(particle.grid.coordinates if particle.charge else ()):
                dipoles[axis].one_body[name] = particle.charge * x
        return dipoles

    def check_dipole(self, axis: int, what: str) -> None:
        """Refuse a field or a kick along a ring that a charge goes round."""
        for name, own in self._declared.items():
            if own.charge and axis < len(own.grid.axes) and own.grid.axes[axis].periodic:
                raise InputError(
                    f"The {what} acts along the ring of {name}, where its potential is not periodic. Write "
                    f"a term in time in the potential, such as cos({name})*sin(t) or momentum({name})*sin(t)."
                )

    def clamped(self, particle: str, position: tuple[float, ...]) -> "System":
        """The others' system, with `particle` fixed at any position. Its terms stay in the potential."""
        return self.holding({particle: position})

    def holding(self, positions: Mapping[str, tuple[float, ...]]) -> "System":
        """As `clamped`, for several particles. A group is clamped whole or not at all."""
        for group in self.groups:
            if 0 < len(held := [name for name in group.names if name in positions]) < len(group.names):
                raise InputError(
                    f"{held[0]} cannot be clamped: it is one of the identical particles "
                    f"{', '.join(group.names)}. Choose another particle, or take it out of the group."
                )
        for name in (name for name in positions if self._grids[name].is_discrete):
            if positions[name][0] not in range(self._grids[name].size):
                raise InputError(
                    f"{name} cannot be clamped at {positions[name][0]:g}, which is out of range. Use one of "
                    f"its levels, 0 to {self._grids[name].size - 1}."
                )
        rest = self._copy()
        rest.particles = {name: other for name, other in self.particles.items() if name not in positions}
        rest.groups = tuple(group for group in self.groups if group.names[0] not in positions)
        rest._fixed = {**self._fixed, **positions}
        return rest

    def sampled(self) -> "System":
        """The same system with every table at its point values, as older checkpoints have them."""
        sampled = self._copy()
        sampled._sampled = True
        return sampled

    def on_grids(self, axis_for: Callable[[Axis, Sequence[str]], Axis]) -> "System":
        """The same system with other axes, given for each axis and the particles that have it."""
        particles = {}
        for name, own in self._declared.items():
            members = [name] if own.count is None else self._families[name].members
            particles[name] = own.on(Grid(tuple(axis_for(axis, members) for axis in own.grid.axes)))
        other = System(particles, parameters=self.parameters, **self._given)
        other.is_trial = self.is_trial
        return other

    def declared_mass(self, name: str) -> float:
        """A particle's mass as it was declared. Members that differ in mass share a grid, and have 1 here."""
        owner = (
            name
            if name in self._declared
            else next(i for i, f in self._families.items() if name in f.members)
        )
        return self._declared[owner].mass

    def write_out(self) -> None:
        """Give each member of a sum its own terms, or refuse a sum with too many."""
        _ = self._terms

    def _written_out(self, operator: Operator) -> Operator:
        """An operator among the `few`, for all members."""
        assert self.few._condensed is not None
        self.write_out()
        return self.few._condensed.written_out(operator, self.tabulator.order)

    def _copy(self) -> "System":
        other = copy.copy(self)
        for cached in _DERIVED.split():
            other.__dict__.pop(cached, None)
        return other

    @property
    def _terms(self) -> list[Term]:
        """All the potential's terms, with its sums written out."""
        if not self._hidden:
            return self._some_terms
        # Copies share them.
        if not self._all_terms:
            self._all_terms += self._reader("the potential", "energy").terms(self._given["potential"])
        return self._all_terms

    @cached_property
    def _now(self) -> list[Term]:
        return at_time(self._terms, self._time)

    @cached_property
    def own_terms(self) -> dict[str, list[Term]]:
        """The potential's one-body terms that can have a wall or a pole, by particle."""
        found: dict[str, list[Term]] = {}
        for term in self.few._now:
            free = [name for name in term.particles if name in self.particles]
            if len(free) == 1 and not (term.operators or term.on_points_only or term.is_polynomial):
                found.setdefault(free[0], []).append(term)
        return found

    def terms(self, observable: Any = None) -> list[Term]:
        """The functions in the potential of the `few`, or in an observable."""
        return _functions(
            self.few._now if observable is None else self._observed(observable, "an observable")[0]
        )

    def terms_in_time(self) -> list[list[Term]]:
        """Those of the potential at some instants that stand for all that a run goes through."""
        return [_functions(as_tabulated(self.few._terms, time)) for time in self._instants] or [self.terms()]

    def touching(self) -> set[str]:
        """The particles with a contact, whose short waves its renormalisation stands in for."""
        contacts = contacts_of(self.few._terms, self.few.assembler)
        return {name for contact in contacts for name in contact.names} - self.masses.keys()

    def check_exchange(self, group: Group, particles: Mapping[str, Particle]) -> None:
        """Refuse a group whose exchange changes H, if its members are these `particles`."""
        check_exchange(group, particles, self.few._terms, self.few.assembler, self._time)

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

    def _reader(self, what: str, dimension: str = "any") -> Reader:
        return Reader(self._members, self.parameters, what, dimension, self._families)

    def _check_groups(self, time: float) -> None:
        for names, sign in self.groups:
            shown = Group(tuple(name for name in names if name not in self._hidden), sign)
            check_exchange(shown, self.particles, self._some_terms, self.assembler, time)

    def _couple(self, potential: VectorPotential) -> None:
        charged = {name: particle for name, particle in self.particles.items() if particle.charge}
        tables = {}
        for grid in dict.fromkeys(particle.grid for particle in charged.values()):
            is_ring = any(axis.periodic for axis in grid.axes)
            tables[grid] = [] if is_ring else potential.integrals(grid), potential.on(grid)
        for name, particle in charged.items():
            phases, values = ([particle.charge * table for table in kind] for kind in tables[particle.grid])
            self._magnetic[name] = Magnetic(phases or None, values)


def _functions(terms: Sequence[Term]) -> list[Term]:
    """Those that multiply a transition count, and those that multiply a momentum or a δ do not."""
    return [t.function() for t in terms if all(node.kind in ("transition", "matrix") for node in t.operators)]


def _numbered(entry: Any, family: str, number: int) -> Any:
    """An entry such as {"level": "x.index - 1"}, with the member's `number` in place of the index."""
    if not isinstance(entry, Mapping):
        return entry
    index = re.compile(rf"\b{family}\.index\b")
    return {key: index.sub(str(number), v) if isinstance(v, str) else v for key, v in entry.items()}
