"""A few members of each large family, on which a formula is checked without writing out its sums."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from gpuicwf.formula.families import Family
from gpuicwf.formula.tokens import names_in
from gpuicwf.system.groups import Group
from gpuicwf.system.reader import Reader
from gpuicwf.system.terms import Term

# So many members of a group show whether a sum over its pairs is symmetric.
_ENOUGH = 3


def among_a_few(reader: Reader, given: Any, groups: Sequence[Group]) -> tuple[list[Term], set[str]]:
    """The terms among the first members of each family and group and any named ones, and the rest's names.

    The others enter the sums just as these do, unless a sum knows their order.
    """
    families = {name: family for name, family in reader.families.items() if family.size > 2 * _ENOUGH}
    if not families or (groups and any(map(_knows_the_order, _texts(given)))):
        return reader.terms(given), set()
    shown = {name for group in groups for name in group.names[:_ENOUGH]}
    shown |= {f"{name}{number + 1}" for name in families for number in range(_ENOUGH)}
    terms = _read(reader, given, families, shown)
    if named := set().union(*(term.particles for term in terms)) - shown:
        terms = _read(reader, given, families, shown := shown | named)
    return terms, {member for family in families.values() for member in family.members} - shown


def _read(reader: Reader, given: Any, families: Mapping[str, Family], shown: set[str]) -> list[Term]:
    numbers = {
        i: [k for k, member in enumerate(own.members, 1) if member in shown] for i, own in families.items()
    }
    return replace(reader, shown=numbers).terms(given)


def _texts(given: Any) -> Iterator[str]:
    if isinstance(given, list | tuple):
        yield from (text for part in given for text in _texts(part))
    elif isinstance(given, str):
        yield given


def _knows_the_order(text: str) -> bool:
    return any(".index" in name or name.lower().startswith("sum_neighbo") for name in names_in(text))
