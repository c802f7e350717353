"""A Kafka topic as a source: every partition, in blocks that close by size or by time."""

import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

from confluent_kafka import Consumer, KafkaError, TopicPartition

from ogam_core.errors import InputError

from ...decoding.messages import PLAIN, MessageChunk, gathered
from ...decoding.notation import Notation
from ...decoding.registry import SchemaRegistry
from ...process.figures import RunFigures
from ...process.stopping import Interrupted, Stop
from ..base import Batch, CarriedSplit, Position, Split, short_of_end
from .client import Topic, Unavailable
from .entries import positions_in
from .extent import Extent, require_readable
from .fetching import DEFAULTS, FIXED, POLL_SECONDS, Polled, poll
from .group import GroupOffsets
from .permissions import raise_if_hopeless
from .positions import Bookmark
from .ranges import Range
from .sampling import SOUGHT_MESSAGES, WAITED_MESSAGES, Sample
from .start import Start
from .watching import Outages, Watcher

# Large messages close a block early, which bounds the memory of the blocks in flight.
BLOCK_BYTES = 128 << 20
# The longest range that one worker fetches, so that a single partition can keep several busy.
RANGE_MESSAGES = 250_000
# Where workers fetch a backlog, the coordinator looks at a partition's messages once in so many blocks.
BLOCKS_A_MARK = 32
# How long the last commit of group offsets may delay the exit. Only lag tools need it.
CLOSE_SECONDS = 3.0
# The pause before a service that is away is tried again.
RETRY_SECONDS = 0.5
# A broker that has just started may not know the topic yet.
MISSING_SECONDS = 6.0
# librdkafka does not report the end of a connection that has been idle for a minute.
UNWATCHED_SECONDS = 30.0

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


