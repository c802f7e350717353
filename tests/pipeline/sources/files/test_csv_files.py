"""CSV as people save it gives the clean file's values, or a message that names the cause."""

import bz2
import csv
import gzip
import io
import lzma
import re
from datetime import UTC, datetime

import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core.errors import InputError
from pipeline.decoding import limits
from pipeline.sources.files.formats import text_stream
from pipeline.sources.files.formats.csv_chunks import CsvChunk
from pipeline.sources.files.options import FileOptions
from tests.pipeline.sources.files.reading import read

COLUMNS = {"unit_price": "number", "city": "label", "sold": "number"}
CLEAN = "id,unit_price,city,sold\n1,1234.5,Zürich,1\n2,-0.25,New York,0\n3,7,Oslo,1\n"
ROWS = [(1234.5, "Zürich", 1), (-0.25, "New York", 0), (7, "Oslo", 1)]
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")
X = {"x": "number"}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "data.csv"

    def rows(content, columns=COLUMNS, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, columns, **options)[0]

    return rows


@pytest.fixture
def column(rows):
    def column(values, delimiter=",", **options):
        text = f"id{delimiter}x\n" + "".join(f'a{delimiter}"{value}"\n' for value in values)
        return [row if isinstance(row, str) else row[0] for row in rows(text, X, **options)]

    return column


