"""The text around a table's numbers: each column's heading, and the unit that it states.

A unit that can be tied to its column is used. Anything else that is or may be a unit is refused.
"""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.text import plain_signs, quoted
from gpuicwf.formula.units import DIMENSIONS, PURE, Dimension, Unit, meant_units, read_unit, same, unit_at

# Of a long text, so many lines are read at each end.
_MOST_LINES = 100
_LONGEST_LINE = 2000
_FIX = 'Give the unit of each column, as in units = ["angstrom", "eV"], with "au" for atomic units.'

_WORD = r"[^\W\d_]+"
_BRACKET = r"[(\[{<] *+((?:[^()\[\]{}<>]|\([^()]*\))*?) *+[)\]}>]"
_ATOMIC = re.compile(
    r"a\.? ?u\.?|at(omic|\.) ?(units?|u\.?)|a_?[0B]|E_h|m_?e|rad|1|-*|arb.*|(unit|dimension)less|none",
    re.IGNORECASE,
)
_INDEX = re.compile(r"|unnamed: 0|index|level_0", re.IGNORECASE)
# What a column's symbol usually measures.
_SYMBOLS = {
    "length": r"[xyzrRqd]\d*|(?i:position|distance|length|separation|coordinate)s?",
    "time": r"t|(?i:time)s?",
    "energy": r"[EVUW]\d*|(?i:energy|energies|potential)",
}
_QUANTITY = "|".join(_SYMBOLS.values())
# Divisors that only say in which kind of unit an energy is given, as in E/h (kHz).
_CONVERSION = re.compile(r"\s*/\s*\(?(h|hc|k_?[Bb]?|2 ?\*?(pi|π))\)?\s*$")
# What comes before a unit in a sentence, and a sentence that has one whether or not it is known.
_OPENING = r"(?:[(\[/]|\bin\s|\b[Uu]nits?(?: of)?\W+)"
_DECLARED = re.compile(
    r"(?:\b(?:energ|distance|length|position|time)\w*\s+(?:are\s+)?in\s|"
    r"\bunits?\s*(?:[:=]|of\s))\s*([^\s,;]+)"
    r"|\b(?:[xrEV]|position|distance|length|energy)\s*/\s*([^\s,;]+)",
    re.IGNORECASE,
)
# Units that are also words, or letters that are mostly something else.
_WORDS_TOO = ("as", "am", "us", "da", "ag", "mg", "cal", "mol", "ts", "gs")


class Heading(NamedTuple):
    """A column's `name` as written, and its cell in a row of `units` below the names."""

    name: str
    units: str | None = None


class Headings(NamedTuple):
    """The heading of each column, if a row has them, and the `other` lines of text."""

    columns: Sequence[Heading] = ()
    other: Sequence[str] = ()


def read_headings(above: list[str], below: list[str], separator: str, *counts: int) -> Headings:
    """The headings among the lines `above` the numbers. A row of them has one of these `counts` of cells."""
    above, below = _cleaned(above), _cleaned(below)
    rows = {k: cells for k in range(len(above))[-2:] if (cells := _split(above[k], separator, counts))}
    if not rows:
        return Headings((), above + below)
    *_, last = rows
    columns, used = [Heading(cell) for cell in rows[last]], [last]
    if len(rows) == 2 and _is_row_of_units(rows[last], rows[last - 1], separator in above[last]):
        columns, used = list(map(Heading, rows[last - 1], rows[last])), list(rows)
    return Headings(columns, [line for k, line in enumerate(above) if k not in used] + below)


def _cleaned(lines: list[str]) -> list[str]:
    """Without comment marks, and without lines that are blank or only a rule."""
    lines = lines[:_MOST_LINES] + lines[_MOST_LINES:][-_MOST_LINES:]
    plain = (
        re.sub("[ \xa0]{2,}", "  ", plain_signs(line[:_LONGEST_LINE])).replace("\xa0", " ") for line in lines
    )
    return [re.sub(r"^ *(?:[#%!@]+|//) *", "", line) for line in plain if re.search(r"[^\W_]", line)]


