"""Creates a topic and sends it simulated bicycle hires, until stopped. For docker-compose.yml."""

import argparse
import json
import math
import random
import signal
import sys
import threading

from confluent_kafka import KafkaError, KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic

PARTITIONS = 4
BURSTS_A_SECOND = 10
STATIONS = {"harbour": 0.5, "market": 0.2, "campus": 0.0, "hospital": -0.2, "hilltop": -0.6}
# A few readings are lost, so that the live page has rejected rows to show.
LOST_READINGS = 0.002


def hires() -> dict[str, object]:
    hour, temperature, wind = random.uniform(0, 24), random.gauss(14, 8), random.gammavariate(2, 2.5)
    station = random.choice(list(STATIONS))
    rush = math.exp(-(((hour - 8) / 1.5) ** 2)) + 1.2 * math.exp(-(((hour - 17.5) / 2) ** 2))
    mean = math.exp(1.2 + rush - ((temperature - 21) / 20) ** 2 - 0.04 * wind + STATIONS[station])
    count, waited = 0, random.expovariate(mean)
    while waited < 1:
        count, waited = count + 1, waited + random.expovariate(mean)
    reading = None if random.random() < LOST_READINGS else round(temperature, 1)
    return {
        "hires": count,
        "hour": round(hour, 2),
        "temperature": reading,
        "wind": round(wind, 1),
        "station": station,
    }


def create(broker: str, topic: str) -> None:
    admin = AdminClient({"bootstrap.servers": broker})
    try:
        admin.create_topics([NewTopic(topic, PARTITIONS, 1)])[topic].result()
    except KafkaException as error:
        if error.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise


def send(broker: str, topic: str, rate: int) -> None:
    stop = threading.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: stop.set())
    producer, sent = Producer({"bootstrap.servers": broker, "enable.idempotence": True}), 0
    while not stop.wait(1 / BURSTS_A_SECOND):
        for _ in range(math.ceil(rate / BURSTS_A_SECOND)):
            producer.produce(topic, json.dumps(hires()))
            sent += 1
        producer.poll(0)
    undelivered = producer.flush(30)
    print(f"Sent {sent - undelivered} messages.", file=sys.stderr)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("broker", help="HOST:PORT")
    parser.add_argument("topic")
    parser.add_argument("--rate", type=int, default=2000, help="messages a second; 0 only creates the topic")
    arguments = parser.parse_args()
    create(arguments.broker, arguments.topic)
    if arguments.rate:
        send(arguments.broker, arguments.topic, arguments.rate)
