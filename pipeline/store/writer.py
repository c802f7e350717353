"""The one writer of a store: claiming it, committing to it, and being fenced off it."""

from __future__ import annotations

import logging
import secrets
import shlex
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from ogam_core.errors import InputError

from .backend import Backend, Url
from .checkpoint import Checkpoint
from .commits import with_commit, with_damaged, with_rollback
from .errors import Fenced, StoreError
from .history import History, extend
from .pruning import prune
from .reader import StoredCheckpoint, fall_back_note, newest_whole, pinned, reading, whole
from .root import SWAP_ATTEMPTS, CheckpointEntry, RootDocument, RunEnding, read_root, swap_root

if TYPE_CHECKING:
    from ogam_core.data.rows import Rows

    from .uploading import Snapshot

log = logging.getLogger("ogam.store")


class Store:
    """A store as its writer sees it: `open` it, `claim` it, and then `commit` any number of times."""

    def __init__(self, backend: Backend) -> None:
        self.url = backend.url
        self.checkpoint: Checkpoint | None = None  # the last one read or committed
        self.root = RootDocument()  # as it was last read or written
        self.stopped: RunEnding | None = None  # why the writer before this one stopped
        self.snapshot: Snapshot | None = None  # that of this writer's last commit
        self._backend = backend
        self._number = self._amended = 0  # as in the entry of self.checkpoint
        self._name = secrets.token_hex(8)
        self._newest: str | None = None  # the path that was current when self.checkpoint was read
        self._fallen_back: StoredCheckpoint | None = None
        self._history: History = ()
        self._noting = threading.Lock()  # a run notes blocks in one thread while it commits in another
        self._started: float | None = None  # the clock's reading when the history's `seconds` was zero

    @classmethod
    def open(cls, url: Url) -> Store:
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
            if root and root.good and root.good[-1].path != self._newest:
                self._resume(root)
            self._started = time.monotonic() - (self._history[-1].seconds if self._history else 0.0)
            if root:
                self._set_damaged_aside()
                self._prune(self.root, with_segments=True)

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

    def commit(
        self,
        checkpoint: Checkpoint,
        rows: Sequence[Rows] | None = None,
        hold_last: str | None = None,
        amends: Checkpoint | None = None,
    ) -> None:
        """Make `checkpoint` the current one. Wherever this is cut short, it or the last one stands, whole.

        If its model is that of this writer's last commit with `rows` added, give those, and they are written
        in place of the tables. `hold_last` is a reason to keep the last checkpoint as a way back. A command
        that changes a store between runs gives the checkpoint that it `amends`.
        """
        from .uploading import upload

        snapshot = self.snapshot if self._adds_only(checkpoint, rows) else None
        changes = checkpoint.changes_from(amends) if amends else None
        checkpoint = checkpoint.caught_up()
        self.note(checkpoint)
        with self._failures():
            # 1. See that the store is still ours. A new one gets a root first, so it is never a stray folder.
            root, version = self._own_root()
            if version is None:
                root = self._create()
            # 2. Write the checkpoint and its segment or snapshot, under names that nothing points to.
            entry, written = upload(self._backend, root, checkpoint, self._history, snapshot, rows or ())
            # 3. Swap the root. This is the commit.
            entry = replace(entry, amended=entry.number if amends else self._amended)
            status, base = checkpoint.status(self._history), self._number
            root = self._change_root(lambda root: with_commit(root, entry, status, hold_last, base, changes))
        self.checkpoint, self.snapshot = checkpoint, written
        self._number, self._amended = entry.number, entry.amended
        # 4. Delete what the root no longer lists.
        self._prune(root, with_segments=snapshot is None)

    def release_model(self) -> None:
        """Keep only the counts of the last checkpoint's model, to free its tables before the next commit."""
        if self.checkpoint and not (learner := self.checkpoint.learner).is_empty:
            counts = type(learner)(learner.spec, learner.rows, learner.blocks)
            self.checkpoint = replace(self.checkpoint, learner=counts)

    def record(self, ending: RunEnding) -> None:
        """Leave word of why the run stopped, if there is a store to leave it in and it is still ours."""
        if self.checkpoint is not None:
            with suppress(OSError, StoreError, InputError):
                self._change_root(lambda root: replace(root, stopped=ending))

    def show_note(self, note: str, shown: bool) -> None:
        """Put a sentence in the status, or take it out, without a commit."""

        def change(root: RootDocument) -> RootDocument:
            return replace(root, notes=(*(each for each in root.notes if each != note), *[note] * shown))

        if self.checkpoint is not None:
            with suppress(OSError):
                self._change_root(change)

    def rename_terms(self, names: Mapping[str, str]) -> None:
        """Rename terms in the history, so that each one's line goes on under its new name."""
        self._history = tuple(
            replace(point, bandwidths={names.get(name, name): h for name, h in point.bandwidths.items()})
            for point in self._history
        )

    def forget_history(self) -> None:
        """Begin the history afresh, for a model that does not descend from the last one committed."""
        self._history, self._started = (), time.monotonic()

    @classmethod
    def roll_back(
        cls, url: Url, checkpoint: int | str, *, skip: bool
    ) -> tuple[CheckpointEntry, CheckpointEntry]:
        """Commit an earlier checkpoint again; with `skip`, at the current position in place of its own.

        Returns the entries of the checkpoint that was current, and of the one restored.
        """
        from .uploading import upload

        with reading(url) as backend:
            store, target = cls(backend), pinned(backend, read_root(backend)[0], checkpoint, whole)
        store.checkpoint = restored = target.checkpoint
        with store._failures():
            store._take_over()
            root, _ = store._own_root()
            if skip:
                restored = replace(restored, position=root.status["position"], excused=0)
            entry, _ = upload(backend, root, restored, target.history)
            entry = replace(entry, amended=entry.number if skip else target.amended)
            status, changes = restored.status(target.history), restored.changes_from(target.checkpoint)
            store._change_root(lambda root: with_rollback(root, entry, status, target.entry.number, changes))
        return root.good[-1], target.entry

    def _resume(self, root: RootDocument) -> None:
        """Read the newest whole checkpoint, unless going on from there would undo an amendment."""
        if not root.good:
            return
        stored = newest_whole(self._backend, root)
        if stored.damaged and stored.amended < root.good[-1].amended:
            raise StoreError(
                f"{' '.join(stored.damaged.values())} The newest whole checkpoint is from before "
                "`ogam rollback --skip`, `ogam skip` or `ogam alter` changed the store, so going on from it "
                f"would undo that. Type `ogam rollback {shlex.quote(self.url)} {stored.entry.number}` with "
                "--skip to leave out all that was read since, or with --replay, and make the change again."
            )
        self.checkpoint, self._history, self._newest = stored.checkpoint, stored.history, root.good[-1].path
        self._number, self._amended = stored.entry.number, stored.amended
        self._fallen_back = stored if stored.damaged else None

    def _adds_only(self, checkpoint: Checkpoint, rows: Sequence[Rows] | None) -> bool:
        """Return whether `rows` account for all that the model has gained since the last commit."""
        if rows is None or self.checkpoint is None:
            return False
        old, new = self.checkpoint.learner, checkpoint.learner
        return old.spec is new.spec and old.rows + sum(map(len, rows)) == new.rows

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
        stored, self._fallen_back = self._fallen_back, None
        if stored is None:
            return
        if stored.amended != stored.entry.amended:  # the root must never point at it without the amendment
            self.commit(stored.checkpoint)
        status, note = stored.checkpoint.status(stored.history), fall_back_note(stored.entry, stored.damaged)
        self._change_root(lambda root: with_damaged(root, stored.damaged, status, note))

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

    def _change_root(self, change: Callable[[RootDocument], RootDocument]) -> RootDocument:
        """Change the root for as long as it is ours. `ogam keep` may name a checkpoint at any moment."""
        for _ in range(SWAP_ATTEMPTS):
            root, version = self._own_root()
            changed = change(root)
            if changed == root or swap_root(self._backend, changed, version):
                self.root = changed
                return changed
        raise StoreError(f"Could not write to {self.url}: others keep changing it. Stop them first.")

    def _prune(self, root: RootDocument, with_segments: bool) -> None:
        try:
            prune(self._backend, root, with_segments)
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
