"""A few of a block's rows, which go with its tables so that the model can be tested on them."""

import math
from dataclasses import dataclass

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.numerics.arrays import Floats

# Fewer rows than this cost as much to test as this many, and more than the most add little.
FEWEST_SAMPLED, MOST_SAMPLED = 1024, 8192
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class RowSample:
    parts: tuple[tuple[Rows, float], ...] = ()  # rows, and how many of the block's each one stands for

    @classmethod
    def of(cls, rows: Rows, share: float) -> "RowSample":
        if not (share and len(rows)):
            return cls()
        count = min(max(math.ceil(share * len(rows)), FEWEST_SAMPLED), MOST_SAMPLED)
        few = rows if count >= len(rows) else rows[_spread(len(rows), count).astype(int)]
        return cls(((Rows.concatenate([few]), len(rows) / len(few)),))  # a copy, without unused levels

    def __add__(self, other: "RowSample") -> "RowSample":
        both = RowSample(self.parts + other.parts)
        return both._thinned(2 * MOST_SAMPLED) if len(both) > 4 * MOST_SAMPLED else both

    def __len__(self) -> int:
        return sum(len(rows) for rows, _ in self.parts)

    def drawn(self, most: int) -> tuple[Rows, Floats]:
        """At most so many rows, and how many each stands for."""
        return (self._thinned(most) if len(self) > most else self)._joined()

    def _joined(self) -> tuple[Rows, Floats]:
        rows, counts = zip(*self.parts, strict=True)
        return rows[0] if len(rows) == 1 else Rows.concatenate(rows), np.repeat(counts, [*map(len, rows)])

    def _thinned(self, count: int) -> "RowSample":
        rows, counts = self._joined()
        ends = np.cumsum(counts)
        at = np.searchsorted(ends, _spread(ends[-1], count), "right").clip(0, len(rows) - 1)
        return RowSample(((rows[at], float(ends[-1]) / count),))


def _spread(length: float, count: int) -> Floats:
    """One place in each of `count` equal stretches, and in step with no cycle."""
    steps = np.arange(count)
    return (steps + steps * _GOLDEN % 1) * (length / count)
