"""The slices that a group shares, improved at fixed amplitudes by a quasi-Newton search."""

from collections.abc import Callable, Iterable

from gpuicwf.backend import Array
from gpuicwf.primitives.grid_hamiltonian import GridHamiltonian
from gpuicwf.states.tree.leaves import GroupTerms
from gpuicwf.states.tree.space import Space

_STEPS, _HALVINGS = 15, 6
# No slice turns further in one step.
_LONGEST = 0.5
# The pseudoinverse of the density matrix ends at this share of the largest occupation.
_LEAST_OCCUPATION = 1e-13


class Functional:
    """The energy as a function of the slices, for amplitudes `array` [way, far slice, state] of norm 1.

    `densities` are those that multiply each of the terms' words, as [channel, each factor's (p, q)].
    """

    def __init__(self, terms: GroupTerms, space: Space, far: Array, array: Array) -> None:
        self.terms, self.backend, self.densities = terms, terms.backend, []
        columns, slices = array.reshape(len(array), 1, -1), space.slices
        each = [own.count * space.density(space.one_of(k), columns) for k, own in enumerate(space.flavours)]
        self.members = sum(own.count for own in space.flavours)
        self.occupations, self.natural = self.backend.linalg.eigh(sum(each))
        for words in terms.words:
            if words.couples:
                density = space.density(words.kind, array)
                density = density.reshape((len(density) // len(far), len(far)) * 2)
                density = self.backend.contract("iajb,awb->ijw", density, far[:, 2:])
            elif sum(words.kind) == 1:
                flavour = words.kind.index(1)
                density = each[flavour][:, :, None] / space.flavours[flavour].count
            else:
                density = space.density(words.kind, columns)[:, :, None]
            count = sum(words.kind)
            density = space.packed(words.kind, density, back=True).reshape(*[slices] * (2 * count), -1)
            paired = density.transpose(
                2 * count, *(axis + count * side for axis in range(count) for side in (0, 1))
            )
            self.densities.append(paired.reshape(len(paired), *[slices**2] * count))

    def __call__(self, slices: Array) -> tuple[float, Array]:
        """The energy, and its slopes [symbol, p, q] against the symbols' matrices."""
        matrices, energy, slopes = self.terms.symbols.between(slices, slices), 0.0, 0.0
        for number, words in enumerate(self.terms.words):
            own = self.slopes(matrices, [number])
            # Each word is linear in each of its factors.
            energy, slopes = energy + (own * matrices).sum().real / len(words.symbols), slopes + own
        return float(energy), slopes

    def slopes(self, matrices: Array, numbers: Iterable[int]) -> Array:
        """Those of some of the words. For words of one symbol the `matrices` may be None."""
        xp, size = self.backend.xp, len(self.natural)
        total = xp.zeros((len(self.terms.symbols.numbers), size**2), dtype=self.natural.dtype)
        for number in numbers:
            words, each = self.terms.words[number], []
            axes = "abcdefghijkl"[: len(words.symbols)]
            factors = (
                [own.reshape(len(own), -1) for own in self.terms.factors(words, matrices)] if axes[1:] else []
            )
            for j, axis in enumerate(axes):
                others = [k for k in range(len(axes)) if k != j]
                subscripts = ",".join(["wt", f"w{axes}", *(f"t{axes[k]}" for k in others)]) + f"->t{axis}"
                operands = words.coefficients, self.densities[number], *(factors[k] for k in others)
                each.append(self.backend.contract(subscripts, *operands))
            total = total + words.scatter(xp.concatenate(each))
        return total.reshape(-1, size, size)


def optimised(
    functional: Functional,
    slices: Array,
    field_of: Callable[[Array], GridHamiltonian],
    goal: float,
    gap: float,
) -> tuple[Array, Array, float]:
    """Better slices by L-BFGS, the energy's slopes there, and the energy gained. Steps leave their span."""
    symbols, xp = functional.terms.symbols, functional.backend.xp
    first, slopes = functional(slices)
    if len(slices) == slices.shape[1]:
        return slices, slopes, 0.0
    force = symbols.combined(slopes, slices)
    precondition = _preconditioner(functional, field_of(slopes), slices, force, gap)
    energy, gradient, history = first, _outside(force, slices), list[tuple[Array, Array, Array]]()
    for _ in range(_STEPS):
        step = -_outside(_two_loops(gradient, history, precondition), slices)
        if -(slope := float(xp.vdot(step, gradient).real)) <= goal:
            break
        length = min(1.0, _LONGEST / float(xp.linalg.norm(step, axis=1).max()))
        for _ in range(_HALVINGS):
            values, vectors = functional.backend.linalg.eigh(
                (moved := slices + length * step) @ moved.conj().T
            )
            moved = (vectors / xp.sqrt(values)) @ vectors.conj().T @ moved
            lower, new_slopes = functional(moved)
            if lower < energy + 2e-4 * length * slope:
                break
            length /= 3
        else:
            break
        new_gradient = _outside(symbols.combined(new_slopes, moved), moved)
        step, change = _outside(length * step, moved), new_gradient - _outside(gradient, moved)
        if (curvature := float(xp.vdot(step, change).real)) > 0:
            history.append((step, change, curvature))
        slices, energy, slopes, gradient = moved, lower, new_slopes, new_gradient
    return slices, slopes, first - energy


def _outside(rows: Array, slices: Array) -> Array:
    return rows - (rows @ slices.conj().T) @ slices


def _preconditioner(
    functional: Functional, field: GridHamiltonian, slices: Array, force: Array, gap: float
) -> Callable[[Array], Array]:
    """Each natural orbital moves as a particle in the mean field, with its own multiplier as its energy."""
    xp, turn, part = functional.backend.xp, functional.natural, field.separable_part()
    occupations = functional.occupations.clip(0) + _LEAST_OCCUPATION * functional.occupations[-1]
    multipliers = ((turn.conj().T @ slices).conj() * (turn.conj().T @ force)).sum(axis=1).real / occupations
    lowest = part.from_modes(1.0 * (xp.arange(field.size) == part.energies.argmin())[None])
    energies = part.energies - part.energies.min() + xp.vdot(lowest, field.apply(lowest)).real
    # The levels that the slices hold are no direction for them.
    top = xp.sort(energies)[min(len(slices), field.size - 1) // 2]
    gaps = xp.maximum(xp.maximum(energies, top) - multipliers[:, None], 3 * gap) * occupations[:, None]
    return lambda rows: turn @ part.divided(turn.conj().T @ _outside(rows, slices), gaps)


def _two_loops(
    gradient: Array, history: list[tuple[Array, Array, Array]], precondition: Callable[[Array], Array]
) -> Array:
    shares = []
    for step, change, curvature in history[::-1]:
        shares.append((step.conj() * gradient).sum().real / curvature)
        gradient = gradient - shares[-1] * change
    found = precondition(gradient)
    for (step, change, curvature), share in zip(history, shares[::-1], strict=True):
        found = found + (share - (change.conj() * found).sum().real / curvature) * step
    return found
