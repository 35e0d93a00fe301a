"""Contact terms g δ(x − a) and g δ(x − x′), with g renormalised for the waves that the grid lacks.

Those beyond π/Δ would lower the energy. To second order they turn 1/g into 1/g + 2μΔ/π², for the reduced mass
μ, and with that the error falls as Δ³ in place of Δ.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuicwf.backend.tensors import schmidt_products
from gpuicwf.errors import InputError
from gpuicwf.formula import limits, switches
from gpuicwf.formula.expression import TIME, Node
from gpuicwf.formula.functions import is_real
from gpuicwf.formula.splitting import particles_in
from gpuicwf.formula.text import quoted
from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.hermitian import Local, Product, hermitian_part
from gpuicwf.system.matrices import Matrices
from gpuicwf.system.operator import Operator
from gpuicwf.system.terms import Term

# An attraction that the missing waves would strengthen by more than this factor is not resolved.
_STRONGEST = 4.0
# The joint points of the other particles on which g depends: as a function, and as a matrix.
_MOST_OTHERS = (2**16, 64)


class Locus(NamedTuple):
    """Where a contact acts: `name` is at `offset`, plus `slope` times the position of any `partner`."""

    name: str
    offset: float
    partner: str | None = None
    slope: float = 0.0


def contacts_of(terms: Sequence[Term], matrices: Matrices) -> list["Contact"]:
    """The terms with a δ function, gathered by its place, since their strengths do not add on the grid."""
    found: dict[Locus, list[tuple[Term, float]]] = defaultdict(list)
    for term in terms:
        if deltas := [node for node in term.operators if node.kind == "delta"]:
            if len(deltas) > 1:
                raise InputError(
                    f"The term {quoted(term.text)} in {matrices.tabulator.what} has two δ functions, and a "
                    "contact has a meaning in one dimension only. Use a narrow Gaussian."
                )
            place, scale = _place(deltas[0], matrices)
            found[place].append((term, scale))
    return [Contact(matrices, place, tuple(own)) for place, own in found.items()]


def _place(delta: Node, matrices: Matrices) -> tuple[Locus, float]:
    """And the factor that makes the argument's coefficients ±1."""
    tabulator, (argument,) = matrices.tabulator, delta.children
    grids, where = tabulator.grids, f"{quoted(delta.text)} in {tabulator.what}"
    names = tabulator.ordered(particles_in(argument))
    if wide := next((i for i in names if len(grids[i].axes) > 1 or not grids[i].axes[0].cartesian), None):
        raise InputError(
            f"{where} is a contact term, which has a meaning in one dimension only, and {wide} does not "
            "move along a line. Use a narrow Gaussian."
        )
    free = sorted((i for i in names if i in matrices.masses), key=lambda i: -grids[i].axes[0].widest)
    fixed = {name: np.array(tabulator.fixed[name][0]) for name in names if name not in free}
    if 1 <= len(free) <= 2 and TIME not in argument.variables and switches.is_polynomial(argument):
        # Steps of each grid's own size: none, one in each particle, and two more that a curve would miss.
        sizes = np.array([grids[i].axes[0].last - grids[i].axes[0].first for i in free])
        steps = np.vstack(
            [np.zeros(len(free)), np.eye(len(free)), [[0.3, 0.7][: len(free)], [-0.4, 0.2][: len(free)]]]
        )
        values = argument.evaluate(fixed | dict(zip(free, (steps * sizes).T, strict=True)))
        changes = values[1 : 1 + len(free)] - values[0]
        slopes, slack = changes / sizes, 1e-12 * np.abs(values).max()
        is_linear = np.isrealobj(values) and np.abs(values[0] + steps @ changes - values).max() <= slack
        if is_linear and slopes.all() and np.allclose(np.abs(slopes), abs(slopes[0]), 1e-9, 0):
            place = Locus(free[0], float(f"{-values[0] / slopes[0] + 0.0:.13g}"))
            if len(free) == 2:
                place = place._replace(partner=free[1], slope=float(-np.sign(slopes[0] * slopes[1])))
            return place, 1 / abs(slopes[0])
    raise InputError(
        f"{where} must be delta(x - a) or delta(x - y), for particles that are not clamped and a constant a. "
        "For any other, use a narrow Gaussian."
    )


