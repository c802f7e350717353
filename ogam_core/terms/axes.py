"""The axis of a smooth term: a monotone map from the covariate x to u in [0, 1], and how it is learned."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats

# Values beyond the axis are summarised by this many points, and this many more at each extreme.
SKETCH_POINTS = 128
SKETCH_EXTREMES = 8
# The outermost rows, one or this share of all, count as wild if they are over FENCE spans from the rest.
WILD_SHARE = 0.0005
FENCE = 0.5
# Room left on a side where the covariate is growing, as a share of its span.
HEADROOM = 0.25
# A value that many rows share needs no resolution, so it counts as at most this share of them.
HEAVIEST_POINT = 1 / 8
QUANTILES = 33
# The axis bends only where a straighter one would be this far off in u. Bends that follow the noise in
# the quantiles would show up as wiggles in the curve.
BEND_TOLERANCE = 0.015
# A sample this large places the quantiles ten times more finely than that.
SAMPLED_VALUES = 100_000
# The share of values, at each end, that are not left to the sample. It covers any that may be wild.
_EXACT_SHARE = 4 * WILD_SHARE
# A value on a cut, to within this share of a bin, falls in the upper bin whatever the rounding.
_NUDGE = 1e-6
# A bin is not cut this near an edge, where rounding would decide whether it is.
_SLIVER = 1e-3
# Counts that have been shared between bins are rounded. One that is within this share of a limit is not over
# it.
TIE = 1e-9
_GUIDE_SLOTS = 16384


@dataclass(frozen=True)
class Points:
    """A distribution, as weighted points in rising order."""

    x: Floats
    weight: Floats

    @classmethod
    def of(cls, values: Floats, most: int = SKETCH_POINTS) -> "Points":
        return cls(np.sort(values), np.ones(len(values))).thinned(most)

    @classmethod
    def sampled(cls, values: Floats, most: int) -> "Points":
        """As `of`, without sorting very many values: a sample stands for all but the outermost."""
        if len(values) < 4 * SAMPLED_VALUES:
            return cls.of(values, most)
        sample = np.sort(values[np.random.default_rng(0).integers(len(values), size=SAMPLED_VALUES)])
        outer = int(_EXACT_SHARE * SAMPLED_VALUES)
        low, high = sample[outer], sample[-1 - outer]
        below, above = np.sort(values[values < low]), np.sort(values[values > high])
        middle = sample[(sample >= low) & (sample <= high)]
        weight = np.ones(len(below) + len(middle) + len(above))
        weight[len(below) :][: len(middle)] = (len(values) - len(below) - len(above)) / len(middle)
        return cls(np.concatenate([below, middle, above]), weight).thinned(most)

    @classmethod
    def union(cls, parts: Sequence["Points"]) -> "Points":
        x, weight = (np.concatenate([getattr(part, name) for part in parts]) for name in ("x", "weight"))
        order = np.argsort(x, kind="stable")
        return cls(x[order], weight[order])

    def __getitem__(self, chosen: np.ndarray) -> "Points":
        return Points(self.x[chosen], self.weight[chosen])

    @property
    def total(self) -> float:
        return float(self.weight.sum())

    def thinned(self, most: int = SKETCH_POINTS) -> "Points":
        """Runs of about equal weight, each at its middle value. Runs shorten towards the extremes."""
        size = len(self.x)
        if size <= most + 2 * SKETCH_EXTREMES:
            return self
        below = np.cumsum(self.weight) - self.weight
        even = np.searchsorted(below, np.linspace(0, self.total, most, endpoint=False))
        near = np.geomspace(1, max(size / most, SKETCH_EXTREMES), SKETCH_EXTREMES).round().astype(int)
        starts = np.unique(np.concatenate([even, near, size - near]).clip(0, size - 1))
        middles = (starts + np.append(starts[1:], size) - 1) // 2
        return Points(self.x[middles], np.add.reduceat(self.weight, starts))

    def distinct(self) -> "Points":
        """Join points that differ only by rounding."""
        slack = 1e-13 * np.maximum(np.abs(self.x[1:]), np.abs(self.x[:-1]))
        starts = np.flatnonzero(np.append(True, np.diff(self.x) > slack))
        return Points(self.x[starts], np.add.reduceat(self.weight, starts))

    def without_outliers(self) -> "Points":
        """The points without rare values that lie far from all the others."""
        trimmed = max(1.0, WILD_SHARE * self.total)
        trimmed *= 1 + TIE
        up_to = np.cumsum(self.weight)
        core = self.x[(up_to > trimmed) & (self.total - up_to + self.weight > trimmed)]
        if not len(core) or core[0] == core[-1]:
            return self
        reach = FENCE * (core[-1] - core[0])
        return self[(self.x >= core[0] - reach) & (self.x <= core[-1] + reach)]


NO_POINTS = Points(np.empty(0), np.empty(0))


@dataclass(frozen=True, eq=False)
class Axis:
    edges: Floats  # (bins + 1,) the x at each multiple of 1/bins in u; u is linear in between

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Axis) and np.array_equal(self.edges, other.edges)

    @classmethod
    def straight(cls, low: float, high: float, bins: int) -> "Axis":
        # A constant covariate gets a sliver of an axis, so that any other value falls outside it.
        narrowest = max(1e-12 * abs(low), 1e-100)
        return cls(np.linspace(low, max(high, low + narrowest), bins + 1))

    @property
    def bins(self) -> int:
        return len(self.edges) - 1

    def scaled_edges(self) -> Floats:
        """The edges, shifted and scaled to run from 0 to 1."""
        return (self.edges - self.edges[0]) / (self.edges[-1] - self.edges[0])

    def u(self, x: Floats) -> Floats:
        return np.interp(x, self.edges, np.linspace(0, 1, len(self.edges)))

    def x(self, u: Floats) -> Floats:
        return np.interp(u, np.linspace(0, 1, len(self.edges)), self.edges)

    @cached_property
    def _search(self) -> tuple[Floats, loops.Cells]:
        cuts = self.edges[1:-1] - _NUDGE * np.diff(self.edges)[:-1]
        # Slots are worked out as the loop works them out, so that rounding cannot put a cut in another.
        slots = ((cuts - cuts[0]) * (_GUIDE_SLOTS / (cuts[-1] - cuts[0]))).clip(0, _GUIDE_SLOTS).astype(int)
        runs = np.diff(slots, prepend=-1, append=_GUIDE_SLOTS + 1)
        return cuts, np.repeat(np.arange(self.bins, dtype=np.uint16), runs)

    def find(self, x: Floats) -> loops.Cells:
        """Each value's bin. Values beyond the ends are clamped, and NaN gets the bin after the last."""
        bins = np.empty(len(x), np.uint16)
        loops.find_bins(bins, x, *self._search)
        return bins


