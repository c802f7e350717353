"""Predicting, beside pyGAM."""

from benchmarks.reproduce.page import prose
from benchmarks.speed import data, peers
from benchmarks.speed.bench import (
    Bench,
    Figures,
    Section,
    count,
    duration,
    speed_target,
)
from benchmarks.speed.fit import TERMS
from benchmarks.speed.models import new_model
from benchmarks.speed.timing import best_of, on_one_core

TRAINING_ROWS = 20_000
WANTED = 30


def measure(bench: Bench) -> Figures:
    rows = bench.rows(1_000_000)
    return {"rows": rows, "cases": [on_one_core(_both, rows, d, "pyGAM" in bench.installed) for d in TERMS]}


def _both(rows: int, terms: int, with_pygam: bool) -> Figures:
    def timed(predict, given) -> Figures:
        seconds, predicted = best_of(lambda: predict(given))
        return {"seconds": seconds, **data.accuracy(new, predicted)}

    training, new = data.draw(TRAINING_ROWS, terms), data.draw(rows, terms, seed=0)
    found = {"ogam": timed(new_model(terms).partial_fit(training).predict, new)}
    if with_pygam:
        found["pyGAM"] = timed(peers.fit_pygam(peers.matrix(training), training["y"]), peers.matrix(new))
    return {"terms": terms, "contenders": found}


def section(found: Figures) -> Section:
    said, targets = [], []
    for case in found["cases"]:
        terms, ours, theirs = case["terms"], case["contenders"]["ogam"], case["contenders"].get("pyGAM")
        beside = f" (pyGAM: {duration(theirs['seconds'])})" if theirs else ""
        said.append(f"{duration(ours['seconds'])} with {terms} terms{beside}")
        ratio = theirs["seconds"] / ours["seconds"] if theirs else None
        targets.append(speed_target(f"`predict` with {terms} terms, against pyGAM", ratio, WANTED))
    text = f"Predicting {count(found['rows'])} rows takes {' and '.join(said)}."
    return Section("A fit in memory", [prose(text)], targets)
