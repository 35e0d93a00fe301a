"""Growth of one basis to a tolerance: adding fitted products, estimating the error, and stopping."""

import math
from dataclasses import dataclass

import numpy as np

from gpuicwf import clock
from gpuicwf.backend import Array
from gpuicwf.backend.tensors import joined
from gpuicwf.context import Context
from gpuicwf.linalg.eigensolvers import block_size, lowest_of_dense
from gpuicwf.methods.hartree import MeanField
from gpuicwf.methods.static.corrections import Corrections
from gpuicwf.methods.static.environments import Residuals
from gpuicwf.methods.static.nested import NestedBasis
from gpuicwf.primitives.hamiltonian import Hamiltonian
from gpuicwf.states.elements import tile_area

# The most products that are fitted together.
_BLOCK = 192
# A direction enters a particle's basis if it carries this share of a correction.
_NOTICEABLE = 0.03
# Each round tries this share as many products as all before it, and at least this many.
_GROWTH = 0.36
_LEAST = 6
# Gains are compared over spans in which the effort grew by this factor.
_SPAN = 1.3
# Gains are never trusted to shrink faster than the first ratio, nor feared to shrink slower than the second.
_RATIOS = (0.6, 0.85)
# One poor round must not look like convergence.
_STEEPEST = 0.2
# A state above those wanted is improved until its error is this share of its distance from them.
_CLEAR = 0.1


@dataclass(frozen=True)
class Limits:
    """Where growth ends: at `tolerance`, at `most` products, or at `deadline` on `clock.now`."""

    tolerance: float
    cutoff: float
    seed: int
    most: int
    deadline: float
    # Why `most` is what it is, as the fix to offer.
    remedy: str