def pieces(old: Axis, new: Axis, is_used: np.ndarray, means: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """The old bins, cut for the new axis: each piece's bin, its share of that bin's rows, and where it lies.

    A bin between two others that hold rows is shared out evenly. Otherwise some new bins would hold no old
    rows, and on a stream that drifts they would look like detail. Any other bin may hold a single value, so
    it stays whole, at its mean.
    """
    widths = np.diff(old.edges)
    is_shared = is_used & np.r_[False, is_used[:-1]] & np.r_[is_used[1:], False] & (widths > 0)
    within = old.u(new.edges) * old.bins
    cuts = np.unique(np.r_[old.edges, new.edges[np.abs(within - within.round()) > _SLIVER]])
    bins = np.searchsorted(old.edges, cuts[:-1], side="right") - 1
    kept, whole = is_shared[bins], np.flatnonzero(~is_shared)
    lengths, starts, bins = np.diff(cuts)[kept], cuts[:-1][kept], bins[kept]
    return (
        np.r_[bins, whole],
        np.r_[lengths / widths[bins], np.ones(len(whole))],
        np.r_[starts + lengths / 2, means[whole]],
    )


def learn_axis(points: Points, low: float, high: float, bins: int) -> Axis:
    """An axis from `low` to `high` that is half the quantiles of `points` and half linear."""
    points = points.distinct()
    if len(points.x) < 3 or high - low < 1e-10 * abs(low):
        return Axis.straight(low, high, bins)
    x, u = _knots(points)
    if len(x) == 2:
        return Axis.straight(low, high, bins)

    from scipy.interpolate import PchipInterpolator

    # The end pieces go on straight, for at most HEADROOM in u. Left to itself, the cubic would flatten at
    # the ends and crowd the bins there.
    room = np.array([x[0] - low, high - x[-1]])
    reach = np.maximum(HEADROOM * (np.diff(x) / np.diff(u))[[0, -1]], room)
    rise = np.concatenate([[x[0] - low - reach[0]], x - low, [x[-1] - low + reach[1]]])
    u = np.concatenate([[-HEADROOM], u, [1 + HEADROOM]])
    cubic, samples = PchipInterpolator(u, rise), np.linspace(u[0], u[-1], 8 * bins)
    start, end = np.interp([0, high - low], cubic(samples), samples)
    edges = low + cubic(np.linspace(start, end, bins + 1))
    edges[0], edges[-1] = low, high
    return Axis(np.maximum.accumulate(edges).clip(low, high))


def _knots(points: Points) -> tuple[Floats, Floats]:
    """The fewest (x, u) through which straight lines follow the half-quantile map of these points."""
    weight = np.minimum(points.weight, HEAVIEST_POINT * points.total)
    rank = np.cumsum(weight) - weight / 2
    rank = (rank - rank[0]) / (rank[-1] - rank[0])
    at = np.unique([*np.searchsorted(rank, np.linspace(0, 1, QUANTILES)[:-1] - 1e-9), len(rank) - 1])
    x = points.x[at]
    u = (rank[at] + (x - x[0]) / (x[-1] - x[0])) / 2
    knots, tolerance = [0, len(x) - 1], max(BEND_TOLERANCE, points.total**-0.5)
    while (error := np.abs(np.interp(x, x[knots], u[knots]) - u)).max() > tolerance:
        knots = sorted([*knots, int(error.round(9).argmax())])
    return x[knots], u[knots]
