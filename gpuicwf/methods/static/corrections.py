"""New products, fitted together to the first-order correction (H₀ − E)⁻¹ r of each residual r.

A fitted slice solves its particle's conditional problem with the other particles in their slices, where a
sampled one has them at points. H₀ is the sum of the mean-field Hamiltonians.
"""

from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.blocks import Batch, Blocks
from gpuicwf.linalg.subspaces import row_norms
from gpuicwf.methods.hartree import MeanField
from gpuicwf.methods.static.residuals import Environments, Residuals
from gpuicwf.primitives.grid_hamiltonian import SeparablePart
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.lowdin import Overlaps

_SWEEPS = 2
# Keeps fitted products from growing large and cancelling.
_RIDGE = 1e-2
# The least denominator, as a share of a typical excitation.
_FLOOR = 0.3


class Corrections:
    def __init__(self, hamiltonian: Hamiltonian, field: MeanField, random: np.random.Generator) -> None:
        self.hamiltonian, self.species, self.random = hamiltonian, field.species, random
        self.backend, xp = hamiltonian.backend, hamiltonian.backend.xp
        self._levels: dict[str, Array] = {}
        self._parts: dict[str, SeparablePart] = {}
        for names, _ in self.species:
            own = hamiltonian.one_body[names[0]].plus(hamiltonian.mean_potential(names[0], field.densities))
            self._parts |= dict.fromkeys(names, part := own.separable_part())
            self._levels |= dict.fromkeys(names, part.energies - part.energies.min())
        lowest = [self.backend.to_host(xp.sort(self._levels[name])) for name in field.energies]
        self._ground = float(sum(levels[k] for levels, k in zip(lowest, field.ground, strict=True)))
        gaps = [
            levels[min(k + 2, len(levels) - 1)] - levels[k]
            for levels, k in zip(lowest, field.ground, strict=True)
        ]
        self.gaps = {name: float(gap) / 2 + 1e-9 for name, gap in zip(field.energies, gaps, strict=True)}
        self.gap = float(np.mean(list(self.gaps.values())))

    def fit(
        self, residuals: Residuals, excitations: np.ndarray, counts: np.ndarray, parents: np.ndarray
    ) -> tuple[dict[str, Array], Array]:
        """Unit slices and amplitudes of counts[t] products for residual t, which lies excitations[t] high.

        Each begins as one of the `parents`, disturbed.
        """
        backend, blocks = self.backend, Blocks(self.backend, counts, excitations)
        trials = self._disturbed(residuals.products[backend.to_device(parents)].on_grids())
        assigned = backend.to_device(np.repeat(np.arange(len(counts)), counts))
        environments = Environments(residuals, assigned, trials)
        for name in _SWEEPS * list(trials):
            metric, energy = self._metrics(name, trials)
            wanted = self._parts[name].to_modes(environments.of(name))
            solved = blocks.joined(
                [self._solve(name, batch, metric, energy, wanted) for batch in blocks.batches]
            )
            fitted = self._unlike_the_others(name, self._parts[name].from_modes(solved), trials)
            amplitudes = row_norms(backend, fitted)
            # The old slice keeps a product alive whose new one vanishes.
            trials[name] = self._unit(fitted + 1e-100 * trials[name])
            environments.renew(name, trials[name])
        return trials, amplitudes

    def _solve(self, name: str, batch: Batch, metric: Array, energy: Array, wanted: Array) -> Array:
        """The x with metric·x·levels + (energy − E·metric)·x = wanted, by blocks, in the particle's modes."""
        xp, excitation = self.backend.xp, batch.values
        weights, frame = xp.linalg.eigh(batch.squares(metric))
        frame = frame / xp.sqrt(xp.abs(weights) + _RIDGE)[..., None, :]
        others, rotation = xp.linalg.eigh(frame.conj().mT @ batch.squares(energy) @ frame)
        frame = frame @ rotation
        above = xp.maximum(others[..., None] - (self._ground + excitation) + self._levels[name], 0.0)
        return frame @ ((frame.conj().mT @ batch.rows(wanted)) / (above + _FLOOR * (self.gap + excitation)))

    def _metrics(self, name: str, trials: Mapping[str, Array]) -> tuple[Array, Array]:
        """The trials' overlap and H₀, over all particles but one."""
        xp, size = self.backend.xp, len(trials[name])
        others = {i: part for i, part in trials.items() if i != name}
        if not others:
            return xp.ones((size, size)), xp.zeros((size, size))
        species = [
            g._replace(names=names) for g in self.species if (names := tuple(i for i in g.names if i != name))
        ]
        modes = {i: self._parts[i].to_modes(part) for i, part in others.items()}
        overlaps, names, energy = Overlaps(self.backend, species, others, others), tuple(others), 0.0
        for index, pairings in overlaps.pairings([(i,) for i in names]):
            bras = modes[names[index]].conj() * self._levels[names[index]]
            for (met,), weight in pairings:
                energy = energy + (bras @ modes[met].T) * (1.0 if weight is None else weight)
        return overlaps.whole(), energy

    def _disturbed(self, parents: dict[str, Array]) -> dict[str, Array]:
        """One coupling acts on each parent, with random weights. Noise breaks the parent's symmetry."""
        backend, couplings = self.backend, self.hamiltonian.potentials
        count = len(next(iter(parents.values())))
        chosen, trials = self.random.integers(max(1, len(couplings)), size=count), {}
        for name, parent in parents.items():
            noise = backend.to_device(self.random.standard_normal(parent.shape))
            # The push takes the parent's phase, which is arbitrary and differs between backends.
            push = 0.2 * self._unit(self._smoothed(name, noise * parent))
            acted = np.zeros((count, 1))
            for index, tables in enumerate(couplings):
                if name in tables and (chosen == index).any():
                    acted[chosen == index] = 1
                    rank = len(tables[name])
                    mixing = self.random.standard_normal((count, rank)) / np.arange(1, rank + 1)
                    moved = parent * (backend.to_device(mixing) @ self._unit(tables[name]))
                    moved = moved - parent * (parent.conj() * moved).sum(axis=1, keepdims=True)
                    push = push + backend.to_device(1.0 * (chosen == index)[:, None]) * self._unit(
                        self._smoothed(name, moved)
                    )
            trials[name] = self._unit(self._unit(parent) * backend.to_device(1 - 0.7 * acted) + push)
        return trials

    def _unlike_the_others(self, name: str, fitted: Array, trials: Mapping[str, Array]) -> Array:
        """Without what a determinant would cancel."""
        names, sign = next(group for group in self.species if name in group.names)
        for other in (i for i in names if i != name and sign < 0):
            fitted = fitted - trials[other] * (trials[other].conj() * fitted).sum(axis=1, keepdims=True)
        return fitted

    def _smoothed(self, name: str, slices: Array) -> Array:
        part = self._parts[name]
        return part.from_modes(part.to_modes(slices) / (self._levels[name] + 3 * self.gap))

    def _unit(self, rows: Array) -> Array:
        return rows / self.backend.xp.maximum(row_norms(self.backend, rows), 1e-150)[:, None]
