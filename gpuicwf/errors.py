"""The exceptions and warnings that users may catch."""

import difflib
import reprlib
from collections.abc import Iterable

_LONGEST = 80
_MOST_CHOICES = 1200


class InputError(ValueError):
    """The system, the call or the job cannot be run as given. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A computation started and could not finish."""


class AccuracyWarning(UserWarning):
    """A result was produced, and there is a stated reason to distrust it."""


class BackendWarning(UserWarning):
    """Work that was meant for the GPU, or for one of its kernels, ran another way."""


class _Brief(reprlib.Repr):
    def __init__(self) -> None:
        super().__init__()
        self.maxlevel, self.maxstring = 3, _LONGEST

    def repr_instance(self, value: object, level: int) -> str:
        if isinstance(value, str):
            return self.repr_str(str(value), level)
        text = repr(value)
        if len(text) <= _LONGEST and "\n" not in text:
            return text
        shape = getattr(value, "shape", None)
        return f"<{type(value).__name__}{f' of shape {shape}' if isinstance(shape, tuple) else ''}>"


def shown(value: object) -> str:
    """A user's value for a message: on one short line, with a long object named by its class."""
    text = _Brief().repr(value)
    return text if len(text) <= 2 * _LONGEST else text[: 2 * _LONGEST] + "…"


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    # The members of a large family are alike, and would fill the screen.
    known = known if len(known) <= _MOST_CHOICES else [*known[:10], "…", *known[-40:]]
    by_folded = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name)[:_LONGEST].lower(), by_folded, n=1)
    suggestion = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(known)}." if known else ""
    return InputError(f"Unknown {what} {shown(name)}.{suggestion}{choices}")
