"""`ogam export`: the model as JSON look-up tables."""

import json
from pathlib import Path
from typing import Annotated

import typer

from .store_flags import Pinned, StoreArgument

# A model of only these keeps format 1, so that a scorer written for that goes on working.
FIRST_FORMAT_KINDS = {"smooth", "factor", "linear"}


def export(
    store: StoreArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A file to write, in place of stdout.")
    ] = None,
    checkpoint: Pinned = None,
) -> None:
    """Write the model as JSON look-up tables that any language can score with."""
    from ogam_core.results.prediction import Predictor

    from ..process.saving import write_whole
    from ..store import read_model

    learner = read_model(store, checkpoint).checkpoint.learner
    spec, tables = learner.spec, Predictor(learner).export()
    about = {
        "ogam_export": 1 if FIRST_FORMAT_KINDS.issuperset(term["kind"] for term in tables["terms"]) else 2,
        "formula": spec.formula,
        "family": spec.family,
        "rows": learner.rows,
    }
    text = json.dumps(about | tables, allow_nan=False) + "\n"
    if output is None:
        print(text, end="")
    else:
        write_whole(output, text)
