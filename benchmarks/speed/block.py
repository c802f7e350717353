"""One small block of the paper's simulation."""

import numpy as np

from benchmarks import simulation
from benchmarks.reproduce.page import prose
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
            model.partial_fit(block).catch_up()
        return model

    frame = simulation.AUTHORS.draw(np.random.default_rng(1), rows)
    blocks = list(simulation.cut(frame, BLOCK_ROWS))
    OnlineGAM(simulation.FORMULA, "poisson").partial_fit(simulation.take(frame, slice(12 * BLOCK_ROWS)))
    seconds, model = best_of(learn)
    errors = np.sqrt(simulation.errors(model)).tolist()
    return {"blocks": len(blocks), "seconds": seconds / len(blocks), "errors": errors}


def section(found: Figures) -> Section:
    text = f"""A {BLOCK_ROWS}-row block of the paper's simulation takes {duration(found["seconds"])}, over
        {found["blocks"]} blocks with a warm-up of one. The authors' {duration(AUTHORS_SECONDS)} is a stated
        baseline, taken earlier on this kind of machine."""
    ratio = AUTHORS_SECONDS / found["seconds"]
    target = speed_target("A 500-row block, against the authors' code", ratio, WANTED)
    return Section("A fit in memory", [prose(text)], [target])
