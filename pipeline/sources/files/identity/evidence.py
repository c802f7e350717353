"""Whether two files could hold the same rows by chance."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

# Rows that are looked at.
EVIDENCE_ROWS = 10_000
# Sixteen different rows, or more that vary less.
_ENOUGH_BITS = 64


def rules_out_chance(rows: Iterable[Sequence[Any]]) -> bool:
    """Whether the rows vary enough that another file with just these rows must be a copy.

    The measure is their entropy. A column that only counts up, as days do, is the same in many files, and so
    does not count.
    """
    table = [tuple(row) for row in rows]
    width = min(map(len, table), default=0)
    counter = next((at for at in range(width) if _counts_up([row[at] for row in table])), None)
    if counter is not None and width > 1:
        table = [row[:counter] + row[counter + 1 :] for row in table]
    return sum(count * math.log2(len(table) / count) for count in Counter(table).values()) >= _ENOUGH_BITS


def _counts_up(values: list[Any]) -> bool:
    with suppress(TypeError, ValueError, OverflowError):
        values = [float(each) for each in values]
    try:
        return all(earlier < later for earlier, later in pairwise(values))
    except TypeError:
        return False
