"""Gates: exp(−iW dt) for each coupling W, in factorised form, and their low-rank truncation.

A truncated gate is accurate only where the state is. By Cauchy and Schwarz, Σ_a c_a φ_a(x) χ_a(y) … with unit
slices has a pair density of at most w(x) w(y), where w(x) = Σ_a |c_a| |φ_a(x)|². The gate's error in the norm
of these envelopes therefore bounds the state's.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.low_rank import Skeleton, skeleton
from gpuicwf.methods.moving.fitting import Slices, Sum, Table, Target, coupled
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Coupling

# The envelopes are widened, by a share spread over the grid and by a factor, so that they last many steps.
_SPREAD = 1e-5
_HEADROOM = 2.0
# A pair's grid is formed only up to this size, and only where that takes fewer operations.
_LARGEST_TABLE = 2**25
_SMALL_TABLE = 2**20
# Above _SMALL_TABLE, a state covers enough points to feel only a tenth of a singular value.
_SINGULAR_SLACK = 10.0
# A gate of fewer factors is not worth truncating.
_FEW_FACTORS = 24
# A gate is checked on so many rows and columns, and fitted at so many times until it passes.
_PROBES, _TIMES = 256, (1, 4, 16, 64)
# A power series in a larger phase would lose its digits to cancellation.
_LARGEST_SERIES_PHASE = 8.0


@dataclass(frozen=True)
class TruncatedGate:
    """Σ_lm u_l(x) core_lm v_m(y), for any state that lies under the `envelopes`."""

    factors: dict[str, Array]
    core: Array
    envelopes: dict[str, Array]
    error: float

    def covers(self, state: ProductStates) -> bool:
        """Whether `error` still holds. It is spread about evenly over the points, so a mean ratio tells."""
        return all(float((_envelope(state, name) / top).mean()) < 1 for name, top in self.envelopes.items())


def truncate(state: ProductStates, factors: Slices, core: Array, error: float) -> TruncatedGate:
    """The gate with real `factors` and this `core`, changed by at most `error` in its action on the state."""
    backend, xp = state.backend, state.backend.xp
    envelopes, roots, inverses = {}, [], []
    for name, factor in factors.items():
        envelope = _envelope(state, name)
        envelopes[name] = _HEADROOM * (envelope + _SPREAD * envelope.mean())
        scaled = factor * xp.sqrt(envelopes[name])
        values, vectors = backend.linalg.eigh(scaled @ scaled.T)
        roots.append(vectors * xp.sqrt(values))
        inverses.append(vectors / xp.sqrt(values))
    weighted = roots[0].T @ core @ roots[1]
    kept = [_leading(backend, matrix, error / 2**0.5) for matrix in (weighted, weighted.T)]
    fewer = {
        name: (inverse @ mixing).T @ factor
        for (name, factor), inverse, mixing in zip(factors.items(), inverses, kept, strict=True)
    }
    return TruncatedGate(fewer, kept[0].T @ weighted @ kept[1], envelopes, error)


def _envelope(state: ProductStates, name: str) -> Array:
    return abs(state.weights) @ abs(state.slices[name]) ** 2


def _leading(backend: Backend, matrix: Array, error: float) -> Array:
    """Real orthonormal columns that span a complex matrix's columns to within `error`."""
    xp = backend.xp
    triangle = backend.linalg.qr(xp.concatenate([matrix.real.T, matrix.imag.T]), mode="r")
    _, values, rows = backend.linalg.svd(triangle, full_matrices=False)
    left_out = xp.cumsum(xp.flip(values) ** 2)
    return rows[: max(1, int((left_out > error**2).sum()))].T


class Gate(Protocol):
    """exp(−iW dt) for one `coupling` W, and any dt of a size up to `longest`."""

    coupling: Coupling
    longest: float

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        """The gate times a state with unit slices. It may err by `slack` in norm for each unit of time."""


def gate_of(backend: Backend, coupling: Coupling, threshold: float) -> Gate:
    """For a pair's functions, or for one product of any other number of factors."""
    return (
        PairGate(backend, coupling, threshold)
        if len(coupling.factors) == 2
        else SeriesGate(backend, coupling)
    )


@dataclass(frozen=True)
class FactorisedGate:
    """Factors u, v for any dt up to `reach`. The core is exp(−i dt potential) between the `reducers`."""

    reach: float
    threshold: float
    factors: dict[str, Array]
    reducers: list[Array]
    potential: Array


