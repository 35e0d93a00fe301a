"""The classical particles' ground state, as a self-consistent Gaussian on the lowest adiabatic surface."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.errors import InputError
from gpuicwf.methods.mean_field.blocks import Orbitals, normalised
from gpuicwf.methods.mean_field.descent import Descent, preconditioners, smooth_noise
from gpuicwf.methods.mean_field.fock import Fock
from gpuicwf.methods.mean_field.nuclei import Nuclei
from gpuicwf.methods.mean_field.wigner import Drawn

_TOLERANCE = 1e-7
_NOISE = 1e-3
_MOST_ROUNDS = 60
_SETTLED = 1e-4
# In widths of the Gaussian.
_LONGEST_MOVE = 3.0
_GRID_SPAN = 6.0


class Surface:
    """The quantum particles' ground state at given positions, each time from the last one found."""

    def __init__(self, fock: Fock, equivalents: Sequence[int], nuclei: Nuclei, centre: np.ndarray) -> None:
        self.fock, self.equivalents, self.nuclei, self.backend = fock, equivalents, nuclei, fock.backend
        xp, scales = self.backend.xp, nuclei.read(self.backend.to_device(centre[None])).scales
        even = [
            xp.ones((1, b.orbitals, own.size)) / own.size**0.5
            for b, own in zip(fock.blocks, fock.own, strict=True)
        ]
        noise = smooth_noise(fock, preconditioners(fock, even, scales), 1)
        self._noise = [noise[k].astype(fock.own[k].dtype) for k in equivalents]
        self._last = [
            normalised(self.backend, b, part) for b, part in zip(fock.blocks, self._noise, strict=True)
        ]

    def states(self, positions: Array) -> Orbitals:
        # The noise lets a state of another symmetry take over, where it has become the lower one.
        start = [part + _NOISE * noise for part, noise in zip(self._last, self._noise, strict=True)]
        start = [self.backend.xp.repeat(part, len(positions), axis=0) for part in start]
        found = Descent(self.fock, self.nuclei.read(positions).scales, self.equivalents).run(
            start, _TOLERANCE
        )[1]
        self._last = [part[:1] for part in found]
        return found

    def forces(self, points: np.ndarray) -> np.ndarray:
        reading = self.nuclei.read(positions := self.backend.to_device(points))
        means = self.fock.interaction(self.states(positions), reading.scales).means
        return self.backend.to_host(self.nuclei.force(reading, means))


class Gaussian(NamedTuple):
    """x = centre + z₁ spread and p = z₂ spread⁻ᵀ/2, for rows z of standard normal numbers."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def around(cls, nuclei: Nuclei, densities: Mapping[str, np.ndarray]) -> "Gaussian":
        points = [(densities[name], x) for name, p in nuclei.particles.items() for x in p.grid.coordinates]
        centre = np.array([density @ x for density, x in points])
        widths = np.sqrt(
            [density @ (x - mean) ** 2 for (density, x), mean in zip(points, centre, strict=True)]
        )
        return cls(centre, np.diag(np.maximum(widths, [axis.spacing / 4 for axis in nuclei.axes])))

    def draw(self, numbers: np.ndarray) -> Drawn:
        """From numbers that are shifted and scaled to have exactly the right means and variances."""
        from scipy.special import ndtri

        normal = ndtri(numbers) - ndtri(numbers).mean(axis=0)
        normal /= normal.std(axis=0) if len(normal) > 1 else 1.0
        momenta = normal[:, 1::2] @ np.linalg.inv(self.spread).T / 2
        return Drawn(self.centre + normal[:, ::2] @ self.spread, momenta, np.ones(len(normal)))


def settle(surface: Surface, gaussian: Gaussian) -> Gaussian:
    """Where the mean force vanishes, with the widths that the mean curvature gives.

    Both means come from the forces one width to either side, which is exact for a cubic potential.
    """
    nuclei, (centre, spread) = surface.nuclei, gaussian
    roots = np.sqrt(surface.backend.to_host(nuclei.masses))
    spans = np.array([axis.last - axis.first for axis in nuclei.axes])
    for _ in range(_MOST_ROUNDS):
        forces = surface.forces(centre + np.vstack([0 * centre, spread, -spread]))
        ahead, behind = np.split(forces[1:], 2)
        curvature = np.linalg.solve(spread, (behind - ahead) / 2) / np.outer(roots, roots)
        squares, modes = np.linalg.eigh((curvature + curvature.T) / 2)
        # A mode softer than this would not fit on the grids.
        softest = (_GRID_SPAN * np.abs(modes.T / (roots * spans)).max(axis=1)) ** 2 / 2
        frequencies = np.maximum(np.sqrt(np.abs(squares)), softest)
        following = modes.T / np.sqrt(2 * frequencies)[:, None] / roots
        move = 2 * following @ (forces[0] + (ahead + behind - 2 * forces[0]).sum(axis=0) / 2) / frequencies
        move *= _LONGEST_MOVE / max(_LONGEST_MOVE, float(np.linalg.norm(move)))
        ratios = np.linalg.svd(spread @ np.linalg.inv(following), compute_uv=False)
        # Turned back to the axes, since rounding decides the modes' signs and mixes degenerate ones.
        centre, spread = centre + move @ following, modes @ following
        if max(np.abs(move).max(), np.abs(ratios - 1).max()) < _SETTLED:
            if (squares > softest**2).all():
                return Gaussian(centre, spread)
            break
    raise InputError(
        f"The lowest surface has no well that holds {', '.join(nuclei.particles)} in every direction, so "
        'there is no classical ground state to sample. Start from packets, or use "static" or "exact".'
    )
