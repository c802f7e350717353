"""`ogam skip`: move a store past a bad stretch of its input."""

from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..sources.files.options import FileOptions
from ..sources.kafka.client import Topic, is_topic
from . import file_flags
from .config import KafkaConfig, kafka_settings
from .store_flags import StoreArgument


def skip(
    store: StoreArgument,
    source: Annotated[
        list[str] | None,
        typer.Argument(metavar="SOURCE", help="A topic, or files, to pass unread.", show_default=False),
    ] = None,
    to: Annotated[
        str | None,
        typer.Option(
            metavar="PLACE", help="For a topic: latest, an ISO 8601 time, or offsets as 0=150,1=90."
        ),
    ] = None,
    skip_gaps: Annotated[
        bool, typer.Option("--skip-gaps", help="Go on if messages were lost, or the topic was recreated.")
    ] = False,
    config: KafkaConfig = None,
    format: file_flags.Format = None,
) -> None:
    """Get a store past bad input, once. A run on the store is fenced off.

    With no SOURCE, the next run passes the rejected rows that stopped the last, and loses no good row.
    """
    sources = source or []
    from_topic = any(map(is_topic, sources))
    if from_topic != (to is not None) or (from_topic and len(sources) > 1):
        raise InputError(
            "To pass messages unread, give one topic and a place in it: "
            "ogam skip STORE kafka://HOST:PORT/TOPIC --to latest (or a time). Files take no --to."
        )

    from ..run import amending

    if to is not None:
        print(amending.skip_messages(store, Topic.parse(sources[0], kafka_settings(config)), to, skip_gaps))
    elif sources:
        print(amending.skip_files(store, sources, FileOptions(format=format)))
    else:
        print(amending.excuse_rejects(store))
