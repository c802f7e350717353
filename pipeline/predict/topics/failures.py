"""Telling an outage, which is worth waiting for, from a refusal, which someone must put right."""

from collections.abc import Callable
from time import monotonic
from typing import Any

from confluent_kafka import KafkaError, KafkaException

from ...sources.kafka.client import Topic, Unavailable
from ...sources.kafka.permissions import explained

# A call to the brokers is tried for this long, a second at a time so that signals are heard.
PATIENCE_SECONDS = 20

# The errors that Kafka's protocol calls retriable, of those that a consumer or a producer can meet.
_RETRIABLE = """
    INVALID_MSG UNKNOWN_TOPIC_OR_PART UNKNOWN_TOPIC_ID LEADER_NOT_AVAILABLE
    NOT_LEADER_FOR_PARTITION FENCED_LEADER_EPOCH UNKNOWN_LEADER_EPOCH REQUEST_TIMED_OUT NETWORK_EXCEPTION
    REPLICA_NOT_AVAILABLE NOT_ENOUGH_REPLICAS NOT_ENOUGH_REPLICAS_AFTER_APPEND KAFKA_STORAGE_ERROR
    COORDINATOR_LOAD_IN_PROGRESS COORDINATOR_NOT_AVAILABLE NOT_COORDINATOR NOT_CONTROLLER
    CONCURRENT_TRANSACTIONS FETCH_SESSION_ID_NOT_FOUND INVALID_FETCH_SESSION_EPOCH LISTENER_NOT_FOUND
    OFFSET_NOT_AVAILABLE UNSTABLE_OFFSET_COMMIT THROTTLING_QUOTA_EXCEEDED
"""
# These say that this member or its producer is out of date, so joining again cures them.
_OUT_OF_DATE = """
    ILLEGAL_GENERATION UNKNOWN_MEMBER_ID MEMBER_ID_REQUIRED REBALANCE_IN_PROGRESS FENCED_INSTANCE_ID
    OFFSET_OUT_OF_RANGE PRODUCER_FENCED TRANSACTION_COORDINATOR_FENCED INVALID_PRODUCER_EPOCH
    UNKNOWN_PRODUCER_ID INVALID_PRODUCER_ID_MAPPING INVALID_TXN_STATE OUT_OF_ORDER_SEQUENCE_NUMBER
    DUPLICATE_SEQUENCE_NUMBER OPERATION_NOT_ATTEMPTED BROKER_NOT_AVAILABLE
"""
_INCONSISTENT_TOPIC_ID = 103  # which is retriable too, but has no name in an older client
_TEMPORARY = {vars(KafkaError)[name] for name in (_RETRIABLE + _OUT_OF_DATE).split()}
_TEMPORARY.add(_INCONSISTENT_TOPIC_ID)
# Brokers' codes are positive, and the client's own are negative.
_BROKER_CODES = {code for name, code in vars(KafkaError).items() if name.isupper() and code > 0}
_TOO_LARGE = (KafkaError.MSG_SIZE_TOO_LARGE, KafkaError.RECORD_LIST_TOO_LARGE)
_ADVICE = {
    KafkaError.INVALID_RECORD: "A compacted topic takes only messages with keys.",
    KafkaError.INVALID_SESSION_TIMEOUT: "Set session.timeout.ms to a value that the brokers allow.",
    KafkaError.INVALID_TRANSACTION_TIMEOUT: "Set transaction.timeout.ms to a value that the brokers allow.",
    KafkaError.INCONSISTENT_GROUP_PROTOCOL: "Another kind of consumer uses this group. Give another --group.",
    KafkaError.GROUP_MAX_SIZE_REACHED: "Run fewer copies, or raise the brokers' group.max.size.",
    KafkaError._UNSUPPORTED_FEATURE: "`ogam score` needs the transactions of Kafka 2.5 or later.",
    KafkaError._AUTHENTICATION: "Check the user's name and password.",
}


class Refused(Exception):
    """The brokers answered, and said no. The message holds their reason and any advice."""


class InstanceIdTaken(Unavailable):
    """Another copy has joined under this one's instance id, as one on a host of the same name would."""


def refusal_code(error: KafkaError) -> int | None:
    """The code of the refusal behind this error, or None if waiting or joining again may cure it."""
    code, text = error.code(), error.str()
    if code == KafkaError._AUTHENTICATION:  # which is also what a connection cut during the login gives
        return code if "Authentication failed" in text else None
    if code == KafkaError._UNSUPPORTED_FEATURE:
        return code
    if code < 0:  # an error that ends a transaction holds the broker's answer only as text
        quoted = (each for each in _BROKER_CODES if KafkaError(each).str() in text)
        code = max(quoted, key=lambda each: len(KafkaError(each).str()), default=code)
    return code if code > 0 and code not in _TEMPORARY else None


def failure_of(topic: Topic, *errors: KafkaError, size_advice: str = "") -> Refused | Unavailable:
    """The exception for errors that came together, the earliest first. `topic` is the one being written."""
    for error in errors:
        if (code := refusal_code(error)) is not None:
            advice = size_advice if code in _TOO_LARGE else _ADVICE.get(code, "")
            said = topic.redact(error.str()).rstrip(".")
            return Refused(
                explained(topic, KafkaError(code), "Write") or f"Kafka refuses: {said}. {advice}".strip()
            )
    return Unavailable(topic.redact(errors[0].str()))


def retry(call: Callable[..., Any], *arguments: Any) -> Any:
    """Make a call whose last argument is a timeout, and make it again for as long as it is merely slow."""
    deadline = monotonic() + PATIENCE_SECONDS
    while True:
        try:
            return call(*arguments, 1.0)
        except KafkaException as failure:
            error = failure.args[0]
            is_slow = error.retriable() or error.code() == KafkaError._TIMED_OUT
            if not is_slow or error.txn_requires_abort() or monotonic() > deadline:
                raise
