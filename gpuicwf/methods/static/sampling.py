"""A sampled basis: the samples, the products of their slices (Eqs. 8, 9), and the independent ones of those.

Random choices are made on the host, so that a seed gives the same basis on every backend.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.context import Context
from gpuicwf.linalg.subspaces import new_directions, tie_break
from gpuicwf.methods.hartree import MeanField
from gpuicwf.primitives.conditional import conditional_slices, eigenstates_with_operators
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.interface import stratified
from gpuicwf.states.products import Products
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.groups import species_of

# A slice's residual may be this many times √cutoff of the level spread: its energy errs by the square.
_RESIDUAL = 10.0
_CANDIDATES = 384
# Within a block, pivots may fall this far below the largest. It bounds the growth of L⁻¹.
_SPAN = 1e-2

ByParticle = dict[str, Array]


class Region(NamedTuple):
    """A product of one density for each particle, and its share of the samples."""

    weight: float
    densities: dict[str, np.ndarray]


def sampling_regions(
    backend: Backend,
    fields: Sequence[MeanField],
    levels: int,
    start: ProductStates | None,
    guesses: Mapping[str, np.ndarray | None],
) -> list[Region]:
    """A region around each mean-field solution and the initial state. A particle's guess takes precedence.

    The square root broadens a density: far samples differ more, and so add more to the basis.
    """
    gap = np.mean([energies[1] - energies[0] for energies in fields[0].energies.values()])
    gap += 1e-9 * fields[0].scale
    regions = []
    for field in fields:
        densities = {
            name: (np.abs(backend.to_host(orbitals[level : level + max(2, levels)])) ** 2).mean(0)
            for (name, orbitals), level in zip(field.orbitals.items(), field.ground, strict=True)
        }
        regions.append(Region(1 / (1 + (4 * (field.energy - fields[0].energy) / gap) ** 2), densities))
    if start is not None:
        densities = {name: backend.to_host(start.probabilities(name))[0] for name in guesses}
        regions.append(Region(sum(region.weight for region in regions), densities))
    given = {name: guess for name, guess in guesses.items() if guess is not None}
    return [Region(weight, {i: np.sqrt(d) for i, d in found.items()} | given) for weight, found in regions]


def draw_samples(regions: Sequence[Region], count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
    """Each particle's grid index in each of `count` samples."""
    weights = np.cumsum([0, *(region.weight for region in regions)])
    shares = np.diff(np.rint(count * weights / weights[-1] + 1e-6).astype(int))
    counted = list(zip(regions, shares, strict=True))
    return {
        name: np.concatenate([draw_points(region.densities[name], n, random) for region, n in counted])
        for name in regions[0].densities
    }


