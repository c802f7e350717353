"""`ogam run`: learn from files or a topic into a store."""

import logging
import math
from enum import StrEnum
from typing import Annotated, Any

import typer

from ogam_core.errors import InputError
from pipeline.cli import cluster_flags, file_flags
from pipeline.cli.config import Config, kafka_settings
from pipeline.process.stopping import Interrupted, Stop
from pipeline.sources.files.options import FileOptions

MODEL = "Model (an existing store knows these)"
TOPICS = "Topics"
BLOCKS = "Blocks, checkpoints and rejected rows"
WORKERS = cluster_flags.PANEL


class Fetch(StrEnum):
    coordinator = "coordinator"
    workers = "workers"


def _flag(panel: str, text: str, metavar: str | None = None, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **limits)


def run(
    context: typer.Context,
    source: Annotated[
        list[str],
        typer.Argument(
            metavar="SOURCE",
            envvar="OGAM_SOURCE",
            show_envvar=False,
            help="kafka://HOST:PORT/TOPIC; or CSV, JSON Lines and Parquet files, folders, globs or -.",
        ),
    ],
    store: Annotated[
        str, typer.Option(metavar="URL", help="A folder or s3://bucket/prefix. A run resumes it.")
    ],
    config: Config = None,
    http: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Serve a live page, /metrics, /healthz and /readyz."),
    ] = None,
    formula: Annotated[str | None, _flag(MODEL, 'Such as "y ~ s(x1) + x2 + C(group)".', "TEXT")] = None,
    family: Annotated[
        str | None, _flag(MODEL, "gaussian (the default), binomial, poisson, gamma...", "NAME")
    ] = None,
    link: Annotated[str | None, _flag(MODEL, "By default, the family's usual link.", "NAME")] = None,
    power: Annotated[float | None, _flag(MODEL, "The Tweedie family's power.", "P")] = None,
    shape: Annotated[float | None, _flag(MODEL, "The negative binomial family's shape.", "K")] = None,
    weights: Annotated[str | None, _flag(MODEL, "The column of row weights.", "COLUMN")] = None,
    missing: Annotated[
        str | None, _flag(MODEL, "For a missing covariate: reject (the row; the default) or level.", "NAME")
    ] = None,
    method: Annotated[str | None, _flag(MODEL, "candidates (the default) or tables.", "NAME")] = None,
    candidates: Annotated[int | None, _flag(MODEL, "Candidate bandwidths; 10 by default.", "L")] = None,
    half_life: Annotated[
        float | None, _flag(MODEL, "Forget: halve a row's weight after this many.", "ROWS")
    ] = None,
    warmup_rows: Annotated[
        int | None, _flag(MODEL, "Rows fitted in batch first; 5000 by default.", "ROWS")
    ] = None,
    until_end: Annotated[
        bool, _flag(TOPICS, "Stop at the ends seen at the start.", None, "--until-end")
    ] = False,
    skip_gaps: Annotated[
        bool, _flag(TOPICS, "Go on if positions expired or the topic was recreated.", None, "--skip-gaps")
    ] = False,
    fetch: Annotated[
        Fetch, _flag(TOPICS, "Who reads the brokers: coordinator or workers.", "WHO")
    ] = Fetch.coordinator,
    schema_registry: Annotated[str | None, _flag(TOPICS, "Needed for Avro messages.", "URL")] = None,
    schema_registry_ca: Annotated[
        str | None, _flag(TOPICS, "The registry's certificate authority.", "FILE")
    ] = None,
    format: file_flags.Format = None,
    encoding: file_flags.Encoding = None,
    delimiter: file_flags.Delimiter = None,
    decimal: file_flags.Decimal = None,
    date_order: file_flags.DateOrder = None,
    na: file_flags.Na = None,
    replaced: file_flags.Replaced = False,
    block_rows: Annotated[
        int | None,
        _flag(BLOCKS, "A full block; by default 250,000 to a million, by the terms.", "ROWS", min=1),
    ] = None,
    block_seconds: Annotated[
        float, _flag(BLOCKS, "A topic's block closes after this long.", "SECONDS")
    ] = 1.0,
    checkpoint_seconds: Annotated[float, _flag(BLOCKS, "The time between checkpoints.", "SECONDS")] = 5.0,
    dead_letter: Annotated[
        str | None, _flag(BLOCKS, "A file or kafka:// topic for rejected rows.", "WHERE")
    ] = None,
    keep_going: Annotated[
        bool, _flag(BLOCKS, "Go on even if most rows are rejected.", None, "--keep-going")
    ] = False,
    workers: Annotated[
        int | None, _flag(WORKERS, "Local worker processes; by default one a core.", "N", min=1)
    ] = None,
    scheduler: Annotated[
        str | None, _flag(WORKERS, "Use the Dask cluster of this scheduler.", "ADDRESS")
    ] = None,
    tls_ca: cluster_flags.TlsCa = None,
    tls_cert: cluster_flags.TlsCert = None,
    tls_key: cluster_flags.TlsKey = None,
) -> None:
    """Learn from files or a Kafka topic into a store, and resume where that store left off."""
    for name, seconds in (("--block-seconds", block_seconds), ("--checkpoint-seconds", checkpoint_seconds)):
        if not 0 <= seconds < math.inf:
            raise InputError(f"{name} must be a number of seconds, 0 or more, not {seconds}.")
    if workers and scheduler:
        typed = {name for name in ("workers", "scheduler") if _typed(context, name)}
        if len(typed) != 1:
            raise InputError("Give either --workers, for local processes, or --scheduler, but not both.")
        workers, scheduler = (workers, None) if "workers" in typed else (None, scheduler)
    flags = [flag for flag in context.command.params if getattr(flag, "rich_help_panel", None) == MODEL]
    model = {str(flag.name): value for flag in flags if (value := context.params[str(flag.name)]) is not None}
    files = FileOptions(format, encoding, delimiter, decimal, date_order, na or None, replaced)

    from pipeline.process.allocator import choose_pages

    choose_pages()
    stop = Stop()
    try:
        with stop.on_signals():
            from pipeline.run import assembly

            options = assembly.Options(
                sources=source,
                store=store,
                model=model,
                files=files,
                kafka=kafka_settings(config),
                until_end=until_end,
                skip_gaps=skip_gaps,
                workers_fetch=fetch == Fetch.workers,
                schema_registry=schema_registry,
                schema_registry_ca=schema_registry_ca,
                block_rows=block_rows,
                block_seconds=block_seconds,
                checkpoint_seconds=checkpoint_seconds,
                dead_letter=dead_letter,
                keep_going=keep_going,
                workers=workers,
                scheduler=scheduler,
                tls=(tls_ca, tls_cert, tls_key),
                http=http,
            )
            assembly.run(options, stop)
    except Interrupted:
        logging.getLogger("ogam.run").info("Stopped before the first block.")


def _typed(context: typer.Context, name: str) -> bool:
    origin = context.get_parameter_source(name)
    return origin is not None and origin.name == "COMMANDLINE"
