"""One table gives the same predictions in every container and file format, however it is split.

Within the warm-up they agree to rounding. After it, blocks are absorbed one at a time, so the predictions
agree to `TOLERANCE`.
"""

import functools
import io
import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ogam
from tests.pipeline.stores import command, run

ROWS, NOISE, ZONE = 900, 0.3, "Europe/Berlin"
# The root mean square difference after the warm-up, as a share of the noise's standard deviation.
TOLERANCE = 0.1
MODEL = {
    "formula": "y ~ s(x) + s(hour(t)) + t + paid + town + C(version) + re(shop:member) + log(n + 1)",
    "missing": "level",
    "timezone": ZONE,
}
WARMUPS = [
    pytest.param(5000, id="within the warm-up"),
    pytest.param(300, id="after it", marks=pytest.mark.slow),
]


@functools.cache
def table(seed):
    rng = np.random.default_rng(seed)
    # Six weeks about the day on which the clocks go forward.
    t = pd.Timestamp("2024-03-10", tz="UTC") + pd.to_timedelta(rng.integers(60_000, size=ROWS), "min")
    rows = pd.DataFrame(
        {
            "x": np.where(rng.random(ROWS) < 0.1, np.nan, rng.random(ROWS).round(6)),
            "t": t.tz_convert(ZONE),
            "paid": rng.random(ROWS) < 0.5,
            "town": rng.choice(np.array(["Köln", "New York", "St. Ives", None]), ROWS),
            "version": rng.choice(["1.1", "1.10", "1.20", "2", "02"], ROWS),
            "shop": rng.integers(4, size=ROWS),
            "member": rng.random(ROWS) < 0.5,
            "n": rng.integers(50, size=ROWS),
        }
    )
    effects = np.sin(3 * rows.x).fillna(-1) + np.sin(rows.t.dt.hour / 4) + rows.paid + (rows.town == "Köln")
    effects += (rows.version == "1.10") + rows.shop * rows.member + np.log1p(rows.n)
    return rows.assign(y=(effects + rng.normal(0, NOISE, ROWS)).round(6))


def naive(rows):
    return rows.assign(t=rows.t.dt.tz_localize(None))


def loose(rows):
    """As a program with no types for times, truth values or gaps would hold it."""
    milliseconds = rows.t.dt.as_unit("ms").astype("int64")
    return rows.assign(t=milliseconds).astype({"paid": int, "member": float, "shop": float})


def as_text(rows):
    return rows.astype(str).assign(x=rows.x.astype(object).fillna("?").map(str), town=rows.town)


CONTAINERS = {
    "pandas": lambda rows: rows,
    "pandas, naive": naive,
    "pandas, nullable": lambda rows: rows.convert_dtypes(),
    "pandas, Arrow types": lambda rows: rows.convert_dtypes(dtype_backend="pyarrow"),
    "pandas, categories": lambda rows: rows.astype(dict.fromkeys(["town", "version", "shop"], "category")),
    "pandas, objects": lambda rows: rows.astype(object),
    "pandas, text": as_text,
    "pandas, numbers": loose,
    "Polars": pl.from_pandas,
    "Polars, lazy": lambda rows: pl.from_pandas(naive(rows)).lazy(),
    "Dask": lambda rows: dd.from_pandas(rows, npartitions=2),
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "dict of lists": lambda rows: rows.to_dict("list"),
    "dict of arrays": lambda rows: {name: each.to_numpy() for name, each in naive(rows).items()},
    "list of dicts": lambda rows: rows.to_dict("records"),
    "record array": lambda rows: naive(rows).to_records(index=False),
}


def german(rows, path):
    dates = "%d.%m.%Y %H:%M"
    naive(rows).to_csv(path, index=False, sep=";", decimal=",", date_format=dates, encoding="utf-8-sig")


