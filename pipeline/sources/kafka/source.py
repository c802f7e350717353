"""A Kafka topic as a source: every partition, in blocks that close by size or by time."""

import logging
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from ogam_core.errors import InputError

from ...decoding.messages import PLAIN
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from ...process.figures import RunFigures
from ...process.stopping import Interrupted, Stop
from ..base import Batch, Position, Split, short_of_end
from .carrying import CarriedBlock
from .client import Topic, Unavailable
from .entries import positions_in
from .extent import Extent, require_readable
from .fetching import FIXED, POLL_SECONDS, Run, chunk_of
from .group import GroupOffsets
from .positions import Bookmark, TopicChanged
from .ranges import Fetcher, Range, for_long_spans
from .sampling import SOUGHT_MESSAGES, WAITED_MESSAGES, Sample
from .start import Start
from .timeline import TIMESTAMP_TOLERANCE, Timeline, timestamps
from .watching import Outages, Watcher

# The most that the coordinator fetches for one block, which bounds the memory of the blocks in flight.
BLOCK_BYTES = 128 << 20
# The longest range that one worker fetches, so that a single partition can keep several busy.
RANGE_MESSAGES = 250_000
# Where workers fetch a backlog, the coordinator checks each partition for a cut once in so many blocks.
BLOCKS_A_MARK = 32
# How long the last commit of group offsets may delay the exit. Only lag tools need it.
CLOSE_SECONDS = 3.0
# The pause before a service that is away is asked again, and the longest before a topic is.
RETRY_SECONDS = 0.5
# A broker that has just started may not know the topic yet.
MISSING_SECONDS = 6.0

log = logging.getLogger("ogam.kafka")
Result = TypeVar("Result")


@dataclass(frozen=True)
class TopicOptions:
    until_end: bool = False
    block_seconds: float = 1.0
    skip_gaps: bool = False
    workers_fetch: bool = False
    group: str = "ogam"
    registry: SchemaRegistry | None = None
    start: Start | None = None  # for a store that has no position in the topic
    notation: Notation = PLAIN
    carried_rows: int = 1_000_000  # a full block, and the longest that the coordinator fetches
    time: str | None = None  # the column that orders a backlog, in place of the messages' timestamps


