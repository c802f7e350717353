"""A store's entries for the files that it has read, kept up to date while a run reads more."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError

from ....decoding import limits
from ..opening import OpenFile
from ..positions import OPENING_ROWS, FileEntry, PendingEntry
from ..storage.listing import FilePart
from .format_1 import view_as_format_1
from .recognition import Candidate, is_gone, recognise
from .views import CurrentView, FileView

log = logging.getLogger("ogam.files")


class FileLedger:
    """The entries, in their order in the position, and indices by which to find those of a file.

    `first_columns` are the model's columns under their first names, which entries of format 1 depend on.
    """

    def __init__(self, documents: Sequence[Mapping[str, Any]], first_columns: Mapping[str, Kind]) -> None:
        self._first_columns = first_columns
        self._entries: list[PendingEntry] = []
        self._by_path: dict[str, int] = {}
        # (rows in the opening, width) -> the opening's checksum -> indices
        self._by_opening: dict[tuple[int, int | None], dict[str, set[int]]] = defaultdict(dict)
        self._format_1: set[int] = set()
        self._index = 0  # of the entry for the file being read
        self._known_files = self._unnamed_files = self._unnamed_rows = 0
        self.upgraded = False  # whether an entry of format 1 has been rewritten
        for index, document in enumerate(documents):
            self._put(index, PendingEntry(FileEntry.of(document)))

    def entries(self) -> list[PendingEntry]:
        return list(self._entries)

    def has_all_of(self, part: FilePart) -> bool:
        """Whether the store has read this very file to its end. Its stamp tells that without opening it."""
        index = self._by_path.get(part.real_path)
        entry = None if index is None else self._entries[index].entry
        if not (entry and entry.whole and entry.stamp and entry.stamp == part.system.stamp(part.path)):
            return False
        self._note_known(part.path, entry.rows)
        return True

    def holds(self, file: OpenFile, entry: FileEntry) -> bool:
        """Whether the file starts with the rows of this entry, of either format."""
        view = view_as_format_1(file, self._first_columns) if entry.is_format_1 else CurrentView(file.reader)
        return view is not None and view.confirmed(entry) is not None

    def resume(self, file: OpenFile) -> OpenFile:
        """Move the file past the rows that the store already has. It may be opened again for that."""
        own, known = self._find(file)
        self._index = len(self._entries) if own is None else own
        if known is None:
            return _skipped(file, FileEntry(0, "", ""))
        entry = self._entries[known].entry
        if known != own or entry.stamp != file.stamp:
            entry = replace(entry, cut=0)  # which is a byte of that very file
        file = _skipped(file, entry)
        origin = f" (from {entry.path})" if entry.path not in ("", file.part.real_path) else ""
        self._note_known(file.reader.name + origin, entry.rows)
        if own is None and is_gone(entry) and not file.part.is_stream:  # it has moved, so its entry does too
            self._index = known
        if self._index == known:
            self._put(known, _located(PendingEntry(entry), file))
        return file

    def record(self, file: OpenFile) -> None:
        """Note how far the file that was last resumed has been read."""
        self._put(self._index, _located(file.reader.entry_so_far(), file))

    def report_unnamed(self) -> None:
        """Log one line for the known files that have not been named since the last call."""
        if self._unnamed_files:
            rows, files = f"{self._unnamed_rows:,}", f"{self._unnamed_files:,}"
            log.info("The store also has %s rows of other files given, %s in all.", rows, files)
        self._unnamed_files = self._unnamed_rows = 0

    def _note_known(self, name: str, rows: int) -> None:
        self._known_files += 1
        if self._known_files <= limits.NAMED_FILES:
            log.info("The store already has the first %s rows of %s.", f"{rows:,}", name)
        else:
            self._unnamed_files, self._unnamed_rows = self._unnamed_files + 1, self._unnamed_rows + rows

    def _find(self, file: OpenFile) -> tuple[int | None, int | None]:
        """The indices of the entry for the file's path, and of the longest one whose rows it starts with."""
        own = self._by_path.get(file.part.real_path)
        if own is not None and file.stamp and self._entries[own].known.stamp == file.stamp:
            return own, own
        mine = None if own is None else self._entries[own].entry
        matches = recognise(file, self._candidates(file, own), mine)
        for index, entry in matches.items():
            if index in self._format_1:
                self._put(index, PendingEntry(entry))
                self.upgraded = True
        if own is not None and mine and own not in matches:  # replaced; the old rows stay known by content
            self._put(own, PendingEntry(replace(mine, path="")))
            own = None
        return own, max(reversed(matches), key=lambda index: matches[index].rows, default=None)

    def _candidates(self, file: OpenFile, own: int | None) -> list[Candidate]:
        """The entries whose first rows are the file's, as any release would have read it."""
        current = CurrentView(file.reader)
        views: dict[int, list[FileView]] = {index: [current] for index in self._opening_like(current)}
        if self._format_1 and (old := view_as_format_1(file, self._first_columns)):
            for index in self._opening_like(old) & self._format_1:
                views.setdefault(index, []).append(old)
        return [Candidate(at, self._entries[at].entry, at == own, views[at]) for at in sorted(views)]

    def _opening_like(self, view: FileView) -> set[int]:
        return {
            index
            for (rows, width), by_checksum in self._by_opening.items()
            for checksum in view.openings(rows, width)
            for index in by_checksum.get(checksum, ())
        }

    def _put(self, index: int, pending: PendingEntry) -> None:
        """Replace an entry, or add one at the end."""
        if index < len(self._entries):
            old = self._entries[index].known
            self._with_opening_of(old).discard(index)
            self._format_1.discard(index)
            if self._by_path.get(old.path) == index:
                del self._by_path[old.path]
        self._entries[index : index + 1] = [pending]
        self._with_opening_of(pending.known).add(index)
        if pending.known.is_format_1:
            self._format_1.add(index)
        if pending.known.path:
            self._by_path[pending.known.path] = index

    def _with_opening_of(self, entry: FileEntry) -> set[int]:
        return self._by_opening[min(entry.rows, OPENING_ROWS), entry.width].setdefault(entry.opening, set())


def _skipped(file: OpenFile, entry: FileEntry) -> OpenFile:
    """The file just after the entry's rows. If comparing it has gone past them, it is opened again."""
    if file.reader.skip_to(entry):
        return file
    if file.part.is_stream:
        raise InputError(
            f"{file.reader.name} starts like an earlier input and then differs, and a pipe cannot be "
            "read twice. Save it as a file, and run that."
        )
    file.close()
    file = OpenFile(file.part, file.request)
    file.reader.skip_to(entry)
    return file


def _located(pending: PendingEntry, file: OpenFile) -> PendingEntry:
    """The entry with the file's present path, stamp and partition."""
    part, whole = file.part, bool(file.stamp) and file.reader.is_at_end()
    known = replace(
        pending.known, path=part.real_path, stamp=file.stamp, whole=whole, partition=part.real_partition
    )
    return replace(pending, known=known)
