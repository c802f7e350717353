"""Makes the frozen values, with R.

python -m tests.oracles.frozen.make mgcv                writes mgcv.json; made with mgcv 1.8-41
python -m tests.oracles.frozen.make authors CHECKOUT    writes authors.json, in a few minutes

CHECKOUT is a clone of github.com/anneyang0060/OGAM; the values come from the functions of its commit 57057ef.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from tests.oracles.frozen.inputs import CASES, points, rows_for, rows_for_authors

HERE = Path(__file__).parent
TERMS = "y ~ s(x1, bs='cr', k=20) + s(x2, bs='cr', k=20) + z + shop"


def through_r(script, arguments, *tables):
    """Runs the script on the arguments, a file for each table, and the file that it is to write."""
    with tempfile.TemporaryDirectory() as scratch:
        *inputs, output = (Path(scratch, f"{n}.csv") for n in range(len(tables) + 1))
        for path, table in zip(inputs, tables, strict=True):
            pd.DataFrame(table).to_csv(path, index=False)
        command = ["Rscript", HERE / script, *arguments, *inputs, output]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        found = pd.read_csv(output).round(6)
    return {
        name: column.tolist() if column.nunique() > 1 else float(column[0]) for name, column in found.items()
    }


def mgcv():
    return {
        family: through_r("mgcv.R", [case.in_r, TERMS + case.offset], rows_for(family), points())
        for family, case in CASES.items()
    }


def authors(checkout):
    return through_r("authors.R", [checkout], rows_for_authors())


if __name__ == "__main__":
    name, *more = sys.argv[1:]
    values = {"mgcv": mgcv, "authors": authors}[name](*more)
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(each)}" for key, each in values.items())
    (HERE / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
