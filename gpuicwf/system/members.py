"""A few members of each large family, which stand for all, so that a formula's sums are not written out."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from typing import Any

from gpuicwf.formula.families import Family, OrderedSummand, Summand
from gpuicwf.system.groups import Group
from gpuicwf.system.operator import Coupling, Operator
from gpuicwf.system.reader import Reader
from gpuicwf.system.terms import Factor, Term

# So many members of a group show whether a sum over its pairs is symmetric.
_ENOUGH = 3
# A group of more members is condensed, to at most so many.
_LARGE = 12


def among_a_few(reader: Reader, given: Any, groups: Sequence[Group]) -> tuple[list[Term], set[str]]:
    """The terms among the first members of each family and group and any named ones, and the rest's names.

    The others enter the sums just as these do, unless a sum knows their order.
    """
    families = {name: family for name, family in reader.families.items() if family.size > 2 * _ENOUGH}
    if not families:
        return reader.terms(given), set()
    shown = {name for group in groups for name in group.names[:_ENOUGH]}
    shown |= {f"{name}{number + 1}" for name in families for number in range(_ENOUGH)}
    terms = _read(reader, given, families, shown)
    grouped, marks = {name for group in groups for name in group.names}, _marks(terms)
    if any(isinstance(mark, OrderedSummand) and grouped & set(mark.text.split()) for mark in marks):
        return reader.terms(given), set()
    if named := set().union(*(term.particles for term in terms)) - shown:
        terms = _read(reader, given, families, shown := shown | named)
    return terms, {member for family in families.values() for member in family.members} - shown


@dataclass(frozen=True)
class Condensed:
    """Terms among a few members of each large group, whose sum has the mean of all in a symmetric state.

    Each entry of `standing` has some members that the formula does not name, and those they stand for.
    """

    terms: Sequence[Term]
    standing: Sequence[tuple[Sequence[str], Sequence[str]]]
    hidden: frozenset[str]
    has_named: bool

    @cached_property
    def _homes(self) -> dict[str, int]:
        return {name: number for number, (names, _) in enumerate(self.standing) for name in names}

    def _counts(self, names: Iterable[str]) -> Counter[int]:
        return Counter(self._homes[name] for name in set(names) if name in self._homes)

    def multiplicity(self, names: Iterable[str]) -> float:
        """For how many terms one in these particles stands."""
        each = ((self.standing[number], k) for number, k in self._counts(names).items())
        return math.prod(math.comb(len(every), k) / math.comb(len(few), k) for (few, every), k in each)

    def for_one(self, names: Collection[str]) -> float:
        """The same, as one member feels it."""
        return self.multiplicity(names) / max((self.multiplicity([name]) for name in names), default=1.0)

    def written_out(self, operator: Operator, order: Mapping[str, int]) -> Operator:
        """An operator among the few, for all the members. They get the mean of the few's terms."""
        written = Operator(operator.constant)
        for names, table in self._means({(i,): own for i, own in operator.one_body.items()}).items():
            written.one_body |= {name: table for (name,) in self._images(names)}
        for names, table in self._means(operator.pairs).items():
            turned = table.T
            for a, b in self._images(names):
                written.pairs |= {(a, b): table} if order[a] < order[b] else {(b, a): turned}
        shares, alike = defaultdict[Hashable, float](float), dict[Hashable, Coupling]()
        for term in operator.products:
            names = next(self._images(term.factors, few=True))
            key = names, *(own.direction(k) for own in term.factors.values() for k in range(term.rank))
            shares[key] += self._share(names)
            alike[key] = Coupling(dict(zip(names, term.factors.values(), strict=True)))
        for term, share in zip(alike.values(), shares.values(), strict=True):
            factors = term.scaled(share).factors
            for names in self._images(factors):
                each = sorted(zip(names, factors.values(), strict=True), key=lambda entry: order[entry[0]])
                written.products.append(Coupling(dict(each)))
        return written

    def _images(self, names: Collection[str], few: bool = False) -> Iterator[tuple[str, ...]]:
        """Each choice of members, or of the `few`, for which these particles stand. The first ones lead."""
        counts = self._counts(names)
        for chosen in product(*(combinations(self.standing[n][not few], k) for n, k in counts.items())):
            members = dict(zip(counts, map(iter, chosen), strict=True))
            yield tuple(next(members[self._homes[i]]) if i in self._homes else i for i in names)

    def _share(self, names: Iterable[str]) -> float:
        """One over the number of the few's terms that are like one in these particles."""
        return 1 / math.prod(math.comb(len(self.standing[n][0]), k) for n, k in self._counts(names).items())

    def _means(self, tables: Mapping[tuple[str, ...], Any]) -> dict[tuple[str, ...], Any]:
        """Those of like tables, under the names of the first members."""
        known, total = {id(table): table for table in tables.values()}, Operator()
        alike = Counter((next(self._images(names, few=True)), id(own)) for names, own in tables.items())
        for (names, key), count in alike.items():
            total = total.plus(Operator(pairs={names: known[key]}), count * self._share(names))
        return total.pairs

    @property
    def weighted(self) -> list[Term]:
        """The terms, each times the number that it stands for."""
        return [_times(term, self.multiplicity(_summed(term))) for term in self.terms]

    @property
    def exact(self) -> list[Term]:
        """Those terms of the whole formula that involve the few members alone."""
        return [
            _times(term, self.multiplicity(_summed(term)) / self.multiplicity(term.particles))
            for term in self.terms
        ]

    @property
    def suffices(self) -> bool:
        """Whether no term takes all the members, so that more of them would bring no new kind of term."""
        counts = (entry for term in self.terms for entry in self._counts(_summed(term)).items())
        return all(k < len(self.standing[number][0]) for number, k in counts)


