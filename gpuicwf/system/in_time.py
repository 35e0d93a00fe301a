"""The potential's terms in time, as H₀ + Σ_k f_k(t) O_k over one run.

Each is linear in a table of numbers that changes: one number in f(t) O, one for each point in V(x, t), and
one for each site of a contact. A singular value decomposition over the run gives a few tables that span the
changes. As many of the entries, the *pivots*, then give the f_k at any time.
"""

import functools
import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula import limits
from gpuicwf.formula.expression import TIME
from gpuicwf.formula.functions import INFINITE, WALL
from gpuicwf.formula.limits import Variables
from gpuicwf.formula.text import quoted
from gpuicwf.system.assembly import Assembler
from gpuicwf.system.contacts import Contact, contacts_of
from gpuicwf.system.drives import Drives
from gpuicwf.system.grids.grid import coordinates_at
from gpuicwf.system.hermitian import Skew, check_hermitian
from gpuicwf.system.operator import Operator
from gpuicwf.system.stretches import Landmarks, Stretch, stretches_of
from gpuicwf.system.terms import Factor, SampledTerm, Term, at_time

# The share of the largest change that the tables may miss, and of the values themselves that is rounding.
_MISSED, _ROUNDING = 1e-10, 1e-14
_FIRST_TIMES, _TIMES_PER_STRETCH, _MOST_TIMES = 96, 12, 2048
_MOST_ROUNDS = 12
_LARGEST = 2**22
_CHUNK = 2**18
_MOST_INSTANTS = 4


class WallInTime(InputError):
    """An infinite wall comes, goes or moves during a run."""


