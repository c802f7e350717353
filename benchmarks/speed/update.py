"""Taking in a few new rows, beside a refit of them all."""

import copy

from benchmarks.reproduce.page import prose
from benchmarks.simulation import take
from benchmarks.speed import data, fit, peers
from benchmarks.speed.bench import (
    Bench,
    Figures,
    Section,
    count,
    duration,
    speed_target,
)
from benchmarks.speed.models import new_model
from benchmarks.speed.timing import best_of, on_one_core

NEW_ROWS = 10_000
WANTED = 100


def measure(bench: Bench) -> Figures:
    rows, cases = bench.rows(5_000_000), []
    ranked = {case["terms"]: fit.fastest(case) for case in bench.earlier.get("fit", {}).get("cases", [])}
    for terms in fit.TERMS:
        case = {"terms": terms, "ogam": on_one_core(_ours, rows, terms)}
        entrants = [ranked[terms]] if ranked.get(terms) in bench.installed else peers.ADDITIVE
        case["peers"] = {
            peer: on_one_core(peers.timed_fit, peer, rows + NEW_ROWS, terms)
            for peer in entrants
            if peer in bench.installed
        }
        cases.append(case)
    return {"rows": rows, "cases": cases}


def _ours(rows: int, terms: int) -> Figures:
    frame = data.draw(rows + NEW_ROWS, terms)
    old, new = new_model(terms).partial_fit(take(frame, slice(rows))), take(frame, slice(rows, None))
    seconds, model = best_of(lambda: copy.copy(old).partial_fit(new).catch_up())
    return {"seconds": seconds, **data.model_accuracy(model, terms)}


def section(found: Figures) -> Section:
    said, targets = [], []
    for case in found["cases"]:
        terms, ours, peer = case["terms"], case["ogam"], fit.fastest(case)
        theirs = case["peers"].get(peer, {})
        stopped = "stopped" in theirs
        refit = f" ({peer} refits in {'over ' * stopped}{duration(theirs['seconds'])})" if theirs else ""
        said.append(f"{duration(ours['seconds'])} with {terms} terms{refit}")
        ratio = theirs["seconds"] / ours["seconds"] if theirs else None
        targets.append(speed_target(f"Update of {terms} terms, against a refit", ratio, WANTED, stopped))
    text = f"{NEW_ROWS:,} new rows after {count(found['rows'])} take {' and '.join(said)}."
    return Section("A fit in memory", [prose(text)], targets)
