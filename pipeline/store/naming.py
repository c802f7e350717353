"""Names for checkpoints. They are given and taken away beside a run, which goes on."""

import re
from dataclasses import replace

from ogam_core.errors import InputError

from .backend import Backend, Url
from .errors import DamagedCheckpoint, StoreError
from .reader import ATTEMPTS, listed, reading
from .root import SWAP_ATTEMPTS, CheckpointEntry, RootDocument, read_root, swap_root

# It begins with a letter, so that it cannot be taken for a number or a flag.
_NAME = re.compile(r"[^\W\d_][\w.-]{0,63}")


def give_name(url: Url, name: str, checkpoint: int | str | None = None) -> CheckpointEntry:
    """Name a checkpoint, by default the current one, if it is whole. Another with the name loses it."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"A checkpoint cannot be called {name!r}. Begin with a letter, and use up to 64 letters, "
            "digits, dots, hyphens and underscores. To choose the checkpoint, add --checkpoint NUMBER."
        )
    from .layout import CheckpointGroup

    with reading(url) as backend:
        for _ in range(ATTEMPTS):
            root, _ = read_root(backend)
            target = listed(backend, root, checkpoint)
            if target.state == "damaged":
                raise InputError(f"Checkpoint {target.number} is damaged. Choose another.")
            try:
                CheckpointGroup.fetch(backend, target).verify()
            except DamagedCheckpoint as fault:
                if _find(read_root(backend)[0], target):
                    raise InputError(
                        f"Checkpoint {target.number} is damaged: {fault}. Choose another."
                    ) from None
            if _move_name(backend, name, target):
                return target
    raise StoreError(f"{url} is pruned faster than it can be read. Have the run checkpoint less often.")


def drop_name(url: Url, name: str) -> CheckpointEntry:
    """Take a name away, and return the checkpoint that had it."""
    with reading(url) as backend:
        target = listed(backend, read_root(backend)[0], name)
        if name not in target.names:
            raise InputError(f"No checkpoint is called {name!r}. Give its name, not its number.")
        _move_name(backend, name, None)
    return target


def _move_name(backend: Backend, name: str, target: CheckpointEntry | None) -> bool:
    """Give the name to `target` alone, or to none. Return False if a run has pruned the target meanwhile."""
    for _ in range(SWAP_ATTEMPTS):
        root, version = read_root(backend)
        named = target and _find(root, target)
        if target and not named:
            return False
        entries = []
        for entry in root.checkpoints:
            names = tuple(each for each in entry.names if each != name)
            entries.append(replace(entry, names=(*names, name) if entry is named else names))
        try:
            if swap_root(backend, replace(root, checkpoints=tuple(entries)), version):
                return True
        except OSError as error:
            cause = error.strerror or error
            raise StoreError(f"Could not write to the store at {backend.url}: {cause}.") from None
    raise StoreError(f"{backend.url} keeps changing, so the name was not changed. Try again.")


def _find(root: RootDocument, entry: CheckpointEntry) -> CheckpointEntry | None:
    return next((each for each in root.checkpoints if each.path == entry.path), None)
