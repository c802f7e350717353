"""`ogam alter`: change what can be changed in a store that has already learned."""

from typing import Annotated, Any

import typer

from ogam_core.errors import InputError

from .store_flags import StoreArgument


def alter(
    store: StoreArgument,
    half_life: Annotated[
        str | None, typer.Option(metavar="ROWS|DURATION|none", help="From now on, forget at this rate.")
    ] = None,
    where: Annotated[
        str | None, typer.Option(metavar="CONDITION|none", help="From now on, learn only such rows.")
    ] = None,
    extremes: Annotated[
        str | None, typer.Option(metavar="reject|keep", help="From now on, for absurd responses and weights.")
    ] = None,
    rename: Annotated[
        list[str] | None, typer.Option(metavar="OLD=NEW", help="A column has a new name. May be repeated.")
    ] = None,
) -> None:
    """Change a store's half-life, condition or extremes, or rename a column. A run on it is fenced off."""
    settings: dict[str, Any] = {}
    if half_life is not None:
        settings["half_life"] = None if _is_none(half_life) else half_life
    if where is not None:
        settings["where"] = None if _is_none(where) else where.strip()
    if extremes is not None:
        settings["extremes"] = extremes
    renames: dict[str, str] = {}
    for pair in rename or ():
        old, _, new = (each.strip().strip("`") for each in pair.partition("="))
        if not (old and new) or "`" in new or old in renames:
            raise InputError(
                f"--rename takes OLD=NEW, once for each column, such as temp=celsius, not {pair!r}."
            )
        renames[old] = new
    if not (settings or renames):
        raise InputError("Say what to change: --half-life, --where, --extremes or --rename.")

    from ..run import amending

    print(amending.alter(store, renames, settings))


def _is_none(text: str) -> bool:
    return text.strip().lower() in ("", "none")
