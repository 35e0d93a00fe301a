"""Poles and spikes of one particle in 2D or 3D, which the grid's lines pass by. Places are in spacings."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre

from gpuicwf.system.lines import Lines, off_grid
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Term

# The width of the Gaussian window around a spike, and where it is cut off.
_WINDOW, _REACH = 1.2, 5
_MOST = 27
# In units of 1/(2mΔ²).
_WALL = 1e4


@dataclass(frozen=True)
class Spikes:
    """Those of some `terms` in the particle `name`."""

    tabulator: Tabulator
    terms: Sequence[Term]
    name: str

    def change(self, probabilities: np.ndarray) -> np.ndarray:
        """In the mean [state], for probabilities [state, point]."""
        grid, total = self.tabulator.grids[self.name], np.zeros(len(probabilities))
        centres = [self._centres(k) for k, axis in enumerate(grid.axes) if all(a.even for a in grid.axes)]
        for centre in itertools.islice(itertools.product(*centres), _MOST * bool(centres)):
            box = [
                (int(c) + np.arange(-1, 3)).clip(0, n - 1) for c, n in zip(centre, grid.shape, strict=True)
            ]
            around, close = self._values(box), self._values([c + np.array([1e-4, -1e-7]) for c in centre])
            middle = float(np.median(around))
            # A spike shows on the points as something else: hardly at all, or on one alone.
            if np.abs(close - middle).max() > 3 * np.sort(np.abs(around - middle), axis=None)[-2]:
                corners = np.ravel_multi_index(np.ix_(*(own[1:3] for own in box)), grid.shape).ravel()
                total += abs(self._missed(centre, middle)) * probabilities[:, corners].max(axis=1)
        return total

    def _centres(self, k: int) -> np.ndarray:
        """The places along an axis at which a switch vanishes whatever the other coordinates are."""
        axes = self.tabulator.axes([self.name])
        label, axis = list(axes.items())[k]
        others = {i: a.positions(np.array([0.43, 0.52]) * a.count) for i, a in axes.items() if i != label}
        found = Lines(self.terms, label, axis, self.tabulator.with_fixed(self.terms, others), 2).suspects()
        places = np.intersect1d(*(found.places[found.lines == line].round(9) - 1 for line in (0, 1)))
        # A callable does not show its centres, but most are at the origin.
        places = np.union1d(places, [round(axis.places(0.0), 9)] * any(term.is_opaque for term in self.terms))
        return places[(places >= 0) & (places <= axis.count - 1)]

    def _values(self, places: Sequence[np.ndarray]) -> np.ndarray:
        axes = self.tabulator.axes([self.name])
        mesh = np.ix_(*(axis.positions(own) for axis, own in zip(axes.values(), places, strict=True)))
        values = off_grid(
            self.terms, self.tabulator.with_fixed(self.terms, dict(zip(axes, mesh, strict=True)))
        )
        return np.nan_to_num(np.broadcast_to(values, [len(own) for own in places]), posinf=0.0, neginf=0.0)

    def _missed(self, centre: Sequence[float], background: float) -> float:
        """∫ V w − Σ V w for a smooth window w, by a rule that closes in on the centre."""
        edges = np.concatenate([[0], 0.25 ** np.arange(8, 1, -1), [0.125, 0.25, 0.5, 1, 2, 3.5, _REACH]])
        nodes, weights = legendre.leggauss(3)
        offsets = (edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2).ravel()
        weights = np.tile((np.diff(edges)[:, None] * weights / 2).ravel(), 2)
        exact = [(c + np.concatenate([offsets, -offsets]), weights) for c in centre]
        lattice = [(round(c) + np.arange(-_REACH, _REACH + 1.0), np.ones(2 * _REACH + 1)) for c in centre]
        sums = []
        for rules in (exact, lattice):
            total = self._values([places for places, _ in rules]) - background
            # A wall is placed, or repels the state, so its height says nothing.
            total = np.minimum(total, _WALL * max(self.tabulator.units([self.name])))
            for (places, own), c in zip(rules, centre, strict=True):
                total = np.tensordot(own * np.exp(-(((places - c) / _WINDOW) ** 2) / 2), total, 1)
            sums.append(float(total))
        return sums[0] - sums[1]
