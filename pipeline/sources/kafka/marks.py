"""Proof that a partition still holds what was read from it.

An unclean election, or a broker restored from a backup, cuts a partition back, and new messages then take
the offsets of old ones. The last message read is the first to go, so its checksum shows any such cut.
Leader epochs would show only the election: a restored broker keeps its epoch.
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

from confluent_kafka import Message

from .fetching import Polled
from .ranges import Fetcher

# How far back a last message is sought. Transactions' markers and aborted messages may lie in between.
LOOK_BACK = (2, 64, 4096)


class Mark(NamedTuple):
    """A message's offset, and a checksum of its value and timestamp."""

    offset: int
    checksum: int

    @classmethod
    def of(cls, message: Message) -> "Mark":
        stamp = message.timestamp()[1] & 0xFFFFFFFF
        return cls(message.offset() or 0, zlib.crc32(message.value() or b"", stamp))


def last_in(polled: Polled) -> dict[int, Mark]:
    return {run.partition: Mark.of(run.messages[-1]) for run in polled.runs}


def last_within(fetcher: Fetcher, spans: Mapping[int, range]) -> dict[int, Mark]:
    """The last message in each partition's span, for those that have one near its end."""
    found: dict[int, Mark] = {}
    seen = 0
    for count in LOOK_BACK:
        rest = {each: span[-count : -seen or None] for each, span in spans.items() if each not in found}
        for polled in fetcher.fetch(rest):
            found |= last_in(polled)
        seen = count
    return found


def compared(fetcher: Fetcher, marks: Mapping[int, Mark]) -> dict[int, bool | None]:
    """Whether each marked message is the same as it was; None if there is no message at its offset."""
    found = last_within(fetcher, {each: range(mark.offset, mark.offset + 1) for each, mark in marks.items()})
    return {each: found[each] == mark if each in found else None for each, mark in marks.items()}
