"""`ogam backtest`: how well a model would have forecast some rows, each step from the earlier ones."""

import inspect
import json
from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

import typer

from ogam_core.errors import InputError

from ..run.options import ModelFlags, RunOptions
from ..sources.files.options import FileOptions
from .config import KafkaConfig, kafka_settings
from .run import run

# Those flags of `ogam run` that say which rows to read, beside the model's and the files'.
_READING_FLAGS = ("where", "start", "schema_registry", "schema_registry_ca")


def backtest(
    source: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE",
            help="kafka://HOST:PORT/TOPIC, up to its end; or files, folders, globs, or - for standard input.",
        ),
    ],
    ahead: Annotated[
        list[int] | None,
        typer.Option(
            metavar="N", min=1, help="Forecast so many steps ahead; 1 by default. It may be repeated."
        ),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the scores as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the forecasts in this PNG, SVG or PDF file.")
    ] = None,
    config: KafkaConfig = None,
    **flags: Any,
) -> None:
    """Predict each step of some rows from earlier steps, and score that. It needs --formula and --time."""
    model = ModelFlags(**{each.name: flags.pop(each.name) for each in fields(ModelFlags)}).given()
    if not {"formula", "time"} <= model.keys():
        raise InputError('A backtest needs a model and a clock, as in --formula "y ~ s(x)" --time COLUMN.')
    if plot:
        _check_picture(plot)
    files = {each.name: flags.pop(each.name) for each in fields(FileOptions) if each.name in flags}
    options = RunOptions(
        source,
        "backtest",  # which names a topic's consumer group; no store is opened
        model,
        FileOptions(**{name: value for name, value in files.items() if value not in (None, [], ())}),
        kafka_settings(config),
        until_end=True,
        **flags,
    )

    from ..run.backtest import backtest_source

    result = backtest_source(options, ahead or [1])
    print(json.dumps(result.to_dict(), indent=2) if as_json else result)
    if plot:
        try:
            result.plot().savefig(plot)
        except OSError as error:
            raise InputError(f"Cannot write {plot}: {error.strerror}.") from None


def _check_picture(path: Path) -> None:
    """Raise InputError now if the picture could not be drawn once the work is done."""
    if not find_spec("matplotlib"):
        raise InputError("--plot needs the plot extra: pip install 'ogam[plot]'.")
    if path.suffix.lower() not in (".png", ".svg", ".pdf") or not path.parent.is_dir():
        raise InputError(f"--plot takes a .png, .svg or .pdf file in a folder that exists, not {path}.")


def _declare_flags() -> None:
    """Typer reads a command's flags from its signature, so put those of `ogam run` in place of **flags."""
    shared = {*(each.name for each in (*fields(ModelFlags), *fields(FileOptions))), *_READING_FLAGS}
    *own, _ = inspect.signature(backtest).parameters.values()
    parameters = [*own, *(each for each in inspect.signature(run).parameters.values() if each.name in shared)]
    backtest.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    backtest.__annotations__ = {each.name: each.annotation for each in parameters}


_declare_flags()
