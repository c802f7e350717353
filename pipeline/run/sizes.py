"""How long blocks are, and how each is shared out. Neither depends on the workers, so the model does not."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ogam_core.fitting.memory import table_bytes
from ogam_core.model.spec import Spec
from ogam_core.tables.tabulation import Plan

from ..sources.base import PARSING_EFFORT, Batch, Split, short_of_end
from ..store import Checkpoint

# One block is merged while the next is tabulated and a third is read.
IN_FLIGHT = 3
# Each block in flight has tables of its own, so a model whose tables are larger than this has one fewer.
WIDE_TABLE_BYTES = 32_000_000
# Smoothing a block and moving its tables cost the same whatever its rows, and more with each term.
ROWS_PER_TERM = 125_000
MOST_ROWS = 1_000_000
# Rejected rows leave the warm-up a little short, and it must not ask for the rest one by one.
FEWEST_ROWS = 100
# A stream's block of up to this many records costs less to move and to store as rows than as tables.
SHORT_ROWS = 50_000
# A task this long, in rows of Parquet, takes about a second. That repays making and moving its tables.
TASK_EFFORT = 1 << 22
# The longest block has this many such tasks. It bounds the work that a kill can lose.
MOST_TASKS = 128
# With very many levels a task must be longer still, to repay its tables.
EFFORT_A_CELL = 16

Item = TypeVar("Item")


def ordinary_rows(spec: Spec) -> int:
    """Return the rows of a block when there is no backlog. The coordinator reads no more at once."""
    return min(ROWS_PER_TERM * max(spec.smooth_terms, 2), MOST_ROWS)


def comes_as_rows(batch: Batch) -> bool:
    """Return whether a block is a short one from an input with no known end, so that its rows are wanted."""
    return batch.fraction is None and len(batch) <= SHORT_ROWS


@dataclass(frozen=True)
class ReadProgress:
    """How far the planning of blocks has come, from which the next block's size follows."""

    before: int  # records, those of earlier runs included
    effort: int = PARSING_EFFORT
    longest_split: int = 0
    fraction: float = 0.0  # of the input
    gain: float | None = None  # the last block's part in that
    left: int | None = None  # about how many records are still to come

    def including(self, batch: Batch) -> "ReadProgress":
        fraction = batch.fraction or 0.0
        gain = None if batch.fraction is None else fraction - self.fraction
        return ReadProgress(
            self.before + len(batch),
            batch.splits[-1].effort if batch.splits else self.effort,
            max(map(len, batch.splits), default=0),
            fraction,
            gain,
            round(len(batch) * (1 - fraction) / gain) if gain and gain > 0 else None,
        )


@dataclass(frozen=True)
class BlockSize:
    least: int  # unless the input has no more
    most: int
    in_flight: int

    @classmethod
    def following(cls, state: Checkpoint, block_rows: int | None) -> "BlockSize":
        learner = state.learner
        # The room is for rows, and under a condition it takes several records to give one.
        kept = state.records - state.left_out + FEWEST_ROWS
        room = learner.room() * (kept + state.left_out) // kept
        least = block_rows or ordinary_rows(learner.spec)
        if learner.wants_rows:
            least = min(least, max(room, FEWEST_ROWS) if learner.rows else room)
            return cls(least, least, 1)
        # A young model has room for one block at a time, so its blocks grow until they are full.
        least = min(least, room)
        most = least if block_rows else max(least, room // IN_FLIGHT)
        is_wide = table_bytes(learner.spec, learner.fitted.tables.layout, learner.rows) > WIDE_TABLE_BYTES
        return cls(least, most, min(room // least, IN_FLIGHT - is_wide))

    def rows(self, progress: ReadProgress) -> int:
        """Return how many records to ask the source for.

        Each block has a fixed cost, so in a backlog a block is as long as all that came before it.
        """
        rows = min(progress.before, self.most, MOST_TASKS * TASK_EFFORT // progress.effort)
        if progress.left is not None:
            rows = short_of_end(rows, progress.left, max(self.least, progress.longest_split))
        return max(self.least, rows)


def shared_out(splits: Sequence[Split], spec: Spec, plan: Plan | None) -> list[list[Split]]:
    """Return the splits of each task. A short block has short tasks, so that it still fills the workers."""
    efforts = [len(split) * split.effort for split in splits]
    count = max(sum(efforts) / TASK_EFFORT, math.sqrt(sum(efforts) / ordinary_rows(spec)))
    if plan:
        count = min(count, sum(efforts) / (EFFORT_A_CELL * sum(term.size for term in plan.layout) or 1))
    return equal_runs(splits, efforts, max(math.ceil(count), 1)) if splits else []


def equal_runs(items: Sequence[Item], sizes: Sequence[int], count: int) -> list[list[Item]]:
    """At most `count` runs of consecutive items, of about equal size."""
    middles = np.cumsum(sizes) - np.divide(sizes, 2)
    owners = np.minimum(middles * count // max(sum(sizes), 1), count - 1)
    pairs = zip(owners.tolist(), items, strict=True)
    return [[item for _, item in run] for _, run in itertools.groupby(pairs, lambda pair: pair[0])]
