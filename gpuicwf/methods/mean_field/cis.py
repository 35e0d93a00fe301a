"""Configuration interaction singles: the Hartree-Fock state, and all that replace one of its orbitals."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.linalg.eigensolvers import Monitor, block_size, davidson
from gpuicwf.methods.interface import Request
from gpuicwf.methods.mean_field.blocks import Orbitals, blocks_of, brackets
from gpuicwf.methods.mean_field.ground import Layout, MeanFieldMethod, bytes_per_row, smooth_noise
from gpuicwf.methods.mean_field.quantum import InOrbitals
from gpuicwf.states.interface import States
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.system import System

_TOLERANCE = 1e-7


@dataclass(frozen=True, kw_only=True)
class CIS(MeanFieldMethod):
    """The lowest states among Hartree-Fock's and its single excitations into the whole grid.

    The Hartree-Fock state mixes with none of them, and is not always the lowest.
    With `restricted`, particles or groups that differ only in name share their ground-state orbitals.
    A pair potential's singular values below `threshold` are dropped, as in `HartreeFock`. The method's own
    error is not estimated, and `estimate` switches the estimate of the grid's.
    """

    kind: ClassVar[str] = "cis"
    verbs: ClassVar[tuple[str, ...]] = ("eigenstates", "surfaces")

    def solver(self, context: Context, system: System, request: Request) -> Any:
        return SinglesSolver(context, system, request.count, self)


@dataclass(frozen=True)
class SinglesSolver:
    """The solver of `CIS`, for the `count` lowest states."""

    context: Context
    system: System
    count: int
    method: CIS

    def lowest(self) -> tuple[Array, States]:
        context, system = self.context, self.system
        backend, xp = context.backend, context.backend.xp
        blocks = blocks_of(system, list(system.particles), None)
        dimension = sum(b.orbitals * (system.particles[b.names[0]].grid.size - b.orbitals) for b in blocks)
        if self.count > 1 + dimension:
            raise InputError(
                f"{self.count} states were asked for, and there are only {dimension} single excitations. "
                "Lower count, or use one of these: static, exact."
            )
        what, fix = f"Finding {self.count} states by CIS", "Lower count, or use fewer points."
        context.require_memory(block_size(self.count) * bytes_per_row(system, blocks), what, fix)
        context.record(basis_size=1 + dimension, rank=1 + dimension)
        quantum = InOrbitals(self.method._tables(context, system), system, blocks)
        energy, reference = self.method._ground(context, quantum)
        with context.stage("diagonalising"):
            singles = Singles(quantum, reference)
            gaps, vectors = xp.zeros(1), 0 * singles.layout.join(reference)
            if dimension:
                found = singles.lowest(min(self.count, dimension), context.advance)
                gaps, vectors = xp.concatenate([gaps, found[0]]), xp.concatenate([vectors, found[1]])
        order = backend.to_device(np.argsort(backend.to_host(gaps), kind="stable")[: self.count])
        return energy + gaps[order], singles.states(vectors[order], 1.0 * (order == 0))


class Singles:
    """H among single excitations. A vector holds each orbital's replacement, and has its state's norm."""

    def __init__(self, quantum: InOrbitals, reference: Orbitals) -> None:
        self.quantum, self.fock, self.reference = quantum, quantum.fock, reference
        self.layout = Layout(self.fock)
        self.dimension = sum(count * (size - count) for count, size in self.layout.shapes)
        self._project = functools.partial(self.layout.tangent, self.layout.join(reference))
        images = self.fock.apply(reference)[1]
        self._levels = [brackets(*pair).transpose(0, 2, 1) for pair in zip(reference, images, strict=True)]

    def lowest(self, count: int, advance: Callable[[float], None]) -> tuple[Array, Array]:
        """The lowest excitation energies, and their vectors as rows."""
        layout, inverses = self.layout, self.fock.preconditioners(self.reference)

        def precondition(residuals: Array, _: Array) -> Array:
            parts = zip(inverses, layout.split(residuals), strict=True)
            return layout.join([inverse(part) for inverse, part in parts])

        start = layout.join(smooth_noise(self.fock, inverses, min(block_size(count), self.dimension)))
        backend, monitor, start = self.fock.backend, Monitor(advance), self._project(start)
        search = self.apply, precondition, start, count, _TOLERANCE, monitor, self._project
        return davidson(backend, *search, unit=self.quantum.hamiltonian.scale)

    def apply(self, vectors: Array) -> Array:
        """H − E₀, from the derivative of the Fock operator's image as the kets alone move along a vector.

        That image is a polynomial whose degree is the most particles in a term, so differences are exact.
        """
        fock, reference = self.fock, self.reference
        roots = [math.sqrt(block.occupancy) for block in fock.blocks]
        moves = [part / root for part, root in zip(self.layout.split(vectors), roots, strict=True)]
        slopes = [fock.apply_own(k, move) - self._levels[k] @ move for k, move in enumerate(moves)]
        reach = math.ceil(max(map(len, fock.couplings), default=0) / 2)
        for node in (sign * k for k in range(1, reach + 1) for sign in (1, -1)):
            weight = -((-1) ** node) * math.comb(2 * reach, reach + node) / math.comb(2 * reach, reach) / node
            kets = [part + node * move for part, move in zip(reference, moves, strict=True)]
            images = fock.interaction(kets, bras=reference).images(kets)
            slopes = [slope + weight * image for slope, image in zip(slopes, images, strict=True)]
        return self._project(self.layout.join([s * root for s, root in zip(slopes, roots, strict=True)]))

    def states(self, vectors: Array, ground: Array) -> ProductStates:
        """The states ground[k] Φ₀ + vectors[k], with one product for each vector and occupied orbital."""
        xp, blocks = self.fock.backend.xp, self.fock.blocks
        # Written with one orbital for each particle, since only one of a condensate's is replaced.
        whole = [xp.repeat(part, b.occupancy, axis=1) for part, b in zip(self.reference, blocks, strict=True)]
        rows, weights = [[part] for part in whole], [ground[None]]
        for index, replacements in enumerate(self.layout.split(vectors)):
            for orbital in range(blocks[index].orbitals):
                for k, part in enumerate(whole):
                    rows[k].append(xp.repeat(part, len(vectors), axis=0).astype(vectors.dtype))
                rows[index][-1][:, orbital] = replacements[:, orbital]
                weights.append(math.sqrt(blocks[index].occupancy) * xp.eye(len(vectors)))
        products = self.quantum.products([xp.concatenate(parts) for parts in rows])
        size = math.prod(float(math.factorial(block.occupancy)) for block in blocks)
        return ProductStates(products, xp.concatenate(weights) / size**0.5, xp.ones(len(vectors)))