class TopicSource:
    """Plans each block as a span of each partition, for the coordinator or the workers to fetch."""

    def __init__(
        self, topic: Topic, position: Position, options: TopicOptions, figures: RunFigures, stop: Stop
    ):
        _refuse_fixed_settings(topic)
        require_readable(topic)
        # Every consumer asks after its group, and brokers log each refusal, so all name the same one.
        topic = replace(topic, settings={"group.id": options.group, **topic.settings})
        self._topic, self._options, self._figures, self._stop = topic, options, figures, stop
        self._closed = threading.Event()
        self._reading = threading.Lock()
        self._ends: dict[int, int] | None = None  # where --until-end stops
        self._needs_recheck = False  # set by whatever may mean that the topic has changed
        self._carried_rows = options.carried_rows  # fewer while messages are large
        self._fetcher: Fetcher | None = None
        self._missing_since: float | None = None
        self._extent = Extent()
        self._outages = Outages(topic, figures)
        self._bookmark = Bookmark(topic, position, options.skip_gaps)
        self._group = GroupOffsets(topic)
        clock = (self._times_in_column, 0.0) if options.time else (timestamps, TIMESTAMP_TOLERANCE)
        self._timeline = Timeline(self._bookmark.fetcher, *clock)
        if options.start and self._bookmark.positions:
            log.info("--start is ignored, since the store already has a position in %s.", topic.name)
        try:
            self._retrying(self._recheck)
        except BaseException:
            self.close()
            raise
        self._first = self._merged = dict(self._bookmark.positions)
        self._note_lag(self._extent)
        watcher = Watcher(self._bookmark, self._outages, self._note_lag, self._ask_for_recheck)
        threading.Thread(target=watcher.run, args=[self._closed], name="ogam-watch", daemon=True).start()

    def position(self) -> Position:
        """The position after all that has been read."""
        return self._bookmark.position()

    def first_values(self, awaited: Sequence[str], others: Sequence[str]) -> dict[str, Any]:
        """The values of these columns in the first messages. It waits for some that hold the `awaited`."""
        bookmark, options = self._bookmark, self._options
        sample, said = Sample(awaited, others, bookmark.positions), False

        def extend() -> bool:
            extent = self._recheck() if self._needs_recheck else bookmark.surveyor.extent()
            extent = replace(extent, ends=self._ends or extent.ends)
            return sample.extend(bookmark.fetcher, extent, options.registry, options.notation)

        while sample.unseen() and sample.messages < SOUGHT_MESSAGES:
            if self._retrying(extend):
                continue
            if self._ends is not None or sample.messages >= WAITED_MESSAGES:
                break
            if not said:
                names, said = ", ".join(sample.unseen()), True
                log.info("Waiting for the first messages with %s.", names)
            self._pause(RETRY_SECONDS)
        if said:  # the very first value must not decide alone, if more are on their way
            self._pause(min(options.block_seconds, 1.0))
            self._retrying(extend)
        return sample.columns()

    def read(self, rows: int) -> Batch | None:
        """The next block, or None at the end. An idle topic gives an empty one each `block_seconds`."""
        with self._reading:
            if self._has_ended():
                return None
            options = self._options
            carried = CarriedBlock(self._topic.name, options.registry, options.notation)
            ranges: list[Split] = []
            try:
                spans, extent = self._plan(rows if options.workers_fetch else min(rows, self._carried_rows))
                if options.workers_fetch:
                    ranges = self._leave_to_workers(spans, extent)
                else:
                    self._carry(spans, extent, carried)
            except TopicChanged:
                self._needs_recheck = True
            except Unavailable as error:
                self._wait_out(error)
            splits = ranges or carried.splits()
            position = self._bookmark.position()
            return Batch(splits, lambda _: position, self._fraction())

    def merged(self, position: Position) -> None:
        """Note that the model now holds everything up to `position`."""
        self._merged = positions_in(position, self._topic.name)
        self._note_lag(self._extent)

    def committed(self, position: Position) -> None:
        self._group.commit(positions_in(position, self._topic.name))

    def close(self) -> None:
        def leave() -> None:
            self._group.close()
            self._bookmark.close()
            if self._fetcher:
                self._fetcher.close()

        if not self._closed.is_set():
            self._closed.set()
            leaving = threading.Thread(target=leave, daemon=True)
            leaving.start()
            leaving.join(CLOSE_SECONDS)

    def _has_ended(self) -> bool:
        positions, ends = self._bookmark.positions, self._ends
        at_end = ends is not None and all(positions[partition] >= end for partition, end in ends.items())
        return at_end or self._stop.requested or self._closed.is_set()

    def _plan(self, rows: int) -> tuple[dict[int, range], Extent]:
        """Wait for a full block or for `block_seconds`. Returns its spans, and the extent that holds them."""
        bookmark, options = self._bookmark, self._options
        deadline, full = time.monotonic() + options.block_seconds, min(rows, options.carried_rows)
        while True:
            extent = self._current_extent()
            ends = self._ends or extent.ends
            waiting = {each: range(bookmark.positions[each], end) for each, end in ends.items()}
            count, left = sum(map(len, waiting.values())), deadline - time.monotonic()
            if count >= full or self._ends or left <= 0 or self._has_ended():
                return self._timeline.next_block(waiting, short_of_end(rows, count, full)), extent
            self._sleep(min(max(options.block_seconds / 4, POLL_SECONDS), RETRY_SECONDS, left))

    def _current_extent(self) -> Extent:
        extent = None if self._needs_recheck else self._bookmark.surveyor.extent()
        if extent is None or not self._bookmark.fits(extent):
            extent = self._recheck()
        self._note_lag(extent)
        return extent

    def _leave_to_workers(self, spans: dict[int, range], extent: Extent) -> list[Split]:
        options = self._options
        self._bookmark.skip_to({each: span.stop for each, span in spans.items()}, extent, BLOCKS_A_MARK)
        if spans:
            self._outages.ended("registry")
        return [
            Range(self._topic, each, span[at : at + RANGE_MESSAGES], options.registry, options.notation)
            for each, span in spans.items()
            for at in range(0, len(span), RANGE_MESSAGES)
        ]

    def _carry(self, spans: dict[int, range], extent: Extent, block: CarriedBlock) -> None:
        """Fetch the spans into `block`. Whatever cuts it short, the positions pass just what was added."""

        def is_over() -> bool:
            # What comes after a broken connection may be of a log that was cut back meanwhile.
            return self._needs_recheck or self._has_ended() or block.nbytes >= BLOCK_BYTES

        if self._fetcher is None:
            self._fetcher = Fetcher(self._topic, for_long_spans(len(extent.ends)), self._ask_for_recheck)
        with closing(self._bookmark.fetch_onward(self._fetcher, spans, extent, is_over)) as polls:
            for polled in polls:
                block.add(polled)
                self._bookmark.advance(polled)
        if block.messages:
            self._outages.ended("registry")
            # A block that is cut short leaves its partitions out of step, so the next is planned to fit.
            fitting = max(3 * BLOCK_BYTES * block.messages // (4 * block.nbytes), 1)
            self._carried_rows = min(fitting, self._options.carried_rows)

    def _times_in_column(self, run: Run) -> np.ndarray:
        """The times in the messages' time column, with none for a message that cannot be read."""
        options, name = self._options, self._options.time or ""
        decoded = chunk_of([run], self._topic.name, options.registry, options.notation).decode(
            {name: "number"}
        )
        return np.delete(np.asarray(decoded.columns[name], float), list(decoded.faults))

    def _recheck(self) -> Extent:
        """Ask what the topic holds now, reconcile the positions with that, and return it."""
        name, bookmark, options = self._topic.name, self._bookmark, self._options
        self._needs_recheck = False
        extent = bookmark.surveyor.extent()
        if not extent.ends:
            self._raise_missing()
        known = len(bookmark.positions)
        if options.start and not known:
            bookmark.begin(options.start, extent)
        bookmark.reconcile(extent)
        if 0 < known < len(bookmark.positions):
            log.info("The topic %s now has %d partitions.", name, len(bookmark.positions))
        bookmark.mark_unmarked(extent)
        if options.until_end:
            first = self._ends or extent.ends
            self._ends = {each: min(end, first[each]) for each, end in extent.ends.items() if each in first}
        self._timeline.forget()
        self._extent, self._missing_since = extent, None
        self._outages.ended("broker")
        return extent

    def _raise_missing(self) -> None:
        """Raise Unavailable for a topic that has only just gone, and InputError once it has stayed away."""
        self._missing_since = self._missing_since or time.monotonic()
        if time.monotonic() - self._missing_since < MISSING_SECONDS:
            raise Unavailable(f"it does not have the topic {self._topic.name!r}")
        raise InputError(
            f"The topic {self._topic.name!r} has been deleted. Once it exists again, run with --skip-gaps."
        )

    def _ask_for_recheck(self) -> None:
        self._needs_recheck = True

    def _wait_out(self, error: Unavailable) -> None:
        self._needs_recheck = True
        if not self._closed.is_set():
            self._outages.began(error)
            self._sleep(RETRY_SECONDS)

    def _retrying(self, step: Callable[[], Result]) -> Result:
        """Take a step that comes before the first block, again and again while a service is away."""
        while True:
            try:
                result = step()
            except Unavailable as error:
                self._wait_out(error)
                self._pause(0)
            else:
                self._outages.ended("registry")
                return result

    def _pause(self, seconds: float) -> None:
        """Wait before the first block. Raises Interrupted if the run is told to stop."""
        self._stop.check()
        if self._stop.requested or self._closed.wait(seconds):
            raise Interrupted

    def _sleep(self, seconds: float) -> None:
        """Wait for messages, and count the time as idle."""
        self._closed.wait(seconds)
        self._figures.idle_seconds += seconds

    def _note_lag(self, extent: Extent) -> None:
        merged, self._extent = self._merged, extent
        self._figures.lag = {each: max(end - merged.get(each, 0), 0) for each, end in extent.ends.items()}

    def _fraction(self) -> float | None:
        """The share of this run's messages that have been read, if it has an end."""
        first = sum(self._first.values())
        if not self._ends or (total := sum(self._ends.values()) - first) <= 0:
            return None
        return min(max((sum(self._bookmark.positions.values()) - first) / total, 0), 1)


def _refuse_fixed_settings(topic: Topic) -> None:
    for key, value in FIXED.items():
        if topic.settings.get(key, value) != value:
            hint = " To go on past positions that expired, use --skip-gaps." if "reset" in key else ""
            raise InputError(
                f"ogam sets the Kafka setting {key} itself, to count each row once. Remove it.{hint}"
            )
