"""`ogam score` against the limits and permissions that only Apache Kafka enforces."""

import pytest

from benchmarks.processes import PATIENCE, wait_until
from ogam_core.errors import InputError
from pipeline.predict.topics import position_backup
from tests.pipeline.predict.conftest import quick_retries, topics
from tests.pipeline.predict.topics import Topics, row
from tests.pipeline.stores import command, writer
from tests.servers.kafka import ApacheKafka

__all__ = ["quick_retries", "topics"]
pytestmark = pytest.mark.usefixtures("quick_retries")


def test_batches_keep_within_a_topics_small_limit(broker, tmp_path):
    writer(tmp_path / "store", 1)
    topics = Topics(broker, tmp_path, settings={"max.message.bytes": "2000"})
    topics.send_rows(2000)
    topics.send(*(row(0) | {"note": "n" * size} for size in range(1750, 1950, 5)))
    topics.score("--keep", "note")
    assert topics.answered() == list(range(topics.sent))
    is_replaced = ["reason" in each for each in topics.replies()]
    assert is_replaced == sorted(is_replaced)
    assert (is_replaced[2000], is_replaced[-1]) == (False, True)


def test_a_topic_that_is_made_again_is_scored_from_its_start(topics, broker):
    topics.send_rows(4)
    topics.score()
    broker.admin.delete_topics([topics.source])[topics.source].result(PATIENCE)
    wait_until(lambda: not broker.partitions(topics.source))
    broker.topic(2, topics.source)
    topics.producer = broker.producer(retries=0)  # the old one knows the old topic
    topics.send_rows(6)
    topics.score()
    assert topics.answered() == list(range(10))


def test_a_user_with_the_fewest_permissions_is_warned_and_scores_all_the_same(
    broker, tmp_path, monkeypatch, caplog
):
    """She may neither back up the positions nor see the output topic's small limit."""
    writer(tmp_path / "store", 1)
    topics = Topics(broker, tmp_path, settings={"max.message.bytes": "20000"})
    user, settings = broker.new_user()
    for key, value in settings.items():
        monkeypatch.setenv("OGAM_KAFKA_" + key.upper().replace(".", "_"), str(value))
    broker.grant(user, "READ", "TOPIC", topics.source)
    broker.grant(user, "WRITE", "TOPIC", topics.target)
    broker.grant(user, "READ", "GROUP", user)
    broker.grant(user, "WRITE", "TRANSACTIONAL_ID", user, "PREFIXED")
    source, target = (f"kafka://{broker.listener('LOGIN')}/{each}" for each in (topics.source, topics.target))
    arguments = ["score", topics.store, source, "--to", target, "--until-end", "--group"]
    with pytest.raises(InputError, match="give --group one that is permitted"):
        command(*arguments, "another")
    topics.send_rows(4000)
    command(*arguments, user)
    assert topics.answered() == list(range(4000))
    assert f"Cannot create the topic {position_backup.TOPIC}" in caplog.text


def test_a_cluster_too_small_for_its_transaction_log_is_named(tmp_path):
    writer(tmp_path / "store", 1)
    (tmp_path / "kafka").mkdir()
    setting = "transaction.state.log.replication.factor"
    with (
        ApacheKafka(tmp_path / "kafka", settings={setting: 3}) as kafka,
        pytest.raises(InputError, match=f"{setting} is 3, .* is 1"),
    ):
        Topics(kafka, tmp_path).score()
