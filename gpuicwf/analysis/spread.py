"""The spread of an observable in a state, which is the natural measure for the errors of its mean."""

from collections.abc import Mapping

import numpy as np

from gpuicwf.system.operator import Operator

# A pair's table is read at no more than so many points of its first particle.
_ROWS = 256


def spread(operator: Operator, probabilities: Mapping[str, np.ndarray]) -> float:
    """The sum of the terms' standard deviations, for independent particles with these `probabilities`.

    A term that is a matrix counts with its largest element.
    """
    total = sum(_deviation(table, probabilities[name]) for name, table in operator.one_body.items())
    for (first, second), table in operator.pairs.items():
        quantiles = np.searchsorted(np.cumsum(probabilities[first]), (np.arange(_ROWS) + 0.5) / _ROWS)
        rows, counts = np.unique(quantiles, return_counts=True)
        total += _deviation(table[rows], np.outer(counts / _ROWS, probabilities[second]))
    for term in operator.products:
        if not term.is_diagonal:
            total += np.prod([np.abs(factor.values).max() for factor in term.factors.values()])
            continue
        means = np.prod([table @ probabilities[i] for i, table in term.tables.items()], axis=0)
        squares = np.prod([(table * probabilities[i]) @ table.T for i, table in term.tables.items()], axis=0)
        total += max(0.0, squares.sum() - means.sum() ** 2) ** 0.5
    return float(total)


def _deviation(values: np.ndarray, weights: np.ndarray) -> float:
    return float((weights * (values - (weights * values).sum()) ** 2).sum() ** 0.5)
