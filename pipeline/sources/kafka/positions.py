"""How far a store has read a topic, and whether the topic still continues from there."""

import logging
import time
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from datetime import datetime

from ogam_core.errors import InputError

from ..base import Position
from .client import Topic
from .entries import KEY, entry_in, positions_in
from .extent import Extent, Surveyor
from .fetching import Polled
from .marks import Mark, compared, last_in, last_within
from .ranges import FOR_SHORT_SPANS, Fetcher
from .start import Start

log = logging.getLogger("ogam.kafka")


class TopicChanged(Exception):
    """The topic no longer continues from the positions. `Bookmark.reconcile` says why, or mends them."""


class Bookmark:
    """The next position to read in each partition, and a mark that proves what lies before it.

    A method that raises Unavailable can be called again.
    """

    def __init__(self, topic: Topic, position: Position, skip_gaps: bool) -> None:
        saved = entry_in(position, topic.name)
        self._name, self._others, self._skip_gaps = topic.name, position, skip_gaps
        self.surveyor, self.fetcher = Surveyor(topic), Fetcher(topic, FOR_SHORT_SPANS)
        self.positions = positions_in(position, topic.name)
        self.id: str | None = saved.get("id")
        self._early: list[int] | None = saved.get("mark")
        self._marks = {int(partition): Mark(*mark) for partition, mark in saved.get("marks", {}).items()}

    def position(self) -> Position:
        entry = {
            "positions": {str(each): offset for each, offset in sorted(self.positions.items())},
            "id": self.id,
            "mark": self._early,
            "marks": {str(each): list(mark) for each, mark in sorted(self._marks.items())},
        }
        return {**self._others, KEY: {**self._others.get(KEY, {}), self._name: entry}}

    def close(self) -> None:
        self.fetcher.close()

    def begin(self, start: Start, extent: Extent) -> None:
        """Give a store that has no position in the topic its first."""
        if not isinstance(start, datetime):
            self.positions = dict(extent.ends if start == "latest" else extent.starts)
            return
        self.positions = self.surveyor.positions_at(start, extent)
        if start.timestamp() > time.time():
            log.warning("--start %s is in the future. Messages from now on are read.", start.isoformat())
        elif late := [each for each, first in extent.starts.items() if 0 < first == self.positions[each]]:
            log.warning(
                "%s keeps nothing from before %s (partitions: %s), so later messages may have expired too.",
                self._name,
                start.isoformat(),
                ", ".join(map(str, late)),
            )

    def fetch_onward(
        self, fetcher: Fetcher, spans: Mapping[int, range], extent: Extent, unless: Callable[[], bool]
    ) -> Generator[Polled, None, None]:
        """Yield the messages of spans that begin at the positions. Raises TopicChanged after a cut.

        Each partition's marked message is fetched again before its span, to prove that the span follows it.
        """
        starts = {each: span.start for each, span in spans.items()}
        unproven = {
            each: mark
            for each, mark in self._marks.items()
            if each in spans and extent.starts[each] <= mark.offset < starts[each]
        }
        widened = {each: range(mark.offset, spans[each].stop) for each, mark in unproven.items()}
        with closing(fetcher.fetch({**spans, **widened}, unless)) as polls:
            for polled in polls:
                for run in polled.runs:
                    mark = unproven.pop(run.partition, None)
                    differs = mark and mark != Mark.of(run.messages[0])
                    # It may have been compacted away, which is no cut.
                    if mark and differs and False in self._proofs({run.partition: mark}, extent):
                        raise TopicChanged
                yield polled.since(starts)

    def advance(self, polled: Polled) -> None:
        """Move the positions past these messages, and mark the last of each partition."""
        if polled.runs and not self._early:
            self._early = [polled.runs[0].partition, *Mark.of(polled.runs[0].messages[0])]
        self._move(polled.reached, last_in(polled))

    def skip_to(self, positions: Mapping[int, int], extent: Extent, ahead: int = 1) -> None:
        """Move to these positions without reading. After a cut it raises TopicChanged, and moves none.

        A mark costs a fetch, but proves all that lies before it. So one is put `ahead` such moves away.
        """
        old = {each: self._marks.get(each, Mark(-1, 0)) for each in positions}
        due = [each for each, at in positions.items() if at > max(self.positions[each], old[each].offset)]
        spans = {}
        for each in due:
            if positions[each] > old[each].offset + 1:
                at = self.positions[each]
                spans[each] = range(at, extent.ends[each])[: ahead * (positions[each] - at)]
        # The new marks are taken first. If the old ones hold after that, both are of the same log.
        marks = last_within(self.fetcher, spans)
        if False in self._proofs({each: old[each] for each in due if each in self._marks}, extent):
            raise TopicChanged
        self._mark_early(spans, marks)
        self._move(positions, marks)

    def fits(self, extent: Extent) -> bool:
        """Whether the positions lie within a topic of this id. It fetches nothing."""
        return (
            extent.ends.keys() == self.positions.keys()
            and all(extent.starts[each] <= at <= extent.ends[each] for each, at in self.positions.items())
            and self.id == (extent.id or self.id)
        )

    def same_topic(self, extent: Extent) -> bool | None:
        """Whether this is the topic that was read, by its id or an early message; None if neither shows."""
        if self.id and extent.id:
            return self.id == extent.id
        if not self._early or not extent.holds(*self._early[:2]):
            return None
        partition, *mark = self._early
        return compared(self.fetcher, {partition: Mark(*mark)})[partition]

    def reconcile(self, extent: Extent) -> None:
        """Make the positions fit the topic as it is now. Raises InputError if rows would be lost unseen."""
        self.reconcile_cuts(extent)
        if not self.positions:
            self.positions = dict(extent.starts)
        self._reconcile_expiry(extent)
        self.id = extent.id or self.id

    def mark_unmarked(self, extent: Extent) -> None:
        """Mark the message before each position that has no mark, as in a store of format 1."""
        spans = {each: range(extent.starts[each], at) for each, at in self.positions.items()}
        marks = last_within(self.fetcher, {each: spans[each] for each in spans.keys() - self._marks.keys()})
        self._mark_early(spans, marks)
        self._move({}, marks)

    def reconcile_cuts(self, extent: Extent) -> None:
        """The part of `reconcile` that finds messages which were read and have since been lost."""
        name = self._name
        proofs = dict(zip(self._marks, self._proofs(self._marks, extent), strict=True))
        short = [each for each, offset in self.positions.items() if offset > extent.ends.get(each, -1)]
        cut = sorted({*short, *(each for each, proof in proofs.items() if proof is False)})
        same = self.same_topic(extent)
        if not (self.id and extent.id) and True in proofs.values():
            same = True  # the early message may itself have been cut off
        # A topic that was only cut back must not be read twice.
        if same is False or (cut and same is None):
            self._gap(
                f"The topic {name!r} is not the one that this store has read: it was deleted and created "
                "again, or this is another Kafka cluster.",
                "read it from its start, as new rows",
            )
            self.positions, self._early, self._marks = {}, None, {}
        elif cut:
            first, at = cut[0], self.positions[cut[0]]
            if first in short:
                how = "now ends before"
            elif self._marks[first].offset < at:
                how = "was cut back, and now holds other messages before"
            else:
                how = "was cut back, perhaps to before"
            others = f" (partitions: {', '.join(map(str, cut))})" if len(cut) > 1 else ""
            self._gap(
                f"Partition {first} of {name!r} {how} position {at:,}, which this store has reached: "
                f"the brokers have lost messages{others}.",
                "go on without any new messages that took their offsets",
            )
            self.positions = {each: min(at, extent.ends.get(each, 0)) for each, at in self.positions.items()}
            self._marks = {each: mark for each, mark in self._marks.items() if each not in cut}
            if self._early and self._early[0] in cut:
                self._early = next(([each, *mark] for each, mark in self._marks.items()), None)

    def _move(self, positions: Mapping[int, int], marks: Mapping[int, Mark]) -> None:
        for partition, position in positions.items():
            self.positions[partition] = max(self.positions[partition], position)
        self._marks |= marks

    def _mark_early(self, spans: Mapping[int, range], marks: Mapping[int, Mark]) -> None:
        """Mark the message that identifies the topic. The earlier it is, the safer it is from a cut."""
        if marks and not self._early:
            partition = min(marks)
            first = last_within(self.fetcher, {partition: spans[partition][:1]}) or marks
            self._early = [partition, *first[partition]]

    def _reconcile_expiry(self, extent: Extent) -> None:
        # A partition that was added since is owed from its very first position.
        owed = {partition: self.positions.get(partition, 0) for partition in extent.starts}
        lost = {each: extent.starts[each] - at for each, at in owed.items() if at < extent.starts[each]}
        if lost:
            self._gap(
                f"Up to {sum(lost.values()):,} messages of {self._name!r} expired or were deleted before "
                f"they were read (partitions: {', '.join(map(str, lost))}).",
                "go on without them",
            )
        self.positions = {each: max(offset, extent.starts[each]) for each, offset in owed.items()}

    def _proofs(self, marks: Mapping[int, Mark], extent: Extent) -> list[bool | None]:
        """For each mark, whether the partition is unchanged up to it; None if it can no longer tell."""
        held = {each: mark for each, mark in marks.items() if extent.holds(each, mark.offset)}
        found = compared(self.fetcher, held)
        found |= {each: False for each, mark in marks.items() if mark.offset >= extent.ends.get(each, 0)}
        if absent := [each for each, same in found.items() if same is None]:
            # Compaction has removed the message, or else a transaction's marker has taken its offset.
            is_compacted = self.surveyor.is_compacted()
            if is_compacted is False:
                found |= dict.fromkeys(absent, False)
            elif is_compacted is None:
                log.warning(
                    "The last message read from %s[%d] is gone. That is normal if the topic is compacted; "
                    "with the DescribeConfigs permission, ogam would check.",
                    self._name,
                    absent[0],
                )
        return [found.get(each) for each in marks]

    def _gap(self, cause: str, remedy: str) -> None:
        """Raise InputError about lost messages; or, under --skip-gaps, only warn."""
        if not self._skip_gaps:
            raise InputError(f"{cause} Add --skip-gaps to {remedy}, or start a new store.")
        log.warning("%s As --skip-gaps asks, ogam will %s.", cause, remedy)
