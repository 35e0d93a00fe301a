"""States on a tree of slices: the network of multilayer MCTDH, with groups as in MCTDHB and MCTDHF."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from gpuicwf.backend import Array, Backend
from gpuicwf.context import require_memory
from gpuicwf.states.grid import GridStates
from gpuicwf.states.interface import Exchange, States, Surfaces, Transform
from gpuicwf.states.sum_of_products import ProductStates
from gpuicwf.states.tree import conversion, measuring, values
from gpuicwf.states.tree.building import network_of
from gpuicwf.states.tree.exchange import Exchanges
from gpuicwf.states.tree.network import Network
from gpuicwf.states.tree.overlaps import overlap
from gpuicwf.states.tree.shape import Shape
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Operator


class TreeStates(States):
    """The states of a `network`, whose root has a row for each. `order` has the system's particles."""

    keeps_size_in_spin: ClassVar[bool] = True

    def __init__(self, network: Network, order: Sequence[str]) -> None:
        self.network, self.order = network, order
        self._one_body: dict[tuple[int, int], Array] = {}
        self._probabilities: dict[str, Array] = {}

    @property
    def backend(self) -> Backend:
        return self.network.backend

    def __len__(self) -> int:
        return len(self.network.tensors[-1])

    def __getitem__(self, chosen: slice) -> "TreeStates":
        rows = self.network.tensors[-1][chosen]
        return self if len(rows) == len(self) and (chosen.step or 1) > 0 else self._with_root(rows)

    def single(self, index: int) -> "TreeStates":
        return self._with_root(self.network.tensors[-1][index : index + 1].copy())

    def norm(self) -> Array:
        return (abs(self.network.tensors[-1].reshape(len(self), -1)) ** 2).sum(axis=1)

    def expect(self, operator: Operator) -> Array:
        if self.network.own_slices:
            return self._on_the_grid().expect(operator)
        compiled = measuring.CompiledOperator.of(self.network, operator)
        mean = compiled.mean(self.network, self._densities, self.probabilities)
        return mean + operator.constant * self.norm()

    def reduced_density(self, particle: str) -> Array:
        weights, vectors = self.backend.linalg.eigh(self._density_of(particle))
        factors = (vectors.conj() * abs(weights[:, None]) ** 0.5).transpose(0, 2, 1)
        return factors @ self.network.slices_of(particle)

    def probabilities(self, particle: str) -> Array:
        if particle not in self._probabilities:
            slices = self.network.slices_of(particle)
            diagonal = (slices.conj() * (self._density_of(particle) @ slices)).real.sum(axis=1)
            self._probabilities[particle] = abs(diagonal)
        return self._probabilities[particle]

    def pair_probabilities(self, first: str, second: str) -> Array:
        return measuring.pair_probabilities(self.network, self._densities, first, second)

    def surface_shares(self, surfaces: Surfaces) -> tuple[Any, Array, Array]:
        # Only the others' joint points are formed, on which the surfaces are given anyway.
        network = self.transformed({surfaces.name: lambda rows: rows @ surfaces.basis.T}).network
        slices = conversion.on_grid(network, [*surfaces.sizes, surfaces.name])
        shares = surfaces.shares(self.backend, slices.reshape(-1, len(surfaces.basis)))
        return slice(None), shares, shares

    def overlaps(self, bra: States) -> Array:
        shape, given = self.network.shape, bra.original
        if self.network.own_slices or not (given.as_tree() or given.is_in_products):
            return self._on_the_grid().overlaps(bra)
        if (tree := bra.as_tree()) and tree.shape == shape and tree.backend is self.backend and bra is given:
            return overlap(tree, self.network)[0]
        return bra.norm()[0] ** 0.5 * overlap(network_of(self.backend, bra, shape, 0.0), self.network)[0]

    def exchange(self, exchanged: Exchange) -> Array:
        if not self._is_of_spins(exchanged):
            return self._on_the_grid().exchange(exchanged)
        return self._exchanges.matrix(exchanged)

    def combined(self, terms: Sequence[tuple[Exchange, Array]]) -> States:
        if not all(self._is_of_spins(exchanged) for exchanged, _ in terms):
            return self._on_the_grid().combined(terms)
        return TreeStates(self._exchanges.combined(terms), self.order)

    def slices_through(self, rows: Mapping[str, Array], free: Iterable[str]) -> dict[str, Array]:
        return {name: values.slices_through(self.network, rows, name) for name in free}

    def transformed(self, transforms: Mapping[str, Transform]) -> "TreeStates":
        network, tensors, own = self.network, list(self.network.tensors), dict(self.network.own_slices)
        for name, transform in transforms.items():
            if (site := network.shape.places[name][0]) in network.spaces:
                own[name] = transform(network.slices_of(name))
            else:
                tensors[site] = transform(tensors[site])
        return TreeStates(replace(network, tensors=tensors, own_slices=own), self.order)

    def draw(self, count: int, random: np.random.Generator) -> dict[str, np.ndarray]:
        drawn = values.draw(self.network, count, random)
        return {name: drawn[name] for name in self.order}

    def on_grid(self) -> Array:
        needed = 48.0 * len(self) * math.prod(map(float, self.sizes.values()))
        require_memory(
            needed, self.backend.free_bytes(), "A tree's state on the full grid", "Use fewer points."
        )
        return conversion.on_grid(self.network, self.order)

    def as_products(self) -> ProductStates:
        if self.network.own_slices:
            return self._on_the_grid().as_products()
        return conversion.as_products(self.network, self.order)

    def as_tree(self) -> Network | None:
        return None if self.network.own_slices else self.network

    def record(self, named: Callable[[Array], str]) -> dict[str, Any]:
        network = self.network
        return {
            "leaves": [[[list(names), sign] for names, sign in site] for site in network.shape.sites],
            "children": network.shape.children,
            "tensors": [named(tensor) for tensor in network.tensors],
            "groups": [[site, named(own), network.spaces[site].caps] for site, own in network.slices.items()],
        }

    @classmethod
    def of_record(cls, entry: Mapping[str, Any], arrays: Any, sizes: Mapping[str, int]) -> "TreeStates":
        """On the host, from a `record` and its `arrays` by name. Raises ValueError if the two do not fit."""
        sites = tuple(tuple(Group(tuple(names), sign) for names, sign in site) for site in entry["leaves"])
        shape = Shape(sites, tuple(map(tuple, entry["children"])))
        slices = {site: arrays[name] for site, name, _ in entry["groups"]}
        caps = {site: own for site, _, own in entry["groups"]}
        network = Network.of(Backend(), shape, [arrays[name] for name in entry["tensors"]], slices, caps)
        network.check(sizes)
        return cls(network, list(sizes))

    def footprint(self) -> tuple[int, float]:
        # The states share all but the root.
        size = sum(own.size for own in (*self.network.slices.values(), *self.network.tensors))
        return max(map(len, self.network.tensors)), 16.0 * size / len(self)

    @cached_property
    def _densities(self) -> list[Array]:
        return measuring.densities(self.network)

    @cached_property
    def _exchanges(self) -> Exchanges:
        return Exchanges(self.network)

    @property
    def sizes(self) -> dict[str, int]:
        return {name: self.network.slices_of(name).shape[1] for name in self.order}

    def _density_of(self, particle: str) -> Array:
        if (place := self.network.shape.places[particle]) not in self._one_body:
            self._one_body[place] = measuring.one_body(self.network, self._densities, particle)
        return self._one_body[place]

    def _is_of_spins(self, exchanged: Exchange) -> bool:
        """Whether it only exchanges particles of one leaf's two flavours."""
        places = self.network.shape.places
        within = len({places[name][0] for name in exchanged}) <= 1 and not self.network.own_slices
        return within and all(places[name] != places[partner] for name, partner in exchanged.items())

    def _with_root(self, rows: Array) -> "TreeStates":
        return TreeStates(self.network.with_root(rows), self.order)

    def _on_the_grid(self) -> GridStates:
        return GridStates(self.backend, self.sizes, self.on_grid())
