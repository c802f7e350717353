"""Real brokers, Dask clusters and `ogam` commands, as processes on loopback ports."""

import importlib.util
import json
import os
import secrets
import socket
import subprocess
import sys
import time
import uuid
from contextlib import closing, suppress
from pathlib import Path

from confluent_kafka import Consumer, KafkaError, Producer, TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

# Only a failing test waits this long, so it can be generous to a loaded machine.
PATIENCE = 120
OGAM = (sys.executable, "-m", "pipeline")


def free_port():
    """A port below those given to outgoing connections, which could take it while its server restarts."""
    while True:
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", 10_000 + secrets.randbelow(22_000)))
            return probe.getsockname()[1]


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def wait_until(condition, what="the condition", seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {seconds} s for {what}")
        time.sleep(0.05)
    return result


def ogam(*arguments, env=None, **options):
    """Run a command to its end."""
    command, env = [*OGAM, *map(str, arguments)], {**os.environ, **(env or {})}
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=env, **options)


class Process(subprocess.Popen):
    """A command in the background, with its output in a file. Leaving its `with` block kills it."""

    def __init__(self, command, folder, env=None, **options):
        self.log = Path(folder) / f"{uuid.uuid4().hex}.log"
        with self.log.open("w") as log:
            env = {**os.environ, **(env or {})}
            super().__init__(list(map(str, command)), stdout=log, stderr=log, env=env, **options)

    @property
    def output(self):
        return self.log.read_text()

    def until(self, condition, what="the condition"):
        """Wait for a condition, and fail at once if the process ends without it."""
        try:
            wait_until(lambda: self.poll() is not None or condition(), what)
        except TimeoutError as error:
            raise TimeoutError(f"{error}:\n{self.output}") from None
        assert self.poll() is None or condition(), f"exit {self.returncode} before {what}:\n{self.output}"

    def says(self, text):
        self.until(lambda: text in self.output, repr(text))

    def end(self):
        self.kill()
        self.wait()

    def __exit__(self, *error):
        self.end()


class Broker:
    """A client's view of a Kafka cluster."""

    replicas = 1

    def __init__(self, address):
        self.address = address
        self.admin = AdminClient({"bootstrap.servers": address, "log_level": 0})

    def url(self, topic):
        return f"kafka://{self.address}/{topic}"

    def topic(self, partitions=4, name=None, settings=None):
        """Create a topic, and return its name."""
        name = name or f"ogam-test-{uuid.uuid4().hex[:12]}"
        wanted = NewTopic(name, partitions, self.replicas, config=settings or {})
        self.admin.create_topics([wanted])[name].result(PATIENCE)
        self.await_partitions(name, partitions)
        return name

    def await_partitions(self, topic, count):
        """Wait until so many partitions have leaders that answer."""

        wait_until(lambda: len(self.ends(topic)) == count, "the topic")

    def ends(self, topic):
        """The next offset of each partition that has a leader just now."""
        asked = {TopicPartition(topic, each): OffsetSpec.latest() for each in range(self.partitions(topic))}
        answers = self.admin.list_offsets(asked, request_timeout=10) if asked else {}
        ends = {each.partition: end.result().offset for each, end in answers.items() if not end.exception()}
        return {partition: end for partition, end in ends.items() if end >= 0}

    def partitions(self, topic):
        found = self.admin.list_topics(timeout=PATIENCE).topics.get(topic)
        return len(found.partitions) if found else 0

    def producer(self, **settings):
        return Producer({"bootstrap.servers": self.address, "log_level": 0, **settings})

    def send(self, topic, messages, partition=None, first_key=None):
        """Produce dictionaries (as JSON), bytes or None (a tombstone), to each partition in turn.

        With `first_key`, the messages are numbered from it, and each has its number as its key.
        """
        failures = []
        # None may be sent twice. Idempotence takes a second to set up, so one broker goes without retries.
        settings = {"enable.idempotence": True} if self.replicas > 1 else {"retries": 0}
        settings |= {"queue.buffering.max.messages": 0, "delivery.report.only.error": True}
        producer = self.producer(**settings, on_delivery=lambda error, _: error and failures.append(error))
        partitions = len(producer.list_topics(topic, timeout=PATIENCE).topics[topic].partitions)
        for index, message in enumerate(messages):
            value = json.dumps(message).encode() if isinstance(message, dict) else message
            key = None if first_key is None else str(first_key + index)
            producer.produce(topic, value, key, index % partitions if partition is None else partition)
            if index % 500_000 == 499_999:  # or a slow broker would let the queue overflow
                assert producer.flush(PATIENCE) == 0
        assert producer.flush(PATIENCE) == 0
        assert not failures

    def committed_keys(self, topic):
        """The number in each message's key, sorted, as far as the topic's transactions are committed."""
        settings = {"bootstrap.servers": self.address, "group.id": "reader", "log_level": 0}
        settings |= {"enable.auto.commit": False, "enable.partition.eof": True, "fetch.wait.max.ms": 10}
        keys, left = [], set(range(self.partitions(topic)))

        def is_done():
            while messages := consumer.consume(10_000, 0.05):
                for each in messages:
                    if not each.error():
                        keys.append(int(each.key()))
                    elif each.error().code() == KafkaError._PARTITION_EOF:
                        left.discard(each.partition())
            return not left

        with closing(Consumer(settings)) as consumer:
            consumer.assign([TopicPartition(topic, each, 0) for each in left])
            wait_until(is_done, "the topic's end")
        return sorted(keys)


class LocalBroker(Broker):
    """noida-db, which speaks the Kafka protocol with transactions, and needs no Java."""

    def __init__(self, folder):
        self.folder, self.port = Path(folder), free_port()
        self.start()
        super().__init__(f"127.0.0.1:{self.port}")

    def start(self):
        program = Path(importlib.util.find_spec("noida_db").submodule_search_locations[0], "noida-db")
        options = ["--host", "127.0.0.1", "--kafka-port", self.port, "--data-dir", self.folder / "kafka"]
        self.process = Process([program, "start", "--only", "kafka", *options], self.folder)
        self.process.until(lambda: listening(self.port), "the broker")

    def stop(self):
        """Shut down in good order, so that `start` finds the same messages."""
        self.process.terminate()
        self.process.wait(PATIENCE)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.end()


class Cluster:
    """`ogam scheduler` and `ogam worker` processes. Each worker has a folder of its own."""

    def __init__(self, folder, workers=2, env=None):
        self.folder, self.port, self.env = Path(folder), free_port(), env or {}
        self.address = f"{'tls' if 'OGAM_TLS_CA' in self.env else 'tcp'}://127.0.0.1:{self.port}"
        self.workers = []
        self.start_scheduler()
        for _ in range(workers):
            self.add_worker()

    def start_scheduler(self):
        self.scheduler = Process([*OGAM, "scheduler", "--port", self.port], self.folder, self.env)

    def add_worker(self, env=None):
        home = self.folder / f"worker-{uuid.uuid4().hex[:8]}"
        home.mkdir()
        command = [*OGAM, "worker", "--scheduler", self.address]
        self.workers.append(Process(command, self.folder, {**self.env, **(env or {})}, cwd=home))
        return self.workers[-1]

    def ready(self):
        for worker in self.workers:
            if worker.returncode is None:
                worker.says("Joined")
        return self

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in (*self.workers, self.scheduler):
            process.end()
