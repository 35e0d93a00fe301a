"""Products that lie low in other hollows of the potential, to which no sweep would find its way."""

from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.tree.mean_field import MeanFields
from gpuicwf.methods.tree.model import Model

# For each product the search has so many starts over all particles, and for each particle these bounds.
_ALL_STARTS, _LEAST_STARTS, _MOST_STARTS = 40, 10, 64
# Its sweeps, and the overlap of two minima that are one.
_DESCENTS, _SAME = 5, 0.7


class LowProducts(NamedTuple):
    """Each leaf's `orbitals` [product, point], and the products' `energies` less the broad solution's."""

    orbitals: list[Array]
    energies: np.ndarray


def low_products(model: Model, fields: MeanFields, most: int, random: np.random.Generator) -> LowProducts:
    """Up to `most`. Random starts descend to Hartree solutions. If those differ, excitations compete."""
    backend, bases = model.backend, [levels.orbitals for levels in fields.levels]
    starts = int(np.clip(most * _ALL_STARTS // len(bases), _LEAST_STARTS, _MOST_STARTS))
    matrices = [own.between(basis, basis) for own, basis in zip(model.symbols, bases, strict=True)]
    means = np.tile(fields.means, (starts, 1))
    for site, basis in enumerate(bases):
        density = backend.to_host((abs(basis) ** 2).sum(axis=0)).cumsum()
        points = np.searchsorted(density, (random.permutation(starts) + 0.5) / starts * density[-1])
        rows = basis.T[backend.to_device(points)].conj()
        rows = rows / backend.xp.linalg.norm(rows, axis=1)[:, None]
        means[:, model.symbols[site].numbers] = _means(backend, matrices[site], rows[:, None])
        lowest = backend.xp.eye(fields.filled[site].max(), len(basis))
        means[:1, model.symbols[site].numbers] = _means(backend, matrices[site], lowest[None])
    broad = means[0, fields.index].prod(axis=1) @ fields.coefficients
    levels, vectors = dict[int, Array](), dict[int, Array]()
    for sweep in range(_DESCENTS):
        for site, own in enumerate(matrices):
            # A level may be conserved, and then the others must first settle around each.
            if sweep < 2 and len(model.own[site].still):
                continue
            stack = backend.to_device(fields.slopes(site, means)) @ own.reshape(len(own), -1)
            found = backend.fused.lowest_eigenpairs(stack.reshape(-1, *own.shape[1:]), own.shape[1])
            (levels[site], vectors[site]), filled = found, fields.filled[site].max()
            means[:, model.symbols[site].numbers] = _means(backend, own, vectors[site][:, :filled])
        overlaps = np.prod([backend.to_host(abs(v[:, 0].conj() @ v[:, 0].T)) for v in vectors.values()], 0)
        if len(vectors) == len(bases) and (overlaps > _SAME).all():
            break
    energies, distinct = means[:, fields.index].prod(axis=2) @ fields.coefficients, list[int]()
    for start in _rising(energies, model.scale):
        distinct += [start] * bool((overlaps[start, distinct] < _SAME).all())
    origins = np.array(distinct[:most])
    energies, taken = energies[origins], np.zeros((len(origins), len(bases)), dtype=int)
    for site in range(len(bases) if len(distinct) > 1 else 0):
        own = backend.to_host(levels[site])[origins, : most if model.members(site) == 1 else 1]
        sums = energies[:, None] + own - own[:, :1]
        kept, level = np.unravel_index(_rising(sums.ravel(), model.scale)[:most], sums.shape)
        origins, energies, taken = origins[kept], sums[kept, level], taken[kept]
        taken[:, site] = level
    flat = (origins * len(basis) + taken[:, site] for site, basis in enumerate(bases))
    orbitals = [
        vectors[site].reshape(-1, len(basis))[backend.to_device(own)] @ basis
        for site, (basis, own) in enumerate(zip(bases, flat, strict=True))
    ]
    return LowProducts(orbitals, energies - broad)


def _rising(energies: np.ndarray, scale: float) -> np.ndarray:
    """Their order, in which rounding has no say."""
    return np.argsort(((energies - energies.min()) / scale).round(6), kind="stable")


def _means(backend: Backend, matrices: Array, vectors: Array) -> np.ndarray:
    """As [start, symbol], with the levels [start, level, ·] filled evenly."""
    densities = vectors.conj().transpose(0, 2, 1) @ vectors / vectors.shape[1]
    return backend.to_host((densities.reshape(len(vectors), -1) @ matrices.reshape(len(matrices), -1).T).real)
