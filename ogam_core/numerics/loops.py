"""The inner loops, compiled. Each releases the GIL and writes into its first argument."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numba
import numpy as np
from numpy.typing import NDArray

from ogam_core.numerics.arrays import Floats

Cells: TypeAlias = NDArray[np.unsignedinteger]  # 16 bits, unless a term has too many cells for that
Indices: TypeAlias = NDArray[np.intp]
# Values that stay in the first-level cache between two passes.
_STRIP = 2048


def compiled(exact: bool = False, inline: bool = False) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """A decorator that compiles a loop. Unless it is `exact`, a product and a sum may be rounded as one."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "forceinline": inline}
    options["fastmath"] = False if exact else {"contract"}

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no folder to cache in, as on a read-only file system
            return numba.njit(**options)(function)

    return decorate


@compiled()
def find_bins(bins: Cells, x: Floats, cuts: Floats, guide: Cells) -> None:
    """Count the cuts at or below each x; NaN gets the bin after the last.

    `guide[g]` is that count at the g-th of some evenly spaced points, which leaves little to search.
    """
    first, top = cuts[0], len(guide) - 2
    scale = top / (cuts[-1] - first)
    for start in range(0, len(x), _STRIP):
        values, found = x[start : start + _STRIP], bins[start : start + _STRIP]
        missing = False
        for i in range(len(values)):  # without branches, so that it is vectorised
            missing |= values[i] != values[i]
            slot = (values[i] - first) * scale
            slot = slot if slot > 0 else 0.0
            found[i] = np.int32(slot if slot < top else top)
        for i in range(len(values)):
            low, high = guide[found[i]], guide[np.uint32(found[i] + 1)]
            while low < high:
                middle = np.uint16((low + high) >> 1)
                if cuts[middle] <= values[i]:
                    low = np.uint16(middle + 1)
                else:
                    high = middle
            found[i] = low
        for i in range(len(values) * missing):
            if values[i] != values[i]:
                found[i] = len(cuts) + 1


@compiled()
def add_curve(eta: Floats, bins: Cells, curve: Floats) -> None:
    for i in range(len(bins)):
        eta[i] += curve[bins[i]]


@compiled()
def add_line(eta: Floats, bins: Cells, x: Floats, start: Floats, value: Floats, slope: Floats) -> None:
    """Add a piecewise linear curve. A missing x takes its bin's value."""
    for i in range(len(bins)):
        run = x[i] - start[bins[i]]
        eta[i] += value[bins[i]] + (slope[bins[i]] * run if run == run else 0.0)


@compiled()
def add_positions(table: Floats, bins: Cells, x: Floats, edges: Floats) -> None:
    """Sum each x's distance from its bin's left edge, which keeps more digits than x itself would."""
    for i in range(len(bins)):
        table[bins[i]] += x[i] - edges[bins[i]]


@compiled()
def add_singles(table: Floats, weight: Floats, a: Cells) -> None:
    for i in range(len(weight)):
        table[a[i]] += weight[i]


@compiled()
def add_scores(
    counts: Floats, working: Floats, scores: Floats, squares: Floats, z: Floats, score: Floats, a: Cells
) -> None:
    """Four tables of one term in one pass: of 1, z, the score and its square."""
    for i in range(len(score)):
        counts[a[i]] += 1.0
        working[a[i]] += z[i]
        scores[a[i]] += score[i]
        squares[a[i]] += score[i] * score[i]


@compiled()
def add_pairs(table: Floats, weight: Floats, a: Cells, b: Cells) -> None:
    for i in range(len(weight)):
        table[a[i], b[i]] += weight[i]


@compiled()
def add_triples(table: Floats, weight: Floats, a: Cells, b: Cells, c: Cells) -> None:
    for i in range(len(weight)):
        table[a[i], b[i], c[i]] += weight[i]


@compiled()
def add_rows(out: Floats, targets: Indices, table: Floats, sources: Indices, weight: Floats) -> None:
    """out += S · table, for the sparse S that has these weights at (targets, sources)."""
    for i in range(len(weight)):
        target, source, times = np.uint32(targets[i]), np.uint32(sources[i]), weight[i]
        for column in range(out.shape[1]):
            out[target, column] += times * table[source, column]


@compiled()
def gather_rows(out: Floats, starts: Indices, columns: Indices, values: Floats, vector: Floats) -> None:
    """out = table · vector, for a table in compressed rows."""
    for row in range(len(out)):
        total = 0.0
        for at in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            total += values[at] * vector[np.uint32(columns[at])]
        out[row] = total


@compiled()
def scatter_rows(out: Floats, starts: Indices, columns: Indices, values: Floats, vector: Floats) -> None:
    """out += vector · table, for a table in compressed rows."""
    for row in range(len(vector)):
        for at in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            out[np.uint32(columns[at])] += values[at] * vector[row]


