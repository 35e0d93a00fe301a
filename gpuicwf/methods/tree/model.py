"""A system's Hamiltonian as the tree needs it: a polynomial in operators on the particles of each leaf."""

import copy
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.tree.leaves import Symbols
from gpuicwf.states.tree.monomials import Monomials
from gpuicwf.states.tree.shape import Shape, Site
from gpuicwf.system.groups import electrons_of, species_of
from gpuicwf.system.offsets import centred
from gpuicwf.system.operator import Coupling, Diagonal, LocalOperator, Operator
from gpuicwf.system.system import System


def sites_of(system: System, apart: bool = False) -> tuple[Site, ...]:
    """A leaf for each species. The two spins of electrons share one, which keeps the total spin.

    With `apart`, one electron of each spin has its own.
    """
    species = species_of(system.particles, system.groups)
    lone = {own.names[0] for own in species if len(own.names) == 1}
    partners = {up.names[0]: down for up, down in system.spin_pairs()}
    if len(electrons := electrons_of(system.particles, system.groups)) == 2:
        partners[electrons[0].names[0]] = electrons[1]
    partners = {
        up: down for up, down in partners.items() if not (apart and up in lone and down.names[0] in lone)
    }
    taken = {down.names[0] for down in partners.values()}
    return tuple(
        (own, partners[own.names[0]]) if own.names[0] in partners else (own,)
        for own in species
        if own.names[0] not in taken
    )


class OwnEnergy(LocalOperator):
    """A particle's kinetic energy and one-body terms, already on the device."""

    def __init__(self, hamiltonian: GridHamiltonian) -> None:
        self.hamiltonian, self.values = hamiltonian, np.zeros((1, 0), hamiltonian.dtype)

    def equals(self, other: "OwnEnergy") -> bool:
        """Whether it is known to. Both are of one leaf, and so of one mass and charge."""
        first, second = self.hamiltonian, other.hamiltonian
        return not (first.matrices or second.matrices) and bool((first.potential == second.potential).all())

    def on(self, backend: Backend) -> "OwnEnergy":
        return self

    def apply(self, slices: Array, points: slice = slice(None)) -> Array:
        own = self._single if slices.dtype == np.complex64 else self.hamiltonian
        return own.apply(slices)[None, :, points]

    @cached_property
    def _single(self) -> GridHamiltonian:
        own = self.hamiltonian
        if own.matrices or own.phases or float(abs(own.potential).max()) > np.finfo(np.float32).max ** 0.5:
            return own
        single = copy.copy(own)
        single.dtype, single.potential = np.dtype(np.float32), own.potential.astype(np.float32)
        single.kinetic = [matrix.astype(np.float32) for matrix in own.kinetic]
        return single


class Model:
    """H = `constant` + `monomials`, whose pair tables change by no more than `threshold` in all.

    For each of the `sites`, `own` is the mean one-body Hamiltonian of its particles and `symbols` has the
    operators on them. `drives` are operators of the system's `few`, with the largest amplitudes that they
    take. If they are `timed`, each multiplies a symbol of one more site, which is 1 at its `drive_sizes`.
    """

    def __init__(
        self,
        backend: Backend,
        system: System,
        threshold: float,
        sites: tuple[Site, ...] | None = None,
        drives: Sequence[tuple[Operator, float]] = (),
        timed: bool = True,
    ) -> None:
        self.backend, self.system, self.threshold = backend, system, threshold
        self.scale, self.sites = system.energy_scale, sites or sites_of(system)
        potential = centred(system.few.potential, self.scale).weighted(system.multiplicity)
        self.constant, self._tables = potential.constant, potential.one_body
        self._matrices: dict[str, list[Coupling]] = defaultdict(list)
        for term in (term for term in potential.products if len(term.factors) == 1):
            self._matrices[next(iter(term.factors))].append(term)
        couplings = [term for term in potential.products if len(term.factors) > 1]
        self.monomials = Monomials(Shape(self.sites, ()))
        self.monomials.add_operator(replace(potential, one_body={}, products=couplings), threshold)
        self.drive_sizes = np.ones(len(drives))
        for k, (operator, peak) in enumerate(drives):
            operator = operator.weighted(system.multiplicity)
            # However weak a drive is, its effect may be all that is asked for.
            size = self.drive_sizes[k] = max(peak, timed * self.scale / (operator.span() or 1)) or 1
            hand = (len(self.sites), 0), Diagonal(np.eye(1, len(drives), k))
            self.monomials.add_operator(Operator().plus(operator, size), threshold, [hand] * timed)
        self.own = []
        for site, groups in enumerate(self.sites):
            each = [self._own(group.names) for group in groups]
            self.own.append(each[0] if len(each) == 1 else self._own([i for g in groups for i in g.names]))
            energies = [OwnEnergy(hamiltonian) for hamiltonian in each]
            for flavour, energy in enumerate(energies):
                energy = energies[0] if energy.equals(energies[0]) else energy
                self.monomials.add([((site, flavour), energy)], len(groups[flavour].names))
        symbols, numbers = self.monomials.symbols, defaultdict(list)
        for number in {number for term in self.monomials.terms for number in term}:
            numbers[symbols[number].site].append(number)
        self.symbols = [Symbols(backend, symbols, numbers[k], own.size) for k, own in enumerate(self.own)]
        self.dtype = np.result_type(*{symbol.operator.dtype for symbol in symbols})

    def is_condensate(self, site: int) -> bool:
        (names, sign), *others = self.sites[site]
        return sign > 0 and len(names) > 1 and not others

    @property
    def has_hollows(self) -> bool:
        """Whether low states may lie where no sweep goes. One leaf reaches all, unless it is capped."""
        return len(self.sites) > 1 or self.is_condensate(0)

    @property
    def is_nodeless(self) -> bool:
        """Whether the ground state is positive, so that no state of another symmetry can lie below it."""
        has_fermions = any(sign < 0 for site in self.sites for _, sign in site)
        is_local = not self.system.few.potential.split()[1] and not any(own.still for own in self.own)
        return is_local and not has_fermions and self.dtype.kind != "c"

    def members(self, site: int) -> int:
        return sum(len(group.names) for group in self.sites[site])

    def mean_field(self, site: int, strengths: Array) -> GridHamiltonian:
        """What one particle feels, if the energy has these slopes [symbol] against the symbols' means."""
        symbols, strengths = self.symbols[site], strengths / self.members(site)
        total = self.own[site].plus(strengths[: len(symbols.tables)] @ symbols.tables)
        for k, operator in enumerate(symbols.others, len(symbols.tables)):
            if not isinstance(operator, OwnEnergy):
                total = total.plus_operators(self.sites[site][0].names[0], operator, strengths[k : k + 1])
        return total

    def _own(self, names: tuple[str, ...] | list[str]) -> GridHamiltonian:
        first, share = names[0], 1 / len(names)
        tables = [self._tables[name] for name in names if name in self._tables]
        terms = (Coupling({first: term.factors[i]}) for i in names for term in self._matrices.get(i, ()))
        own = Operator(
            one_body={first: share * np.sum(tables, axis=0)} if tables else {},
            products=[term.scaled(share) for term in terms],
        )
        return GridHamiltonian.of(self.backend, self.system.few, own, [first], self.scale)