FORMATS = {
    "zoned.csv": lambda rows, path: rows.to_csv(path, index=False),
    "naive.csv.gz": lambda rows, path: naive(rows).to_csv(path, index=False, na_rep="NA"),
    "numbers.tsv": lambda rows, path: loose(rows).to_csv(path, index=False, sep="\t"),
    "german.csv": german,
    "naive.jsonl": lambda rows, path: naive(rows).to_json(
        path, orient="records", lines=True, date_format="iso"
    ),
    "numbers.jsonl": lambda rows, path: loose(rows).to_json(path, orient="records", lines=True),
    "zoned.parquet": lambda rows, path: rows.to_parquet(path, index=False, row_group_size=100),
    "naive.parquet": lambda rows, path: naive(rows).to_parquet(path, index=False),
    "text.parquet": lambda rows, path: as_text(naive(rows)).to_parquet(path, index=False),
    "naive.feather": lambda rows, path: naive(rows).reset_index(drop=True).to_feather(path),
}


@functools.cache
def expected(seed, warmup_rows):
    return ogam.OnlineGAM(**MODEL, warmup_rows=warmup_rows).partial_fit(table(seed)).predict(table(seed))


def blocks(seed, cuts):
    edges = [0, *sorted(cuts), ROWS]
    return [table(seed)[start:end] for start, end in itertools.pairwise(edges)]


def assert_agrees(found, seed, warmup_rows):
    if warmup_rows > ROWS:
        assert found == pytest.approx(expected(seed, warmup_rows), abs=1e-6)
    else:
        assert np.sqrt(np.mean((found - expected(seed, warmup_rows)) ** 2)) < TOLERANCE * NOISE


def test_the_table_is_learned():
    """Without this, the others could agree on a model that ignores a column."""
    assert np.std(expected(0, 5000) - table(0).y) == pytest.approx(NOISE, rel=0.1)


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_container_is_learned_and_predicted_alike(container):
    rows = CONTAINERS[container](table(0))
    assert_agrees(ogam.OnlineGAM(**MODEL).partial_fit(rows).predict(rows), 0, 5000)


@pytest.mark.parametrize("warmup_rows", WARMUPS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 2),
    cuts=st.sets(st.integers(1, ROWS - 1), min_size=1, max_size=5),
    containers=st.lists(st.sampled_from(list(CONTAINERS)), min_size=7, max_size=7),
)
def test_any_blocks_in_any_containers_give_one_model(warmup_rows, seed, cuts, containers):
    model = ogam.OnlineGAM(**MODEL, warmup_rows=warmup_rows)
    for block, container in zip(blocks(seed, cuts), containers, strict=False):
        model.partial_fit(CONTAINERS[container](block))
    assert_agrees(model.catch_up().predict(CONTAINERS[containers[-1]](table(seed))), seed, warmup_rows)


@pytest.mark.parametrize("warmup_rows", WARMUPS)
@pytest.mark.parametrize("name", FORMATS)
def test_any_files_in_any_format_give_that_model_too(tmp_path, name, warmup_rows):
    rng = np.random.default_rng([list(FORMATS).index(name), warmup_rows])
    (tmp_path / "parts").mkdir()
    for at, block in enumerate(blocks(0, set(rng.integers(1, ROWS, size=3).tolist()))):
        FORMATS[name](block, tmp_path / "parts" / f"{at}.{name}")
    options = {"model": MODEL | {"warmup_rows": warmup_rows}, "block_rows": int(rng.integers(100, 500))}
    assert run(tmp_path / "parts" / "*", tmp_path / "store", **options).rows == ROWS
    found = ogam.load(tmp_path / "store").predict(table(0))
    assert_agrees(found, 0, warmup_rows)
    FORMATS[name](table(0), tmp_path / name)
    written = pd.read_csv(io.StringIO(command("predict", tmp_path / "store", tmp_path / name)))
    assert written.prediction.to_numpy() == pytest.approx(found, abs=1e-6)
