"""A store and two topics, for the tests of `ogam score`."""

import json
import threading
from contextlib import closing, contextmanager

from confluent_kafka import Consumer, TopicPartition

from benchmarks.processes import PATIENCE
from pipeline.predict.topics.scoring import ScoreOptions, score_topic
from pipeline.process.stopping import Stop
from pipeline.sources.kafka.client import Topic
from tests.pipeline.stores import command

DISTINCT_ROWS = 101


def row(number):
    return {"x": number % DISTINCT_ROWS / 100, "group": "abc"[number % DISTINCT_ROWS % 3], "id": number}


class Topics:
    def __init__(self, broker, folder, partitions=2, out_partitions=2, **out_options):
        self.broker, self.store, self.partitions = broker, folder / "store", partitions
        self.source, self.target = broker.topic(partitions), broker.topic(out_partitions, **out_options)
        self.arguments = ["score", self.store, broker.url(self.source), "--to", broker.url(self.target)]
        self.sent, self.producer = 0, broker.producer(retries=0)

    def send(self, *values, headers=None):
        """Each under its number as the key."""
        for value in values:
            value = json.dumps(value) if isinstance(value, dict) else value
            self.producer.produce(
                self.source, value, str(self.sent), self.sent % self.partitions, headers=headers or []
            )
            self.sent += 1
        assert self.producer.flush(PATIENCE) == 0

    def send_rows(self, count):
        self.send(*map(row, range(self.sent, self.sent + count)))

    def reader(self, isolation="read_committed"):
        settings = {"group.id": "test", "isolation.level": isolation, "enable.partition.eof": True}
        settings |= {"enable.auto.commit": False, "fetch.wait.max.ms": 10, "log_level": 0}
        consumer = Consumer({"bootstrap.servers": self.broker.address, **settings})
        places = range(self.broker.partitions(self.target))
        consumer.assign([TopicPartition(self.target, each, 0) for each in places])
        return closing(consumer)

    def written(self, isolation="read_committed"):
        messages, ended = [], set()
        with self.reader(isolation) as consumer:
            while len(ended) < len(consumer.assignment()):
                for each in consumer.consume(10_000, 0.02):
                    ended.add(each.partition()) if each.error() else messages.append(each)
        return sorted(messages, key=lambda each: int(each.key()))

    def answered(self):
        return [int(each.key()) for each in self.written()]

    def replies(self):
        return [json.loads(each.value()) for each in self.written()]

    def score(self, *flags):
        command(*self.arguments, "--until-end", *flags)

    def drop_offsets(self, group):
        """Leave the group as Kafka does when its offsets expire."""
        self.broker.admin.delete_consumer_groups([group])[group].result(PATIENCE)

    @contextmanager
    def scoring(self, url=None, **options):
        """A copy in a thread."""
        source, target = (Topic.parse((url or self.broker.url)(each)) for each in (self.source, self.target))
        stop, options = Stop(), ScoreOptions(str(self.store), source, target, **options)
        thread = threading.Thread(target=score_topic, args=(options, stop), daemon=True)
        thread.start()
        try:
            yield
        finally:
            stop.requested = True
            thread.join(PATIENCE)
        assert not thread.is_alive()

    def predicted(self, *flags):
        """What `ogam predict` says of the distinct rows."""
        file = self.store.with_name("rows.jsonl")
        file.write_text("".join(json.dumps(row(each)) + "\n" for each in range(DISTINCT_ROWS)))
        header, *lines = (each.split(",") for each in command("predict", self.store, file, *flags).split())
        return [dict(zip(header, map(float, line), strict=True)) for line in lines]
