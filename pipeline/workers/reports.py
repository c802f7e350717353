"""What a task tells the coordinator about the records that it read. It is small however many they were."""

import zlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.screening.shares import ShareSurvey

from ..screening.rejections import Rejections
from ..sources.base import Receipt


@dataclass(frozen=True, repr=False)
class ShareReport:
    summary: Rejections  # of all its records, without the indices
    rejected: bytes  # a bit for each record, compressed; empty if none is set
    receipts: list[Receipt]  # one for each split

    @classmethod
    def of(cls, chunks: Sequence[Rejections], receipts: list[Receipt]) -> "ShareReport":
        counts, untested, examples = Counter[str](), Counter[str](), dict[str, str]()
        rejected, start = np.zeros(sum(chunk.records for chunk in chunks), bool), 0
        for chunk in chunks:
            counts.update(chunk.counts)
            untested.update(chunk.untested)
            examples = chunk.examples | examples
            rejected[start + chunk.indices] = True
            start += chunk.records
        seen = [chunk.seen for chunk in chunks if chunk.seen]
        summary = Rejections(
            len(rejected),
            np.zeros(0, np.intp),
            dict(counts),
            examples,
            [letter for chunk in chunks for letter in chunk.letters],
            sum(chunk.left_out for chunk in chunks),
            dict(untested),
            ShareSurvey.total(seen) if seen else None,
        )
        return cls(summary, zlib.compress(np.packbits(rejected).tobytes(), 1) if counts else b"", receipts)

    @property
    def has_all_letters(self) -> bool:
        return len(self.summary.letters) == sum(self.summary.counts.values())

    def rejections(self) -> Rejections:
        if not self.rejected:
            return self.summary
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.rejected), np.uint8))
        return replace(self.summary, indices=np.flatnonzero(bits.view(bool)))
