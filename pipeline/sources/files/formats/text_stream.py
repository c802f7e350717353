"""A file's bytes as UTF-8 with plain newlines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from io import RawIOBase
from itertools import chain
from typing import Any, BinaryIO

import pyarrow as pa

from ogam_core.errors import InputError

from ....decoding import limits
from .encodings import from_usual, from_windows
from .request import ColumnRequest

# Small enough to stay in the processor's cache while it is scanned. The first piece is the file's sample.
PIECE_BYTES = limits.MIB

_COMPRESSIONS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x28\xb5\x2f\xfd": partial(pa.CompressedInputStream, compression="zstd"),
    b"\x50\x2a\x4d\x18": partial(pa.CompressedInputStream, compression="zstd"),  # as pzstd starts
    b"\x04\x22\x4d\x18": partial(pa.CompressedInputStream, compression="lz4"),
}
_REFUSED = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unzip it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
}
_MARKS = {  # UTF-32's marks first, because one of them starts like UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# Encodings that have no state, and in which a byte that looks like ASCII is ASCII.
_BY_LINE = re.compile(
    r"utf-8(?:-sig)?|ascii|cp125\d|cp85\d|cp437|iso8859-\d+|koi8-\w|mac-roman|euc_(?:jp|kr)"
)


class _Rejoined(RawIOBase):
    """A stream with the bytes put back that were read to recognise it. Pipes cannot seek."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start, self._rest = start, rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        part, self._start = self._start[:size], self._start[size:]
        return part or self._rest.read(size)


class Window(RawIOBase):
    """A range of a file's bytes. It keeps its own place, so that several can share the file."""

    def __init__(self, file: BinaryIO, start: int, stop: int) -> None:
        self._file, self._at, self._stop = file, start, stop

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        left = max(self._stop - self._at, 0)
        self._file.seek(self._at)
        part = self._file.read(left if size < 0 else min(size, left))
        self._at += len(part)
        return part


@dataclass(frozen=True)
class TextForm:
    """A text's compression and encoding."""

    compression: bytes | None  # the bytes that it starts with
    encoding: str | None  # if it is marked or given
    usual: str | None  # the one that the store remembers

    @property
    def can_start_anywhere(self) -> bool:
        """Whether any line can be read without those before it."""
        by_line = _BY_LINE.fullmatch(self.encoding) if self.encoding else not self._tries_usual
        return bool(by_line) and not self.compression

    def pieces(self, file: Any, is_start: bool, name: str, warn: Callable[[str], None]) -> Iterator[bytes]:
        """Decompress and decode a file, as `decoded` does."""
        with _explained(name):
            pieces = _decompressed(file, self.compression)
            yield from self.decoded(next(pieces, b""), pieces, is_start, name, warn)

    def decoded(
        self, first: bytes, rest: Iterator[bytes], is_start: bool, name: str, warn: Callable[[str], None]
    ) -> Iterator[bytes]:
        """The bytes as UTF-8, in pieces that each end with a newline. Invalid UTF-8 is passed on."""
        with _explained(name):
            if self.encoding in (None, "utf-8", "utf-8-sig"):
                text: Iterator[bytes] = chain(
                    [first.removeprefix(codecs.BOM_UTF8) if is_start else first], rest
                )
            else:
                text = map(str.encode, codecs.iterdecode(chain([first], rest), self.encoding))
            lines = _whole_lines(text, name)
            if self.encoding or self.usual == "utf-8":
                yield from lines
            elif self.usual and self._tries_usual:
                yield from from_usual(lines, self.usual)
            else:
                yield from from_windows(lines, warn)

    @property
    def _tries_usual(self) -> bool:
        return bool(self.usual and not self.usual.startswith("utf"))


def open_text(
    start: bytes, rest: BinaryIO, name: str, request: ColumnRequest
) -> tuple[TextForm, Iterator[bytes]]:
    """Tell a file's form and decode it. `start` holds the bytes that have been read from `rest`."""
    for magic, what in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}.")
    start_at_any_level = start[:3] + b"9" + start[4:8] if start.startswith(b"BZh") else start
    compression = next(filter(start_at_any_level.startswith, _COMPRESSIONS), None)
    with _explained(name):
        pieces = _decompressed(_Rejoined(start, rest) if compression else rest, compression)
        first = (b"" if compression else start) + next(pieces, b"")
    marked = next((each for mark, each in _MARKS.items() if first.startswith(mark)), None)
    encoding = marked or request.options.encoding or _unmarked_utf16(first[:512], name)
    form = TextForm(compression, encoding, request.options.usual("encoding"))
    return form, form.decoded(first, pieces, True, name, request.warnings.about(name, "encoding"))


@contextmanager
def _explained(name: str) -> Iterator[None]:
    """Turn a failure to decompress or decode into an error that names the file."""
    try:
        yield
    except (EOFError, OSError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
        raise InputError(f"{name} is damaged or cut short: {error}.") from None
    except UnicodeError as error:
        problem = getattr(error, "reason", error)
        raise InputError(f"{name} is not in the encoding expected ({problem}). Check --encoding.") from None


def _decompressed(file: Any, compression: bytes | None) -> Iterator[bytes]:
    return iter(partial((_COMPRESSIONS[compression](file) if compression else file).read, PIECE_BYTES), b"")


def _unmarked_utf16(start: bytes, name: str) -> str | None:
    """The encoding of UTF-16 text that has no byte-order mark, or None. Binary data is refused."""
    # In UTF-16, every other byte of digits, delimiters and Latin letters is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start.partition(b"\n")[0]:
        raise InputError(f"{name} is not CSV, JSON Lines, Parquet or Feather: it starts with binary data.")
    return None


def _whole_lines(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
    """Cut the pieces again at line ends, and write every line end as a newline."""
    unfinished = b""
    after_return = False
    for piece in pieces:
        if after_return:
            piece = piece.removeprefix(b"\n")
        after_return = piece.endswith(b"\r")
        if b"\r" in piece:
            piece = piece.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        end = piece.rfind(b"\n") + 1
        if len(unfinished) + (piece.find(b"\n") if end else len(piece)) > limits.RECORD_BYTES:
            raise InputError(
                f"{name} has a line longer than the limit of {limits.RECORD_BYTES // limits.MIB} MiB. "
                "It should hold one record a line."
            )
        if end:
            yield b"".join([unfinished, memoryview(piece)[:end]])
            unfinished = piece[end:]
        else:
            unfinished += piece
    if unfinished := unfinished.removesuffix(b"\x1a"):  # DOS's end-of-file mark
        yield unfinished + b"\n"
