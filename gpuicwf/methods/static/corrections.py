"""Products fitted to the first-order correction (H₀ − E)⁻¹r of a residual r, with H₀ the mean field."""

import itertools
from collections.abc import Mapping

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.pointwise import less_product
from gpuicwf.backend.tensors import joined
from gpuicwf.linalg.subspaces import Batch, Blocks
from gpuicwf.methods.hartree import MeanField
from gpuicwf.methods.static.environments import Environments, Residuals
from gpuicwf.primitives.grid_hamiltonian import SeparablePart
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.lowdin import Overlaps
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import LocalOperator

_SWEEPS = 2
# Keeps fitted products from growing large and cancelling.
_RIDGE = 1e-2
# The least denominator, as a share of a typical excitation.
_FLOOR = 0.3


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
        self._widened = {name: levels + 3 * self.gap for name, levels in self._levels.items()}
        self._unit_tables: dict[LocalOperator, Array] = {}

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
        known: dict[Group, tuple[Array, Array]] = {}
        for previous, name in itertools.pairwise(["", *_SWEEPS * list(trials)]):
            if previous:
                environments.renew(previous, trials[previous])
                known = {group: own for group, own in known.items() if previous not in group.names}
            metric, energy = self._metrics(name, trials, known)
            part = self._parts[name]
            wanted = part.to_modes(part.confined(residual := environments.of(name)))
            solved = blocks.joined([self._solve(name, b, metric, energy, wanted) for b in blocks.batches])
            fitted = part.confined(part.from_modes(solved))
            if part.inside is not None:
                fitted = fitted + residual * part.in_walls / abs(metric).sum(axis=1)[:, None]
            fitted = self._pauli_projected(name, fitted, trials)
            # The old slice keeps a product alive whose new one vanishes.
            amplitudes, trials[name] = backend.fused.unit_rows(fitted, trials[name])
        return trials, amplitudes

    def _solve(self, name: str, batch: Batch, metric: Array, energy: Array, wanted: Array) -> Array:
        """The x with metric·x·levels + (energy − E·metric)·x = wanted, by blocks, in the particle's modes."""
        backend, excitation = self.backend, batch.values
        others, modes = backend.factorised(_normal_modes, batch.squares(metric), batch.squares(energy))
        return modes @ backend.pointwise(
            lambda x, others, own, ground, gap, e: (
                x / (np.maximum(others - (ground + e) + own, 0) + _FLOOR * (gap + e))
            ),
            modes.conj().mT @ batch.rows(wanted),
            *(others[..., None], self._levels[name], self._ground, self.gap, excitation),
        )

    def _metrics(
        self, name: str, trials: Mapping[str, Array], known: dict[Group, tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """The trials' overlap and H₀, over all particles but one.

        `known` keeps each species' own two, as long as its trials last.
        """
        backend, size, pairs = self.backend, len(trials[name]), []
        for group in self.species:
            if name in group.names:
                rest = group._replace(names=tuple(i for i in group.names if i != name))
                pairs += [self._own_metrics(rest, trials)] if rest.names else []
            else:
                known[group] = known.get(group) or self._own_metrics(group, trials)
                pairs.append(known[group])
        if not pairs:
            return backend.xp.ones((size, size)), backend.xp.zeros((size, size))
        while len(pairs) > 1:
            # The product rule, for as many species at once as one pass takes.
            taken = max(2, backend.gathered)
            overlaps, energies = map(list, zip(*pairs[:taken], strict=True))
            terms = [[own, *overlaps[:k], *overlaps[k + 1 :]] for k, own in enumerate(energies)]
            pairs[:taken] = [(backend.product(overlaps), backend.sum_of_products(terms))]
        return pairs[0]

    def _own_metrics(self, group: Group, trials: Mapping[str, Array]) -> tuple[Array, Array]:
        backend, names, terms = self.backend, group.names, list[list[Array]]()
        modes = {i: self._parts[i].to_modes(trials[i]) for i in names}
        overlaps = Overlaps(backend, [group], trials, trials)
        for index, pairings in overlaps.pairings([(i,) for i in names]):
            bras = modes[names[index]] * self._levels[names[index]]
            for (met,), weight in pairings:
                backend.accumulate(terms, [backend.brackets(bras, modes[met]), *weight])
        return overlaps.whole(), backend.sum_of_products(terms)

    def _disturbed(self, parents: dict[str, Array]) -> dict[str, Array]:
        """First trials: one coupling acts on each parent, with random weights. Noise breaks its symmetry."""
        backend, couplings = self.backend, [coupling.factors for coupling in self.hamiltonian.couplings]
        count = len(next(iter(parents.values())))
        chosen, trials = self.random.integers(max(1, len(couplings)), size=count), {}
        for name, parent in parents.items():
            # The push takes the parent's phase, which is arbitrary and differs between backends.
            pushes = [backend.to_device(self.random.standard_normal(parent.shape)) * parent]
            own = [k for k, factors in enumerate(couplings) if name in factors and (chosen == k).any()]
            if own:
                moved = self._acted_on(parent, [couplings[k][name] for k in own], [chosen == k for k in own])
                along = backend.summed(lambda bra, ket: bra.conj() * ket, parent, moved, axis=1)[:, None]
                pushes.append(backend.pointwise(less_product, moved, parent, along))
            smoothed = self._parts[name].divided(joined(backend, pushes), self._widened[name])
            units = self._unit(joined(backend, [parent, smoothed])).reshape(-1, *parent.shape)
            shares = [backend.to_device(1 - 0.7 * np.isin(chosen, own)[:, None]), 0.2, 1.0]
            trials[name] = self._unit(backend.sum_of_products(list(zip(shares, units, strict=False))))
        return trials

    def _acted_on(self, slices: Array, factors: list[LocalOperator], masks: list[np.ndarray]) -> Array:
        """Σ_l mixing[slice, l] O_l slice, with random mixings for the slices in each factor's mask.

        The O_l are brought to one size.
        """
        backend, terms = self.backend, list[list[Array]]()
        for factor, mask in zip(factors, masks, strict=True):
            drawn = self.random.standard_normal((len(mask), len(factor))) / np.arange(1, len(factor) + 1)
            mixing = backend.to_device(drawn * mask[:, None])
            if factor.is_diagonal:
                if factor not in self._unit_tables:
                    self._unit_tables[factor] = self._unit(factor.values)
                backend.accumulate(terms, [slices, mixing @ self._unit_tables[factor]])
            else:
                images = self._unit(factor.apply(slices).reshape(len(factor), -1)).reshape(-1, *slices.shape)
                backend.accumulate(terms, [(mixing.T[:, :, None] * images).sum(axis=0)])
        return backend.sum_of_products(terms)

    def _pauli_projected(self, name: str, fitted: Array, trials: Mapping[str, Array]) -> Array:
        """`fitted` without its parts along the like fermions' slices, which a determinant would cancel."""
        names, sign = next(group for group in self.species if name in group.names)
        for other in (i for i in names if i != name and sign < 0):
            fitted = fitted - trials[other] * (trials[other].conj() * fitted).sum(axis=1, keepdims=True)
        return fitted

    def _unit(self, rows: Array) -> Array:
        return self.backend.fused.unit_rows(rows)[1]


def _normal_modes(backend: Backend, metric: Array, energy: Array) -> tuple[Array, Array]:
    """The values and columns of energy·v = value·(metric + ridge)·v."""
    weights, vectors = backend.linalg.eigh(metric)
    whitened = backend.pointwise(lambda v, w: v / np.sqrt(abs(w) + _RIDGE), vectors, weights[..., None, :])
    values, rotation = backend.linalg.eigh(whitened.conj().mT @ energy @ whitened)
    return values, whitened @ rotation
