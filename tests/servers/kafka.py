"""A cluster of Apache Kafka, in which each node is both a broker and a controller."""

import base64
import uuid
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import (
    AclBinding,
    AclBindingFilter,
    AclOperation,
    AclPermissionType,
    AlterConfigOpType,
    ConfigEntry,
    ConfigResource,
    ResourcePatternType,
    ResourceType,
    ScramCredentialInfo,
    ScramMechanism,
    UserScramCredentialUpsertion,
)

from benchmarks.processes import PATIENCE, Broker, Process, free_port, wait_until
from tests.servers import installed
from tests.servers.certificates import Authority

# OPEN takes anyone, with every permission. The next two take users, who have only what they are granted.
LISTENERS = {"OPEN": "PLAINTEXT", "LOGIN": "SASL_SSL", "MUTUAL": "SSL", "CONTROLLER": "PLAINTEXT"}
PASSWORD = "correct horse"
# A test's broker does little, so it is best served by a Java that starts quickly.
QUICK_START = ("-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xmx1g")

_SECURITY = {
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS",
    "ssl.keystore.type": "PEM",
    "ssl.truststore.type": "PEM",
    "listener.name.mutual.ssl.client.auth": "required",
    "sasl.enabled.mechanisms": "SCRAM-SHA-512,PLAIN",
    "listener.name.login.scram-sha-512.sasl.jaas.config": (
        "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    ),
    "listener.name.login.plain.sasl.jaas.config": (
        f'org.apache.kafka.common.security.plain.PlainLoginModule required user_plain="{PASSWORD}";'
    ),
}
# What a cluster does in minutes or hours, this one does in seconds.
_HURRIED = {
    "group.initial.rebalance.delay.ms": 0,
    "log.initial.task.delay.ms": 0,
    "log.retention.check.interval.ms": 500,
    "log.cleaner.backoff.ms": 200,
    "log.cleaner.dedupe.buffer.size": 4 << 20,
    "broker.heartbeat.interval.ms": 500,
    "broker.session.timeout.ms": 5000,
    "initial.broker.registration.timeout.ms": 1000 * PATIENCE,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 1000,
}


class ApacheKafka(Broker):
    """Its nodes are numbered from 0, and each holds every topic. `settings` override the brokers' own."""

    def __init__(self, folder, nodes=1, settings=None, host="127.0.0.1", java=QUICK_START):
        self.folder, self.host, self.replicas = Path(folder), host, nodes
        self.authority = Authority(self.folder / "kafka-certificates")
        self.processes = {}
        self._java = ["java", *java, "-Djava.net.preferIPv4Stack=true", "-cp", installed("kafka") / "*"]
        self._ports = [{name: free_port() for name in LISTENERS} for _ in range(nodes)]
        super().__init__(self.listener("OPEN"))
        try:
            self._format(settings or {})
            self.start(*range(nodes))
        except BaseException:
            self.__exit__()
            raise

    def listener(self, name):
        """The brokers' addresses, for one of LISTENERS."""
        return ",".join(f"{self.host}:{ports[name]}" for ports in self._ports)

    def start(self, *nodes):
        """Start these nodes, or else the first, and wait until the cluster has them."""
        nodes = nodes or (0,)
        for node in nodes:
            command = [*self._java, "kafka.Kafka", self._properties(node)]
            self.processes[node] = Process(command, self.folder)
        for node in nodes:
            self.processes[node].says("Kafka Server started")
        wait_until(lambda: self._live_nodes() >= set(nodes), "the brokers")

    def kill(self, node=0):
        self.processes[node].end()

    def stop(self, node=0):
        """Shut a node down in good order."""
        self.processes[node].terminate()
        self.processes[node].wait(PATIENCE)

    def data(self, node=0):
        return self.folder / f"kafka-{node}"

    def leaders(self, topic):
        """The node that leads each partition, once every node is in step with it."""

        def in_step():
            found = self.admin.list_topics(topic, timeout=PATIENCE).topics[topic].partitions
            is_whole = found and all(len(each.isrs) == self.replicas for each in found.values())
            return is_whole and {partition: each.leader for partition, each in found.items()}

        return wait_until(in_step, "every replica to catch up")

    def configure(self, topic, name, value):
        """Change one of a topic's settings."""
        change = ConfigEntry(name, str(value), incremental_operation=AlterConfigOpType.SET)
        resource = ConfigResource(ResourceType.TOPIC, topic, incremental_configs=[change])
        self.admin.incremental_alter_configs([resource])[resource].result(PATIENCE)

    def new_user(self):
        """The name of a user who has no permission yet, and the client settings that log in with SCRAM."""
        name, kind = f"user-{uuid.uuid4().hex[:8]}", ScramCredentialInfo(ScramMechanism.SCRAM_SHA_512, 4096)
        change = UserScramCredentialUpsertion(name, kind, PASSWORD.encode())
        self.admin.alter_user_scram_credentials([change])[name].result(PATIENCE)
        wait_until(lambda: self._knows(name), "the user")
        return name, {
            "security.protocol": "sasl_ssl",
            "ssl.ca.location": str(self.authority.certificate),
            "sasl.mechanism": "SCRAM-SHA-512",
            "sasl.username": name,
            "sasl.password": PASSWORD,
        }

    def grant(self, user, operation, kind, name, pattern="LITERAL"):
        """Allow one operation, as in grant("ann", "READ", "TOPIC", "orders")."""
        rule = _rule(user, operation, kind, name, pattern)
        (answer,) = self.admin.create_acls([AclBinding(*rule)]).values()
        answer.result(PATIENCE)
        wait_until(lambda: self.admin.describe_acls(AclBindingFilter(*rule)).result(PATIENCE))

    def revoke(self, user, operation, kind, name, pattern="LITERAL"):
        rule = AclBindingFilter(*_rule(user, operation, kind, name, pattern))
        self.admin.delete_acls([rule])[rule].result(PATIENCE)
        wait_until(lambda: not self.admin.describe_acls(rule).result(PATIENCE))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in self.processes.values():
            process.end()

    def _knows(self, user):
        answer = self.admin.describe_user_scram_credentials([user])[user]
        return answer.exception(PATIENCE) is None

    def _live_nodes(self):
        try:
            return set(self.admin.list_topics(timeout=5).brokers)
        except KafkaException:
            return set()

    def _properties(self, node):
        return self.folder / f"kafka-{node}.properties"

    def _format(self, settings):
        keys = self.folder / "kafka-keys.pem"
        keys.write_text("".join(each.read_text() for each in self.authority.issue("broker", self.host)))
        nodes, majority = range(self.replicas), self.replicas // 2 + 1
        voters = [f"{node}@{self.host}:{self._ports[node]['CONTROLLER']}" for node in nodes]
        shared = {
            "process.roles": "broker,controller",
            "controller.quorum.voters": ",".join(voters),
            "controller.listener.names": "CONTROLLER",
            "inter.broker.listener.name": "OPEN",
            "listener.security.protocol.map": ",".join(map(":".join, LISTENERS.items())),
            "ssl.keystore.location": keys,
            "ssl.truststore.location": self.authority.certificate,
            "default.replication.factor": self.replicas,
            "min.insync.replicas": majority,
            "offsets.topic.num.partitions": self.replicas,
            "offsets.topic.replication.factor": self.replicas,
            "transaction.state.log.num.partitions": self.replicas,
            "transaction.state.log.replication.factor": self.replicas,
            "transaction.state.log.min.isr": majority,
        }
        cluster = base64.urlsafe_b64encode(b"ogam" + uuid.uuid4().bytes[:12]).decode().rstrip("=")
        for node, ports in enumerate(self._ports):
            listeners = ",".join(f"{name}://{self.host}:{port}" for name, port in ports.items())
            own = {"node.id": node, "listeners": listeners, "log.dirs": self.data(node)}
            lines = (
                f"{key}={value}\n" for key, value in (shared | _SECURITY | _HURRIED | own | settings).items()
            )
            self._properties(node).write_text("".join(lines))
            tool = ["kafka.tools.StorageTool", "format", "-t", cluster, "-c", self._properties(node)]
            self.processes[node] = Process([*self._java, *tool], self.folder)
        for process in self.processes.values():
            assert process.wait(PATIENCE) == 0, process.output


def _rule(user, operation, kind, name, pattern):
    resource = (ResourceType[kind], name, ResourcePatternType[pattern])
    return (*resource, f"User:{user}", "*", AclOperation[operation], AclPermissionType.ALLOW)
