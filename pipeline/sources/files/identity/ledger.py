"""What a store has read of each file. Files are known by their content, so a copy is not read again.

Two files are the same only if all their columns and partition values agree, in rows that could not agree by
chance. In doubt the run stops, since either guess could lose rows or count them twice.
"""

import logging
import os
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache
from typing import Any

from ogam_core.data.columns import Kind
from ogam_core.errors import InputError

from ..formats.parquet_file import ParquetReader
from ..formats.reader import FileReader
from ..opening import OpenFile
from ..options import FileOptions
from ..positions import OPENING_ROWS, FileEntry, PartitionValues
from ..storage.file_systems import S3
from ..storage.listing import FilePart
from ..storage.locations import system_of
from .evidence import EVIDENCE_ROWS, rules_out_chance
from .format_1 import Format1View, view_as_format_1

log = logging.getLogger("ogam.files")


class FileLedger:
    def __init__(
        self, documents: Sequence[Mapping[str, Any]], options: FileOptions, first_columns: Mapping[str, Kind]
    ) -> None:
        self._options, self.first_columns = options, first_columns
        self._entries: list[Callable[[], FileEntry]] = []  # the file in hand may still be with the workers
        self._documents: list[Callable[[], dict[str, Any]]] = []
        self._by_path: dict[str, int] = {}
        # (rows in the opening, width) -> opening -> indices, some of which may since have been rewritten
        self._by_opening: dict[tuple[int, int | None], dict[str, set[int]]] = defaultdict(dict)
        self._old: set[int] = set()
        self._index = 0  # of the file in hand
        self.upgraded = False  # whether an entry of format 1 has been rewritten
        for index, document in enumerate(documents):
            self._put(index, FileEntry.of(document))

    def entries(self) -> list[FileEntry]:
        return [each() for each in self._entries]

    def later_documents(self) -> Callable[[], list[dict[str, Any]]]:
        documents = list(self._documents)
        return lambda: [each() for each in documents]

    def has_all_of(self, part: FilePart) -> bool:
        """Whether the store has read this very file to its end, which is told without opening it."""
        index = self._by_path.get(part.real_path)
        entry = None if index is None else self._entries[index]()
        if not (entry and entry.whole and entry.stamp and entry.stamp == part.system.stamp(part.path)):
            return False
        log.info(f"The store already has the first {entry.rows:,} rows of {part.path}.")
        return True

    def holds(self, file: OpenFile, entry: FileEntry) -> bool:
        """Whether the file starts with the rows of this entry, of either format."""
        if entry.stamp is not None:
            return file.reader.holds(entry)
        view = view_as_format_1(file, self.first_columns)
        return view is not None and view.upgraded(entry) is not None

    def resume(self, file: OpenFile) -> OpenFile:
        """The file (perhaps opened again) just after the rows that the store already has."""
        own = self._by_path.get(file.part.real_path)
        mine = None if own is None else self._entries[own]()
        if mine and mine.stamp and mine.stamp == file.stamp:
            known = own
        else:
            own, known = self._recognise(file, own)
        self._index = len(self._entries) if own is None else own
        entry = FileEntry(0, "", "") if known is None else self._entries[known]()
        entry = entry if known == own and entry.stamp == file.stamp else replace(entry, cut=0)
        if not file.reader.skip_to(entry):
            if file.part.is_stream:
                raise InputError(
                    f"{file.reader.name} starts like an earlier input and then differs, and a pipe cannot be "
                    "read twice. Save it as a file, and run that."
                )
            file.close()
            file = OpenFile(file.part, file.request)
            file.reader.skip_to(entry)
        if known is not None:
            elsewhere = f" (from {entry.path})" if entry.path not in ("", file.part.real_path) else ""
            log.info(f"The store already has the first {entry.rows:,} rows of {file.reader.name}{elsewhere}.")
            if own is None and _is_gone(entry) and not file.part.is_stream:
                self._index = known
            if self._index == known:
                self._put(known, replace(entry, **_whereabouts(file)))
        return file

    def record(self, file: OpenFile) -> None:
        """Note how far the file in hand has been read."""
        later, where = file.reader.later_entry(), _whereabouts(file)
        entry = cache(lambda: replace(later(), **where))
        self._set(self._index, entry, where["path"], file.reader.rows, *file.opening())

    def _recognise(self, file: OpenFile, own: int | None) -> tuple[int | None, int | None]:
        """The entry that the file's path still owns, and the longest one whose rows it starts with."""
        reader = file.reader
        strangers = self._upgrade(file, own)
        related = [(at, self._entries[at]()) for at in self._with_same_opening(reader)]
        related = [
            (at, each)
            for at, each in related
            if at == own or each.shares(file.part.identity) or _has_moved(each, file)
        ]
        # Before `holds`, which may move past the first rows.
        proves = cache(lambda rows: rules_out_chance(reader.first_rows(rows)))
        telling = {at for at, each in related if proves(min(each.rows, EVIDENCE_ROWS))}
        opens_tellingly = bool(related) and proves(OPENING_ROWS)

        matched, doubted = [], []
        for at, each in sorted(related, key=lambda pair: pair[1].rows):
            if not (reader.holds(each) and (at == own or _agrees_in_full(file, each))):
                strangers += [each] if opens_tellingly and at != own else []
            elif at == own or at in telling or self._options.copies or _has_moved(each, file):
                matched.append(at)
            else:
                doubted.append(each)
        known = matched[-1] if matched else None
        done = 0 if known is None else self._entries[known]().rows

        if own is not None and own not in matched:
            mine = self._entries[own]()
            self._require_replaced(f"{reader.name} has changed within the {mine.rows:,} rows")
            self._put(own, replace(mine, path=""))
            return None, known
        if own is None or known != own:
            longer = [each for each in strangers if each.rows > done]
            if longer and (known is None or reader.reaches(done + 1)):
                origin = longer[-1].path or "an earlier input"
                self._require_replaced(f"{reader.name} starts like {origin}, but differs from the rows")
            elif own is None and doubted and doubted[-1].rows > done:
                self._doubt(reader, doubted[-1])
        return own, known

    def _upgrade(self, file: OpenFile, own: int | None) -> list[FileEntry]:
        """Rewrite the entries of format 1 that stand for this file's rows. Give those that only start so."""
        view = view_as_format_1(file, self.first_columns) if self._old else None
        if view is None:
            return []
        strangers = []
        for at, entry in self._old_like(view):
            if at != own and not entry.shares(file.part.identity):
                continue
            if (today := view.upgraded(entry)) is None:
                strangers += [entry] if at != own and view.rules_out_chance(OPENING_ROWS) else []
            elif (
                at == own
                or self._options.copies
                or _has_moved(entry, file)
                or view.rules_out_chance(min(entry.rows, EVIDENCE_ROWS))
            ):
                self._put(at, replace(today, path=entry.path, partition=entry.partition))
                self.upgraded = True
            elif own is None:
                self._doubt(file.reader, entry)
        return strangers

    def _old_like(self, view: Format1View) -> list[tuple[int, FileEntry]]:
        found = set()
        for (rows, width), openings in self._by_opening.items():
            for opening in view.openings(rows) if width is None else ():
                found |= openings.get(opening, set()) & self._old
        return sorted(((at, self._entries[at]()) for at in found), key=lambda pair: pair[1].rows)

    def _with_same_opening(self, reader: FileReader) -> list[int]:
        found: set[int] = set()
        for (rows, width), openings in self._by_opening.items():
            found |= openings.get(reader.opening(rows, width), set())
        entries = ((at, self._entries[at]()) for at in sorted(found))
        return [at for at, e in entries if e.opening == reader.opening(min(e.rows, OPENING_ROWS), e.width)]

    def _put(self, index: int, entry: FileEntry) -> None:
        if index < len(self._entries) and self._by_path.get(old := self._entries[index]().path) == index:
            del self._by_path[old]
        self._set(index, lambda: entry, entry.path, entry.rows, entry.opening, entry.width)
        if entry.stamp is None:
            self._old.add(index)

    def _set(
        self,
        index: int,
        entry: Callable[[], FileEntry],
        path: str,
        rows: int,
        opening: str,
        width: int | None,
    ) -> None:
        self._entries[index : index + 1] = [entry]
        self._documents[index : index + 1] = [cache(lambda: entry().document())]
        self._by_opening[min(rows, OPENING_ROWS), width].setdefault(opening, set()).add(index)
        self._old.discard(index)
        if path:
            self._by_path[path] = index

    def _require_replaced(self, what: str) -> None:
        if not self._options.replaced:
            raise InputError(
                f"{what} that the store has read from it (an edit, a shorter copy, or a last line that was "
                "half written). A model cannot unlearn rows: to fit the corrected data, use a new store. "
                "If the file's rows are new, pass --replaced."
            )
        log.warning(f"{what} that the store has read from it. Its rows are taken as new (--replaced).")

    def _doubt(self, reader: FileReader, entry: FileEntry) -> None:
        if not self._options.replaced:
            raise InputError(
                f"{reader.name} starts with the same {entry.rows:,} row{'s' * (entry.rows != 1)} as "
                f"{entry.path or 'an earlier input'}, but so few or so alike may agree by chance. If they "
                "are new rows, pass --replaced. If they are a copy, pass --copies."
            )


