"""The coordinator's part in finding absurd rows: see that the workers held a block to the right limits."""

import json
from dataclasses import replace

import numpy as np

from ogam_core.data.columns import Labels
from ogam_core.data.rows import Rows
from ogam_core.diagnostics.alarms import CovariateSample
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec

from ..decoding.chunks import Record
from ..screening.rejections import Rejections, RowRules
from .blocks import SharedBlock

# A block is screened again at most this often. Each time, the reach can grow some hundredfold.
MOST_ROUNDS = 8
_EVICTED = "an earlier row of the warm-up, as the model read it"


def rules_for(learner: Learner, rules: RowRules) -> RowRules:
    """For its next block. While the rows come to the coordinator anyway, it judges them itself."""
    return replace(rules, limits=None if learner.wants_rows else learner.plausibility)


def judged(block: SharedBlock, learner: Learner) -> tuple[Learner, list[Rejections]]:
    """Settle what the block rejects. Returns the learner, ready for it, and any earlier rows now rejected."""
    if block.rules.limits is None:
        return _judged_here(block, learner)
    for rounds in range(MOST_ROUNDS + 1):
        if (seen := block.sighting()) is None:
            return learner, []
        better = seen.better_limits(learner.spec, learner.plausibility, block.rules.limits)
        if better is None or rounds == MOST_ROUNDS:
            break
        block.screen_again(replace(block.rules, limits=better))
    assert seen is not None
    learner = replace(learner, plausibility=learner.plausibility + seen.accepted)
    return learner.watching(seen.covariates), []


def _judged_here(block: SharedBlock, learner: Learner) -> tuple[Learner, list[Rejections]]:
    if not block.has_rows():
        return learner, []
    screening = learner.screen(block.rows())
    learner = screening.learner
    if screening.faults:  # only the workers have the records, for the dead letters
        block.screen_again(replace(block.rules, limits=learner.plausibility))
    if block.has_rows():
        learner = learner.watching(CovariateSample.of(learner.spec, block.rows()))
    return learner, [_evicted(learner.spec, reason, rows) for reason, rows in screening.evicted.items()]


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