def _split(line: str, separator: str, counts: Sequence[int]) -> list[str] | None:
    """A line's cells, if it has one for each column. A comment may use another separator than the numbers."""
    label, line = re.split(r"(?i)^((?:(?:column|field|unit)s?\s*[:=]\s*)?)", line, maxsplit=1)[1:]
    for mark in (*(separator.strip(" ")), ";", "\t", "|", ",", r"\s{2,}", " "):
        # Not inside quotes or brackets.
        pattern = rf'"[^"]*"|{_BRACKET}|(?P<mark>{mark if len(mark) > 1 else re.escape(mark)})'
        text = line if mark == separator != " " else line.strip()
        cuts = [match.span() for match in re.finditer(pattern, text) if match["mark"]]
        ends = [0, *(end for cut in cuts for end in cut), len(text)]
        cells = [text[a:b].strip().strip('"').strip() for a, b in zip(ends[::2], ends[1::2], strict=True)]
        cells = _regrouped([cell for cell in cells if cell], counts) if mark == " " else cells
        # R and pandas leave out the index's heading.
        cells = ["", *cells] if separator == " " and len(cells) == counts[0] - 1 > 1 else cells
        if len(cells) in counts:
            are_units = label.lower().startswith("unit") and not _known(line.strip())
            return [f"({cell})" for cell in cells] if are_units else cells
    return None


def _regrouped(words: list[str], counts: Sequence[int]) -> list[str]:
    """Words joined into headings such as `R (Å)`, `E / kJ mol-1` or `x in nm`, unless each is one."""

    def is_unit(word: str) -> bool:
        return bool(re.fullmatch(_BRACKET, word)) or _is_plainly_a_unit(word)

    if len(words) in counts and all(map(is_unit, words)):
        return words
    cells: list[str] = []
    for word in words:
        continues = word == "in" or word[0] == "/" or is_unit(word) or word.startswith("mol")
        if cells and (continues or cells[-1].endswith(("/", " in"))):
            cells[-1] += f" {word}"
        else:
            cells.append(word)
    return cells


def _is_row_of_units(row: list[str], above: list[str], like_the_numbers: bool) -> bool:
    if row == above or len(row) != len(above) or sum(map(bool, above)) < min(2, len(above)):
        return False
    if any(re.fullmatch(_BRACKET, cell) or _is_plainly_a_unit(cell) for cell in row):
        return True
    # Below the name of a position or a time, short text that is not such a name itself.
    is_named = _usual_dimension(above[0]) in (DIMENSIONS["length"], DIMENSIONS["time"])
    is_short = all(len(cell.split()) < 3 for cell in row)
    return like_the_numbers and is_named and is_short and not _usual_dimension(row[0])


def _is_plainly_a_unit(text: str) -> bool:
    """Not a word, and not a symbol with or without its unit, as V and V/eV are."""
    is_symbol = re.match(r"[A-Za-z](?![\w.])", text) or text in ("as", "am", "us")
    return not is_symbol and _known(text) is not None


def _symbol(name: str) -> str:
    return re.split(r"[\s(\[{</,_]", name, maxsplit=1)[0]


def _usual_dimension(name: str) -> Dimension | None:
    """What a column of this name usually measures, as for E_tot or Bond length."""
    words = [_symbol(name), *(word for word in re.findall(_WORD, name) if len(word) > 3)]
    kinds = (kind for word in words for kind, pattern in _SYMBOLS.items() if re.fullmatch(pattern, word))
    return DIMENSIONS.get(next(kinds, ""))


def _known(text: str) -> Unit | None:
    """The unit as a heading may spell it, or None."""
    if _ATOMIC.fullmatch(text):
        return Unit("atomic units", 1.0, PURE) if text else None
    text = re.sub(r"^A(?![^\W\d])|(?<=[/ *])A(?![^\W\d])", "Å", re.sub(r"[${}]|\\(?=AA)A?", "", text))
    text = re.sub(r"(?i)^(angstrom|hartree|bohr)s$", r"\1", text.replace("AA", "Å").replace("\\A", "Å"))
    try:
        unit = read_unit(text)
    except InputError:
        return None
    # Chemists drop the mole, and a whole kilojoule is never meant. Nor is kT a kilotesla.
    return None if unit.text.lower() in ("kcal", "kj", "cal", "mol", "kt") else unit


