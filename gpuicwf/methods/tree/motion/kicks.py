"""The response of a tree to a kick.

A faint signal would drown in what the ranks leave out. So the kick is as strong as stays linear, and goes
both ways, which parts the response from its square and from the ground state's own motion.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.states import TreeStates
from gpuicwf.system.operator import Operator

# Below this share of the kick that is followed, the square of the wanted one does not count.
_FAINT = 0.01


def linear_signal(tolerance: float) -> float:
    """The amplitude of an excitation whose cube is a small part of the tolerance."""
    return min(0.3, math.sqrt(tolerance) / 2)


def response(
    change: Callable[[float], np.ndarray], kick: float, strongest: float, absorbs: bool
) -> np.ndarray:
    """The dipole's change after `kick`, from its `change` after others. Up to `strongest` it is linear."""
    share = min(1.0, kick / (strongest or kick))
    # An absorber also eats the ground state's tail, and what that does to the dipole is no response.
    background = change(0.0) if absorbs and share > _FAINT else 0.0
    along = change(kick / share) - background
    if share == 1:
        return along
    against = change(-kick / share) - background
    return share * (along - against) / 2 + (share > _FAINT) * share**2 * (along + against) / 2


def spread(states: TreeStates, dipole: Operator) -> float:
    """The dipole's, as if the particles were independent."""
    total = 0.0
    for names, _ in (group for site in states.network.shape.sites for group in site):
        if (table := dipole.one_body.get(names[0])) is not None:
            shares = states.backend.to_host(states.probabilities(names[0])[0])
            total += len(names) * float(shares @ (table - shares @ table) ** 2)
    return math.sqrt(total)


def kicked(network: Network, dipole: Operator, kick: float) -> Network:
    """A group's members have one charge, so the kick turns its slices."""
    tensors, slices = list(network.tensors), dict(network.slices)
    for site, groups in enumerate(network.shape.sites):
        if (table := dipole.one_body.get(groups[0].names[0])) is not None:
            rows: Any = slices if site in slices else tensors
            rows[site] = rows[site] * network.backend.to_device(np.exp(1j * kick * table))
    return replace(network, tensors=tensors, slices=slices)
