"""Are the true interactions found, and only those? Run: python -m benchmarks.search"""

import argparse
import os
import time

import numpy as np

from benchmarks import interacting
from benchmarks.simulation import Frame
from benchmarks.speed.timing import on_one_core, peak_bytes

BLOCK_ROWS = 50_000
# What `ogam run` takes at most for 8 smooth terms.
DEFAULT_BLOCK_ROWS = 1_000_000
STUDIES = ("start", "halfway", "none")


def stream(formula: str, family: str, rows: int, block: int, begins: int, seed: int, options: dict) -> dict:
    from ogam_core import OnlineGAM

    model, started = OnlineGAM(formula, family, **options), time.process_time()
    for start in range(0, rows, block):
        model.partial_fit(
            interacting.draw(min(block, rows - start), [seed, start], family, float(start >= begins))
        )
    seconds, fresh = time.process_time() - started, interacting.draw(100_000, seed + 1000, family)
    return {
        "found": model.interactions_,
        "events": [(each["name"], each["rows"]) for each in model.status()["interactions"]],
        "error": _error(model, fresh),
        "seconds": seconds,
        "peak": peak_bytes(os.getpid()),
    }


def _error(model, rows: Frame) -> float:
    return float(np.sqrt(np.mean((sum(model.explain(rows).values()) - interacting.true_eta(rows)) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    parser.add_argument("--rows", type=int, default=5_000_000)
    parser.add_argument("--family", choices=("binomial", "gaussian"), default="binomial")
    parser.add_argument("--streams", type=int, default=20, help="without any interaction")
    given = parser.parse_args()
    rows, family, auto = given.rows, given.family, {"interactions": "auto"}
    for block in (DEFAULT_BLOCK_ROWS, BLOCK_ROWS) if "start" in given.only else ():
        written = on_one_core(stream, interacting.WRITTEN, family, rows, block, 0, 1, {})
        found = on_one_core(
            stream, interacting.ADDITIVE, family, rows, block, 0, 1, auto | {"search_rows": 0}
        )
        print(
            f"From the start, in blocks of {block:,}, keeping no rows: {found['events']}. Error "
            f"{found['error']:.4f}, and {written['error']:.4f} if written in. Peak "
            f"{found['peak'] / 1e6:,.0f} MB, {found['seconds']:.0f} s.",
            flush=True,
        )
    if "halfway" in given.only:
        found = on_one_core(stream, interacting.ADDITIVE, family, rows, BLOCK_ROWS, rows // 2, 2, auto)
        print(f"From row {rows // 2:,}: {found['events']}. {found['seconds']:.0f} s.", flush=True)
    if "none" in given.only:
        streams = [
            stream(interacting.ADDITIVE, family, rows, DEFAULT_BLOCK_ROWS, rows, 3 + each, auto)
            for each in range(given.streams)
        ]
        print(
            f"With none, {sum(not each['events'] for each in streams)} of {len(streams)} streams added none."
        )


if __name__ == "__main__":
    main()
