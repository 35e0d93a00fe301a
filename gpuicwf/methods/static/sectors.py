"""First products for each value of a conserved quantity, such as an electronic level or an angular momentum.

No coupling leads from one value to another, so growth cannot reach a state of which the basis has nothing.
The ground state's mean field may rank that state far too high.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.hartree import MeanField, solution
from gpuicwf.methods.static.sampling import configuration_products
from gpuicwf.primitives.hamiltonian import Hamiltonian

_MOST_PARTICLES, _MOST_LEVELS = 16, 32
# As shares of an operator's size: a change in its mean that matters, and what lifts a degeneracy.
_CHANGE, _LIFT = 1e-2, 1e-3


def sector_products(hamiltonian: Hamiltonian, field: MeanField, count: int) -> Iterator[dict[str, Array]]:
    """Slices [product, point] of the `count` lowest configurations, with one particle held in an orbital."""
    grouped = {name for group in hamiltonian.groups for name in group.names}
    acted_on = {i for term in hamiltonian.matrices for i, own in term.factors.items() if not own.is_diagonal}
    names = [
        i for i, own in hamiltonian.one_body.items() if (own.still or i in acted_on) and i not in grouped
    ]
    fields = [
        _held(hamiltonian, field, name, row, count)
        for name in names[:_MOST_PARTICLES]
        for row in _labelled_orbitals(hamiltonian, field, name)
    ]
    ladders = [_ladder(own, count) for own in fields]
    highest = max(sorted(energy for ladder in ladders for energy in ladder)[:count], default=0.0)
    for own, ladder in zip(fields, ladders, strict=True):
        if wanted := sum(energy <= highest for energy in ladder):
            yield configuration_products(hamiltonian.backend, own, wanted)


def _labelled_orbitals(hamiltonian: Hamiltonian, field: MeanField, name: str) -> list[Array]:
    """The particle's low orbitals, if its couplings' means tell them apart."""
    backend, xp, own = hamiltonian.backend, hamiltonian.backend.xp, hamiltonian.one_body[name]
    factors = [term.factors[name] for term in hamiltonian.couplings if name in term.factors]
    if not factors:
        return []
    rows = xp.eye(own.size) if own.still and own.size <= _MOST_LEVELS else field.orbitals[name]
    matrices = xp.concatenate([factor.between(backend, rows) for factor in factors])
    matrices = matrices / (abs(matrices).max(axis=(1, 2))[:, None, None] + 1e-300)
    weights = backend.to_device(np.random.default_rng(0).uniform(0.5, 1.5, len(matrices)))
    lifted = _LIFT * field.scale * (weights[:, None, None] * matrices).sum(axis=0)
    mixing = backend.eigh(rows.conj() @ own.apply(rows).T + lifted)[1]
    means = (mixing.conj() * (matrices @ mixing)).sum(axis=1).real
    changes = float(abs(means - means[:, :1]).max())
    return list(mixing.T @ rows) if changes > _CHANGE or own.still else []


def _held(hamiltonian: Hamiltonian, field: MeanField, name: str, row: Array, count: int) -> MeanField:
    found = solution(
        hamiltonian, field.densities | {name: abs(row) ** 2}, field.mixtures | {name: row[None]}, count
    )
    orbitals = found.orbitals | {name: row[None]}
    filled = {i: own[level] for (i, own), level in zip(orbitals.items(), found.ground, strict=True)}
    energies, energy = found.energies | {name: np.zeros(1)}, hamiltonian.product_energy(filled)
    return dataclasses.replace(found, energy=energy, energies=energies, orbitals=orbitals)


def _ladder(field: MeanField, count: int) -> list[float]:
    """Its lowest configurations' energies, rounded so that every backend keeps the same ones."""
    levels = field.lowest_configurations(count).T
    sums = np.sum([own[chosen] for own, chosen in zip(field.energies.values(), levels, strict=True)], axis=0)
    return np.round((field.energy + sums - sums[0]) / field.scale, 6).tolist()
