"""Makes the fixture of files and of the positions that release 0.2.0 reached in them.

Run it as a script, with that release's folder as its argument. The fixture stands for users' stores.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, write_deltalake

ROWS = 150


def draw(rows, seed):
    random = np.random.default_rng(seed)
    return pd.DataFrame({"y": random.random(rows).round(3), "x": random.random(rows).round(2)})


def write_files():
    """Each case's source, with the formula and flags of its run."""
    turn = np.arange(ROWS) % 3
    typed = {
        "y": draw(ROWS, 0).y,
        "x": pa.array(map(Decimal, ["0.10", "0.35", "1.15"])).take(turn),
        "rate": np.float32([0.1, 0.2, 0.3])[turn],
        "until": pa.array([datetime(2024, 1, 1), datetime(2025, 1, 1), datetime(9999, 12, 31)]).take(turn),
        "code": pa.array([b"ab", b"cd", b"ef"], pa.binary(2)).take(turn // 2),
        "size": pa.array(turn * 1.5).dictionary_encode(),
    }
    pq.write_table(pa.table(typed), "typed.parquet", use_deprecated_int96_timestamps=True, row_group_size=40)
    days = pd.DataFrame({"id": range(30), "day": np.arange(30) // 2, "y": np.arange(30) % 3 // 2})
    days.to_parquet("days", partition_cols=["day"], basename_template="part-{i}.parquet")
    notes = {10: '"Best ever', 20: "\n", 70: 'fits 27"', 80: '"two\nlines"'}
    body = "".join(f"{y},{x},{notes.get(i, 'ok')}\n" for i, (y, x) in enumerate(draw(ROWS, 1).to_numpy()))
    Path("quotes.csv").write_text("y,x,note\n" + body)
    for seed, name in enumerate(["unused.csv", "named.csv"], 2):
        draw(ROWS, seed).assign(city="Köln").to_csv(name, index=False, encoding="cp1252")
    draw(ROWS, 4).to_json("rows.jsonl.gz", orient="records", lines=True)
    for seed in (5, 6):
        for name in ("delta", "compacted"):
            write_deltalake(name, draw(ROWS, seed), mode="append")
    DeltaTable("compacted").optimize.compact()
    DeltaTable("compacted").vacuum(0, dry_run=False, enforce_retention_duration=False)
    return {
        "typed.parquet": ["y ~ x + C(rate) + until + C(code) + size"],
        "days": ["y ~ 1"],
        "named.csv": ["y ~ x + C(city)", "--encoding", "cp1252"],
        **{name: ["y ~ x"] for name in ("quotes.csv", "unused.csv", "rows.jsonl.gz", "delta", "compacted")},
    }


def main(release):
    def ogam(*arguments):
        command = [sys.executable, "-m", "pipeline", *map(str, arguments)]
        return subprocess.check_output(command, env=os.environ | {"PYTHONPATH": release}, text=True)

    fixture = Path(__file__).resolve().with_name("format-1")
    with tempfile.TemporaryDirectory() as files, tempfile.TemporaryDirectory() as stores:
        os.chdir(files)
        found = {}
        for source, flags in write_files().items():
            ogam("run", source, "--store", Path(stores, source), "--formula", *flags)
            status = json.loads(ogam("status", Path(stores, source), "--json"))
            found[source] = {key: status[key] for key in ("formula", "rows", "position")}
        Path("stores.json").write_text(json.dumps(found, indent=1).replace(os.getcwd(), "/FOLDER"))
        print(shutil.make_archive(str(fixture), "xztar", files, owner="root", group="root"))


if __name__ == "__main__":
    main(os.path.abspath(sys.argv[1]))
