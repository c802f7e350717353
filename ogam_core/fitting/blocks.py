"""A block of rows, wherever they are. The learner asks for work on it, and sees rows only in warm-up."""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from ogam_core.data.rows import Rows
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.smoothing import Statistics, smooth_each
from ogam_core.tables.tabulation import Plan, tabulate
from ogam_core.terms import Layout


class Block(Protocol):
    """A block of rows, which may be in this process or spread over workers."""

    def rows(self) -> Rows:
        """The block's rows. They are asked for only while the learner holds or keeps its rows."""

    def tabulate(self, plan: Plan) -> Tables:
        """The block's tables. They are asked for again if it changes the layout or moves the estimate far."""

    def smooth(self, tables: Tables, bandwidths: Sequence[Floats]) -> Iterator[Statistics]:
        """The statistics of the block's latest tables for each bandwidth vector, in order.

        All but the first are wanted only if the block need not be tabulated again.
        """


class LocalBlock:
    """A block worked on in this process."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def rows(self) -> Rows:
        return self._rows

    def tabulate(self, plan: Plan) -> Tables:
        return tabulate(self._rows, plan)

    def smooth(self, tables: Tables, bandwidths: Sequence[Floats]) -> Iterator[Statistics]:
        return smooth_each(tables, bandwidths)


class CheckedBlock:
    """A block that is tabulated on other cells only once `check` has let them pass."""

    def __init__(self, block: Block, layout: Layout, check: Callable[[Layout], None]) -> None:
        self.rows, self.smooth, self.is_local = block.rows, block.smooth, isinstance(block, LocalBlock)
        self._block, self._layout, self._check = block, layout, check

    def tabulate(self, plan: Plan) -> Tables:
        if plan.layout is not self._layout:
            self._check(plan.layout)
            self._layout = plan.layout
        return self._block.tabulate(plan)
