"""Delta tables: first the files of one version, and from then on those that each commit appends.

A table's files never change, so a position in it is a version, a count of that version's files and a count of
rows, and needs no checksum.
"""

import json
import logging
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any
from urllib.parse import quote, unquote

import pyarrow as pa

from ogam_core.data.levels import as_text
from ogam_core.errors import InputError

from ...base import SourceError
from ..positions import FileEntry, known_fields, partition_of
from ..storage.file_systems import S3
from ..storage.listing import DeltaFolder, FilePart

log = logging.getLogger("ogam.files")

# Those that leave a data file's rows and names as they are, or that are checked below.
_KNOWN_FEATURES = {
    *("timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "typeWidening", "typeWidening-preview"),
    *("variantType", "variantType-preview", "deletionVectors", "columnMapping"),
}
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
    table: str  # its id
    start: DeltaCursor
    end: DeltaCursor


@dataclass
class _Commit:
    added: dict[str, Mapping[str, Any]] = field(default_factory=dict)  # file -> partition values
    rearranged: set[str] = field(default_factory=set)  # added files that hold only older rows
    removes_rows: bool = False
    operation: str = "a change"
    overwrites: bool = False


class DeltaLog:
    def __init__(self, folder: DeltaFolder) -> None:
        self._folder, self._system, self.path = folder.path, folder.system, folder.system.real(folder.path)
        self._latest = self._load(None)
        self.id: str = self._latest.metadata().id
        self.end = DeltaCursor(self.path, self._latest.version() + 1)
        # Files from before a column was added lack it.
        self._blank = dict.fromkeys(_leaves(json.loads(self._latest.schema().to_json())))
        unknown = set(self._latest.protocol().reader_features or ()) - _KNOWN_FEATURES
        if self._latest.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            unknown.add("column mapping")
        if unknown:
            raise InputError(
                f"The Delta table {folder.path} uses {' and '.join(sorted(unknown))}, which ogam cannot "
                "read. Export its rows to Parquet, or to a table without that."
            )

    def current(self) -> list[DeltaPart]:
        """The files of the newest version."""
        return self._parts(DeltaCursor(self.path, self.end.version - 1, snapshot=True), {})

    def unread(
        self,
        cursors: Mapping[str, Mapping[str, Any]],
        entries: Sequence[FileEntry],
        holds: Callable[[FilePart, FileEntry], bool],
        replaced: bool,
    ) -> list[DeltaPart]:
        """What a store lacks, given its places in tables and the entries for what it read as plain files."""
        start = DeltaCursor(**known_fields(DeltaCursor, cursors[self.id])) if self.id in cursors else None
        if start is None and not replaced and any(each["path"] == self.path for each in cursors.values()):
            raise InputError(
                f"The Delta table {self._folder} has been made anew since the store read it. {_START_AGAIN} "
                "If its rows are new, pass --replaced."
            )
        if start and start.version > self.end.version:
            raise InputError(
                f"The store has read version {start.version - 1} of the Delta table {self._folder}, but this "
                f"copy ends at version {self.end.version - 1}. Give the newer copy."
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
        parts = []
        for version in range(start.version, self.end.version):
            first = start if version == start.version else DeltaCursor(self.path, version)
            files = self._snapshot(version) if first.snapshot else self._appended(version, replaced)
            for index, (name, values) in list(enumerate(files.items()))[first.files :]:
                rows = max(first.rows * (index == first.files), read[name].rows if name in read else 0)
                here, is_last = replace(first, files=index, rows=rows), index == len(files) - 1
                end = (
                    DeltaCursor(self.path, version + 1)
                    if is_last
                    else replace(first, files=index + 1, rows=0)
                )
                partition = self._blank | {
                    k: None if v in (None, "") else as_text(v) for k, v in values.items()
                }
                part = DeltaPart(
                    self._place(name), partition, self._system, table=self.id, start=here, end=end
                )
                # One that was read may have been vacuumed.
                if name not in read or self._system.is_file(part.path):
                    parts.append(part)
        if self.path.startswith(S3) and len(parts) > _MOST_ASKED_FOR:
            next(self._system.walk(self.path))
        return parts

    def _snapshot(self, version: int) -> dict[str, Mapping[str, Any]]:
        table = self._latest if version == self.end.version - 1 else self._load(version)
        if "deletionVectors" in (table.protocol().reader_features or ()) and (
            not hasattr(table, "deletion_vectors") or len(pa.table(table.deletion_vectors()))
        ):
            raise InputError(
                f"The Delta table {self._folder} marks deleted rows with deletion vectors, which ogam cannot "
                "read. Remove those rows first: REORG TABLE ... APPLY (PURGE)."
            )
        if not table.file_uris():
            return {}
        actions = pa.table(table.get_add_actions(flatten=False))
        wanted = [each for each in ("path", "modification_time", "partition") if each in actions.column_names]
        ordered = actions.select(wanted).sort_by(
            [(each, "ascending") for each in ("modification_time", "path")]
        )
        return {unquote(each["path"]): each.get("partition") or {} for each in ordered.to_pylist()}

    def _appended(self, version: int, replaced: bool) -> dict[str, Mapping[str, Any]]:
        if (commit := self._commit(version)) is None:
            raise InputError(
                f"The log of the Delta table {self._folder} no longer goes back to version {version}, so its "
                f"new rows cannot be told from those that the store has. {_START_AGAIN}"
            )
        if commit.removes_rows:
            what = f"Version {version} of the Delta table {self._folder} deleted or updated rows"
            what += f" ({commit.operation})"
            if not replaced:
                raise InputError(
                    f"{what}, and a model cannot unlearn rows. {_START_AGAIN} To keep the old rows and go "
                    "on, pass --replaced: an overwrite's rows then count as new, and other changes are "
                    "passed over."
                )
            outcome = "Its rows are taken as new" if commit.overwrites else "It is passed over"
            log.warning("%s. %s (--replaced).", what, outcome)
            if not commit.overwrites:
                return {}
        return {name: values for name, values in commit.added.items() if name not in commit.rearranged}

    def _commit(self, version: int) -> _Commit | None:
        """The package gives whole versions, but not what each commit did."""
        commit, path = _Commit(), os.path.join(self._folder, "_delta_log", f"{version:020}.json")
        try:
            with self._system.open(path) as file:
                actions = [json.loads(line) for line in file.read().splitlines() if line.strip()]
        except FileNotFoundError:
            return None
        except InputError:
            raise
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}.") from None
        for action in actions:
            if added := action.get("add"):
                commit.added[name := unquote(added["path"])] = added.get("partitionValues") or {}
                if not added.get("dataChange", True):
                    commit.rearranged.add(name)
            if removed := action.get("remove"):
                commit.removes_rows |= removed.get("dataChange", True)
            if info := action.get("commitInfo"):
                commit.operation = str(info.get("operation", commit.operation))
                mode = (info.get("operationParameters") or {}).get("mode")
                commit.overwrites = mode == "Overwrite" or "REPLACE TABLE" in commit.operation
        return commit

    def _read_as_files(
        self, entries: Sequence[FileEntry], holds: Callable[[FilePart, FileEntry], bool]
    ) -> dict[str, FileEntry]:
        """The table's files, past or present, that the store read without knowing of the table."""
        by_name: dict[str, list[FileEntry]] = {}
        for entry in entries:
            by_name.setdefault(os.path.basename(entry.path), []).append(entry)
        if not by_name:
            return {}
        files = dict(self._snapshot(self.end.version - 1))
        for _, commit in self._history():
            files |= commit.added
        found = {}
        for name in files:
            place = self._place(name)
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
        latest = self.end.version - 1
        if read.keys() <= self._snapshot(latest).keys():
            return latest
        history = dict(self._history())
        version = max(
            (at for at, commit in history.items() if commit.added.keys() & read.keys()), default=None
        )
        if version is not None:
            files = self._snapshot(version)
            if read.keys() <= files.keys():
                return version
            # A file that it has not read must be an append, or it could hold rows of the removed ones.
            appended = (
                each.added.keys() - each.rearranged for each in history.values() if not each.removes_rows
            )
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

    def _history(self) -> Iterator[tuple[int, _Commit]]:
        for version in reversed(range(self.end.version)):
            if (commit := self._commit(version)) is None:
                return
            yield version, commit

    def _place(self, name: str) -> str:
        place = re.sub("^s3[an]://", S3, re.sub("^file:(//)?", "", name))
        if "://" not in place and not (place.startswith("/") and self.path.startswith(S3)):
            return os.path.join(self._folder, place)
        if self.path.startswith(S3) and place.split("/")[:3] == self.path.split("/")[:3]:
            return place
        raise InputError(
            f"The Delta table {self._folder} keeps rows in {name}, which is not on its own disk or bucket."
        )

    def _load(self, version: int | None) -> Any:
        try:
            from deltalake import DeltaTable
        except ImportError:
            raise InputError(
                f"{self._folder} is a Delta table. To read it: pip install 'ogam[delta]'"
            ) from None
        try:
            if self.path.startswith(S3):
                return _from_s3(self.path, lambda url: DeltaTable(url, version=version))
            return DeltaTable(self.path, version=version)
        except (InputError, SourceError):
            raise
        except Exception as error:  # the package's exceptions have no common base
            which = "" if version is None else f"version {version} of "
            raise InputError(f"Cannot read {which}the Delta table {self._folder}: {error}") from None


def _from_s3(path: str, load: Callable[[str], Any]) -> Any:
    """The package has a client of its own, whose failures are retried and worded like those of ours."""
    from ..storage.objects import ask

    def request(_: Any) -> Any:
        try:
            return load(S3 + quote(path.removeprefix(S3), safe="/="))
        except Exception as error:
            if re.search("status code|HTTP error", str(error)):
                raise ValueError(str(error)) from None
            raise

    return ask(path, request)


def _leaves(struct: Mapping[str, Any]) -> Iterator[str]:
    for each in struct["fields"]:
        if isinstance(each["type"], dict) and each["type"]["type"] == "struct":
            yield from (f"{each['name']}.{name}" for name in _leaves(each["type"]))
        else:
            yield each["name"]
