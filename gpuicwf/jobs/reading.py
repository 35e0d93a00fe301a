"""A job file as nested dictionaries: parsing, repair of common typing mistakes, and checks on its keys."""

import datetime
import inspect
import math
import re
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from gpuicwf.errors import InputError, shown, unknown
from gpuicwf.formula.text import NUMBER, Source, Sourced, as_python, decoded, plain_signs, quoted, read_bytes

LARGEST_JOB = 2**20

_PLACE = re.compile(r"(?P<problem>.*) \(at (?:line (?P<line>\d+), column \d+|end of document)\)", re.DOTALL)
_ASSIGNMENT = re.compile(r"\s*[\w.-]+\s*=")
# Left over from copying a job out of a manual.
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_DECIMAL_COMMA = re.compile(r"=\s*\S?[0-9.]+,[0-9]|[0-9],0[0-9]")
DEEPEST = 16

_TOKEN = re.compile(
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

# The tables whose keys belong to the job format. A * stands for a name of the user's.
_FORMAT_TABLES = """hamiltonian method output task task.populations task.orbitals task.harmonics task.flux
    task.autocorrelation particles.* parameters.* task.initial.*"""
_CHOICES = ("kind", "products", "route", "velocities", "statistics", "interpolation", "initial")

# The keys that lead from the top of a job to a value.
Keys = tuple[str, ...]


def read_tables(path: Path) -> dict[str, Any]:
    """The tables of a job file. Each text value knows its file and line."""
    content = read_bytes(path, "job file", LARGEST_JOB, "`gpuicwf example NAME` writes one to start from.")
    text, assumed_encoding = decoded(content, f"The job file {path}")
    text = _CODE_FENCE.sub("", text)
    standard, lines = standard_toml(text, str(path))
    try:
        tables = tomllib.loads(standard)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(path, text, str(error), assumed_encoding) from None
    except ValueError:
        raise InputError(f"{path} has a whole number of thousands of digits. Shorten it.") from None
    return folded(_sourced(tables, tomllib.loads(lines), Source(path, assumed_encoding)))


def _sourced(value: Any, line: Any, source: Source) -> Any:
    if isinstance(value, dict):
        return {key: _sourced(inner, line[key], source) for key, inner in value.items()}
    if isinstance(value, list):
        return [_sourced(inner, own, source) for inner, own in zip(value, line, strict=True)]
    return Sourced.of(value, source, line) if isinstance(value, str) else value


def _syntax_error(path: Path, text: str, message: str, assumed_encoding: str | None) -> InputError:
    place = _PLACE.fullmatch(message)
    if place is None:
        return InputError(f"{path} is not valid TOML: {message}.")
    lines = text.split("\n")
    if place["line"] is None:
        last = len(text.rstrip().split("\n"))
        return InputError(
            f"{path}, line {last}: not valid TOML ({place['problem']} at the end of the file). "
            "Look for a missing value, or a quote or bracket left open."
        )
    line = lines[int(place["line"]) - 1].strip()
    fix = _fix(place["problem"], line)
    if assumed_encoding and not line.isascii():
        fix += f" The file is not UTF-8, and was read as {assumed_encoding}. Save it as UTF-8."
    return InputError(
        f"{path}, line {place['line']}: not valid TOML ({place['problem']}) in {quoted(line)}.{fix}"
    )


def _fix(problem: str, line: str) -> str:
    if _DECIMAL_COMMA.search(line):
        return " A number cannot have a comma. Write 0.5 for a half and 1000 for a thousand."
    if "\\" in line:
        return " Write / between the folders of a path."
    if _ASSIGNMENT.match(line) and re.match("Invalid value|Expected newline|Unclosed array", problem):
        return ' Text, formulas and numbers with units go in quotes, as in "20 fs".'
    return ""


def standard_toml(text: str, name: str) -> tuple[str, str]:
    """The text as standard TOML, and a copy in which each text value is replaced by its line number."""
    tokens = [(token, _repaired(token)) for token in _tokens(text, name)]
    numbered = [
        str(token.line + repaired.startswith(('"""\n', "'''\n")))
        if token.is_value and token.kind in ("text", "curly")
        else repaired
        for token, repaired in tokens
    ]
    return "".join(repaired for _, repaired in tokens), "".join(numbered)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int
    is_value: bool


def _tokens(text: str, name: str) -> Iterator[_Token]:
    line, is_value, dots = 1, False, 0
    opened: list[str] = []
    for match in _TOKEN.finditer(text):
        kind, token = str(match.lastgroup), match.group()
        yield _Token(kind, token, line, is_value)
        dots = 0 if is_value or token == "\n" else dots + (kind == "word") * token.count(".")
        if token == "=":
            is_value = True
        elif token in ("[", "{") and is_value:
            opened.append(token)
            is_value = token == "["
        elif token in ("]", "}") and opened:
            opened.pop()
            is_value = True
        elif token == "," and opened:
            is_value = opened[-1] == "["
        elif token == "\n" and not opened:
            is_value = False
        if max(len(opened), dots) > DEEPEST:
            raise InputError(f"{name}, line {line}: lists or tables are nested over {DEEPEST} deep.")
        line += token.count("\n")


def _repaired(token: _Token) -> str:
    text = token.text
    if token.kind == "comment":
        return ""
    if token.kind == "space":
        return " "
    if token.kind == "curly" and re.fullmatch(r'.[^"\\]*[“”"’]', text):
        # The spaces keep it from joining a straight quote beside it.
        return f' "{text[1:-1]}" '
    if token.kind == "word" and token.is_value:
        return _plain_value(text)
    if token.kind == "word" and not text.isascii():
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


def folded(value: Any, path: Keys = ()) -> Any:
    """The value at `path` in a job, with the format's own keys and choices in their standard spelling."""
    if isinstance(value, dict):
        table: dict[str, Any] = {}
        for given, inner in value.items():
            key = _folded_key(given, path)
            inner = folded(inner, (*path, key))
            table[key] = _merged(table[key], inner, (*path, key)) if key in table else inner
        return table
    if len(path) == 2 and path[0] == "parameters" and value == math.inf:
        # As text, which a result's JSON record can hold.
        return "inf"
    is_choice = isinstance(value, str) and path[-1] in _CHOICES and _has_format_keys(path[:-1])
    return plain_signs(value).strip().lower() if is_choice else value


def folded_keys(parts: Iterable[str]) -> Keys:
    keys: Keys = ()
    for part in parts:
        keys += (_folded_key(part, keys),)
    return keys


def _folded_key(key: str, parent: Keys) -> str:
    return key.strip().lower().replace("-", "_") if _has_format_keys(parent) else key


def _has_format_keys(path: Keys) -> bool:
    if len(path) == 3 and path[::2] == ("particles", "grid"):
        return True
    return not path or any(".".join(p) in _FORMAT_TABLES.split() for p in (path, (*path[:-1], "*")))


def _merged(first: Any, second: Any, path: Keys) -> Any:
    """One table from two whose names differ only in case, as with [Particles.a] and [particles.b]."""
    if not isinstance(first, dict) or not isinstance(second, dict):
        raise InputError(f"{'.'.join(path)!r} is given twice, in different letter case. Remove one.")
    both = {key: _merged(first[key], second[key], (*path, key)) for key in second if key in first}
    return first | second | both


def table(parent: Mapping[str, Any], name: str, where: str | None = None) -> dict[str, Any]:
    """The table of that name, empty if there is none."""
    found, where = parent.get(name, {}), where or name
    if not isinstance(found, dict):
        raise InputError(f"{where} must be a table, under the heading [{where}], not {shown(found)}.")
    return found


def check_keys(
    given: Collection[str], where: str, known: Collection[str], required: Collection[str] = ()
) -> None:
    for key in given:
        if key not in known:
            raise unknown(f"key in {where}:", key, known)
    if missing := [key for key in required if key not in given]:
        raise InputError(f"Missing from {where}: {', '.join(missing)}.")


def chosen_kind(kind: Any, what: str, known: Collection[str]) -> str:
    if isinstance(kind, str) and kind in known:
        return kind
    choices = f"Choose from: {', '.join(known)}."
    if kind is None:
        raise InputError(f"The job needs a [{what}] table with a kind. {choices}")
    raise unknown(f"{what} kind", kind, known)


def keys_of(function: Callable[..., Any], without: Collection[str] = ()) -> tuple[list[str], list[str]]:
    """The names of a function's parameters, and of those among them that have no default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name not in without]
    return [p.name for p in parameters], [p.name for p in parameters if p.default is p.empty]


def leaves(value: Any, where: str = "") -> Iterator[tuple[str, Any]]:
    """Every plain value, with its dotted key."""
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from leaves(inner, f"{where}.{key}" if where else key)
    elif isinstance(value, list):
        for inner in value:
            yield from leaves(inner, where)
    else:
        yield where, value


def check_plain(tables: Mapping[str, Any]) -> None:
    """Refuse TOML's dates, inf and nan, which no key takes and a result's JSON record could not hold."""
    for where, value in leaves(tables):
        if isinstance(value, datetime.date | datetime.time):
            raise InputError(f"{where} = {value} reads as a date or time. Put it in quotes.")
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"{where} must be a finite number, not {value}.")