class _Source(ABC):
    """Some `terms` that are linear in one changing table, which has so many `rows`."""

    terms: Sequence[Term]
    rows: int

    @abstractmethod
    def values(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Some rows of the table, as [time, row, …]."""

    @abstractmethod
    def operator(self, table: np.ndarray) -> tuple[Operator, list[Skew]]:
        """The Hermitian part of the terms with this table [row, …], and what that leaves."""

    def at_rest(self, table: np.ndarray) -> tuple[Operator, list[Skew]]:
        """The same for H₀, which may have walls."""
        return self.operator(table)

    def landmarks(self, rows: np.ndarray) -> Landmarks:
        return Landmarks(
            [tree for term in self.terms for tree in term.formulas if not tree.has_operators], TIME
        )


class _Function(_Source):
    """Terms that share one function of the time and of no particles, or of like ones."""

    def __init__(self, assembler: Assembler, terms: Sequence[Term]) -> None:
        self.assembler, self.terms, self._timed = assembler, terms, _timed(terms[0])
        self._names = assembler.tabulator.ordered(self._timed.particles)
        self._sizes = [assembler.tabulator.grids[name].size for name in self._names]
        self.rows = math.prod(self._sizes)
        if self.rows > _LARGEST:
            raise InputError(
                f"The term {quoted(terms[0].text)} changes in time at {self.rows} points, and the limit is "
                f"{_LARGEST}. Write it as a sum of f(t) times terms without the time."
            )

    def values(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        at = {**self._at(rows), TIME: times[:, None]}
        if self._names:
            return np.broadcast_to(
                self.assembler.tabulator.sum_at([self._timed], at), (len(times), len(rows))
            )
        values = limits.evaluate(self._timed, at, 1e-3 * (np.abs(times).max(initial=0) or 1))
        if (bad := times[~np.isfinite(values[:, 0])]).size:
            text = quoted(self._timed.text)
            raise InputError(f"The term {text} has no finite value at t = {bad[0]:g}. Correct it there.")
        return values

    def operator(self, table: np.ndarray) -> tuple[Operator, list[Skew]]:
        if not self._names:
            return self.at_rest(table)
        # Nothing may be cut off a table that is one of a basis.
        tabulator = replace(self.assembler.tabulator, masses=None)
        return self._with(table, replace(self.assembler, tabulator=tabulator))

    def at_rest(self, table: np.ndarray) -> tuple[Operator, list[Skew]]:
        return self._with(table, self.assembler)

    def landmarks(self, rows: np.ndarray) -> Landmarks:
        return Landmarks(self._timed.formulas, TIME, [self._at(row) for row in rows])

    def _with(self, table: np.ndarray, assembler: Assembler) -> tuple[Operator, list[Skew]]:
        table, terms = table if table.imag.any() else table.real, []
        for term in self.terms if table.any() else ():
            timed = _timed(term)
            grids = {
                name: assembler.tabulator.grids[name] for name in assembler.tabulator.ordered(timed.particles)
            }
            shaped = table.reshape([count for grid in grids.values() for count in grid.shape])
            own = Factor.of_table(shaped, grids, term.text) if grids else Factor.of_number(table.item())
            last = max(timed.factors, key=lambda factor: bool(factor.particles))
            factors = (own if f is last else f for f in term.factors if f is last or f not in timed.factors)
            terms.append(Term(tuple(factors), term.text, term.tabulated or bool(grids)))
        return assembler.hermitian_part(terms, np.iscomplexobj(table))

    def _at(self, rows: np.ndarray) -> Variables:
        points = np.unravel_index(rows, self._sizes) if self._names else ()
        return coordinates_at(self.assembler.tabulator.grids, dict(zip(self._names, points, strict=True)))


def _timed(term: Term) -> Term:
    """The factors that hold the time, with any others whose poles they might cancel."""
    particles = frozenset().union(*(factor.particles for factor in term.factors if factor.has_time))
    acting = [k for k, factor in enumerate(term.factors) if factor.operator and factor.particles & particles]
    places = [k for k, factor in enumerate(term.factors) if factor.has_time and factor.particles]
    if any(places[0] < k < places[-1] for k in acting):
        raise InputError(
            f"The term {quoted(term.text)} has functions of the time and a position on both sides of an "
            "operator. Write one of them as f(t) times a function without the time."
        )
    inner = [
        f for f in term.factors if not (acting or term.tabulated) and f.particles and f.particles <= particles
    ]
    return Term(tuple(factor for factor in term.factors if factor.has_time or factor in inner), term.text)


class _Contact(_Source):
    """Contacts with one renormalised strength, which is not linear in the formula's."""

    def __init__(self, contacts: Sequence[Contact]) -> None:
        self.contacts, self.rows = contacts, contacts[0].sites
        self.terms = [term for contact in contacts for term, _ in contact.terms]

    def values(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.contacts[0].strengths(times, rows)

    def operator(self, table: np.ndarray) -> tuple[Operator, list[Skew]]:
        each = (contact.operator(table if table.imag.any() else table.real) for contact in self.contacts)
        return functools.reduce(Operator.plus, each), []


class _Changes:
    """The `Amplitudes` of a source's change from its table at the time `base`, over one run.

    They multiply the `tables` [k, row, …]. `times` are some at which every stretch has been looked at.
    """

    def __init__(self, source: _Source, until: float, step: float | None, base: float) -> None:
        self._source, self._every = source, np.arange(source.rows)
        self.origin = source.values(np.array([base]), self._every)[0] + 0j
        self._basis, self._mixing, self._largest = np.zeros((0, 2 * self.origin.size)), np.zeros((0, 0)), 0.0
        self._noise = _ROUNDING * np.abs(self.origin[np.abs(self.origin) < WALL]).max(initial=0)
        near = source.landmarks(self._every[:0]).probes(np.linspace(0, until, 2**14))[0]
        self.times = np.append(
            until * (np.arange(_FIRST_TIMES) + 0.618) / _FIRST_TIMES, _thinned(near[near > 0][::4])
        )
        self._extend(self.times)
        for _ in range(_MOST_ROUNDS):
            self._choose_pivots()
            self._found = stretches_of(
                self._watched, source.landmarks(self._rows), until, step, 30 * self._noise
            )
            starts, stops, driven = map(np.array, zip(*self._found, strict=True))
            shares = (np.arange(_TIMES_PER_STRETCH) + 0.5) / _TIMES_PER_STRETCH
            times = (starts[driven, None] + (stops - starts)[driven, None] * shares).ravel()
            self.times = np.append(
                self.times, times if source.rows == 1 else (times := _thinned(times, len(self._basis)))
            )
            if not self._extend(times):
                break
        else:
            raise InputError(f"The term {quoted(source.terms[0].text)} changes too erratically. Smooth it.")
        self.is_driven = bool(driven.any() and len(self._basis))

    @property
    def tables(self) -> np.ndarray:
        return np.ascontiguousarray(self._basis).view(complex).reshape(-1, *self.origin.shape)

    def rescale(self, factors: np.ndarray) -> None:
        """Multiply each table by its factor, and divide its amplitude."""
        self._basis, self._mixing = self._basis * factors[:, None], self._mixing / factors

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return self._changes(np.asarray(times, dtype=float), self._rows)[:, self._pivots] @ self._mixing

    def stretches(self, until: float, step: float | None = None) -> list[Stretch]:
        return [own._replace(stop=min(own.stop, until)) for own in self._found if own.start < until]

    def _changes(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """As [time, entry], with the real and imaginary parts apart."""
        values = self._source.values(times, rows)
        return (
            np.ascontiguousarray(values - self.origin[rows])
            .reshape(len(times), self.origin[rows].size)
            .view(float)
        )

    def _watched(self, times: np.ndarray) -> np.ndarray:
        """Two mixtures of the rows that are read. A jump or a pulse in any of them shows in both."""
        mixing = np.random.default_rng(0).uniform(0.5, 1.5, (2 * self.origin[self._rows].size, 2)) / len(
            self._rows
        )
        mixing[1::3, 1] *= -1
        parts = np.array_split(times, 1 + len(times) * len(mixing) // _CHUNK)
        return np.concatenate([self._changes(part, self._rows) @ mixing for part in parts])

    def _extend(self, times: np.ndarray) -> bool:
        """Add to the basis what it lacks at these times. Returns whether that was anything."""
        before = len(self._basis)
        for part in (
            np.array_split(times, 1 + len(times) * self.origin.size // _LARGEST) if len(times) else ()
        ):
            changes = self._changes(part, self._every)
            if np.abs(changes).max() > WALL:
                raise _wall_in_time(self._source)
            self._largest = max(self._largest, np.linalg.norm(changes, axis=1).max())
            floor = _MISSED * self._largest + 10 * self._noise * self.origin.size**0.5
            for _ in range(2):
                changes = changes - changes @ self._basis.T @ self._basis
            if np.linalg.norm(changes, axis=1).max() > floor:
                used = np.flatnonzero(np.abs(changes).max(axis=0))
                _, values, directions = np.linalg.svd(changes[:, used], full_matrices=False)
                new = np.zeros((int((values > floor / 3).sum()), changes.shape[1]))
                new[:, used] = directions[: len(new)]
                new -= new @ self._basis.T @ self._basis
                self._basis = np.vstack([self._basis, new / np.linalg.norm(new, axis=1, keepdims=True)])
        return len(self._basis) > before

    def _choose_pivots(self) -> None:
        """By a pivoted QR decomposition. A few more rows are watched, in case nothing has shown yet."""
        from scipy.linalg import qr

        count, width = len(self._basis), 2 * self.origin[0].size
        entries = qr(self._basis, mode="r", pivoting=True)[1][:count] if count else self._every[:0]
        spread = self._every[(np.array([0.23, 0.47, 0.61]) * len(self._every)).astype(int)]
        self._rows = np.union1d(entries // width, spread)
        self._pivots = np.searchsorted(self._rows, entries // width) * width + entries % width
        self._mixing = np.linalg.inv(self._basis[:, entries])


def _thinned(times: np.ndarray, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).permutation(times)[:_MOST_TIMES]


def _wall_in_time(source: _Source) -> WallInTime:
    return WallInTime(
        f"The wall {quoted(source.terms[0].text)} changes after t = 0, and an infinite one cannot. Give it a "
        "finite height, or evolve in stages, each from the last one's state."
    )


class OverARun(NamedTuple):
    """H₀ and the drives of one run. At the `instants` H differs most from H₀."""

    potential: Operator
    drives: list[Drives]
    instants: list[float]


def over_a_run(
    assembler: Assembler, terms: Sequence[Term], until: float, step: float | None, base: float, members: float
) -> OverARun:
    """With H₀ = H(`base`). The assembler's particles stand for so many `members`."""
    contacts, functions = defaultdict[Hashable, list[Contact]](list), defaultdict[Hashable, list[Term]](list)
    for contact in contacts_of(terms, assembler):
        if any(term.has_time for term, _ in contact.terms):
            contacts[contact.form].append(contact)
    for term in (term for term in terms if term.has_time and not term.has_contact):
        names = assembler.tabulator.ordered((timed := _timed(term)).particles)
        grids = (assembler.tabulator.grids[name] for name in names)
        functions[*grids, timed.form({name: k for k, name in enumerate(names)})].append(term)
    sources: list[_Source] = [_Function(assembler, own) for own in functions.values()]
    sources += [_Contact(own) for own in contacts.values()]
    varying = {id(term) for source in sources for term in source.terms}
    potential, skews = assembler.unchecked([term for term in terms if id(term) not in varying])
    every = [_Changes(source, until, step, base) for source in sources]
    times = np.concatenate([[base], *(changes.times for changes in every)])
    strengths, drives, instants = [np.ones((len(times), len(skews)))], [], []
    for source, changes in zip(sources, every, strict=True):
        (rest, own), driven = _parts(assembler, source, changes, base)
        potential, skews = potential.plus(rest), skews + own
        strengths.append(np.ones((len(times), len(own))))
        if driven:
            drives.append(Drives(changes, [_without_constant(o, assembler, members) for o, _ in driven]))
            peaks = np.abs(changes(changes.times))[:, :2].argmax(axis=0)
            instants += changes.times[peaks].tolist()
        if own := [skew for _, each in driven for skew in each]:
            skews += own
            strengths.append(np.repeat(changes(times), [len(each) for _, each in driven], axis=1))
    check_hermitian(skews, np.hstack(strengths), assembler.tabulator.what)
    return OverARun(potential, drives, sorted(set(instants))[:: 1 + len(instants) // (_MOST_INSTANTS + 1)])


_Part = tuple[Operator, list[Skew]]


def _parts(
    assembler: Assembler, source: _Source, changes: _Changes, base: float
) -> tuple[_Part, list[_Part]]:
    """A source's share of H₀, and its O_k."""
    origin = changes.origin
    if not changes.is_driven:
        return assembler.unchecked(at_time(source.terms, base), bool(origin.imag.any())), []
    if isinstance(source, _Function) and source.rows == 1:
        nodes = (node for term in source.terms for tree in term.formulas for node in tree.walk())
        if any(node.kind == "number" and node.value == INFINITE for node in nodes):
            raise _wall_in_time(source)
        if not (values := source.values(np.append(changes.times, base), np.zeros(1, int))).imag.any():
            # Where a high step stands depends on its height, so it is placed at its greatest.
            peak = float(values.real.flat[np.abs(values).argmax()])
            changes.rescale(peak / changes.tables.real[0])
            operator, skews = source.operator(changes.tables[0])
            share = float(origin.real[0]) / peak
            own = [skew._replace(means=share * skew.means, size=abs(share) * skew.size) for skew in skews]
            return (Operator().plus(operator, share * (abs(share) > _MISSED)), own), [(operator, skews)]
    changes.rescale(np.abs(changes(changes.times)).max(axis=0))
    return source.at_rest(origin), [source.operator(table) for table in changes.tables]


def _without_constant(operator: Operator, assembler: Assembler, members: float) -> Operator:
    """With its constant shared among the particles, so that no method needs a rule of its own for it."""
    grids, share = assembler.tabulator.grids, operator.constant / members
    spread = Operator(one_body={name: np.full(grids[name].size, share) for name in assembler.masses if share})
    return replace(operator, constant=0.0).plus(spread)


def as_tabulated(terms: Sequence[Term], time: float) -> list[Term]:
    """The terms at one time of a run. A function of a position and the time keeps its point values."""
    found = []
    for term in terms:
        if own := term.at(time):
            moves = any(factor.has_time and factor.particles for factor in term.factors)
            found.append(SampledTerm(own.factors, own.text, own.tabulated) if moves else own)
    return found
