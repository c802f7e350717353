"""The files that hold all of a store's rows, for reading them again."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ogam_core.errors import InputError

from ..base import Position
from .formats.request import log
from .identity.recognition import stamp_now
from .positions import FileEntry
from .storage.listing import FilePart


@dataclass(frozen=True)
class FileHistory:
    """The files and the Delta tables that a store has read."""

    entries: list[FileEntry]
    tables: list[str]

    @classmethod
    def of(cls, position: Position) -> "FileHistory":
        """Those of a position. Raises InputError if some of its rows cannot be read again."""
        if any(value for key, value in position.items() if key not in ("files", "delta")):
            raise InputError("some of them came from a topic")
        entries = [FileEntry.of(each) for each in position.get("files", [])]
        if not all(each.path for each in entries):
            raise InputError("some of them came from a pipe, or from a file that has been replaced")
        return cls(entries, [cursor["path"] for cursor in position.get("delta", {}).values()])

    @property
    def paths(self) -> list[str]:
        return [*(each.path for each in self.entries), *self.tables]

    def require_unchanged(self) -> None:
        """Raise InputError unless every file was read to its end and is still as it was."""
        for entry in self.entries:
            is_same = entry.whole and entry.stamp and entry.stamp == stamp_now(entry)
            if not (is_same and entry.partition == FilePart.at(entry.path).real_partition):
                raise InputError(
                    f"{entry.path} has moved or changed, or was read in part (add it to the command as it "
                    "is now)"
                )


@contextmanager
def quietly() -> Iterator[None]:
    """Silence the log's lines about files, which were written when the files were first read."""
    was, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = was
