"""An operator's couplings on the device."""

import numpy as np

from gpuicwf.backend import Backend
from gpuicwf.linalg.low_rank import THRESHOLD, low_rank
from gpuicwf.system.operator import Coupling, Operator


def couplings_of(backend: Backend, operator: Operator, threshold: float = THRESHOLD) -> list[Coupling]:
    """One coupling for each set of particles that the operator's terms tie together."""
    groups = {names: [np.asarray(f) for f in factors] for names, factors in operator.products.items()}
    for names, table in operator.pairs.items():
        found = low_rank(table, threshold)
        earlier = groups.get(names, [part[:0] for part in found])
        groups[names] = [np.concatenate(both) for both in zip(earlier, found, strict=True)]
    return [
        Coupling({name: backend.to_device(factor) for name, factor in zip(names, factors, strict=True)})
        for names, factors in groups.items()
        if len(factors[0])
    ]
