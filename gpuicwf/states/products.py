"""Products of slices. Over a group of identical particles, a product is a determinant or permanent."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.context import require_memory
from gpuicwf.states.lowdin import Overlaps, parity
from gpuicwf.system.groups import Group, species_of


@dataclass(frozen=True)
class Products:
    """Product a is Π_i Σ_p slices[i][a, p] bases[i][p](x_i), with bases[i] orthonormal and small.

    For each of the `groups` it is summed, with signs, over the n! exchanges and divided by √n!. The members
    of a group share one basis. Without `bases` the slices lie on the grids themselves, free to move.
    """

    backend: Backend
    bases: dict[str, Array]
    slices: dict[str, Array]
    groups: tuple[Group, ...] = ()
    # The overlaps among each particle's slices, as far as they are known.
    known_grams: dict[str, Array] = field(default_factory=dict)
    # Whether each particle's slices are orthonormal: the Schmidt form, which amplifies no rounding.
    orthonormal: bool = False

    @classmethod
    def of(cls, backend: Backend, amplitudes: Mapping[str, Array], groups: tuple[Group, ...] = ()) -> Self:
        """Products from each particle's slices [product, point], in bases that span those."""
        bases, slices = dict(amplitudes), dict(amplitudes)
        for names, _ in species_of(amplitudes, groups):
            span, triangle = backend.linalg.qr(joined(backend, [amplitudes[i] for i in names]).T)
            rows = backend.xp.ascontiguousarray(triangle.T)
            for name, part in zip(names, rows.reshape(len(names), -1, len(triangle)), strict=True):
                bases[name], slices[name] = span.T, part
        return cls(backend, bases, slices, groups)

    @property
    def in_bases(self) -> "Products":
        """The same products, with bases if they had none."""
        return self if self.bases else Products.of(self.backend, self.slices, self.groups)

    def __len__(self) -> int:
        return len(next(iter(self.slices.values())))

    def __getitem__(self, chosen: Any) -> "Products":
        return self.with_slices({name: part[chosen] for name, part in self.slices.items()})

    @property
    def dtype(self) -> type:
        parts = (*self.slices.values(), *self.bases.values())
        return complex if any(part.dtype.kind == "c" for part in parts) else float

    @property
    def species(self) -> list[Group]:
        return species_of(self.slices, self.groups)

    def with_slices(self, slices: dict[str, Array]) -> "Products":
        return Products(self.backend, self.bases, slices, self.groups)

    def joined(self, other: "Products") -> "Products":
        """These products followed by others in the same bases."""
        join = self.backend.xp.concatenate
        return self.with_slices({i: join([part, other.slices[i]]) for i, part in self.slices.items()})

    def widened(self, bases: dict[str, Array]) -> "Products":
        """The same products in bases that begin with their own."""
        xp, slices = self.backend.xp, dict(self.slices)
        for name, part in self.slices.items():
            if more := len(bases[name]) - part.shape[1]:
                slices[name] = xp.concatenate([part, xp.zeros((len(self), more))], axis=1)
        return Products(self.backend, bases, slices, self.groups)

    def overlap(self, kets: "Products") -> Array:
        """S[a, b] = Π_i ⟨ψ_i^a|ψ_i^b⟩ (Eq. 13), with `kets` in the same bases."""
        if self.groups:
            return self.overlaps(kets).whole()
        return self.backend.fused.overlap_tile(list(self.slices.values()), list(kets.slices.values()))

    @property
    def grams(self) -> dict[str, Array]:
        """⟨ψ_i^a|ψ_i^b⟩ as [a, b], for each particle i."""
        for name, part in self.slices.items():
            if name not in self.known_grams:
                self.known_grams[name] = self.backend.brackets(part, part)
        return self.known_grams

    def gram(self, *without: str) -> Array:
        """The overlap matrix of plain products, over all particles but those named."""
        grams = [gram for name, gram in self.grams.items() if name not in without]
        return self.backend.product(grams) if grams else self.backend.xp.ones((len(self),) * 2)

    def overlaps(self, kets: "Products") -> Overlaps:
        """The overlaps with `kets`, in the form that Löwdin's rules need."""
        return Overlaps(self.backend, self.species, self.slices, kets.slices)

    def on_grid(self, name: str) -> Array:
        """One particle's slices as [product, point]."""
        return self.slices[name] @ self.bases[name] if self.bases else self.slices[name]

    def on_grids(self) -> dict[str, Array]:
        return {name: self.on_grid(name) for name in self.slices} if self.bases else self.slices

    def contracted(self, name: str, rows: Array) -> Array:
        """Σ_x rows[r, x] ψ^a(x) for one particle's slices, as [r, a]."""
        rows = self.backend.matmul(rows, self.bases[name].T) if self.bases else rows
        return self.backend.matmul(rows, self.slices[name].T)

    def combined(self, name: str, weights: Array) -> Array:
        """Σ_a weights[r, a] ψ^a(x) for one particle's slices, as [r, point]."""
        return weights @ self.slices[name] @ self.bases[name] if self.bases else weights @ self.slices[name]

    def projected(self, amplitudes: Mapping[str, Array]) -> "Products":
        """Other products, given by their slices on the grids, in these bases."""
        return self.with_slices({i: amplitudes[i] @ basis.conj().T for i, basis in self.bases.items()})

    def normalised(self) -> "Products":
        """The products with norm 1. A determinant's slices are made orthonormal, which only scales it."""
        backend, xp, slices = self.backend, self.backend.xp, dict(self.slices)
        for names, sign in self.species:
            for index, name in enumerate(names):
                part = slices[name]
                for other in 2 * names[:index] if sign < 0 else ():
                    part = part - (slices[other].conj() * part).sum(axis=1, keepdims=True) * slices[other]
                slices[name] = backend.fused.unit_rows(part)[1]
            if sign > 0 and len(names) > 1:
                stack = xp.stack([slices[name] for name in names], axis=1)
                grams = xp.ascontiguousarray((stack.conj() @ stack.transpose(0, 2, 1)).transpose(1, 2, 0))
                permanents = xp.maximum(backend.fused.minors(grams, 0, 1)[0, 0].real, 1e-150)
                scales = permanents[:, None] ** (-0.5 / len(names))
                slices |= {name: slices[name] * scales for name in names}
        return self.with_slices(slices)

    def compressed(self, cutoff: float) -> "Products":
        """Drop the directions in which all slices together weigh less than `cutoff`, and normalise.

        This changes the functions, not their matrix elements, so energies stay variational.
        """
        xp, bases, slices = self.backend.xp, dict(self.bases), dict(self.slices)
        for names, _ in self.species:
            basis = bases[names[0]]
            density = sum(slices[name].conj().T @ slices[name] for name in names)
            weights, directions = self.backend.linalg.eigh(
                density if basis.dtype.kind == "c" else xp.real(density)
            )
            kept = directions[:, int((weights <= cutoff).sum()) :]
            bases |= dict.fromkeys(names, kept.conj().T @ basis)
            slices |= {name: slices[name] @ kept for name in names}
        return Products(self.backend, bases, slices, self.groups).normalised()


