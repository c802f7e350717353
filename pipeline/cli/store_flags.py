"""The argument and flag that the commands which work on a store share."""

from typing import Annotated

import typer

StoreArgument = Annotated[
    str,
    typer.Argument(metavar="STORE", help="The store: a folder or s3://bucket/prefix.", show_default=False),
]
Pinned = Annotated[
    str | None,
    typer.Option(
        "--checkpoint",
        metavar="NUMBER|NAME",
        help="Use this checkpoint, as `ogam status` lists it, in place of the newest.",
        show_default=False,
    ),
]
