"""A logistic fit to rows in memory, beside the peers."""

from functools import partial, reduce

from benchmarks.reproduce.page import prose, table
from benchmarks.simulation import cut
from benchmarks.speed import data, peers
from benchmarks.speed.bench import (
    Bench,
    Figures,
    Section,
    Target,
    count,
    duration,
    speed_target,
    times,
)
from benchmarks.speed.models import new_model, warm_up
from benchmarks.speed.timing import best_of, on_one_core
from ogam_core import OnlineGAM

TERMS = (2, 8)
BLOCK_ROWS = 50_000
WAYS = {"partial_fit": "one `partial_fit`", "blocks": f"blocks of {BLOCK_ROWS:,}", "fit": "batch `fit`"}
WANTED_OF_MGCV, WANTED_OF_FASTEST = 20, 8
MOST_TIMES_IN_BLOCKS = 3  # those of one call


def measure(bench: Bench) -> Figures:
    rows = bench.rows(2_000_000)
    cases = on_one_core(_ours, rows)
    for case in cases:
        present = [peer for peer in peers.ADDITIVE if peer in bench.installed]
        case["peers"] = {peer: on_one_core(peers.timed_fit, peer, rows, case["terms"]) for peer in present}
    return {"rows": rows, "cases": cases}


def _ours(rows: int) -> list[Figures]:
    def learn(method: str, terms: int, frame: data.Frame) -> object:
        if method == "blocks":
            return reduce(OnlineGAM.partial_fit, cut(frame, BLOCK_ROWS), new_model(terms)).catch_up()
        return getattr(new_model(terms), method)(frame)

    warm_up()
    cases = []
    for terms in TERMS:
        frame, found = data.draw(rows, terms), {}
        for method in WAYS:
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


def _cell(each: Figures | None) -> str:
    if not each:
        return ""
    taken = duration(each["seconds"])
    return f"over {taken}" if "stopped" in each else f"{taken} ({each['error']:.4f})"


def section(found: Figures) -> Section:
    cases, targets = found["cases"], []
    lines = [
        [f"ogam, {way}", *(_cell(case["ogam"].get(name)) for case in cases)] for name, way in WAYS.items()
    ]
    lines += [[peer, *(_cell(case["peers"].get(peer)) for case in cases)] for peer in cases[0]["peers"]]
    for case in cases:
        best = fastest(case)
        targets.append(_target(case, "mgcv", "mgcv", WANTED_OF_MGCV))
        targets.append(_target(case, best, f"the fastest peer ({best or 'none'})", WANTED_OF_FASTEST))
    most = cases[-1]
    ratio = most["ogam"]["blocks"]["seconds"] / most["ogam"]["partial_fit"]["seconds"]
    work = f"Time in {WAYS['blocks']}, {most['terms']} terms, over that of one call"
    targets.append(
        Target(work, times(ratio), f"at most {times(MOST_TIMES_IN_BLOCKS)}", ratio <= MOST_TIMES_IN_BLOCKS)
    )
    return Section(
        "A fit in memory",
        [
            prose(f"""{count(found["rows"])} rows on one core, with the error in brackets. The chart uses the
                one call, which builds no candidate chains. Peers have {peers.BASIS} basis functions a term.
                mgcv is `bam(discrete=TRUE)`; pyGAM and glum do not choose their smoothness."""),
            table(["", *(f"{case['terms']} terms" for case in cases)], lines),
        ],
        targets,
    )
