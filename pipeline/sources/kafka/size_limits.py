"""Keeping a producer within the size that its topic takes.

The topic's limit is on a whole batch of messages. The client has a limit of its own, and does not ask the
brokers for theirs.
"""

from dataclasses import dataclass

from .client import Topic
from .extent import Surveyor

# Kafka's default for max.message.bytes.
_DEFAULT_LIMIT = 1_048_588
# The batch of Java's producer, which nearly every topic takes; and that of librdkafka.
_SAFE_BATCH, _LARGEST_BATCH = 16_384, 1_000_000
# What Kafka adds to each batch, and the most that it adds to each message's key, value and headers.
_BATCH_FRAMING, _MESSAGE_FRAMING = 61, 36


@dataclass(frozen=True)
class SizeLimit:
    """The largest batch of messages that a topic takes."""

    topic: Topic
    nbytes: int
    is_known: bool  # or else Kafka's default is assumed

    @classmethod
    def of(cls, topic: Topic) -> "SizeLimit":
        """The smaller of the topic's max.message.bytes and the user's message.max.bytes."""
        stated = (Surveyor(topic).setting("max.message.bytes"), topic.settings.get("message.max.bytes"))
        limits = [int(each) for each in stated if each and str(each).isdecimal()]
        return cls(topic, min(limits, default=_DEFAULT_LIMIT), bool(limits))

    @property
    def room(self) -> int:
        """The bytes that one message's key, value and headers may take together."""
        return self.nbytes - _BATCH_FRAMING - _MESSAGE_FRAMING

    def settings(self) -> dict[str, int]:
        """A producer's settings, under which no batch is too large and `produce` refuses what cannot fit."""
        return {
            "message.max.bytes": min(max(self.nbytes - _BATCH_FRAMING, 1000), 10**9),  # the client's range
            "batch.size": max(min(self.nbytes, _LARGEST_BATCH if self.is_known else _SAFE_BATCH), 1),
        }

    def advice(self) -> str:
        """What to do about a message or batch that was refused as too large."""
        name = self.topic.name
        if not self.is_known:
            return (
                f"ogam cannot see the max.message.bytes of {name!r}. Grant the DescribeConfigs permission on "
                "it, or give the Kafka setting message.max.bytes the same value."
            )
        if str(self.topic.settings.get("message.max.bytes")) == str(self.nbytes):
            return f"The Kafka setting message.max.bytes allows {self.nbytes:,} bytes. Raise it."
        return f"The max.message.bytes of {name!r} allows {self.nbytes:,} bytes. Raise it."
