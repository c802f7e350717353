"""One small block of the paper's simulation."""

import numpy as np

from benchmarks import simulation
from benchmarks.reproduce.page import prose, table
from benchmarks.speed.bench import Bench, Figures, Section, duration, speed_target
from benchmarks.speed.timing import best_of, on_one_core
from ogam_core import OnlineGAM

BLOCK_ROWS = 500
AUTHORS_SECONDS = 8.5
WANTED = 1000


def measure(bench: Bench) -> Figures:
    return on_one_core(_stream, bench.rows(200_000))


def _stream(rows: int) -> Figures:
    def learn() -> OnlineGAM:
        model = OnlineGAM(simulation.FORMULA, "poisson", candidates=10, warmup_rows=BLOCK_ROWS)
        for block in blocks:
            model.partial_fit(block)
        return model

    frame = simulation.AUTHORS.draw(np.random.default_rng(1), rows)
    blocks = list(simulation.cut(frame, BLOCK_ROWS))
    OnlineGAM(simulation.FORMULA, "poisson").partial_fit(simulation.take(frame, slice(12 * BLOCK_ROWS)))
    seconds, model = best_of(learn)
    errors = np.sqrt(simulation.errors(model)).tolist()
    return {"blocks": len(blocks), "seconds": seconds / len(blocks), "errors": errors}


def section(found: Figures) -> Section:
    errors = ", ".join(f"{each:.4f}" for each in found["errors"])
    return Section(
        "One block of the paper's simulation",
        [
            prose(f"""The mean over {found["blocks"]} blocks of {BLOCK_ROWS} Poisson rows with two smooth
                terms, L = 10, pilots and validation included. The warm-up is cut to one block, so that every
                later one takes the online path. The authors' code is not run here: its time is a stated
                baseline, taken earlier on this kind of machine."""),
            table(
                ["", "A block", "Final rms error of the two curves"],
                [
                    ["ogam", duration(found["seconds"]), errors],
                    ["The authors' code (stated)", duration(AUTHORS_SECONDS), ""],
                ],
            ),
        ],
        [
            speed_target(
                "A 500-row block, against the authors' code", AUTHORS_SECONDS / found["seconds"], WANTED
            )
        ],
    )
