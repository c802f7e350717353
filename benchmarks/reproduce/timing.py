"""Time for each block online, against a batch refit."""

import copy
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.reproduce.page import Claim, Picture, Section, panels, prose, table
from benchmarks.reproduce.traces import LENGTHS
from benchmarks.simulation import FORMULA, PAPER, Frame, as_in_paper, cut, take
from ogam_core import OnlineGAM

BLOCK_ROWS = 2500
STAGES = (40, 100, 200, 300, 400)  # K
TURNS = 20
REFIT = "batch refit"
# With ten times the rows, the online cost must grow by less than FLAT, and the refit's by more than GROWING.
FLAT, GROWING = 1.25, 2.0

Times = dict[str, np.ndarray]  # for each way of fitting, the milliseconds at each stage


def _milliseconds(work: Callable[[Frame], Any], rows: Frame) -> float:
    start = time.process_time()
    work(rows)
    return 1000 * (time.process_time() - start)


def _absorb(model: OnlineGAM, block: Frame) -> None:
    model.partial_fit(block).catch_up()


def measure() -> Times:
    """Models are copied as they reach each stage, and then take turns, so that all meet the same load."""
    rows = PAPER.draw(np.random.default_rng(3), (STAGES[-1] + TURNS) * BLOCK_ROWS)
    blocks, models = list(cut(rows, BLOCK_ROWS)), {}
    for length in LENGTHS:
        model = as_in_paper(FORMULA, "poisson", candidates=length)
        for k, block in enumerate(blocks[: STAGES[-1]], 1):
            model.partial_fit(block).catch_up()
            if k in STAGES:
                models[f"online, L = {length}", k] = copy.copy(model)

    taken, batch = defaultdict(list), as_in_paper(FORMULA, "poisson")
    for turn in range(TURNS):
        for (name, k), model in models.items():
            taken[name].append(_milliseconds(partial(_absorb, model), blocks[k + turn]))
        for k in STAGES:
            taken[REFIT].append(_milliseconds(batch.fit, take(rows, slice((k + turn + 1) * BLOCK_ROWS))))
    return {name: np.reshape(each, (TURNS, -1)).mean(axis=0) for name, each in taken.items()}


def section(times: Times) -> Section:
    figure, axes = panels(1, 2)
    for name, each in times.items():
        for panel in axes[:1] if name == REFIT else axes:
            panel.plot(STAGES, each, "k.--" if name == REFIT else ".-", label=name)
    for panel, title in zip(axes, ("All fits", "Online alone"), strict=True):
        panel.set(title=title, xlabel="blocks, K", ylabel="ms a block")
        panel.set_ylim(0, 1.1 * panel.get_ylim()[1])
    axes[0].legend(frameon=False, fontsize="small")
    growth = {name: each[-1] / each[0] for name, each in times.items()}
    rows = [[name, *(f"{ms:.1f}" for ms in each), f"{growth[name]:.2f}"] for name, each in times.items()]
    refit, online = growth.pop(REFIT), max(growth.values())
    return Section(
        "Time for each block",
        [
            prose(f"""Mean process time for the {TURNS} blocks after block K, pilots included. The fits take
                turns, so all meet the same load. The paper shows a flat online cost that rises with L, and a
                refit whose cost grows with N. Our refit bins its rows too, and is so fast that blocks of
                {BLOCK_ROWS:,} rows, not the paper's 100, are needed to show its growth clearly."""),
            table(["ms a block", *(f"K = {k}" for k in STAGES), "Last / first"], rows),
            prose("""The online cost falls a little with K: the pilots run less often, and candidates that
                have reached the grid's narrowest bandwidth are smoothed only once."""),
            Picture("timing", "Time for each block, online and for a batch refit", figure),
        ],
        [
            Claim(
                "Time for a block stays flat while the batch refit's grows",
                f"from K = {STAGES[0]} to {STAGES[-1]}: online at most ×{online:.2f}, batch ×{refit:.1f}",
                online < FLAT and refit > GROWING,
            )
        ],
    )
