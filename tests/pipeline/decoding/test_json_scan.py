"""The compiled scan, against Python's own parsers. It may leave a record to them, but never disagree."""

import json
import random
from decimal import Decimal

import numba
import numpy as np
import pytest

from ogam_core.data.columns import as_labels
from pipeline.decoding import json_columns, json_scan
from pipeline.decoding.json_scan import scan
from tests.pipeline.decoding.test_messages import MESSAGES

COLUMNS = {"c": "label", "x": "number", "xé": "number"}
NUMBERS = ["0", "-0", "7", "-12.50", "1e3", "2.5E-3", "1E+2", "0.1234567890123456789012", "1e400", "1e-400"]
TEXTS = ['""', '"a"', '"1"', '"é"', r'"\u00e9"', r'"a\n\"\\"', r'"\ud83d\ude00"', r'"\ud83d"', '"}"', '"1.5"']
KEYS = ['"x"', '"c"', '"xé"', '"xx"', '""', r'"\u0078"', '"other"']
DAMAGE = [*b'{}[]",:.-+eE01\\u \t\n\0\x1f\x7f\xff\xc3tn']


def document(rng, depth=0):
    def space():
        return rng.choice(["", "", "", " ", "\r\n\t"])

    kind = rng.random() if depth else 0
    if kind > 0.2 or depth > 3:
        return space() + rng.choice([*NUMBERS, *NUMBERS[:7], *TEXTS, "true", "false", "null"]) + space()
    values = [document(rng, depth + 1) for _ in range(rng.randrange(4))]
    if kind > 0.1:
        return f"[{space()}{','.join(values)}]"
    pairs = (f"{space()}{rng.choice(KEYS)}{space()}:{value}" for value in values)
    return f"{space()}{{{','.join(pairs)}{space()}}}{space()}"


def damaged(rng, record):
    at = rng.randrange(len(record))
    return record[:at] + bytes(rng.choices(DAMAGE, k=rng.randrange(2))) + record[at + rng.randrange(3) :]


def outcomes(records, fewest, monkeypatch):
    monkeypatch.setattr(json_columns, "FEWEST_SCANNED", fewest)
    decoded = json_columns.decode_json(records, COLUMNS)
    labels = as_labels(decoded.columns["c"])
    numbers = (np.nan_to_num(decoded.columns[name], nan=-99.0).tolist() for name in ("x", "xé"))
    rows = zip(labels.codes.tolist(), *numbers, strict=True)
    return [
        (record, decoded.faults.get(at) or ([*labels.names, None][code], *values))
        for at, (record, (code, *values)) in enumerate(zip(records, rows, strict=True))
    ]


@pytest.fixture
def bounds_checked(monkeypatch):
    """Compile the scan's loops again, so that a read or write beyond an array raises IndexError."""
    for name, loop in list(vars(json_scan).items()):
        if isinstance(loop, numba.core.dispatcher.Dispatcher):
            monkeypatch.setattr(
                json_scan, name, numba.njit(boundscheck=True, error_model="numpy")(loop.py_func)
            )
    with pytest.raises(IndexError):
        json_scan._byte(np.zeros(1, np.uint8), 1)


def test_whole_and_damaged_records_are_read_as_without_the_scan(monkeypatch, bounds_checked):
    rng = random.Random(0)
    whole = [document(rng).encode() for _ in range(10_000)]
    records = [*whole, *(damaged(rng, each) for each in 4 * whole), *(each for each, _ in MESSAGES.values())]
    rng.shuffle(records)
    assert outcomes(records, 0, monkeypatch) == outcomes(records, np.inf, monkeypatch)
    assert 0.2 < len(scan(records, COLUMNS).left) / len(records) < 0.8
    for record in records[:5000]:  # alone, so that a step past a record's end is one past the array's
        scan([record], COLUMNS)


def test_ordinary_records_are_not_left():
    record = {"id": 10**30, "x": -1.5, "c": 'a"é', "more": {"x": [1, {"c": None}, [], {}]}, "xé": True}
    records = [json.dumps(record, indent=each, ensure_ascii=False).encode() for each in (None, 2)]
    found = scan([*records, b'{"x":null,"c":3}', b"{}"], COLUMNS)
    assert not len(found.left)
    np.testing.assert_equal(found.numbers, {"x": [-1.5, -1.5, np.nan, np.nan], "xé": [1, 1, np.nan, np.nan]})
    np.testing.assert_equal(found.labels["c"], ([0, 0, 1, -1], ['"a\\"é"'.encode(), b"3"]))


def test_halves_of_a_record_are_not_joined():
    assert scan([b'{"x":', b"1}", b'{"c":"a', b'"}', b'{"x":1}\0'], COLUMNS).left.tolist() == [0, 1, 2, 3, 4]


def test_many_levels_keep_their_own_codes():
    values = np.random.default_rng(0).integers(3000, size=5000)
    codes, texts = scan([b'{"c":%d}' % each for each in values], COLUMNS).labels["c"]
    assert [int(texts[code]) for code in codes] == values.tolist()
    assert len(texts) == len(set(values))


@pytest.mark.parametrize(
    ("write", "most_left"),
    [
        (repr, 0.01),
        ("{:.6f}".format, 0.01),
        ("{:.17e}".format, 0.01),
        (lambda x: f"{(Decimal(x) + Decimal(np.nextafter(x, 0))) / 2:.17e}", 0.05),  # close to a tie
        (lambda x: str(2**53 + int(abs(x) * 1e9)), 0.5),  # the odd ones are ties
    ],
)
def test_numbers_are_rounded_as_python_rounds_them(write, most_left):
    rng = np.random.default_rng(0)
    texts = list(map(write, (rng.normal(size=20_000) * 10.0 ** rng.integers(-2, 9, 20_000)).tolist()))
    found = scan([b'{"x":%s}' % each.encode() for each in texts], COLUMNS)
    assert len(found.left) < most_left * len(texts)
    assert np.array_equal(
        np.delete(found.numbers["x"], found.left), np.delete([*map(float, texts)], found.left)
    )
