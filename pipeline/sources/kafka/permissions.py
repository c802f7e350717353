"""Naming the permission that Kafka has refused, and finding that out before it is needed."""

from typing import Any, Literal

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AclOperation, AdminClient

from ogam_core.errors import InputError

from .client import CONNECT_SECONDS, Topic

Operation = Literal["Read", "Write"]

# A new cluster takes a while to give a group its coordinator, and the start must not wait for that.
GROUP_SECONDS = 2.0


def refusal(topic: Topic, operation: Operation) -> InputError:
    return InputError(
        f"Kafka at {topic.servers} does not authorize this user to {operation.lower()} {topic.name!r}. "
        f"Check the topic's name, and grant the {operation} permission on it, which includes Describe."
    )


def explained(topic: Topic, error: KafkaError, operation: Operation = "Read") -> str | None:
    """What to grant, if `error` is a refusal. `operation` is what was being done to the topic."""
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        return str(refusal(topic, operation))
    # A producer's fatal error holds its cause only as text.
    lacking = {
        KafkaError.GROUP_AUTHORIZATION_FAILED: "the Read permission on the consumer group",
        KafkaError.CLUSTER_AUTHORIZATION_FAILED: (
            f"the Write permission on {topic.name!r} (before Kafka 2.8, also IdempotentWrite on the cluster)"
        ),
        KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED: "the Write permission on the transactional id",
    }
    for code, permission in lacking.items():
        if error.code() == code or KafkaError(code).str() in error.str():
            return f"Kafka at {topic.servers} does not authorize this user. Grant {permission}."
    return None


def require(topic: Topic, operation: Operation) -> None:
    """Raise InputError if the brokers say that this is not permitted. Not all of them say."""
    admin = topic.client(AdminClient, {"allow.auto.create.topics": "false"})
    try:
        cluster = admin.list_topics(topic.name, timeout=CONNECT_SECONDS)
        if error := cluster.topics[topic.name].error:
            raise KafkaException(error)
        if cluster.controller_id not in cluster.brokers:  # the next question is put to the controller
            return
        answers = admin.describe_topics(
            TopicCollection([topic.name]), include_authorized_operations=True, request_timeout=CONNECT_SECONDS
        )
        permitted = _permits(answers[topic.name].result(), operation)
    except KafkaException as error:
        permitted = error.args[0].code() != KafkaError.TOPIC_AUTHORIZATION_FAILED
    if not permitted:
        raise refusal(topic, operation)


def may_commit(topic: Topic, group: str) -> bool:
    """Whether this user may commit the group's offsets. True if the brokers do not say."""
    admin = topic.client(AdminClient)
    try:
        answers = admin.describe_consumer_groups(
            [group], include_authorized_operations=True, request_timeout=GROUP_SECONDS
        )
        return _permits(answers[group].result(), "Read")
    except KafkaException as error:
        return error.args[0].code() != KafkaError.GROUP_AUTHORIZATION_FAILED


def require_group(topic: Topic, group: str) -> None:
    if not may_commit(topic, group):
        raise InputError(
            f"Kafka at {topic.servers} does not authorize this user for the group {group!r}. "
            "Grant the Read permission on it, or give --group one that is permitted."
        )


def _permits(description: Any, operation: Operation) -> bool:
    granted = set(description.authorized_operations or ())
    # The thing has just been described, so a list without Describe is one that the broker does not fill in.
    return AclOperation.DESCRIBE not in granted or bool(
        granted & {AclOperation[operation.upper()], AclOperation.ALL}
    )


def raise_if_hopeless(topic: Topic, error: KafkaError) -> None:
    """Raise InputError for a consumer's error that waiting will not cure."""
    if error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
        raise refusal(topic, "Read")
    hopeless = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError._BAD_COMPRESSION, KafkaError._NOT_IMPLEMENTED)
    if error.fatal() or error.code() in hopeless:
        raise InputError(f"Cannot read {topic.name!r}: {topic.redact(error.str())}.")
