"""The one writer of a store: claiming it, committing to it, and being fenced off it."""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from ogam_core.errors import InputError

from .backend import Backend, Url
from .checkpoint import Checkpoint
from .errors import Fenced, StoreError
from .history import History, extend
from .reader import Snapshot, fall_back_note, newest_whole, pinned, reading
from .retention import held, held_before_alarms, retained
from .root import (
    CHECKPOINTS,
    GROUP_NAME,
    SWAP_ATTEMPTS,
    CheckpointEntry,
    RootDocument,
    RunEnding,
    group_document,
    read_root,
    swap_root,
)

log = logging.getLogger("ogam.store")


class Store:
    """`open`, then `claim`, then `commit` any number of times."""

    def __init__(self, backend: Backend) -> None:
        self.url = backend.url
        self.checkpoint: Checkpoint | None = None  # the last one read or committed
        self.root = RootDocument()  # as it was last read or written
        self.stopped: RunEnding | None = None  # why the writer before this one stopped
        self._backend = backend
        self._name = secrets.token_hex(8)
        self._newest: str | None = None  # the path that was current when self.checkpoint was read
        self._fallen_back: Snapshot | None = None
        self._history: History = ()
        self._noting = threading.Lock()  # a run notes blocks in one thread while it commits in another
        self._started: float | None = None  # the clock's reading when the history's `seconds` was zero

    @classmethod
    def open(cls, url: Url) -> "Store":
        """Read the checkpoint to resume from, if there is one. Nothing is written."""
        with reading(url) as backend:
            store = cls(backend)
            root, _ = read_root(backend)
            store._resume(root)
            store.root, store.stopped = root, root.stopped
            backend.check_writable()
        return store

    def claim(self) -> None:
        """Become the writer. If the last one committed after `open`, `checkpoint` moves on to that."""
        with self._failures():
            root = self._take_over()
            if root is not None:
                if root.good and root.good[-1].path != self._newest:
                    self._resume(root)
                self._set_damaged_aside()
                self._prune(root)
        self._started = time.monotonic() - (self._history[-1].seconds if self._history else 0.0)

    def check(self) -> None:
        """Raise Fenced if another writer has taken over. A store that is out of reach has not said so."""
        with suppress(OSError):
            self._own_root()

    def note(self, checkpoint: Checkpoint) -> None:
        """Add a point to the history that the next commit will write."""
        if self._started is None:
            raise RuntimeError("Claim the store before writing to it.")
        status = checkpoint.progress()
        with self._noting:
            self._history = extend(self._history, status, time.time(), time.monotonic() - self._started)

    def commit(self, checkpoint: Checkpoint, hold_last: str | None = None) -> None:
        """Make `checkpoint` the current one. Wherever this is cut short, it or the last one stands, whole.

        `hold_last` is a reason to keep the last one as a way back.
        """
        self.note(checkpoint)
        with self._failures():
            # 1. See that the store is still ours. A new one gets a root first, so it is never a stray folder.
            root, version = self._own_root()
            if version is None:
                root = self._create()
            # 2. Write the checkpoint durably, under a name that nothing points to.
            entry = self._write_group(root, checkpoint)
            # 3. Swap the root. This is the commit.
            status = checkpoint.status(self._history)
            root = self._amend(partial(_with_commit, entry, status, hold_last))
        self.checkpoint = checkpoint
        # 4. Delete what the root no longer lists.
        self._prune(root)

    def record(self, ending: RunEnding) -> None:
        """Leave word of why the run stopped, if there is a store to leave it in and it is still ours."""
        if self.checkpoint is not None:
            with suppress(OSError, StoreError, InputError):
                self._amend(lambda root: replace(root, stopped=ending))

    def show_note(self, note: str, shown: bool) -> None:
        """Put a sentence in the status, or take it out, without a commit."""

        def change(root: RootDocument) -> RootDocument:
            return replace(root, notes=(*(each for each in root.notes if each != note), *[note] * shown))

        if self.checkpoint is not None:
            with suppress(OSError):
                self._amend(change)

    def rename_terms(self, names: Mapping[str, str]) -> None:
        """So that a term's line in the history goes on under its new name."""
        self._history = tuple(
            replace(point, bandwidths={names.get(name, name): h for name, h in point.bandwidths.items()})
            for point in self._history
        )

    def forget_history(self) -> None:
        """The next commit is of a model that does not descend from the last."""
        self._history, self._started = (), time.monotonic()

    @classmethod
    def roll_back(
        cls, url: Url, checkpoint: int | str, *, skip: bool
    ) -> tuple[CheckpointEntry, CheckpointEntry]:
        """Commit an earlier checkpoint again; with `skip`, at the current position in place of its own.

        Returns the entries of the checkpoint that was current, and of the one restored.
        """
        with reading(url) as backend:
            store, target = cls(backend), pinned(backend, read_root(backend)[0], checkpoint)
        store.checkpoint, store._history = target.checkpoint, target.history
        with store._failures():
            store._take_over()
            root, _ = store._own_root()
            restored = target.checkpoint
            if skip:
                restored = replace(restored, position=root.status["position"], excused=0)
            entry = store._write_group(root, restored)
            status = restored.status(target.history)
            store._amend(partial(_with_rollback, entry, status, target.entry.number))
        return root.good[-1], target.entry

    def _resume(self, root: RootDocument) -> None:
        snapshot = newest_whole(self._backend, root)
        if snapshot is not None:
            self.checkpoint, self._history, self._newest = (
                snapshot.checkpoint,
                snapshot.history,
                root.good[-1].path,
            )
            self._fallen_back = snapshot if snapshot.damaged else None

    def _take_over(self) -> RootDocument | None:
        for _ in range(SWAP_ATTEMPTS):
            root, version = read_root(self._backend)
            if version is None:
                return None
            self.stopped = root.stopped
            root = replace(root, epoch=root.epoch + 1, writer=self._name, notes=(), stopped=None)
            if swap_root(self._backend, root, version):
                self.root = root
                return root
        raise StoreError(f"Could not take over {self.url}: other writers keep changing it. Stop them first.")

    def _set_damaged_aside(self) -> None:
        """Point the root at the checkpoint that was fallen back to, and have the status say so."""
        snapshot, self._fallen_back = self._fallen_back, None
        if snapshot is not None:
            status = snapshot.checkpoint.status(snapshot.history)
            notes = (fall_back_note(snapshot),)

            def set_aside(root: RootDocument) -> RootDocument:
                entries = tuple(
                    replace(each, state="damaged") if each.path in snapshot.damaged else each
                    for each in root.checkpoints
                )
                return replace(root, checkpoints=entries, status=status, notes=notes)

            self._amend(set_aside)

    def _own_root(self) -> tuple[RootDocument, str | None]:
        existed = self.checkpoint is not None
        root, version = read_root(self._backend)
        if version is None and existed:
            raise StoreError(f"The store at {self.url} was deleted while it was in use.")
        if version is not None and root.writer != self._name:
            raise self._fenced()
        return root, version

    def _create(self) -> RootDocument:
        root = RootDocument(epoch=1, writer=self._name)
        if not swap_root(self._backend, root, None):
            raise self._fenced()
        return root

    def _write_group(self, root: RootDocument, checkpoint: Checkpoint) -> CheckpointEntry:
        from .group import DOCUMENT, checksum, pack

        path = f"{CHECKPOINTS}/{root.next_number:06d}-{root.epoch}-{secrets.token_hex(4)}"
        rows, rejected = checkpoint.learner.rows, sum(checkpoint.rejected.values())
        objects = pack(
            checkpoint, tuple(point for point in self._history if point.records <= rows + rejected)
        )
        parent = {} if root.checkpoints else {f"{CHECKPOINTS}/{DOCUMENT}": memoryview(group_document({}))}
        try:
            self._backend.put(parent | {f"{path}/{key}": content for key, content in objects.items()})
        except OSError:
            with suppress(OSError):
                self._backend.delete(path)  # give a full disk its space back
            raise
        return CheckpointEntry(
            number=root.next_number,
            path=path,
            epoch=root.epoch,
            time=time.time(),
            rows=rows,
            rejected=rejected,
            bytes=sum(content.nbytes for content in objects.values()),
            checksum=checksum(objects[DOCUMENT]),
        )

    def _amend(self, change: Callable[[RootDocument], RootDocument]) -> RootDocument:
        """Change the root for as long as it is ours. `ogam keep` may name a checkpoint at any moment."""
        for _ in range(SWAP_ATTEMPTS):
            root, version = self._own_root()
            changed = change(root)
            if changed == root or swap_root(self._backend, changed, version):
                self.root = changed
                return changed
        raise StoreError(f"Could not write to {self.url}: others keep changing it. Stop them first.")

    def _prune(self, root: RootDocument) -> None:
        """Delete old checkpoints and orphans. Those of a later epoch are a newer writer's, and are left."""
        listed = {entry.path for entry in root.checkpoints}
        try:
            for name in self._backend.children(CHECKPOINTS):
                match = GROUP_NAME.fullmatch(name)
                if match and int(match["epoch"]) <= root.epoch and f"{CHECKPOINTS}/{name}" not in listed:
                    self._backend.delete(f"{CHECKPOINTS}/{name}")
        except OSError as error:
            log.warning(
                "Could not delete old checkpoints in %s (%s); the next commit will try.", self.url, error
            )

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if isinstance(error, FileNotFoundError):
                self.check()  # a newer writer deletes an older one's unfinished group as an orphan
            raise StoreError(
                f"Could not write to the store at {self.url}: {error.strerror or error}. Its last checkpoint "
                "stands. Put that right and run the same command again to go on from there."
            ) from error

    def _fenced(self) -> Fenced:
        return Fenced(
            f"Another run or command has taken over the store at {self.url}, so this one is fenced off "
            "and stops. A store has one writer at a time."
        )


def _with_commit(
    entry: CheckpointEntry, status: dict[str, Any], hold_last: str | None, root: RootDocument
) -> RootDocument:
    if any(each.path == entry.path for each in root.checkpoints):
        return root  # the swap went through, although its reply was lost
    entries = held_before_alarms(root.checkpoints, root.status, status)
    if hold_last:
        entries = held(entries, hold_last)
    return replace(root, checkpoints=retained([*entries, entry]), status=status)


def _with_rollback(
    entry: CheckpointEntry, status: dict[str, Any], number: int, root: RootDocument
) -> RootDocument:
    if any(each.path == entry.path for each in root.checkpoints):
        return root
    # The later ones stay until the next run commits, so that a rollback can itself be taken back.
    entries = [
        replace(each, state="undone") if each.number > number and each.state == "good" else each
        for each in root.checkpoints
    ]
    return replace(root, checkpoints=(*entries, entry), status=status)
