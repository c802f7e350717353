"""One real run of a billion distinct rows. It needs 17 GB of disk, so it is measured only when named."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import expit

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, count, duration, megabytes
from benchmarks.speed.growth import FLAT

ONLY_IF_NAMED = True
TERMS = 2
FILE_ROWS, FILES = 100_000_000, 10
ROW_BYTES = 17


def measure(bench: Bench) -> Figures:
    rows, folder = bench.rows(FILE_ROWS), bench.folder / "rows"
    if shutil.disk_usage(bench.folder).free < (needed := ROW_BYTES * FILES * rows):
        raise SystemExit(f"The rows need {megabytes(needed)}. Set TMPDIR to a folder with that much room.")
    folder.mkdir()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        files = list(pool.map(partial(_write, folder, rows), range(FILES)))
    os.sync()
    return {
        "bytes": sum(file.stat().st_size for file in files),
        "runs": [
            {"rows": length, **runs.timed_run(bench.folder, source, length, TERMS)}
            for source, length in ((files[0], rows), (folder, FILES * rows))
        ],
    }


def _write(folder: Path, rows: int, number: int) -> Path:
    """The covariates are not rounded, so that no row comes twice."""
    rng, path = np.random.default_rng([1, number]), folder / f"{number}.parquet"
    schema = pa.schema([*((name, pa.float64()) for name in data.names(TERMS)), ("y", pa.int8())])
    with pq.ParquetWriter(path, schema, use_dictionary=["y"]) as file:
        for start in range(0, rows, data.PIECE_ROWS):
            length = min(data.PIECE_ROWS, rows - start)
            frame = {name: rng.random(length) for name in data.names(TERMS)}
            frame["y"] = (rng.random(length) < expit(data.true_logit(frame))).astype(np.int8)
            file.write_table(pa.table(frame, schema))
    return path


def section(found: Figures) -> Section:
    few, many = found["runs"]
    lines = [
        [
            f"{each['rows']:,}",
            duration(each["seconds"]),
            megabytes(each["peak_bytes"]),
            f"{each['error']:.5f}",
        ]
        for each in (few, many)
    ]
    growth = many["peak_bytes"] / few["peak_bytes"]
    work = f"Memory from {count(few['rows'])} to {many['rows']:,} rows"
    return Section(
        "A billion rows",
        [
            prose(f"""Distinct rows of {TERMS} terms, in {found["bytes"] / 1e9:.1f} GB of Parquet. Only
                `make bench ARGS="--only billion"` runs this."""),
            table(["Rows", "`ogam run`", "Peak", "Error"], lines),
        ],
        [Target(work, f"×{growth:.2f}", f"×{FLAT}", growth <= FLAT)],
    )
