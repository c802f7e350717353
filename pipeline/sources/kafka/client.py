"""A topic's address, and the librdkafka settings that reach it without leaking their secrets."""

import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

from ogam_core.errors import InputError

from .login import with_login

SCHEME = "kafka://"
# Long enough for a TLS and SASL handshake across a continent; short enough to wait for.
CONNECT_SECONDS = 6.0

_URL = re.compile(r"kafka://(?P<servers>[^/@\s]+)/(?P<name>[A-Za-z0-9._-]{1,249})/?")
_SECRET = re.compile(r"password|secret|passphrase|token|jaas|\.pem$|\.key$|oauthbearer\.config|user\.info")

log = logging.getLogger("ogam.kafka")
Client = TypeVar("Client")


class Unavailable(ConnectionError):
    """A service gave no answer just now, and is worth waiting for."""

    service = "broker"


class RegistryUnavailable(Unavailable):
    service = "registry"


def is_topic(source: str) -> bool:
    return source.startswith(SCHEME)


@dataclass(frozen=True)
class Topic:
    servers: str
    name: str
    settings: Mapping[str, str] = field(default_factory=dict, repr=False)  # the user's, for librdkafka

    @classmethod
    def parse(cls, url: str, settings: Mapping[str, str] | None = None) -> "Topic":
        if "@" in url:
            raise InputError(
                "A kafka:// address cannot hold credentials. Set OGAM_KAFKA_SASL_USERNAME and "
                "OGAM_KAFKA_SASL_PASSWORD, or use the [kafka] table of the config file."
            )
        if not (parts := _URL.fullmatch(url)):
            raise InputError(f"{url!r} is not a topic's address. Write kafka://HOST:PORT/TOPIC.")
        return cls(parts["servers"], parts["name"], dict(settings or {}))

    def redact(self, text: str) -> str:
        secrets = [value for key, value in self.settings.items() if value and _SECRET.search(key)]
        for secret in sorted(secrets, key=len, reverse=True):
            text = text.replace(secret, "[secret]")
        return text

    def client(
        self, kind: type[Client], defaults: Mapping[str, Any] | None = None, **callbacks: Any
    ) -> Client:
        """A Consumer, Producer or AdminClient. The user's settings override `defaults`.

        Besides the client's own callbacks there is `on_break`, which a poll calls, in order with the
        messages, when a connection has failed.
        """
        from confluent_kafka import KafkaException

        ours = {"bootstrap.servers": self.servers, "client.id": "ogam", **(defaults or {})}
        settings = with_login({**ours, **self.settings})
        if on_break := callbacks.pop("on_break", None):
            callbacks["error_cb"] = lambda error: on_break()
        try:
            return kind({**settings, **callbacks, "logger": _Log(self, on_break)})  # type: ignore[call-arg]
        except (KafkaException, TypeError, ValueError) as error:
            cause = error.args[0].str() if isinstance(error, KafkaException) else str(error)
            raise InputError(
                f"The Kafka settings cannot be used: {self.redact(cause)}. "
                "Check the config file's [kafka] table and the OGAM_KAFKA_* variables."
            ) from None

    def survey(self) -> dict[str, Any]:
        """The metadata of every topic, by name. Asking for one by name would make some brokers create it."""
        from confluent_kafka import KafkaException, Producer

        errors: list[str] = []
        client = self.client(Producer, error_cb=lambda error: errors.append(error.str()))
        try:
            return client.list_topics(timeout=CONNECT_SECONDS).topics
        except KafkaException as error:
            client.poll(0)
            causes = [each for each in errors if "brokers are down" not in each] or [error.args[0].str()]
            raise InputError(
                f"Cannot reach Kafka at {self.servers}: {self.redact(causes[-1])}. "
                "Check the address, that the broker is running, and the security settings."
            ) from None


@dataclass(frozen=True)
class _Log:
    """Takes librdkafka's own lines. Its errors also arrive as events, so they show only with `debug` set."""

    topic: Topic
    on_break: Callable[[], None] | None

    def log(self, level: int, message: str, *values: object) -> None:
        if self.on_break and values[:1] == ("FAIL",):  # a connection that just closes gives no error
            self.on_break()
        shown = logging.INFO if "debug" in self.topic.settings else logging.DEBUG
        log.log(shown, "%s", self.topic.redact(message % values))
