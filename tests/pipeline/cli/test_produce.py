"""`ogam produce`: files as JSON messages."""

import json
import time
from datetime import datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from confluent_kafka import OFFSET_BEGINNING, Consumer, TopicPartition
from typer.testing import CliRunner

from benchmarks.processes import wait_until
from ogam_core.errors import InputError
from pipeline.cli.app import app
from pipeline.sources.files.options import FileOptions
from pipeline.sources.files.replay import as_messages


def messages(path, content=None, **options):
    if content is not None:
        path.write_text(content)
    return list(as_messages([str(path)], FileOptions(**options)))


def produce(*arguments, text=None):
    assert CliRunner().invoke(app, ["produce", *arguments], text, catch_exceptions=False).exit_code == 0


def test_csv_cells_become_json_values_of_their_own_types(tmp_path):
    text = (
        "id;postcode;price;day;sold;note\n"
        f"{2**60 + 1};01234;1.234,5;25.03.2024;TRUE;yes\n"
        "2;56789;NA;2024-03-26;false;12\n"
        "3;;oops;;;no\n"
        "4;short\n"
    )
    *rows, damaged = messages(tmp_path / "a.csv", text)
    assert [list(json.loads(row).values()) for row in rows] == [
        [2**60 + 1, "01234", 1234.5, "2024-03-25T00:00:00", True, "yes"],
        [2, "56789", None, "2024-03-26", False, "12"],
        [3, None, "oops", None, None, "no"],
    ]
    assert list(json.loads(rows[0])) == ["id", "postcode", "price", "day", "sold", "note"]
    assert damaged == b"4;short"


def test_an_ambiguous_date_is_not_sent_on_a_guess(tmp_path):
    with pytest.raises(InputError, match="--date-order"):
        messages(tmp_path / "a.csv", "day,x\n01/02/2024,1\n")
    assert b"2024-02-01" in messages(tmp_path / "a.csv", date_order="dmy")[0]


def test_parquet_and_json_lines_keep_their_nesting(tmp_path):
    at = pa.array([datetime(2024, 1, 2)], pa.timestamp("ns"))
    table = pa.table({"a": [{"b": [1]}], "x": [float("nan")], "price": [Decimal("1.50")], "at": at})
    pq.write_table(table, tmp_path / "a.parquet")
    expected = b'{"a":{"b":[1]},"x":null,"price":1.50,"at":"2024-01-02T00:00:00"}'
    assert messages(tmp_path / "a.parquet") == [expected]
    assert messages(tmp_path / "a.jsonl", expected.decode() + "\n\n") == [expected]


def test_every_row_reaches_the_topic_no_faster_than_the_rate(broker):
    topic, start = broker.topic(partitions=1), time.monotonic()
    produce("-", broker.url(topic), "--rate", "400", text="x,c\n" + "".join(f"{n},a\n" for n in range(300)))
    assert time.monotonic() - start > 0.7  # a lower bound, which a busy machine only helps
    consumer = Consumer({"bootstrap.servers": broker.address, "group.id": "test", "log_level": 0})
    consumer.assign([TopicPartition(topic, 0, OFFSET_BEGINNING)])
    found = []
    wait_until(lambda: found.extend(consumer.consume(1000, 0.1)) or len(found) >= 300)
    consumer.close()
    assert [json.loads(message.value()) for message in found] == [{"x": n, "c": "a"} for n in range(300)]


def test_the_users_kafka_settings_apply_and_a_refused_message_is_an_error(broker, tmp_path):
    config = tmp_path / "ogam.toml"
    config.write_text("[kafka]\nmessage.max.bytes = 1000\n")
    with pytest.raises(InputError, match=r"did not take every message.*too large"):
        produce("-", broker.url(broker.topic(1)), "--config", str(config), text=f"x,c\n1,{'a' * 2000}\n")
