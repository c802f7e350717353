"""Open a file or a pipe with the reader for its format."""

import os
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import BinaryIO

from ogam_core.errors import InputError

from .formats.columnar import ColumnarFile, FeatherFile, ParquetFile, stream_as_parquet
from .formats.csv_file import CsvReader
from .formats.jsonl_file import JsonlReader
from .formats.parquet_file import ParquetReader
from .formats.reader import EmptyFile
from .formats.request import ColumnRequest
from .formats.text_reader import TextReader
from .formats.text_splits import TextOrigin
from .formats.text_stream import TextForm, Window, open_text
from .positions import PartitionValues
from .storage.file_systems import size_in
from .storage.listing import FEATHER_SUFFIXES, PARQUET_SUFFIXES, STANDARD_INPUT, FilePart
from .storage.versions import FileVersion

# The clock that stamps files ticks at least this often.
_TICK_SECONDS = 0.01
# A Parquet file of fewer rows is not worth opening again on a worker.
FEWEST_REFERRED = 20_000
_ARROW_STREAM = b"\xff\xff\xff\xff"


class OpenFile:
    """A file with the reader for its format."""

    def __init__(self, part: FilePart, request: ColumnRequest) -> None:
        self.part, self.request = part, request
        self.head = b""  # the first piece of a text
        name = "standard input" if part.path == STANDARD_INPUT else part.path
        with ExitStack() as stack:
            try:
                self.stamp = "" if part.is_stream else _settled_stamp(part)
                self.size = size_in(self.stamp)
                self._file = self._open(stack)
                self.reader: ParquetReader | TextReader = self._reader(name, stack)
            except OSError as error:
                raise InputError(f"Cannot read {name}: {error.strerror or error}.") from None
            self._stack = stack.pop_all()

    def want(self, request: ColumnRequest) -> None:
        """Read the columns of another request. No row may have been taken."""
        self.request = request
        self.reader.want(request)

    def bytes_read(self) -> float:
        """About how many of the file's bytes have been read, for showing progress."""
        fraction = self.reader.fraction()
        return self._file.tell() if fraction is None else fraction * self.size

    def close(self) -> None:
        self._stack.close()

    def _open(self, stack: ExitStack) -> BinaryIO:
        path, system = self.part.path, self.part.system
        return sys.stdin.buffer if path == STANDARD_INPUT else stack.enter_context(system.open(path))

    def _reader(self, name: str, stack: ExitStack) -> ParquetReader | TextReader:
        request, start = self.request, self._file.read(8)
        if not start:
            raise EmptyFile(f"{name} is empty.")
        chosen = request.options.format or _binary_format(name, start)
        if chosen in ("parquet", "feather"):
            file = self._columnar(name, chosen, start, stack)
            is_shared = chosen == "parquet" and file.starts[-1] >= FEWEST_REFERRED
            return ParquetReader(file, self.part.partition, request, self._version() if is_shared else None)
        form, pieces = open_text(start, self._file, name, request)
        self.head = head = next(pieces, b"")
        origin = self._origin(form)
        reader = text_reader_for(name, self.part.partition, head, pieces, request)
        reader.origin = origin
        return reader

    def _version(self) -> FileVersion | None:
        path, system = self.part.path, self.part.system
        return None if self.part.is_stream else FileVersion(system.absolute(path), system.version(path))

    def _origin(self, form: TextForm) -> TextOrigin | None:
        """What workers need in order to read the text. None for a pipe, or if it has all been read."""
        version, file = self._version(), self._file
        if version is None or (read := file.tell()) >= version.size:
            return None
        can_be_cut = form.can_start_anywhere
        if can_be_cut:  # lines that end in a lone carriage return are not looked for
            can_be_cut = b"\n" in Window(file, read // 2, read).read()
        rows_per_byte = max(self.head.count(b"\n"), 1) / read
        return TextOrigin(version.allowing_growth(), form, rows_per_byte, can_be_cut, file.tell)

    def _columnar(self, name: str, chosen: str, start: bytes, stack: ExitStack) -> ColumnarFile:
        source: str | BinaryIO = self._file if self.part.is_remote else self.part.path
        if self.part.is_stream:  # the index is at the end, so a pipe must be copied to disk first
            source = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            source.write(start)
            shutil.copyfileobj(self._file, source)
            source.seek(0)
        if chosen == "feather" and start.startswith(_ARROW_STREAM):
            if self.part.is_remote:
                self._file.seek(0)
            source = stream_as_parquet(name, source, stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
        elif chosen == "feather":
            return FeatherFile(name, source)
        return ParquetFile(name, source)


def text_reader_for(
    name: str, partition: PartitionValues, head: bytes, rest: Iterator[bytes], request: ColumnRequest
) -> TextReader:
    """A reader of CSV or of JSON Lines, as the options, the name or the first piece of the text says."""
    kind = JsonlReader if (request.options.format or _text_format(name, head)) == "jsonl" else CsvReader
    return kind(name, partition, chain([head], rest), request)


def _settled_stamp(part: FilePart) -> str:
    """The file's stamp. It waits out the clock tick of the last write, so that any later write shows."""
    stamp = part.system.stamp(part.path)
    if not part.is_remote:
        time.sleep(min(max(os.stat(part.path).st_ctime + 2 * _TICK_SECONDS - time.time(), 0), _TICK_SECONDS))
    return stamp


def _binary_format(name: str, start: bytes) -> str | None:
    if start.startswith(b"PAR1") and not start.decode("latin-1").isprintable():
        return "parquet"
    if start.startswith((b"ARROW1\0", _ARROW_STREAM)) or Path(name).suffix in FEATHER_SUFFIXES:
        return "feather"
    return "parquet" if Path(name).suffix in PARQUET_SUFFIXES else None


def _text_format(name: str, head: bytes) -> str:
    start = b"".join(head[:200].split())
    named = {".jsonl", ".ndjson", ".json"}.intersection(Path(name.lower()).suffixes[-2:])
    return "jsonl" if start.startswith((b'{"', b"[{")) or (named and ".csv" not in name.lower()) else "csv"
