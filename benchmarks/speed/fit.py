"""A logistic fit to rows in memory, beside the peers."""

from functools import partial

from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, peers
from benchmarks.speed.bench import (
    ACCURACY,
    Bench,
    Figures,
    Section,
    Target,
    accuracy_cells,
    count,
    duration,
    speed_target,
    times,
)
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import best_of, on_one_core

TERMS = (2, 8)
METHODS = ("partial_fit", "fit")
WANTED_OF_MGCV, WANTED_OF_FASTEST = 20, 8


def measure(bench: Bench) -> Figures:
    rows = bench.rows(2_000_000)
    cases = on_one_core(_ours, rows)
    for case in cases:
        present = [peer for peer in peers.ADDITIVE if peer in bench.installed]
        case["peers"] = {peer: on_one_core(peers.timed_fit, peer, rows, case["terms"]) for peer in present}
    return {"rows": rows, "cases": cases}


def _ours(rows: int) -> list[Figures]:
    def learn(method: str, terms: int, frame: data.Frame) -> object:
        return getattr(new_model(terms), method)(frame)

    warm_up()
    cases = []
    for terms in TERMS:
        frame, found = data.draw(rows, terms), {}
        for method in METHODS:
            seconds, model = best_of(partial(learn, method, terms, frame))
            found[method] = {"seconds": seconds, **data.model_accuracy(model, terms)}
        cases.append({"terms": terms, "ogam": found})
    return cases


def fastest(case: Figures) -> str | None:
    return min(case["peers"], key=lambda peer: case["peers"][peer]["seconds"], default=None)


def _target(case: Figures, peer: str | None, label: str, wanted: float) -> Target:
    theirs = case["peers"].get(peer, {})
    ratio = theirs["seconds"] / case["ogam"]["partial_fit"]["seconds"] if theirs else None
    return speed_target(f"Fit of {case['terms']} terms, against {label}", ratio, wanted, "stopped" in theirs)


def section(found: Figures) -> Section:
    lines, targets = [], []
    for case in found["cases"]:
        ours = {f"ogam `{method}`": each for method, each in case["ogam"].items()}
        for name, each in (ours | case["peers"]).items():
            over = "over " * ("stopped" in each)
            ratios = [over + times(each["seconds"] / own["seconds"]) for own in ours.values()]
            taken = over + duration(each["seconds"])
            lines.append(
                [case["terms"], name, taken, *accuracy_cells(each), *(["", ""] if name in ours else ratios)]
            )
        best = fastest(case)
        targets.append(_target(case, "mgcv", "mgcv", WANTED_OF_MGCV))
        targets.append(_target(case, best, f"the fastest peer ({best or 'none'})", WANTED_OF_FASTEST))
    return Section(
        "A fit in memory",
        [
            prose(f"""{count(found["rows"])} rows, one core. `partial_fit` takes the whole frame in one call,
                and the targets are judged on it. `fit` is the batch fit, which passes over the rows until it
                converges. Each peer has {peers.BASIS} basis functions a term. mgcv is `bam(discrete=TRUE)`
                with cubic regression splines, and chooses its smoothness, as ogam does. pyGAM keeps its
                default penalty, and is stopped after {peers.LIMITS["pyGAM"]} s. glum gets scikit-learn's
                dense B-splines, whose making is timed, and no roughness penalty. ogam fills a table for each
                pair of terms, so its work grows with the square of their number."""),
            table(["Terms", "", "Time", *ACCURACY, "Over `partial_fit`", "Over `fit`"], lines),
        ],
        targets,
    )
