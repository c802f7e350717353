"""The values in a topic's first messages, which show what each column holds. No position moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ogam_core.data.columns import Kind, Labels
from ogam_core.data.numbers import means_missing
from ogam_core.data.survey import Survey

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
    """Collects some columns' values, until each of the `awaited` columns has one."""

    def __init__(self, awaited: Sequence[str], others: Sequence[str], positions: dict[int, int]) -> None:
        self._awaited, self._positions = awaited, dict(positions)
        self._values: dict[str, list[Labels]] = {name: [] for name in (*awaited, *others)}
        self._numbers: dict[str, list[np.ndarray]] = {}  # of the columns whose Avro type is a number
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
        """The awaited columns that have had no value yet; or every column, while none has had one."""
        wanted = self._awaited if any(self._values.values()) else self._values
        return [name for name in wanted if not self._values[name]]

    def columns(self) -> dict[str, Any]:
        """The present values of each column that had any: as Labels, or in the type that Avro gives them."""
        found: dict[str, Any] = {n: Labels.concatenate(parts) for n, parts in self._values.items() if parts}
        for name, labels in found.items():
            if self._typed.get(name):
                found[name] = pa.DictionaryArray.from_arrays(labels.codes, pa.array(labels.names))
            elif name in self._numbers and not _holds_times(labels):
                found[name] = np.concatenate(self._numbers[name])
        return found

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
        self._typed = chunk.factors_by_type(list(self._values)) | self._typed
        if numeric := [name for name, is_words in self._typed.items() if not is_words]:
            for name, column in chunk.decode(dict.fromkeys(numeric, "number")).columns.items():
                numbers = np.asarray(column, float)
                self._numbers.setdefault(name, []).append(numbers[np.isfinite(numbers)])


def _holds_times(labels: Labels) -> bool:
    found = Survey(labels).as_number()
    return found is not None and found.holds == "time"
