"""The steps of a block that run on workers. Each result says how long it took."""

import gc
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core import smoothing, tabulation
from ogam_core.rows import Rows
from ogam_core.spec import Spec
from ogam_core.tables import Tables
from pipeline.rejections import Rejections, screen


@dataclass(frozen=True, repr=False)  # Dask logs the arguments of a task that fails
class Part:
    """The chunks of a block that one worker takes."""

    chunks: Sequence[Any]  # each a Chunk, or something that gives its `chunks` one at a time


@dataclass(frozen=True, repr=False)
class Screened:
    rows: Rows | None  # None if the chunks held no record
    rejections: list[Rejections]
    seconds: float


@dataclass(frozen=True, repr=False)
class Tabulated:
    tables: Tables | None
    rejections: list[Rejections]
    decode_seconds: float
    seconds: float


@dataclass(frozen=True, repr=False)
class Smoothed:
    statistics: list[smoothing.Statistics]
    seconds: float


def decode(part: Part, spec: Spec, keep_all: bool) -> Screened:
    start = time.perf_counter()
    chunks = (
        chunk for each in part.chunks for chunk in (each.chunks() if hasattr(each, "chunks") else [each])
    )
    screened = [screen(chunk, spec, keep_all=keep_all) for chunk in chunks if len(chunk)]
    pieces = [rows for rows, _ in screened]
    rows = Rows.concatenate(pieces) if len(pieces) > 1 else next(iter(pieces), None)
    return Screened(rows, [rejections for _, rejections in screened], time.perf_counter() - start)


def tabulate(screened: Screened, plan: tabulation.Plan) -> Tabulated:
    start = time.perf_counter()
    tables = tabulation.tabulate(screened.rows, plan) if screened.rows else None
    return Tabulated(tables, screened.rejections, screened.seconds, time.perf_counter() - start)


def total(*parts: Tabulated) -> Tabulated:
    tables = [part.tables for part in parts if part.tables is not None]
    return Tabulated(
        Tables.total(tables) if tables else None,
        [rejections for part in parts for rejections in part.rejections],
        sum(part.decode_seconds for part in parts),
        sum(part.seconds for part in parts),
    )


def smooth(tabulated: Tabulated, bandwidths: Sequence[np.ndarray]) -> Smoothed:
    start = time.perf_counter()
    assert tabulated.tables is not None
    statistics = [smoothing.smooth(tabulated.tables, each) for each in bandwidths]
    return Smoothed(statistics, time.perf_counter() - start)


def calm_collector() -> None:
    """Keep the garbage collector from walking the imports, and from running within one batch of messages."""
    gc.freeze()
    gc.set_threshold(max(gc.get_threshold()[0], 20_000))
