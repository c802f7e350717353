"""`ogam predict`: score files with a store's model."""

import os
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from ogam_core.errors import InputError

from ..sources.files.options import FileOptions
from . import file_flags as flags
from .store_flags import Pinned, StoreArgument

if TYPE_CHECKING:
    from ..predict.model import Outputs

_USUAL_LEVEL = 0.95

# `ogam score` takes these too.
Interval = Annotated[
    bool, typer.Option("--interval", help="Add `lower` and `upper`: a confidence interval for the mean.")
]
Level = Annotated[float | None, typer.Option(help=f"The interval's level; {_USUAL_LEVEL} unless given.")]
Explain = Annotated[
    bool, typer.Option("--explain", help="Add each term's share of the prediction, on the link scale.")
]
Quantiles = Annotated[
    str | None,
    typer.Option(
        metavar="P,P", help="Add these quantiles of a single outcome: 0.05,0.95 gives q0.05 and q0.95."
    ),
]
Keep = Annotated[
    list[str] | None,
    typer.Option(metavar="COLUMN", help="Copy this column to the output. Repeat it, or use commas."),
]


def outputs_of(
    keep: list[str] | None, interval: bool, level: float | None, explain: bool, quantiles: str | None
) -> "Outputs":
    """The outputs that these flags ask for."""
    if level is not None and not 0 < level < 1:
        raise InputError(f"--level must lie between 0 and 1, such as 0.95, not {level:g}.")
    from ..predict.model import Outputs, parse_quantiles

    kept = list(dict.fromkeys(name.strip() for names in keep or () for name in names.split(",")))
    return Outputs(
        kept,
        level or (_USUAL_LEVEL if interval else None),
        explain,
        () if quantiles is None else parse_quantiles(quantiles),
    )


def predict(
    store: StoreArgument,
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files, globs or folders, or - for standard input."),
    ],
    interval: Interval = False,
    level: Level = None,
    quantiles: Quantiles = None,
    explain: Explain = False,
    keep: Keep = None,
    checkpoint: Pinned = None,
    format: flags.Format = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    na: flags.Na = None,
    quoting: flags.Quoting = None,
) -> None:
    """Write a prediction for each row of FILE, in order, as CSV on stdout."""
    options = FileOptions(format, encoding, delimiter, decimal, date_order, na or None, quoting=quoting)
    outputs = outputs_of(keep, interval, level, explain, quantiles)

    from ..predict.files import score_files
    from ..predict.model import LoadedModel
    from ..store import read_scorer

    model = LoadedModel(read_scorer(store, checkpoint))
    for text in score_files(model, files, options, outputs):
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