SAVED = {
    "clean": CLEAN,
    "no last newline": CLEAN[:-1],
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode(), 1),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
    "lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "windows": SEMICOLONS.encode("cp1252"),
    "windows after utf-8": CLEAN.encode().replace(b"3,7", b"\xe9,7"),
    "r's table": '"unit_price" "city" "sold"\n'
    '"a" 1234.5 "Zürich" 1\n"b" -0.25 "New York" 0\n"c" 7 "Oslo" 1\n',
    "r's table without quotes": ("unit_price,city,sold\n" + BODY).replace(",", "\t"),
    "r's table with an empty last column": "unit_price,city,sold,note\n"
    + re.sub(r"(?m)^(\d)(.*)", r'"\1"\2,', BODY),
    "backslashes": re.sub(r"(?m)^\d,", lambda _: r'"said \"a\", 27\"",', CLEAN),
    "backslashes over two lines": CLEAN.replace("2,-", '"a \\"\nb",-'),
    "backslash before a delimiter": CLEAN.replace("2,-", "a\\,b,-"),
    "backslash that ends a field": CLEAN.replace("2,-", '"C:\\",-').replace("3,7", '"D:\\",7'),
    "two stray quotes": CLEAN.replace("1,1234", '"Best,1234').replace("3,7", '27",7'),
    "semicolons": SEMICOLONS,
    "pipes": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace("New York", '"New York"').replace(",", " "),
    "lined up": 'id unit_price city sold\n 1 1234.5 Zürich  1\n 2  -0.25 "New York" 0\n 3      7 Oslo  1\n',
    "excel's hint": "sep=;\n" + SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "german thousands": SEMICOLONS.replace(".", ",").replace("1234", "1.234"),
    "french thousands": SEMICOLONS.replace(".", ",").replace("1234", "1\u202f234"),
    "swiss thousands": SEMICOLONS.replace("1234", "1'234"),
    "english thousands": CLEAN.replace("1234.5", '"1,234.50"'),
    "money": CLEAN.replace("1234.5", '"$1,234.50"').replace("-0.25", "($0.25)"),
    "other minus signs": CLEAN.replace("-0.25", "−0.25"),
    "trailing minus": CLEAN.replace("-0.25", "0.25-"),
    "percent": CLEAN.replace("-0.25", "-25%"),
    "decomposed accents, no-break spaces": CLEAN.replace("ü", "u\u0308").replace(" ", "\xa0"),
    "full width": CLEAN.replace("1234.5", "１２３４．５"),
    "header's case and spaces": "ID, Unit Price ,CITY,Sold\n" + BODY,
    "header on two lines": 'id,"unit\nprice",city,sold\n' + BODY,
    "title": "Sales, by city\nPrinted 2024-01-02\n\n" + CLEAN,
    "title padded by a spreadsheet": "Sales;;;\n;;;\n" + SEMICOLONS,
    "blank rows": f'\n{HEADER}\n\n,,,\n{BODY}  \n"","","",""\n\n',
    "padded": CLEAN.replace(",", " , "),
    "padded and quoted": CLEAN.replace("New York", '"New York"').replace(",", ", "),
    "delimiter ends every line": CLEAN.replace("\n", ",\n"),
    "delimiter ends the rows": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter ends the header": HEADER + ",\n" + BODY,
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "true and false": CLEAN.replace(",1\n", ",TRUE\n").replace(",0\n", ",F\n"),
    "newline in a field": CLEAN.replace("2,-", '"two\n\n""lines""",-'),
    "stray quote": CLEAN.replace("2,-", '5" pipe,-'),
    "code page in an unused column": CLEAN.encode().replace(b"2,-", b"\xe9,-"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_gives_the_clean_values_however_it_was_saved(rows, name):
    assert rows(SAVED[name]) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.replace("unit_price", "unit_prize"), "Did you mean 'unit_prize'"),
        ("Sales\n" + SEMICOLONS.replace("city", "town"), "The choices are: id, unit_price, town, sold"),
        (CLEAN.replace("id", "city"), "more than one column 'city'"),
        (CLEAN.replace("Zürich", "Омск").encode("cp1251"), "'city'.*not UTF-8.*--encoding"),
        (gzip.compress(CLEAN.encode())[:-12], "damaged or cut short"),
        (pa.compress(CLEAN.encode(), "zstd", asbytes=True)[:-5], "damaged or cut short"),
        ("unit_price\tcity\tsold\n" + "".join(f"{n}\t5\t6\t\n" for n in (1, 2, 3)), "row name"),
        ("unit_price\tcity\tsold\n" + "".join(f"{n}.5\t5\t6\t7\n" for n in (1, 2, 3)), "but 4 fields"),
        (b"PK\x03\x04\x14\x00\x06\x00", "Excel workbook"),
        (b"\x89PNG\0\0\0\x0dIHDR" + bytes(range(14, 256)), "binary data"),
        ("unit_price,city,sold\n" + BODY, "3 names in its header but 4 fields"),
        (CLEAN + "x" * (limits.RECORD_BYTES + 1), "longer than the limit of 8 MiB"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_a_file_that_cannot_be_read_is_refused_with_the_cause(rows, content, message):
    with pytest.raises(InputError, match=message):
        rows(content)


@pytest.mark.parametrize("names", [["1", "2", "3"], ["4", "17", "9"], ["Fiat", "Volvo", "Saab"], ["7"]])
@pytest.mark.parametrize("quote", ["", '"'])
@pytest.mark.parametrize("delimiter", [",", ";", "\t", " "])
@pytest.mark.parametrize("first", ["y", "day"])
def test_row_names_beside_an_empty_last_column_are_read_or_named(
    rows, caplog, names, quote, delimiter, first
):
    header = [quote + each + quote for each in (first, "x", "note")]
    table = [header, *([quote + name + quote, "5", "6", ""] for name in names)]
    try:
        found = rows("".join(delimiter.join(each) + "\n" for each in table), {first: "number", "x": "number"})
    except InputError as error:
        assert "row name" in str(error)  # noqa: PT017
        return
    assert found == [(5, 6)] * len(names) or "R's row names" in caplog.text
    assert all("row name" in each for each in found if isinstance(each, str))


@pytest.mark.parametrize("values", [["0.5", "1.5", "2.5"], ["a", "b", "a"]])
def test_a_spare_delimiter_is_no_cause_for_a_warning_after_values_that_are_no_row_names(rows, caplog, values):
    assert rows("c,x\n" + "".join(f"{each},1,\n" for each in values), X) == [(1,)] * 3
    assert not caplog.text


def test_a_code_page_is_read_when_named_or_shown_by_the_formula(rows):
    assert rows(CLEAN.encode("cp1252"), encoding="windows-1252") == ROWS
    assert rows("x,город\n1,Омск\n".encode("cp1251"), {"город": "label"}, encoding="cp1251") == [("Омск",)]
    assert rows("x,Größe\n1,groß\n".encode("cp1252"), {"größe": "label"}) == [("groß",)]


@pytest.mark.parametrize(
    ("values", "delimiter", "option", "readings"),
    [
        (["1,234", "56"], ",", "decimal", {".": [1234, 56], ",": [1.234, 56]}),
        (["1.234", "56"], ";", "decimal", {".": [1.234, 56], ",": [1234, 56]}),
        (["01/02/1970"], ",", "date_order", {"dmy": [31 * 86400], "mdy": [86400]}),
    ],
)
def test_an_ambiguous_value_stops_the_run_until_an_option_settles_it(
    column, values, delimiter, option, readings
):
    with pytest.raises(InputError, match=f"row 1, column 'x'.*{values[0]}.*--{option.replace('_', '-')}"):
        column(values, delimiter)
    for choice, expected in readings.items():
        assert column(values, delimiter, **{option: choice}) == expected


def test_other_values_settle_an_ambiguous_one(rows, column):
    assert column(["1,234", "1,234,567", "12,34,567"]) == [1234, 1234567, 1234567]
    assert column(["1,234", "0,125"]) == [1.234, 0.125]
    assert column(["01/02/1970", "13/01/1970"]) == [31 * 86400, 12 * 86400]
    assert column(["01/02/1970", "01/13/1970"]) == [86400, 12 * 86400]
    assert rows("x\tz\n1.234\t0,5\n", X) == [(1234,)]


def test_stray_evidence_does_not_turn_decimals_into_thousands(rows, column):
    decimals = [f"1.{each}" for each in range(101, 150)]
    assert column([*decimals, "1,5"])[:-1] == [float(each) for each in decimals]
    assert rows("x\thost\n1.234\t192.168.100.200\n", X) == [(1.234,)]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-25T14:30:00",
        "2024-03-25 14:30",
        "2024-03-25T16:30:00+02:00",
        "2024-03-25 14:30:00 UTC",
        "2024/3/25 14:30",
        "25.03.2024 14:30:00",
        "25/03/24 14:30",
        "3/25/2024 2:30 PM",
        "25-Mar-2024 14:30",
        "March 25th, 2024 2:30pm",
        "Mon, 25 Mar 2024 09:30:00 -0500",
    ],
)
def test_a_time_becomes_seconds_since_1970(column, text):
    assert column([text]) == [datetime(2024, 3, 25, 14, 30, tzinfo=UTC).timestamp()]


