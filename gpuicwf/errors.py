"""The exceptions and warnings that users may catch."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The system, the call or the job cannot be run as given. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A computation started and could not finish."""


class AccuracyWarning(UserWarning):
    """A result was produced, and there is a stated reason to distrust it."""


class BackendWarning(UserWarning):
    """Work that was meant for the GPU, or for one of its kernels, ran another way."""


def unknown(what: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = list(known)
    by_folded = {candidate.lower(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_folded, n=1)
    suggestion = f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""
    choices = f" Choose from: {', '.join(known)}." if known else ""
    return InputError(f"Unknown {what} {name!r}.{suggestion}{choices}")
