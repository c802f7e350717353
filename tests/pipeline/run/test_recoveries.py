"""Each recovery on the operations page: bring its trouble about, and then type what the page says."""

import re
import shlex
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from confluent_kafka import TopicPartition

import ogam
from benchmarks.processes import PATIENCE
from pipeline.store import Store, StoreError, read_status
from pipeline.store.location import connect
from pipeline.workers.threads import ThreadWorkers
from tests.pipeline.stores import command

PAGE = (Path(__file__).parents[3] / "docs" / "operations.md").read_text()
RECOVERY = PAGE.partition("\n## Recovery\n")[2].partition("\n## ")[0]
COMMANDS = dict(re.findall(r"### (.*?)\n.*?```sh\n(.*?)```", RECOVERY, re.S))
MODEL = ("--formula", "y ~ s(price, range=(0, 1))", "--method", "tables", "--warmup-rows", 500)
ROWS = 2000
PRICES = np.linspace(0.1, 0.9, 9)
# Stands for the page's time, since a broker deletes old messages.
TWO_OCLOCK = datetime.now(UTC).replace(microsecond=0) - timedelta(minutes=1)
SCENES = {}


def scene(heading):
    return lambda function: SCENES.setdefault(heading, function)


class Shop:
    """A topic of orders, in which y is sin(3 price), and a store that has learned the first of them."""

    def __init__(self, broker, heading):
        self.broker, self.heading, self.random = broker, heading, np.random.default_rng(0)
        self.topic = broker.topic(1)

    def orders(self, rows=ROWS, sign=1, name="price"):
        price = self.random.random(rows)
        y = sign * np.sin(3 * price) + self.random.normal(0, 0.1, rows)
        return [{"y": a, name: b} for a, b in zip(y.tolist(), price.tolist(), strict=True)]

    def send(self, messages, hour=12):
        producer, moment = self.broker.producer(), TWO_OCLOCK + timedelta(hours=hour - 14)
        for each in messages:
            value = repr(each).replace("'", '"')
            producer.produce(self.topic, value, partition=0, timestamp=int(moment.timestamp() * 1000))
        assert producer.flush(PATIENCE) == 0

    def run(self, *flags):
        command("run", self.broker.url(self.topic), "--store", "model.zarr", *flags)

    def begin(self):
        self.send(self.orders())
        self.run(*MODEL)

    def follow_the_page(self, lines=slice(None)):
        for line in COMMANDS[self.heading].splitlines()[lines]:
            line = line.replace("2026-03-01T14:00", TWO_OCLOCK.isoformat())
            _, *words = shlex.split(line.replace("kafka://kafka:9092/orders", self.broker.url(self.topic)))
            command(*words)

    def holds(self, rows, rejected=0, store="model.zarr", sign=1, name="price"):
        status = read_status(store)
        assert (status["rows"], status["rejected"]) == (rows, rejected)
        assert not status["stopped"]["failed"]
        assert ogam.load(store).predict({name: PRICES}) == pytest.approx(sign * np.sin(3 * PRICES), abs=0.06)


@scene("The run died, or was fenced off")
def a_full_disk_and_then_a_damaged_checkpoint(shop, monkeypatch):
    def fill(*arguments):
        raise OSError(28, "No space left on device")

    shop.begin()
    shop.send(shop.orders())
    with monkeypatch.context() as full:
        full.setattr("pipeline.store.local.Folder.put", fill)
        with pytest.raises(StoreError):
            shop.run()
    assert "No space left on device" in command("status", "model.zarr")
    shop.follow_the_page()
    shop.holds(2 * ROWS)
    connect("model.zarr").delete(read_status("model.zarr")["checkpoints"][-1]["path"] + "/state")
    Store.open("model.zarr").claim()
    shop.follow_the_page()
    shop.holds(2 * ROWS)


