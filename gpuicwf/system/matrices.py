"""Terms with momenta, kinetic energies and transitions, as sums of products of one-particle operators."""

import functools
import itertools
import math
import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpuicwf.backend.tensors import schmidt_products
from gpuicwf.errors import InputError
from gpuicwf.formula.expression import Node
from gpuicwf.formula.text import quoted
from gpuicwf.system.hermitian import Local, Product
from gpuicwf.system.tabulation import Tabulator
from gpuicwf.system.terms import Factor, Term

# A function of several particles is factorised from a table of at most so many entries, to this share.
_LARGEST_JOINT, _DROPPED = 2**22, 1e-14
# A function's particle, and how many of that particle's operators stand to its left.
Slot = tuple[str, int]


class Magnetic(NamedTuple):
    """qA_k on a particle's grid for each axis, and the `phases` q ∫A_k dx_k. A ring has no such phases."""

    phases: list[np.ndarray] | None
    potentials: list[np.ndarray]


@dataclass(frozen=True)
class Matrices:
    """Multiplies out the factors of a term, for particles of these `masses`. The others are clamped."""

    tabulator: Tabulator
    masses: Mapping[str, float]
    magnetic: Mapping[str, Magnetic]

    def products(self, term: Term) -> list[Product]:
        operators: dict[str, list[Node]] = defaultdict(list)
        functions: dict[tuple[Slot, ...], list[Factor]] = defaultdict(list)
        for factor in term.factors:
            free = [name for name in self.tabulator.ordered(factor.particles) if name in self.masses]
            if not (node := factor.operator):
                functions[tuple((name, len(operators[name])) for name in free)].append(factor)
            elif free:
                operators[free[0]].append(node)
            elif node.kind == "kinetic":
                return []
            else:
                raise InputError(
                    f"{min(factor.particles)} cannot be clamped, since {quoted(node.text)} in "
                    f"{self.tabulator.what} acts on it. Clamp another particle, or leave out that term."
                )
        slots = {slot for key in functions for slot in key}
        weak = {
            name: self._axis(name, nodes[0])
            for name, nodes in operators.items()
            if (name, 1) in slots and not term.tabulated and self._is_weak(name, nodes)
        }
        number = self._table(replace(term, factors=tuple(functions.pop((), ()))), (), weak).item()
        parts = [
            self._factorised(replace(term, factors=tuple(own)), key, weak) for key, own in functions.items()
        ]
        if math.prod(map(len, parts)) > 10**5:
            raise InputError(f"The term {quoted(term.text)} ties too many functions together. Simplify it.")
        found = []
        for chosen in itertools.product(*parts):
            tables: dict[Slot, Any] = {}
            for slot, table in (entry for part in chosen for entry in part.items()):
                tables[slot] = tables.get(slot, 1.0) * table
            names = self.tabulator.ordered(operators)
            found.append(Product(number, {i: self._chain(i, operators[i], tables, i in weak) for i in names}))
        return found

    def flux(self, name: str, axes: Sequence[int]) -> Local:
        """(p − qA)²/2m less p²/2m along some axes of a particle on a ring, where A is no mere gauge."""
        shape, terms = self.tabulator.grids[name].shape, []
        for k in axes:
            momentum, potential = self._momentum(name, k), Local.of(shape, self.magnetic[name].potentials[k])
            terms.append(potential @ potential + (momentum @ potential + potential @ momentum) * -1.0)
        return functools.reduce(operator.add, terms) * (0.5 / self.masses[name])

    def kinetic(self, name: str, axes: Sequence[int]) -> Local:
        """(p − qA)²/2m along some axes, without a ring's `flux`."""
        grid = self.tabulator.grids[name]
        parts = (self._gauged(name, k, grid.axes[k].kinetic(self.masses[name])) for k in axes)
        return functools.reduce(operator.add, parts)

    def _is_weak(self, name: str, nodes: Sequence[Node]) -> bool:
        """Whether the operators are those of p f p, which is taken as ∫ φ_j′ f φ_k′ dx.

        The product of the three matrices would converge slowly at a wall, and let the shortest wave go free.
        """
        alike = len({(node.kind, node.children[0].text) for node in nodes}) == 1
        return len(nodes) == 2 and alike and nodes[0].kind == "momentum" and name not in self.magnetic

    def _factorised(
        self, term: Term, slots: tuple[Slot, ...], weak: Mapping[str, int]
    ) -> list[dict[Slot, Any]]:
        table = self._table(term, slots, weak)
        if len(slots) == 1:
            return [{slots[0]: table}]
        if not (norm := np.linalg.norm(table)):
            return []
        weights, columns = schmidt_products(table / norm, _DROPPED)
        columns[0] = columns[0] * (norm * weights[:, None])
        return [dict(zip(slots, row, strict=True)) for row in zip(*columns, strict=True)]

    def _table(self, term: Term, slots: tuple[Slot, ...], weak: Mapping[str, int]) -> np.ndarray:
        """A function, with a flat axis for each particle. Between two momenta it lies on finer nodes."""
        tabulator, names = replace(self.tabulator, masses=None), [name for name, _ in slots]
        if len(names) > 1 and math.prod(tabulator.grids[name].size for name in names) > _LARGEST_JOINT:
            raise InputError(
                f"The term {quoted(term.text)} in {tabulator.what} has a function of {', '.join(names)} "
                f"together, on over {_LARGEST_JOINT} points. Write it as a sum of products, or use fewer."
            )
        nodes = {
            tabulator.grids[name].coordinate_names(name)[k]: tabulator.grids[name].axes[k].quadrature()[0]
            for name, slot in slots
            if slot == 1 and (k := weak.get(name)) is not None
        }
        table = tabulator.table([term], names, nodes)
        tabulator.check_walls(table.real, [term])
        is_plain = len(names) == 1 and not nodes and not np.iscomplexobj(table)
        return tabulator.integrated([term], names) if is_plain and term.may_be_rough else table

    def _chain(self, name: str, nodes: Sequence[Node], tables: Mapping[Slot, Any], is_weak: bool) -> Local:
        grid = self.tabulator.grids[name]
        items: list[Any] = []
        for slot, node in enumerate([*nodes, None]):
            items += [Local.of(grid.shape, tables[name, slot])] if (name, slot) in tables else []
            items += [node] if node else []
        if is_weak:
            k = self._axis(name, nodes[0])
            places, weights = grid.axes[k].quadrature()
            slopes = np.sqrt(weights)[:, None] * grid.axes[k].interpolation(places, derivative=True)
            halves = iter(Local.of(grid.shape, matrix, k) for matrix in (slopes.T, slopes))
            items = [next(halves) if isinstance(item, Node) else item for item in items]
        factors = []
        for _, run in itertools.groupby(items, lambda i: i.form({}) if isinstance(i, Node) else id(i)):
            item, *more = run
            factors.append(self._power(name, item, 1 + len(more)) if isinstance(item, Node) else item)
        return functools.reduce(operator.matmul, factors).collapsed()

    def _power(self, name: str, node: Node, power: int) -> Local:
        grid, k = self.tabulator.grids[name], self._axis(name, node)
        if node.kind != "momentum" or power == 1 or name in self.magnetic:
            return functools.reduce(operator.matmul, [self._operator(name, node)] * power)
        # p² is the grid's own, which the square of its p is not.
        matrix = np.linalg.matrix_power(grid.axes[k].kinetic(0.5), power // 2)
        if power % 2:
            matrix = (matrix @ (momentum := grid.axes[k].momentum()) + momentum @ matrix) / 2
        return Local.of(grid.shape, matrix, k)

    def _operator(self, name: str, node: Node) -> Local:
        grid = self.tabulator.grids[name]
        if node.kind == "momentum":
            return self._momentum(name, self._axis(name, node))
        if node.kind == "kinetic":
            axes = [grid.coordinate_names(name).index(child.text) for child in node.children]
            is_ring = name in self.magnetic and not self.magnetic[name].phases
            return self.kinetic(name, axes) + self.flux(name, axes) if is_ring else self.kinetic(name, axes)
        if node.kind == "transition":
            matrix, (row, column) = (
                np.zeros((grid.size,) * 2),
                (round(c.constant.real) for c in node.children[1:]),
            )
            matrix[row, column] = 1
            return Local.of(grid.shape, matrix, 0)
        assert node.function is not None
        whole = len(node.children) > 1
        size = grid.size if whole else grid.shape[self._axis(name, node)]
        if len(matrix := node.function.description) != size:
            raise InputError(
                f"{quoted(node.text)} in {self.tabulator.what} is a matrix of {len(matrix)} rows, on {size} "
                "points. Give it a row and a column for each."
            )
        return Local.of(grid.shape, matrix, None if whole else self._axis(name, node))

    def _momentum(self, name: str, k: int) -> Local:
        grid, magnetic = self.tabulator.grids[name], self.magnetic.get(name)
        found = self._gauged(name, k, grid.axes[k].momentum())
        # The grid follows p − qA, however fast the gauge turns the phase.
        return found + Local.of(grid.shape, magnetic.potentials[k]) if magnetic and magnetic.phases else found

    def _gauged(self, name: str, k: int, matrix: np.ndarray) -> Local:
        shape, magnetic = self.tabulator.grids[name].shape, self.magnetic.get(name)
        if not (magnetic and magnetic.phases):
            return Local.of(shape, matrix, k)
        turn = Local.of(shape, np.exp(1j * magnetic.phases[k]))
        return turn @ Local.of(shape, matrix, k) @ turn.adjoint()

    def _axis(self, name: str, node: Node) -> int:
        grid = self.tabulator.grids[name]
        k = grid.coordinate_names(name).index(node.children[0].text)
        if node.kind == "momentum" and not grid.axes[k].cartesian:
            raise InputError(
                f"{quoted(node.text)} in {self.tabulator.what} is not Hermitian under the measure of a "
                f"{grid.axes[k].kind} grid. Use kinetic({name}), which is j²/2m."
            )
        return k
