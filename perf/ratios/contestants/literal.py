"""The paper's recipe in plain NumPy: dense eigh for each sample, pair sums on the grid, pinv and RK4.

It is not made slow on purpose. Sums go through BLAS, and only half of each Hermitian matrix is computed.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from perf.ratios.contestants.tables import Tables
from perf.ratios.timing import Values, clock

# The paper's time step, real or imaginary, and its tolerance in the pseudoinverse.
STEP = 0.01
CUTOFF = 1e-8

Arrays = list[np.ndarray]


def rk4(slope: Callable[[Arrays], Arrays], state: Arrays, step: float) -> Arrays:
    slopes = [slope(state)]
    for share in (0.5, 0.5, 1.0):
        slopes.append(slope([y + share * step * k for y, k in zip(state, slopes[-1], strict=True)]))
    return [y + step / 6 * (a + 2 * b + 2 * c + d) for y, a, b, c, d in zip(state, *slopes, strict=True)]


def pair_sums(table: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Σ_xy first[a, x]* second[a, y]* table[x, y] first[b, x] second[b, y]."""
    sums, table = np.zeros((len(first), len(first)), first.dtype), table.astype(first.dtype)
    for a in range(len(first)):
        felt = (first[a].conj() * first[: a + 1]) @ table
        sums[a, : a + 1] = (felt * second[: a + 1]) @ second[a].conj()
    return sums + np.tril(sums, -1).conj().T


def conditional_potentials(tables: Tables, places: np.ndarray) -> Arrays:
    """For each particle, what the others at `places` (particles, samples) add to its own potential."""
    felt = [np.zeros((places.shape[1], len(x))) for x in tables.points]
    for (i, j), table in tables.pairs.items():
        for own, other, rows in ((i, j, table.T), (j, i, table)):
            below, share = _between(tables, other, places[other])
            felt[own] += (1 - share[:, None]) * rows[below] + share[:, None] * rows[below + 1]
    return felt


