"""The shape of a tree: which particles each leaf holds, and how the leaves are joined."""

from dataclasses import dataclass
from functools import cached_property

from gpuicwf.system.groups import Group

# The particles of one leaf, by *flavour*: one species, or electrons' two spins. They share their slices.
Site = tuple[Group, ...]


@dataclass(frozen=True)
class Shape:
    """The nodes are numbered: first a leaf for each of the `sites`, then one for each pair of `children`.

    A node comes after its children, so the root is last. Its legs are its parent's bond and then theirs.
    """

    sites: tuple[Site, ...]
    children: tuple[tuple[int, int], ...]

    @property
    def root(self) -> int:
        return len(self.sites) + len(self.children) - 1

    @property
    def is_chain(self) -> bool:
        """Whether each junction has a leaf of its own, and some lie between the two ends."""
        return len(self.children) > 3 and all(self.is_leaf(min(pair)) for pair in self.children)

    def is_leaf(self, node: int) -> bool:
        return node < len(self.sites)

    def is_group(self, node: int) -> bool:
        return self.is_leaf(node) and sum(len(group.names) for group in self.sites[node]) > 1

    def below(self, node: int) -> tuple[int, int]:
        return self.children[node - len(self.sites)]

    def members(self, site: int) -> list[str]:
        return [name for group in self.sites[site] for name in group.names]

    @cached_property
    def parents(self) -> dict[int, int]:
        return {child: node for node, pair in enumerate(self.children, len(self.sites)) for child in pair}

    @cached_property
    def places(self) -> dict[str, tuple[int, int]]:
        """Each particle's leaf and flavour."""
        return {
            name: (site, flavour)
            for site, groups in enumerate(self.sites)
            for flavour, group in enumerate(groups)
            for name in group.names
        }

    def path(self, node: int) -> list[int]:
        """From a node up to the root."""
        nodes = [node]
        while nodes[-1] != self.root:
            nodes.append(self.parents[nodes[-1]])
        return nodes

    def leg_of(self, child: int) -> int:
        """The leg of its parent on which a node hangs."""
        return 1 + self.below(self.parents[child]).index(child)

    def sibling(self, child: int) -> int:
        return self.below(self.parents[child])[2 - self.leg_of(child)]
