"""A run's finished parts and unfinished loops, by name. Only the driver of each loop knows of it.

A run that continues starts from the top. It does again whatever is not named here, passes over each part
that is finished, and enters each loop where that was left. `tasks.resuming` decides what is kept of each
object, and writes the file.
"""

import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol, TypeVar

T = TypeVar("T")
Entries = Mapping[str, Any]

# The state is noted this often at most, in seconds. An interruption writes the last note.
_PAUSE = 0.25
# Noting and writing each wait at least this many times as long as they took.
_THRIFT = 20
# An entry that the checkpoints of earlier releases lack.
_CENTRED = "centred tables"


class Keeper(Protocol):
    """Between live objects and the entries that a file can hold."""

    def snapshot(self, value: Any, on_host: bool) -> Any:
        """Raises TypeError for what cannot be saved."""

    def revive(self, entry: Any, into: Any = None) -> Any:
        """The value again. An object `into` that others share is changed in place."""


class Journal:
    """Until it is opened it keeps nothing and costs nothing."""

    def __init__(self) -> None:
        self._keeper: Keeper | None = None
        self._scope = ""
        self._entries: dict[str, Any] = {}
        self._loops: dict[str, tuple[tuple[Any, ...], bool]] = {}
        self._unwritten: Entries | None = None
        # Whether the stored matrices include the large constants of the potential's tables.
        self.keeps_offsets = False

    @property
    def is_open(self) -> bool:
        return self._keeper is not None

    def open(self, keeper: Keeper, entries: Entries, write: Callable[[Entries], None], every: float) -> None:
        """Go on from `entries`, and `write` them every so many seconds; with 0, at every safe point."""
        self._keeper, self._entries, self._write, self._every = keeper, dict(entries), write, every
        self.keeps_offsets = bool(entries) and _CENTRED not in entries
        if not entries:
            self._entries[_CENTRED] = True
        self._note_due = time.monotonic() + min(every, _PAUSE)
        self._write_due = time.monotonic() + every

    def close(self) -> None:
        self._keeper, self._entries, self._unwritten = None, {}, None

    def once(self, name: str, work: Callable[[], T], on_host: bool = False, changing: Any = None) -> T:
        """work(), unless it is done. It hands on only its value and what it does to the object `changing`."""
        if self._keeper is None:
            return work()
        outer, key = self._scope, self._scope + name
        if key in self._entries:
            entry, changed = self._entries[key]
            self._keeper.revive(changed, changing)
            return self._keeper.revive(entry)
        self._scope = f"{key}/"
        try:
            value = work()
        finally:
            self._scope = outer
        self._entries = {k: entry for k, entry in self._entries.items() if not k.startswith(f"{key}/")}
        self._entries[key] = self._snapshot([value, changing], on_host)
        self.safe_point()
        return value

    def loop(self, name: str, rounds: Any, *objects: Any) -> None:
        """Call `rounds.step()` until it returns False, following it and the objects."""
        with self.following(name, rounds, *objects):
            self.safe_point()
            while rounds.step():
                self.safe_point()

    @contextmanager
    def following(self, name: str, *objects: Any, on_host: bool = False) -> Iterator[None]:
        """Restore dictionaries, and objects whose changing part the format lists, and keep noting them."""
        key = self._scope + name
        if self._keeper is not None and key in self._entries:
            for own, entry in zip(objects, self._entries.pop(key), strict=True):
                self._keeper.revive(entry, own)
        self._loops[key] = objects, on_host
        try:
            yield
        finally:
            self._loops.pop(key, None)

    def safe_point(self) -> None:
        """Say that the run could go on from all that is being followed, as it stands."""
        if self._keeper is None or (start := time.monotonic()) < self._note_due:
            return
        loops = {
            key: self._snapshot(list(objects), on_host) for key, (objects, on_host) in self._loops.items()
        }
        self._unwritten = self._entries | loops if self.is_open else None
        self._note_due = self._after(start, min(self._every, _PAUSE))
        self.write_if_due()

    def write_if_due(self) -> None:
        if self._unwritten is not None and (start := time.monotonic()) >= self._write_due:
            self.write()
            self._write_due = self._after(start, self._every)

    def write(self) -> None:
        """As of the last safe point that was noted, so this may be called at any moment."""
        if self._unwritten is not None:
            self._write(self._unwritten)
            self._unwritten = None

    def _after(self, start: float, pause: float) -> float:
        now = time.monotonic()
        return now + (pause and max(pause, _THRIFT * (now - start)))

    def _snapshot(self, value: Any, on_host: bool) -> Any:
        try:
            return self._keeper and self._keeper.snapshot(value, on_host)
        except TypeError as error:  # a method of the user's own must still run
            self.close()
            warnings.warn(f"The run goes on without checkpoints: {error}.", RuntimeWarning, stacklevel=1)
            return None
