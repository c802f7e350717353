"""A topic's entry in a store's position. Nothing here needs a broker, or Kafka's client.

positions   partition -> the next offset to read
id          the topic's id, if the brokers give one
mark        partition, offset and checksum of an early message: it stands in for the id
marks       partition -> offset and checksum of the last message read, or planned (not in format 1)
"""

from typing import Any, TypeAlias

from ..base import Position

KEY = "kafka"

Entry: TypeAlias = dict[str, Any]


def entry_in(position: Position, topic: str) -> Entry:
    return position.get(KEY, {}).get(topic, {})


def positions_in(position: Position, topic: str) -> dict[int, int]:
    saved = entry_in(position, topic).get("positions", {})
    return {int(partition): offset for partition, offset in saved.items()}


def spelled(position: Position, topic: str) -> str:
    """The positions as a user would type them: 0=1500,1=90."""
    return ",".join(f"{each}={offset}" for each, offset in sorted(positions_in(position, topic).items()))


def joined(ours: Entry, theirs: Entry) -> Entry | None:
    """An entry with each partition's furthest position; None if they are of two topics with one name."""
    if ours.get("id") and theirs.get("id") and ours["id"] != theirs["id"]:
        return None
    positions, marks = {}, {}
    for partition in sorted(ours["positions"].keys() | theirs["positions"].keys(), key=int):
        behind, ahead = sorted((theirs, ours), key=lambda entry: entry["positions"].get(partition, -1))
        positions[partition] = ahead["positions"][partition]
        # The mark of the one behind proves less, but is still a message that must be there.
        if mark := ahead.get("marks", {}).get(partition) or behind.get("marks", {}).get(partition):
            marks[partition] = mark
    identity = {key: ours.get(key) or theirs.get(key) for key in ("id", "mark")}
    return {"positions": positions, **identity, "marks": marks}
