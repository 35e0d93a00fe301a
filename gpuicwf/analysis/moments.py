"""An operator's mean, spread and range if the particles were independent, from their probabilities."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from gpuicwf.system.operator import LazyTable, Operator
from gpuicwf.system.unseen.tables import quantiles

# A table that is not stored is read at so many likely points of each particle.
_READ = 32


class Size(NamedTuple):
    """As [state]: the `mean`, its `spread`, and the mean of the magnitude. `span` is over the whole grid."""

    mean: np.ndarray
    spread: np.ndarray
    magnitude: np.ndarray
    span: float
    # The share of `span` that matrices have. Short waves weigh that much in them.
    steepness: float


def size_of(operator: Operator, probabilities: Mapping[str, np.ndarray]) -> Size:
    """The terms' spreads and ranges are added, which can only overstate them.

    A matrix is judged in the state whose amplitudes are the roots of the probabilities.
    """
    states = len(next(iter(probabilities.values())))
    mean, spread, magnitude = np.zeros((3, states))
    span = steepness = 0.0

    def add(moments: Iterable[np.ndarray], width: float) -> None:
        nonlocal span
        first, second, absolute = moments
        mean[:] += first
        spread[:] += np.sqrt(np.abs(second - first**2))
        magnitude[:] += absolute
        span += width

    for name, table in operator.one_body.items():
        add((probabilities[name] @ power for power in _powers(table)), float(np.ptp(table)))
    for names, pair in operator.pairs.items():
        (left, right), table = _stored(pair, [probabilities[name] for name in names])
        add((((left @ power) * right).sum(axis=1) for power in _powers(table)), float(np.ptp(table)))
    for term in operator.products:
        if not term.is_diagonal:
            roots = {name: np.sqrt(probabilities[name]) for name in term.factors}
            sizes = math.prod(
                np.linalg.norm(factor.apply(roots[name]), axis=2) for name, factor in term.factors.items()
            )
            steepness += (width := float(np.ptp(term.bounds())))
            # Without the phases there is no mean to take off.
            add((np.zeros(states), np.sum(sizes, axis=0) ** 2, np.sum(sizes, axis=0)), width)
            continue
        first, second, absolute = np.ones(3)
        for name, table in term.tables.items():
            first = first * (probabilities[name] @ table.T)
            second = second * ((probabilities[name][:, None] * table) @ table.T)
            absolute = absolute * (probabilities[name] @ np.abs(table).T)
        width = np.prod([np.abs(table).max(axis=1) for table in term.tables.values()], axis=0).sum()
        add((first.sum(axis=1), second.sum(axis=(1, 2)), absolute.sum(axis=1)), float(width))
    return Size(mean, spread, magnitude, span, steepness)


def mean_field(operator: Operator, name: str, probabilities: Mapping[str, np.ndarray]) -> np.ndarray:
    """The potential [point] on one particle, from the others' probabilities in the first state."""
    total = np.zeros(probabilities[name].shape[1]) + operator.one_body.get(name, 0.0)
    for names, pair in operator.pairs.items():
        if name in names:
            other, table = (names[1], pair.T) if name == names[0] else (names[0], pair)
            own = probabilities[other][0]
            total += (
                table[quantiles(own, _READ)].mean(axis=0) if isinstance(table, LazyTable) else own @ table
            )
    for tables in (term.tables for term in operator.products if term.is_diagonal and name in term.factors):
        means = (table @ probabilities[other][0] for other, table in tables.items() if other != name)
        total += math.prod(means, start=np.ones(len(tables[name]))) @ tables[name]
    return total


def _powers(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return table, table**2, np.abs(table)


def _stored(table: np.ndarray | LazyTable, sides: list[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    if isinstance(table, np.ndarray):
        return sides, table
    points = [quantiles(own.mean(axis=0), _READ) for own in sides]
    shares = [own[:, at] / (_READ * own.mean(axis=0)[at]) for own, at in zip(sides, points, strict=True)]
    return shares, table.entries(*points)
