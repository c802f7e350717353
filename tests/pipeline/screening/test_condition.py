"""--where: its text, its logic, and how it sorts records."""

import json
import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from pipeline.decoding.messages import MessageChunk, Origin
from pipeline.screening.condition_text import parse_condition, with_columns_renamed
from pipeline.screening.rejections import RowRules, screen

SPEC = Spec("y ~ x")
ORDERS = [
    {"country": "DE", "price": 5, "paid": True, "sent": "2026-03-01T09:30:00", "id": 9007199254740993},
    {"country": "FR", "price": 2e4, "paid": False, "sent": 1772445600000, "id": 9007199254740992},
    {"country": "O'Neil", "price": "7", "unit price": 7, "to": {"city": "Köln"}, "id": "A7"},
    {},
]


def screened(text, records, **rules):
    values = [each if isinstance(each, bytes) else json.dumps(each).encode() for each in records]
    chunk = MessageChunk(values, Origin("t", [(0, range(len(values)))]))
    return screen(chunk, SPEC, True, RowRules(parse_condition(text) if text else None, **rules))


def kept(text, records):
    rows, rejections = screened(text, [each | {"y": at, "x": 1} for at, each in enumerate(records)])
    assert (rejections.counts, rejections.left_out) == ({}, len(records) - len(rows))
    return rows.response.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("country == 'DE' and 0 < price < 1e4", [0]),
        ('country = "FR" OR price = 7', [1, 2]),
        ("(country != 'DE') & ~(price > 10_000)", [2]),
        ("country in ['FR', 'O''Neil',]", [1, 2]),
        ("country not in ('FR')", [0, 2]),
        ("country == ‘DE’", [0]),
        ("country is None", [3]),
        ("paid", [0]),
        ("paid == FALSE", [1]),
        ("price>-1 and price<=+5.", [0]),
        ("price == `unit price`", [2]),
        ("to.city == 'Köln'", [2]),
        ("sent >= '2026-03-02'", [1]),
        ("sent == '2026-03-01 10:30+01:00'", [0]),
        ("hour(sent) == 9", [0]),
        ("id == 9007199254740993", [0]),
        ("id != '7'", [0, 1, 2]),
    ],
)
def test_a_condition_keeps_the_rows_that_it_describes(text, expected):
    assert kept(text, ORDERS) == expected


TESTS = st.sampled_from(
    ["a < 1", "a >= b", "a = b", "b != 2", "g = 'u'", "g not in ('u', 'v')", "a is null", "g is not null"]
)
CONDITIONS = st.recursive(
    TESTS,
    lambda inner: (
        st.builds("not {}".format, inner)
        | st.builds("({})".format, inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from(["and", "or"]), inner)
    ),
    max_leaves=6,
)


@given(CONDITIONS)
def test_precedence_and_missing_values_are_as_in_sql(text):
    table = [(a, b, g) for a in (0, 2, None) for b in (0, 2, None) for g in ("u", "w", None)]
    database = sqlite3.connect(":memory:")
    database.execute("create table t (a, b, g)")
    database.executemany("insert into t values (?, ?, ?)", table)
    expected = [at for (at,) in database.execute(f"select rowid - 1 from t where {text}")]
    database.close()
    assert kept(text, [dict(zip("abg", row, strict=True)) for row in table]) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "no function __import__"),
        ("price * 2 > 5", "no arithmetic"),
        ("sent > 2026-03-01", "Dates go in quotes"),
        ("price >", "at its end"),
        ("country == 'DE", "Cannot read"),
        ("(price > 1", r"needs `\)`"),
        ("'country' == 'DE'", "two constants"),
        ("country < 'M'", "only numbers and times"),
        ("price == None", "is null"),
        ("x == 'high'", "the model reads x as a number"),
        ("(" * 5000, "nested"),
    ],
)
def test_what_is_not_a_condition_is_refused_with_the_cause(text, message):
    with pytest.raises(InputError, match=message):
        screened(text, [{}])


def test_rows_left_out_are_not_rejects_and_unreadable_ones_are_not_left_out():
    good = {"y": 1, "x": 1, "country": "DE", "price": 1}
    records = [
        good | {"country": "FR", "y": [1]},
        good | {"country": "FR", "x": None},
        good | {"price": None},
        good,
        good | {"price": "dear"},
        good | {"x": None},
        b"{",
    ]
    rows, rejections = screened("country == 'DE' and price > 0", records)
    assert (len(rows), rejections.left_out, rejections.untested) == (1, 3, {"country": 0, "price": 1})
    assert (rejections.records, rejections.indices.tolist()) == (4, [1, 2, 3])
    assert [(why, record.position) for why, record in rejections.letters] == [
        ("price is not a number", "t[0] offset 4"),
        ("x is missing", "t[0] offset 5"),
        ("not valid JSON", "t[0] offset 6"),
    ]


def test_a_former_name_is_read_only_where_the_new_one_is_missing():
    records = [{"y": 1, "old": 2, "was": "a"}, {"y": 2, "x": 3, "old": "junk", "g": "a"}, {"y": 3, "g": "a"}]
    rows, rejections = screened("g == 'a'", records, former_names={"x": ["old"], "g": ["was"]})
    assert (rows.covariates[0].tolist(), rejections.counts) == ([2, 3], {"x is missing": 1})


def test_renaming_leaves_text_and_functions_alone():
    renamed = with_columns_renamed("hour(hour) > 1 and g == 'hour'", {"hour": "sent at", "g": "in"})
    assert renamed == "hour(`sent at`) > 1 and `in` == 'hour'"
