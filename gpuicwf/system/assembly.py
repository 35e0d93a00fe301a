"""Terms of every kind, to one `Operator`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuicwf.system.contacts import contacts_of
from gpuicwf.system.hermitian import Product, Skew, check_hermitian, hermitian_part
from gpuicwf.system.matrices import Matrices
from gpuicwf.system.operator import Operator
from gpuicwf.system.terms import Term


@dataclass(frozen=True)
class Assembler(Matrices):
    """Sends each term to its tabulation: as a function, as matrices, or as a contact."""

    def potential(self, terms: Sequence[Term]) -> Operator:
        """For terms without the time."""
        return self._checked(*self.unchecked(terms))

    def unchecked(self, terms: Sequence[Term], may_be_complex: bool = False) -> tuple[Operator, list[Skew]]:
        """As `hermitian_part`, with the contacts."""
        total, skews = self.hermitian_part(terms, may_be_complex)
        for contact in contacts_of(terms, self):
            total = total.plus(contact.operator(contact.strengths(np.zeros(1), np.arange(contact.sites))[0]))
        return total, skews

    def observable(self, terms: Sequence[Term], potential: Sequence[Term]) -> Operator:
        total, contacts = self._checked(*self.hermitian_part(terms)), contacts_of(terms, self)
        acting = {own.place: own for own in contacts_of(potential, self)} if contacts else {}
        for contact in contacts:
            total = total.plus(contact.operator(contact.observed(acting.get(contact.place))))
        return total

    def fluxes(self) -> Operator:
        """What a vector potential adds to the kinetic energy of the particles on rings."""
        rings = [name for name, own in self.magnetic.items() if own.phases is None and name in self.masses]
        parts = (
            {name: self.flux(name, range(len(self.tabulator.grids[name].axes))).collapsed()} for name in rings
        )
        return hermitian_part(Product(1.0, part) for part in parts)

    def kinetic_energy(self, counts: Mapping[str, int]) -> Operator:
        """What the Hamiltonian has besides its potential, with each particle taken so many times."""
        grids = {name: self.tabulator.grids[name] for name in counts}
        return hermitian_part(
            Product(counts[name], {name: self.kinetic(name, range(len(grid.axes))).collapsed()})
            for name, grid in grids.items()
            if not grid.is_discrete
        )

    def hermitian_part(
        self, terms: Sequence[Term], may_be_complex: bool = False
    ) -> tuple[Operator, list[Skew]]:
        """Of all terms but contacts, and what it leaves. Functions are real unless they `may_be_complex`."""
        functions, products, skews = [], list[Product](), []
        for term in (term for term in terms if not term.has_contact):
            if term.operators or may_be_complex or self.tabulator.ties_many(term):
                products += (own := self.products(term))
                skews.append(Skew.of(own, self.tabulator.order, term.text))
            else:
                functions.append(term)
        return self.tabulator.operator(functions).plus(hermitian_part(products)), skews

    def _checked(self, operator: Operator, skews: Sequence[Skew]) -> Operator:
        check_hermitian(skews, np.ones((1, len(skews))), self.tabulator.what)
        return operator
