"""What a basis misses of an operator's action, as it looks from trial products."""

import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gpuicwf.backend import Array
from gpuicwf.states.lowdin import Pairing
from gpuicwf.states.products import Products
from gpuicwf.system.operator import Coupling, LocalOperator

_CHUNK_ELEMENTS = 2**21
# One pass over a tile costs as much as this many multiplications in a matrix product.
_PASS_COST = 20


@dataclass(frozen=True)
class Residuals:
    """r_t = Σ_b (applied[b, t] O + plain[b, t]) products[b].

    O is the couplings plus one-body terms, of which `images` holds the action on each basis function.
    """

    products: Products
    images: Mapping[str, Array]
    couplings: Sequence[Coupling]
    applied: Array
    plain: Array


class Environments:
    """For trial products, each with its residual: ⟨all of its slices but one | r⟩ on that one's grid."""

    def __init__(self, residuals: Residuals, assigned: Array, trials: Mapping[str, Array]) -> None:
        self.residuals, self.kets = residuals, residuals.products
        self.backend, xp = self.kets.backend, self.kets.backend.xp
        self._applied, self._plain = (
            xp.ascontiguousarray(c.T[assigned]) for c in (residuals.applied, residuals.plain)
        )
        self._terms = [
            *(tuple(c.factors) for c in residuals.couplings),
            *((name,) for name in residuals.images),
        ]
        self._trials = dict(trials)
        self._overlaps = self.kets.projected(trials).overlaps(self.kets)
        self._known_moments: dict[tuple[int, str], Array] = {}
        self._known_values: dict[tuple[int, tuple[str, ...]], Array] = {}

    def renew(self, name: str, trials: Array) -> None:
        self._trials[name] = trials
        self._overlaps.renew(name, trials @ self.kets.bases[name].conj().T)
        self._known_moments = {key: m for key, m in self._known_moments.items() if key[1] != name}
        self._known_values = {k: v for k, v in self._known_values.items() if name not in self._terms[k[0]]}

    def of(self, name: str) -> Array:
        """Shape (trials, points)."""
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
                kets = [slices[k] for k in met]
                work = functools.partial(
                    self._strengths, _times(self._applied, weight), moments, kets, slices[j]
                )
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
        """⟨trial | factor l | basis function⟩, shape (trials, rank, d)."""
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
        """A term between the trials and the kets' slices that it meets, shape (trials, kets)."""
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
