"""Deleting the groups that no listed checkpoint needs: old ones, and those of commits that were cut short."""

from collections.abc import Iterator

from .backend import Backend
from .root import CHECKPOINTS, GROUP_NAME, SNAPSHOTS, RootDocument


def prune(backend: Backend, root: RootDocument, with_segments: bool) -> None:
    """Delete unlisted checkpoints, and the snapshots that no listed one refers to.

    `with_segments`, also delete each snapshot's segments that are later than its last listed checkpoint.
    That takes a listing of every snapshot, so it is not done at every commit.
    """
    listed = {entry.path for entry in root.checkpoints}
    last_numbers = {entry.snapshot: entry.number for entry in root.checkpoints if entry.snapshot}
    for parent, needed in ((CHECKPOINTS, listed), (SNAPSHOTS, last_numbers)):
        for path, _ in _groups(backend, parent, root.epoch):
            if path not in needed:
                backend.delete(path)
    for snapshot, last in last_numbers.items() if with_segments else ():
        for path, number in _groups(backend, snapshot, root.epoch):
            if number > last:
                backend.delete(path)


def _groups(backend: Backend, parent: str, epoch: int) -> Iterator[tuple[str, int]]:
    """Yield the path and number of each group, except those of later epochs, which are a newer writer's."""
    for name in backend.children(parent):
        if (match := GROUP_NAME.fullmatch(name)) and int(match["epoch"]) <= epoch:
            yield f"{parent}/{name}", int(match["number"])
