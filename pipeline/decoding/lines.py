"""Cut text into records without parsing them, so that the coordinator's share of a file stays small."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import google_crc32c
import numpy as np
from numpy.typing import NDArray

from . import limits

_NEWLINE = ord("\n")


@dataclass(frozen=True)
class Lines:
    """Whole records, each with its newline."""

    data: NDArray[np.uint8]
    ends: NDArray[np.int32]  # (records,) the index just after each

    @classmethod
    def of(cls, text: bytes) -> "Lines":
        data = np.frombuffer(text, np.uint8)
        return cls(data, np.flatnonzero(data == _NEWLINE).astype(np.int32) + 1)

    @classmethod
    def joined(cls, parts: Sequence["Lines"]) -> "Lines":
        if len(parts) < 2:
            return parts[0] if parts else cls.of(b"")
        shifts = np.cumsum([0] + [len(part.data) for part in parts[:-1]]).tolist()
        ends = [part.ends + shift for part, shift in zip(parts, shifts, strict=True)]
        return cls(np.concatenate([part.data for part in parts]), np.concatenate(ends))

    def __len__(self) -> int:
        return len(self.ends)

    @property
    def starts(self) -> NDArray[np.int32]:
        return self.ends - np.diff(self.ends, prepend=np.int32(0))

    def split(self, count: int) -> tuple["Lines", "Lines"]:
        """The first `count` records, and the rest."""
        count = min(count, len(self))
        end = int(self.ends[count - 1]) if count else 0
        return Lines(self.data[:end], self.ends[:count]), Lines(self.data[end:], self.ends[count:] - end)

    def record(self, index: int) -> bytes:
        return self.data[self.ends[index - 1] if index else 0 : self.ends[index] - 1].tobytes()

    def records(self) -> list[bytes]:
        text = self.data.tobytes()
        lines = text.split(b"\n")[:-1]
        if len(lines) == len(self):
            return lines
        return [text[a : b - 1] for a, b in zip(self.starts.tolist(), self.ends.tolist(), strict=True)]

    def without_blanks(self, filler: bytes) -> "Lines":
        """The records that hold something besides the bytes in `filler`."""
        is_text = np.ones(256, bool)
        is_text[[*filler, _NEWLINE]] = False
        starts = self.starts
        # Most records show some text within their first bytes, and then the rest need not be looked at.
        doubtful = np.flatnonzero(~is_text[self.data[starts]])
        for step in (1, 2, 3):
            if (starts[doubtful] + step >= self.ends[doubtful]).any():  # one has ended, and so is blank
                break
            doubtful = doubtful[~is_text[self.data[starts[doubtful] + step]]]
        if not len(doubtful):
            return self
        keep, lengths = np.logical_or.reduceat(is_text[self.data], starts), self.ends - starts
        return Lines(self.data[np.repeat(keep, lengths)], np.cumsum(lengths[keep], dtype=np.int32))


def fingerprint_of(size: int, checksum: int) -> str:
    return f"{size:x}-{checksum:08x}"


class LineQueue:
    """Hands out a stream's records in any number, and keeps a checksum of those handed out."""

    def __init__(self, parts: Iterator[Lines], header: bytes = b"") -> None:
        self._parts = (part for part in parts if len(part))
        self._waiting: deque[Lines] = deque()
        self.checksum: int = google_crc32c.value(header)
        self.size = 0

    def take(self, count: int) -> Lines:
        """The next `count` records; fewer at the end, or if they are very long."""
        lines = self._next(count)
        self.checksum = google_crc32c.extend(self.checksum, lines.data)
        self.size += len(lines.data)
        return lines

    def peek(self, count: int) -> Lines:
        """The records that `take` would give, which stay in the queue."""
        lines = self._next(count)
        if len(lines):
            self._waiting.appendleft(lines)
        return lines

    def skip(self, count: int) -> int:
        """Take `count` records and drop them. Returns how many there were."""
        left = count
        while left > 0 and (taken := len(self.take(left))):
            left -= taken
        return count - left

    def restart(self, header: bytes = b"") -> None:
        """Start the checksum again, from this header and the records that are taken from now on."""
        self.checksum, self.size = google_crc32c.value(header), 0

    def fingerprint(self, ahead: int = 0) -> str:
        """The size and checksum of the records taken and of the next `ahead`, as text."""
        data = self.peek(ahead).data
        return fingerprint_of(self.size + len(data), google_crc32c.extend(self.checksum, data))

    def _next(self, count: int) -> Lines:
        taken, room = [], limits.CHUNK_BYTES
        while count and (part := self._waiting.popleft() if self._waiting else next(self._parts, None)):
            fitting = int(np.searchsorted(part.ends, room, "right"))
            part, rest = part.split(min(count, fitting))
            taken.append(part)
            count, room = count - len(part), room - len(part.data)
            if len(rest):
                self._waiting.appendleft(rest)
                break
        return Lines.joined(taken)
