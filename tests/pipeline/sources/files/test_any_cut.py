"""A random table, cut at random into files, formats and runs, is one model."""

import io
import json
import uuid
from decimal import Decimal
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from starlette.testclient import TestClient

import ogam
from pipeline.predict.following import Follower
from pipeline.predict.http.counters import SharedCounters
from pipeline.predict.http.routes import make_app
from pipeline.store import read_status
from tests.pipeline.sources.files.reading import save
from tests.pipeline.stores import command

FORMULA = "y ~ s(x) + t + C(g) + C(shop)"
FORMATS = ["csv", "csv.gz", "tsv", "jsonl", "json", "parquet", "feather"]
# For each kind of level, its values as two programs would hold them.
LEVELS = [
    ([Decimal("0.50"), Decimal("1.00"), Decimal("100000.00")], ["0.5", "1", "1e+05"]),
    (np.float32([0.1, 0.2, 0.3]), [0.1, 0.2, 0.3]),
    (pd.to_datetime(["2024-01-01", "2024-02-01", "2024-03-01"]), ["2024-01-01", "2024-02-01", "2024-03-01"]),
    ([uuid.UUID(int=2**127 + n).bytes for n in range(3)], [str(uuid.UUID(int=2**127 + n)) for n in range(3)]),
    (["Köln".encode(), b'a, "b"', b"two\nlines"], ["Köln", 'a, "b"', "two\nlines"]),
]


def draw(random, rows):
    x, g, days = (
        random.uniform(0, 3, rows).round(3),
        random.integers(3, size=rows),
        random.integers(999, size=rows),
    )
    table = pd.DataFrame(
        {"id": range(rows), "x": x, "t": pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D")}
    )
    table = table.assign(g=g, shop=random.choice(["north", "south"], rows))
    table["y"] = (np.sin(2 * x) + g + days / 500 + random.normal(0, 0.2, rows)).round(2)
    # The last row is a source by itself, and a run with no usable row is an error.
    return table.assign(x=table.x.mask((random.random(rows) < 0.05) & (table.id < rows - 1)))


def written(table, levels, suffix, unit=None):
    """The table as a program that writes this format would hold it."""
    values = levels[suffix not in ("parquet", "feather")]
    table = table.assign(g=pd.Series(values).take(table.g).to_numpy(), x=table.x.fillna(-999))
    return table.assign(t=table.t.astype(f"datetime64[{unit}]").astype("int64")) if unit else table


def scatter(random, table, levels, folder):
    """Cut the rows into sources: files, partitioned folders and Delta tables, some of a single row."""
    cuts = [
        0,
        *sorted(random.choice(range(120, len(table) - 2), 6, replace=False)),
        len(table) - 1,
        len(table),
    ]
    for index, (start, stop) in enumerate(pairwise(cuts)):
        suffix, way = random.choice(FORMATS), random.choice(["file", "file", "folder", "delta"])
        unit = random.choice([None, "ms", "us"]) if index else None
        rows, path = written(table[start:stop], levels, suffix, unit), folder / f"{index}"
        if way == "delta":
            write_deltalake(path, rows.reset_index(drop=True), partition_by=["shop"])
        elif way == "folder":
            for shop, part in rows.groupby("shop"):
                save(part.drop(columns="shop"), path / f"shop={shop}" / f"part-0.{suffix}")
        else:
            path = save(rows, path.with_suffix(f".{suffix}"))
        yield path


@pytest.mark.parametrize("seed", range(5))
def test_any_cut_is_learned_exactly_and_predicts_alike_everywhere(tmp_path, seed):
    random, store, levels = np.random.default_rng(seed), tmp_path / "store", LEVELS[seed % len(LEVELS)]
    table = draw(random, random.integers(300, 900))
    sources, done = list(scatter(random, table, levels, tmp_path)), 0
    flags = ["--formula", FORMULA, "--na", "-999"]
    while done < len(sources):
        done += random.integers(1, 4)
        # Each run is also given some of what earlier ones read, and only the first is given the flags.
        given = sources[0 if flags else random.integers(max(done - 3, 0) + 1) : done]
        command("run", *given, "--store", store, "--block-rows", random.integers(50, 500), *flags)
        flags = []
    status = read_status(str(store))
    assert (status["rows"], status["rejected"]) == (table.x.count(), table.x.isna().sum())

    frame = written(table, levels, "parquet").assign(x=table.x)
    expected = ogam.load(store).predict(frame)
    whole = ogam.OnlineGAM(FORMULA).fit(frame.dropna())
    assert expected == pytest.approx(whole.predict(frame), abs=0.02, nan_ok=True)
    assert np.nanstd(expected - table.y) < 0.25
    same = pytest.approx(expected, abs=1e-9, nan_ok=True)
    for suffix in FORMATS:
        path = save(written(table, levels, suffix, random.choice([None, "ms"])), tmp_path / f"all.{suffix}")
        assert pd.read_csv(io.StringIO(command("predict", store, path))).prediction.to_numpy() == same
    rows = [json.loads(line) for line in (tmp_path / "all.jsonl").read_text().splitlines()]
    client = TestClient(make_app(Follower(str(store)), 10**7, SharedCounters.of(1)))
    assert np.array(client.post("/predict", json=rows).json()["prediction"], float) == same
    some = [*range(5), table.x.isna().argmax()]
    singly = [client.post("/predict", json=rows[at] | {"t": table.t[at].value // 1000}).json() for at in some]
    found = np.array([each["prediction"][0] for each in singly], float)
    assert found == pytest.approx(expected[some], abs=1e-9, nan_ok=True)
