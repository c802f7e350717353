"""`ogam rollback`: go back to an earlier checkpoint."""

from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..run.options import flag_name
from ..store import Store, read_status
from .store_flags import StoreArgument


def rollback(
    store: StoreArgument,
    checkpoint: Annotated[
        str,
        typer.Argument(
            metavar="CHECKPOINT", help="Its number or name, as `ogam status` lists it.", show_default=False
        ),
    ],
    skip: Annotated[
        bool,
        typer.Option("--skip", help="Keep the current positions: what was read since is left out for good."),
    ] = False,
    replay: Annotated[
        bool, typer.Option("--replay", help="Move the positions back too: what was read since is read again.")
    ] = False,
) -> None:
    """Go back to an earlier checkpoint, after bad data. A run on the store is fenced off and exits."""
    # Either default would do harm in silence: one learns the bad data again, and the other loses rows.
    if skip == replay:
        raise InputError(
            "Choose what becomes of the records read since that checkpoint: --skip leaves them out for good "
            "(for bad data that is still in the topic), or --replay reads them again (for a file that you "
            "will correct or leave out)."
        )
    before = read_status(store)
    was, restored = Store.roll_back(store, checkpoint, skip=skip)
    print(f"Rolled back to checkpoint {restored.number}: {restored.rows:,} rows, in place of {was.rows:,}.")
    if skip:
        print("Positions were kept: the next run goes on from where the last one stopped.")
    else:
        print(
            f"Positions were moved too: the next run reads whatever came after checkpoint {restored.number}."
        )
    after = read_status(store)
    for name in ("formula", "where", "half_life"):
        if name in before and after[name] != before[name]:
            print(f"{flag_name(name)} went back too, to {after[name]!r}. `ogam alter` changes it again.")
    print(f"Until that run commits, rolling back to checkpoint {was.number} with --replay undoes this.")
