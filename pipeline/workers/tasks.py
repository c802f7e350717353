"""The steps of a block that run on workers. Each result says how long it took."""

import gc
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.model.spec import Spec
from ogam_core.tables import smoothing, tabulation
from ogam_core.tables.bin_tables import Tables
from pipeline.decoding.grouping import grouped
from pipeline.decoding.screening import Rejections, RowRules, screen
from pipeline.sources.base import Split, chunks_of


@dataclass(frozen=True, repr=False)  # Dask logs the arguments of a task that fails
class BlockPart:
    """The chunks of a block that one worker takes."""

    chunks: Sequence[Any]  # each a Chunk, or something that gives its `chunks` one at a time


@dataclass(frozen=True, repr=False)
class ScreenedPiece:
    rows: Rows
    rejections: list[Rejections]


@dataclass(frozen=True, repr=False)
class ScreenedPart:
    pieces: list[ScreenedPiece | Split]  # a reference is read, and its rows dropped, at each tabulation
    rules: RowRules
    seconds: float


@dataclass(frozen=True, repr=False)
class TabulatedPart:
    tables: Tables | None  # None if no record could be used
    rejections: list[Rejections]
    checksums: list[Any]  # one for each reference
    decode_seconds: float
    seconds: float


@dataclass(frozen=True, repr=False)
class SmoothedPart:
    statistics: list[smoothing.Statistics]
    seconds: float


def decode(part: BlockPart, spec: Spec, rules: RowRules, keep_all: bool) -> ScreenedPart:
    start = time.perf_counter()
    pieces: list[ScreenedPiece | Split] = []
    for is_reference, run in groupby(part.chunks, lambda each: each.effort == 1):
        chunks = list(run)
        pieces += chunks if is_reference else _screened(chunks, spec, rules, keep_all, [])
    return ScreenedPart(pieces, rules, time.perf_counter() - start)


def _screened(
    sources: Iterable[Any], spec: Spec, rules: RowRules, keep_all: bool, receipts: list[Any]
) -> Iterator[ScreenedPiece]:
    """The records of consecutive chunks, with short ones joined."""
    chunks = chunks_of(list(sources), receipts)
    screened = (screen(chunk, spec, keep_all, rules) for chunk in chunks if len(chunk))
    for run in grouped(screened, lambda each: 2 * len(each[0]) / tabulation.PIECE_ROWS):
        rows, rejections = map(list, zip(*run, strict=True))
        yield ScreenedPiece(Rows.concatenate(rows) if len(rows) > 1 else rows[0], rejections)


def tabulate(screened: ScreenedPart, plan: tabulation.Plan, keep_all: bool) -> TabulatedPart:
    start, seconds = time.perf_counter(), 0.0
    growing, rejections = None, []
    checksums: list[Any] = []
    for each in screened.pieces:
        for piece in (
            [each]
            if isinstance(each, ScreenedPiece)
            else _screened([each], plan.spec, screened.rules, keep_all, checksums)
        ):
            rejections += piece.rejections
            if len(piece.rows):
                began = time.perf_counter()
                growing = growing or tabulation.Tabulation(plan)
                growing.add(piece.rows)
                seconds += time.perf_counter() - began
    read = time.perf_counter()
    tables = growing.tables() if growing else None
    decode_seconds = screened.seconds + read - start - seconds
    return TabulatedPart(tables, rejections, checksums, decode_seconds, seconds + time.perf_counter() - read)


def total(*parts: TabulatedPart) -> TabulatedPart:
    tables = [part.tables for part in parts if part.tables is not None]
    return TabulatedPart(
        Tables.total(tables) if tables else None,
        [rejections for part in parts for rejections in part.rejections],
        [checksums for part in parts for checksums in part.checksums],
        sum(part.decode_seconds for part in parts),
        sum(part.seconds for part in parts),
    )


def smooth(tabulated: TabulatedPart, bandwidths: Sequence[np.ndarray]) -> SmoothedPart:
    start = time.perf_counter()
    assert tabulated.tables is not None
    statistics = list(smoothing.smooth_each(tabulated.tables, bandwidths))
    return SmoothedPart(statistics, time.perf_counter() - start)


def calm_collector() -> None:
    """Keep the garbage collector from walking the imports, and from running within one batch of messages."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], 20_000))
