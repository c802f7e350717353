"""How often held-out responses fall outside the 90 % range: python -m benchmarks.ranges FOLDER

FOLDER holds NAME.csv.gz for each set, and interactions.json with its family and formula. Rows are shuffled,
and every fifth is held out.
"""

import argparse
import io
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.processes import ogam
from benchmarks.reproduce.page import table
from ogam_core import OnlineGAM

SETS = ("bikes", "houses", "diamonds", "wages")
BEYOND, INSIDE = (0.035, 0.065), (0.80, 0.97)


def by_fit(case: dict, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    model = OnlineGAM(case["formula"], case["family"]).fit(train)
    return np.column_stack([model.predict(test), model.predict_quantiles(test, [0.05, 0.95])])


def by_run(case: dict, train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"), index=False)
        test.to_csv(Path(folder, "test.csv"), index=False)
        model = ("--formula", case["formula"], "--family", case["family"])
        ogam("run", "train.csv", "--store", "store", *model, cwd=folder, check=True)
        scores = ogam("predict", "store", "test.csv", "--quantiles", "0.05,0.95", cwd=folder, check=True)
    return pd.read_csv(io.StringIO(scores.stdout))[["prediction", "q0.05", "q0.95"]].to_numpy()


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ranges", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cases, lines = json.loads((options.folder / "interactions.json").read_text()), []
    for name in SETS:
        case, rows = cases[name], pd.read_csv(options.folder / f"{name}.csv.gz")
        rows, is_held = rows.sample(frac=1, random_state=options.seed), np.arange(len(rows)) % 5 == 4
        y = rows[is_held][case["formula"].partition("~")[0].strip()].to_numpy()
        for way, work in (("`fit`", by_fit), ("`ogam run`", by_run)):
            mean, lower, upper = work(case, rows[~is_held], rows[is_held]).T
            beyond, is_inside = (np.mean(y < lower), np.mean(y > upper)), (lower <= y) & (y <= upper)
            fifths = [is_inside[each].mean() for each in np.array_split(np.argsort(mean), 5)]
            # A count's quantile is a whole number, so fewer may lie strictly beyond it.
            least = 0 if "poisson" in case["family"] else BEYOND[0]
            holds = least <= min(beyond) and max(beyond) <= BEYOND[1]
            holds = holds and INSIDE[0] <= min(fifths) and max(fifths) <= INSIDE[1]
            shown = (*(f"{each:.1%}" for each in beyond), f"{min(fifths):.1%} to {max(fifths):.1%}")
            lines.append([name, way, *shown, "yes" if holds else "no"])
    print(table(["Data", "", "Below", "Above", "Inside, by fifth of the predictions", "Holds"], lines))
    return any(line[-1] == "no" for line in lines)


if __name__ == "__main__":
    sys.exit(main())