def test_a_value_of_another_sort_than_its_column_is_rejected(column):
    assert column(["2.5", "3.5", "4.5", "5", "2024-05-01", "no"])[4:] == ["x is not a number"] * 2
    assert column(["1970-01-02", "1970-01-03", "45292"]) == [86400, 172800, "x is not a date"]
    assert column(["0.5", "0.25", "1,5", "1_0", "2²"])[2:] == ["x is not a number"] * 3


def test_missing_values_are_told_from_text(rows, column):
    assert column(["", "NA", "n/a", "#N/A", "null", "None", "-", "?", "oops"]) == [None] * 8 + [
        "x is not a number"
    ]
    text, labels = "x,c\n1,NA\n-999.0,None\n3,\n", {"x": "number", "c": "label"}
    assert rows(text, labels) == [(1, None), (-999, "None"), (3, None)]
    assert rows(text, labels, na=["-999"]) == [(1, "NA"), (None, "None"), (3, None)]


def test_missing_times_do_not_disturb_the_others(column):
    assert column(["1970-01-02", "NA", "", "1970-01-03"]) == [86400, None, None, 172800]


def test_a_level_has_one_spelling(rows):
    assert rows('c;x\n1;0,5\n1.0;1\n"1";1\n1,0;1\n01;1\n', {"c": "label"}) == [("1",)] * 4 + [("01",)]
    assert rows('c,x\n"1,2",1\n', {"c": "label"}) == [("1,2",)]


