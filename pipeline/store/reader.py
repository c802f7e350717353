"""Reading a store, while a writer may be committing to it and pruning it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from ogam_core.errors import InputError

from .backend import Backend, Url
from .checkpoint import Checkpoint
from .errors import DamagedCheckpoint, StoreError
from .history import History
from .location import connect
from .root import CheckpointEntry, RootDocument, read_root

log = logging.getLogger("ogam.store")

# A read starts again when three commits overtake it. If that keeps happening, waiting will not help.
ATTEMPTS = 20


@dataclass(frozen=True)
class Snapshot:
    """A verified checkpoint, with what the store knows about it."""

    entry: CheckpointEntry
    checkpoint: Checkpoint
    history: History
    damaged: dict[str, str]  # the paths of newer checkpoints that were passed over, and their faults


def read_status(url: Url) -> dict[str, Any]:
    """The current checkpoint's figures, from the root document alone."""
    with reading(url) as backend:
        root, _ = read_root(backend)
    if not root.good:
        raise no_model(backend)
    ending = root.stopped
    shown = ("number", "path", "rows", "rejected", "bytes", "state", "held")
    return {
        "where": None,
        "left_out": 0,
        "quality": None,
        "ranges": None,
        **root.status,
        "notes": [*root.status.get("notes", ()), *root.notes],
        "stopped": ending
        and {
            "time": _iso(ending.time),
            **{key: getattr(ending, key) for key in ("reason", "failed", "advice")},
        },
        "format": root.ogam_format,
        "epoch": root.epoch,
        "checkpoint": root.good[-1].number,
        "updated": _iso(root.good[-1].time),
        "checkpoints": [
            {name: getattr(entry, name) for name in shown}
            | {"names": list(entry.names), "time": _iso(entry.time)}
            for entry in root.checkpoints
        ],
    }


def read_entry(url: Url, checkpoint: int | str | None = None) -> CheckpointEntry:
    """What the root says of the checkpoint with this number or name, by default the current one."""
    with reading(url) as backend:
        return listed(backend, read_root(backend)[0], checkpoint)


def read_checkpoint(url: Url, checkpoint: int | str | None = None) -> Checkpoint:
    """The checkpoint with this number or name, by default the newest whole one."""
    return read_snapshot(url, checkpoint).checkpoint


def read_snapshot(url: Url, checkpoint: int | str | None = None) -> Snapshot:
    with reading(url) as backend:
        root, _ = read_root(backend)
        snapshot = newest_whole(backend, root) if checkpoint is None else pinned(backend, root, checkpoint)
    if snapshot is None:
        raise no_model(backend)
    return snapshot


def read_model(url: Url, checkpoint: int | str | None = None) -> Snapshot:
    """Like `read_snapshot`, for those who need something to predict with."""
    snapshot = read_snapshot(url, checkpoint)
    if snapshot.checkpoint.learner.is_empty:
        raise InputError(
            f"The model at {url} has no rows yet. `ogam status` shows whether any were rejected."
        )
    return snapshot


def read_history(url: Url) -> History:
    """The current checkpoint's history, without its statistics. Raises DamagedCheckpoint if overtaken."""
    from .group import unpack_history

    with reading(url) as backend:
        root, _ = read_root(backend)
        return unpack_history(backend, root.good[-1]) if root.good else ()


def listed(backend: Backend, root: RootDocument, checkpoint: int | str | None) -> CheckpointEntry:
    if not root.good:
        raise no_model(backend)
    if checkpoint is None:
        return root.good[-1]
    wanted = str(checkpoint)
    for entry in root.checkpoints:
        if wanted in entry.names or (wanted.isdecimal() and int(wanted) == entry.number):
            return entry
    kept = ", ".join(
        f"{entry.number} ({', '.join(entry.names)})" if entry.names else str(entry.number)
        for entry in root.checkpoints
    )
    raise InputError(f"{backend.url} has no checkpoint {wanted}. It keeps: {kept}.")


def pinned(backend: Backend, root: RootDocument, checkpoint: int | str) -> Snapshot:
    """That checkpoint or an error: whoever asks for one must never be given another."""
    from .group import unpack

    entry = listed(backend, root, checkpoint)
    try:
        return Snapshot(entry, *unpack(backend, entry), {})
    except DamagedCheckpoint as fault:
        listed(backend, read_root(backend)[0], entry.number)  # it may only have been pruned meanwhile
        raise InputError(f"Checkpoint {entry.number} is damaged: {fault}. Choose another.") from None


def newest_whole(backend: Backend, root: RootDocument) -> Snapshot | None:
    """Fall back past damaged checkpoints, but move forward from one that was pruned meanwhile."""
    for _ in range(ATTEMPTS):
        if not root.good:
            return None
        from .group import unpack

        damaged: dict[str, str] = {}
        for entry in reversed(root.good):
            try:
                snapshot = Snapshot(entry, *unpack(backend, entry), damaged)
            except DamagedCheckpoint as fault:
                latest, _ = read_root(backend)
                if entry.path not in {each.path for each in latest.checkpoints}:
                    root = latest
                    break
                damaged[entry.path] = f"Checkpoint {entry.number} is damaged: {fault}."
            else:
                if damaged:
                    log.warning("%s", fall_back_note(snapshot))
                return snapshot
        else:
            raise StoreError(
                f"No checkpoint in {backend.url} is whole. {' '.join(damaged.values())} "
                "Restore the store from a backup, or run again into a new one."
            )
    raise StoreError(
        f"{backend.url} is pruned faster than it can be read. Have the run checkpoint less often."
    )


def fall_back_note(snapshot: Snapshot) -> str:
    faults, entry = " ".join(snapshot.damaged.values()), snapshot.entry
    return f"{faults} Fell back to checkpoint {entry.number}, with {entry.rows:,} rows."


@contextmanager
def reading(url: Url) -> Iterator[Backend]:
    """A store that cannot be reached at all is the user's to correct, like a wrong file name."""
    try:
        yield connect(url)
    except NotADirectoryError:
        raise InputError(
            f"{url} is not an ogam store: a store is a folder, and a file is in its way."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot open the store at {url}: {error.strerror or error}.") from None


def no_model(backend: Backend) -> InputError:
    return InputError(
        f"There is no checkpoint at {backend.url}. Check the name, or make one with `ogam run`."
    )


def _iso(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat(timespec="seconds")
