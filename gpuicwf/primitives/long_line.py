"""The low states of a particle on a long even line, without the cube of its points.

Unless the potential has sharp features, they lie among the longest sine waves. H is diagonalised among those,
and the shorter waves are close to eigenstates already.
"""

from typing import NamedTuple

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import sine_transform

# So many of the longest waves are tried first, and then twice as many, up to a share of all.
_FIRST, _LARGEST_SHARE = 192, 0.4
# The most that a wanted state may weigh in the shortest fifth of them.
_UNRESOLVED = 1e-6
# A search that starts from resolved states needs far fewer.
ITERATIONS = 40


class SineModes(NamedTuple):
    """Orthonormal modes with rough `energies`: `mixing`'s columns of long waves, then the short waves."""

    energies: Array
    mixing: Array

    def amplitudes(self, backend: Backend, rows: Array) -> Array:
        return self._mixed(backend, sine_transform(backend, rows), self.mixing)

    def rows(self, backend: Backend, amplitudes: Array) -> Array:
        return sine_transform(backend, self._mixed(backend, amplitudes, self.mixing.T))

    def _mixed(self, backend: Backend, rows: Array, matrix: Array) -> Array:
        return backend.xp.concatenate([rows[:, : len(matrix)] @ matrix, rows[:, len(matrix) :]], axis=1)


class LongLine:
    """One `kinetic` matrix, for any potential."""

    def __init__(self, backend: Backend, kinetic: Array) -> None:
        self.backend, self._kinetic = backend, kinetic
        self._long: dict[int, tuple[Array, Array]] = {}

    def modes(self, potential: Array, count: int) -> SineModes | None:
        """None if the line is short or uneven, or if long waves do not resolve the lowest `count` states."""
        backend, xp, size, kept = self.backend, self.backend.xp, len(potential), max(_FIRST, 4 * count)
        while kept <= _LARGEST_SHARE * size and self._is_even():
            waves, kinetic = self._waves(kept)
            energies, mixing = backend.linalg.eigh(kinetic + (waves * potential) @ waves.T)
            if float((mixing[-kept // 5 :, :count] ** 2).sum(axis=0).max()) < _UNRESOLVED:
                # The diagonal of T is a third of the shortest wave's energy.
                free = (
                    3
                    * self._kinetic[size // 2, size // 2]
                    * (xp.arange(kept + 1, size + 1) / (size + 1)) ** 2
                )
                mean = (mixing[:, 0] @ waves) ** 2 @ potential
                return SineModes(xp.concatenate([energies, xp.maximum(free + mean, energies[count])]), mixing)
            kept *= 2
        return None

    def _is_even(self) -> bool:
        """Near a box's walls even points too have other diagonal entries."""
        margin = len(self._kinetic) // 10
        middle = self._kinetic.diagonal()[margin:-margin]
        return float(middle.max() - 1.05 * middle.min()) < 0

    def _waves(self, count: int) -> tuple[Array, Array]:
        """The longest waves [wave, point], and T among them."""
        if count not in self._long:
            waves = sine_transform(self.backend, self.backend.xp.eye(count, len(self._kinetic)))
            self._long[count] = waves, waves @ self._kinetic @ waves.T
        return self._long[count]


def are_lowest(backend: Backend, matrix: Array, energies: Array, states: Array, slack: float) -> bool:
    """Whether a real `matrix`, which is overwritten, has no other state more than `slack` below the last.

    Long waves are blind to a narrow well. Once the known states are lifted, only a missed one lies lower.
    """
    xp, top = backend.xp, energies[-1]
    matrix += (states.T * (2 * (top - energies) + 2 * slack)) @ states
    xp.fill_diagonal(matrix, matrix.diagonal() - (top - slack))
    return backend.cholesky(matrix) is not None
