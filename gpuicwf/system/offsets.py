"""Large constants hidden in a potential's tables, whose rounding would otherwise spread through a solver."""

from dataclasses import replace

import numpy as np

from gpuicwf.system.operator import LazyTable, Operator

# In units of the energy scale. A smaller constant costs no digit that matters.
_LARGE = 1e3


def centred(potential: Operator, scale: float) -> Operator:
    """The same potential, with each table's minimum moved to the constant where it is far from zero."""
    tables = {id(table): table for table in (*potential.one_body.values(), *potential.pairs.values())}
    bottoms = {key: float(some_entries(table).min()) for key, table in tables.items()}
    bottoms = {key: bottom for key, bottom in bottoms.items() if abs(bottom) > _LARGE * scale}
    if not bottoms:
        return potential
    tables |= {key: _lowered(tables[key], bottom) for key, bottom in bottoms.items()}
    moved = sum(bottoms.get(id(t), 0.0) for t in (*potential.one_body.values(), *potential.pairs.values()))
    return replace(
        potential,
        constant=potential.constant + moved,
        one_body={name: np.asarray(tables[id(table)]) for name, table in potential.one_body.items()},
        pairs={names: tables[id(table)] for names, table in potential.pairs.items()},
    )


def some_entries(table: np.ndarray | LazyTable) -> np.ndarray:
    """A stored table whole, or a few rows of one that is not stored."""
    if isinstance(table, np.ndarray):
        return table
    return table[np.random.default_rng(0).integers(table.shape[0], size=8)]


def _lowered(table: np.ndarray | LazyTable, bottom: float) -> np.ndarray | LazyTable:
    if isinstance(table, np.ndarray):
        return table - bottom

    def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return table.entries(rows, columns) - bottom

    return LazyTable(table.shape, table.what, entries, lambda: table.whole() - bottom)
