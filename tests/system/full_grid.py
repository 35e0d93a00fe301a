"""Operators written out on the full product grid, for comparison with plain NumPy."""

import math

import numpy as np


def written_out(operator, system):
    sizes = {name: particle.grid.size for name, particle in system.particles.items()}

    def spread(table, names):
        return table.reshape([size if name in names else 1 for name, size in sizes.items()])

    total = np.full(list(sizes.values()), operator.constant)
    for name, table in operator.one_body.items():
        total += spread(table, [name])
    for names, table in operator.pairs.items():
        total += spread(table, names)
    for names, tables in ((tuple(t.tables), list(t.tables.values())) for t in operator.products):
        for rows in zip(*tables, strict=True):
            total += math.prod(spread(row, [name]) for row, name in zip(rows, names, strict=True))
    return total


def potential_of(system):
    """The potential's own values at the points, with no step integrated and no wall cut down."""
    return written_out(system.sampled().potential, system)
