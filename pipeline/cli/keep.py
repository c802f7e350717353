"""`ogam keep`: name a checkpoint, so that the store keeps it."""

from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..store.naming import drop_name, give_name
from .store_flags import Pinned, StoreArgument


def keep(
    store: StoreArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="Such as approved.", show_default=False)],
    checkpoint: Pinned = None,
    drop: Annotated[bool, typer.Option("--drop", help="Take the name away again.")] = False,
) -> None:
    """Name a checkpoint, so that it is kept and can be asked for. A run on the store goes on."""
    if drop and checkpoint is not None:
        raise InputError("--drop needs only the name. Leave --checkpoint out.")
    if drop:
        entry = drop_name(store, name)
        print(f"Checkpoint {entry.number} is no longer called {name}, and a run may now delete it.")
    else:
        entry = give_name(store, name, checkpoint)
        print(f"Checkpoint {entry.number}, with {entry.rows:,} rows, is kept as {name}.")