def column_named(name: str, columns: Sequence[Heading]) -> int | None:
    """The one column with this heading: as written, in another case, or without its unit."""
    names, symbols = [column.name for column in columns], [_symbol(column.name) for column in columns]
    lower = [column.name.casefold() for column in columns]
    units = [column.units for column in columns]
    for keys, key in ((names, name), (lower, name.casefold()), (units, name), (symbols, name)):
        if key in keys:
            return keys.index(key) if keys.count(key) == 1 else None
    return None


def index_column(columns: Sequence[Heading], values: np.ndarray) -> bool:
    """Whether the first column only labels the rows, as the one that pandas writes does."""
    if len(columns) < 2 or not _INDEX.fullmatch(columns[0].name):
        return False
    first = values[:, 0].real
    # Before two energies it is the argument of both.
    if len(columns) > 2 and _usual_dimension(columns[1].name) == DIMENSIONS["energy"]:
        return False
    return bool((first == first.round()).all() and (first >= 0).all() and len(set(first)) == len(first))


def heading_units(
    headings: Headings, chosen: Sequence[int], count: int, file: str, note: Callable[[str], None]
) -> list[Unit | None]:
    """The `count` units that the headings state for the `chosen` columns, with None for atomic units."""
    columns = [headings.columns[index] for index in chosen] if headings.columns else []
    symbols = {_symbol(column.name) for column in headings.columns}
    found = [_unit_of(column, symbols, file, note) for column in columns] or [None] * count
    units = [unit if unit and unit.size != 1 else None for unit in found]
    if len(found) > count and len({unit and unit.size for unit in units}) > 1:
        raise InputError(
            f"The columns of {file} are values of one function, and differ in their units. {_FIX}"
        )
    if None in found:
        if stated := next(filter(None, units), None):
            bare = columns[found.index(None)].name
            raise InputError(
                f"The heading of {file} mentions {stated.text}, and no unit for {quoted(bare)}. {_FIX}"
            )
        _check_prose(headings.other, symbols, file, note)
    if any(units):
        listed = " and ".join(unit.text for unit in found[:count] if unit)
        note(f"{file} is read in {listed}, as its headings say.")
    return units[:count]


def _unit_of(
    column: Heading, symbols: Collection[str], file: str, note: Callable[[str], None]
) -> Unit | None:
    """The unit in a heading, or None if it has none. Raises if it has one that is not known."""
    name = column.name if re.search(_WORD, column.name) else ""
    for match in reversed(list(re.finditer(_BRACKET, name))):
        if _are_arguments(match, symbols):
            name = name[: match.start()] + name[match.end() :]
    cell = re.sub(rf"^{_BRACKET}$", r"\1", column.units or "")
    rest, text = (name, cell) if cell else _unit_text(name.strip())
    unit, rest = _known(text.removeprefix("in ")), _CONVERSION.sub("", rest)
    if text and unit is None:
        meant = meant_units(text[:80])
        hint = f" Did you mean {meant[0]}?" if len(meant) == 1 and _known(meant[0]) else ""
        raise InputError(
            f"In {file}, the heading {quoted(column.name)} has the unknown unit {quoted(text)}.{hint} {_FIX}"
        )
    # A factor, or a second unit.
    if re.search(r"[*×^]\s*10|10\s*[*^]|[\s*]x?\s*10\b|\b1e|1000|/\s*\d", rest) or (
        unit and cell and _differs(rest, unit)
    ):
        raise InputError(
            f"In {file}, the heading {quoted(column.name)} has a factor or a second unit. {_FIX}"
        )
    if unit is None:
        _check_prose([rest], symbols, file, note)
        if re.search(rf"[\s_.,-]{_WORD}$", rest) and not _INDEX.fullmatch(rest):
            note(f"The heading {quoted(column.name)} in {file} has no known unit, so it is in atomic units.")
    return unit


def _differs(name: str, unit: Unit) -> bool:
    own = _known(_unit_text(name)[1])
    return own is not None and own.size != unit.size


def _are_arguments(bracket: re.Match[str], symbols: Collection[str]) -> bool:
    """Whether a bracket is as in V(x), psi(x, 0) or Re(psi)."""
    if bracket.string[: bracket.start()].strip().lower() in ("re", "im", "real", "imag", "abs"):
        return True
    parts = [part.strip() for part in bracket[1].split(",")]
    variable = r"([xyzrRtqQρθφ]|rho|theta|phi)(_?\d+|')?(\s*=.*)?|\d+"
    others = set(symbols) - {_symbol(bracket.string), ""}
    named = all((part in others and len(part) == 1) or re.fullmatch(variable, part) for part in parts)
    return bracket[0][0] in "([" and (named or all(part in others and not _known(part) for part in parts))


