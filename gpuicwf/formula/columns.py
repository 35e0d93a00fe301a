"""Reading a table from text: its separator, headings and rows, and numbers with a decimal point or comma."""

import csv
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpuicwf.errors import InputError
from gpuicwf.formula.headings import Headings, read_headings
from gpuicwf.formula.text import NUMBER, as_python, plain_signs, quoted

MOST_LINES = 1_000_000
MOST_CELLS = 3_000_000
_LONGEST_LINE = 100_000
_LONGEST_NUMBER = 100

# A space stands for any run of white space. Of two that serve equally well, the earlier is taken.
_SEPARATORS = ";|\t ,"
_COMMENT = re.compile(r'#(?![A-Z/0]+[!?]|N/A)|^\s*(?:[%!@]|//)|^"#')
_SAMPLED_LINES = 50
_SAMPLED_CHARACTERS = 2000

_EXPONENT = r"(?:[eEdD][+-]?[0-9]+)?"
# Thousands separators that cannot be decimal marks.
_SPACERS = "\u00a0\u202f\u2009'"
_PLAIN = re.compile(rf"[+-]?{NUMBER}")
_WITH_COMMA = re.compile(rf"[+-]?[0-9]*,[0-9]+{_EXPONENT}")
_GROUPED = re.compile(
    rf"[+-]?[1-9][0-9]{{0,2}}([.,{_SPACERS}])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:(?!\1)[.,][0-9]+)?"
)
_COMPLEX = re.compile(rf"\(?((?:[+-]?{NUMBER}[+-]|[+-]?){NUMBER})[ij]\)?")
# Fortran drops the E before an exponent of three digits.
_WIDE_EXPONENT = re.compile(r"([+-]?[0-9]*\.[0-9]+)([+-][0-9]{3})")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_FORMS = (_PLAIN, _WITH_COMMA, _GROUPED, _COMPLEX, _WIDE_EXPONENT)

# The file and line of the cell with a given index, for messages.
_Place = Callable[[int], str]


class Columns(NamedTuple):
    """A table: `values` (rows, columns), NaN in a column of text, and the text around the numbers."""

    values: np.ndarray
    headings: Headings


class _Row(NamedTuple):
    line: int
    cells: list[str]
    # Which cells are numbers, up to the last that is.
    pattern: tuple[bool, ...]


def read_columns(text: str, name: str, decimal: str | None = None) -> Columns:
    if text.count("\n") > MOST_LINES:
        raise InputError(f"{name} has over {MOST_LINES} lines, which is the limit. Save it as .npy.")
    lines = text.split("\n")
    contents = {}
    for number, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{name}, line {number}: over {_LONGEST_LINE} characters. Save it as .npy.")
        if (content := _COMMENT.split(plain_signs(line), maxsplit=1)[0]).strip(_SEPARATORS + '"\xa0'):
            contents[number] = content
    separator = _separator(list(contents.values()))
    rows = _rows(contents, separator, name)
    # pandas numbers the columns that have no names, after an empty cell above its index.
    if rows and len(rows[0].cells) > 1 and rows[0].cells == ["", *map(str, range(len(rows[0].cells) - 1))]:
        rows = rows if len(rows) > 1 and not rows[1].cells[0] else rows[1:]
    patterns = Counter(row.pattern for row in rows if row.pattern)
    if not patterns:
        raise InputError(f"{name} has no rows of numbers. Give columns that commas or spaces separate.")
    usual = max(patterns, key=lambda pattern: (patterns[pattern], sum(pattern)))
    data = _data(rows, usual, name, lines)
    values = np.full((len(data), len(usual)), np.nan)
    cells = [cell for row in data for cell, numeric in zip(row.cells, usual, strict=False) if numeric]
    numbers = _numbers(cells, decimal, separator, lambda k: f"{name}, line {data[k // sum(usual)].line}")
    values = values.astype(numbers.dtype)
    values[:, list(usual)] = numbers.reshape(len(data), -1)
    filled = next((k for k, numeric in enumerate(usual) if numeric or data[0].cells[k]), 0)
    above, below = lines[: data[0].line - 1], lines[data[-1].line :]
    headings = read_headings(above, below, separator, len(data[0].cells), len(usual))
    return Columns(values[:, filled:], headings._replace(columns=headings.columns[filled:]))


def _cells(line: str, separator: str) -> list[str]:
    if '"' in line:
        line = " ".join(line.split()) if separator == " " else line
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))
    else:
        cells = line.split(None if separator == " " else separator)
    return [cell.strip() for cell in cells]