@scene("Rejected rows stop every run")
def a_burst_of_bad_messages(shop, monkeypatch):
    shop.begin()
    for bursts in (1, 2):  # passing the first must not excuse the second
        shop.send([*shop.orders(300), *[{"y": "?"}] * 3000, *shop.orders(200)])
        for _ in range(2):
            with pytest.raises(ogam.InputError, match=r"type `ogam skip model\.zarr`"):
                shop.run()
        assert re.search(r"(?s)FAILED.*rejected.*`ogam skip model\.zarr`", command("status", "model.zarr"))
        shop.follow_the_page()
        shop.holds(ROWS + 500 * bursts, 3000 * bursts)


@scene("A column has a new name")
def a_producer_renames_a_field(shop, monkeypatch):
    shop.begin()
    shop.send(shop.orders(300) + shop.orders(name="unit_price"))
    with pytest.raises(ogam.InputError, match="--rename OLD=NEW"):
        shop.run()
    shop.follow_the_page()
    shop.holds(2 * ROWS + 300, name="unit_price")


@scene("Bad data was learned")
def a_producer_flips_the_sign_for_an_hour(shop, monkeypatch):
    shop.send(shop.orders(10 * ROWS))  # a change shows only against a long history
    shop.run(*MODEL, "--block-rows", ROWS)
    shop.send(shop.orders(sign=-1), hour=13)
    shop.run()
    assert re.search(r"\n +1 .*before an alarm", command("status", "model.zarr"))
    shop.send(shop.orders(), hour=14)
    shop.follow_the_page()
    shop.holds(11 * ROWS)


@scene("Bad rows are mixed with good ones")
def some_prices_are_placeholders(shop, monkeypatch):
    shop.begin()
    shop.send([each | {"price": -1} if at % 4 == 0 else each for at, each in enumerate(shop.orders())])
    shop.run()
    shop.follow_the_page()
    shop.holds(ROWS + 1500)
    assert read_status("model.zarr")["left_out"] == 500


@scene("One file is bad")
def a_file_of_nonsense_among_good_ones(shop, monkeypatch):
    def write(name, rows):
        Path("orders", name).write_text("y,price\n" + "".join(f"{r['y']},{r['price']}\n" for r in rows))

    Path("orders").mkdir()
    write("january.csv", shop.orders())
    command("run", "orders", "--store", "model.zarr", *MODEL)
    write("march.csv", shop.orders(sign=-1))
    write("may.csv", shop.orders())
    shop.follow_the_page()
    shop.holds(2 * ROWS)


@scene("The effects have really changed")
def the_world_changes(shop, monkeypatch):
    shop.begin()
    shop.send(shop.orders(12_000, sign=-1))
    shop.follow_the_page()
    shop.holds(ROWS + 12_000, sign=-1)  # without forgetting, the curve would be 0.29 out


@scene("Messages expired unread, or the brokers lost some")
def retention_overtakes_the_store(shop, monkeypatch):
    shop.begin()
    shop.send(shop.orders())
    for answer in shop.broker.admin.delete_records([TopicPartition(shop.topic, 0, ROWS + 500)]).values():
        answer.result(PATIENCE)
    with pytest.raises(ogam.InputError, match="--skip-gaps"):
        shop.run()
    shop.follow_the_page()
    shop.holds(2 * ROWS - 500)


@scene("The store is lost")
def the_disk_dies_after_a_backup(shop, monkeypatch):
    shop.begin()
    shop.follow_the_page(slice(1))
    shop.send(shop.orders())
    shutil.rmtree("model.zarr")
    shop.follow_the_page(slice(1, None))
    shop.holds(2 * ROWS, store="restored.zarr")


@pytest.mark.parametrize("heading", re.findall(r"### (.*)", RECOVERY))
def test_the_page_recovers_from(heading, broker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OGAM_UNTIL_END", "true")
    monkeypatch.setenv("OGAM_CHECKPOINT_SECONDS", "3600")  # one for each run, so that the page's numbers hold
    # Starting a cluster for each of some thirty runs would take minutes, and no recovery depends on one.
    monkeypatch.setattr("pipeline.workers.cluster.DaskWorkers.start", lambda *arguments: ThreadWorkers(1))
    SCENES[heading](Shop(broker, heading), monkeypatch)
