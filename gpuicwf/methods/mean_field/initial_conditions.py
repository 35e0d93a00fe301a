"""Initial conditions of a mean-field run: the nearest product, and Wigner samples of classical particles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.context import Context
from gpuicwf.errors import InputError
from gpuicwf.methods.mean_field.blocks import Orbitals, normalised
from gpuicwf.methods.mean_field.fock import Fock
from gpuicwf.methods.mean_field.ground import Descent, Layout, hartree_solutions, smooth_noise
from gpuicwf.methods.mean_field.motion import MeanFieldState
from gpuicwf.methods.mean_field.nuclei import Nuclei
from gpuicwf.methods.mean_field.quantum import Quantum
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.system.grids.grid import Grid

_NOTICEABLE = 1e-3
# Signed weights that cancel to less than this share leave mostly noise.
_LEAST_BALANCE = 0.1
# Densities below this share of the largest are left out.
_NEGLIGIBLE = 1e-10
_TOLERANCE = 1e-7
_NOISE = 1e-3
_MOST_ROUNDS = 60
_CONVERGED = 1e-4
# In widths of the Gaussian.
_LONGEST_MOVE = 3.0
_GRID_SPAN = 6.0


def nearest_state(context: Context, quantum: Quantum, start: ProductStates, weights: Array) -> MeanFieldState:
    """The mean-field state nearest to `start`'s products, summed with `weights` [row, product]."""
    xp = context.backend.xp
    orbitals, overlaps = quantum.nearest(start.products.on_grids(), weights)
    if (lost := 1 - float((xp.abs(overlaps) ** 2).mean())) > _NOTICEABLE:
        context.warn(
            f"The initial state is not a single product, and the nearest one misses {lost:.2g} of its norm. "
            "The run starts from that product."
        )
    phases = (overlaps / xp.abs(overlaps)).astype(complex)
    return MeanFieldState([part.astype(complex) for part in orbitals], phases)


def from_ground(
    quantum: Quantum, equivalents: Sequence[int], nuclei: Nuclei, numbers: np.ndarray
) -> tuple[MeanFieldState, Array]:
    """Trajectories and their weights, each with the quantum ground state at its own positions."""
    backend, rough = quantum.backend, hartree_solutions(quantum)[0]
    densities = {name: np.abs(backend.to_host(rough.orbitals[name][0])) ** 2 for name in nuclei.particles}
    gaussian = Gaussian.around(nuclei, densities)
    surface = Surface(quantum.fock, equivalents, nuclei, gaussian.centre)
    positions, momenta, weights = map(backend.to_device, _harmonic_ground(surface, gaussian).draw(numbers))
    orbitals = [part.astype(complex) for part in surface.states(positions)]
    return MeanFieldState(orbitals, weights.astype(complex), positions, momenta), weights / len(weights)


def from_products(
    context: Context, start: ProductStates, quantum: Quantum, nuclei: Nuclei, numbers: np.ndarray
) -> tuple[MeanFieldState, Array]:
    """Trajectories and their weights, each with the slice of `start` through its own positions."""
    backend, xp = context.backend, context.backend.xp
    functions = {name: _mixture(start, name, quantum) for name in nuclei.particles}
    drawn, means = [], []
    for name, particle in nuclei.particles.items():
        column = 2 * nuclei.columns[name].start
        drawn.append(_draw_wigner(particle.grid, functions[name], numbers[:, column : column + 2]))
        means.append(_exact_means(particle.grid, functions[name]))
    weights = np.prod([part.weights for part in drawn], axis=0)
    if not weights.sum() > _LEAST_BALANCE * np.abs(weights).sum():
        raise InputError(
            f"The negative parts of the Wigner function of {', '.join(nuclei.particles)} cancel these "
            'samples. Raise samples, start from packets without nodes, or use "dynamic" or "relaxed".'
        )
    weights /= weights.sum()
    # A common shift gives the samples exactly the start's mean positions and momenta.
    shifted = [[d[k] - weights @ d[k] + m[k] for d, m in zip(drawn, means, strict=True)] for k in range(2)]
    positions, canonical = (backend.to_device(np.hstack(parts)) for parts in shifted)

    def through(points: Array) -> Array:
        columns = nuclei.columns
        rows = {i: p.grid.interpolation(points[:, columns[i]], xp) for i, p in nuclei.particles.items()}
        return start.weights * math.prod(start.products.contracted(name, own) for name, own in rows.items())

    # On a node of the packet the slice vanishes, and is taken from beside it.
    here, beside = through(positions), through(positions + 0.01 * nuclei.spacings)
    sizes = [xp.linalg.norm(rows, axis=1, keepdims=True) for rows in (here, beside)]
    state = nearest_state(context, quantum, start, xp.where(sizes[0] > 0.1 * sizes[1], here, beside))
    momenta = nuclei.kinetic_momenta(positions, canonical)
    return state._replace(positions=positions, momenta=momenta), backend.to_device(weights)


