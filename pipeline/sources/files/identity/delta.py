"""Delta tables: first the files of one version, and from then on those that each commit appends.

A table's files never change, so a position in it is a version, a count of that version's files and a count of
rows, and needs no checksum.
"""

import logging
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ogam_core.data.levels import as_text
from ogam_core.errors import InputError

from ..positions import FileEntry, known_fields, partition_of
from ..storage.delta_log import DeltaLog, TableFiles
from ..storage.file_systems import S3
from ..storage.listing import DeltaFolder, FilePart

log = logging.getLogger("ogam.files")

_UUID = re.compile(r"[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}")
# Beyond so many files in S3, listing the whole table is quicker than asking for the e-tag of each.
_MOST_ASKED_FOR = 100
_START_AGAIN = "To fit the table as it is now, use a new store."


@dataclass(frozen=True)
class DeltaCursor:
    """The next row to read."""

    path: str  # of the table, for people
    version: int
    snapshot: bool = False  # whether all the version's files are being read, or only those that it added
    files: int = 0
    rows: int = 0


@dataclass(frozen=True, kw_only=True)
class DeltaPart(FilePart):
    """A file of a table, with the cursors at its first unread row and after its last row."""

    table: str  # its id
    start: DeltaCursor
    end: DeltaCursor


class DeltaReading:
    """Chooses which files of a table to read, and from which row."""

    def __init__(self, folder: DeltaFolder) -> None:
        self._log = table = DeltaLog(folder)
        self._folder, self._system, self.path, self.id = table.name, table.system, table.path, table.id
        self.end = DeltaCursor(self.path, table.newest + 1)

    def current(self) -> list[DeltaPart]:
        """The files of the newest version."""
        return self._parts(DeltaCursor(self.path, self._log.newest, snapshot=True), {})

    def unread(
        self,
        cursors: Mapping[str, Mapping[str, Any]],
        entries: Sequence[FileEntry],
        holds: Callable[[FilePart, FileEntry], bool],
        replaced: bool,
    ) -> list[DeltaPart]:
        """The files whose rows a store lacks.

        `cursors` are the store's places in tables, and `entries` what it has read as plain files. `holds`
        tells whether a file starts with an entry's rows.
        """
        start = DeltaCursor(**known_fields(DeltaCursor, cursors[self.id])) if self.id in cursors else None
        if start is None and not replaced and any(each["path"] == self.path for each in cursors.values()):
            raise InputError(
                f"The Delta table {self._folder} has been made anew since the store read it. {_START_AGAIN} "
                "If its rows are new, pass --replaced."
            )
        if start and start.version > self.end.version:
            raise InputError(
                f"The store has read version {start.version - 1} of the Delta table {self._folder}, but this "
                f"copy ends at version {self._log.newest}. Give the newer copy."
            )
        read = self._read_as_files(entries, holds) if start is None or start.snapshot else {}
        start = start or DeltaCursor(self.path, self._first_version(read, replaced), snapshot=True)
        parts = self._parts(replace(start, path=self.path), read, replaced)
        for part in parts:
            if not self._system.is_file(part.path):
                raise InputError(
                    f"{part.path} holds rows of version {part.start.version} that the store has not read, "
                    f"but it is gone, perhaps by a vacuum. {_START_AGAIN}"
                )
        return parts

    def _parts(
        self, start: DeltaCursor, read: Mapping[str, FileEntry], replaced: bool = False
    ) -> list[DeltaPart]:
        """The files from a cursor on. `read` gives the rows of each that the store read as a plain file."""
        parts = []
        for version in range(start.version, self.end.version):
            first = start if version == start.version else DeltaCursor(self.path, version)
            files = self._log.files(version) if first.snapshot else self._appended(version, replaced)
            for index, (name, values) in list(enumerate(files.items()))[first.files :]:
                rows = max(first.rows * (index == first.files), read[name].rows if name in read else 0)
                here, is_last = replace(first, files=index, rows=rows), index == len(files) - 1
                end = (
                    DeltaCursor(self.path, version + 1)
                    if is_last
                    else replace(first, files=index + 1, rows=0)
                )
                # Files from before a column was added lack it.
                partition = dict.fromkeys(self._log.columns) | {
                    k: None if v in (None, "") else as_text(v) for k, v in values.items()
                }
                part = DeltaPart(
                    self._log.path_of(name), partition, self._system, table=self.id, start=here, end=end
                )
                # One that was read may have been vacuumed.
                if name not in read or self._system.is_file(part.path):
                    parts.append(part)
        if self.path.startswith(S3) and len(parts) > _MOST_ASKED_FOR:
            next(self._system.walk(self.path))
        return parts

    def _appended(self, version: int, replaced: bool) -> TableFiles:
        """The files of new rows that a commit added. Any other change stops the run, unless `replaced`."""
        if (commit := self._log.commit(version)) is None:
            raise InputError(
                f"The log of the Delta table {self._folder} no longer goes back to version {version}, so its "
                f"new rows cannot be told from those that the store has. {_START_AGAIN}"
            )
        if not commit.only_appends:
            change = "brought back earlier rows" if commit.restores_rows else "deleted or updated rows"
            what = f"Version {version} of the Delta table {self._folder} {change} ({commit.operation})"
            if not replaced:
                harm = "a model cannot unlearn rows" if commit.removes_rows else "the store may have them"
                raise InputError(
                    f"{what}, and {harm}. {_START_AGAIN} To keep the old rows and go on, pass --replaced: "
                    "an overwrite's rows then count as new, and other changes are passed over."
                )
            outcome = "Its rows are taken as new" if commit.overwrites else "It is passed over"
            log.warning("%s. %s (--replaced).", what, outcome)
            if not commit.overwrites:
                return {}
        if commit.has_deletion_vectors:
            raise self._log.refusal_of_deletion_vectors()
        return commit.written

    def _read_as_files(
        self, entries: Sequence[FileEntry], holds: Callable[[FilePart, FileEntry], bool]
    ) -> dict[str, FileEntry]:
        """The table's files, past or present, that the store read without knowing of the table."""
        by_name: dict[str, list[FileEntry]] = {}
        for entry in entries:
            by_name.setdefault(os.path.basename(entry.path), []).append(entry)
        if not by_name:
            return {}
        files = dict(self._log.files(self._log.newest))
        for _, commit in self._log.history():
            files |= commit.added
        found = {}
        for name in files:
            place = self._log.path_of(name)
            for entry in by_name.get(os.path.basename(name), ()):
                # The table may have been moved. Most writers make each name unique, within a partition.
                if entry.shares(partition_of(place)) and (
                    _UUID.search(name)
                    or (
                        holds(FilePart.at(place, self._system), entry)
                        if self._system.is_file(place)
                        else entry.path == self._system.real(place)
                    )
                ):
                    found[name] = entry
        for entry in entries:
            if entry.path.startswith(self.path + os.sep) and not self._system.exists(entry.path):
                found.setdefault(entry.path[len(self.path) + 1 :], entry)
        return found

    def _first_version(self, read: Mapping[str, FileEntry], replaced: bool) -> int:
        """The version to read whole: the newest, or else the last one that the store saw as a folder."""
        latest = self._log.newest
        if read.keys() <= self._log.files(latest).keys():
            return latest
        history = dict(self._log.history())
        version = max(
            (at for at, commit in history.items() if commit.added.keys() & read.keys()), default=None
        )
        if version is not None:
            files = self._log.files(version)
            if read.keys() <= files.keys():
                return version
            # A file that it has not read must be an append, or it could hold rows of the removed ones.
            appended = (each.written for each in history.values() if each.only_appends)
            if files.keys() <= set(read).union(*appended):
                log.warning(
                    "The store read %s as a folder, with files that the Delta table had removed. Their rows "
                    "stay in the model. %s",
                    self._folder,
                    _START_AGAIN,
                )
                return version
        if replaced:
            return latest
        raise InputError(
            f"The store read {self._folder} as a folder, and the Delta table has since rewritten those "
            f"files, so its new rows cannot be told from the old. {_START_AGAIN} If all its rows are "
            "new, pass --replaced."
        )