@compiled()
def fill_basis(
    basis: Floats,
    sums: Floats,
    u: Floats,
    x: Floats,
    node_x: Floats,
    w: Floats,
    z: Floats,
    cyclic: bool,
    bandwidth: float,
) -> None:
    """Fill basis[b, p·nodes + g] = K[b, g] Δ[b, g]^p, up to p = 2 at most, each row of K summing to 1.

    K depends on the distance along the axis u, and Δ[b, g] = x[b] − node_x[g].

    Unless `w` is empty, sums[g] gets Σ_b K[b, g] Δ[b, g]^p times w[b] for p ≤ 4, then times z[b] for p ≤ 2.
    Those that a local linear basis has no use for are left at zero.
    """
    nodes = len(sums)
    steps, powers = nodes if cyclic else nodes - 1, basis.shape[1] // nodes
    spacing, narrowness = 1 / steps, 1 / bandwidth
    kernel = np.empty(int(2 * min(bandwidth, 1.0) * steps) + 3)
    for b in range(len(u)):
        first = int(np.ceil((u[b] - bandwidth) * steps))
        last = int(np.floor((u[b] + bandwidth) * steps))
        if not cyclic:
            first, last = max(first, 0), min(last, steps)
        total = 0.0
        for g in range(first, last + 1):
            weight = max(1.0 - ((u[b] - g * spacing) * narrowness) ** 2, 0.0)
            if not cyclic and (g == 0 or g == steps):
                weight /= 2
            kernel[np.uint32(g - first)] = weight
            total += weight
        scale = 1 / total
        for g in range(first, last + 1):
            if 0 <= g < nodes:
                node = np.uint32(g)
                gap = x[b] - node_x[node]
            else:  # beyond the end of a cyclic axis, which is straight
                node, gap = np.uint32(g % nodes), u[b] - g * spacing
            value = kernel[np.uint32(g - first)] * scale
            slope = value * gap
            bend = slope * gap
            basis[b, node] += value
            if powers > 1:
                basis[b, np.uint32(nodes + node)] += slope
            if powers > 2:
                basis[b, np.uint32(2 * nodes + node)] += bend
            if len(w):
                wb, zb = w[b], z[b]
                sums[node, 0] += wb * value
                sums[node, 1] += wb * slope
                sums[node, 2] += wb * bend
                sums[node, 5] += zb * value
                sums[node, 6] += zb * slope
                if powers > 2:
                    sums[node, 3] += wb * bend * gap
                    sums[node, 4] += wb * bend * gap * gap
                    sums[node, 7] += zb * bend


@compiled()
def add_roughness(matrix: Floats, weight: float, node_x: Floats, degree: int, bandwidth: float) -> None:
    """Add `weight` times the penalty that `Grid.roughness` describes. `node_x` has both ends of each step."""
    nodes, steps = len(matrix) // (degree + 1), len(node_x) - 1
    places, row = np.empty(4, np.int64), np.empty(4)
    for here in range(steps):
        there, run = (here + 1) % nodes, node_x[here + 1] - node_x[here]
        reach = bandwidth * max(run * steps, 1e-12)
        for term in range(-1, degree + 1):  # −1 is the plain difference in value
            power = max(term, 0)
            count = 4 if 0 <= term < degree else 2
            places[0], places[1] = power * nodes + here, power * nodes + there
            places[2], places[3] = places[0] + nodes, places[1] + nodes
            row[0], row[1] = -1.0, 1.0
            row[2:] = -(power + 1) * run / 2
            scale = weight * reach ** (2 * power)
            for i in range(count):
                for j in range(count):
                    matrix[places[i], places[j]] += scale * row[i] * row[j]


@compiled()
def apply_basis(
    out: Floats, basis: Floats, table: Floats, steps: int, cyclic: bool, bandwidth: float
) -> None:
    """out = basisᵀ · table for a local linear basis, visiting only the bins near each node."""
    nodes = steps if cyclic else steps + 1
    bins = len(basis) - (basis.shape[1] - 2 * nodes)
    for g in range(nodes):
        first, end = (
            int(np.floor((g / steps - bandwidth) * bins)),
            int(np.ceil((g / steps + bandwidth) * bins)),
        )
        if not cyclic:
            first, end = max(first, 0), min(end, bins)
        value, slope = out[g], out[nodes + g]
        value[:] = 0.0
        slope[:] = 0.0
        # Four bins at a time, so that each row of `out` is loaded and stored a quarter as often. Up to three
        # bins beyond the band come along, and have weights of zero.
        for start in range(first, end, 4):
            a, b, c, d = start % bins, (start + 1) % bins, (start + 2) % bins, (start + 3) % bins
            va, vb, vc, vd = basis[a, g], basis[b, g], basis[c, g], basis[d, g]
            sa, sb, sc, sd = (
                basis[a, nodes + g],
                basis[b, nodes + g],
                basis[c, nodes + g],
                basis[d, nodes + g],
            )
            ta, tb, tc, td = table[a], table[b], table[c], table[d]
            for i in range(len(value)):
                wa, wb, wc, wd = ta[i], tb[i], tc[i], td[i]
                value[i] += va * wa + vb * wb + vc * wc + vd * wd
                slope[i] += sa * wa + sb * wb + sc * wc + sd * wd
    if bins < len(basis):  # the cell for missing values passes through
        out[-1] = table[-1]


@compiled()
def transpose(out: Floats, table: Floats) -> None:
    """Transpose a strip of rows at a time. NumPy's own copy thrashes the cache on rows of 256 numbers."""
    for start in range(0, len(table), 8):
        strip = table[start : start + 8]
        for j in range(table.shape[1]):
            row = out[j, start : start + 8]
            for i in range(len(strip)):
                row[i] = strip[i, j]


def load() -> None:
    """Have Numba set itself up now. It otherwise does so in the first loop, and that takes a while."""
    add_singles(np.zeros(1), np.zeros(0), np.zeros(0, np.uint16))
