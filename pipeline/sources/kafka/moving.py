"""Moving a store's position forward in a topic, past messages that it is not to learn."""

import re
from contextlib import closing
from dataclasses import dataclass
from datetime import datetime

from ogam_core.errors import InputError

from ..base import Position
from .client import Topic, Unavailable
from .entries import KEY, positions_in, spelled
from .extent import Extent, require_readable
from .positions import Bookmark, TopicChanged
from .start import TIME_EXAMPLE, parse_time


@dataclass(frozen=True)
class Move:
    position: Position  # the store's whole new position
    skipped: dict[int, int]  # partition -> positions passed, transactions' markers among them
    summary: str


def moved(topic: Topic, position: Position, to: str, skip_gaps: bool = False) -> Move:
    """The store's position once it has moved forward to `to`. No partition moves back.

    `to` is latest, a time, or next offsets by partition, as in 0=1500,2=90.
    """
    target = _parsed(to)
    before = positions_in(position, topic.name)
    if not before:
        read = ", ".join(position.get(KEY, {})) or "none"
        raise InputError(
            f"The store has no position in {topic.name!r} (its topics: {read}). "
            "To choose where it begins, give `ogam run` --start."
        )
    require_readable(topic)
    with closing(Bookmark(topic, position, skip_gaps)) as bookmark:
        try:
            extent = bookmark.surveyor.extent()
            if isinstance(target, datetime):
                wanted = bookmark.surveyor.positions_at(target, extent)
            else:
                wanted = extent.ends if target is None else _checked(target, before, extent)
            # Messages that have expired are no gap if they were to be passed anyway.
            bookmark.reconcile_cuts(extent)
            before = {each: bookmark.positions.get(each, 0) for each in extent.ends}
            bookmark.positions = before | {
                each: max(before[each], min(at, extent.starts[each])) for each, at in wanted.items()
            }
            bookmark.skip_to(wanted, extent)
            bookmark.id = extent.id or bookmark.id
        except TopicChanged:
            raise InputError(
                f"The topic {topic.name!r} changed while it was being read. Try again."
            ) from None
        except Unavailable as error:
            raise InputError(f"Cannot read {topic.name!r} at {topic.servers}: {error}. Try again.") from None
    after = bookmark.position()
    skipped = {each: at - before[each] for each, at in bookmark.positions.items() if at > before[each]}
    passed = f"Passed up to {sum(skipped.values()):,} messages" if skipped else "There is nothing to pass"
    summary = f"{passed} in {topic.name!r}. The next run begins at {spelled(after, topic.name)}."
    return Move(after, skipped, summary)


def _parsed(to: str) -> datetime | dict[int, int] | None:
    if to.strip().lower() == "latest":
        return None
    if moment := parse_time(to):
        return moment
    pairs = [re.fullmatch(r"\s*([0-9]{1,9})\s*=\s*([0-9]{1,19})\s*", each) for each in to.split(",")]
    offsets = {int(pair[1]): int(pair[2]) for pair in pairs if pair}
    if len(offsets) != len(pairs):
        raise InputError(
            f"{to!r} is not a place in a topic. Give latest, {TIME_EXAMPLE}, "
            "or one next offset for each partition to be moved, such as 0=1500,2=90."
        )
    return offsets


def _checked(offsets: dict[int, int], before: dict[int, int], extent: Extent) -> dict[int, int]:
    for partition, offset in offsets.items():
        if partition not in extent.ends:
            raise InputError(f"There is no partition {partition}. The last is {max(extent.ends, default=0)}.")
        if offset < before.get(partition, 0):
            raise InputError(
                f"The store has reached offset {before[partition]} of partition {partition}. Going back to "
                f"{offset} would count rows twice: use `ogam rollback` to return to an earlier checkpoint."
            )
        if offset > extent.ends[partition]:
            raise InputError(
                f"Partition {partition} ends at offset {extent.ends[partition]}, before {offset}."
            )
    return offsets
