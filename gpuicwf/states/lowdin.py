"""Löwdin's rules: what the particles that a term leaves alone contribute to its matrix elements."""

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence

from gpuicwf.backend import Array, Backend
from gpuicwf.backend.tensors import joined
from gpuicwf.errors import InputError
from gpuicwf.system.groups import Group

_MOST_BOSONS = 11

# The kets' slices that a term's particles are paired with, and the factors [bra, ket] of the weight.
Pairing = tuple[tuple[str, ...], list[Array]]


def parity(order: Sequence[int]) -> int:
    """0 if an even number of swaps sorts it, else 1."""
    return sum(a > b for a, b in itertools.combinations(order, 2)) % 2


def check_permanents(groups: Sequence[Group]) -> None:
    for names, sign in groups:
        if sign > 0 and len(names) > _MOST_BOSONS:
            raise InputError(
                f"A permanent of {len(names)} bosons takes too long: its cost doubles with each. "
                f"Keep a symmetric group to {_MOST_BOSONS} particles."
            )


class Overlaps:
    """Overlaps [bra, ket] of products, determinants and permanents, from slices in common bases.

    An operator that is symmetric within each group needs only the kets exchanged. A lone particle is paired
    with its own slice, and a member of a group with each member's, weighted by a minor of their overlaps.
    """

    def __init__(
        self, backend: Backend, species: Sequence[Group], bras: Mapping[str, Array], kets: Mapping[str, Array]
    ) -> None:
        self.backend, self.species, self._bras, self._kets = backend, species, bras, kets
        self._shape = len(bras[species[0].names[0]]), len(kets[species[0].names[0]])
        self._group_of = {name: k for k, (names, _) in enumerate(species) for name in names}
        check_permanents(species)
        self._grams: dict[int, Array] = {}
        self._minors: dict[tuple[int, int], Array] = {}

    def renew(self, name: str, bras: Array) -> None:
        """Replace one particle's bras."""
        self._bras, group = {**self._bras, name: bras}, self._group_of[name]
        self._grams.pop(group, None)
        self._minors = {key: minors for key, minors in self._minors.items() if key[0] != group}

    def whole(self) -> Array:
        """The overlap matrix S (Eq. 13)."""
        return self.backend.product(
            functools.reduce(self._times, map(self._factor, range(len(self.species))))
        )

    def pairings(self, terms: Sequence[Sequence[str]]) -> Iterator[tuple[int, Iterator[Pairing]]]:
        """Yields each term's index and pairings, in an order that shares work. A term lists its particles."""
        touched = [sorted({self._group_of[name] for name in names}) for names in terms]
        order = sorted(range(len(terms)), key=touched.__getitem__)
        always = set.intersection(*map(set, touched)) if terms else set()
        factors = [[] if k in always else self._factor(k) for k in range(len(self.species))]
        for index, rest in zip(order, self._spectators(factors, [touched[k] for k in order]), strict=True):
            yield index, self._pairings(terms[index], touched[index], rest)

    def _pairings(self, names: Sequence[str], groups: Sequence[int], rest: list[Array]) -> Iterator[Pairing]:
        choices = [self._choices(k, [i for i in names if self._group_of[i] == k]) for k in groups]
        for chosen in itertools.product(*choices):
            met = {bra: ket for partners, _, _ in chosen for bra, ket in partners.items()}
            weight = [*(minor for _, minor, _ in chosen if minor is not None), *rest]
            if sum(odd for _, _, odd in chosen) % 2:
                weight.append(-1.0 if weight else self.backend.xp.full(self._shape, -1.0))
            yield tuple(met[name] for name in names), weight

    def _choices(self, group: int, names: Sequence[str]) -> list[tuple[dict[str, str], Array | None, int]]:
        """Within one group: the kets that `names` meet, the minor that is left, and whether to negate it."""
        members, sign = self.species[group]
        places = {c: k for k, c in enumerate(itertools.combinations(range(len(members)), len(names)))}
        rows, choices = [members.index(name) for name in names], []
        for columns in itertools.permutations(range(len(members)), len(names)):
            at = places[tuple(sorted(rows))], places[tuple(sorted(columns))]
            minor = None if len(names) == len(members) else self._minors_of(group, len(names))[at]
            partners = {name: members[k] for name, k in zip(names, columns, strict=True)}
            choices.append((partners, minor, (parity(rows) + parity(columns)) * (sign < 0)))
        return choices

    def _factor(self, group: int) -> list[Array]:
        alone = len(self.species[group].names) == 1
        return [(self._grams_of(group) if alone else self._minors_of(group, 0))[0, 0]]

    def _grams_of(self, group: int) -> Array:
        if group not in self._grams:
            names = self.species[group].names
            grams = [self.backend.brackets(self._bras[i], self._kets[j]) for i in names for j in names]
            self._grams[group] = joined(self.backend, grams).reshape(len(names), len(names), *self._shape)
        return self._grams[group]

    def _minors_of(self, group: int, order: int) -> Array:
        if (group, order) not in self._minors:
            grams, sign = self._grams_of(group), self.species[group].sign
            found = self.backend.fused.minors(grams.reshape(*grams.shape[:2], -1), order, sign)
            self._minors[group, order] = found.reshape(*found.shape[:2], *self._shape)
        return self._minors[group, order]

    def _spectators(
        self, factors: list[list[Array]], terms: Sequence[Sequence[int]]
    ) -> Iterator[list[Array]]:
        """For each term, the factors of the product over the groups that it does not list.

        Sorted terms share running products, so N particles' pair terms take N² passes and not N³.
        """
        after: list[list[Array]] = [[] for _ in factors]
        for k in range(len(factors) - 1, min((term[-1] for term in terms), default=len(factors)), -1):
            after[k - 1] = self._times(after[k], factors[k])
        # before[k] is the product over the first k factors, less those in `skipped`.
        before: list[list[Array]] = [[]]
        skipped: set[int] = set()
        for *others, last in terms:
            del before[min(skipped ^ set(others), default=len(factors)) + 1 :]
            skipped = set(others)
            for k in range(len(before) - 1, last):
                before.append(before[k] if k in skipped else self._times(before[k], factors[k]))
            yield self._times(before[last], after[last])

    def _times(self, first: Sequence[Array], second: Sequence[Array]) -> list[Array]:
        both = [*first, *second]
        return both if len(both) <= self.backend.gathered else [self.backend.product(both)]
