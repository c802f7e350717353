"""From what the user typed to files and tables: globs, folders, and what they leave out."""

import glob
import logging
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path

from ogam_core.errors import InputError, unknown

from ....decoding import limits
from ..positions import PartitionValues, partition_of
from .file_systems import DISK, S3, FileSystem
from .locations import system_of

log = logging.getLogger("ogam.files")

STANDARD_INPUT = "-"
PARQUET_SUFFIXES = (".parquet", ".pq", ".parq")
FEATHER_SUFFIXES = (".feather", ".arrow", ".ipc", ".arrows")
# A folder gives its files of the first of these kinds that it has, since the others are often the same rows.
_KINDS = {
    "Parquet": PARQUET_SUFFIXES,
    "CSV and JSON Lines": (".csv", ".tsv", ".jsonl", ".ndjson"),
    "Feather": FEATHER_SUFFIXES,
    ".json": (".json",),
    "part": (),
    ".txt": (".txt",),
}
# What may follow a format's suffix: a compression, or the number or date of a rotated log.
_TRAILING = re.compile(r"(?:\.(?:gz|gzip|bz2|xz|zst|zstd|lz4|snappy|br|brotli)|[.-][0-9][-0-9_T]*)+$")
_PART = re.compile(r"part-(?:[mr]-)?\d+[^.]*|\d{6}_\d+")  # as Hadoop and Hive name theirs
_LEFTOVER = re.compile(
    r"(?:~|\.(?:bak|backup|old|orig|tmp|temp|swp|part|partial|crdownload|inprogress|_copying_|crc|md5|sha\d+))$"
)
_BOOKKEEPING = re.compile(
    r"_SUCCESS|_(?:common_)?metadata|_(?:started|committed)_\w+|\.DS_Store|.*(?:\.crc|_\$folder\$)"
)


@dataclass(frozen=True)
class FilePart:
    """A file to read."""

    path: str
    partition: PartitionValues = field(default_factory=dict)  # columns, for those that the file does not hold
    system: FileSystem = field(default=DISK, compare=False)

    @classmethod
    def at(cls, path: str, system: FileSystem | None = None) -> "FilePart":
        """The file at this path, with the columns that its folders stand for."""
        return cls(path, partition_of(path), system or system_of(path))

    @property
    def is_remote(self) -> bool:
        return self.path.startswith(S3)

    @cached_property
    def is_stream(self) -> bool:
        """Whether the path can be read only once, and its name says nothing of its content."""
        path = self.path
        is_pipe = path == STANDARD_INPUT or path.startswith(("/dev/fd/", "/dev/stdin"))
        return is_pipe or not (self.is_remote or os.path.isfile(path))

    @cached_property
    def real_path(self) -> str:
        return "" if self.is_stream else self.system.real(self.path)

    @cached_property
    def real_partition(self) -> PartitionValues:
        """The partition values in the file's full path, which do not depend on where the command is run."""
        if self.is_stream:
            return {}
        return partition_of(self.real_path) | partition_of(self.system.absolute(self.path))


@dataclass(frozen=True)
class DeltaFolder:
    """A folder that holds a Delta table."""

    path: str
    system: FileSystem


def expand(paths: Sequence[str]) -> list[FilePart | DeltaFolder]:
    """The files and tables that `paths` name, each once and in the order given.

    The files of one glob or folder are sorted by name.
    """
    found: dict[tuple[str, str], FilePart | DeltaFolder] = {}
    systems: dict[str, FileSystem] = {}  # by bucket
    for typed in map(os.fspath, paths):
        bucket = typed.split("/")[2] if typed.startswith(S3) else "/"
        listing = _Listing(os.path.expanduser(typed), systems.setdefault(bucket, system_of(typed)))
        for each in listing.parts():
            if isinstance(each, DeltaFolder):
                found.setdefault((each.system.real(each.path), ""), each)
            else:
                found.setdefault((each.real_path or each.path, str(each.real_partition)), each)
    return list(found.values())


def table_around(path: str, system: FileSystem) -> tuple[str, str] | None:
    """The kind and the folder of the table whose files include `path`."""
    return next(((kind, each) for each in system.above(path) if (kind := _table_kind(each, system))), None)


