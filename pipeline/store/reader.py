"""Reading a store, while a writer may be committing to it and pruning it."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, TypeVar

from ogam_core.errors import InputError

from .backend import Backend, Url
from .checkpoint import Checkpoint
from .errors import DamagedCheckpoint, StoreError
from .history import History
from .location import connect
from .root import CheckpointEntry, RootDocument, read_root

if TYPE_CHECKING:
    from ogam_core.learning.learner import Learner
    from ogam_core.scoring.scorer import Scorer

    from .layout import CheckpointGroup

log = logging.getLogger("ogam.store")
Value = TypeVar("Value")

# A read starts again when three commits overtake it. If that keeps happening, waiting will not help.
ATTEMPTS = 20


@dataclass(frozen=True)
class StoredCheckpoint:
    """A verified checkpoint with its whole model, and what the store knows about it."""

    entry: CheckpointEntry
    checkpoint: Checkpoint
    history: History
    # The paths of newer checkpoints that were passed over, and their faults.
    damaged: dict[str, str] = field(default_factory=dict)
    amended: int = 0  # as in CheckpointEntry; later than the entry's if a damaged amendment was made again


@dataclass(frozen=True)
class StoredScorer:
    """What it takes to predict from a checkpoint. Its tables have not been read."""

    entry: CheckpointEntry
    scorer: Scorer
    reading: dict[str, Any]  # these three are the Checkpoint's
    former_names: dict[str, list[str]]
    wrapper: dict[str, Any]
    _group: CheckpointGroup

    def read_learner(self) -> Learner:
        """Read the whole model, as intervals need. This works until the store prunes its snapshot."""
        with reading(self._group.backend.url):
            try:
                return self._group.read_learner()
            except DamagedCheckpoint as fault:
                raise StoreError(
                    f"The tables of checkpoint {self.entry.number} are damaged or no longer kept: {fault}."
                ) from None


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
        "time": None,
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
    """Return the checkpoint with this number or name, by default the newest whole one."""
    return _read_stored(url, checkpoint).checkpoint


def read_model(url: Url, checkpoint: int | str | None = None) -> StoredCheckpoint:
    """Like `read_checkpoint`, but with the entry and the history, and a model without rows is an error."""
    stored = _read_stored(url, checkpoint)
    if stored.checkpoint.learner.is_empty:
        raise _no_rows(url)
    return stored


def read_scorer(url: Url, checkpoint: int | str | None = None) -> StoredScorer:
    """Return the scorer of the checkpoint with this number or name, by default the newest whole one."""

    def load(group: CheckpointGroup) -> StoredScorer:
        if (scorer := group.scorer()) is None:
            raise _no_rows(url)
        settings = {name: group.attributes.get(name, {}) for name in ("reading", "former_names", "wrapper")}
        return StoredScorer(group.entry, scorer, **settings, _group=group)

    with reading(url) as backend:
        root, _ = read_root(backend)
        if checkpoint is not None:
            return pinned(backend, root, checkpoint, load)
        return _newest(backend, root, load)[0]


def read_history(url: Url) -> History:
    """Return the current checkpoint's history. Raises DamagedCheckpoint if it is pruned meanwhile."""
    from .layout import CheckpointGroup

    with reading(url) as backend:
        root, _ = read_root(backend)
        return CheckpointGroup.fetch(backend, root.good[-1], only="history").history() if root.good else ()


def listed(backend: Backend, root: RootDocument, checkpoint: int | str | None) -> CheckpointEntry:
    """Return the root's entry with this number or name, by default the current one."""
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


def whole(group: CheckpointGroup) -> StoredCheckpoint:
    """Read the rest of a checkpoint."""
    checkpoint = Checkpoint(group.read_learner(), **group.attributes)
    return StoredCheckpoint(group.entry, checkpoint, group.history(), amended=group.entry.amended)


def pinned(
    backend: Backend, root: RootDocument, checkpoint: int | str, load: Callable[[CheckpointGroup], Value]
) -> Value:
    """Load that checkpoint or raise an error: whoever asks for one must never be given another."""
    from .layout import CheckpointGroup

    entry = listed(backend, root, checkpoint)
    try:
        return load(CheckpointGroup.fetch(backend, entry))
    except DamagedCheckpoint as fault:
        listed(backend, read_root(backend)[0], entry.number)  # it may only have been pruned meanwhile
        raise InputError(f"Checkpoint {entry.number} is damaged: {fault}. Choose another.") from None


def newest_whole(backend: Backend, root: RootDocument) -> StoredCheckpoint:
    """Return the newest checkpoint that is whole. If a damaged one only amended it, amend it again."""
    stored, damaged, root = _newest(backend, root, whole)
    stored, amendment = replace(stored, damaged=damaged), root.amendment
    if amendment and (amendment.base, amendment.number) == (stored.entry.number, root.good[-1].amended):
        checkpoint = replace(stored.checkpoint, **amendment.changes)
        return replace(stored, checkpoint=checkpoint, amended=amendment.number)
    return stored


def fall_back_note(entry: CheckpointEntry, damaged: dict[str, str]) -> str:
    return f"{' '.join(damaged.values())} Fell back to checkpoint {entry.number}, with {entry.rows:,} rows."


def _read_stored(url: Url, checkpoint: int | str | None) -> StoredCheckpoint:
    with reading(url) as backend:
        root, _ = read_root(backend)
        return newest_whole(backend, root) if checkpoint is None else pinned(backend, root, checkpoint, whole)


def _newest(
    backend: Backend, root: RootDocument, load: Callable[[CheckpointGroup], Value]
) -> tuple[Value, dict[str, str], RootDocument]:
    """Load the newest whole checkpoint. Also return the faults of newer ones, and the root that lists it.

    It falls back past damaged checkpoints, but moves forward from one that was pruned meanwhile.
    """
    for _ in range(ATTEMPTS):
        if not root.good:
            raise no_model(backend)
        from .layout import CheckpointGroup

        damaged: dict[str, str] = {}
        for entry in reversed(root.good):
            try:
                value = load(CheckpointGroup.fetch(backend, entry))
            except DamagedCheckpoint as fault:
                latest, _ = read_root(backend)
                if entry.path not in {each.path for each in latest.checkpoints}:
                    root = latest
                    break
                damaged[entry.path] = f"Checkpoint {entry.number} is damaged: {fault}."
            else:
                if damaged:
                    log.warning("%s", fall_back_note(entry, damaged))
                return value, damaged, root
        else:
            raise StoreError(
                f"No checkpoint in {backend.url} is whole. {' '.join(damaged.values())} "
                "Restore the store from a backup, or run again into a new one."
            )
    raise StoreError(
        f"{backend.url} is pruned faster than it can be read. Have the run checkpoint less often."
    )


def _no_rows(url: Url) -> InputError:
    return InputError(f"The model at {url} has no rows yet. `ogam status` shows whether any were rejected.")


@contextmanager
def reading(url: Url) -> Iterator[Backend]:
    """Connect to a store. If it cannot be reached, that is an InputError, as a wrong file name is."""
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
