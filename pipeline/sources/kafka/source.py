"""A Kafka topic as a source: every partition, in blocks that close by size or by time."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from confluent_kafka import Consumer, KafkaError, KafkaException, TopicPartition

from ogam_core.errors import InputError, unknown
from pipeline.decoding.messages import MessageChunk, gathered
from pipeline.decoding.registry import SchemaRegistry
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.sources.base import Batch, Position
from pipeline.sources.kafka.client import Topic, Unavailable
from pipeline.sources.kafka.fetching import (
    DEFAULTS,
    FIXED,
    POLL_SECONDS,
    Polled,
    Range,
    checksum,
    fetch,
    poll,
)
from pipeline.sources.kafka.positions import Bookmark, Extent, Surveyor, positions_in

# How often the brokers are asked for new partitions, and for the ends that give the lag.
WATCH_SECONDS = 2.0
# Large messages close a block early, which bounds the memory of the blocks in flight.
BLOCK_BYTES = 128 << 20
# The longest range that one worker fetches, so that a single partition can keep several busy.
RANGE_MESSAGES = 250_000
# How long the last commit of group offsets may delay the exit. Only lag tools need it.
CLOSE_SECONDS = 3.0
# Waiting cures every other error.
_HOPELESS = {
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError._BAD_COMPRESSION,
    KafkaError._NOT_IMPLEMENTED,
}

log = logging.getLogger("ogam.kafka")


@dataclass(frozen=True)
class TopicOptions:
    until_end: bool = False
    block_seconds: float = 1.0
    skip_gaps: bool = False
    workers_fetch: bool = False
    group: str = "ogam"
    registry: SchemaRegistry | None = None


class TopicSource:
    """Partitions are assigned at the store's positions. Kafka's group offsets are written, and never read."""

    def __init__(
        self, topic: Topic, position: Position, options: TopicOptions, figures: RunFigures, stop: Stop
    ):
        _check(topic)
        self._topic, self._options, self._figures, self._stop = topic, options, figures, stop
        self._surveyor = Surveyor(topic)
        self._bookmark = Bookmark(topic, position, options.skip_gaps)
        self._consumer = topic.client(Consumer, {**DEFAULTS, "group.id": options.group}, **FIXED)
        # A consumer serves one thread at a time, so one that is always polling would starve the commits.
        self._committer = topic.client(Consumer, {"group.id": options.group}, **FIXED)
        self._closed = threading.Event()
        self._reading = threading.Lock()
        self._ends: dict[int, int] | None = None  # where --until-end stops
        self._doubt = False  # something has happened after which the positions must be checked again
        self._missing_since: float | None = None
        self._extent = Extent()
        try:
            self._follow()
        except Unavailable as error:
            raise InputError(f"Cannot read the topic {topic.name!r} at {topic.servers}: {error}.") from None
        self._first = self._merged = dict(self._bookmark.positions)
        self.merged(self._bookmark.position())
        threading.Thread(target=self._watch, name="ogam-watch", daemon=True).start()

    def read(self, rows: int) -> Batch | None:
        """An idle topic gives an empty batch each `block_seconds`."""
        with self._reading:
            if self._over():
                return None
            deadline = time.monotonic() + self._options.block_seconds
            is_planned = self._options.workers_fetch
            chunks = self._plan(rows, deadline) if is_planned else list(gathered(self._take(rows, deadline)))
            position = self._bookmark.position()
            return Batch(chunks, lambda: position)

    def merged(self, position: Position) -> None:
        """Note that the model now holds everything up to `position`."""
        self._merged = positions_in(position, self._topic.name)
        self._measure()

    def committed(self, position: Position) -> None:
        positions = positions_in(position, self._topic.name)
        if offsets := [TopicPartition(self._topic.name, *each) for each in positions.items()]:
            with suppress(KafkaException):  # the next checkpoint commits them again
                self._committer.commit(offsets=offsets, asynchronous=True)
                while self._committer.poll(0):  # or its events would pile up
                    pass

    def close(self) -> None:
        def leave() -> None:
            self._committer.close()
            with self._reading:
                self._consumer.close()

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
            if self._doubt:
                try:
                    self._follow()
                except Unavailable:
                    time.sleep(self._options.block_seconds)
                    break
            polled = poll(self._consumer, rows)
            if self._ends is not None:
                polled = self._within_ends(polled, self._ends)
            self._advance(polled)
            if chunk := polled.chunk(self._topic.name, self._options.registry):
                rows, size = rows - len(chunk), size + chunk.nbytes
                yield chunk
            if time.monotonic() > deadline:
                break

    def _within_ends(self, polled: Polled, ends: dict[int, int]) -> Polled:
        done = [partition for partition, position in polled.reached.items() if position >= ends[partition]]
        if done:
            self._consumer.pause([TopicPartition(self._topic.name, partition) for partition in done])
        return polled.before(ends)

    def _advance(self, polled: Polled) -> None:
        bookmark = self._bookmark
        for error in polled.errors:
            if error.fatal() or error.code() in _HOPELESS:
                raise InputError(f"Cannot read {self._topic.name!r}: {self._topic.redact(error.str())}.")
            self._doubt = True
        for partition, position in polled.reached.items():
            bookmark.positions[partition] = max(bookmark.positions[partition], position)
        self._set_mark(polled)

    def _set_mark(self, polled: Polled) -> None:
        if polled.runs and not self._bookmark.mark:
            partition, offsets, messages = polled.runs[0]
            self._bookmark.mark = [partition, offsets[0], checksum(messages[0])]

    def _plan(self, rows: int, deadline: float) -> list[Any]:
        """Share the block among the partitions, in proportion to what waits in each."""
        while True:
            with suppress(Unavailable):
                self._follow()
                positions, ends = self._bookmark.positions, self._ends or self._extent.ends
                waiting = {partition: max(end - positions[partition], 0) for partition, end in ends.items()}
                if sum(waiting.values()) >= rows or self._ends or time.monotonic() > deadline:
                    return self._ranges(waiting, rows)
            if self._over() or time.monotonic() > deadline + WATCH_SECONDS:
                return []
            time.sleep(max(self._options.block_seconds / 4, POLL_SECONDS))

    def _ranges(self, waiting: dict[int, int], rows: int) -> list[Range]:
        positions, ranges = dict(self._bookmark.positions), []
        left = sum(waiting.values())
        for partition, count in waiting.items():
            share = min(count, rows * count // max(left, 1))
            span = range(positions[partition], positions[partition] + share)
            positions[partition], rows, left = span.stop, rows - share, left - count
            for start in range(0, share, RANGE_MESSAGES):
                piece = span[start : start + RANGE_MESSAGES]
                ranges.append(Range(self._topic, partition, piece, self._options.registry))
        if ranges and not self._bookmark.mark:
            for polled in fetch(self._topic, ranges[0].partition, ranges[0].span[:1]):
                self._set_mark(polled)
        self._bookmark.positions = positions
        return ranges

    def _follow(self) -> None:
        """Look at the topic afresh, check the positions against it, and read on from them."""
        name, bookmark = self._topic.name, self._bookmark
        extent = self._surveyor.extent()
        if not extent.ends:
            self._await_return()
        known = len(bookmark.positions)
        bookmark.follow(extent)
        if 0 < known < len(bookmark.positions):
            log.info("The topic %s now has %d partitions.", name, len(bookmark.positions))
        if self._options.until_end:
            first = self._ends or extent.ends
            self._ends = {each: min(end, first[each]) for each, end in extent.ends.items() if each in first}
        if not self._options.workers_fetch:
            wanted = self._ends or bookmark.positions
            self._consumer.assign([TopicPartition(name, each, bookmark.positions[each]) for each in wanted])
            self._consumer.resume(self._consumer.assignment())
        self._extent, self._doubt, self._missing_since = extent, False, None

    def _await_return(self) -> None:
        """A broker that has just started may not know the topic yet."""
        self._missing_since = self._missing_since or time.monotonic()
        if time.monotonic() - self._missing_since < 3 * WATCH_SECONDS:
            raise Unavailable("it does not exist")
        raise InputError(
            f"The topic {self._topic.name!r} has been deleted. Once it exists again, run with --skip-gaps."
        )

    def _watch(self) -> None:
        """On a thread of its own, so that the lag keeps growing in the figures while the run is stuck."""
        away = False
        while not self._closed.wait(WATCH_SECONDS):
            try:
                extent = self._surveyor.extent()
                changed = (
                    extent.ends.keys() != self._bookmark.positions.keys()
                    or not self._bookmark.same_topic(extent)
                )
            except Unavailable as error:
                if not away:
                    log.warning("Waiting for Kafka at %s: %s.", self._topic.servers, error)
                away = True
            else:
                if away:
                    log.info("Kafka is back.")
                self._doubt |= changed or away
                self._extent, away = extent, False
                self._measure()
            self._figures.wait_for("broker", away)

    def _measure(self) -> None:
        merged = self._merged
        self._figures.lag = {
            each: max(end - merged.get(each, 0), 0) for each, end in self._extent.ends.items()
        }
        if self._ends and (total := sum(self._ends.values()) - sum(self._first.values())) > 0:
            self._figures.fraction = min(
                max((sum(merged.values()) - sum(self._first.values())) / total, 0), 1
            )


def _check(topic: Topic) -> None:
    for key, value in FIXED.items():
        if topic.settings.get(key, value) != value:
            hint = " To go on past positions that expired, use --skip-gaps." if "reset" in key else ""
            raise InputError(
                f"ogam sets the Kafka setting {key} itself, to count each row once. Remove it.{hint}"
            )
    topics = topic.survey()
    if topic.name not in topics:
        raise unknown("topic", topic.name, sorted(name for name in topics if not name.startswith("__")))
