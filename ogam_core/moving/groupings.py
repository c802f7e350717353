"""The ways in which rows are put in cells by their time and series, and the half-lives of each.

All rows together have one block of cells: the level, and a cell for each hour, weekday, hour of the week and
date. Each series has a shorter block of its own.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ogam_core.data.durations import DAY, HOUR, WEEK
from ogam_core.data.steps import FIRST_MONDAY, StepNumbers, Steps
from ogam_core.data.zones import wall_clock
from ogam_core.moving.baseline import slots_a_step
from ogam_core.moving.sums import Fading, Places
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices

LEVEL, CALENDAR, SERIES = "level", "calendar", "series"
# In steps: from the last slot of the last step to thousands of steps.
LEVEL_HALF_LIVES = 4.0 ** np.arange(-3, 7)
# In turns of a cycle: from its last turn alone to dozens.
CYCLE_HALF_LIVES = 4.0 ** np.arange(-1.5, 3)
HALF_LIVES = len(CYCLE_HALF_LIVES)


@dataclass(frozen=True)
class Cycle:
    cells: int
    width: float  # of a cell, in seconds

    @property
    def seconds(self) -> float:
        return self.cells * self.width


HOURS, WEEKDAYS, WEEK_HOURS, DATES = Cycle(24, HOUR), Cycle(7, DAY), Cycle(168, HOUR), Cycle(12 * 31, DAY)


@dataclass(frozen=True)
class Grouping:
    part: str | None  # its name in an explanation; None if it serves only as a parent
    half_lives: Floats  # in steps
    cycle: Cycle | None = None
    parent: int = -1  # the grouping towards whose means its own fade

    @property
    def cells(self) -> int:
        return self.cycle.cells if self.cycle else 1


@dataclass(frozen=True, eq=False)
class Groupings:
    steps: Steps
    shared: tuple[Grouping, ...]  # of all rows
    own: tuple[Grouping, ...]  # within each series, the smallest first

    @staticmethod
    @cache
    def of(steps: Steps, has_series: bool) -> "Groupings":
        shared = [Grouping(LEVEL, each) for each in np.split(LEVEL_HALF_LIVES, 2)]
        own = [Grouping(SERIES, each.half_lives, parent=at) for at, each in enumerate(shared)]
        for cycle in (WEEKDAYS, HOURS, WEEK_HOURS, DATES):
            half_lives = CYCLE_HALF_LIVES * cycle.seconds / steps.seconds
            shared += [Grouping(None, half_lives), Grouping(CALENDAR, half_lives, cycle, len(shared))]
            if cycle is not DATES:
                own.append(Grouping(SERIES, half_lives, cycle, len(shared) - 1))
        return Groupings(steps, tuple(shared), tuple(own) if has_series else ())

    @cached_property
    def all(self) -> tuple[Grouping, ...]:
        return self.shared + self.own

    @cached_property
    def fading(self) -> Fading:
        return Fading(
            *map(np.array, zip(*((each.half_lives, each.parent) for each in self.all), strict=True))
        )

    @cached_property
    def shared_cells(self) -> int:
        return sum(each.cells for each in self.shared)

    @cached_property
    def widths(self) -> list[int]:
        """The cells of a series that has only its first one, two or more groupings."""
        return np.cumsum([each.cells for each in self.own]).tolist()

    def places(self, slots: StepNumbers, series: Indices | None, width: int) -> Places:
        """The cells of rows in these slots. `series` numbers them, with −1 for one that is unknown.

        Each series has `width` cells, which may leave out its larger groupings.
        """
        count = slots_a_step(self.steps)
        is_new = np.diff(slots, prepend=slots[:1] - 1) != 0  # rows mostly share a slot with the one before
        cells = self._within_blocks((slots[is_new] + 0.5) / count)[np.cumsum(is_new) - 1]
        if series is not None:
            own = cells[:, len(self.shared) :]
            is_kept = (own < width) & (series >= 0)[:, None]
            own[:] = np.where(is_kept, own + (self.shared_cells + series * width)[:, None], -1)
        return Places(slots // count, (slots + 0.5) / count, cells)

    def _within_blocks(self, positions: Floats) -> Indices:
        """Each grouping's cell at these times, counted from the start of its block."""
        local = wall_clock(self.steps.starts(positions), self.steps.timezone)
        hours = ((local - FIRST_MONDAY) // HOUR % 168).astype(np.intp)
        days = (local // DAY).astype(np.int64).astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        dates = months.astype(np.intp) % 12 * 31 + (days - months).astype(np.intp)
        # Weekly rows never fall on last year's dates, so longer steps share a cell for each week.
        dates = dates // 7 if self.steps.seconds >= WEEK else dates
        turns = np.array([np.zeros_like(hours), hours % 24, hours // 24, hours, dates]).T
        return turns[:, self._turns] + self._firsts

    @cached_property
    def _turns(self) -> list[int]:
        return [(None, HOURS, WEEKDAYS, WEEK_HOURS, DATES).index(each.cycle) for each in self.all]

    @cached_property
    def _firsts(self) -> Indices:
        blocks = (np.cumsum([0, *(each.cells for each in block)])[:-1] for block in (self.shared, self.own))
        return np.concatenate(list(blocks))
