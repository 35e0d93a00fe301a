"""Between eigenstates: gaps, matrix elements and oscillator strengths."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gpuicwf import checks
from gpuicwf.analysis.density_matrix import LARGE
from gpuicwf.analysis.measurement import SECOND_STATE, ArrayLayout
from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.units import DIMENSIONS, PURE
from gpuicwf.states.interface import States
from gpuicwf.system.operator import Operator
from gpuicwf.system.system import System

# After an observable's name, its matrix.
MATRIX = "_matrix"
GAP, STRENGTH = "gap", "oscillator_strength"
_CHUNK_BYTES, _MOST_AT_ONCE = 2**26, 48
# An imaginary part below this share of a matrix is the states' own error.
_REAL = 1e-9


def matrices(states: States, operators: Sequence[Operator], rows: int | None = None) -> np.ndarray:
    """⟨m|O|n⟩ between orthonormal states as [operator, m, n], on the host, for m below `rows`.

    In (|m⟩ + z|n⟩)/√2 the mean is (O_mm + O_nn)/2 + Re(z O_mn), so any form of state that has means will do.
    """
    backend, count = states.backend, len(states)
    bare = [replace(operator, constant=0.0) if operator.constant else operator for operator in operators]

    def means(some: States) -> np.ndarray:
        return np.array([backend.to_host(some.expect(o)) if o else np.zeros(len(some)) for o in bare])

    diagonal, found = means(states), np.zeros((len(bare), count, count), complex)
    left, right = (own[np.triu_indices(count, 1)[0] < (rows or count)] for own in np.triu_indices(count, 1))
    chunk = int(np.clip(_CHUNK_BYTES // states.footprint()[1], 1, _MOST_AT_ONCE))
    for m, n in ((left[k : k + chunk], right[k : k + chunk]) for k in range(0, len(left), chunk)):
        for z in (1, 1j):
            mixing = (np.eye(count)[:, m] + z * np.eye(count)[:, n]) / math.sqrt(2)
            mixed = means(states.combined([({}, backend.to_device(mixing))]))
            found[:, m, n] += (mixed - (diagonal[:, m] + diagonal[:, n]) / 2) / z
    found += found.conj().transpose(0, 2, 1)
    found[:, range(count), range(count)] = diagonal + [[operator.constant] for operator in operators]
    return found[:, :rows]


def with_fixed_phases(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Matrices [..., m, n] with a phase for each state that does not depend on the solver.

    From the ground state on, each takes the one that makes its first large element with the others positive.
    """
    if not arrays:
        return {}
    count = next(iter(arrays.values())).shape[-1]
    stack = np.concatenate(
        [own.reshape(-1, count, count) / (np.abs(own).max() or 1) for own in arrays.values()]
    )
    phases = np.eye(count, dtype=complex)[0]
    for _ in range(count - 1):
        free = phases == 0
        sizes = np.abs(stack) * np.outer(~free, free) + 1e-300 * np.outer(~free, free)
        k, m, n = np.unravel_index((sizes > LARGE * sizes.max()).argmax(), sizes.shape)
        phases[n] = phases[m] * np.exp(-1j * np.angle(stack[k, m, n]))
    turned = {name: phases.conj()[:, None] * own * phases for name, own in arrays.items()}
    return {
        name: own if np.abs(own.imag).max() > _REAL * np.abs(own).max() else own.real
        for name, own in turned.items()
    }


class Transitions:
    """The task keys `gaps`, `matrix_elements` and `oscillator_strengths`. `listed` has those that are set."""

    def __init__(self, system: System, observe: Any, count: int, given: Mapping[str, Any]) -> None:
        self._count, names = count, given["matrix_elements"]
        if not checks.is_list(names) and not isinstance(names, str):
            raise InputError(f"matrix_elements must be a list of observables' names, not {shown(names)}.")
        self._names = list(dict.fromkeys(_observed([names] if isinstance(names, str) else names, observe)))
        flags = {key: checks.flag(given[key], key) for key in ("gaps", "oscillator_strengths")}
        self.listed = {
            key: value for key, value in {**flags, "matrix_elements": self._names}.items() if value
        }
        if count < 2 and self.listed:
            raise InputError(f"{next(iter(self.listed))} needs two states or more. Raise count.")
        if flags["oscillator_strengths"]:
            if not any(particle.charge for particle in system.particles.values()):
                raise InputError(
                    "oscillator_strengths needs a dipole, and no particle has a charge. Give one."
                )
            for axis in range(len(system.dipoles())):
                system.check_dipole(axis, "dipole of the oscillator strengths")

    def layouts(self, operators: Mapping[str, Operator]) -> dict[str, ArrayLayout]:
        found = {GAP: ArrayLayout(DIMENSIONS["energy"])} if "gaps" in self.listed else {}
        found |= {STRENGTH: ArrayLayout(PURE)} if "oscillator_strengths" in self.listed else {}
        each = ((name, operators[name].dimension if name in operators else None) for name in self._names)
        return found | {name + MATRIX: ArrayLayout(own, {SECOND_STATE: self._count}) for name, own in each}

    def measure(
        self, system: System, states: States, energies: np.ndarray, operators: Mapping[str, Operator]
    ) -> dict[str, np.ndarray]:
        gaps, found = energies - energies[0], {}
        if "gaps" in self.listed:
            found[GAP] = gaps
        if "oscillator_strengths" in self.listed:
            # Averaged over the directions, so that they sum to Σ q²/m.
            dipoles = matrices(states, system.dipoles(), rows=1)[:, 0]
            found[STRENGTH] = 2 * gaps * (np.abs(dipoles) ** 2).mean(axis=0)
        if self._names:
            each = matrices(states, [operators[name] for name in self._names])
            found |= {name + MATRIX: own for name, own in zip(self._names, each, strict=True)}
        return found


def _observed(names: Collection[Any], observe: Any) -> Collection[str]:
    known = list(observe) if isinstance(observe, Mapping) else []
    for name in names:
        if not known:
            raise InputError(
                f"matrix_elements names observables, and there are none. Add {shown(name)} to observe."
            )
        if not isinstance(name, str) or name not in known:
            raise unknown("observable in matrix_elements:", name, known)
    return names
