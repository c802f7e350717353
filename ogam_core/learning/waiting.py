"""Rows that a model has accepted, but that are not yet in its tables.

Absorbing one row costs nearly as much as a thousand, so a grown model lets a few rows gather first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.rows import Rows

# While a model has no more rows than this, its predictions reflect each row at once.
YOUNG_ROWS = 500
# After that, rows wait until they are this share of those that count, or are this many.
WAITING_SHARE, MOST_WAITING = 0.04, 100_000
# Each piece has arrays of its own, so this many are joined into one.
_MOST_PIECES = 64


def most_waiting(absorbed: int, counted: float) -> int:
    """The number of waiting rows that are absorbed. `counted` is `absorbed` less what has been forgotten."""
    return 1 if absorbed <= YOUNG_ROWS else max(min(int(WAITING_SHARE * counted), MOST_WAITING), 1)


@dataclass(frozen=True)
class WaitingRows:
    pieces: tuple[Rows, ...] = ()  # in order of arrival
    count: int = 0

    def __len__(self) -> int:
        return self.count

    def plus(self, rows: Rows) -> "WaitingRows":
        """These and a copy of `rows`, whose arrays the caller may fill again."""
        pieces = (*self.pieces, _copied(rows))
        if len(pieces) >= _MOST_PIECES:
            # The first piece is left alone while it is the larger part, so that few rows are copied often.
            kept = int(2 * len(pieces[0]) > self.count)
            pieces = (*pieces[:kept], Rows.concatenate(pieces[kept:]))
        return WaitingRows(pieces, self.count + len(rows))

    def rows(self) -> Rows:
        return Rows.concatenate(self.pieces)


def _copied(rows: Rows) -> Rows:
    """The rows with numbers of their own. Their labels are already the reader's, and not the caller's."""

    def own(column: Any) -> Any:
        return column.copy() if isinstance(column, np.ndarray) else column

    covariates, *others = vars(rows).values()
    return Rows(tuple(map(own, covariates)), *map(own, others))