class TopicSource:
    """Partitions are assigned at the store's positions."""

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
        self._doubt = False  # something has happened after which the positions must be checked again
        self._polled = 0.0  # when the consumer was last assigned, or asked for messages
        self._missing_since: float | None = None
        self._extent = Extent()
        self._outages = Outages(topic, figures)
        self._bookmark = Bookmark(topic, position, options.skip_gaps)
        self._group = GroupOffsets(topic)
        self._consumer = topic.client(Consumer, DEFAULTS, on_break=self._raise_doubt, **FIXED)
        if options.start and self._bookmark.positions:
            log.info("--start is ignored, since the store already has a position in %s.", topic.name)
        try:
            self._patiently(self._follow)
        except BaseException:
            self.close()
            raise
        self._first = self._merged = dict(self._bookmark.positions)
        self._measure(self._extent)
        watcher = Watcher(self._bookmark, self._outages, self._measure, self._raise_doubt)
        threading.Thread(target=watcher.run, args=[self._closed], name="ogam-watch", daemon=True).start()

    def position(self) -> Position:
        """The position after all that has been read."""
        return self._bookmark.position()

    def survey(
        self, candidates: Sequence[str], numbers: Sequence[str] = ()
    ) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The `candidates` that are factors, and the other columns that are times. It waits for messages."""
        bookmark, options = self._bookmark, self._options
        sample, said = Sample(candidates, numbers, bookmark.positions), False

        def extend() -> bool:
            extent = self._follow() if self._doubt else bookmark.surveyor.extent()
            extent = replace(extent, ends=self._ends or extent.ends)
            return sample.extend(bookmark.fetcher, extent, options.registry, options.notation)

        while sample.unseen() and sample.messages < SOUGHT_MESSAGES:
            if self._patiently(extend):
                continue
            if self._ends is not None or sample.messages >= WAITED_MESSAGES:
                break
            if not said:
                names, said = ", ".join(sample.unseen()), True
                log.info("Waiting for the first messages with %s.", names)
            self._pause(RETRY_SECONDS)
        if said:  # the very first value must not decide alone, if more are on their way
            self._pause(min(options.block_seconds, 1.0))
            self._patiently(extend)
        return sample.verdict()

    def read(self, rows: int) -> Batch | None:
        """An idle topic gives an empty batch each `block_seconds`."""
        with self._reading:
            if self._over():
                return None
            deadline = time.monotonic() + self._options.block_seconds
            if self._options.workers_fetch:
                splits = self._plan(rows, deadline)
            else:
                chunks = gathered(self._take(min(rows, self._options.carried_rows), deadline))
                splits = [CarriedSplit([chunk]) for chunk in chunks]
            position = self._bookmark.position()
            return Batch(splits, lambda _: position, self._fraction())

    def merged(self, position: Position) -> None:
        """Note that the model now holds everything up to `position`."""
        self._merged = positions_in(position, self._topic.name)
        self._measure(self._extent)

    def committed(self, position: Position) -> None:
        self._group.commit(positions_in(position, self._topic.name))

    def close(self) -> None:
        def leave() -> None:
            self._group.close()
            self._bookmark.close()
            with self._reading:
                self._consumer.close()

        if not self._closed.is_set():
            self._closed.set()
            leaving = threading.Thread(target=leave, daemon=True)
            leaving.start()
            leaving.join(CLOSE_SECONDS)

    def _over(self) -> bool:
        positions, ends = self._bookmark.positions, self._ends
        at_end = ends is not None and all(positions[partition] >= end for partition, end in ends.items())
        return at_end or self._stop.requested or self._closed.is_set()

    def _take(self, rows: int, deadline: float) -> Iterator[MessageChunk]:
        size = 0
        while rows > 0 and size < BLOCK_BYTES and not self._over():
            try:
                chunk = self._next(rows)
            except Unavailable as error:
                self._wait_out(error)
                break
            if chunk:
                rows, size = rows - len(chunk), size + chunk.nbytes
                yield chunk
            if time.monotonic() > deadline:
                break

    def _next(self, rows: int) -> MessageChunk | None:
        """One poll's messages. If it raises or gives None, the positions have not passed them."""
        if self._doubt or time.monotonic() - self._polled > UNWATCHED_SECONDS:
            self._follow()
        began = self._polled = time.monotonic()
        polled = poll(self._consumer, rows)
        if (waited := time.monotonic() - began) >= POLL_SECONDS:  # a busy topic fills a poll sooner
            self._idled(waited)
        for error in polled.errors:
            raise_if_hopeless(self._topic, error)
            self._doubt |= error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED
        if self._doubt:  # what came after a break may be of a log that was cut back meanwhile
            return None
        if self._ends is not None:
            polled = self._within_ends(polled, self._ends)
        chunk = polled.chunk(self._topic.name, self._options.registry, self._options.notation)
        if chunk:
            self._outages.ended("registry")
        self._bookmark.advance(polled)
        return chunk

    def _within_ends(self, polled: Polled, ends: dict[int, int]) -> Polled:
        done = [partition for partition, position in polled.reached.items() if position >= ends[partition]]
        if done:
            self._consumer.pause([TopicPartition(self._topic.name, partition) for partition in done])
        return polled.before(ends)

    def _plan(self, rows: int, deadline: float) -> list[Split]:
        bookmark, options = self._bookmark, self._options
        try:
            while not self._over():
                extent = bookmark.surveyor.extent()
                if self._doubt or not bookmark.fits(extent):
                    extent = self._follow()
                self._measure(extent)
                ends = self._ends or extent.ends
                waiting = {each: range(bookmark.positions[each], end) for each, end in ends.items()}
                count, full = sum(map(len, waiting.values())), min(rows, options.carried_rows)
                if count < full and not self._ends and time.monotonic() < deadline:
                    self._sleep(max(options.block_seconds / 4, POLL_SECONDS))
                    continue
                spans = _shares(waiting, short_of_end(rows, count, full))
                if bookmark.leap({each: span.stop for each, span in spans.items()}, extent, BLOCKS_A_MARK):
                    return [
                        Range(
                            self._topic,
                            each,
                            span[at : at + RANGE_MESSAGES],
                            options.registry,
                            options.notation,
                        )
                        for each, span in spans.items()
                        for at in range(0, len(span), RANGE_MESSAGES)
                    ]
                self._doubt = True
        except Unavailable as error:
            self._wait_out(error)
        return []

    def _follow(self) -> Extent:
        """Look at the topic afresh, check the positions against it, and read on from them."""
        name, bookmark, options = self._topic.name, self._bookmark, self._options
        self._doubt = False
        extent = bookmark.surveyor.extent()
        if not extent.ends:
            self._await_return()
        known = len(bookmark.positions)
        if options.start and not known:
            bookmark.begin(options.start, extent)
        bookmark.follow(extent)
        if 0 < known < len(bookmark.positions):
            log.info("The topic %s now has %d partitions.", name, len(bookmark.positions))
        bookmark.mark_unmarked(extent)
        if options.until_end:
            first = self._ends or extent.ends
            self._ends = {each: min(end, first[each]) for each, end in extent.ends.items() if each in first}
        if not options.workers_fetch:
            wanted = self._ends or bookmark.positions
            self._consumer.assign([TopicPartition(name, each, bookmark.positions[each]) for each in wanted])
            self._consumer.resume(self._consumer.assignment())
            self._polled = time.monotonic()
        self._extent, self._missing_since = extent, None
        self._outages.ended("broker")
        return extent

    def _await_return(self) -> None:
        self._missing_since = self._missing_since or time.monotonic()
        if time.monotonic() - self._missing_since < MISSING_SECONDS:
            raise Unavailable(f"it does not have the topic {self._topic.name!r}")
        raise InputError(
            f"The topic {self._topic.name!r} has been deleted. Once it exists again, run with --skip-gaps."
        )

    def _raise_doubt(self) -> None:
        self._doubt = True

    def _wait_out(self, error: Unavailable) -> None:
        self._doubt = True
        if not self._closed.is_set():
            self._outages.began(error)
            self._sleep(RETRY_SECONDS)

    def _patiently(self, step: Callable[[], Result]) -> Result:
        """A step before the first block, taken again for as long as a service is away."""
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
        self._stop.check()
        if self._stop.requested or self._closed.wait(seconds):
            raise Interrupted

    def _sleep(self, seconds: float) -> None:
        self._closed.wait(seconds)
        self._idled(seconds)

    def _idled(self, seconds: float) -> None:
        self._figures.idle_seconds += seconds

    def _measure(self, extent: Extent) -> None:
        merged, self._extent = self._merged, extent
        self._figures.lag = {each: max(end - merged.get(each, 0), 0) for each, end in extent.ends.items()}

    def _fraction(self) -> float | None:
        first = sum(self._first.values())
        if not self._ends or (total := sum(self._ends.values()) - first) <= 0:
            return None
        return min(max((sum(self._bookmark.positions.values()) - first) / total, 0), 1)


def _shares(waiting: dict[int, range], rows: int) -> dict[int, range]:
    """The first `rows` positions, shared among the partitions in proportion to what waits in each."""
    spans, left = {}, sum(map(len, waiting.values()))
    for partition, span in waiting.items():
        if share := span[: rows * len(span) // max(left, 1)]:
            spans[partition] = share
        rows, left = rows - len(share), left - len(span)
    return spans


def _refuse_fixed_settings(topic: Topic) -> None:
    for key, value in FIXED.items():
        if topic.settings.get(key, value) != value:
            hint = " To go on past positions that expired, use --skip-gaps." if "reset" in key else ""
            raise InputError(
                f"ogam sets the Kafka setting {key} itself, to count each row once. Remove it.{hint}"
            )
