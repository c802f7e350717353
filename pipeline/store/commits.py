"""The root document after each kind of commit.

A swap may go through although its reply is lost, so applying a commit twice changes nothing.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from .retention import held, held_before_alarms, retained
from .root import Amendment, CheckpointEntry, RootDocument


def with_commit(
    root: RootDocument,
    entry: CheckpointEntry,
    status: dict[str, Any],
    hold_last: str | None,
    base: int,
    changes: dict[str, Any] | None,
) -> RootDocument:
    """Make `entry` current and drop the checkpoints that are no longer kept.

    If it has the model of the checkpoint numbered `base`, `changes` holds the fields in which it differs.
    """
    if _lists(root, entry):
        return root
    entries = held_before_alarms(root.checkpoints, root.status, status)
    if hold_last:
        entries = held(entries, hold_last)
    kept = retained([*entries, entry])
    amendment = Amendment(entry.number, base, changes) if changes is not None else root.amendment
    if amendment and not any(each.number == amendment.base for each in kept):
        amendment = None
    return replace(root, checkpoints=kept, status=status, amendment=amendment)


def with_rollback(
    root: RootDocument,
    entry: CheckpointEntry,
    status: dict[str, Any],
    base: int,
    changes: dict[str, Any] | None,
) -> RootDocument:
    """Make `entry` current, as a copy of the checkpoint numbered `base` with these `changes`.

    The later checkpoints stay until the next run commits, so that a rollback can itself be taken back.
    """
    if _lists(root, entry):
        return root
    entries = [
        replace(each, state="undone") if each.number > base and each.state == "good" else each
        for each in root.checkpoints
    ]
    amendment = Amendment(entry.number, base, changes or {}) if entry.amended == entry.number else None
    return replace(root, checkpoints=(*entries, entry), status=status, amendment=amendment or root.amendment)


def with_damaged(
    root: RootDocument, paths: Collection[str], status: dict[str, Any], note: str
) -> RootDocument:
    """Mark the checkpoints at `paths` as damaged. `status` is that of the newest one that is left."""
    entries = (replace(each, state="damaged") if each.path in paths else each for each in root.checkpoints)
    return replace(root, checkpoints=tuple(entries), status=status, notes=(note,))


def _lists(root: RootDocument, entry: CheckpointEntry) -> bool:
    return any(each.path == entry.path for each in root.checkpoints)
