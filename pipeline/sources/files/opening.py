"""From what the user typed to open readers: globs, folders, standard input, and telling formats apart."""

import glob
import os
import shutil
import sys
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from ogam_core.errors import InputError, unknown
from pipeline.sources.files.csv_file import CsvReader
from pipeline.sources.files.jsonl_file import JsonlReader
from pipeline.sources.files.parquet_file import ParquetReader
from pipeline.sources.files.reader import Reader, Request
from pipeline.sources.files.text_stream import text_pieces

STANDARD_INPUT = "-"
_PARQUET_SUFFIXES = {".parquet", ".pq", ".parq"}
_TEXT_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson"}


def expand(paths: Sequence[str]) -> list[str]:
    """The files that `paths` name, in the order given; those of a glob or a folder by name."""
    files: list[str] = []
    for typed in map(os.fspath, paths):
        path = os.path.expanduser(typed)
        if path == STANDARD_INPUT:
            files.append(path)
            continue
        matches = [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True))
        if not matches:
            raise _not_found(path)
        for match in matches:
            files += _in_folder(match) if os.path.isdir(match) else [match]
    # Among many parts, an empty one is no error.
    filled = [path for path in files if is_stream(path) or os.path.getsize(path)]
    return list(dict.fromkeys(filled or files))


def is_stream(path: str) -> bool:
    """Whether the path can be read only once, and its name says nothing of its content."""
    return path == STANDARD_INPUT or path.startswith(("/dev/fd/", "/dev/stdin")) or not os.path.isfile(path)


class OpenFile:
    """A file with the reader for its format."""

    def __init__(self, path: str, request: Request) -> None:
        self.path = path
        name = "standard input" if path == STANDARD_INPUT else path
        with ExitStack() as stack:
            try:
                self._file = self._open(stack)
                self.reader = self._reader(name, request, stack)
            except OSError as error:
                raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
            self._stack = stack.pop_all()

    def bytes_read(self) -> float:
        fraction = self.reader.fraction()
        return self._file.tell() if fraction is None else fraction * os.fstat(self._file.fileno()).st_size

    def close(self) -> None:
        self._stack.close()

    def _open(self, stack: ExitStack) -> BinaryIO:
        return sys.stdin.buffer if self.path == STANDARD_INPUT else stack.enter_context(open(self.path, "rb"))

    def _reader(self, name: str, request: Request, stack: ExitStack) -> Reader:
        start, chosen = self._file.read(8), request.options.format
        parquet = start.startswith(b"PAR1") and not start.decode("latin-1").isprintable()
        if chosen == "parquet" or (not chosen and (parquet or Path(name).suffix in _PARQUET_SUFFIXES)):
            if not is_stream(self.path):
                return ParquetReader(name, self.path, request)
            # Parquet's index is at its end, so a pipe must be copied to disk first.
            copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            copy.write(start)
            shutil.copyfileobj(self._file, copy)
            return ParquetReader(name, copy, request)
        pieces = text_pieces(start, self._file, name, request.options.encoding)
        head = next(pieces, b"")
        reader = JsonlReader if (chosen or _text_format(name, head)) == "jsonl" else CsvReader
        return reader(name, chain([head], pieces), request)


def _text_format(name: str, head: bytes) -> str:
    start = b"".join(head[:200].split())
    named = {".jsonl", ".ndjson", ".json"}.intersection(Path(name.lower()).suffixes[-2:])
    return "jsonl" if start.startswith((b'{"', b"[{")) or (named and ".csv" not in name.lower()) else "csv"


def _in_folder(folder: str) -> list[str]:
    # Writers keep their bookkeeping and unfinished parts under names such as _SUCCESS and _temporary/.
    found = [
        path
        for path in sorted(Path(folder).rglob("*"))
        if path.is_file() and not any(part[0] in "._" for part in path.relative_to(folder).parts)
    ]
    for suffixes in (_PARQUET_SUFFIXES, _TEXT_SUFFIXES):
        if files := [str(path) for path in found if suffixes.intersection(map(str.lower, path.suffixes))]:
            return files
    raise InputError(f"The folder {folder} has no Parquet, CSV or JSON Lines files.")


def _not_found(path: str) -> InputError:
    if "://" in path:
        return InputError(f"Files cannot be read from {path.partition('://')[0]}:// URLs. Pipe them in as -.")
    if glob.has_magic(path):
        return InputError(f"No file matches {path}.")
    folder = os.path.dirname(path)
    beside = sorted(glob.glob(os.path.join(glob.escape(folder), "*")))
    return unknown("file", path, beside) if beside else InputError(f"There is no file {path!r}.")