def condensed(reader: Reader, given: Any, groups: Sequence[Group]) -> Condensed | None:
    """None if no group is large, or if the formula's sums have to be written out."""
    homes = {name: f"{name}1" for name, family in reader.families.items() if family.size > _LARGE}
    large = [group for group in groups if len(group.names) > _LARGE]
    grouped = {name for group in large for name in group.names}
    families = {name: reader.families[name] for name, first in homes.items() if first in grouped}
    members = {member for family in families.values() for member in family.members}
    if not (large := [group for group in large if members.issuperset(group.names)]):
        return None
    named = set().union(*(term.particles for term in _read(reader, given, families, set())))
    others = [[name for name in group.names if name not in named] for group in large]
    for count in (_ENOUGH, 5, _LARGE):
        hidden = frozenset(name for names in others for name in names[count:])
        terms = _read(reader, given, families, members - hidden)
        outermost = [node for term in terms for node in term.formulas if isinstance(node, Summand)]
        if len(outermost) < len(marks := list(_marks(terms))) or OrderedSummand in map(type, marks):
            return None
        standing = [(names[:count], names) for names in others]
        found = Condensed(terms, standing, hidden, bool(named & grouped))
        if found.suffices:
            return found
    return None


def _read(reader: Reader, given: Any, families: Mapping[str, Family], shown: set[str]) -> list[Term]:
    numbers = {
        i: [k for k, member in enumerate(own.members, 1) if member in shown] for i, own in families.items()
    }
    return replace(reader, shown=numbers).terms(given)


def _marks(terms: Iterable[Term]) -> Iterator[Summand]:
    nodes = (node for term in terms for tree in term.formulas for node in tree.walk())
    return (node for node in nodes if isinstance(node, Summand))


def _summed(term: Term) -> list[str]:
    """The members that its sums have chosen for a term."""
    return [name for mark in _marks([term]) for name in mark.text.split()]


def _times(term: Term, number: float) -> Term:
    return term if number == 1 else replace(term, factors=(*term.factors, Factor.of_number(number)))
