"""exp(−iW·dt) for each coupling W, applied to an expansion. The couplings commute, so this is exact."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.linalg.low_rank import skeleton
from gpuicwf.methods.moving.fitting import Sum, Table, Target, coupled
from gpuicwf.methods.moving.truncation import SINGLE_PRECISION, TruncatedGate, truncate
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.operator import Coupling

# A pair's grid is formed only up to this size, and only where that takes fewer operations.
_LARGEST_TABLE = 2**25
_SMALL_TABLE = 2**20
# From this size on, single precision is worth its conversions.
_ROUGH_TABLE = 2**17
# In a larger table than that, a state covers enough points to feel only a tenth of a singular value.
_SINGULAR_SLACK = 10.0
# A gate of fewer factors is not worth narrowing.
_FEW_FACTORS = 24
# A power series in a larger phase would lose its digits to cancellation.
_LARGEST_SERIES_PHASE = 8.0


class Gate(Protocol):
    coupling: Coupling
    # The longest time that it can apply.
    longest: float

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        """To a state with unit slices. The result may err by `slack` in norm for each unit of time."""


def gates_of(hamiltonian: Hamiltonian, threshold: float) -> list[Gate]:
    backend, gates = hamiltonian.backend, list[Gate]()
    for coupling in hamiltonian.couplings:
        if len(coupling.tables) == 2:
            gates.append(PairGate(backend, coupling, threshold))
            continue
        for row in range(coupling.rank):
            gates.append(SeriesGate(backend, coupling.term(row)))
    return gates


@dataclass(frozen=True)
class FactorisedGate:
    reach: float
    threshold: float
    factors: dict[str, Array]
    reducers: list[Array]
    potential: Array


class PairGate:
    """The gate is Σ_lm u_l(x) core_lm v_m(y). The real u and v serve any length up to their reach."""

    longest = math.inf

    def __init__(self, backend: Backend, coupling: Coupling, threshold: float) -> None:
        self.backend, self.coupling, self.threshold = backend, coupling, threshold
        self._first, self._second = coupling.tables
        self._shape = (coupling.tables[self._first].shape[1], coupling.tables[self._second].shape[1])
        self._factorised: FactorisedGate | None = None
        self._table: tuple[float, Array] | None = None
        self._last_core: tuple[float, Array] | None = None
        self._potential: Array | None = None
        self._truncated: tuple[float, float, TruncatedGate] | None = None

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        size = math.prod(self._shape)
        rank = self.coupling.rank + 10
        if size > _SMALL_TABLE:
            rank = min(rank, max(self._truncated[2].core.shape) if self._truncated else 2 * _FEW_FACTORS)
        cheaper = 2 * size < len(state.products) * rank * sum(self._shape)
        if len(state.slices) == 2 and size <= _LARGEST_TABLE and cheaper:
            rough = state.products.orthonormal and size >= _ROUGH_TABLE and slack * dt > SINGLE_PRECISION
            return self._on_table(state, dt, np.complex64 if rough else np.complex128)
        factors, core = self._factors(state, dt, slack)

        def weigh(name: str, moments: dict[str, Array]) -> Array:
            if name == self._second:
                return core.T @ moments[self._first]
            weights = core @ moments[self._second]
            return weights if name == self._first else (weights * moments[self._first]).sum(axis=0)

        return Sum(state, factors, weigh)

    def _on_table(self, state: ProductStates, dt: float, dtype: type) -> Table:
        left = (state.slices[self._first].T * state.weights).astype(dtype, copy=False)
        amplitudes = left @ state.slices[self._second].astype(dtype, copy=False)
        amplitudes *= self._phases(dt, dtype)
        return Table(self._first, self._second, amplitudes)

    def _factors(self, state: ProductStates, dt: float, slack: float) -> tuple[dict[str, Array], Array]:
        large, held = math.prod(self._shape) > _SMALL_TABLE, self._factorised
        threshold = max(self.threshold, _SINGULAR_SLACK * slack) if large else self.threshold
        if held is None or dt > held.reach or 2 * threshold < held.threshold:
            held = self._factorised = self._factorise(2 * dt, threshold)
            self._last_core = None
        factors, core = held.factors, self._core(held, dt)
        # Narrowing costs about as much as a kick of √rank products, and a small grid is soon crossed.
        if not _FEW_FACTORS < len(core) < 4 * len(state.products) ** 2 or not large:
            return factors, core
        last = self._truncated
        same = last and math.isclose(last[0], dt, rel_tol=1e-12) and math.isclose(last[1], slack)
        if not (last and same and last[2].covers(state)):
            last = self._truncated = dt, slack, truncate(state, factors, core, slack * dt)
        return last[2].factors_for(state), last[2].core

    def _core(self, factorised: FactorisedGate, dt: float) -> Array:
        if self._last_core is None or not math.isclose(self._last_core[0], dt, rel_tol=1e-12):
            left, right = factorised.reducers
            self._last_core = (
                dt,
                left @ self.backend.xp.exp(-1j * dt * factorised.potential) @ right.T,
            )
        return self._last_core[1]

    def _phases(self, dt: float, dtype: type) -> Array:
        if self._potential is None:
            self._potential = self.coupling.tables[self._first].T @ self.coupling.tables[self._second]
        held = self._table
        if held is None or held[1].dtype != dtype or not math.isclose(held[0], dt, rel_tol=1e-12):
            xp, turns = self.backend.xp, self._potential * (dt / math.tau)
            # Whole turns go before the rounding to single precision, where sines are far faster.
            angles = (math.tau * (xp.rint(turns) - turns)).astype(np.finfo(dtype).dtype)
            held = self._table = dt, xp.cos(angles) + 1j * xp.sin(angles)
        return held[1]

    def _factorise(self, reach: float, threshold: float) -> FactorisedGate:
        backend = self.backend
        left, right = (backend.to_host(factor) for factor in self.coupling.tables.values())

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            phases = reach * left[:, rows].T @ right[:, columns]
            # Shorter times need the phase itself as well, once it wraps around.
            return np.stack([np.cos(phases), np.sin(phases), phases])

        found = skeleton(entries, self._shape, threshold * reach)
        return FactorisedGate(
            reach,
            threshold,
            {
                name: backend.to_device(basis)
                for name, basis in zip(self.coupling.tables, found.bases, strict=True)
            },
            [backend.to_device(reducer) for reducer in found.reducers],
            backend.to_device(left[:, found.points[0]].T @ right[:, found.points[1]]),
        )


class SeriesGate:
    """One product of three or more one-body factors: its powers are products too."""

    def __init__(self, backend: Backend, coupling: Coupling) -> None:
        self.backend, self.coupling = backend, coupling
        sizes = {
            name: float(backend.xp.abs(factor).max()) + 1e-100 for name, factor in coupling.tables.items()
        }
        self._size = math.prod(sizes.values())
        self.longest = _LARGEST_SERIES_PHASE / self._size
        powers = backend.xp.arange(64)[:, None]
        self._powers = {name: (factor / sizes[name]) ** powers for name, factor in coupling.tables.items()}

    def apply(self, state: ProductStates, dt: float, slack: float) -> Target:
        xp, phase = self.backend.xp, dt * self._size
        order = next(k for k in range(2, 64) if phase**k / math.factorial(k) < 1e-13)
        series = xp.cumprod(xp.concatenate([xp.ones(1), -1j * phase / xp.arange(1, order)]))
        return coupled(
            state, {name: powers[:order] for name, powers in self._powers.items()}, series[:, None]
        )
