"""A file's bytes as UTF-8 with plain newlines, whatever its compression, encoding and line ends."""

import bz2
import codecs
import gzip
import lzma
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from io import RawIOBase
from itertools import chain
from typing import Any, BinaryIO

import pyarrow as pa

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.sources.files.encodings import from_usual, from_windows
from pipeline.sources.files.reader import ColumnRequest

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


class _Rejoined(RawIOBase):
    """A stream with the bytes put back that were read to recognise it. Pipes cannot seek."""

    def __init__(self, start: bytes, rest: BinaryIO) -> None:
        self._start, self._rest = start, rest

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        part, self._start = self._start[:size], self._start[size:]
        return part or self._rest.read(size)


def text_pieces(start: bytes, rest: BinaryIO, name: str, request: ColumnRequest) -> Iterator[bytes]:
    """The text of `start + rest`, in pieces that each end with a newline. Invalid UTF-8 is passed on."""
    try:
        pieces, options = _decompressed(start, rest, name), request.options
        first = next(pieces, b"")
        marked = next((each for mark, each in _MARKS.items() if first.startswith(mark)), None)
        encoding = marked or options.encoding or _unmarked(first[:512], name)
        lines = _whole_lines(_utf8(first, pieces, encoding or "utf-8"), name)
        usual = options.usual("encoding")
        if encoding or usual == "utf-8":
            yield from lines
        elif usual and not usual.startswith("utf"):
            yield from from_usual(lines, usual)
        else:
            yield from from_windows(lines, request.warnings.about(name, "encoding"))
    except (EOFError, OSError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
        raise InputError(f"{name} is damaged or cut short: {error}.") from None
    except UnicodeError as error:
        problem = getattr(error, "reason", error)
        raise InputError(f"{name} is not in the encoding expected ({problem}). Check --encoding.") from None


def _decompressed(start: bytes, rest: BinaryIO, name: str) -> Iterator[bytes]:
    for magic, what in _REFUSED.items():
        if start.startswith(magic):
            raise InputError(f"{name} is {what}.")
    start_at_any_level = start[:3] + b"9" + start[4:8] if start.startswith(b"BZh") else start
    for magic, opener in _COMPRESSIONS.items():
        if start_at_any_level.startswith(magic):
            return iter(partial(opener(_Rejoined(start, rest)).read, PIECE_BYTES), b"")
    return chain([start + rest.read(PIECE_BYTES)], iter(partial(rest.read, PIECE_BYTES), b""))


def _utf8(first: bytes, pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    if encoding in ("utf-8", "utf-8-sig"):
        yield first.removeprefix(codecs.BOM_UTF8)
        yield from pieces
    else:
        for text in codecs.iterdecode(chain([first], pieces), encoding):
            yield text.encode()


def _unmarked(start: bytes, name: str) -> str | None:
    # In UTF-16, every other byte of digits, delimiters and Latin letters is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    if b"\0" in start.partition(b"\n")[0]:
        raise InputError(f"{name} is not CSV, JSON Lines, Parquet or Feather: it starts with binary data.")
    return None


def _whole_lines(pieces: Iterator[bytes], name: str) -> Iterator[bytes]:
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
