"""`ogam predict`, and the CSV that it writes."""

import csv
import io
import json
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import pipeline
from benchmarks.processes import OGAM, PATIENCE
from ogam_core.data.columns import Labels
from ogam_core.errors import InputError
from pipeline.cli.app import app
from pipeline.predict import files as scoring
from pipeline.predict.csv_output import header_line, row_lines
from tests.pipeline.stores import EFFECTS, writer


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    url = str(tmp_path_factory.mktemp("predict") / "store")
    writer(url, 4)
    return url


def predict(store, *arguments, text=None):
    result = CliRunner().invoke(app, ["predict", store, *map(str, arguments)], text, catch_exceptions=False)
    assert result.exit_code == 0
    return list(csv.DictReader(io.StringIO(result.stdout)))


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_each_row_gets_its_prediction_in_order_with_its_id(store, tmp_path, suffix, monkeypatch):
    monkeypatch.setattr(scoring, "_CHUNK_ROWS", 7)
    frame = pd.DataFrame({"x": np.arange(1, 31) / 32, "group": [*EFFECTS] * 10})
    frame["id"], frame["code"] = 2**60 + frame.index, ["007", "NA", "1.0"] * 10
    path = tmp_path / f"rows.{suffix}"
    if suffix == "jsonl":
        path.write_text("\n".join(map(json.dumps, frame.to_dict("records"))))
    else:
        getattr(frame, f"to_{suffix}")(path, index=False)
    rows = predict(store, path, "--keep", "id,code")
    assert list(rows[0]) == ["id", "code", "prediction"]
    assert [(int(row["id"]), row["code"]) for row in rows] == list(zip(frame.id, frame.code, strict=True))
    found = [float(row["prediction"]) for row in rows]
    assert found == pytest.approx(np.sin(2 * np.pi * frame.x) + frame.group.map(EFFECTS), abs=0.15)
    assert found == pipeline.load(store).predict(frame).tolist()


def test_effects_add_up_and_intervals_widen_with_the_level(store):
    text = "x,group\n0.25,c\n"
    (usual,) = predict(store, "-", "--interval", "--explain", "--keep", "x", text=text)
    (wide,) = predict(store, "-", "--level", "0.999", text=text)
    assert list(usual) == [
        "x",
        "prediction",
        "lower",
        "upper",
        "effect_intercept",
        "effect_x",
        "effect_group",
    ]
    shares = [float(value) for name, value in usual.items() if name.startswith("effect_")]
    assert sum(shares) == pytest.approx(float(usual["prediction"]))
    assert shares == pytest.approx([0, 1, 1], abs=0.15)
    ends = [wide["lower"], usual["lower"], usual["prediction"], usual["upper"], wide["upper"]]
    assert np.all(np.diff([*map(float, ends)]) > 0)


def test_a_file_of_no_rows_gives_a_header(store):
    assert CliRunner().invoke(app, ["predict", store, "-"], "x,group\n").stdout == "prediction\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--keep", "ids"], "Did you mean 'id'"),
        (["--keep", "prediction"], "two columns"),
        (["--level", 95], "0.95"),
    ],
)
def test_a_wrong_option_is_refused(store, arguments, message):
    with pytest.raises(InputError, match=message):
        predict(store, "-", *arguments, text="id,x,group,prediction\n1,0.5,a,0\n")


def test_unusable_rows_get_nan_and_a_warning_and_a_closed_pipe_is_quiet(store, tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,group\n0.5,a\nabc,a\n,\n\n0.5\n0.5,unseen\n" + "0.5,a\n" * 50_000)
    command = [*OGAM, "predict", store, path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        lines = [process.stdout.readline() for _ in range(7)]
        process.stdout.close()
        warnings = process.stderr.read().splitlines()
        assert process.wait(PATIENCE) == 0, warnings
    assert [line == "NaN\n" for line in lines[1:]] == [False, True, True, True, False, False]
    assert len(warnings) == 3
    assert "x is not a number" in warnings[0]
    assert 'rows.csv row 2: x="abc", group="a"' in warnings[0]


def test_text_that_a_spreadsheet_would_run_stays_text(store):
    ids = ["=1+1", "+A1", "-A1", "@SUM(1)", " =1", "a;=1", "-5", "a-b"]
    text = "=id,x,group\n" + "".join(f'"{each}",0.5,a\n' for each in ids)
    found = [row["'=id"] for row in predict(store, "-", "--keep", "=id", text=text)]
    assert found == ["'=1+1", "'+A1", "'-A1", "'@SUM(1)", "' =1", "a;'=1", "-5", "a-b"]


@given(st.lists(st.tuples(st.text('=+@a ,;"\t\r\n'), st.floats())))
def test_written_rows_read_back_with_exact_numbers_and_no_formula(rows):
    texts, numbers = Labels.of(text for text, _ in rows), np.array([number for _, number in rows])
    written = (header_line(["text", "number"]) + row_lines([texts, numbers])).decode()
    found = list(csv.reader(io.StringIO(written, newline="")))[1:]
    assert [text.replace("'", "") for text, _ in found] == [text for text, _ in rows]
    np.testing.assert_array_equal([float(number) for _, number in found], numbers)
    assert not any(text.lstrip().startswith(tuple("=+@")) for text, _ in found)
