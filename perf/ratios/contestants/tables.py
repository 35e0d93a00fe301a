"""A system as plain arrays, which every contestant can read."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Tables:
    """Particles of one axis each, with V = Σ_i one_body[i] + Σ_ij pairs[i, j]."""

    points: list[np.ndarray]
    masses: list[float]
    one_body: list[np.ndarray]
    pairs: dict[tuple[int, int], np.ndarray]

    @classmethod
    def of(cls, system: Any) -> "Tables":
        names, potential = list(system.particles), system.potential
        points = [particle.grid.axes[0].points for particle in system.particles.values()]
        one_body = [potential.one_body.get(name, 0 * x) for name, x in zip(names, points, strict=True)]
        one_body[0] = one_body[0] + potential.constant
        pairs = {key: np.asarray(table) for key, table in potential.pairs.items()}
        for key, (first, second) in ((tuple(t.tables), t.tables.values()) for t in potential.products):
            pairs[key] = pairs.get(key, 0) + first.T @ second
        numbered = {(names.index(i), names.index(j)): table for (i, j), table in pairs.items()}
        return cls(points, [particle.mass for particle in system.particles.values()], one_body, numbered)

    def spacing(self, i: int) -> float:
        return self.points[i][1] - self.points[i][0]

    def hamiltonian(self, i: int) -> np.ndarray:
        """One particle's kinetic energy, in the sinc basis, and its own potential."""
        apart = np.subtract.outer(*2 * [np.arange(len(self.points[i]))])
        curvature = np.where(apart == 0, np.pi**2 / 3, 2 * (-1.0) ** apart / np.maximum(apart**2, 1))
        return curvature / (2 * self.masses[i] * self.spacing(i) ** 2) + np.diag(self.one_body[i])

    def derivative(self, i: int) -> np.ndarray:
        apart = np.subtract.outer(*2 * [np.arange(len(self.points[i]))])
        return np.where(apart == 0, 0, (-1.0) ** apart / np.where(apart == 0, 1, apart)) / self.spacing(i)

    def surfaces(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The first particle at each point of the second: energies (R, count), states (R, count, r)."""
        from scipy.linalg import eigh

        own, energies, states = self.hamiltonian(0), [], []
        for felt in self.pairs[0, 1].T:
            values, vectors = eigh(own + np.diag(felt), subset_by_index=(0, count - 1))
            energies.append(values)
            states.append(vectors.T)
        for before, after in itertools.pairwise(states):
            after *= np.where((before * after).sum(axis=1) < 0, -1, 1)[:, None]
        return np.array(energies), np.array(states)
