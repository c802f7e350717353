"""`ogam report`: the model as one HTML page."""

from pathlib import Path
from typing import Annotated

import typer

from .store_flags import Pinned, StoreArgument


def report(
    store: StoreArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("report.html"),
    checkpoint: Pinned = None,
) -> None:
    """Write one self-contained HTML page: the effects, how the model learned, and what it rejected."""
    from ..report import write_report

    write_report(store, output, checkpoint)
    typer.echo(f"Wrote {output}", err=True)
