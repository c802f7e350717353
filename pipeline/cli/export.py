"""`ogam export`: the model as JSON look-up tables."""

import json
from pathlib import Path
from typing import Annotated

import typer

from .store_flags import Pinned, StoreArgument


def export(
    store: StoreArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A file to write, in place of stdout.")
    ] = None,
    checkpoint: Pinned = None,
) -> None:
    """Write the model as JSON look-up tables that any language can score with."""
    from ogam_core.model.exporting import export_format, reading_rules

    from ..process.saving import write_whole
    from ..store import read_scorer

    stored = read_scorer(store, checkpoint)
    spec, tables = stored.scorer.spec, stored.scorer.export() | stored.scorer.export_moving()
    about = {
        "ogam_export": export_format(spec, tables),
        "formula": spec.formula,
        "family": spec.family,
        "rows": stored.entry.rows,
    }
    rules = reading_rules(spec, stored.reading.get("na") or ())
    text = json.dumps(about | rules | tables, allow_nan=False) + "\n"
    if output is None:
        print(text, end="")
    else:
        write_whole(output, text)
