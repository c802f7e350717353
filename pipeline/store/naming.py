"""Names for checkpoints. They are given and taken away beside a run, which goes on."""

import re
from dataclasses import replace

from ogam_core.errors import InputError

from .backend import Url
from .errors import StoreError
from .reader import listed, reading
from .root import SWAP_ATTEMPTS, CheckpointEntry, read_root, swap_root

# It begins with a letter, so that it cannot be taken for a number or a flag.
_NAME = re.compile(r"[^\W\d_][\w.-]{0,63}")


def give_name(url: Url, name: str, checkpoint: int | str | None = None) -> CheckpointEntry:
    """Name a checkpoint, by default the current one. If another had the name, it loses it."""
    if not _NAME.fullmatch(name):
        raise InputError(
            f"A checkpoint cannot be called {name!r}. Begin with a letter, and use up to 64 letters, "
            "digits, dots, hyphens and underscores. To choose the checkpoint, add --checkpoint NUMBER."
        )
    return _move_name(url, name, checkpoint, give=True)


def drop_name(url: Url, name: str) -> CheckpointEntry:
    return _move_name(url, name, name, give=False)


def _move_name(url: Url, name: str, checkpoint: int | str | None, give: bool) -> CheckpointEntry:
    with reading(url) as backend:
        for _ in range(SWAP_ATTEMPTS):
            root, version = read_root(backend)
            target = listed(backend, root, checkpoint)
            if give and target.state == "damaged":
                raise InputError(f"Checkpoint {target.number} is damaged. Choose another.")
            if not give and name not in target.names:
                raise InputError(f"No checkpoint is called {name!r}. Give its name, not its number.")
            entries = []
            for entry in root.checkpoints:
                names = tuple(each for each in entry.names if each != name)
                entries.append(replace(entry, names=(*names, name) if give and entry is target else names))
            try:
                if swap_root(backend, replace(root, checkpoints=tuple(entries)), version):
                    return target
            except OSError as error:
                raise StoreError(
                    f"Could not write to the store at {url}: {error.strerror or error}."
                ) from None
    raise StoreError(f"{url} keeps changing, so the name was not changed. Try again.")
