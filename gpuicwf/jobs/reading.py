"""A job file as nested dictionaries."""

import re
import tomllib
from pathlib import Path
from typing import Any

from gpuicwf.errors import InputError
from gpuicwf.formula.text import Source, Sourced, decoded, quoted, read_bytes
from gpuicwf.jobs.typing_slips import folded, standard_toml

LARGEST_JOB = 2**20

_PLACE = re.compile(r"(?P<problem>.*) \(at (?:line (?P<line>\d+), column \d+|end of document)\)", re.DOTALL)
_ASSIGNMENT = re.compile(r"\s*[\w.-]+\s*=")
# Left over from copying a job out of a manual.
_CODE_FENCE = re.compile(r"^```\w*[ \t]*$", re.MULTILINE)
_DECIMAL_COMMA = re.compile(r"=\s*\S?[0-9.]+,[0-9]|[0-9],0[0-9]")


def read_tables(path: Path) -> dict[str, Any]:
    """Its texts know their file and line."""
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
    if _ASSIGNMENT.match(line) and problem.startswith(
        ("Invalid value", "Expected newline", "Unclosed array")
    ):
        return ' Text, formulas and numbers with units go in quotes, as in "20 fs".'
    return ""
