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
from pipeline.sources.files.positions import PartitionValues, partition_of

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
_BOOKKEEPING = re.compile(r"_SUCCESS|_(?:common_)?metadata|_(?:started|committed)_\w+|\.DS_Store|.*\.crc")
_MOST_NAMED = 5


@dataclass(frozen=True)
class FilePart:
    """A file to read."""

    path: str
    partition: PartitionValues = field(default_factory=dict)  # columns, for those that the file does not hold

    @classmethod
    def at(cls, path: str) -> "FilePart":
        return cls(path, partition_of(path))

    @cached_property
    def is_stream(self) -> bool:
        """Whether the path can be read only once, and its name says nothing of its content."""
        path = self.path
        return (
            path == STANDARD_INPUT or path.startswith(("/dev/fd/", "/dev/stdin")) or not os.path.isfile(path)
        )

    @cached_property
    def real_path(self) -> str:
        return "" if self.is_stream else os.path.realpath(self.path)

    @cached_property
    def identity(self) -> PartitionValues:
        """The partition values that tell it from other files, wherever the command is run from."""
        return (
            {} if self.is_stream else partition_of(self.real_path) | partition_of(os.path.abspath(self.path))
        )


@dataclass(frozen=True)
class DeltaFolder:
    path: str


def expand(paths: Sequence[str]) -> list[FilePart | DeltaFolder]:
    """What `paths` name, each once, in the order given; the files of a glob or a folder by name."""
    found: dict[tuple[str, str], FilePart | DeltaFolder] = {}
    for typed in map(os.fspath, paths):
        listing = _Listing(os.path.expanduser(typed))
        for each in listing.parts():
            if isinstance(each, DeltaFolder):
                found.setdefault((os.path.realpath(each.path), ""), each)
            else:
                found.setdefault((each.real_path or each.path, str(each.identity)), each)
    return list(found.values())


def table_around(path: str) -> tuple[str, str] | None:
    """The kind and the folder of the table whose files include `path`."""
    folders = Path(os.path.realpath(path)).parents
    return next(((kind, str(each)) for each in folders if (kind := _table_kind(str(each)))), None)


class _Listing:
    def __init__(self, typed: str) -> None:
        self._typed = typed
        self._left_out: dict[str, str] = {}  # path -> why
        self._checked: set[str] = set()

    def parts(self) -> list[FilePart | DeltaFolder]:
        path = self._typed
        if path == STANDARD_INPUT or (os.path.exists(path) and not os.path.isdir(path)):
            return [FilePart.at(path)]
        found = list(self._folder(path) if os.path.isdir(path) else self._glob(path))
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
        matches = sorted(glob.glob(pattern, recursive=True))
        if not matches:
            raise _not_found(pattern)
        steps = Path(pattern).parts
        # A name that the pattern spells out, such as _raw/ or *.bak, is meant.
        spelled = [step for step in steps if step[0] in "._" or _LEFTOVER.search(step.lower())]
        done = None
        for match in matches:
            if done and match.startswith(done):
                continue
            names = [each for each in Path(match).parts if each not in steps]
            names = [each for each in names if not any(fnmatch(each, step) for step in spelled)]
            if why := next(filter(None, map(_unwanted, names)), None):
                self._leave_out(match, why)
            elif os.path.isdir(match):
                done = os.path.join(match, "")
                yield from self._folder(match)
            else:
                self._refuse_within_table(match)
                yield FilePart.at(match)

    def _folder(self, top: str) -> Iterator[FilePart | DeltaFolder]:
        self._refuse_within_table(top)
        files, seen = [], set()
        for folder, inner, names in os.walk(top, onerror=_unreadable, followlinks=True):
            inner.sort()
            kind = _table_kind(folder)
            if kind == "Delta":
                yield DeltaFolder(folder)
            elif kind:
                raise _refusal(kind, folder)
            is_store = "zarr.json" in names  # a model may be kept beside its data
            if kind or is_store or os.path.realpath(folder) in seen:
                inner.clear()
                continue
            seen.add(os.path.realpath(folder))
            for name in [*inner, *names]:
                path = str(Path(folder, name))
                if why := _unwanted(name):
                    self._leave_out(path, why)
                    if name in inner:
                        inner.remove(name)
                elif name not in inner:
                    files.append(path)
        kinds = {path: _kind(path) for path in sorted(files, key=Path)}
        chosen = next((kind for kind in _KINDS if kind in kinds.values()), None)
        for path, kind in kinds.items():
            if kind and kind == chosen:
                yield FilePart.at(path)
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
        named = "; ".join(f"{path} ({self._left_out[path]})" for path in paths[:_MOST_NAMED])
        more = f"; and {len(paths) - _MOST_NAMED:,} more" if len(paths) > _MOST_NAMED else ""
        return f"Left out of {self._typed}: {named}{more}." if paths else ""

    def _refuse_within_table(self, path: str) -> None:
        if (folder := os.path.dirname(os.path.abspath(path))) not in self._checked:
            self._checked.add(folder)
            if table := table_around(path):
                raise _refusal(*table)


def _unwanted(name: str) -> str | None:
    # Writers keep their bookkeeping and unfinished parts under names such as _SUCCESS and _temporary/.
    if name.startswith((".", "~$")) or (name[0] == "_" and "=" not in name):
        return "hidden or unfinished"
    return "a backup or temporary file" if "=" not in name and _LEFTOVER.search(name.lower()) else None


def _kind(path: str) -> str | None:
    name = _TRAILING.sub("", full := os.path.basename(path).lower())
    kind = next((kind for kind, suffixes in _KINDS.items() if name.endswith(suffixes)), None)
    return kind or ("part" if _PART.fullmatch(full.partition(".")[0]) and "." not in name else None)


def _table_kind(folder: str) -> str | None:
    if os.path.isdir(os.path.join(folder, "_delta_log")):
        return "Delta"
    if os.path.isdir(os.path.join(folder, ".hoodie")):
        return "Hudi"
    metadata = os.path.join(glob.escape(folder), "metadata", "*.metadata.json*")
    return "Iceberg" if next(glob.iglob(metadata), None) else None


def _refusal(kind: str, folder: str) -> InputError:
    advice = (
        "Give the table's own folder as the source; files that the store has read will not be read again"
        if kind == "Delta"
        else "ogam cannot read such tables. Export its rows to Parquet, or to a Delta table"
    )
    article = "an" if kind == "Iceberg" else "a"
    return InputError(f"{folder} is {article} {kind} table, whose files may hold deleted rows. {advice}.")


def _unreadable(error: OSError) -> None:
    raise InputError(f"Cannot read {error.filename}: {error.strerror}.")


def _not_found(path: str) -> InputError:
    if "://" in path:
        return InputError(f"Files cannot be read from {path.partition('://')[0]}:// URLs. Pipe them in as -.")
    if glob.has_magic(path):
        return InputError(f"No file matches {path}.")
    folder = os.path.dirname(path)
    beside = sorted(glob.glob(os.path.join(glob.escape(folder), "*")))
    return unknown("file", path, beside) if beside else InputError(f"There is no file {path!r}.")
