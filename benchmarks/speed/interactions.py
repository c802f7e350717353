"""A logistic fit with interactions, written or found, beside mgcv, EBM and LightGBM."""

from functools import partial

from benchmarks import interacting
from benchmarks.reproduce.page import prose, table
from benchmarks.simulation import Frame
from benchmarks.speed import data, peers
from benchmarks.speed.bench import (
    ACCURACY,
    FEWEST_ROWS,
    Bench,
    Figures,
    Section,
    accuracy_cells,
    count,
    duration,
    speed_target,
    times,
)
from benchmarks.speed.timing import best_of, on_one_core
from ogam_core import OnlineGAM

OURS = {"written": (interacting.WRITTEN, 0), "found": (interacting.ADDITIVE, "auto")}
# For each peer: which of our fits it is set beside, and the speed wanted as a multiple of its own.
RIVALS = {"mgcv": ("written", 20), "EBM": ("found", 50), "LightGBM": ("found", 1)}


def measure(bench: Bench) -> Figures:
    rows = bench.rows(2_000_000)
    ours = on_one_core(_ours, rows)
    theirs = {peer: on_one_core(_theirs, peer, rows) for peer in RIVALS if peer in bench.installed}
    return {"rows": rows, "ogam": ours, "peers": theirs}


def _frames(rows: int) -> tuple[Frame, Frame]:
    return interacting.draw(rows, 1), interacting.draw(data.HELD_OUT_ROWS, 0)


def _ours(rows: int) -> Figures:
    def learn(formula: str, interactions: int | str, frame: Frame) -> OnlineGAM:
        return OnlineGAM(formula, "binomial", interactions=interactions).partial_fit(frame)

    learn(interacting.WRITTEN, 0, interacting.draw(FEWEST_ROWS, 2))
    (frame, held_out), found = _frames(rows), {}
    for name, options in OURS.items():
        seconds, model = best_of(partial(learn, *options, frame))
        accuracy = data.accuracy(held_out, model.predict(held_out), interacting.true_eta)
        found[name] = {"seconds": seconds, "interactions": model.interactions_, **accuracy}
    return found


def _theirs(peer: str, rows: int) -> Figures:
    return peers.timed_on(peer, *_frames(rows), interacting.true_eta, interacting.PAIRS)


def section(found: Figures) -> Section:
    ours = found["ogam"]
    lines = [
        [f"ogam, {name}", duration(each["seconds"]), *accuracy_cells(each), ""] for name, each in ours.items()
    ]
    targets = []
    for peer, (name, wanted) in RIVALS.items():
        theirs = found["peers"].get(peer, {})
        ratio, stopped = theirs["seconds"] / ours[name]["seconds"] if theirs else None, "stopped" in theirs
        targets.append(speed_target(f"Interactions {name}, against {peer}", ratio, wanted, stopped))
        if ratio:
            over = "over " * stopped
            cells = [over + duration(theirs["seconds"]), *accuracy_cells(theirs), over + times(ratio)]
            lines.append([f"{peer}, {name}", *cells])
    return Section(
        "Interactions",
        [
            prose(f"""{count(found["rows"])} rows, 8 smooth terms and 3 true interactions, in one call of
                `partial_fit` on one core. mgcv has `ti` terms of {peers.MARGIN_BASIS} × {peers.MARGIN_BASIS}.
                EBM has 2 outer bags. LightGBM stops early on a tenth of the rows. ogam found
                {", ".join(ours["found"]["interactions"]) or "none"}."""),
            table(["", "Time", *ACCURACY, "Over ogam's"], lines),
        ],
        targets,
    )
