"""Write messages to a topic, and know that they arrived."""

from collections.abc import Iterable
from typing import Any

from confluent_kafka import KafkaError, KafkaException, Producer

from ogam_core.errors import InputError

from .client import Topic
from .permissions import explained, require
from .size_limits import SizeLimit

_DEFAULTS = {
    "enable.idempotence": True,  # a retry adds no second copy
    "linger.ms": 20,
    "message.timeout.ms": 60_000,
    "queue.buffering.max.kbytes": 65_536,
    "topic.metadata.propagation.max.ms": 5000,  # how long a topic that does not exist is waited for
}
_WAIT_SECONDS = 0.05


class Sender:
    """Writes messages without keys. Any of its methods raises InputError once a message has been refused."""

    def __init__(self, topic: Topic) -> None:
        topic.survey()  # fails within seconds, where a producer would queue in silence
        require(topic, "Write")
        self._topic, self.limit = topic, SizeLimit.of(topic)
        self._failure: KafkaError | None = None
        reports: dict[str, Any] = {"on_delivery": self._delivered, "delivery.report.only.error": True}
        self._producer = topic.client(Producer, _DEFAULTS | self.limit.settings(), **reports)

    def send(self, values: Iterable[bytes]) -> None:
        """Queue the messages, waiting whenever the queue is full."""
        produce, name = self._producer.produce, self._topic.name
        for value in values:
            while True:
                try:
                    produce(name, value)
                    break
                except BufferError:
                    self._check(_WAIT_SECONDS)
                except KafkaException as error:
                    self._check(0)  # a cause that was reported earlier says more
                    raise self._error(error.args[0]) from None
        self._check(0)

    def flush(self) -> None:
        """Wait until the broker has everything sent so far."""
        try:
            while self._producer.flush(_WAIT_SECONDS):  # in short waits, so that Ctrl-C is heard
                self._check(0)
        except KafkaException as error:
            self._delivered(error.args[0])
        self._check(0)

    def _delivered(self, error: KafkaError | None, message: Any = None) -> None:
        if error and not self._failure:
            self._failure = error

    def _check(self, wait: float) -> None:
        try:
            self._producer.poll(wait)
        except KafkaException as error:
            self._delivered(error.args[0])
        if self._failure:
            raise self._error(self._failure)

    def _error(self, error: KafkaError) -> InputError:
        topic, is_large = self._topic, error.code() == KafkaError.MSG_SIZE_TOO_LARGE
        advice = self.limit.advice() if is_large else "Check that the topic exists and has its brokers."
        return InputError(
            explained(topic, error, "Write")
            or f"Kafka at {topic.servers} did not take every message for {topic.name!r}: "
            f"{topic.redact(error.str())}. {advice}"
        )