class _Listing:
    """The files of one path that the user typed, and those that are left out of it."""

    def __init__(self, typed: str, system: FileSystem) -> None:
        self._typed, self._system = typed, system
        self._left_out: dict[str, str] = {}  # path -> why
        self._checked: set[str] = set()

    def parts(self) -> list[FilePart | DeltaFolder]:
        path, system = self._typed, self._system
        is_folder = path != STANDARD_INPUT and system.is_folder(path)
        is_pattern = path.startswith(S3) and glob.has_magic(path)  # which keys may not be allowed to ask for
        if not (is_folder or is_pattern) and (path == STANDARD_INPUT or system.exists(path)):
            return [FilePart.at(path, system)]
        found = list(self._folder(path) if is_folder else self._glob(path))
        for each in found:
            self._left_out.pop(each.path, None)
        if not found:
            raise InputError(
                f"{path} has no Parquet, Feather, CSV or JSON Lines files. {self._report()}".strip()
            )
        if self._left_out:
            log.warning("%s To read such a file, name it.", self._report())
        return found

    def _glob(self, pattern: str) -> Iterator[FilePart | DeltaFolder]:
        system = self._system
        matches = sorted(system.glob(pattern))
        if not (matches := matches or [pattern] * system.is_file(pattern)):
            raise _not_found(pattern, system)
        steps = Path(pattern).parts
        # A name that the pattern spells out, such as _raw/ or *.bak, is meant.
        spelled = [step for step in steps if step[0] in "._" or _LEFTOVER.search(step.lower())]
        done = None
        for match in matches:
            if done and match.startswith(done):
                continue
            names = [each for each in Path(match).parts if each not in steps]
            names = [each for each in names if not any(fnmatch(each, step) for step in spelled)]
            if why := next(filter(None, map(_reason_to_leave_out, names)), None):
                self._leave_out(match, why)
            elif system.is_folder(match):
                done = os.path.join(match, "")
                yield from self._folder(match)
            else:
                self._refuse_within_table(match)
                yield FilePart.at(match, system)

    def _folder(self, top: str) -> Iterator[FilePart | DeltaFolder]:
        """The tables in a folder at any depth, and its files of the first kind that it has."""
        self._refuse_within_table(top)
        system, files, seen = self._system, [], set()
        if system.is_folder(system.join(top, "_delta_log")):  # its log names its files, however many
            yield DeltaFolder(top, system)
            return
        for folder, inner, names in system.walk(top):
            inner.sort()
            kind = _table_kind(folder, system)
            if kind == "Delta":
                yield DeltaFolder(folder, system)
            elif kind:
                raise _refusal(kind, folder)
            is_store = "zarr.json" in names  # a model may be kept beside its data
            if kind or is_store or system.real(folder) in seen:
                inner.clear()
                continue
            seen.add(system.real(folder))
            for name in [*inner, *names]:
                path = system.join(folder, name)
                if why := _reason_to_leave_out(name):
                    self._leave_out(path, why)
                    if name in inner:
                        inner.remove(name)
                elif name not in inner:
                    files.append(path)
        kinds = {path: _kind(path) for path in sorted(files, key=Path)}
        chosen = next((kind for kind in _KINDS if kind in kinds.values()), None)
        for path, kind in kinds.items():
            if kind and kind == chosen:
                yield FilePart.at(path, system)
            else:
                self._leave_out(
                    path, f"the folder's {chosen} files are read" if kind else "not named as data"
                )

    def _leave_out(self, path: str, why: str) -> None:
        if not _BOOKKEEPING.fullmatch(os.path.basename(path)):
            self._left_out[path] = why

    def _report(self) -> str:
        # Files that look like data come first.
        paths = sorted(self._left_out, key=lambda path: not _kind(path))
        shown, rest = paths[: limits.NAMED_FILES], paths[limits.NAMED_FILES :]
        named = "; ".join(f"{path} ({self._left_out[path]})" for path in shown)
        more = f"; and {len(rest):,} more" if rest else ""
        return f"Left out of {self._typed}: {named}{more}." if paths else ""

    def _refuse_within_table(self, path: str) -> None:
        if (folder := os.path.dirname(self._system.absolute(path))) not in self._checked:
            self._checked.add(folder)
            if table := table_around(path, self._system):
                raise _refusal(*table)


def _reason_to_leave_out(name: str) -> str | None:
    # Writers keep their bookkeeping and unfinished parts under names such as _SUCCESS and _temporary/.
    if name.startswith((".", "~$")) or (name[0] == "_" and "=" not in name):
        return "hidden or unfinished"
    return "a backup or temporary file" if "=" not in name and _LEFTOVER.search(name.lower()) else None


def _kind(path: str) -> str | None:
    """The key of `_KINDS` that a file's name suggests, if any."""
    name = _TRAILING.sub("", full := os.path.basename(path).lower())
    kind = next((kind for kind, suffixes in _KINDS.items() if name.endswith(suffixes)), None)
    return kind or ("part" if _PART.fullmatch(full.partition(".")[0]) and "." not in name else None)


def _table_kind(folder: str, system: FileSystem) -> str | None:
    if system.is_folder(system.join(folder, "_delta_log")):
        return "Delta"
    if system.is_folder(system.join(folder, ".hoodie")):
        return "Hudi"
    names = system.names(inner) if system.is_folder(inner := system.join(folder, "metadata")) else ()
    return "Iceberg" if any(fnmatch(name, "*.metadata.json*") for name in names) else None


def _refusal(kind: str, folder: str) -> InputError:
    advice = (
        "Give the table's own folder as the source; files that the store has read will not be read again"
        if kind == "Delta"
        else "ogam cannot read such tables. Export its rows to Parquet, or to a Delta table"
    )
    article = "an" if kind == "Iceberg" else "a"
    return InputError(f"{folder} is {article} {kind} table, whose files may hold deleted rows. {advice}.")


def _not_found(path: str, system: FileSystem) -> InputError:
    if "://" in path and not path.startswith(S3):
        scheme = path.partition("://")[0]
        advice = "Write s3://" if scheme in ("s3a", "s3n") else "Pipe them in as -"
        return InputError(f"Files cannot be read from {scheme}:// URLs. {advice}.")
    if glob.has_magic(path):
        return InputError(f"No file matches {path}.")
    folder = os.path.dirname(path.rstrip("/"))
    beside = sorted(os.path.join(folder, name) for name in system.names(folder) if name[0] != ".")
    return unknown("file", path, beside) if beside else InputError(f"There is no file {path!r}.")
