"""One curve's local linear fit on its own, with each bin's leverage.

It is quick enough to try many bandwidths.
"""

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import compiled

# A residual that keeps less than this share of its row's noise says nothing about that noise.
_LEAST_LEFT = 0.02


@compiled()
def fit_alone(
    fitted: Floats,
    leverage: Floats,
    w: Floats,
    z: Floats,
    x: Floats,
    node_x: Floats,
    cyclic: bool,
    h: float,
    ridge: float,
    averaged: bool,
) -> None:
    """Fill in the bins that hold rows, given their information w and working sums z.

    `x` places the bins on the scale on which each node's line is straight, and `node_x` places both ends of
    each step between nodes. The nodes are solved one by one, with a ridge on the slope in place of the
    penalty that joins them. The curve is the kernel average of their lines, or else the cubic through their
    values.
    """
    bins, steps = len(w), len(node_x) - 1
    nodes, width = steps if cyclic else steps + 1, int(2 * min(h, 1.0) * steps) + 3
    kernel, firsts, counts = np.empty((bins, width)), np.zeros(bins, np.int64), np.zeros(bins, np.int64)
    sums = np.zeros((nodes, 5))  # Σ w K Δ^p for p ≤ 2, and Σ z K Δ^p for p ≤ 1
    for b in range(bins):
        if not w[b] > 0:
            continue
        u = (b + 0.5) / bins
        first, last = int(np.ceil((u - h) * steps)), int(np.floor((u + h) * steps))
        if not cyclic:
            first, last = max(first, 0), min(last, steps)
        firsts[b], counts[b], total = first, last + 1 - first, 0.0
        for g in range(first, last + 1):
            weight = max(1.0 - ((u - g / steps) / h) ** 2, 0.0)
            kernel[b, g - first] = weight / 2 if not cyclic and (g == 0 or g == steps) else weight
            total += kernel[b, g - first]
        for g in range(first, last + 1):
            kernel[b, g - first] /= total
            k, node = kernel[b, g - first], g if 0 <= g < nodes else g % nodes
            gap = u - g / steps if cyclic else x[b] - node_x[g]
            sums[node, 0] += w[b] * k
            sums[node, 1] += w[b] * k * gap
            sums[node, 2] += w[b] * k * gap * gap
            sums[node, 3] += z[b] * k
            sums[node, 4] += z[b] * k * gap

    lines = np.zeros((nodes, 5))  # the inverse's three entries, then the value and the slope
    for g in range(nodes):
        s0, s1, s2, t0, t1 = sums[g, 0], sums[g, 1], sums[g, 2], sums[g, 3], sums[g, 4]
        if s0 > 1e-280:
            mean = s1 / s0
            run = min(
                node_x[max(g, 1)] - node_x[max(g, 1) - 1],
                node_x[min(g + 1, steps)] - node_x[min(g, steps - 1)],
            )
            steadying = (ridge + 1e-6 * s0 * min(h, 1.0) ** 2) * max(run * steps, 1e-12) ** 2
            spread = max(s2 - s1 * mean, 1e-12 * s2) + steadying
            slope = (t1 - t0 * mean) / spread
            lines[g, 0], lines[g, 1], lines[g, 2] = 1 / s0 + mean * mean / spread, -mean / spread, 1 / spread
            lines[g, 3], lines[g, 4] = t0 / s0 - slope * mean, slope

    shares = np.empty(4)
    for b in range(bins):
        if not w[b] > 0:
            continue
        u, first, value, own = (b + 0.5) / bins, firsts[b], 0.0, 0.0
        if averaged:
            for g in range(first, first + counts[b]):
                k, node = kernel[b, g - first], g if 0 <= g < nodes else g % nodes
                gap = u - g / steps if cyclic else x[b] - node_x[g]
                value += k * (lines[node, 3] + lines[node, 4] * gap)
                own += k * k * (lines[node, 0] + 2 * lines[node, 1] * gap + lines[node, 2] * gap * gap)
        else:
            start, count = int(u * steps) - 1, 4
            start = start if cyclic else min(max(start, 0), steps - 3)
            if not (lines[start % nodes, 0] and lines[(start + 3) % nodes, 0]):  # beside a gap
                start, count = int(u * steps), 2
            missed = 0.0 if cyclic else x[b]  # what the cubic would miss of a line with a slope of 1
            for g in range(start, start + count):
                share = 1.0
                for other in range(start, start + count):
                    if other != g:
                        share *= (u * steps - other) / (g - other)
                shares[g - start] = share
                missed -= 0.0 if cyclic else share * node_x[g]
            for g in range(start, start + count):
                share, node = shares[g - start], g % nodes
                value += share * (lines[node, 3] + lines[node, 4] * missed)
                if first <= g < first + counts[b]:
                    gap = u - g / steps if cyclic else x[b] - node_x[g]
                    pull = lines[node, 0] + lines[node, 1] * (gap + missed) + lines[node, 2] * gap * missed
                    own += share * kernel[b, g - first] * pull
        fitted[b], leverage[b] = value, own * w[b]


@compiled()
def left_out_squares(
    out: Floats,
    squares: Floats,
    score: Floats,
    curve: Floats,
    fitted: Floats,
    leverage: Floats,
    w: Floats,
    counts: Floats,
    is_dispersed: bool,
) -> None:
    """Fill in each bin's sum of squared residuals from `fitted`, with each row left out of its own fit.

    `squares` and `score` are the sums about the present `curve`. A row that is alone in its window is fitted
    exactly whatever its noise. Unless the family fixes the noise, it is compared with the bins on each side.
    """
    held = np.flatnonzero(w > 0)
    out[:] = 0.0
    for at, b in enumerate(held):
        rows = max(counts[b], 1.0)
        left, expected = 1 - leverage[b] / rows, fitted[b]
        if is_dispersed and left < _LEAST_LEFT and len(held) > 1:
            before = held[at - 1] if at else held[1]
            after = held[at + 1] if at + 1 < len(held) else before
            share = (b - before) / (after - before) if after != before else 0.0
            left, expected = 1.0, fitted[before] + share * (fitted[after] - fitted[before])
        left_out = (score[b] - w[b] * (expected - curve[b])) / max(left, _LEAST_LEFT)
        out[b] = max(squares[b] - score[b] ** 2 / rows, 0.0) + left_out**2 / rows
