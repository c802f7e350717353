"""Decide whether a file holds rows that a store has read. Files are known by content, not by name.

Two files are the same only if all their columns and partition values agree, in rows that could not agree by
chance. In doubt the run stops, since either guess could lose rows or count them twice.
"""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cache

from ogam_core.errors import InputError

from ..formats.parquet_file import ParquetReader
from ..opening import OpenFile
from ..positions import OPENING_ROWS, FileEntry
from ..storage.file_systems import S3
from ..storage.listing import FilePart
from ..storage.locations import system_of
from .evidence import EVIDENCE_ROWS, rules_out_chance
from .views import FileView


@dataclass(frozen=True)
class Candidate:
    """An entry whose first rows are those of the file."""

    index: int
    entry: FileEntry
    is_own: bool  # whether it has the file's path
    views: Sequence[FileView]  # the readings of the file under which those rows agree


def recognise(file: OpenFile, candidates: Sequence[Candidate], own: FileEntry | None) -> dict[int, FileEntry]:
    """The candidates whose rows the file starts with, by index, each as an entry of today's format.

    `own` is the entry for the file's path, if there is one. Raises InputError if the file seems to be an
    edit of one that was read, or if its rows may agree only by chance, unless a flag has decided that.
    """
    related = [each for each in candidates if each.is_own or _may_be_same(each.entry, file)]
    related.sort(key=lambda each: each.entry.rows)
    # The evidence is weighed first, because confirming an entry may read past the first rows.
    proves = cache(lambda view, rows: rules_out_chance(view.first_rows(rows)))
    evidence = [
        (proves(each.views[0], OPENING_ROWS), proves(each.views[0], min(each.entry.rows, EVIDENCE_ROWS)))
        for each in related
    ]
    matches: dict[int, FileEntry] = {}
    edited = doubted = None  # the longest entry that differs after the same start, or may agree by chance
    for each, (start_proves, rows_prove) in zip(related, evidence, strict=True):
        if (entry := _confirmed(each, file)) is None:
            edited = each.entry if start_proves and not each.is_own else edited
        elif each.is_own or rows_prove or file.request.options.copies or _has_moved(each.entry, file):
            matches[each.index] = entry
        else:
            doubted = entry

    done = max((each.rows for each in matches.values()), default=0)
    own_rows = next(
        (matches[each.index].rows for each in related if each.is_own and each.index in matches), -1
    )
    if own and own_rows < 0:
        _require_replaced(file, f"has changed within the {own.rows:,} rows")
    elif own_rows < done and edited and edited.rows > done and (not done or file.reader.reaches(done + 1)):
        _require_replaced(file, f"starts like {edited.path or 'an earlier input'}, but differs from the rows")
    elif not own and doubted and doubted.rows > done and not file.request.options.replaced:
        raise InputError(
            f"{file.reader.name} starts with the same {doubted.rows:,} row{'s' * (doubted.rows != 1)} as "
            f"{doubted.path or 'an earlier input'}, but so few or so alike may agree by chance. If they "
            "are new rows, pass --replaced. If they are a copy, pass --copies."
        )
    return matches


def stamp_now(entry: FileEntry) -> str | None:
    """The present stamp of the entry's file. None if it is in a bucket that this run cannot reach."""
    try:
        return system_of(entry.path).stamp(entry.path)
    except InputError:
        return None


def is_gone(entry: FileEntry) -> bool:
    """Whether the entry has a path, and no file is there any more."""
    if entry.path.startswith(S3):
        return stamp_now(entry) == ""
    return bool(entry.path) and not os.path.lexists(entry.path)


def _may_be_same(entry: FileEntry, file: OpenFile) -> bool:
    return entry.shares(file.part.real_partition) or _has_moved(entry, file)


def _has_moved(entry: FileEntry, file: OpenFile) -> bool:
    """Whether this is the entry's own file: renamed, or taken to another disk under the same name."""
    if not (file.stamp and is_gone(entry)):
        return False
    was, now = (entry.stamp or "").split("-"), file.stamp.split("-")
    is_namesake = os.path.basename(entry.path) == os.path.basename(file.part.path)
    return was[:3] == now[:3] or (
        is_namesake and entry.shares(file.part.real_partition) and (not entry.stamp or was[:2] == now[:2])
    )


def _confirmed(candidate: Candidate, file: OpenFile) -> FileEntry | None:
    """The candidate as an entry of today's format, or None if the file does not start with all its rows."""
    entry = candidate.entry
    found = next(filter(None, (view.confirmed(entry) for view in candidate.views)), None)
    if found is None or not (candidate.is_own or _agrees_in_all_columns(file, entry)):
        return None
    return replace(found, path=entry.path, partition=entry.partition)


def _agrees_in_all_columns(file: OpenFile, entry: FileEntry) -> bool:
    """Compare a Parquet file with the entry's own, if that is still there. Checksums cover fewer columns."""
    reader = file.reader
    if not (isinstance(reader, ParquetReader) and entry.stamp and entry.stamp == stamp_now(entry)):
        return True
    with closing(OpenFile(FilePart.at(entry.path), replace(file.request, columns={}, kept=()))) as original:
        return isinstance(original.reader, ParquetReader) and reader.agrees_with(original.reader, entry)


def _require_replaced(file: OpenFile, what: str) -> None:
    """Stop at a file that differs from what the store has read, or warn of it if --replaced was given."""
    name, what = file.reader.name, f"{what} that the store has read from it"
    if not file.request.options.replaced:
        raise InputError(
            f"{name} {what} (an edit, a shorter copy, or a last line that was half written). A model cannot "
            "unlearn rows: to fit the corrected data, use a new store. If the file's rows are new, pass "
            "--replaced."
        )
    file.request.warnings.about(name, "replaced")(f"it {what}. Its rows are taken as new (--replaced).")