def _separator(lines: list[str]) -> str:
    """The separator that finds most numbers in rows of one pattern. A comma, being ambiguous, loses ties."""
    sample = [line[:_SAMPLED_CHARACTERS] for line in lines[:: max(1, len(lines) // _SAMPLED_LINES)]]

    def found(separator: str) -> int:
        rows = [_cells(line, separator) for line in sample]
        patterns = Counter(_pattern(cells) for cells in rows if len(cells) > 1 or separator == " ")
        return max((sum(pattern) * count for pattern, count in patterns.items()), default=0)

    return max(_SEPARATORS, key=found)


def _pattern(cells: list[str]) -> tuple[bool, ...]:
    pattern = list(map(_is_numeral, cells))
    while pattern and not pattern[-1]:
        pattern.pop()
    return tuple(pattern)


def _rows(contents: dict[int, str], separator: str, name: str) -> list[_Row]:
    rows, count = [], 0
    for number, content in contents.items():
        cells = _cells(content, separator)
        if (count := count + len(cells)) > MOST_CELLS:
            raise InputError(f"{name} has over {MOST_CELLS} cells, which is the limit. Save it as .npy.")
        rows.append(_Row(number, cells, _pattern(cells)))
    return rows


def _data(rows: list[_Row], usual: tuple[bool, ...], name: str, lines: list[str]) -> list[_Row]:
    """The rows of the `usual` pattern. Text may stand above and below them; a damaged row is an error."""
    data = [row for row in rows if row.pattern == usual]
    titles = {tuple(row.cells) for row in rows if row.line < data[0].line}
    for row in rows:
        if row.pattern == usual or (row.line > data[0].line and tuple(row.cells) in titles):
            continue
        inside = data[0].line < row.line < data[-1].line
        # A lone number above the rest is the count of rows, which many programs write.
        is_count = row.line < data[0].line and len(row.cells) == 1 and row.cells[0].isdigit()
        resembles = row.pattern and (len(row.cells) == len(data[0].cells) or all(row.pattern))
        if inside or (resembles and not is_count and not _is_prose(row)):
            raise InputError(
                f"{name}, line {row.line}: {quoted(lines[row.line - 1].strip())} is not a row of "
                f"{sum(usual)} finite number(s) like the others. Correct it, or start the line with #."
            )
    return data


def _is_prose(row: _Row) -> bool:
    """Whether a row is text such as "Run 3": whole numbers, and a word that is no damaged number."""
    words = [cell.lower() for cell in row.cells if re.match(r"[^\W\d]{3}", cell)]
    if any(re.match(r"[+-]?[.,]?\d", cell) and not cell.isdigit() for cell in row.cells):
        return False
    return any(word not in ("nan", "inf", "infinity", "null", "none") for word in words)


def _is_numeral(cell: str) -> bool:
    return len(cell) <= _LONGEST_NUMBER and any(form.fullmatch(cell) for form in _FORMS)


def _numbers(cells: list[str], decimal: str | None, separator: str, place: _Place) -> np.ndarray:
    """The cells' values. `decimal` is the decimal mark if the user gave it, and is otherwise inferred."""
    mark = decimal or _decimal_mark(cells, separator, place)
    other = "." if mark == "," else ","
    numbers = []
    for index, cell in enumerate(cells):
        if other in cell and (_mark_in(cell) == other or (not decimal and _AMBIGUOUS.fullmatch(cell))):
            raise InputError(
                f"{place(index)}: {quoted(cell)} has `{other}`, where the table's decimal mark is `{mark}`. "
                f'Use one mark throughout, or if `{other}` marks thousands, give decimal = "{mark}".'
            )
        if cell.count(mark) > 1 and not _COMPLEX.fullmatch(cell):
            raise InputError(f"{place(index)}: {quoted(cell)} has two decimal marks. Correct it.")
        numbers.append(_number(cell if _PLAIN.fullmatch(cell) and mark == "." else _standard(cell, other)))
    values = np.array(numbers)
    if (huge := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(f"{place(huge[0])}: {quoted(cells[huge[0]])} is beyond 1e308. Correct it.")
    return values


def _decimal_mark(cells: list[str], separator: str, place: _Place) -> str:
    if mark := next(filter(None, map(_mark_in, cells)), None):
        return mark
    ambiguous = next((index for index, cell in enumerate(cells) if "," in cell), None)
    if ambiguous is not None and separator != ";":
        raise InputError(
            f"{place(ambiguous)}: the comma in {quoted(cells[ambiguous])} could mark decimals or thousands. "
            'Give decimal = "," or decimal = ".".'
        )
    return "." if ambiguous is None else ","


def _mark_in(cell: str) -> str | None:
    """The decimal mark that this cell proves. 1,500 proves none, while 0,500 and 1.000.000 prove a comma."""
    marks = re.findall("[.,]", cell)
    if not marks or _AMBIGUOUS.fullmatch(cell):
        return None
    only_thousands = len(marks) > 1 and len(set(marks)) == 1 and _GROUPED.fullmatch(cell)
    return ("," if marks[0] == "." else ".") if only_thousands else marks[-1]


def _standard(cell: str, thousands: str) -> str:
    return _WIDE_EXPONENT.sub(r"\1e\2", re.sub(f"[{thousands}{_SPACERS}]", "", cell).replace(",", "."))


def _number(text: str) -> complex:
    text = as_python(text)
    return complex(text.replace("i", "j").strip("()")) if text[-1] in "ij)" else float(text)
