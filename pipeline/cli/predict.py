"""`ogam predict`: score files with a store's model."""

import os
import sys
from typing import Annotated

import typer

from ogam_core.errors import InputError
from pipeline.cli import file_flags as flags
from pipeline.cli.store_flags import StoreArgument
from pipeline.sources.files.options import FileOptions

_USUAL_LEVEL = 0.95


def predict(
    store: StoreArgument,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files, globs or folders, or - for standard input."),
    ],
    interval: Annotated[
        bool, typer.Option("--interval", help="Add `lower` and `upper`: a confidence interval for the mean.")
    ] = False,
    level: Annotated[
        float | None, typer.Option(help=f"The interval's level; {_USUAL_LEVEL} unless given.")
    ] = None,
    explain: Annotated[
        bool, typer.Option("--explain", help="Add each term's share of the prediction, on the link scale.")
    ] = False,
    keep: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN", help="Copy this column to the output. Repeat it, or use commas."),
    ] = None,
    format: flags.Format = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    na: flags.Na = None,
) -> None:
    """Write a prediction for each row of FILE, in order, as CSV on stdout."""
    options = FileOptions(format, encoding, delimiter, decimal, date_order, na or None)
    if level is not None and not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, such as 0.95, not {level:g}.")
    kept = list(dict.fromkeys(name.strip() for names in keep or () for name in names.split(",")))

    from pipeline.predict.files import Output, score
    from pipeline.store import read_model

    learner = read_model(store).checkpoint.learner
    output = Output(kept, level or (_USUAL_LEVEL if interval else None), explain)
    for text in score(learner, files, options, output):
        _write(text)


def _write(text: bytes) -> None:
    try:
        while text:  # under PYTHONUNBUFFERED, a write may take only a part
            text = text[sys.stdout.buffer.write(text) :]
        sys.stdout.buffer.flush()
    except OSError as error:
        # Python would try again, and complain, as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):  # the reader, such as `head`, has all that it wants
            raise typer.Exit from None
        print(f"error: Cannot write the predictions: {error.strerror}.", file=sys.stderr)
        raise typer.Exit(1) from None