class Grower:
    """A `basis` to which products are added, with `records` of each round's size, energy and error."""

    def __init__(self, context: Context, hamiltonian: Hamiltonian, field: MeanField, limits: Limits) -> None:
        self.context, self.hamiltonian, self.limits = context, hamiltonian, limits
        self.backend, self.random = context.backend, np.random.default_rng(limits.seed)
        self.basis, self.field = NestedBasis.empty(hamiltonian), field
        self.corrections = Corrections(hamiltonian, field, self.random)
        self.records: list[dict[str, float | None]] = []
        self._first_estimate = 0.0

    @property
    def block(self) -> int:
        """How many products can be fitted together."""
        return max(16, min(_BLOCK, 4 * tile_area(self.basis.products, 3) // len(self.basis)))

    def move_to(self, hamiltonian: Hamiltonian) -> None:
        """Go on with the same products under another Hamiltonian."""
        self.hamiltonian, self.corrections = hamiltonian, Corrections(hamiltonian, self.field, self.random)
        with self.context.stage("matrix elements"):
            self.basis = self.basis.under(hamiltonian)

    def add(self, slices: dict[str, Array], roughly: bool = False) -> None:
        """Add products, as `slices` [product, point]. Added `roughly`, they keep one-particle bases small."""
        self._extend(slices, np.full(len(next(iter(slices.values()))), 1 / _NOTICEABLE if roughly else 1e6))

    def _extend(self, slices: dict[str, Array], weights: np.ndarray) -> None:
        scales = self.backend.to_device(weights)
        with self.context.stage("matrix elements"):
            self.basis = self.basis.extended(self.hamiltonian, slices, scales, self.limits.cutoff)

    def energy_residuals(self, energies: Array, columns: Array) -> Residuals:
        """(H − E)Ψ for the states in `columns` [rank, state]."""
        products, coefficients = self.basis.products, self.basis.transform @ columns
        images = {i: self.hamiltonian.one_body[i].apply(basis) for i, basis in products.bases.items()}
        return Residuals(products, images, self.hamiltonian.couplings, coefficients, -energies * coefficients)

    def affordable(self, counts: np.ndarray) -> np.ndarray:
        """The `counts` of products for each state, cut to one block each and to the size limit in all."""
        running = np.cumsum([0, *np.minimum(counts, self.block)])
        share = min(1.0, max(0, self.limits.most - len(self.basis)) / max(1, running[-1]))
        return np.diff(np.ceil(share * running - 1e-9).astype(int))

    def improve(self, residuals: Residuals, columns: Array, gaps: np.ndarray, counts: np.ndarray) -> None:
        """Add up to counts[t] products for residual t, of the state columns[:, t] at excitation gaps[t]."""
        backend, basis = self.backend, self.basis.leading(len(columns))
        importance = backend.to_host(basis.importance(columns)).round(9) + 1e-9
        batches, fits = np.cumsum(counts) // (self.block + 1), []
        for batch in sorted(set(batches[counts > 0])):
            own = counts * (batches == batch)
            draws = zip(importance.T, own, strict=True)
            parents = [self.random.choice(len(p), n, p=p / p.sum()) for p, n in draws if n]
            with self.context.stage("fitting products"):
                fits.append(self.corrections.fit(residuals, gaps, own, np.concatenate(parents)))
        if not fits:
            return
        sizes = backend.to_host(joined(backend, [amplitudes for _, amplitudes in fits]))
        parts = np.split(sizes, np.cumsum(counts)[:-1])
        weights = np.concatenate([part / (_NOTICEABLE * np.linalg.norm(part) + 1e-13) for part in parts])
        self._extend(
            {i: joined(backend, [fit[i] for fit, _ in fits]) for i in basis.products.slices}, weights
        )

    def note(self, energy: float, estimate: float, size: int) -> None:
        """Record a round, and report progress as the fall of log(estimate)."""
        known = estimate if math.isfinite(estimate) else None
        energy += self.hamiltonian.constant
        self.records.append({"products": size, "energy": energy, "estimate": known})
        self._first_estimate = max(self._first_estimate, known or 0.0)
        errors = estimate, self._first_estimate
        left, whole = (math.log(max(error / self.limits.tolerance, 1.001)) for error in errors)
        self.context.advance(max(0.0, 1 - left / whole))

    def gives_up(self, estimate: float, size: int) -> bool:
        """Whether a limit is reached. The result then says that it missed its tolerance."""
        if max(size, len(self.basis)) >= self.limits.most:
            cause = f"the limit of {self.limits.most} products. {self.limits.remedy}"
        elif clock.now() > self.limits.deadline:
            cause = "the time limit. Raise max_seconds, or the tolerance."
        else:
            return False
        error = f"about {estimate:.1g}" if math.isfinite(estimate) else "unknown"
        self.context.facts["missed_tolerance"] = True
        self.context.warn(
            f"The tolerance of {self.limits.tolerance:.3g} was missed: the error is {error}, "
            f"and growth stopped at {cause}"
        )
        return True


@dataclass
class History:
    """An energy's `values`, which fall to a limit as the `efforts`, the products tried so far, rise."""

    efforts: list[int]
    values: list[float]

    @property
    def next_effort(self) -> int:
        return max(_LEAST, math.ceil(_GROWTH * self.efforts[-1]))

    def note(self, tried: int, value: float) -> None:
        if tried:
            self.efforts.append(self.efforts[-1] + tried)
            self.values.append(value)
        else:
            self.values[-1] = value

    @property
    def estimate(self) -> float:
        """The error: the rest of a geometric series through the last two spans' gains, or ∞ before two."""
        middle = self._earlier(len(self.efforts) - 1)
        first = self._earlier(middle)
        if first < 1:
            return math.inf
        before, last = (max(0.0, self.values[a] - self.values[b]) for a, b in ((first, middle), (middle, -1)))
        ratio = min(max(last / (before + 1e-300), _RATIOS[0]), _RATIOS[1])
        return max(last, _STEEPEST * before) * ratio / (1 - ratio)

    def _earlier(self, index: int) -> int:
        return max((k for k in range(index) if self.efforts[k] * _SPAN <= self.efforts[index]), default=-1)


class LowestGrowth:
    """Rounds of growth for the lowest `count` states. Each began with `head_start` products.

    A few more states are followed, since one that the first products describe badly may belong among them.
    At the end, `estimate` is the largest error in the wanted energies and `columns` holds their states.
    """

    def __init__(self, grower: Grower, count: int, head_start: int = 0) -> None:
        self.grower, self.count, self.head_start = grower, count, head_start
        self.histories: list[History] = []
        self.tried = [0] * min(block_size(count), len(grower.basis))

    def step(self) -> bool:
        """Diagonalise, and fit products to the residuals of the unsettled states. False at the end."""
        grower, count = self.grower, self.count
        with grower.context.stage("diagonalising"):
            values, rows = lowest_of_dense(
                grower.backend, grower.basis.matrix, len(self.tried), grower.field.scale
            )
        energies = grower.backend.to_host(values)
        self.histories = self.histories or [
            History([self.head_start * (k < count)], [energy]) for k, energy in enumerate(energies.tolist())
        ]
        for history, tried, energy in zip(self.histories, self.tried, energies.tolist(), strict=True):
            history.note(tried, energy)
        estimates = np.array([history.estimate for history in self.histories])
        above = energies - energies[count - 1]
        unsettled = estimates > np.maximum(grower.limits.tolerance, _CLEAR * above)
        # A state that might still come down among the wanted ones is part of their error.
        self.estimate, self.columns = float((estimates - np.maximum(above, 0.0)).max()), rows[:count].T
        grower.note(float(energies[0]), self.estimate, len(grower.basis))
        if not unsettled.any() or grower.gives_up(self.estimate, len(grower.basis)):
            return False
        counts = grower.affordable(unsettled * np.array([history.next_effort for history in self.histories]))
        grower.improve(grower.energy_residuals(values, rows.T), rows.T, energies - energies[0], counts)
        self.tried = counts.tolist()
        return True
