"""A basis of products that is only ever extended, with its orthogonaliser and its Hamiltonian matrix."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.linalg.subspaces import row_norms, tie_break
from gpuicwf.methods.static.sampling import span
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.products import Products


@dataclass(frozen=True)
class NestedBasis:
    """`transform` is the upper triangular X with X†SX = 1, and `matrix` is X†HX (S and H: Eqs. 13, 14).

    The leading block of each belongs to the leading products, so earlier states stay valid with zeros added.
    """

    products: Products
    transform: Array
    matrix: Array

    @classmethod
    def empty(cls, hamiltonian: Hamiltonian) -> "NestedBasis":
        xp = hamiltonian.backend.xp
        bases = {name: xp.zeros((0, own.size)) for name, own in hamiltonian.one_body.items()}
        nothing = xp.zeros((0, 0))
        products = Products(hamiltonian.backend, bases, dict.fromkeys(bases, nothing), hamiltonian.groups)
        return cls(products, nothing, nothing)

    def __len__(self) -> int:
        return len(self.products)

    def leading(self, size: int) -> "NestedBasis":
        """The basis of the first `size` products."""
        return NestedBasis(self.products[:size], self.transform[:size, :size], self.matrix[:size, :size])

    def under(self, hamiltonian: Hamiltonian) -> "NestedBasis":
        """The same products for another Hamiltonian of the same particles."""
        elements = hamiltonian.reduced(self.products).matrix(self.products)
        return NestedBasis(self.products, self.transform, self.transform.conj().T @ elements @ self.transform)

    def importance(self, columns: Array) -> Array:
        """The norm that a product adds to a state beyond what the others could, as [product, state]."""
        return abs(self.transform @ columns) / row_norms(self.products.backend, self.transform)[:, None]

    def extended(
        self, hamiltonian: Hamiltonian, slices: Mapping[str, Array], weights: Array, cutoff: float
    ) -> "NestedBasis":
        """The basis with the independent ones of more products, given by unit `slices` [product, point].

        A one-particle basis takes in the directions in which the slices, times `weights`, exceed 1.
        """
        backend, xp, bases = hamiltonian.backend, hamiltonian.backend.xp, dict(self.products.bases)
        for names, _ in self.products.species:
            basis, wanted = bases[names[0]], joined(backend, [slices[i] * weights[:, None] for i in names])
            extra = span(hamiltonian.one_body[names[0]], wanted, basis, 1.0)
            bases |= dict.fromkeys(names, xp.concatenate([basis, extra]) if len(extra) else basis)
        old = self.products.widened(bases)
        new, inside, inverse = self._independent(old, old.projected(slices).normalised(), cutoff)
        if not len(new):
            return self
        products, size = old.joined(new), len(old)
        elements = hamiltonian.reduced(products).between(products, new)
        across = self.transform.conj().T @ elements[:size]
        outside = across - self.matrix @ inside
        block = elements[size:] - inside.conj().T @ outside - across.conj().T @ inside
        edge, corner = outside @ inverse, inverse.conj().T @ block @ inverse
        transform = _bordered(backend, self.transform, -(self.transform @ (inside @ inverse)), 0.0, inverse)
        matrix = _bordered(backend, self.matrix, edge, edge.conj().T, (corner + corner.conj().T) / 2)
        return NestedBasis(products, transform, matrix)

    def _independent(self, old: Products, new: Products, cutoff: float) -> tuple[Products, Array, Array]:
        """The products to keep, their components X†⟨old|new⟩, and the X of their parts outside the basis."""
        backend, xp = old.backend, old.backend.xp
        inside = self.transform.conj().T @ old.overlap(new) if len(old) else xp.zeros((0, len(new)))
        added = new.overlap(new) - inside.conj().T @ inside
        # Measured against the coefficients that cancel in it, which bounds how far X magnifies rounding.
        cancelling = row_norms(backend, (self.transform @ inside).T)
        scale = backend.pointwise(
            lambda a, b: a / np.sqrt(1 + b**2), tie_break(backend, len(new)), cancelling
        )
        pivots, lower = backend.fused.pivoted_cholesky(
            backend.product([added, scale, scale[:, None]]), cutoff
        )
        if not len(pivots):
            return new[:0], inside, added
        identity = xp.eye(len(pivots), dtype=lower.dtype)
        inverse = backend.solve_lower(lower / scale[pivots][:, None], identity, adjoint=True)
        return new[pivots], inside[:, pivots], inverse


def _bordered(backend: Backend, matrix: Array, right: Array, below: Array, corner: Array) -> Array:
    size, is_complex = len(matrix), "c" in (matrix.dtype.kind, right.dtype.kind, corner.dtype.kind)
    whole = backend.xp.empty((size + len(corner),) * 2, dtype=complex if is_complex else float)
    whole[:size, :size], whole[:size, size:] = matrix, right
    whole[size:, :size], whole[size:, size:] = below, corner
    return whole
