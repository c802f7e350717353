"""Makes stores-VERSION.tar.xz with a checkout of that release: python -m tests.promises.make_stores CHECKOUT

The stores stand for users' own, so they are never made with a later release. Each has read the start of one
fixed stream. The archive also holds those input files, and what the release predicted from each store.
"""

import csv
import gzip
import json
import os
import shutil
import subprocess
import sys
import tempfile
import tomllib
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.processes import OGAM, PATIENCE, LocalBroker

ROWS = 1000
SENT = 4_102_444_800_000  # the year 2100, in milliseconds: a broker would delete old messages
# Levels whose spelling a reader might come to treat differently, and their effects.
SHOPS = {"a": -0.3, "A": 0.3, "01": 0.0, "1.0": 0.15, "TRUE": -0.15, " é b ": 0.0}


@dataclass(frozen=True)
class Case:
    source: str  # a file, a folder, or else a topic's name
    formula: str
    options: str
    needs_x: bool = True  # one row in fifty has none


SMOOTH = "s(x, grid=17) + z + C(shop)"
ONLINE = "--warmup-rows 300 --block-rows 250 --candidates 2"
CASES = {
    "candidates": Case("rows.csv", f"count ~ {SMOOTH} + offset(log(days))", f"--family poisson {ONLINE}"),
    "tables": Case("rows.parquet", f"y ~ {SMOOTH} + C(weekday(time))", f"--method tables {ONLINE}"),
    "warming": Case("rows.csv.gz", f"y ~ {SMOOTH}", "--warmup-rows 1500 --candidates 2 --weights w"),
    "warming-tables": Case("rows.jsonl", f"won ~ {SMOOTH}", "--family binomial --method tables"),
    "half-life": Case("rows", f"won ~ {SMOOTH}", f"--family binomial --half-life 2000 {ONLINE}"),
    "half-life-tables": Case(
        "parts",
        "y ~ s(x, grid=17) + s(hour(time), grid=17) + z + C(shop) + C(part)",
        f"--family gamma --link identity --method tables --half-life 2000 {ONLINE}",
    ),
    "missing-levels": Case(
        "rows.csv",
        f"y ~ {SMOOTH} + C(size) + C(weekday(time))",
        f"--missing level --weights w {ONLINE}",
        needs_x=False,
    ),
    "lines": Case("rows.csv", "y ~ x + z + open", f"--weights w {ONLINE}"),
}
SINCE_0_3_0 = {
    "interaction": Case("rows.jsonl", "y ~ s(x, grid=17) * z + re(shop)", ONLINE),
    "searching": Case(
        "rows.parquet",
        "y ~ s(x, grid=17) + s(z, monotone='increasing') + shop",
        f"--interactions auto --search-rows 2000 --where days>0 {ONLINE}",
    ),
    "delta": Case(
        "rows.delta", f"count ~ {SMOOTH} + offset(log(days))", f"--family negative_binomial {ONLINE}"
    ),
}
RELEASES = {"0.2.0": CASES, "0.3.0": CASES | SINCE_0_3_0}


def archive_of(release):
    return Path(__file__).with_name(f"stores-{release}.tar.xz")


def made_in(release):
    """A store names the files that it has read, so they lie where the name says nothing of a machine."""
    return Path(f"/tmp/ogam-{release}")


def stream(rows):
    """The first rows of one fixed stream."""
    random = np.random.RandomState(2)  # whose draws NumPy promises never to change
    for row in range(rows):
        x, z, shop = round(random.rand(), 3), round(random.randn(), 2), list(SHOPS)[random.randint(6)]
        eta, days = curve(x) + 0.2 * z + SHOPS[shop], random.randint(1, 4)
        yield {
            "y": round(4 + eta + 0.2 * random.randn(), 3),
            "count": int(random.poisson(days * np.exp(1 + eta))),
            "won": int(random.rand() < 1 / (1 + np.exp(-eta))),
            "x": x if row % 50 else None,
            "z": z,
            "shop": shop,
            "size": (1, 2, None)[random.randint(3)],
            "open": ("no", "yes")[random.randint(2)],
            "days": days,
            "w": random.randint(1, 4),
            "time": datetime(2024, 1, 1) + timedelta(hours=random.randint(24 * 7)),
            "part": row // 500,
        }


def curve(x):
    return 0.7 * np.sin(2 * np.pi * x)


def write(path, rows):
    rows = list(rows)
    if ".csv" in path.suffixes:
        with (gzip.open if path.suffix == ".gz" else open)(path, "wt", newline="", encoding="utf-8") as file:
            out = csv.DictWriter(file, list(rows[0]))
            out.writeheader()
            out.writerows(rows)
    elif path.suffix == ".jsonl":
        path.write_text("".join(json.dumps(row, default=str) + "\n" for row in rows))
    elif path.suffix == ".parquet":
        pq.write_table(pa.Table.from_pylist(rows), path, row_group_size=400)
    elif path.suffix == ".delta":  # to which only new rows are added
        from deltalake import DeltaTable, write_deltalake

        held = (
            sum(pq.read_metadata(each).num_rows for each in DeltaTable(path).file_uris())
            if path.exists()
            else 0
        )
        write_deltalake(path, pa.Table.from_pylist(rows[held:]).drop_columns("time"), mode="append")
    else:  # a folder of partitions, to which only new ones are added
        for part in {row["part"] for row in rows}:
            if not (folder := path / f"part={part}").exists():
                folder.mkdir(parents=True)
                table = pa.Table.from_pylist([row for row in rows if row["part"] == part])
                pq.write_table(table.drop_columns("part"), folder / "rows.parquet")


def send(broker, topic, rows):
    """With fixed times, since a store tells its topic from another by one message's time and value."""
    producer = broker.producer(retries=0)
    for index, row in enumerate(rows):
        producer.produce(topic, json.dumps(row, default=str), partition=index % 2, timestamp=SENT + index)
    assert producer.flush(PATIENCE) == 0


def main(checkout):
    def released(*arguments):
        env = {**os.environ, "PYTHONPATH": checkout}
        command = [*OGAM, *map(str, arguments)]
        return subprocess.run(command, cwd=folder, env=env, check=True, stdout=subprocess.PIPE).stdout

    release = tomllib.loads(Path(checkout, "pyproject.toml").read_text())["project"]["version"]
    folder = made_in(release)
    folder.mkdir()
    try:
        new = list(stream(20))
        new[1] |= {"x": 1.5, "z": 9.0}
        new[2] |= {"shop": "unseen"}
        new[3] |= {"shop": None, "z": None}
        write(folder / "new.csv", new)
        with tempfile.TemporaryDirectory() as scratch, LocalBroker(scratch) as broker:
            for name, case in RELEASES[release].items():
                if (source := case.source) == "rows":
                    send(broker, broker.topic(2, source), stream(ROWS))
                    source = broker.url(source)
                else:
                    write(folder / source, stream(ROWS))
                options = ["--until-end", "--checkpoint-seconds", 3600, *case.options.split()]
                released("run", source, "--store", f"{name}.zarr", "--formula", case.formula, *options)
                scores = released("predict", f"{name}.zarr", "new.csv", "--explain")
                (folder / f"{name}.predicted.csv").write_bytes(scores)
        base = str(archive_of(release)).removesuffix(".tar.xz")
        print(shutil.make_archive(base, "xztar", folder, owner="root", group="root"))
    finally:
        shutil.rmtree(folder)


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]))
