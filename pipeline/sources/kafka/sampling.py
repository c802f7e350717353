"""Deciding from a topic's first messages which columns hold words, and which times. No position moves."""

from collections.abc import Sequence

import numpy as np

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.frames import is_factor, is_time
from ogam_core.data.numbers import means_missing

from ...decoding.messages import MessageChunk, gathered
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from .extent import Extent
from .ranges import Fetcher

# The positions looked at in one go, over all partitions.
SAMPLE_MESSAGES = 2000
# A column that has no value in this many messages is not waited for, or sought, any longer.
WAITED_MESSAGES = 1000
SOUGHT_MESSAGES = 50_000


class Sample:
    """`candidates` may be factors. `numbers` are the other columns of numbers, which may be times."""

    def __init__(self, candidates: Sequence[str], numbers: Sequence[str], positions: dict[int, int]) -> None:
        self._candidates, self._positions = candidates, dict(positions)
        self._values: dict[str, list[Labels]] = {name: [] for name in (*candidates, *numbers)}
        self._typed: dict[str, bool] = {}
        self.messages = 0

    def extend(
        self, fetcher: Fetcher, extent: Extent, registry: SchemaRegistry | None, notation: Notation
    ) -> bool:
        """Look at the next messages. False if there are none."""
        spans = {
            each: range(max(self._positions.get(each, 0), extent.starts.get(each, 0)), end)
            for each, end in extent.ends.items()
        }
        waiting = {each: span for each, span in spans.items() if span}
        spans = {each: span[: SAMPLE_MESSAGES // len(waiting) + 1] for each, span in waiting.items()}
        polls = list(fetcher.fetch(spans))
        for chunk in list(gathered(polled.chunk(fetcher.topic.name, registry, notation) for polled in polls)):
            self._add(chunk)
        self._positions |= {each: span.stop for each, span in spans.items()}
        return bool(spans)

    def unseen(self) -> list[str]:
        """The columns that are worth waiting for."""
        wanted = self._candidates if any(self._values.values()) else self._values
        return [name for name in wanted if not self._values[name]]

    def verdict(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The factors, and the times."""
        seen = {name: Labels.concatenate(parts) for name, parts in self._values.items() if parts}
        factors = [
            name for name in self._candidates if name in seen and self._typed.get(name, is_factor(seen[name]))
        ]
        return tuple(factors), tuple(name for name in seen if name not in factors and is_time(seen[name]))

    def _add(self, chunk: MessageChunk) -> None:
        self.messages += len(chunk)
        kinds: dict[str, Kind] = dict.fromkeys(self._values, "label")
        decoded = chunk.decode(kinds)
        for name, column in decoded.columns.items():
            assert isinstance(column, Labels)
            is_present = np.array([*(not means_missing(each) for each in column.names), False])[column.codes]
            is_present[list(decoded.faults)] = False
            if len(present := column[is_present]):
                self._values[name].append(present)
        self._typed = chunk.factors_by_type(self._candidates) | self._typed
