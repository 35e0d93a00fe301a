"""TOML as people type it, to TOML as the standard has it. Lines keep their numbers."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from gpuicwf.errors import InputError
from gpuicwf.formula.text import NUMBER, as_python, plain_signs

DEEPEST = 16

_PIECE = re.compile(
    r"(?P<comment>#[^\n]*)"
    r'|(?P<text>"""(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5}|\\?\Z)' + r"|'''.*?(?:'{3,5}|\Z)"
    r"""|"(?:[^"\\\n]|\\[^\n])*+"?|'[^'\n]*'?)"""
    r'|(?P<curly>[“”„][^“”"\n]*[“”"]?|‘[^’\n]*’?)'
    r"|(?P<space>[^\S\n]+|[\u200b-\u200f\u2060]+)"
    r"""|(?P<word>[^\s#"'“”„‘=,\[\]{}]+)"""
    r"|(?P<mark>.)",
    re.DOTALL,
)
_SIGNED_NUMBER = re.compile(rf"[+-]?{NUMBER}")
_TOML_NUMBER = re.compile(r"[+-]?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?")
Path = tuple[str, ...]

# The tables whose keys belong to the job format. A * stands for a name of the user's.
_FORMAT_TABLES = "hamiltonian method output task task.populations particles.* parameters.* task.initial.*"
_CHOICES = ("kind", "products", "route", "velocities", "statistics", "interpolation", "initial")


class Piece(NamedTuple):
    kind: str
    text: str
    line: int
    is_value: bool


def standard_toml(text: str, name: str) -> tuple[str, str]:
    """The repaired text, and a twin of it in which every text value is the number of its first line."""
    pieces = [(piece, _repaired(piece)) for piece in _pieces(text, name)]
    twin = [
        str(piece.line + repaired.startswith(('"""\n', "'''\n")))
        if piece.is_value and piece.kind in ("text", "curly")
        else repaired
        for piece, repaired in pieces
    ]
    return "".join(repaired for _, repaired in pieces), "".join(twin)


def _pieces(text: str, name: str) -> Iterator[Piece]:
    line, is_value, dots = 1, False, 0
    opened: list[str] = []
    for match in _PIECE.finditer(text):
        kind, piece = str(match.lastgroup), match.group()
        yield Piece(kind, piece, line, is_value)
        dots = 0 if is_value or piece == "\n" else dots + (kind == "word") * piece.count(".")
        if piece == "=":
            is_value = True
        elif piece in ("[", "{") and is_value:
            opened.append(piece)
            is_value = piece == "["
        elif piece in ("]", "}") and opened:
            opened.pop()
            is_value = True
        elif piece == "," and opened:
            is_value = opened[-1] == "["
        elif piece == "\n" and not opened:
            is_value = False
        if max(len(opened), dots) > DEEPEST:
            raise InputError(f"{name}, line {line}: lists or tables are nested over {DEEPEST} deep.")
        line += piece.count("\n")


def _repaired(piece: Piece) -> str:
    text = piece.text
    if piece.kind == "comment":
        return ""
    if piece.kind == "space":
        return " "
    if piece.kind == "curly" and re.fullmatch(r'.[^"\\]*[“”"’]', text):
        # The spaces keep it from joining a straight quote beside it.
        return f' "{text[1:-1]}" '
    if piece.kind == "word" and piece.is_value:
        return _plain_value(text)
    if piece.kind == "word" and not text.isascii():
        # Names such as ω need quotes in TOML.
        return ".".join(part if part.isascii() else f"'{part}'" for part in text.split("."))
    return text


def _plain_value(text: str) -> str:
    if text.lower() in ("true", "false"):
        return text.lower()
    number = plain_signs(text)
    if not _SIGNED_NUMBER.fullmatch(number):
        return text
    if _TOML_NUMBER.fullmatch(number):
        return number
    # A leading zero, as in [0,05, 1], is more often the tail of a decimal comma than a whole number.
    return text if number.lstrip("+-").isdigit() else repr(float(as_python(number)))


def folded(value: Any, path: Path = ()) -> Any:
    """The value that stands at `path` in a job, with standard spellings."""
    if isinstance(value, dict):
        table: dict[str, Any] = {}
        for given, inner in value.items():
            key = folded_key(given, path)
            inner = folded(inner, (*path, key))
            table[key] = _merged(table[key], inner, (*path, key)) if key in table else inner
        return table
    is_choice = isinstance(value, str) and path[-1] in _CHOICES and _has_format_keys(path[:-1])
    return plain_signs(value).strip().lower() if is_choice else value


def folded_key(key: str, parent: Path) -> str:
    return key.strip().lower().replace("-", "_") if _has_format_keys(parent) else key


def _has_format_keys(path: Path) -> bool:
    return not path or any(".".join(p) in _FORMAT_TABLES.split() for p in (path, (*path[:-1], "*")))


def _merged(first: Any, second: Any, path: Path) -> Any:
    """[Particles.a] and [particles.b] are parts of one table."""
    if not isinstance(first, dict) or not isinstance(second, dict):
        raise InputError(f"{'.'.join(path)!r} is given twice, in different letter case. Remove one.")
    both = {key: _merged(first[key], second[key], (*path, key)) for key in second if key in first}
    return first | second | both
