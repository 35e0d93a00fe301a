"""Terms, evaluated on the grids as a constant, one-body tables, pair tables and products."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpuicwf.backend.machine import free_host_bytes
from gpuicwf.context import require_memory
from gpuicwf.errors import InputError
from gpuicwf.formula import limits
from gpuicwf.formula.expression import TIME
from gpuicwf.formula.functions import INFINITE, WALL, is_real
from gpuicwf.formula.limits import Variables
from gpuicwf.system.grids import walls
from gpuicwf.system.grids.axis import Axis
from gpuicwf.system.grids.grid import Grid, coordinates_at
from gpuicwf.system.operator import Coupling, LazyTable, Operator
from gpuicwf.system.steps import HIGH, StepIntegrals, has_steps, unrolled
from gpuicwf.system.terms import Factor, Term

# A pair's table of more entries than this is evaluated on demand.
LARGEST_STORED = 2**25
# Entries evaluated at once. A formula holds about a dozen arrays of this size.
_CHUNK = 2**17
# So many times the ceiling, a value is a wall whatever the rest of its table holds.
_UNMISTAKABLE = 1e5


@dataclass(frozen=True)
class Tabulator:
    """Evaluates terms on `grids`, with the particles in `fixed` clamped. Messages call the sum `what`.

    With the particles' `masses` the sum is a potential, which may have walls. Unless `sampled`, an operator's
    steps and cusps are integrated.
    """

    grids: Mapping[str, Grid]
    fixed: Mapping[str, tuple[float, ...]]
    what: str
    masses: Mapping[str, float] | None = None
    sampled: bool = False

    def operator(self, terms: Sequence[Term]) -> Operator:
        """The terms as an operator. Products of one-body factors stay factorised."""
        whole: dict[tuple[str, ...], list[Term]] = defaultdict(list)
        factored: dict[tuple[str, ...], list[list[np.ndarray]]] = defaultdict(list)
        for term in terms:
            free = tuple(name for name in self.ordered(term.particles) if name not in self.fixed)
            if row := self._one_body_factors(term, free):
                factored[free].append(row)
            else:
                whole[free].append(term)
        operator = Operator()
        shared: dict[Hashable, np.ndarray | LazyTable] = {}
        for free, group in whole.items():
            if len(free) == 2:
                # Pairs with equal grids and terms share one table.
                roles = {free[0]: 0, free[1]: 1}
                form = *(self.grids[name] for name in free), *(term.form(roles) for term in group)
                if form not in shared:
                    shared[form] = self._pair_table(group, free)
                operator.pairs[free] = shared[form]
            elif free:
                operator.one_body[free[0]] = self.integrated(group, free)
            else:
                operator.constant = float(self.integrated(group, free))
        for free, rows in factored.items():
            columns = map(np.array, zip(*rows, strict=True))
            operator.products.append(Coupling.of(dict(zip(free, columns, strict=True))))
        return operator

    @cached_property
    def order(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.grids)}

    def ordered(self, names: Iterable[str]) -> list[str]:
        """Some particles, in the system's order."""
        return sorted(names, key=self.order.__getitem__)

    def ties_many(self, term: Term) -> bool:
        """Whether it is a function of three or more free particles that is no product of one-body factors."""
        joint = any(len(factor.particles) > 1 for factor in term.factors)
        return joint and len(term.particles - self.fixed.keys()) > 2

    def axes(self, free: Sequence[str]) -> dict[str, Axis]:
        """The axes of some particles, by their coordinates' names."""
        grids = {name: self.grids[name] for name in free}
        return {
            x: a
            for i, grid in grids.items()
            for x, a in zip(grid.coordinate_names(i), grid.axes, strict=True)
        }

    def units(self, free: Sequence[str]) -> list[float]:
        """1/(2mΔ²) for each of their axes. An observable has no such scale, and nor have levels."""
        masses = {name: (self.masses or {}).get(name) for name in free if not self.grids[name].is_discrete}
        spacings = ((masses.get(name), axis.spacing) for name in free for axis in self.grids[name].axes)
        return [1 / (2 * mass * spacing**2) if mass else math.inf for mass, spacing in spacings]

    @cached_property
    def fastest(self) -> float:
        """The highest kinetic energy along any axis."""
        units = self.units(list(self.masses or self.grids))
        return math.pi**2 * max((unit for unit in units if unit < math.inf), default=0.0)

    def integrates(self, terms: Sequence[Term], free: Sequence[str]) -> bool:
        return not self.sampled and has_steps(terms, self.axes(free).values())

    def integrated(self, terms: Sequence[Term], free: Sequence[str]) -> np.ndarray:
        """The table that an operator uses: with its walls cut down, and its steps integrated."""
        table, ceiling = self.real_table(terms, free), math.inf
        self.check_walls(table, terms)
        if self.masses and not self.sampled and table.ndim:
            np.minimum(table, ceiling := self._ceiling(table, free), out=table)
        if not self.integrates(terms, free):
            return table
        values, axes = table, self.axes(free)
        if any(term.on_points_only for term in terms):
            terms = [term for term in terms if not term.on_points_only]
            values = np.minimum(self.real_table(terms, free), ceiling)
        axes, extra = unrolled(axes)
        steps = StepIntegrals(terms, axes, self.with_fixed(terms, {}), self.units(free), ceiling)
        shape = [axis.count for axis in self.axes(free).values()]
        change = steps.change(np.pad(values.reshape(shape), [(n, n) for n in extra], "wrap"))
        if not change.ndim:
            return table
        return table + change[*(slice(n, n + count) for n, count in zip(extra, shape, strict=True))].reshape(
            table.shape
        )

    def _ceiling(self, table: np.ndarray, free: Sequence[str]) -> float:
        """Each level has a potential of its own, however far above the others it lies."""
        levels = [k for k, name in enumerate(free) if self.grids[name].is_discrete]
        if not levels:
            return walls.ceiling_of(table, self.fastest)
        if not self.fastest and table.max() > WALL:
            raise InputError(f"A level in {self.what} is infinitely high. Leave it out of the count.")
        each = np.moveaxis(table, levels, range(len(levels))).reshape(
            math.prod(table.shape[k] for k in levels), -1
        )
        each = each[each.min(axis=1) < WALL]
        highest = each[each.min(axis=1).argmax()]
        return walls.ceiling_of(highest, self.fastest)

    def check_walls(self, table: np.ndarray, terms: Sequence[Term]) -> None:
        text, lowest = " + ".join(term.text for term in terms)[:200], table.min()
        if not self.masses and max(table.max(), -lowest) > WALL:
            raise InputError(
                f"`{text}` in {self.what} is infinite, which only a wall in the potential can be."
            )
        if lowest < -WALL:
            raise InputError(
                f"`{text}` in {self.what} is −inf, which leaves no lowest state. Make it finite."
            )
        if lowest > WALL:
            raise InputError(f"`{text}` in {self.what} is a wall at every point. Move the grid or the wall.")

    def real_table(self, terms: Sequence[Term], free: Sequence[str]) -> np.ndarray:
        return self._real(self.table(terms, free), terms, self._at(free, *map(self._everywhere, free)))

    def table(self, terms: Sequence[Term], free: Sequence[str], nodes: Variables | None = None) -> np.ndarray:
        """The sum of the terms, with a flat axis for each `free` particle. `nodes` replace some points."""
        points = {label: axis.points for label, axis in self.axes(free).items()} | dict(nodes or {})
        sizes = [math.prod(len(points[i]) for i in self.grids[name].coordinate_names(name)) for name in free]
        self._require_memory(8.0 * math.prod(sizes), free)
        table = np.empty([len(own) for own in points.values()])
        for chunk in _chunks(table.shape):
            # With an array axis for each coordinate, a part such as (r.x − R.x)² stays small.
            mesh = np.ix_(*(own[part] for own, part in zip(points.values(), chunk, strict=True)))
            values = self.sum_at(terms, dict(zip(points, mesh, strict=True)))
            if np.iscomplexobj(values) and not np.iscomplexobj(table):
                self._require_memory(48.0 * table.size, free)
                table = table.astype(complex)
            table[chunk] = values
        return table.reshape(sizes)

    def conditional(self, terms: Sequence[Term], name: str, positions: Variables) -> np.ndarray:
        """W^α(x) of Eq. 4 as [sample, point of `name`], with each other particle at its [sample, axis]."""
        labels = {other: self.grids[other].coordinate_names(other) for other in positions}
        table = np.empty((max(map(len, positions.values()), default=1), self.grids[name].size))
        for samples, points in _chunks(table.shape):
            at = dict(self._at([name], self._everywhere(name)[points]))
            at |= {label: positions[i][samples, k, None] for i in labels for k, label in enumerate(labels[i])}
            table[samples, points] = self._real(self.sum_at(terms, at), terms, at)
        return table

    def _pair_table(self, terms: Sequence[Term], free: Sequence[str]) -> np.ndarray | LazyTable:
        rows, columns = (self.grids[name].size for name in free)
        if rows * columns <= LARGEST_STORED:
            return self.integrated(terms, free)
        what = f"{self.what} for {' and '.join(free)}"
        entries, whole = partial(self._entries, terms, free), partial(self._whole, terms, free)
        return LazyTable((rows, columns), what, entries, whole)

    def _entries(
        self, terms: Sequence[Term], free: Sequence[str], rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        block = np.empty((len(rows), len(columns)))
        for down, across in _chunks(block.shape):
            at = self._at(free, rows[down], columns[across])
            block[down, across] = self._real(self.sum_at(terms, at), terms, at)
        return self._cut(block)

    def _whole(self, terms: Sequence[Term], free: Sequence[str]) -> np.ndarray:
        return self._cut(self.real_table(terms, free))

    def _cut(self, block: np.ndarray) -> np.ndarray:
        """Walls cut down in a table that is never seen whole, so that only the unmistakable ones can be."""
        ceiling = walls.CEILING * self.fastest
        block[block > _UNMISTAKABLE * ceiling] = ceiling
        return block

    def _real(self, table: np.ndarray, terms: Sequence[Term], at: Variables) -> np.ndarray:
        if not np.iscomplexobj(table):
            return table
        if (real := is_real(table)).all():
            return table.real.copy()
        point = self.with_fixed(terms, _point(at, real))
        with np.errstate(all="ignore"):
            culprit = next((term for term in terms if not is_real(term(point)).all()), terms[0])
        raise InputError(f"The term `{culprit.text}` in {self.what} is complex. It must be real.")

    def sum_at(self, terms: Sequence[Term], at: Variables) -> np.ndarray:
        """The sum of the terms at broadcastable coordinates of the free particles."""
        # Each term is judged alone, so that a large one cannot hide the pole of another.
        total, singular = np.zeros(()), []
        for term in terms:
            values = self._values([term], at)
            if np.isfinite(values).all():
                total = total + values
            else:
                singular.append(term)
        if singular:
            # Their poles may cancel, as in 1/x − exp(−x)/x.
            values = self._values(singular, at)
            if not np.isfinite(values).all():
                raise self._no_value(singular, at, values)
            total = total + values
        return np.asarray(total)

    def _values(self, terms: Sequence[Term], at: Variables) -> np.ndarray:
        variables = self.with_fixed(terms, at)
        involved = {label.partition(".")[0] for label in variables} - {TIME}
        axes = (axis for name in involved for axis in self.grids[name].axes if not axis.discrete)
        scale = min((axis.spacing for axis in axes), default=1.0)
        # There is nothing between two levels, so they are set far enough apart for a limit to stay on one.
        levels, apart = [name for name in involved if self.grids[name].is_discrete], 1e9 * scale
        variables = {**variables, **{name: variables[name] * apart for name in levels}}

        def total(at: Variables) -> np.ndarray:
            at = {**at, **{name: np.rint(at[name] / apart) for name in levels}}
            return np.asarray(sum(term(at) for term in terms))

        values = limits.evaluate(total, variables, scale)
        if self.masses and any(term.is_opaque for term in terms) and (values == np.inf).any():
            values[limits.in_walls(total, variables, values == np.inf, scale)] = INFINITE
        if not any(term.tabulated for term in terms):
            values[limits.missed_poles(total, variables, values, scale)] = np.nan
        return values

    def _one_body_factors(self, term: Term, free: tuple[str, ...]) -> list[np.ndarray] | None:
        """One table for each particle, if the term is such a product. Constant factors go with the first."""
        if len(free) < 2 or any(len(factor.particles) > 1 for factor in term.factors):
            return None
        groups: dict[str, list[Factor]] = {name: [] for name in free}
        for factor in term.factors:
            groups[next((name for name in free if name in factor.particles), free[0])].append(factor)
        parts = {name: [Term(tuple(own), term.text)] for name, own in groups.items()}
        try:
            rows = [self.real_table(part, [name]) for name, part in parts.items()]
        except InputError:
            # In a pair's table, another term may cancel this one's pole or imaginary part.
            if len(free) == 2:
                return None
            raise
        size = math.prod(float(np.abs(row).max()) for row in rows)
        if size > (walls.CEILING * self.fastest if self.masses else WALL):
            if len(free) == 2 and (term.may_be_rough or size > _UNMISTAKABLE * walls.CEILING * self.fastest):
                return None
            if term.may_be_rough or size > WALL:
                raise InputError(
                    f"The term `{term.text}` in {self.what} is a wall in {len(free)} particles, and a wall "
                    f"may involve two. Lower it below {walls.CEILING * self.fastest:.1e}."
                )
        if not term.may_be_rough:
            return rows
        if size > HIGH * min(self.units(free)):
            # A high step cannot be treated factor by factor.
            return None if len(free) == 2 else rows
        return [replace(self, masses=None).integrated(part, [name]) for name, part in parts.items()]

    def _everywhere(self, name: str) -> np.ndarray:
        return np.arange(self.grids[name].size)

    def _at(self, free: Sequence[str], *points: np.ndarray) -> Variables:
        """The coordinates of the given points, with one array axis for each particle."""
        return coordinates_at(self.grids, dict(zip(free, np.ix_(*points), strict=True)))

    def with_fixed(self, terms: Sequence[Term], at: Variables) -> Variables:
        variables = dict(at)
        for name, position in self.fixed.items():
            if any(name in term.particles for term in terms):
                labels = self.grids[name].coordinate_names(name)
                variables.update(zip(labels, (np.asarray(x, dtype=float) for x in position), strict=True))
        return variables

    def _require_memory(self, needed: float, free: Sequence[str]) -> None:
        if needed > 2**26:
            what = f"Tabulating {self.what} for {' and '.join(free)}"
            require_memory(needed, free_host_bytes(), what, "Use fewer grid points.")

    def _no_value(self, terms: Sequence[Term], at: Variables, values: np.ndarray) -> InputError:
        point = _point(at, np.isfinite(values))
        culprit = next((term for term in terms if not np.isfinite(self._values([term], point))), terms[0])
        place = ", ".join(
            f"{name.strip('()')} = {x:g}" for name, x in self.with_fixed([culprit], point).items()
        )
        return InputError(
            f"The term `{culprit.text}` in {self.what} has no finite value at {place or 'any point'}. "
            "Soften it, as in 1/sqrt(d**2 + 1), or move the grid off that point."
        )


def _point(at: Variables, good: np.ndarray) -> Variables:
    """The coordinates of the first point that is not good."""
    index = np.unravel_index(np.argmin(good), good.shape)
    return {name: np.asarray(np.broadcast_to(x, good.shape)[index]) for name, x in at.items()}


def _chunks(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Boxes of at most `_CHUNK` entries that cover an array, in C order."""
    steps = [max(1, _CHUNK // max(1, math.prod(shape[axis + 1 :]))) for axis in range(len(shape))]
    cuts = [[slice(k, k + step) for k in range(0, n, step)] for n, step in zip(shape, steps, strict=True)]
    return itertools.product(*cuts)