def projected_on_symmetry(
    backend: Backend, tensor: Array, names: Sequence[str], groups: Iterable[Group]
) -> Array:
    """(Anti)symmetrise a tensor [row, a point for each of the `names`].

    Symmetry in k particles extends to one more by k transpositions.
    """
    for members, sign in groups:
        combine = backend.xp.add if sign > 0 else backend.xp.subtract
        axes = [1 + names.index(name) for name in members]
        for k, newest in enumerate(axes[1:], 1):
            share = tensor / (k + 1)
            tensor = combine(share, share.swapaxes(axes[0], newest))
            for earlier in axes[1:k]:
                combine(tensor, share.swapaxes(earlier, newest), out=tensor)
    return tensor


def root_of_orders(groups: Iterable[Group]) -> float:
    """√Π n!, by which a determinant or permanent exceeds the projection of its plain product."""
    return math.prod(math.sqrt(k) for names, _ in groups for k in range(1, len(names) + 1))


def singled_out(products: Products, coefficients: Array, name: str) -> tuple[Products, Array]:
    """The same states with a particle outside its group: Laplace's expansion, in n times the products."""
    if not (group := next((own for own in products.groups if name in own.names), None)):
        return products, coefficients
    join, rest = products.backend.xp.concatenate, tuple(i for i in group.names if i != name)
    swaps = [{}, *({name: other, other: name} for other in rest)]
    slices = {i: join([products.slices[swap.get(i, i)] for swap in swaps]) for i in products.slices}
    groups = [own for own in products.groups if own != group] + [Group(rest, group.sign)] * (len(rest) > 1)
    coefficients = join([coefficients, *[group.sign * coefficients] * len(rest)]) / math.sqrt(len(swaps))
    return Products(products.backend, products.bases, slices, tuple(groups)), coefficients


def written_out(products: Products, coefficients: Array) -> tuple[Products, Array]:
    """The same states, with one product for each exchange and no groups."""
    backend, slices = products.backend, dict(products.slices)
    count = len(products) * math.prod(float(math.factorial(min(len(g.names), 50))) for g in products.groups)
    width = coefficients.shape[1] + sum(part.shape[1] for part in (products.bases or slices).values())
    what = f"Writing out the exchanges of the identical particles, in {count:.3g} products,"
    fix = "Use the static method, and ask only for observables and densities."
    require_memory(48.0 * count * width, backend.free_bytes(), what, fix)
    for names, sign in products.groups:
        orders = list(itertools.permutations(range(len(names))))
        sources = [{name: names[k] for name, k in zip(names, order, strict=True)} for order in orders]
        slices = {i: backend.xp.concatenate([slices[source.get(i, i)] for source in sources]) for i in slices}
        scaled = coefficients / math.sqrt(len(orders))
        coefficients = backend.xp.concatenate([sign ** parity(order) * scaled for order in orders])
    return Products(backend, products.bases, slices), coefficients
