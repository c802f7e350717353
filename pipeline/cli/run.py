"""`ogam run`: learn from files or a topic into a store. Its flags are the fields of the run's options."""

import inspect
import logging
from dataclasses import fields
from typing import Annotated, Any

import typer

from ogam_core.errors import InputError

from ..process.stopping import Interrupted, Stop
from ..run.options import ModelFlags, RunOptions, flag_name
from ..sources.files.options import FileOptions
from . import file_flags
from .cluster_flags import TlsCa, TlsCert, TlsKey
from .config import Config, kafka_settings


def run(
    context: typer.Context,
    source: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE",
            envvar="OGAM_SOURCE",
            show_envvar=False,
            help="kafka://HOST:PORT/TOPIC; or files, folders, globs, or - for standard input.",
        ),
    ],
    store: Annotated[
        str, typer.Option(metavar="URL", help="A folder or s3://bucket/prefix. A run resumes it.")
    ],
    config: Config = None,
    tls_ca: TlsCa = None,
    tls_cert: TlsCert = None,
    tls_key: TlsKey = None,
    **flags: Any,
) -> None:
    """Learn from files or a Kafka topic into a store, and resume where that store left off."""
    if flags["workers"] and flags["scheduler"]:
        configured = [name for name in ("workers", "scheduler") if not _typed(context, name)]
        if len(configured) != 1:
            raise InputError("Give either --workers, for local processes, or --scheduler, but not both.")
        flags[configured[0]] = None
    model = ModelFlags(**{each.name: flags.pop(each.name) for each in fields(ModelFlags)})
    files = {each.name: flags.pop(each.name) for each in fields(FileOptions) if each.name in flags}
    options = RunOptions(
        source,
        store,
        model.given(),
        FileOptions(**{name: value for name, value in files.items() if value not in (None, [], ())}),
        kafka_settings(config),
        (tls_ca, tls_cert, tls_key),
        **flags,
    )

    stop = Stop()
    try:
        with stop.on_signals():
            from ..run import assembly

            assembly.run(options, stop, owns_process=True)
    except Interrupted:
        logging.getLogger("ogam.run").info("Stopped before the first block.")


def _typed(context: typer.Context, name: str) -> bool:
    origin = context.get_parameter_source(name)
    return origin is not None and origin.name == "COMMANDLINE"


def _declare_flags() -> None:
    """Typer reads a command's flags from its signature, so put the options' fields in place of **flags."""
    declared: list[tuple[Any, Any]] = [
        (each, Annotated[each.type, typer.Option(flag_name(each.name), **each.metadata)])
        for each in (*fields(ModelFlags), *fields(RunOptions))
        if each.metadata
    ]
    for each in fields(FileOptions):
        if shared := getattr(file_flags, each.name.title().replace("_", ""), None):
            declared.append((each, shared))
    *written, _ = inspect.signature(run).parameters.values()
    added = [
        inspect.Parameter(each.name, inspect.Parameter.KEYWORD_ONLY, default=each.default, annotation=hint)
        for each, hint in declared
    ]
    tls = [each.replace(kind=each.KEYWORD_ONLY) for each in written if each.name.startswith("tls_")]
    parameters = [*written[: -len(tls)], *added, *tls]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}


_declare_flags()
