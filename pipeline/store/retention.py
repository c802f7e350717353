"""Which checkpoints a store keeps."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .alarms import alarms_in
from .root import CheckpointEntry

# Besides those that are named or held.
MOST = 12
# One to use, one to fall back on, and one for a reader that began two commits ago.
NEWEST = 3
# Bad data may be noticed after minutes or after days: ten minutes, an hour, a day and a week, in seconds.
PERIODS = (600, 3600, 86_400, 604_800)
# With only one, every older checkpoint would be lost at once when the periods end together.
PER_PERIOD = 2
# Only those younger than this fill the places that the periods leave.
SPARE_SECONDS = 604_800
NEWEST_HELD = 2
# Alarms that come and go within this many seconds of one another have one cause.
INCIDENT_SECONDS = 3600

BEFORE_ALARM = "before an alarm"
BEFORE_REPEAT = "before a further alarm"
BEFORE_REJECTS = "before many rejected rows"


def retained(entries: Sequence[CheckpointEntry]) -> tuple[CheckpointEntry, ...]:
    """Return the checkpoints to keep.

    They are the newest few; the last of an earlier run, of an earlier snapshot and of some earlier periods;
    and those that are named or held.
    """
    good = [entry for entry in entries if entry.state == "good"]
    earlier_runs = [entry for entry in good if entry.epoch != good[-1].epoch]
    # Damage to a snapshot takes all the checkpoints that share it.
    earlier_snapshots = [entry for entry in good if entry.snapshot != good[-1].snapshot]
    keep = {*good[-NEWEST:], *earlier_runs[-1:], *earlier_snapshots[-1:]}
    for period in PERIODS:
        last_in_period = {entry.time // period: entry for entry in good}
        keep.update(list(last_in_period.values())[-PER_PERIOD - 1 :])
    apart = {*(entry for entry in entries if entry.names), *_held(good)}
    # A young store has no earlier periods, so it fills their places with what it has.
    spare = [each for each in good if each not in keep | apart and good[-1].time - each.time < SPARE_SECONDS]
    while spare and len(keep) + len(spare) > MOST:
        spare.remove(_least_missed([each for each in good if each in keep or each in spare], spare))
    return tuple(entry for entry in entries if entry in keep or entry in apart or entry in spare)


def held_before_alarms(
    entries: Sequence[CheckpointEntry], before: Mapping[str, Any], status: Mapping[str, Any]
) -> list[CheckpointEntry]:
    """For each alarm in `status` that was not raised `before`, hold the last checkpoint that precedes it."""
    raised = {(alarm["kind"], alarm["column"]) for alarm in alarms_in(before)}
    marked = list(entries)
    for alarm in alarms_in(status):
        since = alarm["since_rows"]
        # Of an alarm that cannot say when it began, all that is known is that the last status had none.
        if (alarm["kind"], alarm["column"]) not in raised and (since is not None or not raised):
            marked = held(marked, BEFORE_ALARM, since)
    return marked


def held(
    entries: Sequence[CheckpointEntry], reason: str, most_rows: int | None = None
) -> list[CheckpointEntry]:
    """Mark the last good checkpoint that has no more than `most_rows`.

    An alarm dates its beginning on the early side, so in a young store the oldest may have to do.
    """
    good = [entry for entry in entries if entry.state == "good"]
    earlier = [entry for entry in good if most_rows is None or entry.rows <= most_rows] or good[:1]
    if not earlier or earlier[-1].held:
        return list(entries)
    last = earlier[-1]
    alarms = [each for each in earlier if each.held in (BEFORE_ALARM, BEFORE_REPEAT)]
    if reason == BEFORE_ALARM and alarms and last.time - alarms[-1].time < INCIDENT_SECONDS:
        reason = BEFORE_REPEAT
    return [replace(each, held=reason) if each is last else each for each in entries]


def _held(good: Sequence[CheckpointEntry]) -> list[CheckpointEntry]:
    """Return the newest held checkpoints.

    Repeats are counted apart, so that an alarm which comes and goes cannot push out its own beginning.
    """
    firsts = [entry for entry in good if entry.held and entry.held != BEFORE_REPEAT]
    return firsts[-NEWEST_HELD:] + [entry for entry in good if entry.held == BEFORE_REPEAT][-NEWEST_HELD:]


def _least_missed(kept: Sequence[CheckpointEntry], spare: Sequence[CheckpointEntry]) -> CheckpointEntry:
    """Return the spare one that leaves the shortest gap for its age, so that older ones are further apart."""
    now = kept[-1].time
    gaps = {
        entry: (after.time - before.time) / max(now - before.time, 1e-6)
        for before, entry, after in zip(kept, kept[1:], kept[2:], strict=False)
    }
    return min(spare, key=lambda entry: gaps.get(entry, float("inf")))