def draw_points(probabilities: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Grid indices, one from each of `count` equally likely strata, in random order."""
    cumulative = np.cumsum(probabilities)
    return np.searchsorted(cumulative / cumulative[-1], stratified(count, random), side="right")


def draw_values(
    hamiltonian: Hamiltonian, field: MeanField, points: ByParticle, levels: int, random: np.random.Generator
) -> list[ByParticle]:
    """For each coupling with matrices, its factors' values [sample, l] that the other particles feel.

    A function is read at the sample's point. A matrix gets a value as a measurement in the low orbitals
    would: its mean alone is 0 for a momentum or a transition, and would leave all slices the same.
    """
    backend, found = hamiltonian.backend, []
    for coupling in hamiltonian.matrices:
        found.append(drawn := dict[str, Array]())
        for name, factor in coupling.factors.items():
            if factor.is_diagonal:
                drawn[name] = factor.values[:, backend.to_device(points[name])].T
                continue
            rows = field.orbitals[name][: max(2, levels)]
            mean = factor.means(rows).mean(axis=1)
            spread = abs((abs(factor.apply(rows)) ** 2).sum(axis=2).mean(axis=1) - mean**2) ** 0.5
            drawn[name] = mean + spread * backend.to_device(
                random.standard_normal((len(points[name]), len(factor)))
            )
    return found


def paper_levels(samples: int, levels: int, particles: int) -> np.ndarray:
    """Each particle's level in each product, as [sample, ν, particle]: all are in level ν."""
    return np.broadcast_to(np.arange(levels)[:, None], (samples, levels, particles)).copy()


def mixed_levels(samples: int, levels: int, particles: int, random: np.random.Generator) -> np.ndarray:
    """As `paper_levels`, but product ν raises one particle, in turn, to level ν, and few of the others.

    Low-lying states excite one or two particles, so these products overlap them far better.
    """
    chosen = np.zeros((samples, levels, particles), dtype=int)
    sample = np.arange(samples)
    for level in range(1, levels):
        raised = random.random((samples, particles)) < 1 / particles
        chosen[:, level] = raised * random.integers(1, level + 1, (samples, particles))
        chosen[sample, level, (sample + level) % particles] = level
    return chosen


def sampled_products(
    hamiltonian: Hamiltonian,
    points: ByParticle,
    values: list[ByParticle],
    levels: np.ndarray,
    given: list[ByParticle],
    cutoff: float,
) -> Products:
    """The `given` products, as slices [product, point], followed by those of conditional eigenstates (Eq. 8).

    Product (s, ν) has particle i in level levels[s, ν, i], with each other particle j at points[j][s].
    `values` are those of `draw_values`.
    """
    backend, xp = hamiltonian.backend, hamiltonian.backend.xp
    columns, bases, slices = list(hamiltonian.one_body), dict[str, Array](), {}
    for names, _ in species_of(columns, hamiltonian.groups):
        own = hamiltonian.one_body[names[0]]
        fixed = {i: joined(backend, [a[i] for a in given] or [xp.zeros((0, own.size))]) for i in names}
        basis = span(own, joined(backend, list(fixed.values())), xp.zeros((0, own.size)), 1e-7)
        for name in names:
            own_levels = np.minimum(levels[:, :, columns.index(name)], own.size - 1)
            operators = [
                (coupling.factors[name], math.prod(v for other, v in drawn.items() if other != name))
                for coupling, drawn in zip(hamiltonian.matrices, values, strict=True)
                if name in drawn
            ]
            count, partners = int(own_levels.max()) + 1, hamiltonian.partners(name)
            distinct, problem = (
                (points, np.arange(len(levels))) if operators else _distinct(points, partners, len(levels))
            )
            potentials = hamiltonian.conditional_potentials(name, distinct, int(problem.max()) + 1)
            if operators or own.still:
                states = eigenstates_with_operators(own, potentials, operators, count)[1]
                basis = xp.concatenate([basis, span(own, states.reshape(-1, own.size), basis, 1e-7)])
                found = states @ basis.conj().T
            else:
                basis, found = conditional_slices(own, potentials, count, basis, _RESIDUAL * cutoff**0.5)
            chosen = found[backend.to_device(problem[:, None]), backend.to_device(own_levels)]
            slices[name] = xp.concatenate([fixed[name] @ basis.conj().T, chosen.reshape(-1, len(basis))])
        bases |= dict.fromkeys(names, basis)
    products = Products(backend, {}, {name: slices[name] for name in columns}, hamiltonian.groups)
    return products.widened({name: bases[name] for name in columns}).compressed(cutoff)


def configuration_products(backend: Backend, field: MeanField, count: int, excited: int = 0) -> ByParticle:
    """Slices [product, point] of the `count` lowest configurations, and of singles below level `excited`."""
    levels = np.concatenate([field.lowest_configurations(count), field.single_excitations(excited)[1:]])
    columns = backend.to_device(np.ascontiguousarray(levels.T))
    return {name: orbitals[columns[i]] for i, (name, orbitals) in enumerate(field.orbitals.items())}


def _distinct(points: ByParticle, partners: list[str], samples: int) -> tuple[ByParticle, np.ndarray]:
    """The partners' different positions, and which of them each sample has."""
    if not partners:
        return {}, np.zeros(samples, dtype=int)
    rows, inverse = np.unique(np.stack([points[name] for name in partners], 1), axis=0, return_inverse=True)
    return dict(zip(partners, rows.T, strict=True)), inverse.ravel()


def span(own: GridHamiltonian, vectors: Array, basis: Array, floor: float) -> Array:
    """Orthonormal rows for what `vectors` add to `basis` beyond `floor`. Real unless `own` is complex."""
    if vectors.dtype.kind == "c" and own.dtype.kind != "c":
        vectors = own.backend.xp.concatenate([vectors.real, vectors.imag])
    return new_directions(own.backend, vectors, basis, floor)


def independent_products(context: Context, products: Products, cutoff: float) -> tuple[Products, Array]:
    """Blocked pivoted Cholesky: products that span the rest within `cutoff` in norm², and L with S = LL†."""
    backend, xp = context.backend, context.backend.xp
    size = len(products)
    most = min(size, math.prod(len(basis) for basis in products.bases.values()))
    # Row k of `factor` and `remaining` belongs to product order[k]. The chosen ones come first.
    order = np.arange(size)
    factor = xp.zeros((size, most), dtype=products.dtype)
    remaining = xp.ones(size)
    preference = backend.to_host(tie_break(backend, size))
    rank = 0
    while rank < most:
        heights = backend.to_host(remaining[rank:]) * preference[order[rank:]] ** 2
        best = np.argsort(-heights, kind="stable")[:_CANDIDATES]
        floor = max(cutoff, _SPAN * heights[best[0]])
        rows = rank + best[heights[best] > floor]
        if not len(rows):
            break
        candidates, known = products[backend.to_device(order[rows])], factor[backend.to_device(rows), :rank]
        weights = backend.to_device(preference[order[rows]])
        block = (candidates.overlap(candidates) - known @ known.conj().T) * weights * weights[:, None]
        pivots, corner = backend.fused.pivoted_cholesky(block, floor)
        pivots, corner = pivots[: most - rank], corner[: most - rank, : most - rank]
        if not len(pivots):
            remaining[backend.to_device(rows)] = block.diagonal().real / weights**2 * (1 - 1e-9)
            continue
        new = slice(rank, rank + len(pivots))
        target, source = _swaps(rows[backend.to_host(pivots)], rank)
        order[target] = order[source]
        target, source = backend.to_device(target), backend.to_device(source)
        factor[target, :rank], remaining[target] = factor[source, :rank], remaining[source]
        factor[new, new] = corner = corner / weights[pivots][:, None]
        if new.stop < size:
            columns = candidates[pivots].overlap(products[backend.to_device(order[new.stop :])])
            columns -= known[pivots] @ factor[new.stop :, :rank].conj().T
            factor[new.stop :, new] = panel = backend.solve_lower(corner, columns).conj().T
            backend.fused.downdate_diagonal(remaining[new.stop :], panel)
        rank = new.stop
        context.advance(max(rank / most, math.log(floor) / math.log(cutoff)))
    return products[backend.to_device(order[:rank])], factor[:rank, :rank].copy()


def _swaps(chosen: np.ndarray, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Targets and sources of the row moves that put `chosen`, in order, right after the first `rank`."""
    front = np.arange(rank, rank + len(chosen))
    vacated, displaced = np.setdiff1d(chosen, front), np.setdiff1d(front, chosen)
    return np.concatenate([front, vacated]), np.concatenate([chosen, displaced])
