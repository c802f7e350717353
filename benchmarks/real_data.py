"""Held-out deviance on real data, beside the peers'. Run: python -m benchmarks.real_data CASES.json

The file gives, for each NAME.csv.gz in its folder, a `formula`, a `family`, any `options` of `ogam run`, and
a peer's deviance under a key such as `mgcv_deviance`. Every fifth row is held out.
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import log_loss, mean_tweedie_deviance

from benchmarks.processes import OGAM
from benchmarks.speed.peers import boosted
from ogam_core.model.formula import parse

# For each family: the power of its variance, and LightGBM's objective.
FAMILIES = {
    "gaussian": (0, "regression"),
    "binomial": (None, "binary"),
    "poisson": (1, "poisson"),
    "quasipoisson": (1, "poisson"),
    "gamma": (2, "gamma"),
}
Case = dict[str, Any]


def deviance(case: Case, rows: pd.DataFrame, means: np.ndarray) -> float:
    y, power = rows[case["formula"].split("~")[0].strip()], FAMILIES[case["family"]][0]
    return float(2 * log_loss(y, means) if power is None else mean_tweedie_deviance(y, means, power=power))


def peak_of(*arguments: object, output: Path) -> int:
    """Run a command to its end, and return the most bytes that it held."""
    with output.open("w") as printed, tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen([*OGAM, *map(str, arguments)], stdout=printed, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            log.seek(0)
            raise RuntimeError(log.read())
    return 1024 * usage.ru_maxrss


def by_ogam(
    case: Case, train: pd.DataFrame, test: pd.DataFrame, options: list[str]
) -> tuple[np.ndarray, int]:
    """The predictions, and the peak memory of learning, predicting with intervals and writing the report."""
    with tempfile.TemporaryDirectory() as name:
        learned, new, store, printed, page = (
            Path(name, each) for each in ("train.csv", "test.csv", "model.zarr", "printed", "report.html")
        )
        train.to_csv(learned, index=False)
        test.to_csv(new, index=False)
        model = "--formula", case["formula"], "--family", case["family"]
        peaks = [
            peak_of("run", learned, "--store", store, *model, *options, output=printed),
            peak_of("report", store, "-o", page, output=printed),
            peak_of("predict", store, new, "--interval", output=printed),
        ]
        return pd.read_csv(printed)["prediction"].to_numpy(), max(peaks)


def by_lightgbm(case: Case, rows: pd.DataFrame, held_out: np.ndarray) -> np.ndarray:
    """It gets the formula's columns, factors as categories, and its offsets, which must be logarithms."""
    formula = parse(case["formula"])
    x = rows[[term.variable.column for term in formula.terms]].copy()
    for name in x:
        if f"C({name})" in case["formula"]:
            x[name] = x[name].astype("category")
    y = rows[formula.responses[0].column].to_numpy()
    offset = (
        sum(np.log(rows[each.column].to_numpy()) for each in formula.offsets) if formula.offsets else None
    )
    objective = FAMILIES[case["family"]][1]
    if offset is None:
        return boosted(x[~held_out], y[~held_out], objective).predict(x[held_out])
    # Given an offset, LightGBM does not begin at the mean, so the offset includes it.
    offset += np.log(y[~held_out].sum() / np.exp(offset[~held_out]).sum())
    model = boosted(x[~held_out], y[~held_out], objective, offset[~held_out])
    return model.predict(x[held_out]) * np.exp(offset[held_out])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", type=Path)
    parser.add_argument("--only", nargs="+")
    parser.add_argument("--lightgbm", action="store_true", help="fit LightGBM too, to a formula's main terms")
    given, options = parser.parse_known_args()  # the others are for `ogam run`
    cases = json.loads(given.cases.read_text())
    for name in given.only or cases:
        case, rows = cases[name], pd.read_csv(given.cases.with_name(f"{name}.csv.gz"))
        held_out = np.arange(len(rows)) % 5 == 4
        test = rows[held_out]
        means, peak = by_ogam(case, rows[~held_out], test, case.get("options", []) + options)
        ours = deviance(case, test, means)
        theirs = {key.removesuffix("_deviance"): case[key] for key in case if key.endswith("_deviance")}
        if given.lightgbm:
            theirs["LightGBM"] = deviance(case, test, by_lightgbm(case, rows, held_out))
        ratios = ", ".join(f"{ours / each:.3f} times {peer}'s {each:.6g}" for peer, each in theirs.items())
        print(f"{name}: deviance {ours:.6g}, {ratios}; peak {peak / 1e6:,.0f} MB", flush=True)


if __name__ == "__main__":
    main()
