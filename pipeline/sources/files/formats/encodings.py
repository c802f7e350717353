"""Lines that are not UTF-8, in a file whose encoding is neither marked nor given."""

import re
from collections.abc import Callable, Iterator

_MAYBE_OTHER = re.compile(rb"[\xc2-\xf4][\x80-\xbf]|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
# Damaged UTF-8; a word in another alphabet; a byte that cp1252 does not have.
_NOT_WESTERN = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\xbf]{2}|[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
# What decoding with errors="surrogateescape" makes of a byte that is not UTF-8.
UNDECODED = re.compile("[\udc80-\udcff]")
_WORD = re.compile(r"\w{0,20}[^\0-\x7f]\w{0,20}")


def is_utf8(text: bytes) -> bool:
    try:
        return text.isascii() or bool(text.decode())
    except UnicodeDecodeError:
        return False


def from_windows(pieces: Iterator[bytes], warn: Callable[[str], None]) -> Iterator[bytes]:
    """Convert to UTF-8 those lines that look like cp1252, which Excel writes in many countries.

    Each line is judged alone, so that it reads the same wherever the file is cut and however it grows.
    """
    warned = False
    for piece in pieces:
        if is_utf8(piece):
            yield piece
            continue
        lines = piece.splitlines(keepends=True) if _MAYBE_OTHER.search(piece) else [piece]
        for index, line in enumerate(lines):
            if not (is_utf8(line) or _NOT_WESTERN.search(line)):
                text = line.decode("cp1252")
                lines[index] = text.encode()
                if not warned and (word := _WORD.search(text)):
                    warned = True
                    warn(
                        f"it is not UTF-8, so Windows' cp1252 is assumed, which gives {word[0]!r}. "
                        "If that is misspelled, name the encoding with --encoding."
                    )
        yield b"".join(lines)


def from_usual(pieces: Iterator[bytes], encoding: str) -> Iterator[bytes]:
    """Read the text in the encoding that a store remembers, unless it proves to be UTF-8."""
    for piece in pieces:
        if piece.isascii():
            yield piece
        elif is_utf8(piece):
            yield piece
            yield from pieces
        else:
            yield piece.decode(encoding).encode()
            yield from (each.decode(encoding).encode() for each in pieces)
