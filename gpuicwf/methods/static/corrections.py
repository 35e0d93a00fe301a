"""Products fitted to the first-order correction (H₀ − E)⁻¹r of a residual r, with H₀ the mean field."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.linalg.subspaces import Batch, Blocks, row_norms
from gpuicwf.methods.hartree import MeanField
from gpuicwf.primitives.grid_hamiltonian import SeparablePart
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.lowdin import Overlaps, Pairing
from gpuicwf.states.products import Products
from gpuicwf.system.operator import Coupling, LocalOperator

_CHUNK_ELEMENTS = 2**21
# One pass over a tile costs as much as this many multiplications in a matrix product.
_PASS_COST = 20
_SWEEPS = 2
# Keeps fitted products from growing large and cancelling.
_RIDGE = 1e-2
# The least denominator, as a share of a typical excitation.
_FLOOR = 0.3


@dataclass(frozen=True)
class Residuals:
    """Residuals r_t = Σ_b (applied[b, t] O + plain[b, t]) products[b].

    O is the couplings plus one-body terms, of which `images` holds the action on each basis function.
    """

    products: Products
    images: Mapping[str, Array]
    couplings: Sequence[Coupling]
    applied: Array
    plain: Array


class Environments:
    """⟨all of a trial product's slices but one | r⟩ on that one's grid, for its `assigned` residual r."""

    def __init__(self, residuals: Residuals, assigned: Array, trials: Mapping[str, Array]) -> None:
        self.residuals, self.kets = residuals, residuals.products
        self.backend, xp = self.kets.backend, self.kets.backend.xp
        self._applied = xp.ascontiguousarray(residuals.applied.T[assigned])
        self._plain = xp.ascontiguousarray(residuals.plain.T[assigned])
        self._terms = [tuple(c.factors) for c in residuals.couplings] + [(name,) for name in residuals.images]
        self._trials = dict(trials)
        self._overlaps = self.kets.projected(trials).overlaps(self.kets)
        self._known_moments: dict[tuple[int, str], Array] = {}
        self._known_values: dict[tuple[int, tuple[str, ...]], Array] = {}

    def renew(self, name: str, trials: Array) -> None:
        """Replace one particle's trial slices, and forget what depended on them."""
        self._trials[name] = trials
        self._overlaps.renew(name, trials @ self.kets.bases[name].conj().T)
        self._known_moments = {key: m for key, m in self._known_moments.items() if key[1] != name}
        self._known_values = {k: v for k, v in self._known_values.items() if name not in self._terms[k[0]]}

    def of(self, name: str) -> Array:
        """The environment of the particle `name`, as [trial, point]."""
        slices, on_grid, in_basis = self.kets.slices, 0.0, 0.0
        spectated: dict[str, Array] = {}
        wanted = [(name, *(i for i in term if i != name)) for term in [*self._terms, ()]]
        for index, pairings in self._overlaps.pairings(wanted):
            if index == len(self._terms):
                in_basis = sum(_times(self._plain, weight) @ slices[j] for (j,), weight in pairings)
            elif name not in self._terms[index]:
                for (j, *met), weight in pairings:
                    spectated[j] = spectated.get(j, 0.0) + _times(self._value(index, tuple(met)), weight)
            elif len(self._terms[index]) == 1:
                seen = sum(_times(self._applied, weight) @ slices[j] for (j,), weight in pairings)
                on_grid = on_grid + seen @ self.residuals.images[name]
            else:
                on_grid = on_grid + self._coupled(index, wanted[index], pairings)
        in_basis = sum(((tile * self._applied) @ slices[j] for j, tile in spectated.items()), in_basis)
        return on_grid + in_basis @ self.kets.bases[name]

    def _coupled(self, index: int, names: tuple[str, ...], pairings: Iterable[Pairing]) -> Array:
        xp, slices, (name, *others) = self.backend.xp, self.kets.slices, names
        factors, basis = self.residuals.couplings[index].factors[name], self.kets.bases[name]
        moments = [self._moments(index, other) for other in others]
        sizes = [slices[i].shape[1] for i in names]
        strengths: Array = 0.0
        if len(names) == 2 and math.prod(sizes) < len(factors) * (sum(sizes) + 2 * _PASS_COST):
            for (j, k), weight in pairings:
                features = (slices[k][:, :, None] * slices[j][:, None, :]).reshape(len(self.kets), -1)
                strengths = strengths + _times(self._applied, weight) @ features
            strengths = moments[0] @ strengths.reshape(-1, *sizes[::-1])
        else:
            for (j, *met), weight in pairings:
                kets, weights = [slices[k] for k in met], _times(self._applied, weight)
                work = functools.partial(self._strengths, weights, moments, kets, slices[j])
                strengths = strengths + self.backend.in_tiles(work, self.backend.batch_elements)
        flat = strengths.reshape(len(strengths), -1)
        return xp.concatenate([flat @ _features(factors, basis, x) for x in _strips(factors, basis)], axis=1)

    def _strengths(
        self, weights: Array, moments: list[Array], kets: list[Array], own: Array, elements: int
    ) -> Array:
        """Σ_b weights[t, b] Π_i ⟨moments[i][t, l] | kets[i][b]⟩ own[b], for several terms l at a time."""
        (trials, size), step, parts = weights.shape, max(1, elements // weights.size), []
        for start in range(0, moments[0].shape[1], step):
            tile = weights[:, None]
            for moment, ket in zip(moments, kets, strict=True):
                bras = moment[:, start : start + step].reshape(-1, ket.shape[1])
                tile = tile * (bras @ ket.T).reshape(trials, -1, size)
            parts.append((tile.reshape(-1, size) @ own).reshape(trials, -1, own.shape[1]))
        return self.backend.xp.concatenate(parts, axis=1)

    def _moments(self, index: int, name: str) -> Array:
        """⟨trial | factor l | basis function⟩, as [trial, l, function]."""
        if (index, name) not in self._known_moments:
            bras, basis = self._trials[name].conj(), self.kets.bases[name]
            if len(self._terms[index]) == 1:
                found = bras @ self.residuals.images[name].T
            else:
                factors = self.residuals.couplings[index].factors[name]
                found = sum(bras[:, x] @ _features(factors, basis, x).T for x in _strips(factors, basis))
            self._known_moments[index, name] = found.reshape(len(bras), -1, len(basis))
        return self._known_moments[index, name]

    def _value(self, index: int, met: tuple[str, ...]) -> Array:
        """A term between the trials and the kets' slices that it meets, as [trial, ket]."""
        if (index, met) not in self._known_values:
            xp, moments = self.backend.xp, [self._moments(index, name) for name in self._terms[index]]
            kets = [self.kets.slices[name].conj() for name in met]
            is_complex = any(part.dtype.kind == "c" for part in (*kets, *moments))
            tile = xp.zeros(self._applied.shape[::-1], dtype=complex if is_complex else float)
            self.backend.fused.coupling_tile(tile, None, kets, moments)
            self._known_values[index, met] = xp.ascontiguousarray(tile.T)
        return self._known_values[index, met]


def _times(tile: Array, weight: Array | None) -> Array:
    return tile if weight is None else tile * weight


def _features(factors: LocalOperator, basis: Array, points: slice) -> Array:
    return factors.apply(basis, points).reshape(len(factors) * len(basis), -1)


def _strips(factors: LocalOperator, basis: Array) -> list[slice]:
    width = max(1, _CHUNK_ELEMENTS // (len(factors) * len(basis)))
    return [slice(start, start + width) for start in range(0, basis.shape[1], width)]


class Corrections:
    """Fits one particle at a time. `gaps` are the particles' level spacings in H₀, `gap` their mean."""

    def __init__(self, hamiltonian: Hamiltonian, field: MeanField, random: np.random.Generator) -> None:
        self.hamiltonian, self.species, self.random = hamiltonian, field.species, random
        self.backend, xp = hamiltonian.backend, hamiltonian.backend.xp
        self._levels: dict[str, Array] = {}
        self._parts: dict[str, SeparablePart] = {}
        for names, _ in self.species:
            own = hamiltonian.in_mean_field(names[0], field.densities, field.mixtures)
            self._parts |= dict.fromkeys(names, part := own.separable_part())
            self._levels |= dict.fromkeys(names, part.energies - part.energies.min())
        self._ground, self.gaps = 0.0, dict[str, float]()
        for name, k in zip(field.energies, field.ground, strict=True):
            levels = self.backend.to_host(xp.sort(self._levels[name]))
            self._ground += float(levels[k])
            self.gaps[name] = float(levels[min(k + 2, len(levels) - 1)] - levels[k]) / 2 + 1e-9 * field.scale
        self.gap = float(np.mean(list(self.gaps.values())))

    def fit(
        self, residuals: Residuals, excitations: np.ndarray, counts: np.ndarray, parents: np.ndarray
    ) -> tuple[dict[str, Array], Array]:
        """Unit slices [product, point] and amplitudes of counts[t] products for each residual t.

        E lies excitations[t] above the ground state. Each product begins as one of the `parents`, disturbed.
        """
        backend, blocks = self.backend, Blocks(self.backend, counts, excitations)
        trials = self._disturbed(residuals.products[backend.to_device(parents)].on_grids())
        assigned = backend.to_device(np.repeat(np.arange(len(counts)), counts))
        environments = Environments(residuals, assigned, trials)
        for name in _SWEEPS * list(trials):
            metric, energy = self._metrics(name, trials)
            part = self._parts[name]
            wanted = part.to_modes(part.confined(residual := environments.of(name)))
            solved = blocks.joined([self._solve(name, b, metric, energy, wanted) for b in blocks.batches])
            fitted = part.confined(part.from_modes(solved))
            if part.inside is not None:
                fitted = fitted + residual * part.in_walls / abs(metric).sum(axis=1)[:, None]
            fitted = self._pauli_projected(name, fitted, trials)
            amplitudes = row_norms(backend, fitted)
            # The old slice keeps a product alive whose new one vanishes.
            trials[name] = self._unit(fitted + 1e-100 * trials[name])
            environments.renew(name, trials[name])
        return trials, amplitudes

    def _solve(self, name: str, batch: Batch, metric: Array, energy: Array, wanted: Array) -> Array:
        """The x with metric·x·levels + (energy − E·metric)·x = wanted, by blocks, in the particle's modes."""
        xp, excitation = self.backend.xp, batch.values
        weights, vectors = xp.linalg.eigh(batch.squares(metric))
        whitened = vectors / xp.sqrt(xp.abs(weights) + _RIDGE)[..., None, :]
        others, rotation = xp.linalg.eigh(whitened.conj().mT @ batch.squares(energy) @ whitened)
        modes = whitened @ rotation
        above = xp.maximum(others[..., None] - (self._ground + excitation) + self._levels[name], 0.0)
        return modes @ ((modes.conj().mT @ batch.rows(wanted)) / (above + _FLOOR * (self.gap + excitation)))

    def _metrics(self, name: str, trials: Mapping[str, Array]) -> tuple[Array, Array]:
        """The trials' overlap and H₀, over all particles but one."""
        xp, size = self.backend.xp, len(trials[name])
        others = {i: part for i, part in trials.items() if i != name}
        if not others:
            return xp.ones((size, size)), xp.zeros((size, size))
        groups = (g._replace(names=tuple(i for i in g.names if i != name)) for g in self.species)
        species = [group for group in groups if group.names]
        modes = {i: self._parts[i].to_modes(part) for i, part in others.items()}
        overlaps, names, energy = Overlaps(self.backend, species, others, others), tuple(others), 0.0
        for index, pairings in overlaps.pairings([(i,) for i in names]):
            bras = modes[names[index]].conj() * self._levels[names[index]]
            for (met,), weight in pairings:
                energy = energy + _times(bras @ modes[met].T, weight)
        return overlaps.whole(), energy

    def _disturbed(self, parents: dict[str, Array]) -> dict[str, Array]:
        """First trials: one coupling acts on each parent, with random weights. Noise breaks its symmetry."""
        backend, couplings = self.backend, [coupling.factors for coupling in self.hamiltonian.couplings]
        count = len(next(iter(parents.values())))
        chosen, trials = self.random.integers(max(1, len(couplings)), size=count), {}
        for name, parent in parents.items():
            noise = backend.to_device(self.random.standard_normal(parent.shape))
            # The push takes the parent's phase, which is arbitrary and differs between backends.
            push = 0.2 * self._unit(self._smoothed(name, noise * parent))
            acted = np.zeros((count, 1))
            for index, factors in enumerate(couplings):
                if name in factors and (chosen == index).any():
                    acted[chosen == index] = 1
                    rank = len(factors[name])
                    mixing = self.random.standard_normal((count, rank)) / np.arange(1, rank + 1)
                    moved = self._acted_on(parent, factors[name], backend.to_device(mixing))
                    moved = moved - parent * (parent.conj() * moved).sum(axis=1, keepdims=True)
                    moved = self._unit(self._smoothed(name, moved))
                    push = push + backend.to_device(1.0 * (chosen == index)[:, None]) * moved
            trials[name] = self._unit(self._unit(parent) * backend.to_device(1 - 0.7 * acted) + push)
        return trials

    def _acted_on(self, slices: Array, factor: LocalOperator, mixing: Array) -> Array:
        """Σ_l mixing[slice, l] O_l slice, with the O_l brought to one size."""
        if factor.is_diagonal:
            return slices * (mixing @ self._unit(factor.values))
        images = factor.apply(slices)
        images = self._unit(images.reshape(len(images), -1)).reshape(images.shape)
        return (mixing.T[:, :, None] * images).sum(axis=0)

    def _pauli_projected(self, name: str, fitted: Array, trials: Mapping[str, Array]) -> Array:
        """`fitted` without its parts along the like fermions' slices, which a determinant would cancel."""
        names, sign = next(group for group in self.species if name in group.names)
        for other in (i for i in names if i != name and sign < 0):
            fitted = fitted - trials[other] * (trials[other].conj() * fitted).sum(axis=1, keepdims=True)
        return fitted

    def _smoothed(self, name: str, slices: Array) -> Array:
        return self._parts[name].divided(slices, self._levels[name] + 3 * self.gap)

    def _unit(self, rows: Array) -> Array:
        return rows / self.backend.xp.maximum(row_norms(self.backend, rows), 1e-150)[:, None]
