"""Logins over TLS, and permissions, as Apache Kafka checks them."""

import pytest

from benchmarks.processes import wait_until
from benchmarks.streams import FORMULA, contents, messages, rows_in, simulate
from ogam_core.errors import InputError
from pipeline.run.dead_letters import open_dead_letter
from pipeline.sources.kafka.client import Topic
from pipeline.sources.kafka.sending import Sender
from tests.pipeline.sources.kafka.reading import drain, fetched, numbered, take
from tests.pipeline.stores import run
from tests.servers.certificates import Authority
from tests.servers.kafka import PASSWORD

NO_READ = "not authorize this user to read .* grant the Read permission"
NO_WRITE = "not authorize this user.* the Write permission"


class User:
    """Someone who logs in with SCRAM over TLS, and a topic of ten messages."""

    def __init__(self, broker):
        self.broker, self.topic = broker, broker.topic(2)
        self.name, self.settings = broker.new_user()
        self.url = self.address_of(self.topic)
        broker.send(self.topic, numbered(10))

    def address_of(self, topic):
        return f"kafka://{self.broker.listener('LOGIN')}/{topic}"

    def grant(self, operation):
        self.broker.grant(self.name, operation, "TOPIC", self.topic)

    def revoke(self, operation):
        self.broker.revoke(self.name, operation, "TOPIC", self.topic)


@pytest.fixture
def user(broker):
    return User(broker)


@pytest.mark.parametrize("fetch", ["coordinator", "workers"])
def test_a_run_needs_only_the_permissions_that_the_manual_lists(
    broker, user, cluster, tmp_path, caplog, fetch
):
    store, topic, dead = tmp_path / "model.zarr", broker.topic(2), broker.topic(1)
    broker.send(topic, [*messages(simulate(6000)), b"{"])
    for permission in (
        ("READ", "TOPIC", topic),
        ("READ", "GROUP", "ogam-model.zarr"),
        ("WRITE", "TOPIC", dead),
    ):
        broker.grant(user.name, *permission)
    options = {"kafka": user.settings, "dead_letter": user.address_of(dead), "scheduler": cluster.address}
    run(
        user.address_of(topic), store, model={"formula": FORMULA, "family": "poisson"}, fetch=fetch, **options
    )
    assert (rows_in(store), broker.ends(dead)) == (6000, {0: 1})
    assert "authorize" not in caplog.text
    assert not any(PASSWORD.encode() in content for content in contents(store).values())


def test_a_plain_password_logs_in(broker, user, open_source):
    broker.grant("plain", "READ", "TOPIC", user.topic)
    settings = user.settings | {"sasl.mechanism": "PLAIN", "sasl.username": "plain"}
    assert drain(open_source(user.url, settings=settings))[0] == list(range(10))


def with_certificate(broker, authority):
    certificate, key = map(str, authority.issue("reader"))
    files = {"ca": str(broker.authority.certificate), "certificate": certificate, "key": key}
    return {"security.protocol": "ssl"} | {f"ssl.{name}.location": file for name, file in files.items()}


def test_a_certificate_logs_in(broker, user, open_source):
    broker.grant("CN=reader", "READ", "TOPIC", user.topic)
    url = f"kafka://{broker.listener('MUTUAL')}/{user.topic}"
    assert drain(open_source(url, settings=with_certificate(broker, broker.authority)))[0] == list(range(10))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"sasl.password": "hunter2"}, "invalid credentials"),
        ({"sasl.mechanism": "SCRAM-SHA-256"}, "supported mechanisms"),
        ({"ssl.ca.location": None}, "certificate verify failed"),
        ({"security.protocol": "plaintext"}, "security settings"),
    ],
    ids=["password", "mechanism", "authority", "no TLS"],
)
def test_a_failed_login_names_its_cause(user, open_source, tmp_path, change, cause):
    change = {key: value or str(Authority(tmp_path / "other").certificate) for key, value in change.items()}
    with pytest.raises(InputError, match=f"Cannot reach Kafka.*{cause}") as refusal:
        open_source(user.url, settings=user.settings | change)
    assert "hunter2" not in str(refusal.value)


def test_a_topic_that_may_not_be_described_is_not_called_missing(user, open_source):
    with pytest.raises(InputError, match=NO_READ):
        open_source(user.url, settings=user.settings)
    with pytest.raises(InputError, match=NO_WRITE):
        open_dead_letter(user.url, user.settings)


def test_reading_and_writing_are_each_checked_at_the_start(user, open_source):
    user.grant("WRITE")
    with pytest.raises(InputError, match=NO_READ):
        open_source(user.url, settings=user.settings)
    open_dead_letter(user.url, user.settings)
    user.revoke("WRITE")
    user.grant("READ")
    with pytest.raises(InputError, match=NO_WRITE):
        open_dead_letter(user.url, user.settings)
    assert drain(open_source(user.url, settings=user.settings))[0] == list(range(10))


def test_a_permission_that_is_withdrawn_stops_an_idle_run(user, read):
    user.grant("READ")
    source = read(user.url, settings=user.settings, until_end=False)
    take(source, 10)
    user.revoke("READ")
    with pytest.raises(InputError, match=NO_READ):
        take(source, 1)


def test_a_fetch_that_is_refused_names_the_permission(user, read):
    user.grant("READ")
    user.grant("DESCRIBE")
    source = read(user.url, settings=user.settings)
    user.revoke("READ")
    with pytest.raises(InputError, match=NO_READ):
        drain(source)


def test_a_worker_whose_fetch_is_refused_names_the_permission(user, open_source):
    user.grant("READ")
    batch = open_source(user.url, settings=user.settings, workers_fetch=True).read(10)
    user.revoke("READ")
    with pytest.raises(InputError, match=NO_READ):
        fetched(batch)


def test_a_write_that_is_refused_names_the_permission(user):
    user.grant("WRITE")
    sender = Sender(Topic.parse(user.url, user.settings))
    sender.send([b"first"])
    sender.flush()
    user.revoke("WRITE")
    for _ in range(2):  # a failed producer raises in other places the second time
        with pytest.raises(InputError, match=NO_WRITE):
            sender.send([b"letter"]) or sender.flush()


@pytest.mark.parametrize("permission", [None, "DESCRIBE", "READ"], ids=["none", "only Describe", "withdrawn"])
def test_a_refused_group_is_warned_of_once_and_stops_nothing(broker, user, open_source, caplog, permission):
    user.grant("READ")
    if permission:
        broker.grant(user.name, permission, "GROUP", "watchers")
    source = open_source(user.url, settings=user.settings, group="watchers")
    if permission == "READ":
        assert not caplog.text
        broker.revoke(user.name, "READ", "GROUP", "watchers")
    found, position = drain(source)
    assert found == list(range(10))
    wait_until(lambda: source.committed(position) or caplog.text, "the warning")
    source.committed(position)
    source.close()
    (warning,) = caplog.messages
    assert "group 'watchers'" in warning
    assert "Read permission" in warning
