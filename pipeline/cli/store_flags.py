"""The argument that the commands which work on a store share."""

from typing import Annotated

import typer

StoreArgument = Annotated[
    str,
    typer.Argument(metavar="STORE", help="The store: a folder or s3://bucket/prefix.", show_default=False),
]