def _whereabouts(file: OpenFile) -> dict[str, Any]:
    partition: PartitionValues = file.part.identity
    whole = bool(file.stamp) and file.reader.is_at_end()
    return {"path": file.part.real_path, "stamp": file.stamp, "whole": whole, "partition": partition}


def _is_gone(entry: FileEntry) -> bool:
    if entry.path.startswith(S3):
        return stamp_now(entry) == ""
    return bool(entry.path) and not os.path.lexists(entry.path)


def stamp_now(entry: FileEntry) -> str | None:
    """That of the entry's own file. None if it is in a bucket that this run cannot reach."""
    try:
        return system_of(entry.path).stamp(entry.path)
    except InputError:
        return None


def _has_moved(entry: FileEntry, file: OpenFile) -> bool:
    """Whether the entry's own file is now here: renamed, or taken to another disk under the same name."""
    if not (file.stamp and _is_gone(entry)):
        return False
    was, now = (entry.stamp or "").split("-"), file.stamp.split("-")
    is_namesake = os.path.basename(entry.path) == os.path.basename(file.part.path)
    return was[:3] == now[:3] or (
        is_namesake and entry.shares(file.part.identity) and (not entry.stamp or was[:2] == now[:2])
    )


def _agrees_in_full(file: OpenFile, entry: FileEntry) -> bool:
    """Where checksums cover only some columns and the original is still there, compare all the data."""
    reader = file.reader
    if not (isinstance(reader, ParquetReader) and entry.stamp and entry.stamp == stamp_now(entry)):
        return True
    with closing(OpenFile(FilePart.at(entry.path), replace(file.request, columns={}, kept=()))) as original:
        return isinstance(original.reader, ParquetReader) and reader.agrees_with(original.reader, entry)
