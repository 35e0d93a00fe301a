"""The arrays of a tree's states."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from gpuicwf.backend import Array, Backend
from gpuicwf.states.tree.shape import Shape
from gpuicwf.states.tree.space import Space


@dataclass(frozen=True, eq=False)
class Network:
    """Each node's slices, in `tensors`: [slice, point] for a particle, [slice, way] for a group, and
    [slice, first child's, second child's] above them. They are orthonormal, but the root's are the states.

    A group's leaf also has the `slices` [slice, point] that its members share, and the ways of filling them
    in `spaces`. A member that was transformed apart from the others has `own_slices`.
    """

    backend: Backend
    shape: Shape
    tensors: list[Array]
    slices: dict[int, Array]
    spaces: dict[int, Space]
    own_slices: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        backend: Backend,
        shape: Shape,
        tensors: list[Array],
        slices: dict[int, Array],
        caps: Mapping[int, Sequence[Sequence[int]]],
    ) -> "Network":
        return cls(
            backend, shape, tensors, slices, {k: Space(backend, shape.sites[k], c) for k, c in caps.items()}
        )

    @property
    def rank(self) -> int:
        """The most slices on a bond or in a group."""
        return max(map(len, (*self.tensors[:-1], *self.slices.values())), default=1)

    @property
    def size(self) -> int:
        """The numbers in one state's tensors."""
        return sum(tensor.size for tensor in self.tensors[:-1]) + self.tensors[-1][0].size

    def with_root(self, rows: Array) -> "Network":
        return replace(self, tensors=[*self.tensors[:-1], rows])

    def with_first(self, child: int, tensor: Array) -> Array:
        """A `tensor` that ends in the legs of this child and its sibling: with the child's first, or back."""
        return tensor if self.shape.leg_of(child) == 1 else tensor.swapaxes(-2, -1)

    def slices_of(self, name: str) -> Array:
        """The functions on a particle's grid that its leaf has."""
        site = self.shape.places[name][0]
        return self.own_slices.get(name, self.slices.get(site, self.tensors[site]))

    def check(self, sizes: Mapping[str, int]) -> None:
        """Raise a ValueError unless the arrays fit each other, and particles with grids of these `sizes`."""
        shape, tensors = self.shape, self.tensors
        fits = len(tensors) == shape.root + 1 and sorted(shape.parents) == list(range(shape.root))
        fits = fits and {name: self.slices_of(name).shape[1:] for name in shape.places} == {
            name: (size,) for name, size in sizes.items()
        }
        for node, tensor in enumerate(tensors if fits else ()):
            if shape.is_group(node):
                space = self.spaces[node]
                fits &= tensor.shape[1:] == (space.size,) and len(self.slices[node]) == space.slices
            elif not shape.is_leaf(node):
                below = shape.below(node)
                fits &= max(below) < node and tensor.shape[1:] == tuple(len(tensors[k]) for k in below)
        if not fits:
            raise ValueError("the arrays of its tree do not fit together")