@dataclass(frozen=True, eq=False)
class Contact:
    """The `terms` at one `place`, each with a factor. Together they are g δ, with g as [site, *others].

    A *site* is a point of the partner, or the one fixed place. g may depend on `others`, and if it has an
    operator on them it is a matrix [site, joint point, joint point].
    """

    matrices: Matrices
    place: Locus
    terms: tuple[tuple[Term, float], ...]

    @property
    def names(self) -> list[str]:
        return self.matrices.tabulator.ordered({self.place.name, self.place.partner or self.place.name})

    @cached_property
    def others(self) -> list[str]:
        involved = {name for term, _ in self.terms for name in term.particles if name in self.matrices.masses}
        return self.matrices.tabulator.ordered(involved - set(self.names))

    @property
    def form(self) -> Hashable:
        """Equal for contacts that are known to have the same `strengths`, as those of like pairs have."""
        name, offset, partner, slope = self.place
        roles = {own: k for k, own in enumerate([name, partner, *self.others]) if own}
        particles = ((self.matrices.tabulator.grids[own], self.matrices.masses[own]) for own in roles)
        return offset, slope, *particles, *((term.form(roles), scale) for term, scale in self.terms)

    @cached_property
    def has_matrices(self) -> bool:
        return any(len(term.operators) > 1 for term, _ in self.terms)

    @property
    def is_diagonal(self) -> bool:
        """Whether it is a function of the positions, as it is if each site falls on a point."""
        return not self.has_matrices and bool(((self._rows != 0).sum(axis=1) <= 1).all())

    @property
    def sites(self) -> int:
        return len(self._positions)

    def strengths(self, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The renormalised g, as [time, site, …]."""
        bare = self._bare(times, sites)
        values, vectors = np.linalg.eigh(bare) if self.has_matrices else (bare, None)
        shares = 1 + values * self._corrections[sites, None]
        if shares.min() < 1 / _STRONGEST:
            raise InputError(
                f"The contact {self._quoted} binds more tightly than the grid resolves. Use more points."
            )
        return (
            values / shares
            if vectors is None
            else (vectors * (values / shares)[..., None, :]) @ vectors.conj().mT
        )

    def observed(self, potential: "Contact | None") -> np.ndarray:
        """The g of an observable, as [site, …]. The potential's cusp lowers the density at the contact.

        By Hellmann and Feynman, the true one is the grid's times the slope of the renormalisation.
        """
        sites = np.arange(self.sites)
        bare = self._bare(np.zeros(1), sites)[0]
        if potential is None:
            return bare
        if potential.others or self.others:
            raise InputError(
                f"The contact {self._quoted} cannot be measured where it depends on other particles. "
                "Take the slope of the energy against its strength."
            )
        return bare / (1 + potential._bare(np.zeros(1), sites)[0] * self._corrections[:, None]) ** 2

    def operator(self, strengths: np.ndarray) -> Operator:
        """g δ for any g [site, …], and linear in it."""
        grids, (name, _, partner, _) = self.matrices.tabulator.grids, self.place
        if self.is_diagonal and not self.others:
            table = strengths.real * self._rows**2
            if partner is None:
                return Operator(one_body={name: table[0]})
            return Operator(pairs={tuple(self.names): table if self.names[0] == partner else table.T})
        if not strengths.any():
            return Operator()
        sizes = [grids[other].size for other in self.others]
        if self.has_matrices:
            paired = [1 + k + side * len(sizes) for k in range(len(sizes)) for side in (0, 1)]
            strengths = strengths.reshape(-1, *sizes, *sizes).transpose(0, *paired)
        tensor = strengths.reshape(-1, *(size ** (1 + self.has_matrices) for size in sizes or [1]))
        weights, columns = schmidt_products(tensor / (norm := np.linalg.norm(tensor)), 1e-14)
        products = []
        for weight, by_site, *parts in zip(norm * weights, *columns, strict=True):
            factors = {
                other: Local.of(grids[other].shape, part.reshape(n, n) if self.has_matrices else part)
                for other, n, part in zip(self.others, sizes, parts, strict=False)
            }
            for site, row in enumerate(self._rows):
                factors[name] = Local.of(row.shape, np.outer(row, row), 0).collapsed()
                if partner:
                    factors[partner] = Local.of(by_site.shape, 1.0 * (np.arange(self.sites) == site))
                number = weight * by_site[site] * (1.0 if sizes else parts[0].item())
                products.append(
                    Product(number, {i: factors[i] for i in self.matrices.tabulator.ordered(factors)})
                )
        return hermitian_part(products)

    @property
    def _quoted(self) -> str:
        return f"{quoted(self.terms[0][0].text)} in {self.matrices.tabulator.what}"

    @cached_property
    def _positions(self) -> np.ndarray:
        """Where the particle `name` is at each site."""
        _, offset, partner, slope = self.place
        return offset + slope * (
            self.matrices.tabulator.grids[partner].axes[0].points if partner else np.zeros(1)
        )

    @cached_property
    def _rows(self) -> np.ndarray:
        """Its functions φ_k there, as [site, k]."""
        (axis,), x = self.matrices.tabulator.grids[self.place.name].axes, self._positions
        slack = 1e-9 * axis.spacing
        inside = axis.periodic | ((x > axis.first - slack) & (x < axis.last + slack))
        if not inside.any():
            raise InputError(f"The contact {self._quoted} lies off the grid of {self.place.name}. Widen it.")
        rows = axis.interpolation(x) * inside[:, None]
        return rows * (np.abs(rows) * np.sqrt(axis.weights) > 1e-10)

    @cached_property
    def _corrections(self) -> np.ndarray:
        """2μΔ/π² at each site. On uneven points Δ is the inverse of Christoffel's Σ φ_k²."""
        grids, masses = self.matrices.tabulator.grids, self.matrices.masses
        (axis,) = grids[self.place.name].axes
        widths = np.minimum(1 / ((self._rows**2).sum(axis=1) + 1e-300), 1.5 * axis.widest)
        widths = np.full(self.sites, axis.spacing) if all(axis.open_ends) else widths
        if self.place.partner:
            widths = np.maximum(widths, grids[self.place.partner].weights)
        return 2 * widths / (math.pi**2 * sum(1 / masses[name] for name in self.names))

    def _bare(self, times: np.ndarray, sites: np.ndarray) -> np.ndarray:
        """The g of the formula, as [time, site, joint point], or with two axes of joint points."""
        tabulator, (name, _, partner, _) = self.matrices.tabulator, self.place
        sizes = [tabulator.grids[other].size for other in self.others]
        if (joint := math.prod(sizes)) > _MOST_OTHERS[self.has_matrices]:
            raise InputError(f"The contact {self._quoted} depends on too many other points. Simplify it.")
        points = dict(zip(self.others, np.indices(sizes).reshape(len(sizes), joint), strict=True))
        at = coordinates_at(tabulator.grids, points | ({partner: sites[:, None]} if partner else {}))
        at |= {TIME: times[:, None, None], name: self._positions[sites, None]}
        shape, total = (len(times), len(sites), joint), 0.0
        for term, scale in self.terms:
            product = np.full(shape, scale)[..., None] * np.eye(joint) if self.has_matrices else scale
            for factor in term.factors:
                if (node := factor.operator) is None:
                    values = limits.evaluate(
                        factor.function,
                        tabulator.with_fixed([term], at),
                        tabulator.grids[name].axes[0].spacing,
                    )
                    values = np.broadcast_to(values, shape)
                    product = product * (values[..., None, :] if self.has_matrices else values)
                elif node.kind != "delta":
                    product = product @ self._on_others(replace(term, factors=(factor,)))
            total = total + product
        bare = np.broadcast_to(total, shape + (joint,) * self.has_matrices)
        if not np.isfinite(bare).all():
            raise InputError(f"The contact {self._quoted} has no finite strength. Correct it.")
        if self.has_matrices and np.abs(bare - bare.conj().mT).max() <= 1e-12 * np.abs(bare).max():
            return bare
        if self.has_matrices or not is_real(bare).all():
            raise InputError(f"The contact {self._quoted} is not Hermitian, and lacks its partner. Add that.")
        return bare.real

    def _on_others(self, operator: Term) -> np.ndarray:
        """An operator as a matrix over the joint points of the other particles."""
        if not operator.particles <= set(self.others):
            raise InputError(f"The contact {self._quoted} has an operator on its own particle. Leave it out.")
        ((_, factors),), grids = self.matrices.products(operator), self.matrices.tabulator.grids
        return functools.reduce(
            np.kron, (factors[i].dense() if i in factors else np.eye(grids[i].size) for i in self.others)
        )
