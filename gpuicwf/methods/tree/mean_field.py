"""A broad Hartree solution, in which a tree begins."""

import itertools
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.eigensolvers import TINY
from gpuicwf.methods.tree.model import Model
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.system.energy_scale import lowest_well

_SWEEPS, _ROUGH, _CONVERGED, _MIXING = 12, 1e-4, 0.03, 0.7
# The levels among which `minima` are sought: so many in all, but within these bounds for each particle.
_ALL_LEVELS, _LEAST_LEVELS, _MOST_LEVELS = 96, 8, 32
# In a longer product, each factor counts as coupled to so many of the next.
_REACH = 8


class FieldLevels(NamedTuple):
    """The lowest `energies`, on the host, and `orbitals` [level, point] of a mean `field`."""

    field: GridHamiltonian
    energies: np.ndarray
    orbitals: Array

    @classmethod
    def of(cls, field: GridHamiltonian, count: int) -> "FieldLevels":
        if field.size <= TINY:
            energies, orbitals = (own.T[:count] for own in field.backend.linalg.eigh(field.matrix()))
        else:
            energies, orbitals = field.lowest(min(count, field.size), _ROUGH)
        return cls(field, field.backend.to_host(energies), orbitals)


class MeanFields:
    """Each leaf's `levels`, and each symbol's `means` and `spreads`, with one more entry to fill terms.

    A particle is spread over one level more than it needs, so that the field breaks no symmetry of a pair.
    """

    def __init__(self, model: Model, count: int) -> None:
        self._model, symbols = model, model.monomials.symbols
        self.coefficients, self.index = model.monomials.table()
        self.means, self.spreads = np.ones(len(symbols) + 1), np.zeros(len(symbols) + 1)
        order = np.argsort(self.index, axis=None, kind="stable")
        starts = np.searchsorted(self.index.ravel()[order], np.arange(len(symbols) + 1))
        # For each leaf: the term and the factor of each of its symbols' uses, and that symbol among its own.
        self._uses = []
        for own in model.symbols:
            uses = [order[starts[number] : starts[number + 1]] for number in own.numbers]
            local = np.repeat(np.arange(len(uses)), list(map(len, uses)))
            self._uses.append((*np.divmod(np.concatenate(uses), self.index.shape[1]), local))
        self.filled = [
            np.array([len(names) if sign < 0 else 1 for names, sign in site]) for site in model.sites
        ]
        self._flavours = [np.array([symbols[k].flavour for k in own.numbers]) for own in model.symbols]
        sites = range(len(model.sites))
        for site in sites:
            self._begin(site)
        coupled = [site for site in sites if len(model.symbols[site].numbers) > len(model.sites[site])]
        for sweep in range(_SWEEPS if coupled else 0):
            if max([self._update(site, 1.0 if sweep < 2 else _MIXING) for site in coupled]) < _CONVERGED:
                break
        wanted = np.clip(_ALL_LEVELS // len(sites), _LEAST_LEVELS, _MOST_LEVELS)
        self.levels = []
        for site in sites:
            is_cheap = len(model.own[site].shape) == 1 and model.has_hollows
            number = max(self.filled[site].max() + count + 1, wanted * is_cheap)
            self.levels.append(FieldLevels.of(self._field(site), number))

    def entanglement(self) -> tuple[np.ndarray, float]:
        """The amplitudes [leaf, leaf] with which the couplings excite both, and their second-order energy."""
        model, index = self._model, self.index
        sites = np.array([*(symbol.site for symbol in model.monomials.symbols), 0])[index]
        gaps = np.array([max(np.ptp(own.energies[:3]), 1e-2 * model.scale) for own in self.levels])
        sizes, squares = np.hypot(self.means, self.spreads), np.zeros((len(gaps), len(gaps)))
        whole, shares = (
            self.coefficients * sizes[index].prod(axis=1),
            (self.spreads / (sizes + 1e-300))[index],
        )
        for j, k in itertools.combinations(range(index.shape[1]), 2):
            if k - j <= _REACH:
                np.add.at(squares, (sites[:, j], sites[:, k]), (whole * shares[:, j] * shares[:, k]) ** 2)
        np.fill_diagonal(squares, 0)
        both = np.add.outer(gaps, gaps)
        return np.sqrt(squares + squares.T) / both, float((squares / both).sum())

    def _begin(self, site: int) -> None:
        """In the guess, else in the particle's own well, else all over its grid."""
        model, xp = self._model, self._model.backend.xp
        name, own, symbols = model.sites[site][0].names[0], model.own[site], model.symbols[site]
        density = model.system.guess(name)
        if density is None:
            heights = model.backend.to_host(own.potential)
            well = lowest_well(model.system.particles[name], heights)
            density = np.exp((heights.min() - heights) / well.energy) if well.bound else np.ones(own.size)
        root = xp.sqrt(model.backend.to_device(density / density.sum()))[None]
        self.means[symbols.numbers] = model.backend.to_host(symbols.between(root, root)[:, 0, 0].real)

    def _update(self, site: int, share: float) -> float:
        """Returns the largest change of a mean, relative to its spread."""
        symbols, to_host = self._model.symbols[site], self._model.backend.to_host
        filled, flavours = self.filled[site], self._flavours[site]
        orbitals = FieldLevels.of(self._field(site), filled.max() + 2).orbitals
        matrices = to_host(symbols.between(orbitals, orbitals))
        weights = np.clip(filled[flavours, None] + 0.5 - np.arange(len(orbitals)), 0, 1)
        weights /= weights.sum(axis=1, keepdims=True)
        means = (weights * matrices.diagonal(axis1=1, axis2=2).real).sum(axis=1)
        spreads = np.sqrt(np.abs((weights * (abs(matrices) ** 2).sum(axis=2)).sum(axis=1) - means**2))
        change = means - self.means[symbols.numbers]
        self.means[symbols.numbers] += share * change
        self.spreads[symbols.numbers] = spreads
        felt = np.abs(self.slopes(site, self.means[None])[0])[: -len(filled)]
        return float(felt @ np.abs(change[: len(felt)]) / (felt @ spreads[: len(felt)] + 1e-300))

    def _field(self, site: int) -> GridHamiltonian:
        return self._model.mean_field(
            site, self._model.backend.to_device(self.slopes(site, self.means[None])[0])
        )

    def slopes(self, site: int, means: np.ndarray) -> np.ndarray:
        """Those of the energy against the means of a leaf's symbols, as [start, symbol]."""
        terms, factors, local = self._uses[site]
        others = means[:, self.index[terms]]
        others[:, np.arange(len(terms)), factors] = 1
        firsts = np.flatnonzero(np.diff(local, prepend=-1))
        return np.add.reduceat(others.prod(axis=2) * self.coefficients[terms], firsts, axis=1)
