"""A block that the coordinator fetches, as splits that do not depend on how its messages arrived."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

from ...decoding.grouping import grouped
from ...decoding.messages import GATHERED_MESSAGES, MessageChunk, gathered
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from ..base import CarriedSplit, Split
from .fetching import Polled, Run, chunk_of


class CarriedBlock:
    """Collects messages in any order of partitions, and gives them back by partition and offset."""

    def __init__(self, topic: str, registry: SchemaRegistry | None, notation: Notation) -> None:
        self._topic, self._registry, self._notation = topic, registry, notation
        self._sections: defaultdict[tuple[int, int], list[MessageChunk]] = defaultdict(list)
        self.messages = self.nbytes = 0

    def add(self, polled: Polled) -> None:
        """Add all of these messages, or none if it raises Unavailable because the registry is away."""
        chunks = [
            (key, chunk_of([part], self._topic, self._registry, self._notation))
            for run in polled.runs
            for key, part in _sections(run)
        ]
        for key, chunk in chunks:
            if chunk:
                self._sections[key].append(chunk)
                self.messages, self.nbytes = self.messages + len(chunk), self.nbytes + chunk.nbytes

    def splits(self) -> list[Split]:
        """Hand the messages over. Each section is let go as it is copied, so none is held twice."""
        sections = (self._sections.pop(key) for key in sorted(self._sections))
        groups = grouped(sections, lambda chunks: sum(map(len, chunks)) / GATHERED_MESSAGES)
        return [CarriedSplit(list(gathered(chain.from_iterable(group)))) for group in groups]


def _sections(run: Run) -> Iterator[tuple[tuple[int, int], Run]]:
    """The run, cut at each multiple of GATHERED_MESSAGES. A part's key is its partition and that multiple."""
    while run.messages:
        section = run.offsets[0] // GATHERED_MESSAGES
        count = bisect_left(run.offsets, (section + 1) * GATHERED_MESSAGES)
        yield (run.partition, section), run.part(slice(count))
        run = run.part(slice(count, None))
