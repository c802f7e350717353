"""The `ogam` command: its subcommands, its log, and its exit codes."""

import os
import sys
import threading
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from ogam_core.errors import InputError

from ..process.logs import start_logging, with_notes
from ..process.stopping import READER_THREAD
from ..sources.base import SourceError
from ..store import StoreError
from ..workers.base import RunError
from .alter import alter
from .backtest import backtest
from .demo import demo
from .export import export
from .keep import keep
from .merge import merge
from .predict import predict
from .produce import produce
from .report import report
from .rollback import rollback
from .run import run
from .scheduler import scheduler
from .score import score
from .serve import serve
from .skip import skip
from .status import status
from .worker import worker

COMMANDS = (
    run,
    status,
    predict,
    backtest,
    report,
    serve,
    score,
    export,
    keep,
    rollback,
    skip,
    alter,
    merge,
    produce,
    scheduler,
    worker,
    demo,
)


def _with_bare_switches(flags: list[Any]) -> list[Any]:
    """Remove the <bool> that some versions of Typer print after a switch, as if it took a value."""
    for flag in flags:
        if getattr(flag, "is_flag", False):
            flag.metavar = ""
    return flags


class _Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


class _Group(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _with_bare_switches(super().get_params(ctx))


# Typer's own tracebacks can show local variables, and those may hold secrets.
app = typer.Typer(cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for command in COMMANDS:
    app.command(cls=_Command)(command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"ogam {version('ogam')}")
        raise typer.Exit


@app.callback()
def ogam(
    version: Annotated[
        bool,
        typer.Option("--version", is_eager=True, callback=_print_version, help="Show the version and exit."),
    ] = False,
) -> None:
    """Generalized additive models that learn from a stream."""


def main() -> None:
    start_logging()
    try:
        app(prog_name="ogam")
    except (InputError, SourceError, StoreError, RunError) as error:
        print(f"error: {with_notes(error)}", file=sys.stderr)
        code = 2 if isinstance(error, InputError) else 1
        _leave_reader_behind(code)
        sys.exit(code)
    except SystemExit as end:
        if not end.code:
            _leave_reader_behind(0)
        raise


def _leave_reader_behind(code: int) -> None:
    """Exit at once if a run's reader still waits on standard input, whose lock would abort a shutdown."""
    for thread in threading.enumerate():
        if thread.name == READER_THREAD:
            thread.join(0.5)
            if thread.is_alive():
                sys.stdout.flush()
                os._exit(code)
