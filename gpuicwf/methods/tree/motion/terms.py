"""H(t) on a tree. The drives' amplitudes are the symbols of a *clock*, one more leaf above the root.

So nothing that points towards the root depends on the time, and no environment goes stale.
"""

import numpy as np

from gpuicwf.backend import Array
from gpuicwf.methods.tree.model import Model
from gpuicwf.methods.tree.motion.flows import JunctionFlow, RootBond
from gpuicwf.methods.tree.motion.group import GroupFlow
from gpuicwf.methods.tree.motion.particle import ParticleFlow
from gpuicwf.states.tree.channels import Compression, uncoupled_core
from gpuicwf.states.tree.leaves import OnPoints
from gpuicwf.states.tree.shape import Shape


class Terms:
    """The flow of each node. The bonds drop channels as `Compression` does with the `cut`."""

    def __init__(self, model: Model, shape: Shape, cut: tuple[float, int, float]) -> None:
        self.backend, self.shape, self.model = model.backend, shape, model
        clock, backend = len(shape.sites), model.backend
        children = [(a + (a >= clock), b + (b >= clock)) for a, b in (*shape.children, (shape.root, -1))]
        timed = Shape((*shape.sites, ()), (*children[:-1], (children[-1][0], clock)))
        compression = Compression(timed, model.monomials, *cut)
        leaves, cores = dict(compression.leaves()), dict(compression.cores())
        self.junctions = {
            node: JunctionFlow(backend, cores.get(node + 1, uncoupled_core(0, 0, 0)))
            for node in range(clock, shape.root)
        }
        self.root = RootBond(backend, cores.get(shape.root + 1, uncoupled_core(0, 0, 0)))
        self.particles, self.groups = dict[int, ParticleFlow](), dict[int, GroupFlow]()
        for site in range(clock):
            particle = model.system.particles[shape.sites[site][0].names[0]]
            damping = backend.to_device(particle.damping()) if particle.absorber else None
            if shape.is_group(site):
                self.groups[site] = GroupFlow(model, site, leaves[site], damping)
            else:
                self.particles[site] = ParticleFlow(
                    OnPoints(model.symbols[site], leaves[site]), model.own[site], damping
                )
        self.absorbs = any(particle.absorber for particle in model.system.few.particles.values())
        self._drives = np.zeros((0, 0))
        if clock in leaves:
            words, coefficients = leaves[clock]
            hands = np.array([model.monomials.symbols[word[0]].operator.values[0] for word in words])
            self._drives = cores[timed.root][0, 2:, 2:] @ coefficients[2:] @ (hands / model.drive_sizes)

    def beyond_root(self, amplitudes: np.ndarray) -> Array:
        """The root's environment, where the drives have these `amplitudes`. An empty list is no drive."""
        is_driven = amplitudes.size and self._drives.size
        coupled = self._drives @ amplitudes if is_driven else np.zeros(len(self._drives))
        return self.backend.to_device(np.array([1, 0, *coupled], dtype=complex)[None, :, None])
