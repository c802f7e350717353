"""Kafka messages: JSON, and the Schema Registry's framing against a loopback mock."""

import json
import math
import pickle
from unittest.mock import patch

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.decoding import limits
from pipeline.decoding.messages import MessageChunk, Origin, gathered
from tests.pipeline.sources.files.reading import rows_of

COLUMNS = {"x": "number", "c": "label"}
GOOD = b'{"x": 7, "c": "z"}'


def chunk(values, schemas=None):
    return MessageChunk(values, Origin("orders", [(2, range(40, 40 + len(values)))]), schemas or {})


def nested(levels):
    return b'{"x": 1, "other": ' + b"[" * (levels - 1) + b"]" * (levels - 1) + b"}"


MESSAGES = {
    "pretty": (b'{\n  "x": 1.5,\n  "c": "a"\n}\n', (1.5, "a")),
    "bom": (b'\xef\xbb\xbf{"x": 1}', (1, None)),
    "bare NaN": (b'{"x": NaN, "c": NaN}', (None, None)),
    "bare NaN elsewhere": (b'{"x": 1, "c": "a", "other": NaN}', (1, "a")),
    "beyond int64": (b'{"x": %d, "c": %d}' % (10**25, 10**25 + 1), (1e25, str(10**25 + 1))),
    "beyond float": (b'{"x": %s}' % (b"9" * 5000), (math.inf, None)),
    "number as string": (b'{"x": " 1.5e1", "c": 1.0}', (15, "1")),
    "truth": (b'{"x": true, "c": true}', (1, "true")),
    "yes": (b'{"x": "yes", "c": null}', (1, None)),
    "time": (b'{"x": "1970-01-01T02:00:00+01:00"}', (3600, None)),
    "framed without a registry": (b"\0\0\0\0\x09" + GOOD, (7, "z")),
    "deepest": (nested(limits.NESTING), (1, None)),
    "brackets in a string": (b'{"x": 1, "other": "%s"}' % (b"[" * 500), (1, None)),
    "too deep": (nested(limits.NESTING + 1), "nested deeper than the limit of 200 levels"),
    "far too deep": (b"[" * 1_000_000, "nested deeper than the limit of 200 levels"),
    "too large": (b" " * limits.RECORD_BYTES + GOOD, "larger than the limit of 8 MiB"),
    "text": (b'{"x": "many"}', "x is not a number"),
    "ambiguous": (b'{"x": "1,234"}', "x is a number or date that can be read in two ways"),
    "list": (b'{"x": [1]}', "x is a list or an object"),
    "empty": (b"", "not valid JSON"),
    "cut short": (b'{"x": 1,', "not valid JSON"),
    "two objects": (GOOD + b"\n" + GOOD, "not valid JSON"),
    "array": (b"[1, 2]", "not a JSON object"),
    "latin-1": (b'{"x": 1, "c": "\xe9"}', "not UTF-8 text"),
    "half a character": (b'{"x": "\\ud800"}', "not UTF-8 text"),
}


@pytest.mark.parametrize("name", MESSAGES)
def test_a_message_is_read_or_rejected_without_moving_its_neighbours(name):
    message, expected = MESSAGES[name]
    assert rows_of(chunk([GOOD, message, GOOD]), COLUMNS) == [(7, "z"), expected, (7, "z")]


def test_faults_and_text_far_into_a_chunk_keep_their_places():
    values = [b'{"x": %d}' % index for index in range(3500)]
    expected = [(index,) for index in range(3500)]
    values[1500], expected[1500] = b"{", "not valid JSON"
    values[2500], values[2501], expected[2501] = b'{"x": "2500"}', b'{"x": "a"}', "x is not a number"
    assert rows_of(chunk(values), {"x": "number"}) == expected


def test_true_and_one_stay_two_levels():
    values = [b'{"c": 1}', b'{"c": true}', b'{"c": "1"}', b'{"c": 1.0}']
    assert rows_of(chunk(values), {"c": "label"}) == [("1",), ("true",), ("1",), ("1",)]


def test_a_dotted_name_finds_a_nested_field_or_a_flat_one():
    values = [
        b'{"a": {"b": {"c": 1}, "d": 2}}',
        b'{"a.b.c": 3}',
        b'{"a": null, "a.d": 4}',
        b'{"a": {"d": NaN}}',
    ]
    expected = [(1, 2), (3, None), (None, 4), (None, None)]
    assert rows_of(chunk(values), {"a.b.c": "number", "a.d": "number"}) == expected


@given(st.lists(st.lists(st.binary(max_size=4), max_size=5), max_size=5))
def test_gathered_chunks_keep_every_message_and_its_place(polls):
    with patch("pipeline.decoding.messages.GATHERED_MESSAGES", 6):
        chunks = [pickle.loads(pickle.dumps(each, 5)) for each in gathered(map(chunk, polls))]
    expected = [value for each in polls for value in each]
    assert [value for each in chunks for value in each.values] == expected
    assert [each.values[at] for each in chunks for at in range(len(each))] == expected
    offsets = [40 + at for each in polls for at in range(len(each))]
    assert [at for each in chunks for _, run in each.origin.runs for at in run] == offsets
    assert all(len(each) >= 6 for each in chunks[:-1])


def test_a_record_is_shown_with_its_position():
    (record,) = chunk([GOOD, b"\xff!"]).records([1])
    assert (record.position, record.text) == ("orders[2] offset 41", "\\xff!")


@given(
    names=st.lists(st.text('ab."\\ é', min_size=1, max_size=3), min_size=2, max_size=2, unique=True),
    rows=st.lists(
        st.tuples(st.none() | st.floats(allow_nan=False), st.text('{}"\\\né'), st.binary(), st.booleans())
    ),
)
def test_rows_survive_any_garbage_between_them(names, rows):
    values = []
    for x, text, garbage, indented in rows:
        document = {names[0]: x, names[1]: f"<{text}>"}
        values += [json.dumps(document, indent=indented or None).encode(), garbage]
    found = rows_of(chunk(values), dict(zip(names, ["number", "label"], strict=True)))
    assert found[::2] == [(x, f"<{text}>") for x, text, _, _ in rows]


@given(st.text("0123456789-+.,/:eE%$() TZjanpm²٣", max_size=24) | st.text())
def test_any_string_in_a_number_field_gives_a_number_or_a_reason(text):
    first, last = rows_of(chunk([json.dumps({"x": text}).encode(), GOOD]), COLUMNS)
    assert last == (7, "z")
    assert isinstance(first, tuple) or first.startswith("x is ")
