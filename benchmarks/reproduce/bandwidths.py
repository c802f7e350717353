"""The online bandwidths against the optimum (Theorem 2), and the candidates that were selected."""

import numpy as np

from benchmarks.reproduce.page import (
    BLUE,
    GREY,
    ORANGE,
    SYMBOLS,
    Claim,
    Picture,
    Section,
    panels,
    prose,
    table,
)
from benchmarks.reproduce.traces import BLOCKS, CHECKPOINTS, Repeat
from benchmarks.simulation import AUTHORS, NAMES, PAPER, Design

LENGTH = 10
SHOWN = (200, 500, 1000)


def _optimal(design: Design, rows: float) -> np.ndarray:
    return np.array([design.optimal_bandwidth(name, rows) for name in NAMES])


def _online(repeats: list[Repeat]) -> np.ndarray:
    """(repeats, blocks, 2)."""
    return np.array([each.online[LENGTH].candidates[:, 0] for each in repeats])


def _worst(repeats: list[Repeat], design: Design, blocks: int) -> float:
    optimal = [_optimal(design, each.sizes[:blocks].sum()) for each in repeats]
    return float(np.abs(_online(repeats)[:, blocks - 1] / optimal - 1).max())


def section(paper: list[Repeat], authors: list[Repeat]) -> Section:
    rows = []
    for repeats, design, blocks in [(paper, PAPER, 100), (paper, PAPER, BLOCKS), (authors, AUTHORS, BLOCKS)]:
        size = np.mean([each.sizes[:blocks].sum() for each in repeats])
        batch = np.mean([each.batch.bandwidths[blocks == CHECKPOINTS][0] for each in repeats], axis=0)
        pairs = _optimal(design, size), _online(repeats)[:, blocks - 1].mean(axis=0), batch
        rows.append(
            [
                f"{round(size, -3):,.0f}",
                *("{:.4f} / {:.4f}".format(*pair) for pair in pairs),
                f"{100 * _worst(repeats, design, blocks):.1f} %",
            ]
        )
    worst = _worst(authors, AUTHORS, BLOCKS)
    return Section(
        "Bandwidths (Theorem 2)",
        [
            prose(f"""Mean bandwidths for β₁ / β₂ at L = {LENGTH}, beside the optimum computed from the true
                curves. The first two rows are the streams of study 1, and the last those of study 4, where
                the authors' code gives about 0.04: its pilot takes β″/2 for β″."""),
            table(["N", "Optimum", "Online", "Batch", "Furthest online repeat"], rows),
            Picture("bandwidths", "Bandwidths over time, and the candidates selected", _figure(paper)),
            prose("""Left: means over the repeats. Right: one stream's candidates (grey) and, for each block,
                the one at which it enters the estimate at time K (orange). As K grows, old blocks pass to
                narrower candidates without being read again."""),
        ],
        [
            Claim(
                "At N = 500,000 every bandwidth is within 10 % of the optimum",
                f"within {100 * worst:.1f} %",
                worst < 0.1,
            )
        ],
    )


def _figure(repeats: list[Repeat]):
    figure, axes = panels(2, 1 + len(SHOWN), height=2.5, sharey=True)
    blocks, one = np.arange(1, BLOCKS + 1), repeats[0].online[LENGTH]
    rows = np.mean([np.cumsum(each.sizes) for each in repeats], axis=0)
    for j, (first, *others) in enumerate(axes):
        batch = np.mean([each.batch.bandwidths[:, j] for each in repeats], axis=0)
        first.plot(blocks, _online(repeats)[:, :, j].mean(axis=0), color=BLUE, label="online")
        first.plot(CHECKPOINTS, batch, ".", color=ORANGE, label="batch")
        first.plot(blocks, PAPER.optimal_bandwidth(NAMES[j], rows), ":", color=GREY, label="optimum")
        first.set(ylabel=f"bandwidth of {SYMBOLS[j]}", ylim=(0.02, 0.1))
        for panel, shown in zip(others, SHOWN, strict=True):
            some = slice(shown // 40 - 1, shown, shown // 40)
            panel.plot(blocks[some], one.candidates[some, :, j], ".", color="0.75", markersize=2)
            panel.plot(blocks[:shown], one.candidates[:shown, 0, j], color=BLUE, linewidth=1)
            panel.plot(blocks[some], one.selected(shown)[some, j], ".", color=ORANGE, markersize=5)
            panel.set_title("" if j else f"K = {shown:,}")
    axes[0, 0].legend(frameon=False)
    for panel in axes[-1]:
        panel.set_xlabel("block")
    return figure
