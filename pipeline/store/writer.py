"""The one writer of a store: claiming it, committing to it, and being fenced off it."""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from ogam_core.errors import InputError
from pipeline.store.backend import Backend, Url
from pipeline.store.checkpoint import Checkpoint
from pipeline.store.errors import Damaged, Fenced, StoreError
from pipeline.store.history import History, extend
from pipeline.store.reader import Snapshot, fall_back_note, newest_whole, no_model, reading
from pipeline.store.retention import retained
from pipeline.store.root import CHECKPOINTS, GROUP_NAME, Entry, Root, group_document, read_root

log = logging.getLogger("ogam.store")

# A claim loses only to a swap in the same few milliseconds.
CLAIM_ATTEMPTS = 50


class Store:
    """`open`, then `claim`, then `commit` any number of times."""

    def __init__(self, backend: Backend) -> None:
        self.url = backend.url
        self.checkpoint: Checkpoint | None = None  # the last one read or committed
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
            store._resume(read_root(backend)[0])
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

    def commit(self, checkpoint: Checkpoint) -> None:
        """Make `checkpoint` the current one. Wherever this is cut short, it or the last one stands, whole."""
        self.note(checkpoint)
        with self._failures():
            # 1. See that the store is still ours. A new one gets a root first, so it is never a stray folder.
            root, version = self._own_root()
            if version is None:
                root, version = self._create()
            # 2. Write the checkpoint durably, under a name that nothing points to.
            entry = self._write_group(root, checkpoint)
            # 3. Swap the root. This is the commit.
            root = replace(root, checkpoints=retained([*root.checkpoints, entry]), status=checkpoint.status())
            self._swap_or_stop(root, version)
        self.checkpoint = checkpoint
        # 4. Delete what the root no longer lists.
        self._prune(root)

    @classmethod
    def roll_back(cls, url: Url, number: int, *, skip: bool) -> tuple[Entry, Entry]:
        """Commit checkpoint `number` again; with `skip`, at the current position in place of its own.

        Returns the entries of the checkpoint that was current, and of the one restored.
        """
        from pipeline.store.group import unpack

        with reading(url) as backend:
            store, (root, _) = cls(backend), read_root(backend)
            target = _listed(backend, root, number)
            try:
                checkpoint, store._history = unpack(backend, target)
            except Damaged as fault:
                raise InputError(f"Checkpoint {number} is damaged: {fault}. Choose another.") from None
        store.checkpoint = checkpoint
        with store._failures():
            store._take_over()
            root, version = store._own_root()
            checkpoint = replace(
                checkpoint, position=root.status["position"] if skip else checkpoint.position
            )
            # The later ones stay until the next run commits, so that a rollback can itself be taken back.
            entries = [
                replace(each, state="undone") if each.number > number and each.state == "good" else each
                for each in root.checkpoints
            ]
            entries.append(store._write_group(root, checkpoint))
            store._swap_or_stop(
                replace(root, checkpoints=tuple(entries), status=checkpoint.status()), version
            )
        return root.good[-1], target

    def _resume(self, root: Root) -> None:
        snapshot = newest_whole(self._backend, root)
        if snapshot is not None:
            self.checkpoint, self._history, self._newest = (
                snapshot.checkpoint,
                snapshot.history,
                root.good[-1].path,
            )
            self._fallen_back = snapshot if snapshot.damaged else None

    def _take_over(self) -> Root | None:
        for _ in range(CLAIM_ATTEMPTS):
            root, version = read_root(self._backend)
            if version is None:
                return None
            root = replace(root, epoch=root.epoch + 1, writer=self._name, notes=())
            if self._swap(root, version):
                return root
        raise StoreError(f"Could not take over {self.url}: other writers keep changing it. Stop them first.")

    def _set_damaged_aside(self) -> None:
        """Point the root at the checkpoint that was fallen back to, and have the status say so."""
        snapshot, self._fallen_back = self._fallen_back, None
        if snapshot is not None:
            root, version = self._own_root()
            entries = [
                replace(each, state="damaged") if each.path in snapshot.damaged else each
                for each in root.checkpoints
            ]
            status, notes = snapshot.checkpoint.status(), (fall_back_note(snapshot),)
            self._swap_or_stop(replace(root, checkpoints=tuple(entries), status=status, notes=notes), version)

    def _own_root(self) -> tuple[Root, str | None]:
        existed = self.checkpoint is not None
        root, version = read_root(self._backend)
        if version is None and existed:
            raise StoreError(f"The store at {self.url} was deleted while it was in use.")
        if version is not None and root.writer != self._name:
            raise self._fenced()
        return root, version

    def _create(self) -> tuple[Root, str | None]:
        self._swap_or_stop(Root(epoch=1, writer=self._name), None)
        return self._own_root()

    def _write_group(self, root: Root, checkpoint: Checkpoint) -> Entry:
        from pipeline.store.group import DOCUMENT, checksum, pack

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
        return Entry(
            number=root.next_number,
            path=path,
            epoch=root.epoch,
            time=time.time(),
            rows=rows,
            rejected=rejected,
            bytes=sum(content.nbytes for content in objects.values()),
            checksum=checksum(objects[DOCUMENT]),
        )

    def _swap(self, root: Root, version: str | None) -> bool:
        """A swap whose reply was lost looks like a failure, or on a retry like a lost race: so read back."""
        content = root.to_bytes()
        try:
            return self._backend.swap_root(content, version) or self._root_is(content)
        except OSError:
            if self._root_is(content):
                return True
            raise

    def _swap_or_stop(self, root: Root, version: str | None) -> None:
        if not self._swap(root, version):
            raise self._fenced()

    def _root_is(self, content: bytes) -> bool:
        found = self._backend.read_root()
        return found is not None and found.content == content

    def _prune(self, root: Root) -> None:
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
            f"Another ogam run or rollback has taken over the store at {self.url}, so this one is fenced off "
            "and stops. A store has one writer at a time."
        )


def _listed(backend: Backend, root: Root, number: int) -> Entry:
    if not root.good:
        raise no_model(backend)
    for entry in root.checkpoints:
        if entry.number == number:
            return entry
    kept = ", ".join(str(entry.number) for entry in root.checkpoints)
    raise InputError(f"{backend.url} has no checkpoint {number}. It keeps: {kept}.")