def _mixture(start: ProductStates, name: str, quantum: Quantum) -> np.ndarray:
    """Few f_k [k, point] with ρ = Σ f_k f_k* for a classical particle, which is exchanged with no other."""
    unexchanged = ProductStates(replace(start.products, groups=quantum.groups), start.coefficients)
    _, sizes, rows = np.linalg.svd(start.backend.to_host(unexchanged.reduced_density(name)[0]), False)
    return (sizes[:, None] * rows)[sizes > 1e-5 * sizes[0]] / np.linalg.norm(sizes)


class PhasePoints(NamedTuple):
    """Samples [sample, axis] on the host. Their `weights` are negative where the Wigner function is."""

    positions: np.ndarray
    momenta: np.ndarray
    weights: np.ndarray


def sobol_points(samples: int, columns: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points in (0, 1), which cover phase space more evenly than independent ones."""
    from scipy.stats import qmc

    points = qmc.Sobol(columns, seed=seed).random_base2(math.ceil(math.log2(samples)))
    return points[:samples].clip(1e-9, 1 - 1e-9)


def _draw_wigner(grid: Grid, functions: np.ndarray, numbers: np.ndarray) -> PhasePoints:
    """Samples of the Wigner function of ρ = Σ_k f_k(x) f_k*(x′), each from two uniform `numbers`.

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
    return PhasePoints([axis.first for axis in grid.axes] + places * spacings, momenta, weights)


def _exact_means(grid: Grid, functions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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


class Surface:
    """The lowest adiabatic surface. Each search for its states starts from the last one found."""

    def __init__(self, fock: Fock, equivalents: Sequence[int], nuclei: Nuclei, centre: np.ndarray) -> None:
        self.fock, self.equivalents, self.nuclei, self.backend = fock, equivalents, nuclei, fock.backend
        xp, scales = self.backend.xp, nuclei.read(self.backend.to_device(centre[None])).scales
        even = [xp.ones((1, count, size)) / size**0.5 for count, size in Layout(fock).shapes]
        noise = smooth_noise(fock, fock.preconditioners(even, scales), 1)
        self._noise = [noise[k].astype(fock.dtype) for k in equivalents]
        self._last = [normalised(self.backend, *pair) for pair in zip(fock.blocks, self._noise, strict=True)]

    def states(self, positions: Array) -> Orbitals:
        # The noise lets a state of another symmetry take over, where it has become the lower one.
        start = [part + _NOISE * noise for part, noise in zip(self._last, self._noise, strict=True)]
        start = [self.backend.xp.repeat(part, len(positions), axis=0) for part in start]
        descent = Descent(self.fock, self.nuclei.read(positions).scales, self.equivalents)
        found = descent.run(start, _TOLERANCE)[1]
        self._last = [part[:1] for part in found]
        return found

    def forces(self, points: np.ndarray) -> np.ndarray:
        classical = self.nuclei.read(positions := self.backend.to_device(points))
        means = self.fock.interaction(self.states(positions), classical.scales).means
        return self.backend.to_host(self.nuclei.force(classical, means))


class Gaussian(NamedTuple):
    """The Wigner function of x = centre + z₁ spread and p = z₂ spread⁻ᵀ/2, for standard normal rows z."""

    centre: np.ndarray
    spread: np.ndarray

    @classmethod
    def around(cls, nuclei: Nuclei, densities: Mapping[str, np.ndarray]) -> "Gaussian":
        points = [(densities[name], x) for name, p in nuclei.particles.items() for x in p.grid.coordinates]
        centre = np.array([density @ x for density, x in points])
        variances = [density @ (x - mean) ** 2 for (density, x), mean in zip(points, centre, strict=True)]
        return cls(centre, np.diag(np.maximum(np.sqrt(variances), [a.spacing / 4 for a in nuclei.axes])))

    def draw(self, numbers: np.ndarray) -> PhasePoints:
        """Samples from uniform `numbers`, shifted and scaled to the exact means and variances."""
        from scipy.special import ndtri

        normal = ndtri(numbers) - ndtri(numbers).mean(axis=0)
        normal /= normal.std(axis=0) if len(normal) > 1 else 1.0
        momenta = normal[:, 1::2] @ np.linalg.inv(self.spread).T / 2
        return PhasePoints(self.centre + normal[:, ::2] @ self.spread, momenta, np.ones(len(normal)))


def _harmonic_ground(surface: Surface, gaussian: Gaussian) -> Gaussian:
    """The Gaussian on which the mean force vanishes, with the widths that the mean curvature gives.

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
        if max(np.abs(move).max(), np.abs(ratios - 1).max()) < _CONVERGED:
            if (squares > softest**2).all():
                return Gaussian(centre, spread)
            break
    raise InputError(
        f"The lowest surface has no well that holds {', '.join(nuclei.particles)} in every direction, so "
        'there is no classical ground state to sample. Start from packets, or use "static" or "exact".'
    )
