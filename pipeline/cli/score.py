"""`ogam score`: a prediction for each message of a topic, into another."""

import logging
from typing import Annotated

import typer

from ..process.stopping import Interrupted, Stop
from ..sources.kafka.client import Topic
from ..sources.kafka.start import parse_start
from .config import KafkaConfig, kafka_settings
from .predict import Explain, Interval, Keep, Level, Quantiles, outputs_of
from .store_flags import Pinned, StoreArgument

_TOPIC = "kafka://HOST:PORT/TOPIC"


def score(
    store: StoreArgument,
    source: Annotated[str, typer.Argument(metavar=_TOPIC, help="The topic to read.", show_default=False)],
    to: Annotated[str, typer.Option(metavar=_TOPIC, help="The topic to write, in the same cluster.")],
    interval: Interval = False,
    level: Level = None,
    quantiles: Quantiles = None,
    explain: Explain = False,
    keep: Keep = None,
    checkpoint: Pinned = None,
    until_end: Annotated[
        bool, typer.Option("--until-end", help="Stop at the ends seen at the start.")
    ] = False,
    group: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The consumer group; by default, one named after both topics."),
    ] = None,
    start: Annotated[
        str, typer.Option(metavar="earliest|latest|TIME", help="Where a new group begins.")
    ] = "earliest",
    skip_gaps: Annotated[
        bool, typer.Option("--skip-gaps", help="Go on if messages expired before they were scored.")
    ] = False,
    schema_registry: Annotated[
        str | None, typer.Option(metavar="URL", envvar="OGAM_SCHEMA_REGISTRY", help="Needed for Avro.")
    ] = None,
    schema_registry_ca: Annotated[
        str | None,
        typer.Option(metavar="FILE", envvar="OGAM_SCHEMA_REGISTRY_CA", help="Its certificate authority."),
    ] = None,
    http: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve /metrics, /healthz and /readyz.")
    ] = None,
    config: KafkaConfig = None,
) -> None:
    """Write a prediction for each message of a topic to another, exactly once, as the store learns."""
    # A group.id there is `ogam run`'s, whose positions would pass for this command's.
    settings = {key: value for key, value in kafka_settings(config).items() if key != "group.id"}
    topics, begin = (Topic.parse(source, settings), Topic.parse(to, settings)), parse_start(start)
    stop = Stop()
    try:
        with stop.on_signals():
            outputs = outputs_of(keep, interval, level, explain, quantiles)
            from ..decoding.registry import SchemaRegistry
            from ..predict.topics.scoring import ScoreOptions, score_topic

            options = ScoreOptions(
                store,
                *topics,
                outputs=outputs,
                pinned=checkpoint,
                group=group,
                start=begin,
                until_end=until_end,
                skip_gaps=skip_gaps,
                registry=SchemaRegistry(schema_registry, schema_registry_ca) if schema_registry else None,
                http=http,
            )
            score_topic(options, stop)
    except Interrupted:
        logging.getLogger("ogam.score").info("Stopped before the first message.")
