"""i ċ = (Λ + Σ_k f_k(t) O_k) c for a diagonal Λ and dense O_k, by Gauss-Legendre collocation.

A window of time is solved at all its nodes at once: Λ exactly, and the drives' term by fixed-point
iteration. Each iteration is then one GEMM, where stepping would make memory-bound matrix-vector products.
The scheme is unitary, and stable however large Λ is.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from gpuicwf.backend import Array, Backend
from gpuicwf.errors import RunError

NODES = 24
# The largest norm allowed in a window's last two Legendre coefficients. Its end is far more accurate.
_TOLERANCE = 1e-7
# The iteration ends once it changes by this share of that.
_SETTLED = 1e-2
_DIVERGED = 1e20
_MOST_ITERATIONS = 30
_MOST_HALVINGS = 30

_POINTS, _WEIGHTS = legendre.leggauss(NODES)
# Values at the nodes to Legendre coefficients, and to those of the integral from the window's start.
_TO_SERIES = (np.arange(NODES) + 0.5)[:, None] * legendre.legvander(_POINTS, NODES - 1).T * _WEIGHTS
_TO_INTEGRAL = legendre.legint(_TO_SERIES, lbnd=-1, scl=0.5)


def _integrals(places: np.ndarray) -> np.ndarray:
    """Rows that integrate the values at the nodes up to each place in [−1, 1], for a window of length 1."""
    return legendre.legvander(places, NODES) @ _TO_INTEGRAL


@dataclass(eq=False)
class Collocation:
    """`energies` is the diagonal of Λ, `operators` lists the O_k, and `amplitudes(times)` is f [time, k].

    A window may err by the share `slack` of what the drives do in it, where that is looser than usual.
    """

    backend: Backend
    energies: Array
    operators: Sequence[Array]
    amplitudes: Callable[[np.ndarray], np.ndarray]
    slack: float = 0.0

    def __post_init__(self) -> None:
        self._integrate = self.backend.to_device(_integrals(_POINTS))
        self._tail = self.backend.to_device(np.ascontiguousarray(_TO_INTEGRAL[-2:].T))
        self._resolvents: dict[float, Array] = {}
        self._longest = np.inf

    def run(self, state: Array, start: float, times: np.ndarray, longest: float) -> Iterator[Array]:
        """Yields c at the ascending `times`, in blocks [n, time]. The drives must be smooth throughout."""
        total = times[-1] - start
        if total == 0:
            yield self.backend.xp.stack([state.astype(complex)] * len(times), axis=1)
            return
        halvings = max(0, int(np.ceil(np.log2(total / min(longest, self._longest, total)))))
        done = reported = 0
        while done < 2**halvings:
            dt = total / 2**halvings
            begin = start + done * dt
            slopes, tail = self._window(state, begin, dt)
            if not tail <= 1:
                halvings, done, self._longest = halvings + 1, 2 * done, 0.75 * dt
                if halvings > _MOST_HALVINGS:
                    raise RunError(f"The field is too strong to follow at t = {begin:g}. Check its units.")
                continue
            done += 1
            reached = len(times) if done == 2**halvings else np.searchsorted(times, begin + dt)
            places = np.append(2 * (times[reported:reached] - begin) / dt - 1, 1.0)
            states = state[:, None] + slopes @ self.backend.to_device(_integrals(places).T)
            state, reported = states[:, -1], int(reached)
            yield states[:, :-1]
            if tail < 1e-4:
                self._longest = max(self._longest, 2.5 * dt)
                if done % 2 == 0 and 2 * dt <= longest:
                    halvings, done = halvings - 1, done // 2

    def _window(self, state: Array, begin: float, dt: float) -> tuple[Array, float]:
        """dt · ċ as [n, node], and the norm of its last Legendre coefficients over what is allowed."""
        backend, xp = self.backend, self.backend.xp
        strengths = backend.to_device(-1j * dt * self.amplitudes(begin + dt * (_POINTS + 1) / 2).T)
        rates = -1j * dt * self.energies[:, None]
        resolvent = self._resolvent(dt)
        drive = xp.zeros((len(state), NODES), dtype=complex)
        for _ in range(_MOST_ITERATIONS):
            nodes = (resolvent @ (state[:, None] + drive @ self._integrate.T)[:, :, None])[:, :, 0]
            updated = sum(backend.matmul(d, nodes) * strengths[k] for k, d in enumerate(self.operators))
            change, drive = float(xp.linalg.norm(updated - drive)) / NODES**0.5, updated
            slopes = rates * nodes + drive
            tail, allowed = float(xp.linalg.norm(slopes @ self._tail)), _TOLERANCE
            if self.slack:
                allowed = max(allowed, self.slack * min(1.0, float(xp.linalg.norm(drive)) / NODES**0.5))
            if change < _SETTLED * allowed or (change < tail and tail > 10 * allowed):
                return slopes, tail / allowed
            if not change < _DIVERGED:
                break
        return slopes, np.inf

    def _resolvent(self, dt: float) -> Array:
        """(1 + iλ dt A)⁻¹ as [energy λ, node, node], with A the integration matrix."""
        key = float(f"{dt:.13e}")
        if key not in self._resolvents:
            xp = self.backend.xp
            system = xp.eye(NODES) + 1j * dt * self.energies[:, None, None] * self._integrate
            self._resolvents = {
                **dict(list(self._resolvents.items())[-2:]),
                key: self.backend.linalg.inv(system),
            }
        return self._resolvents[key]
