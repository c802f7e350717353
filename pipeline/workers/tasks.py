"""The steps of a block that run on workers. Each result says how long its stages took."""

import gc
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.learning.following import Tester
from ogam_core.model.spec import Spec
from ogam_core.moving.errors import StepErrors
from ogam_core.tables import new_levels, smoothing
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.tabulation import PIECE_ROWS, Plan
from ogam_core.terms import Layout

from ..decoding.grouping import grouped
from ..screening.rejections import Rejections, RowRules, screen
from ..sources.base import Receipt, Split, chunks_of
from .reports import ShareReport
from .threads import give_up_if_closed

# A task adds up its pieces' errors once it holds this many, so that its memory stays bounded.
_HELD_ERRORS = 8

# No class here shows its fields, since Dask logs the arguments of a task that fails.


@dataclass(frozen=True, repr=False)
class Share:
    """The consecutive splits that one task reads."""

    splits: Sequence[Split]

    def __len__(self) -> int:
        return sum(map(len, self.splits))


@dataclass(frozen=True, repr=False)
class Request:
    """What the tasks of one reading are to do."""

    spec: Spec
    rules: RowRules
    plan: Plan | None  # None while the learner wants the rows themselves
    # A task with more rejected records than this returns none of them. None if no report is wanted at all.
    most_letters: float | None
    rooms: new_levels.Rooms = field(default_factory=dict)  # for the new levels that the tables may take in
    tester: Tester | None = None  # for a model whose effects move, the first time that a block is tabulated


@dataclass(frozen=True, repr=False)
class Result:
    """Of one share or of several. A task fills the fields that it is about."""

    seconds: Counter[str] = field(default_factory=Counter)
    reports: list[ShareReport] = field(default_factory=list)
    pieces: list[Rows] = field(default_factory=list)
    tables: Tables | None = None  # also None if no record could be used
    rooms: new_levels.Rooms = field(default_factory=dict)  # those of the request
    errors: StepErrors | None = None  # if the request had a tester, and any record could be used
    statistics: list[smoothing.Statistics] = field(default_factory=list)


def decode(share: Share, request: Request) -> Result:
    """The share's usable rows, all at once."""
    result = Result()
    with _timing(result, "decode"):
        result.pieces.extend(_pieces(share, request, result.reports))
    return result


def tabulate(share: Share | Result, request: Request) -> Result:
    """Return the tables of the rows that `decode` gave, or of splits that are read a piece at a time."""
    assert request.plan is not None
    result = Result()
    if isinstance(share, Share):
        pieces = _pieces(share, request, result.reports)
    else:
        pieces = iter(share.pieces)
        if request.most_letters is not None:
            result = Result(share.seconds.copy(), share.reports)
    tabulation = new_levels.GrowingTabulation(request.plan, request.rooms)
    errors: list[StepErrors] = []
    while True:
        with _timing(result, "decode"):
            piece = next(pieces, None)
        with _timing(result, "tabulate"):
            if piece is None:
                return replace(
                    result, tables=tabulation.tables(), rooms=request.rooms, errors=_summed(errors)
                )
            tabulation.add(piece)
            if request.tester:
                errors.append(request.tester.errors(piece))
                if len(errors) == _HELD_ERRORS:
                    errors = [StepErrors.total(errors)]


def total(*parts: Result) -> Result:
    """The results of consecutive shares, as one."""
    result = Result(
        sum((part.seconds for part in parts), Counter()),
        [report for part in parts for report in part.reports],
        [piece for part in parts for piece in part.pieces],
        rooms=parts[0].rooms,
    )
    tables = [part.tables for part in parts if part.tables is not None]
    with _timing(result, "tabulate"):
        errors = _summed([part.errors for part in parts if part.errors])
        return replace(
            result, tables=new_levels.total(tables, result.rooms) if tables else None, errors=errors
        )


def smooth(tabulated: Result, layout: Layout, bandwidths: Sequence[np.ndarray]) -> Result:
    """Smooth the tables for each vector of bandwidths. `layout` has the levels in the model's order."""
    assert tabulated.tables is not None
    result = Result()
    with _timing(result, "smooth"):
        tables = new_levels.with_levels(tabulated.tables, layout)
        result.statistics.extend(smoothing.smooth_each(tables, bandwidths))
    return result


def examine(share: Share, request: Request) -> Result:
    """Read a share, and return only its report."""
    result = Result()
    with _timing(result, "decode"):
        for _ in _pieces(share, request, result.reports):
            pass
    return result


def _summed(errors: Sequence[StepErrors]) -> StepErrors | None:
    return StepErrors.total(errors) if errors else None


def _pieces(share: Share, request: Request, reports: list[ShareReport]) -> Iterator[Rows]:
    """The usable rows, with short runs of them joined. After the last, the report is added to `reports`."""
    receipts: list[Receipt] = []
    found: list[Rejections] = []

    def usable() -> Iterator[Rows]:
        rejected, most = 0, request.most_letters or 0
        for chunk in filter(len, chunks_of(share.splits, receipts)):
            give_up_if_closed()
            rows, rejections = screen(chunk, request.spec, rejected < most, request.rules)
            found.append(rejections)
            rejected += len(rejections.indices)
            if len(rows):
                yield rows
        if rejected > most:
            found[:] = [replace(each, letters=[]) for each in found]

    for run in grouped(usable(), lambda rows: 2 * len(rows) / PIECE_ROWS):
        yield Rows.concatenate(run) if len(run) > 1 else run[0]
    if request.most_letters is not None:
        reports.append(ShareReport.of(found, receipts))


@contextmanager
def _timing(result: Result, stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    result.seconds.update({stage: time.perf_counter() - start})


def calm_collector() -> None:
    """Keep the garbage collector from walking the imports, and from running within one batch of messages."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], 20_000))