@pytest.mark.parametrize(("delimiter", "late"), [(",", "2.5"), (";", "2,5")])
def test_a_column_may_look_whole_for_100_000_rows(rows, delimiter, late):
    found = rows(f"x{delimiter}y\n" + f"2{delimiter}0\n" * 100_000 + f"{late}{delimiter}0\n", X)
    assert found == [(2,)] * 100_000 + [(2.5,)]


def test_a_single_column_keeps_its_decimal_commas(rows):
    assert rows("x\n1,5\n2,25\n", X) == [(1.5,), (2.25,)]


def test_a_damaged_row_costs_only_itself(rows):
    found = rows('x,c\n1,a\n"2,b\n3,c\n4\n5,e,e\n6,"f"\n7,g\n', {"x": "number", "c": "label"})
    fewer, more = "has fewer fields than the header", "has more fields than the header"
    assert found == [(1, "a"), fewer, (3, "c"), fewer, more, (6, "f"), (7, "g")]


def test_only_odd_rows_are_parsed_one_by_one(rows, monkeypatch):
    parsed, fields_of = [], CsvChunk._fields_of
    monkeypatch.setattr(CsvChunk, "_fields_of", lambda *given: parsed.append(given[1]) or fields_of(*given))
    odd, usual = [b"1", b'2,"a \\"b\\""', b"3,\x81", b'4,5",6"'], b'0.5,"a,\nb"\n' * 500
    found = rows(
        b"x,c\n" + usual * 3 + b"".join(each + b"\n" + usual for each in odd), {"x": "number", "c": "label"}
    )
    assert parsed == odd
    assert found.count((0.5, "a,\nb")) == len(found) - 4 == 3500
    assert found[2001] == (2, 'a "b"')


def test_lines_between_quotes_are_rows_only_if_they_look_like_rows(rows, caplog):
    assert rows('x,c\n1,"Dear Sir,\nyes, please"\n2,b\n', X) == [(1,), (2,)]
    assert not caplog.text
    stray = 'x,c\n1,"Best\n2,b\n3,27"\n'
    assert rows(stray, X) == rows(stray, X, quoting="none") == [(1,), (2,), (3,)]
    assert "--quoting standard" in caplog.text
    assert rows(stray, X, quoting="standard") == [(1,)]
    assert rows('x,c\nyes,"Best\nno,27"\n', X) == [(1,)]
    assert "--quoting none" in caplog.text


def test_an_assumed_encoding_is_named_once(rows, caplog):
    rows(CLEAN.encode("cp1252"))
    assert [("cp1252" in each, "'Zürich'" in each) for each in caplog.messages] == [(True, True)]


def test_a_last_row_of_totals_is_not_data(rows):
    assert rows(CLEAN + "Total,1241.25,all,2\n") == [*ROWS, "a row of totals"]
    assert rows("c,x\nTotal,1\nShell,2\nTotal,3\n", X) == [(1,), (2,), (3,)]


@pytest.mark.parametrize("options", [{"encoding": "klingon"}, {"delimiter": "ab"}, {"date_order": "ymd"}])
def test_a_wrong_option_is_named(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        FileOptions(**options)


@given(
    table=st.lists(st.tuples(st.floats(allow_nan=False), st.text('ab,;"\n é', max_size=6)), min_size=1),
    delimiter=st.sampled_from(",;\t"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    block=st.integers(1, 9),
    piece=st.integers(16, 64),
)
def test_whatever_python_writes_is_read_back_wherever_it_is_cut(
    rows, table, delimiter, quoting, block, piece
):
    table = [(x, f"<{text}>") for x, text in table]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([("x", "c"), *table])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text_stream, "PIECE_BYTES", piece)
        assert rows(text.getvalue(), {"x": "number", "c": "label"}, block=block, decimal=".") == table


@given(st.binary(max_size=30) | st.text('1.,;"\0 e-', max_size=12).map(str.encode))
def test_a_garbage_line_does_not_disturb_its_neighbours(rows, garbage):
    line = garbage.replace(b"\n", b"").replace(b"\r", b"")
    found = rows(b"x,y\n0.5,1\n0.25,1\n" + line + b"\n0.75,1\n", X)
    assert [*found[:2], found[-1]] == [(0.5,), (0.25,), (0.75,)]
    assert len(found) <= 4