def _unit_text(name: str) -> tuple[str, str]:
    """A heading's quantity, and what stands in the place of its unit."""
    if _is_plainly_a_unit(name):
        return "", name
    if re.fullmatch(r"d\w+\s*/\s*d\w+", name):
        return name, ""
    if match := re.fullmatch(rf"(.*?)\s*/?\s*{_BRACKET}", name):
        return match[1], match[2]
    # The earliest place from which all is a unit: E_kJ_per_mol, or E in kcal/mol.
    for cut in re.finditer(r"[\s_.,:/-]+(?:in[\s_]+)?", name):
        text = re.sub(r"[_.](?=mol)|_per_", "/", name[cut.end() :]).rstrip(".") if cut.start() else ""
        usual, unit = _usual_dimension(name), _known(text)
        if unit is None or text == "1":
            continue
        is_subscript = cut.group() == "_" and len(text) <= 2 and text not in ("Å", "eV", "nm", "fs", "au")
        if not is_subscript or (len(text) == 2 and usual and same(usual, unit.dimension)):
            return name[: cut.start()], text
        if usual and same(usual, unit.dimension):
            # x_m may be a position in metres or the m-th position.
            return name, f"_{text}"
    match = re.fullmatch(r"(.*?)(?:\s*[/,:]\s*|[\s_]in[\s_]+)(.+)", name)
    return (match[1], match[2]) if match else (name, "")


def _check_prose(
    lines: Sequence[str], symbols: Collection[str], file: str, note: Callable[[str], None]
) -> None:
    """Refuse a unit that a title or comment gives for the table, since it is tied to no column."""
    for line in lines:
        for word, is_amount in _mentions(line, symbols):
            if not is_amount:
                raise InputError(f"The text in {file} mentions {word}, in {quoted(line.strip())}. {_FIX}")
            note(f"{file} is read in atomic units, although its text mentions {word}.")


def _mentions(line: str, symbols: Collection[str]) -> Iterator[tuple[str, bool]]:
    """What is or may be a unit other than an atomic one, and whether it is just an amount, as in 300 K."""
    for match in re.finditer(rf"cm\W{{0,2}}-1|{_WORD}", line):
        word, before, after = match.group(), line[: match.start()], line[match.end() :]
        unit = _known(word) or unit_at(word, 0)
        is_misspelt = unit is None and len(word) > 4 and any(map(_known, meant_units(word)))
        if not is_misspelt and (unit is None or unit.size == 1 or word in symbols):
            continue
        is_hour = word.lower() == "pm" and re.search(r"(?:at |:)\d+ ?$", before)
        is_plain = word == "Å" or (len(word) > 1 and word.lower() not in _WORDS_TOO and not is_hour)
        is_plain |= word in ("A", "J", "K") and bool(re.search(rf"(?<!\w)(?:{_QUANTITY})[\s:_]+$", before))
        if is_plain or (re.search(rf"{_OPENING}\s*$", before) and re.match(r"\s*($|[)\],;./]|and )", after)):
            is_amount = re.search(r"\d\s*$", before) and not re.search(rf"{_OPENING}[\d\s.e^*+-]+$", before)
            # A step or a range shows the unit of the table's arguments.
            is_step = unit and any(same(unit.dimension, DIMENSIONS[kind]) for kind in ("length", "time"))
            yield word, bool(is_amount and not is_step)
    for match in re.finditer(rf"(?<!\w)(?:{_QUANTITY})\s*{_BRACKET}", line):
        bracket = re.search(_BRACKET, match.group())
        if bracket and not _are_arguments(bracket, symbols) and _is_not_atomic(bracket[1]):
            yield bracket[1], False
    for word in map("".join, _DECLARED.findall(line)):
        if word.lower() not in ("atomic", "the", "a", "an") and _is_not_atomic(word.rstrip(".")):
            yield word, False


def _is_not_atomic(text: str) -> bool:
    unit = _known(text)
    return unit is None or unit.size != 1
