"""The series that a model knows, and room for their cells. The more series, the fewer cells each has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.moving.baseline import looked_up
from ogam_core.moving.groupings import Groupings
from ogam_core.moving.sums import FadedSums
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices

# A series keeps its cells for hours and weekdays only while all series have at most this many, about 25 MB.
MOST_CELLS = 300_000
# Beyond this many series, those that were seen longest ago are let go, until three quarters are left.
MOST_SERIES = 400_000


@dataclass(frozen=True)
class KnownSeries:
    names: tuple[str, ...] = ()
    width: int = 0  # the cells of each

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: number for number, name in enumerate(self.names)}

    def numbers(self, series: Labels | None) -> Indices | None:
        """Each row's series as its place in `names`, or −1 if it is not there."""
        return None if series is None else looked_up(series, self._numbers, -1)

    def information(self, sums: FadedSums, groupings: Groupings, position: float) -> Floats:
        """Each series' information at this time, faded with a half-life of some dozens of steps."""
        cells, half_life = slice(groupings.shared_cells + 1, None, self.width), groupings.own[1].half_lives[1]
        return sums.sums[cells, 1, 1] * 0.5 ** ((position - sums.positions[cells]).clip(0) / half_life)

    def admitting(
        self, series: Labels | None, sums: FadedSums, groupings: Groupings
    ) -> tuple["KnownSeries", FadedSums]:
        """With the series of these rows, and the sums with empty cells for those that are new."""
        if (numbers := self.numbers(series)) is None or series is None or numbers.min(initial=0) >= 0:
            return self, sums
        new = [series.names[code] if code >= 0 else "" for code in np.unique(series.codes[numbers < 0])]
        new, kept, first = new[: MOST_SERIES // 2], np.arange(len(self.names)), groupings.shared_cells
        if len(kept) + len(new) > MOST_SERIES:
            newest = np.argsort(-sums.positions[first :: self.width], kind="stable")
            kept = np.sort(newest[: MOST_SERIES * 3 // 4 - len(new)])
        names = (*(self.names[at] for at in kept.tolist()), *new)
        # The first two groupings are the series' own level, which it always has.
        width = max(
            groupings.widths[1], *(each * (each * len(names) <= MOST_CELLS) for each in groupings.widths)
        )
        width = min(width, self.width or width)
        cells = np.r_[np.arange(first), (first + kept[:, None] * self.width + np.arange(width)).ravel()]
        empty = FadedSums.zeros(len(new) * width, sums.sums.shape[1])
        return KnownSeries(names, width), FadedSums(
            np.concatenate([sums.sums[cells], empty.sums]), np.r_[sums.positions[cells], empty.positions]
        )
