"""`ogam merge`: one model from several shards."""

from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..store import Store, read_checkpoint


def merge(
    stores: Annotated[
        list[str], typer.Argument(metavar="STORE...", help="Stores with the same formula and options.")
    ],
    output: Annotated[str, typer.Option("--output", "-o", metavar="STORE", help="The new store to write.")],
    allow_overlap: Annotated[
        bool, typer.Option("--allow-overlap", help="Merge even stores that have read the same file or topic.")
    ] = False,
) -> None:
    """Combine models that were fitted on separate rows into a new store. The shards are only read."""
    from ..store.merging import merge_checkpoints

    if repeated := [each for each in stores if stores.count(each) > 1]:
        raise InputError(f"{repeated[0]} is listed twice, so its rows would count twice.")
    store = Store.open(output)
    _require_new(store.checkpoint, output)
    merged = merge_checkpoints({each: read_checkpoint(each) for each in stores}, allow_overlap)
    store.claim()
    _require_new(store.checkpoint, output)
    store.commit(merged)
    print(f"{output} holds the merged model, of {merged.learner.rows:,} rows.")


def _require_new(checkpoint: object, output: str) -> None:
    if checkpoint is not None:
        raise InputError(f"{output} already holds a model. Give --output a new store.")
