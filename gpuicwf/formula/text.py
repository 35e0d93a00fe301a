"""Input text: reading and decoding files, normalising pasted signs, and locating text for messages."""

import codecs
import re
from dataclasses import dataclass
from pathlib import Path

from gpuicwf.errors import InputError

_SIGNS = {
    "-": "\u2212\u2010\u2011\u2012\u2013\u2014\ufe63",
    "*": "\u00d7\u00b7\u22c5\u2217\u2219",
    "/": "\u00f7\u2215\u2044",
    "'": "\u2032\u2019",
    "<=": "\u2264",
    ">=": "\u2265",
    "!=": "\u2260",
    "\u00c5": "\u212b",
    "K": "\u212a",
    "": "\u200b\u200c\u200d\u200e\u200f\u2060\ufeff",
}
_PLAIN = {ord(sign): plain for plain, signs in _SIGNS.items() for sign in signs}
# The full-width forms of East Asian keyboards.
_PLAIN |= {code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-")
_SUPERSCRIPT = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGE = "Windows-1252"

# An unsigned number. Fortran writes the exponent with a D.
NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"


def plain_signs(text: str) -> str:
    """The text with pasted minus signs, products and superscripts replaced by their ASCII forms."""
    if text.isascii():
        return text
    text = text.replace("A\u030a", "\u00c5").translate(_PLAIN)
    return _SUPERSCRIPT.sub(lambda match: "^" + match.group().translate(_RAISED), text)


def as_python(number: str) -> str:
    return number.replace("d", "e").replace("D", "e")


def quoted(text: str, longest: int = 80) -> str:
    """The text in backticks for a message, shortened and with control characters escaped."""
    shown = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text[:longest])
    return f"`{shown}{'…' if len(text) > longest else ''}`"


@dataclass(frozen=True)
class Source:
    path: Path
    # Set if the file did not say what its encoding is.
    assumed_encoding: str | None = None


class Sourced(str):
    """Text from a file. Errors can name its line, and a path in it is relative to that file."""

    source: Source
    # 0 for text that was set in place of the file's.
    line: int

    @classmethod
    def of(cls, text: str, source: Source, line: int) -> "Sourced":
        sourced = cls(text)
        sourced.source, sourced.line = source, line
        return sourced


def place_of(text: object, lines_down: int = 0) -> str:
    """The prefix "file, line N: " for a message about this text, or "" if it came from no file."""
    if not isinstance(text, Sourced) or not text.line:
        return ""
    return f"{text.source.path}, line {text.line + lines_down}: "


def read_bytes(path: Path, what: str, largest: int, if_missing: str) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(largest + 1)
    except FileNotFoundError:
        raise InputError(f"The {what} {path} does not exist. {if_missing}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the {what} {path}: {getattr(error, 'strerror', error)}.") from error
    if len(content) > largest:
        raise InputError(f"The {what} {path} is larger than the limit of {largest // 2**20} MiB.")
    return content


def decoded(content: bytes, name: str) -> tuple[str, str | None]:
    """The text with plain line ends, and the encoding if it had to be assumed."""
    encoding, assumed = _wide_encoding(content) or "utf-8", None
    try:
        text = content.decode(encoding)
    except UnicodeError:
        text, assumed = "".join(map(_decoded_line, content.splitlines(keepends=True))), _CODE_PAGE
    # The code page's bytes for Å² happen to be valid UTF-8.
    text = re.sub(r"(?:(?<=/)|(?<=[0-9] ))Ų(?!\w)", "Å²", text)
    # Old Windows tools end a file with Ctrl-Z, and joining files leaves their marks inside.
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if (assumed and encoding != "utf-8") or re.search("[\0-\x08\x1a]", text):
        raise InputError(f"{name} is not a text file. Save it as plain text, in UTF-8.")
    return re.sub("\r\r?\n|\r", "\n", text), assumed


def _decoded_line(content: bytes) -> str:
    """One line as UTF-8, or else in the code page, so that it does not spoil the UTF-8 of the others."""
    try:
        return content.decode("utf-8")
    except UnicodeError:
        return content.decode(_CODE_PAGE, errors="replace")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each Latin letter.
    start = content[:400]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4:
            return encoding
    return None