class PairGate:
    """exp(−iW(x, y) dt) = Σ_lm u_l(x) core_lm v_m(y) with real u and v, or the whole table if cheaper."""

    longest = math.inf

    def __init__(self, backend: Backend, coupling: Coupling, threshold: float) -> None:
        self.backend, self.coupling, self.threshold = backend, coupling, threshold
        self._first, self._second = coupling.tables
        self._shape = (coupling.tables[self._first].shape[1], coupling.tables[self._second].shape[1])
        self._factorised: FactorisedGate | None = None
        self._table: tuple[float, Array] | None = None
        self._last_core: tuple[float, Array] | None = None
        self._truncated: tuple[float, float, TruncatedGate] | None = None

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        size = math.prod(self._shape)
        rank = self.coupling.rank + 10
        if size > _SMALL_TABLE:
            rank = min(rank, max(self._truncated[2].core.shape) if self._truncated else 2 * _FEW_FACTORS)
        cheaper = 2 * size < len(state.products) * rank * sum(self._shape)
        if len(state.slices) == 2 and size <= _LARGEST_TABLE and cheaper:
            return self._on_table(state, dt)
        factors, core = self._factors(state, dt, slack)
        mixing = {self._first: core, self._second: core.T}
        return Sum(state, factors, lambda name, others: mixing[name] @ others[0])

    def _on_table(self, state: ProductStates, dt: float) -> Table:
        amplitudes = (state.slices[self._first].T * state.weights) @ state.slices[self._second]
        return Table(self._first, self._second, amplitudes * self._phases(dt))

    def _factors(self, state: ProductStates, dt: float, slack: float) -> tuple[dict[str, Array], Array]:
        large, known = math.prod(self._shape) > _SMALL_TABLE, self._factorised
        threshold = max(self.threshold, _SINGULAR_SLACK * slack) if large else self.threshold
        if known is None or abs(dt) > known.reach or 2 * threshold < known.threshold:
            known = self._factorised = self._factorise(2 * abs(dt), threshold)
            self._last_core = None
        factors, core = known.factors, self._core(known, dt)
        # Truncation costs about as much as a kick of √rank products, and a small grid is soon crossed.
        if not _FEW_FACTORS < len(core) < 4 * len(state.products) ** 2 or not large:
            return factors, core
        last = self._truncated
        same = last and math.isclose(last[0], dt, rel_tol=1e-12) and math.isclose(last[1], slack)
        if not (last and same and last[2].covers(state)):
            last = self._truncated = dt, slack, truncate(state, factors, core, slack * abs(dt))
        return last[2].factors, last[2].core

    def _core(self, factorised: FactorisedGate, dt: float) -> Array:
        if self._last_core is None or not math.isclose(self._last_core[0], dt, rel_tol=1e-12):
            left, right = factorised.reducers
            self._last_core = dt, left @ self.backend.xp.exp(-1j * dt * factorised.potential) @ right.T
        return self._last_core[1]

    @cached_property
    def _potential(self) -> Array:
        return self.coupling.tables[self._first].T @ self.coupling.tables[self._second]

    def _phases(self, dt: float) -> Array:
        last = self._table
        if last is None or not math.isclose(last[0], dt, rel_tol=1e-12):
            last = self._table = dt, self.backend.xp.exp(-1j * dt * self._potential)
        return last[1]

    def _factorise(self, reach: float, threshold: float) -> FactorisedGate:
        backend = self.backend
        left, right = (backend.to_host(factor) for factor in self.coupling.tables.values())

        found = _for_all_times(reach * left, right, threshold * reach)
        factors = dict(zip(self.coupling.tables, map(backend.to_device, found.bases), strict=True))
        reducers = [backend.to_device(reducer) for reducer in found.reducers]
        potential = backend.to_device(left[:, found.points[0]].T @ right[:, found.points[1]])
        return FactorisedGate(reach, threshold, factors, reducers, potential)


def _for_all_times(left: np.ndarray, right: np.ndarray, threshold: float) -> Skeleton:
    """A skeleton of exp(−is left.T @ right) for every s from 0 to 1.

    That of s = 1 serves where the table takes all values up to its largest. One with a step or with discrete
    levels does not, and needs more s.
    """
    shape, random = (left.shape[1], right.shape[1]), np.random.default_rng(0)
    probes = [random.permutation(size)[:_PROBES] for size in shape]

    def entries(shares: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        phases = left[:, rows].T @ right[:, columns]
        turned = shares[:, None, None] * phases
        # Shorter times need the phase itself as well, once it wraps around.
        return np.concatenate([np.cos(turned), np.sin(turned), phases[None]])

    def misfit(found: Skeleton, share: float) -> float:
        rows, columns = (basis[:, own].T for basis, own in zip(found.bases, probes, strict=True))
        core = found.core(np.exp(-1j * share * left[:, found.points[0]].T @ right[:, found.points[1]]))
        whole = np.exp(-1j * share * left[:, probes[0]].T @ right[:, probes[1]])
        return float(np.abs(rows @ core @ columns.T - whole).max())

    for count in _TIMES:
        shares = np.cos(np.pi / 2 * np.arange(count) / count)
        found = skeleton(partial(entries, shares), shape, threshold)
        if max(misfit(found, 0.47), misfit(found, 0.21)) <= 3 * max(misfit(found, 1), threshold, 1e-13):
            break
    return found


class SeriesGate:
    """The Taylor series of exp(−iW dt), where W is one product of factors, and so is each power of W."""

    def __init__(self, backend: Backend, coupling: Coupling) -> None:
        self.backend, self.coupling = backend, coupling
        sizes = {name: float(abs(factor).max()) + 1e-100 for name, factor in coupling.tables.items()}
        self._size = math.prod(sizes.values())
        self.longest = _LARGEST_SERIES_PHASE / self._size
        powers = backend.xp.arange(64)[:, None]
        self._powers = {name: (factor / sizes[name]) ** powers for name, factor in coupling.tables.items()}

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        xp, phase = self.backend.xp, dt * self._size
        order = next(k for k in range(2, 64) if abs(phase) ** k / math.factorial(k) < 1e-13)
        series = xp.cumprod(xp.concatenate([xp.ones(1), -1j * phase / xp.arange(1, order)]))
        return coupled(state, {i: powers[:order] for i, powers in self._powers.items()}, series[:, None])
