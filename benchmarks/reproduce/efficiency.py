"""Efficiency against the batch fit, beside Theorem 3's bound."""

import numpy as np

from benchmarks.reproduce.monte_carlo import Average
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
from benchmarks.reproduce.traces import BLOCKS, CHECKPOINTS, LENGTHS, Repeat

LATE = CHECKPOINTS >= BLOCKS // 2


def bound(length: int) -> float:
    return 1 / (1 + 0.183 / length + 0.003 / length**2)


def efficiency(repeats: list[Repeat], length: int, j: int, at: np.ndarray) -> Average:
    """Pooled over the checkpoints `at`. Errors fall as N^(−4/5), so each is scaled to count the same."""
    scale = CHECKPOINTS[at] ** 0.8
    batch = np.array([each.batch.errors[at, j] @ scale for each in repeats])
    online = np.array([each.online[length].errors[at, j] @ scale for each in repeats])
    return Average.ratio(batch, online)


def implied(repeat: Repeat, length: int) -> float:
    """By Theorem 1, given the bandwidths selected. At the optimum, squared bias is a fifth of the error."""
    selected = repeat.online[length].selected(BLOCKS)
    squared, inverse = (np.average((selected / selected[-1]) ** p, 0, repeat.sizes) for p in (2, -1))
    return float(np.mean(1 / (0.2 * squared**2 + 0.8 * inverse)))


def section(repeats: list[Repeat]) -> Section:
    late = {length: [efficiency(repeats, length, j, LATE) for j in range(2)] for length in LENGTHS}
    by_theory = {length: np.mean([implied(each, length) for each in repeats]) for length in LENGTHS}
    rows = [
        [
            length,
            f"{bound(length):.3f}",
            *(f"{each:.3f}" for each in late[length]),
            *(f"{efficiency(repeats, length, j, CHECKPOINTS == BLOCKS):.3f}" for j in range(2)),
            f"{by_theory[length]:.3f}",
        ]
        for length in LENGTHS
    ]
    header = ["L", "Paper's bound"]
    header += [f"{symbol}, K = {when}" for when in ("500 to 1,000", "1,000") for symbol in SYMBOLS]
    cases = [(each, bound(length)) for length in LENGTHS for each in late[length]]
    above = sum(each.value >= least for each, least in cases)
    shortfall = max((least - each.value) / each.error for each, least in cases)
    spare = min(by_theory[length] - bound(length) for length in LENGTHS)
    return Section(
        "Efficiency against the batch fit (Theorem 3)",
        [
            prose(f"""The simulation as the paper describes it: {BLOCKS:,} blocks of about 100 rows,
                {len(repeats)} repeats. Efficiency is the batch fit's mean error over the online fit's, on
                the same rows. The paper's bound is 1/(1 + 0.183/L + 0.003/L²), and it reports efficiencies
                that rise with L and settle above it."""),
            table([*header, "Implied"], rows),
            prose("""The last column is nearly free of Monte Carlo error. It puts the bandwidths that each
                stream selected into Theorem 1's bias and variance."""),
            Picture("efficiency", "Efficiency over time for each L, beside the bound", _figure(repeats)),
        ],
        [
            Claim(
                "Efficiency over K = 500 to 1,000 reaches the bound, within simultaneous 95 % intervals",
                f"above it in {above} of {len(cases)} cases"
                + f", at worst {shortfall:.1f} s.e. below" * (above < len(cases)),
                all(each.value + each.margin(len(cases)) >= least for each, least in cases),
            ),
            Claim(
                "So does the efficiency implied by the bandwidths selected",
                f"{spare:+.4f} at least",
                spare >= 0,
            ),
        ],
    )


def _figure(repeats: list[Repeat]):
    figure, axes = panels(1, len(LENGTHS), sharey=True)
    for panel, length in zip(axes, LENGTHS, strict=True):
        for j, colour in enumerate((BLUE, ORANGE)):
            found = [efficiency(repeats, length, j, k == CHECKPOINTS) for k in CHECKPOINTS]
            value, error = np.array([(each.value, each.error) for each in found]).T
            panel.plot(CHECKPOINTS, value, color=colour, label=f"{SYMBOLS[j]} ± 1 s.e.")
            panel.fill_between(CHECKPOINTS, value - error, value + error, color=colour, alpha=0.2, lw=0)
        panel.axhline(bound(length), color=GREY, linestyle=":", label="bound")
        panel.set(title=f"L = {length}", xlabel="blocks, K")
    axes[0].set_ylabel("efficiency")
    axes[-1].legend(frameon=False, loc="lower right")
    return figure
