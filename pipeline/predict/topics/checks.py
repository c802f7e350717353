"""Checking both topics, the group and the cluster before anything is scored."""

from contextlib import suppress

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, ConfigResource, ResourceType

from ogam_core.errors import InputError, unknown

from ...sources.kafka.client import CONNECT_SECONDS, Topic
from ...sources.kafka.extent import require_readable
from ...sources.kafka.permissions import require, require_group
from .route import Route

_INTERNAL_TOPICS = {
    "__consumer_offsets": ("log of groups' offsets", "offsets.topic.replication.factor"),
    "__transaction_state": ("transaction log", "transaction.state.log.replication.factor"),
}


def check_route(route: Route) -> None:
    """Raise InputError if the messages cannot be read, or their replies written in transactions."""
    source, target = route.source, route.target
    require_readable(source)
    topics = target.survey()
    if source.servers != target.servers and _cluster_of(source) != _cluster_of(target):
        raise InputError(
            f"{source.servers} and {target.servers} are different Kafka clusters, and a transaction cannot "
            "span two. Write the scores to the cluster that is read, and mirror them from there."
        )
    if source.name == target.name:
        raise InputError("--to is the topic that is read, so scores would come round again. Name another.")
    require(target, "Write")
    _require_enough_brokers(source)
    require_group(source, route.group)
    if target.name not in topics and not _is_created_on_demand(target):
        others = sorted(name for name in topics if not name.startswith("__"))
        raise InputError(f"{unknown('topic', target.name, others)} Create it, or give another --to.")


def _require_enough_brokers(topic: Topic) -> None:
    """Raise InputError if the cluster has too few brokers to create its logs of offsets and transactions.

    It creates each on first use. Until it can, a client is only told that there is no coordinator yet.
    """
    admin = topic.client(AdminClient, {"allow.auto.create.topics": "false"})
    for name, (purpose, setting) in _INTERNAL_TOPICS.items():
        with suppress(KafkaException, KeyError):  # not every broker says, nor to every user
            cluster = admin.list_topics(name, timeout=CONNECT_SECONDS)
            error = cluster.topics[name].error
            if not error or error.code() != KafkaError.UNKNOWN_TOPIC_OR_PART:
                continue
            broker = ConfigResource(ResourceType.BROKER, str(min(cluster.brokers)))
            settings = admin.describe_configs([broker], request_timeout=CONNECT_SECONDS)[broker].result()
            if (needed := int(settings[setting].value)) > len(cluster.brokers):
                raise InputError(
                    f"The cluster is too small for its {purpose}: {setting} is {needed}, and the number of "
                    f"running brokers is {len(cluster.brokers)}. Add brokers, or lower that setting on each "
                    "of them. `ogam score` also needs transaction.state.log.min.isr to be no higher."
                )


def _cluster_of(topic: Topic) -> object:
    try:
        cluster = topic.client(Producer).list_topics(timeout=CONNECT_SECONDS)
    except KafkaException as error:
        raise InputError(f"Cannot reach {topic.servers}: {topic.redact(error.args[0].str())}.") from None
    # Some brokers all give one id.
    return cluster.cluster_id, {(each.host, each.port) for each in cluster.brokers.values()}


def _is_created_on_demand(topic: Topic) -> bool:
    """Whether the topic exists once a producer has asked for it, as it does where brokers allow that."""
    producer = topic.client(Producer)
    try:
        for _ in range(10):
            if not producer.list_topics(topic.name, CONNECT_SECONDS).topics[topic.name].error:
                return True
            producer.poll(0.3)
    except KafkaException:
        pass
    return False
