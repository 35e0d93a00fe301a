"""Between steps, each bond and group is given a few more slices than matter. A step then fills them or not.

The spare ones come from the couplings, and adding them leaves the state as it is.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.exponentials import MOST_VECTORS
from gpuicwf.methods.tree.bonds import fluctuations, trial_rows
from gpuicwf.methods.tree.forecast import MEMORY, RANK, TIME, of_a_group
from gpuicwf.methods.tree.motion.group import Shared
from gpuicwf.methods.tree.motion.tours import Tours
from gpuicwf.methods.tree.nodes import Aim
from gpuicwf.methods.tree.orbitals import Functional
from gpuicwf.methods.tree.outside import Outside, outside_count, outside_functions
from gpuicwf.states.tree import measuring
from gpuicwf.states.tree.junction import facing
from gpuicwf.states.tree.space import Space

# Spare slices, as a share of those that matter.
_SPARE_SHARE = 0.08
_FIRST_CAP = 4
# At a junction each slice costs more than the last. After so many it must weigh twice as much.
_DEAR = 12
# Among a density matrix's eigenvalues.
_RESOLUTION = 1e-15


class Quota(NamedTuple):
    """Slices matter from this `weight` on. A bond has so many `spares`, and `most` slices in all."""

    weight: float
    spares: int
    most: int
    seed: int


class _Noise:
    """Numbers as good as random that are made on the device."""

    def __init__(self, backend: Backend, seed: int) -> None:
        self._xp, self._next = backend.xp, 1 + seed % 9973

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        places = self._xp.arange(self._next, self._next + math.prod(shape)).reshape(shape)
        self._next += places.size
        return self._xp.sin(math.sqrt(2) * places**2)


class Ranks:
    """`held` names what has kept a needed slice out, if anything has. `lost` is the weight dropped so far."""

    def __init__(self, tours: Tours, quota: Quota) -> None:
        self._backend, self._shape, self.quota = tours.backend, tours.shape, quota
        self.held, self.lost, self.is_frozen, self.bytes = "", 0.0, False, 0.0
        shape, model = tours.shape, tours.terms.model
        logs = [model.members(k) * math.log(own.size) for k, own in enumerate(model.own)]
        for pair in shape.children:
            logs.append(sum(logs[child] for child in pair))
        # No bond has more slices than there are points beyond it.
        self._beyond = [round(math.exp(min(logs[-1] - own, 20))) for own in logs]

    def renew(self, tours: Tours, count: int, dead: float, least: Sequence[int] = ()) -> float:
        """After so many steps. Spares below the share `dead` of the weight that matters are replaced.

        Each bond may be given a `least` number. Returns 0, or if some bond had no spare left, how many times
        its lightest slice outweighs one that matters.
        """
        xp, shape, tensors = self._backend.xp, self._shape, tours.tensors
        self._noise: Any = _Noise(self._backend, self.quota.seed + 31 * count)
        self._free, self._starved, self._least = math.nan, 0.0, least
        densities = measuring.densities(tours.network())
        norm, stale = xp.linalg.norm(tensors[-1]), {k for k in tours.shared if self._grown(tours, k)}
        for node in range(shape.root):
            carry = self._bond(tours, node, densities[node][0], dead, node in stale)
            if carry is not None:
                parent = shape.parents[node]
                tensor = tensors[parent]
                tensors[parent] = carry.T @ tensor if shape.leg_of(node) == 1 else tensor @ carry
                stale.add(parent)
        tensors[-1] = tensors[-1] * (norm / (xp.linalg.norm(tensors[-1]) + 1e-300))
        return self._starved

    def _bond(self, tours: Tours, node: int, density: Array, dead: float, is_stale: bool) -> Array:
        """Returns the old slices in terms of the new, or None if nothing has changed."""
        backend, xp, quota, rows = self._backend, self._backend.xp, self.quota, tours.rows(node)
        count, size = rows.shape
        weights, vectors = (own[..., ::-1] for own in backend.linalg.eigh(density))
        prices = 1 + (xp.arange(count) / _DEAR) ** 2 if len(self._shape.sites) > 2 else 1
        needed = max(1, int((weights > quota.weight * prices).sum()))
        spares = quota.spares + int(_SPARE_SHARE * needed)
        room = min(size, self._beyond[node])
        wanted = needed + (2 * spares + count // 4 if needed == count else spares)
        wanted = min(max(wanted, self._least[node] if self._least else 0), room)
        # A leaf that spans its grid needs no visit.
        wanted = size if node in tours.terms.particles and wanted + 1 >= size == room else wanted
        if wanted > count or count > quota.most:
            each = 16.0 * (MOST_VECTORS + 3 * tours.environments[node].shape[1]) * wanted
            parent = tours.tensors[self._shape.parents[node]]
            wanted, cause = self._allowed(count, wanted, each * max(size, parent.size / count))
            if needed == count < wanted and not self._least:
                self._starved = max(self._starved, float((weights / prices)[-1]) / quota.weight)
            elif needed >= wanted < room:
                self.held = self.held or cause
        alive = count if wanted == size else int((weights > max(dead * quota.weight, -1 + bool(dead))).sum())
        kept = max(1, min(alive, wanted + spares * (wanted < quota.most), quota.most))
        if kept == count >= wanted and not is_stale:
            return None
        self.lost += float(weights[kept:].sum()) if kept < count else 0.0
        rows, lower = backend.orthonormalised(vectors[:, :kept].conj().T @ rows)
        carry, seen = vectors[:, :kept] @ lower, tours.seen[node]
        if wanted == size > len(rows) and node in tours.terms.particles:
            rows = xp.concatenate([rows, backend.linalg.qr(rows.T, mode="complete")[0].T[len(rows) :]])
        elif wanted > len(rows) and seen.far.shape[1] > 2:
            sizes = weights[: len(rows)].clip(_RESOLUTION * quota.weight)
            mixing = fluctuations(backend, seen.far, seen.matrix[None])[1]
            fresh = trial_rows(
                backend, tours.side(node), rows, sizes, mixing, wanted - len(rows), self._noise
            )
            rows = xp.concatenate([rows, fresh])
        tours.tensors[node] = rows.reshape(-1, *tours.tensors[node].shape[1:])
        tours.environments[node] = tours.environment(node, 0, rows)
        return xp.concatenate([carry, xp.zeros((count, len(rows) - carry.shape[1]))], axis=1)

    def _allowed(self, count: int, wanted: int, needs: float) -> tuple[int, str]:
        """How many slices there may be of those `wanted`, which take so many bytes, and why no more."""
        if self.is_frozen:
            return min(count, self.quota.most), TIME
        if needs > 2**24:
            self._free = self._backend.free_bytes() if math.isnan(self._free) else self._free
            if needs > 0.7 * self._free:
                return min(count, self.quota.most), MEMORY
        self.bytes = max(self.bytes, needs)
        return min(wanted, self.quota.most), RANK * (wanted > self.quota.most)

    def _grown(self, tours: Tours, site: int) -> bool:
        """Whether a group has been given more slices or a higher cap."""
        xp, quota, shared, model = self._backend.xp, self.quota, tours.shared[site], tours.terms.model
        space, (count, points), centre = shared.space, shared.slices.shape, tours.tensors[site]
        if site != self._shape.root:
            centre = tours.seen[site].matrix @ centre
        each = enumerate(space.flavours)
        density = sum(own.count * space.density(space.one_of(k), centre.T[:, None]) for k, own in each)
        # In a crowd, what is asked for is a mean over its members.
        weight = quota.weight * math.sqrt(model.members(site))
        needed, is_condensate = (
            int((self._backend.linalg.eigvalsh(density) > weight).sum()),
            model.is_condensate(site),
        )
        wanted, caps = min(max(count, needed + quota.spares - is_condensate), points), space.caps[0]
        free, cap = caps.count(caps[0]), caps[0]
        if is_condensate:
            free = free if free < count else 1
            cap = min(caps[0], max(_FIRST_CAP, *caps[free:], caps[-1] * (count > 1)))
            if cap < caps[0] and count > free:
                top = tours.terms.groups[site].top_layer(space, free, cap)
                is_felt = float(xp.linalg.norm(centre * top)) ** 2 > quota.weight
                cap = min(caps[0], cap + is_felt * 2 * (1 + cap // 8))

        def space_of(slices: int) -> Space:
            first = [*[caps[0]] * min(free, slices), *[cap] * (slices - free)]
            return Space(self._backend, space.site, [first, *([own[0]] * slices for own in space.caps[1:])])

        if space_of(wanted).caps == space.caps:
            return False
        kinds = tours.terms.groups[site].terms.kinds
        needs = of_a_group(space_of(wanted), points, 3, len(centre) + quota.spares, kinds, 16).bytes
        allowed, cause = self._allowed(count, wanted, needs)
        if needed >= max(allowed, count) - (not is_condensate) or (cause != RANK and cap > caps[-1]):
            self._starved = max(self._starved, float(not cause))
            self.held = self.held or cause
        if cause in (MEMORY, TIME) or space_of(max(allowed, count)).caps == space.caps:
            return False
        fresh = self._proposals(tours, site, shared, centre)[: allowed - count] if allowed > count else []
        slices = xp.concatenate([shared.slices, fresh]) if len(fresh) else shared.slices
        if (larger := space_of(len(slices))).caps == space.caps:
            return False
        tours.shared[site] = Shared(slices, larger)
        tours.tensors[site] = larger.embedded(space, tours.tensors[site])
        return True

    def _proposals(self, tours: Tours, site: int, shared: Shared, centre: Array) -> Array:
        """The natural orbitals of the residual outside the slices."""
        model, terms, (slices, space) = tours.terms.model, tours.terms.groups[site].terms, shared
        far = facing(self._backend, tours.seen[site].far if tours.seen else tours.environments[site])
        centre, gap = centre / self._backend.xp.linalg.norm(centre), 0.2 * model.scale
        slopes = Functional(terms, space, far, centre.T[:, :, None])(slices)[1]
        field = model.mean_field(site, slopes.trace(axis1=1, axis2=2).real)
        count = outside_count(space, slices.shape[1], len(far), 0)
        functions = outside_functions(terms, slices, slopes, field, count, gap, self._noise)
        if not len(functions):
            return functions
        outside = Outside(terms, space, slices, functions, far, field)
        return outside.missing(centre[None], Aim(np.ones(1), np.ones(1), gap)).proposals
