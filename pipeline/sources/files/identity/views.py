"""A file as some release reads it, for comparing with the entries that the release wrote."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from ..formats.reader import FileReader
from ..positions import FileEntry


class FileView(Hashable, Protocol):
    def openings(self, rows: int, width: int | None) -> set[str]:
        """The values that `opening` may have in this file's entry, if it covers so many rows and columns."""

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        """The first rows, in the columns that such an entry covers. Ask before `confirmed`."""

    def confirmed(self, entry: FileEntry) -> FileEntry | None:
        """Today's entry for the same rows, or None if the file does not start with them.

        Ask about shorter entries first, because this may read past the entry's rows.
        """


@dataclass(frozen=True)
class CurrentView:
    """The file as this release reads it."""

    reader: FileReader

    def openings(self, rows: int, width: int | None) -> set[str]:
        return {self.reader.opening(rows, width)}

    def first_rows(self, rows: int) -> Iterator[Sequence[Any]]:
        return self.reader.first_rows(rows)

    def confirmed(self, entry: FileEntry) -> FileEntry | None:
        return replace(entry, stamp=entry.stamp or "") if self.reader.holds(entry) else None