def _between(tables: Tables, i: int, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at = np.clip((places - tables.points[i][0]) / tables.spacing(i), 0, len(tables.points[i]) - 1.000001)
    return at.astype(int), at % 1


def static_matrices(
    tables: Tables, guesses: Sequence[np.ndarray], samples: int, levels: int
) -> tuple[np.ndarray, np.ndarray]:
    """S and H between the products of conditional eigenstates, at samples drawn from the `guesses`."""
    random = np.random.default_rng(0)
    places = [random.choice(x, samples, p=p / p.sum()) for x, p in zip(tables.points, guesses, strict=True)]
    own = [tables.hamiltonian(i) for i in range(len(places))]
    slices = [
        np.concatenate([np.linalg.eigh(h + np.diag(w))[1][:, :levels].T.copy() for w in felt])
        for h, felt in zip(own, conditional_potentials(tables, np.array(places)), strict=True)
    ]
    grams = [part @ part.T for part in slices]

    def others(*taken: int) -> np.ndarray:
        return math.prod((gram for k, gram in enumerate(grams) if k not in taken), start=np.ones(()))

    energy = np.zeros_like(grams[0])
    for i, part in enumerate(slices):
        energy += part @ own[i] @ part.T * others(i)
    for (i, j), table in tables.pairs.items():
        energy += pair_sums(table, slices[i], slices[j]) * others(i, j)
    return others(), energy


def relax(generator: np.ndarray, start: np.ndarray, steps: int) -> np.ndarray:
    """dC/dτ = −S⁺H C, where the generator is S⁺H."""
    for _ in range(steps):
        (start,) = rk4(lambda state: [-(generator @ state[0])], [start], STEP)
        start /= np.linalg.norm(start)
    return start


def forecast(
    overlap: np.ndarray, energy: np.ndarray, start: np.ndarray, count: int, within: float
) -> tuple[np.ndarray, list[int]]:
    """The energies at which imaginary time ends, and the steps that bring each state `within` of its own.

    A step multiplies each eigenstate by RK4's polynomial, and projectors remove the states already found.
    """
    weights, directions = np.linalg.eigh(overlap)
    kept = weights > CUTOFF * weights[-1]
    transform = directions[:, kept] / np.sqrt(weights[kept])
    energies, vectors = np.linalg.eigh(transform.T @ energy @ transform)
    amplitudes = vectors.T @ (transform.T @ (overlap @ start))
    growth = np.log(sum((-STEP * energies) ** k / math.factorial(k) for k in range(5)))
    if (growth[count:] >= growth[count - 1]).any():
        raise ArithmeticError("RK4 is unstable on this grid at the paper's step.")

    def excess(state: int, steps: int) -> float:
        shares = amplitudes[state:] ** 2 * np.exp(2 * steps * (growth[state:] - growth[state]))
        return shares @ (energies[state:] - energies[state]) / shares.sum()

    steps = [next(n for n in range(0, 10**7, 100) if excess(k, n) < within) for k in range(count)]
    return energies[:count], steps


def eigenstates(
    tables: Tables, guesses: Arrays, samples: int, levels: int, count: int, within: float, timed_steps: int
) -> Values:
    """All is timed but most of the steps. Stopping them at the right moment, and projectors, are free."""
    began = clock()
    overlap, energy = static_matrices(tables, guesses, samples, levels)
    generator = np.linalg.pinv(overlap, CUTOFF, hermitian=True) @ energy
    start = np.random.default_rng(0).standard_normal(len(overlap))
    built = clock()
    relax(generator, start, timed_steps)
    each = (clock() - built) / timed_steps
    energies, steps = forecast(overlap, energy, start, count, within)
    return {
        "energy": energies + within,
        "steps": steps,
        "seconds": built - began + each * steps[0],
        "seconds for all": built - began + each * sum(steps),
        "extrapolated": True,
    }


def initial_conditions(tables: Tables, wave: np.ndarray, samples: int) -> Arrays:
    """Two particles' coefficients, places and slices, for samples drawn from |wave|²."""
    density = np.abs(wave.ravel()) ** 2
    drawn = np.random.default_rng(0).choice(wave.size, samples, p=density / density.sum())
    rows, columns = np.unravel_index(drawn, wave.shape)
    first, second = (s / np.linalg.norm(s, axis=1)[:, None] + 0j for s in (wave.T[columns], wave[rows]))
    overlap = (first.conj() @ first.T) * (second.conj() @ second.T)
    shadows = ((first.conj() @ wave) * second.conj()).sum(axis=1)
    places = np.array([tables.points[0][rows], tables.points[1][columns]])
    return [np.linalg.pinv(overlap, CUTOFF, hermitian=True) @ shadows, places, first, second]


def dynamic_equations(tables: Tables) -> Callable[[Arrays], Arrays]:
    """i S Ċ = (H − Σ_i H_i) C, in which one-body terms cancel; i ψ̇ = hψ; and Bohm's velocities."""
    own = [tables.hamiltonian(i).astype(complex) for i in range(2)]
    derivatives = [tables.derivative(i).T.astype(complex) for i in range(2)]

    def velocity(i: int, slices: np.ndarray, places: np.ndarray) -> np.ndarray:
        (below, share), each = _between(tables, i, places), np.arange(len(slices))
        value, gradient = (
            (1 - share) * f[each, below] + share * f[each, below + 1]
            for f in (slices, slices @ derivatives[i])
        )
        return (gradient / value).imag / tables.masses[i]

    def slope(state: Arrays) -> Arrays:
        coefficients, places, *slices = state
        pushed = [w * s for w, s in zip(conditional_potentials(tables, places), slices, strict=True)]
        grams = [s.conj() @ s.T for s in slices]
        coupling = pair_sums(tables.pairs[0, 1], *slices)
        for i in range(2):
            coupling -= (slices[i].conj() @ pushed[i].T) * grams[1 - i]
        inverse = np.linalg.pinv(grams[0] * grams[1], CUTOFF, hermitian=True)
        return [
            -1j * inverse @ (coupling @ coefficients),
            np.array([velocity(i, slices[i], places[i]) for i in range(2)]),
            *(-1j * (slices[i] @ own[i] + pushed[i]) for i in range(2)),
        ]

    return slope


def evolve(tables: Tables, wave: np.ndarray, samples: int, until: float, timed_steps: int) -> Values:
    """Every step costs the same, so only the first few are taken."""
    began = clock()
    slope, state = dynamic_equations(tables), initial_conditions(tables, wave, samples)
    built = clock()
    for _ in range(timed_steps):
        state = rk4(slope, state, STEP)
    steps = round(until / STEP)
    seconds = built - began + (clock() - built) * steps / timed_steps
    return {"state": state, "steps": steps, "seconds": seconds, "extrapolated": steps > timed_steps}
