"""A backtest of files or a topic. They are read as a run reads them, and their rows are held in memory."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from ogam_core.backtesting.result import Backtest
from ogam_core.backtesting.running import backtest_reading, checked_leads
from ogam_core.data.rows import Rows
from ogam_core.errors import InputError
from ogam_core.model.reading import Reading

from ..decoding.chunks import Chunk
from ..process.figures import RunFigures
from ..process.stopping import Stop
from ..screening.rejections import screen
from ..sources.base import Receipt, chunks_of
from .inputs import OpenInput, open_input, reads_topic
from .options import RunOptions
from .resuming import rules_of, starting_point
from .sizes import ordinary_rows


def backtest_source(options: RunOptions, ahead: Sequence[int]) -> Backtest:
    """Backtest the options' model on all of their source. Nothing is stored."""
    first = starting_point(options, None)
    checked_leads(first.learner.spec, ahead)
    opened = open_input(options, first, RunFigures(first.learner), Stop())
    parts, left_out = list[Rows](), 0
    rejected: Counter[str] = Counter()
    with closing(opened.source):
        first = opened.survey() if opened.survey else opened.first
        spec, rules = first.learner.spec, rules_of(first, reads_topic(options.sources))
        for chunk in _chunks(opened, ordinary_rows(spec)):
            rows, rejections = screen(chunk, spec, rules=rules)
            parts.append(rows)
            rejected.update(rejections.counts)
            left_out += rejections.left_out
    if not any(map(len, parts)):
        causes = rejected + Counter({"it does not meet --where": left_out})
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in causes.most_common())
        raise InputError(f"No row can be used: {reasons or 'there are none'}.")
    rows = Rows.concatenate(parts)
    del parts
    result = backtest_reading(spec, Reading(rows, np.ones(len(rows), bool), {}), ahead, progress=None)
    return replace(result, rejected=dict(rejected + Counter(result.rejected)))


def _chunks(opened: OpenInput, block_rows: int) -> Iterator[Chunk]:
    while (batch := opened.source.read(block_rows)) is not None:
        receipts: list[Receipt] = []
        yield from chunks_of(batch.splits, receipts)
        opened.merged(batch.locate(receipts))
