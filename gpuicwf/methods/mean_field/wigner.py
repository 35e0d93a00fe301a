"""Points drawn from one particle's Wigner function, on the host. Where it is negative, so are weights."""

import math
from typing import NamedTuple

import numpy as np

from gpuicwf.system.grids.grid import Grid

# Densities below this share of the largest are left out.
_NEGLIGIBLE = 1e-10


class Drawn(NamedTuple):
    """Shapes (samples, axes), (samples, axes) and (samples,)."""

    positions: np.ndarray
    momenta: np.ndarray
    weights: np.ndarray


def even_numbers(samples: int, columns: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points in (0, 1), which cover phase space more evenly than independent ones."""
    from scipy.stats import qmc

    points = qmc.Sobol(columns, seed=seed).random_base2(math.ceil(math.log2(samples)))
    return points[:samples].clip(1e-9, 1 - 1e-9)


def draw(grid: Grid, functions: np.ndarray, numbers: np.ndarray) -> Drawn:
    """From the density matrix Σ_k f_k(x) f_k*(x′), with two uniform `numbers` for each sample.

    W(x, p) is the Fourier transform in y of ρ(x + y/2, x − y/2), so x lies on a grid twice as fine.
    """
    from scipy.signal import fftconvolve

    fine, corner = _refined(grid, functions)
    density, shape = (np.abs(fine) ** 2).sum(axis=0), fine.shape[1:]
    # The size of W(x, ·), which unlike the density does not vanish at a node. For a Gaussian they agree.
    chances = np.sqrt(fftconvolve(density, density)[(slice(None, None, 2),) * len(shape)].clip(0))
    chosen, spacings = _invert(chances, numbers[:, 0]), np.array([axis.spacing for axis in grid.axes])
    # Odd, like the box. Padding gives finer momenta where that is cheap.
    lengths = [count * (5 if len(shape) == 1 else 1) for count in shape]
    momenta, weights = np.empty((len(numbers), len(shape))), np.empty(len(numbers))
    for flat in np.unique(chosen):
        wigner, own = _wigner(fine, np.unravel_index(flat, shape), lengths), chosen == flat
        picked = _invert(np.abs(wigner), numbers[own, 1])
        waves = np.transpose(np.unravel_index(picked, lengths)) - np.array(lengths) // 2
        momenta[own] = 2 * np.pi * waves / (spacings * lengths)
        weights[own] = np.sign(wigner.flat[picked]) * np.abs(wigner).mean() / chances.flat[flat]
    places = (np.transpose(np.unravel_index(chosen, shape)) + corner) / 2
    return Drawn([axis.first for axis in grid.axes] + places * spacings, momenta, weights)


def exact_means(grid: Grid, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """⟨x⟩ and ⟨p⟩ along each axis."""
    density = (np.abs(functions) ** 2).sum(axis=0)
    shaped, momenta = functions.reshape(-1, *grid.shape), []
    for k, axis in enumerate(grid.axes, 1):
        along = np.moveaxis(shaped, k, -1)
        momenta.append(np.vdot(along, along @ axis.momentum().T).real)
    return np.array(grid.coordinates) @ density / density.sum(), np.array(momenta) / density.sum()


def _refined(grid: Grid, functions: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The functions at half the spacing in a box around them, and the fine indices of its first corner."""
    fine, corner = functions.reshape(-1, *grid.shape), []
    density = (np.abs(fine) ** 2).sum(axis=0)
    for k, inside in enumerate(np.nonzero(density > _NEGLIGIBLE * density.max())):
        corner.append(2 * max(0, int(inside.min()) - 1))
        axis = grid.axes[k]
        positions = axis.refined(2 * axis.count - 1).points[corner[-1] : 2 * inside.max() + 3]
        matrix = axis.interpolation(positions).T
        fine = np.moveaxis(np.moveaxis(fine, k + 1, -1) @ matrix, -1, k + 1)
    return fine, corner


def _wigner(fine: np.ndarray, centre: tuple[np.intp, ...], lengths: list[int]) -> np.ndarray:
    """W at one position, for ascending momenta."""
    reach = [int(min(at, count - 1 - at)) for at, count in zip(centre, fine.shape[1:], strict=True)]
    window = fine[:, *(slice(at - far, at + far + 1) for at, far in zip(centre, reach, strict=True))]
    lagged = (window * np.flip(window, tuple(range(1, fine.ndim))).conj()).sum(axis=0)
    padded = np.pad(lagged, [(length // 2 - far,) * 2 for length, far in zip(lengths, reach, strict=True)])
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(padded)).real)


def _invert(weights: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    running = np.cumsum(weights)
    return np.searchsorted(running, numbers * running[-1])
