"""`ogam produce`: replay files into a topic."""

import logging
import time
from itertools import islice
from typing import Annotated

import typer

from ogam_core.errors import InputError

from ..sources.files.options import FileOptions
from ..sources.kafka.client import Topic
from . import file_flags as flags
from .config import KafkaConfig, kafka_settings

log = logging.getLogger("ogam.produce")

_MOST_IN_A_BURST = 10_000
# With --rate, messages go in so many bursts a second: smooth to a consumer, and cheap to time.
_BURSTS_A_SECOND = 20


def produce(
    files: Annotated[
        list[str],
        typer.Argument(metavar="FILE...", help="Files, globs or folders, or - for standard input."),
    ],
    topic: Annotated[str, typer.Argument(metavar="kafka://HOST:PORT/TOPIC", show_default=False)],
    rate: Annotated[float | None, typer.Option(help="Send at most so many messages a second.")] = None,
    config: KafkaConfig = None,
    format: flags.Format = None,
    encoding: flags.Encoding = None,
    delimiter: flags.Delimiter = None,
    decimal: flags.Decimal = None,
    date_order: flags.DateOrder = None,
    na: flags.Na = None,
    quoting: flags.Quoting = None,
) -> None:
    """Send each row of FILE to a topic, as one JSON object with all its columns."""
    options = FileOptions(format, encoding, delimiter, decimal, date_order, na or None, quoting=quoting)
    if rate is not None and not 0 < rate < float("inf"):
        raise InputError(f"--rate must be a number above 0, not {rate:g}.")
    target = Topic.parse(topic, kafka_settings(config))

    from ..sources.files.replay import as_messages
    from ..sources.kafka.sending import Sender

    messages = as_messages(files, options)
    sender = Sender(target)
    size = min(int(rate / _BURSTS_A_SECOND) + 1, _MOST_IN_A_BURST) if rate else _MOST_IN_A_BURST
    sent, due = 0, time.monotonic()
    try:
        while burst := list(islice(messages, size)):
            if rate:
                time.sleep(max(due - time.monotonic(), 0))
                # After a stall, make up no more than one burst.
                due = max(due + len(burst) / rate, time.monotonic())
            sender.send(burst)
            sent += len(burst)
    finally:
        # Also after Ctrl-C or a damaged file, so that the user knows what is in the topic.
        sender.flush()
        log.info(f"Sent {sent:,} messages to {target.name}.")
