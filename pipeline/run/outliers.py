"""The coordinator's part in finding outliers: it sees that the workers held a block to the right limits."""

import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ogam_core.data.columns import Column, Labels
from ogam_core.data.rows import Rows
from ogam_core.learning.learner import Learner
from ogam_core.model.spec import Spec

from ..decoding.chunks import Record
from ..screening.rejections import Rejections
from .blocks import ReadBlock

# A block is screened again at most this often. Each time, the reach can grow some hundredfold.
MOST_ROUNDS = 8
_EVICTED = "an earlier row of the warm-up, as the model read it"


class Screened(NamedTuple):
    block: ReadBlock  # as it reads under the right limits
    learner: Learner  # having noted the values of the block's rows
    evicted: list[Rejections]  # earlier rows of the warm-up that have now turned out to be outliers


def screen_outliers(block: ReadBlock, learner: Learner) -> Screened:
    """Decide which of a block's rows are outliers."""
    if block.request.rules.limits is None:
        return _screen_rows(block, learner)
    for _ in range(MOST_ROUNDS):
        rules, survey = block.request.rules, block.survey()
        if survey is None or rules.limits is None:
            break
        better = survey.better_limits(learner.spec, learner.plausibility, rules.limits)
        if better is None and (moved := learner.following_shift(survey.accepted)) is not learner:
            learner, better = moved, moved.plausibility  # the response has moved for good
        if better is None:
            break
        block = block.read_again(replace(rules, limits=better))
    if survey := block.survey():
        learner = replace(learner, plausibility=learner.plausibility + survey.accepted)
    return Screened(block, learner, [])


def _screen_rows(block: ReadBlock, learner: Learner) -> Screened:
    """Screen a block whose rows have come to the coordinator."""
    if not block.has_rows:
        return Screened(block, learner, [])
    screening = learner.screen(block.rows())
    learner = screening.learner
    if screening.faults:  # only the workers have the records, for the dead letters
        block = block.read_again(replace(block.request.rules, limits=learner.plausibility))
    evicted = [_evicted(learner.spec, reason, rows) for reason, rows in screening.evicted.items()]
    return Screened(block, learner, evicted)


def _evicted(spec: Spec, reason: str, rows: Rows) -> Rejections:
    """Return rejections for rows whose records are gone. They add no records, having been counted before."""
    columns = {spec.parsed.response.name: rows.response.tolist()}
    for term, column in zip(spec.parsed.terms, rows.covariates, strict=False):
        columns[term.variable.name] = _values(column)
    extras = {spec.weights or "weight": rows.weight, "offset": rows.offset, spec.time or "": rows.time}
    for name, extra in (*extras.items(), (":".join(spec.series), rows.series)):
        if extra is not None:
            columns.setdefault(name, _values(extra))
    texts = [json.dumps(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]
    letters = [(reason, Record(_EVICTED, text)) for text in texts]
    return Rejections(
        0, np.zeros(0, np.intp), {reason: len(rows)}, {reason: f"{_EVICTED}: {texts[0]}"}, letters
    )


def _values(column: Column) -> list[object]:
    if isinstance(column, Labels):
        return [column.names[code] if code >= 0 else None for code in column.codes.tolist()]
    return [None if np.isnan(value) else value for value in column.tolist()]
