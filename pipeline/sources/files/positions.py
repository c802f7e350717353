"""How far a store has read files and Delta tables, as its position records that."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import PurePath
from typing import Any, TypeAlias
from urllib.parse import unquote

from ogam_core.errors import UnknownField

PartitionValues: TypeAlias = Mapping[str, str | None]

# Files that start with so many equal rows may be versions of one another.
OPENING_ROWS = 100


@dataclass(frozen=True)
class FileEntry:
    """A store's record of the first `rows` rows of a file. No option affects its checksums."""

    rows: int
    fingerprint: str  # of their text; for Parquet and Feather, of each of `columns`
    opening: str  # of all columns of the first OPENING_ROWS of them
    path: str = ""  # absolute; empty for a pipe, and for a file that has been replaced
    stamp: str | None = ""  # the file's size and times, or e-tag. None marks an entry of store format 1.
    whole: bool = False  # whether the file had no more rows when it had that stamp
    partition: PartitionValues = field(default_factory=dict)
    cut: int = 0  # for a text with that stamp, the byte at which its next range starts, if that is known
    # Only for Parquet and Feather, where decoding every column of every row would cost too much:
    columns: Mapping[str, Any] = field(default_factory=dict)  # the file's name for each -> how it was read
    width: int | None = None  # how many columns the file had
    head: str = ""  # a checksum of all those, in the first thousand rows

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> "FileEntry":
        """The entry that a position holds as this JSON."""
        if "stamp" not in document:
            return cls(
                **{"stamp": None, "partition": partition_of(document["path"]), **known_fields(cls, document)}
            )
        return cls(**known_fields(cls, document))

    def document(self) -> dict[str, Any]:
        """The entry as JSON, without the fields that have their default value."""
        always = ("rows", "fingerprint", "opening", "path", *(() if self.is_format_1 else ("stamp",)))
        return {name: value for name, value in vars(self).items() if value or name in always}

    @property
    def is_format_1(self) -> bool:
        return self.stamp is None

    def shares(self, partition: PartitionValues) -> bool:
        """Whether the two partitions agree in every folder, such as day=3/, that both have."""
        return all(partition.get(key, value) == value for key, value in self.partition.items())


@dataclass(frozen=True)
class PendingEntry:
    """An entry for rows that workers may still be reading, and whose count and checksum come later."""

    known: FileEntry  # until then its `rows` is an estimate, and its `fingerprint` means nothing
    totals: Callable[[], Mapping[str, Any]] = dict  # gives the fields that come later

    @cached_property
    def entry(self) -> FileEntry:
        return replace(self.known, **self.totals())

    @cached_property
    def document(self) -> dict[str, Any]:
        return self.entry.document()


def known_fields(record: type, document: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the document, or raise UnknownField if a later release has added a field to it."""
    for name in sorted(document.keys() - {each.name for each in fields(record)}):
        raise UnknownField(f"it has the field {name!r}")
    return document


def partition_of(path: str) -> dict[str, str | None]:
    """The columns that folders such as year=2024/ stand for."""
    pairs = [part.split("=", 1) for part in PurePath(path).parent.parts if "=" in part]
    return {
        unquote(k): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for k, value in pairs
    }


def join(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The files and tables of two positions together, and the names of those that both have read."""
    files, shared = list(ours.get("files", [])), []
    paths = {entry.path: entry for entry in map(FileEntry.of, files) if entry.path}
    openings: dict[str, list[FileEntry]] = {}
    for entry in map(FileEntry.of, files):
        openings.setdefault(entry.opening, []).append(entry)
    for document in theirs.get("files", []):
        entry = FileEntry.of(document)
        namesake = paths.get(entry.path)
        # The checksums of the two formats cannot be compared.
        is_unsure = namesake is not None and namesake.is_format_1 != entry.is_format_1
        if is_unsure or any(each.shares(entry.partition) for each in openings.get(entry.opening, ())):
            shared.append(entry.path or "the same input")
        # A path names one file at most. The other is still known by its content.
        files.append(document | {"path": ""} if namesake else document)

    tables = dict(ours.get("delta", {}))
    for table, cursor in theirs.get("delta", {}).items():
        if table in tables:
            shared.append(cursor["path"])
            cursor = max(
                cursor, tables[table], key=lambda each: (each["version"], each["files"], each["rows"])
            )
        tables[table] = cursor
    for one, other in ((ours, theirs), (theirs, ours)):
        for cursor in one.get("delta", {}).values():
            if any(each["path"].startswith(cursor["path"] + os.sep) for each in other.get("files", [])):
                shared.append(cursor["path"])
    return {"files": files} | ({"delta": tables} if tables else {}), shared
