"""What a store has read of each file. Files are known by their content, so a copy is not read again."""

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from ogam_core.errors import InputError
from pipeline.sources.files.opening import OpenFile, is_stream
from pipeline.sources.files.reader import Reader

log = logging.getLogger("ogam.files")

# Files that start with so many equal rows are taken to be versions of one another.
_OPENING_ROWS = 100
_SKIP_ROWS = 250_000


@dataclass(frozen=True)
class Entry:
    path: str  # absolute; empty for a pipe, and for a file that has been replaced
    rows: int
    fingerprint: Callable[[], str]  # of those rows
    opening: str  # the fingerprint of the first _OPENING_ROWS of them

    @classmethod
    def of(cls, document: dict[str, Any]) -> "Entry":
        return cls(document["path"], document["rows"], lambda: document["fingerprint"], document["opening"])

    @cached_property
    def document(self) -> dict[str, Any]:
        return {
            "path": self.path,
            "rows": self.rows,
            "fingerprint": self.fingerprint(),
            "opening": self.opening,
        }


class Ledger:
    def __init__(self, entries: Sequence[dict[str, Any]], replaced: bool) -> None:
        self._entries = [Entry.of(each) for each in entries]
        self._replaced = replaced
        # For the file in hand:
        self._index = len(self._entries)
        self._path = ""
        self._opening = ""

    def entries(self) -> list[Entry]:
        return list(self._entries)

    def resume(self, file: OpenFile, reopen: Callable[[str], OpenFile]) -> OpenFile:
        """The file (perhaps opened again) just after the rows that the store already has."""
        self._path = "" if is_stream(file.path) else os.path.realpath(file.path)
        reader = file.reader
        self._opening = reader.fingerprint(_OPENING_ROWS)
        own = next((each for each in self._entries if self._path and each.path == self._path), None)
        related = self._with_same_opening(reader)
        matched = [each for each in related if _skip(reader, each.rows) == each.fingerprint()]
        known = matched[-1] if matched else None

        if own and own not in matched:
            self._require_replaced(f"{reader.name} has changed within the {own.rows:,} rows")
            self._put(self._entries.index(own), replace(own, path=""))
            own = None
        elif related and (known is None or (known != own and reader.rows > known.rows)):
            origin = related[-1].path or "an earlier input"
            self._require_replaced(f"{reader.name} starts like {origin}, but differs from the rows")

        done = known.rows if known else 0
        if reader.rows != done:
            if not self._path:
                raise InputError(
                    f"{reader.name} starts like an earlier input and then differs, and a pipe cannot be "
                    "read twice. Save it as a file, and run that."
                )
            file.close()
            file = reopen(file.path)
            _skip(file.reader, done)
        if known:
            elsewhere = f" (from {known.path})" if known.path not in ("", self._path) else ""
            log.info(f"The store already has the first {done:,} rows of {reader.name}{elsewhere}.")
        self._index = self._entries.index(own) if own else len(self._entries)
        return file

    def record(self, reader: Reader) -> None:
        """Note how far the file in hand has been read."""
        fingerprint = reader.later_fingerprint()
        opening = fingerprint() if reader.rows < _OPENING_ROWS else self._opening
        self._put(self._index, Entry(self._path, reader.rows, fingerprint, opening))

    def _put(self, index: int, entry: Entry) -> None:
        self._entries[index : index + 1] = [entry]

    def _with_same_opening(self, reader: Reader) -> list[Entry]:
        lengths = {min(each.rows, _OPENING_ROWS) for each in self._entries}
        openings = {reader.fingerprint(length) for length in lengths}
        return sorted((each for each in self._entries if each.opening in openings), key=lambda e: e.rows)

    def _require_replaced(self, what: str) -> None:
        if not self._replaced:
            raise InputError(
                f"{what} that the store has read from it (an edit, a shorter copy, or a last line that was "
                "half written). A model cannot unlearn rows: to fit the corrected data, use a new store. "
                "If the file's rows are new, pass --replaced."
            )
        log.warning(f"{what} that the store has read from it. Its rows are taken as new (--replaced).")


def _skip(reader: Reader, rows: int) -> str:
    """Move on to row `rows`, or to the end, and give the fingerprint there."""
    while reader.rows < rows and reader.take(min(rows - reader.rows, _SKIP_ROWS)):
        pass
    return reader.fingerprint()
