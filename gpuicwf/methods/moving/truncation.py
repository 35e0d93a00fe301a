"""A pair's gate in fewer factors, which hold it only where the state is.

By Cauchy and Schwarz, Σ_a c_a φ_a(x) χ_a(y) … with unit slices has a pair density of at most w(x) w(y), where
w(x) = Σ_a |c_a| |φ_a(x)|². The gate's error in the norm of these envelopes therefore bounds the state's.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.methods.moving.moments import Slices
from gpuicwf.states.sum_of_products import ProductStates

# The envelopes are widened, by a share spread over the grid and by a factor, so that they last many steps.
_SPREAD = 1e-5
_HEADROOM = 2.0
# A gate that may err by this much meets a Schmidt form in single precision, at twice the speed.
SINGLE_PRECISION = 3e-6


@dataclass(frozen=True)
class TruncatedGate:
    """Σ_lm u_l(x) core_lm v_m(y), for any state that lies under the `envelopes`."""

    factors: dict[str, Array]
    core: Array
    envelopes: dict[str, Array]
    error: float

    def factors_for(self, state: ProductStates) -> dict[str, Array]:
        return self._single if state.products.orthonormal and self.error > SINGLE_PRECISION else self.factors

    @cached_property
    def _single(self) -> dict[str, Array]:
        return {name: factor.astype(np.float32) for name, factor in self.factors.items()}

    def covers(self, state: ProductStates) -> bool:
        """The errors are spread about evenly over the points, so the mean ratio tells how they have grown."""
        return all(float((_envelope(state, name) / held).mean()) < 1 for name, held in self.envelopes.items())


def truncate(state: ProductStates, factors: Slices, core: Array, error: float) -> TruncatedGate:
    """The gate with real `factors` and this `core`, changed by at most `error` in its action on the state."""
    backend, xp = state.backend, state.backend.xp
    envelopes, roots, inverses = {}, [], []
    for name, factor in factors.items():
        envelope = _envelope(state, name)
        envelopes[name] = _HEADROOM * (envelope + _SPREAD * envelope.mean())
        scaled = factor * xp.sqrt(envelopes[name])
        values, vectors = xp.linalg.eigh(scaled @ scaled.T)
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
    xp = state.backend.xp
    return xp.abs(state.weights) @ xp.abs(state.slices[name]) ** 2


def _leading(backend: Backend, matrix: Array, error: float) -> Array:
    """Real orthonormal columns that hold a complex matrix's own to within `error`."""
    xp = backend.xp
    triangle = xp.linalg.qr(xp.concatenate([matrix.real.T, matrix.imag.T]), mode="r")
    _, values, rows = xp.linalg.svd(triangle, full_matrices=False)
    left_out = xp.cumsum(xp.flip(values) ** 2)
    return rows[: max(1, int((left_out > error**2).sum()))].T
