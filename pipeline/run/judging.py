"""The coordinator's part in finding absurd rows: see that the workers held a block to the right yardstick."""

import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.learning.alarms import CovariateSample
from ogam_core.learning.learner import Learner
from ogam_core.learning.sighting import Sighting
from ogam_core.model.spec import Spec
from pipeline.decoding.chunks import Record
from pipeline.decoding.screening import Rejections, RowRules

# A block is screened again at most this often. Each time, the reach can grow some hundredfold.
MOST_ROUNDS = 8
_EVICTED = "an earlier row of the warm-up, as the model read it"


class ScreenedBlock(Protocol):
    @property
    def rules(self) -> RowRules: ...

    def rejections(self) -> Sequence[Rejections]: ...

    def rows(self) -> Rows: ...

    def screen_again(self, rules: RowRules) -> None: ...


def rules_for(learner: Learner, rules: RowRules) -> RowRules:
    """For its next block. While the rows come to the coordinator anyway, it judges them itself."""
    return replace(rules, yardstick=None if learner.wants_rows else learner.plausibility)


def judged(block: ScreenedBlock, learner: Learner) -> tuple[Learner, Sequence[Rejections]]:
    """The learner, ready to absorb the block, and all that the block finally rejects."""
    if block.rules.yardstick is None:
        return _judged_here(block, learner)
    rejections = block.rejections()
    for rounds in range(MOST_ROUNDS + 1):
        if not (parts := [each.seen for each in rejections if each.seen]):
            return learner, rejections
        seen = Sighting.total(parts)
        better = seen.better_yardstick(learner.spec, learner.plausibility, block.rules.yardstick)
        if better is None or rounds == MOST_ROUNDS:
            break
        block.screen_again(replace(block.rules, yardstick=better))
        rejections = block.rejections()
    learner = replace(learner, plausibility=learner.plausibility + seen.accepted)
    return learner.watching(seen.covariates), rejections


def _judged_here(block: ScreenedBlock, learner: Learner) -> tuple[Learner, Sequence[Rejections]]:
    rejections = block.rejections()
    if not _has_rows(rejections):
        return learner, rejections
    screening = learner.screen(block.rows())
    learner = screening.learner
    if screening.faults:  # only the workers have the records, for the dead letters
        block.screen_again(replace(block.rules, yardstick=learner.plausibility))
        rejections = block.rejections()
    if _has_rows(rejections):
        learner = learner.watching(CovariateSample.of(learner.spec, block.rows()))
    evicted = [_evicted(learner.spec, reason, rows) for reason, rows in screening.evicted.items()]
    return learner, [*evicted, *rejections]


def _has_rows(rejections: Sequence[Rejections]) -> bool:
    return any(each.records > len(each.indices) for each in rejections)


def _evicted(spec: Spec, reason: str, rows: Rows) -> Rejections:
    """Their records are gone, and have been counted once already."""
    columns = {spec.parsed.response.name: rows.response.tolist()}
    for term, column in zip(spec.parsed.terms, rows.covariates, strict=True):
        if isinstance(column, Labels):
            values = [column.names[code] if code >= 0 else None for code in column.codes.tolist()]
        else:
            values = [None if np.isnan(value) else value for value in column.tolist()]
        columns[term.variable.name] = values
    for name, extra in ((spec.weights or "weight", rows.weight), ("offset", rows.offset)):
        if extra is not None:
            columns.setdefault(name, extra.tolist())
    texts = [json.dumps(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
    letters = [(reason, Record(_EVICTED, text)) for text in texts]
    return Rejections(
        0, np.zeros(0, np.intp), {reason: len(rows)}, {reason: f"{_EVICTED}: {texts[0]}"}, letters
    )
