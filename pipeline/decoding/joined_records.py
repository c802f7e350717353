"""Many records in one buffer, which is how messages wait, travel and are scanned."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .lines import Lines


@dataclass(frozen=True, repr=False, eq=False)
class JoinedRecords(Sequence[bytes]):
    """A sequence of records, kept as one array of bytes."""

    data: NDArray[np.uint8]  # each record, followed by a zero byte
    lengths: NDArray[np.int32]  # (records,) without that byte

    @classmethod
    def of(cls, records: Sequence[bytes]) -> "JoinedRecords":
        if isinstance(records, JoinedRecords):
            return records
        data = np.frombuffer(b"\0".join([*records, b""]), np.uint8)
        zeros = (data == 0).nonzero()[0]
        if len(zeros) != len(records):  # some hold zero bytes of their own
            return cls(data, np.fromiter(map(len, records), np.int32, len(records)))
        lengths = zeros.astype(np.int32)
        lengths[1:] = zeros[1:] - zeros[:-1] - 1
        return cls(data, lengths)

    @classmethod
    def of_lines(cls, lines: Lines) -> "JoinedRecords":
        data = lines.data.copy()
        data[lines.ends - 1] = 0
        return cls(data, lines.ends - lines.starts - 1)

    @classmethod
    def concatenate(cls, parts: Sequence["JoinedRecords"]) -> "JoinedRecords":
        return cls(
            np.concatenate([each.data for each in parts]), np.concatenate([each.lengths for each in parts])
        )

    @cached_property
    def starts(self) -> NDArray[np.intp]:
        return np.cumsum(self.lengths + 1, dtype=np.intp) - self.lengths - 1

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, index: Any) -> Any:
        start = self.starts[index]
        return self.data[start : start + self.lengths[index]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        text = self.data.tobytes()
        if text.count(0) == len(self):
            return iter(text.split(b"\0")[:-1])
        spans = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return (text[start:end] for start, end in spans)
