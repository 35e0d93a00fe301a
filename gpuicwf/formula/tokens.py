"""A formula as a stream of tokens, and the messages that point into it."""

import bisect
import itertools
import re
from typing import NamedTuple

from gpuicwf.errors import InputError
from gpuicwf.formula.text import NUMBER, place_of, plain_signs, quoted

LONGEST_FORMULA = 100_000
LONGEST_NAME = 64

_TOKEN = re.compile(
    rf"(?P<number>{NUMBER}[jJ]?)|(?P<name>[^\W\d]\w*'?(?:\.\w+'?)?)|(?P<symbol>\*\*|[<>=!]=|\S)"
)
_CONTEXT = 30


class Token(NamedTuple):
    kind: str
    text: str
    start: int


def names_in(text: str, units: bool = True) -> list[str]:
    """The names in a formula. Without `units`, one that directly follows a value is left out as a unit."""
    names, after_value = [], False
    for match in _TOKEN.finditer(plain_signs(text[:LONGEST_FORMULA])):
        if match.lastgroup == "name" and (units or not after_value):
            names.append(match.group())
        after_value = match.lastgroup != "symbol" or match.group() == ")"
    return names


class Tokens:
    """A cursor over a formula's tokens. `text` is the formula on one line; `what` names it in messages."""

    def __init__(self, given: str, what: str) -> None:
        self.what = what
        if len(given) > LONGEST_FORMULA:
            raise InputError(
                f"{place_of(given)}The formula in {what} has {len(given)} characters, and the limit is "
                f"{LONGEST_FORMULA}. Shorten it with parameters, tables or sums over like particles."
            )
        lines = [" ".join(line.split()) for line in plain_signs(given).split("\n")]
        self.text = " ".join(filter(None, lines))
        self._given = given
        self._line_ends = list(itertools.accumulate(len(line) + bool(line) for line in lines))
        self._tokens = [Token(str(m.lastgroup), m.group(), m.start()) for m in _TOKEN.finditer(self.text)]
        self._tokens.append(Token("end", "", len(self.text)))
        self._position = 0

    @property
    def next(self) -> Token:
        return self._tokens[self._position]

    def pop(self) -> Token:
        self._position += 1
        return self._tokens[self._position - 1]

    def take(self, *texts: str) -> str | None:
        return self.pop().text if self.next.text in texts else None

    def skip(self, characters: int) -> None:
        end = self.next.start + characters
        while self.next.start < end:
            self.pop()

    def since(self, start: int) -> str:
        return self.text[start : self.next.start].strip()

    def place(self) -> str:
        """The file and line of the last token read, if the formula came from a file."""
        last = self._tokens[max(0, self._position - 1)]
        return place_of(self._given, bisect.bisect_right(self._line_ends, last.start) if self.text else 0)

    def error(self, problem: str, fix: str = "") -> InputError:
        at = self.next.start
        before, after = self.text[max(0, at - _CONTEXT) : at].strip(), self.text[at : at + _CONTEXT]
        places = [f"{word} {quoted(part)}" for word, part in (("at", after), ("after", before)) if part]
        return InputError(f"Bad formula in {self.what}: {problem} {', '.join(places)}. {fix}".strip())

    def expect(self, closing: str) -> None:
        if self.take(closing) is not None:
            return
        if self.next.kind in ("number", "name") or self.next.text == "(":
            raise self.error("an operator such as * is missing", "Write every product with *, as in 2*x.")
        if self.next.text == "," and re.fullmatch(r"\d,\d", self.text[self.next.start - 1 :][:3]):
            raise self.error("there is a comma in a number", "Write 0.5 for a half and 1000 for a thousand.")
        raise self.error(f"`{closing}` is missing" if closing else f"unexpected {quoted(self.next.text)}")
