"""From rows to bin tables: the only step that touches rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ogam_core.data.rows import Rows
from ogam_core.model.families import Family
from ogam_core.model.spec import Spec
from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.tables import second_order
from ogam_core.tables.bin_tables import Residuals, Tables, coarsened
from ogam_core.tables.moments import Curves, Moments
from ogam_core.tables.outcome_samples import RowSample
from ogam_core.tables.probes import Probing
from ogam_core.tables.step_sums import StepSums, joined_steps
from ogam_core.tables.totals import Totals
from ogam_core.terms import KINDS, Layout, given_to
from ogam_core.terms.cells import Binned, Coverage, Stakes
from ogam_core.terms.level import level_place

# Rows are binned a piece at a time, and expanded a strip at a time, so that their arrays stay in the cache.
PIECE_ROWS = 1 << 17
STRIP_ROWS = 1 << 15
# The pair and triple tables wait for this many rows, which repay bringing each of them into the cache.
TILE_ROWS = 3 * PIECE_ROWS
# A model that does not seek interactions probes about this many rows of a strip, to give a hint of any.
HINTING_ROWS = 1024
_GOLDEN_STEPS = np.sort(np.arange(HINTING_ROWS) * (5**0.5 - 1) / 2 % 1)  # even, and in step with no cycle


@dataclass(frozen=True)
class Plan:
    """All that a worker needs to tabulate rows."""

    spec: Spec
    layout: Layout
    curves: Curves  # the estimate at which to expand the score
    null: float  # the intercept of a model without terms
    starting_mean: float | None = None  # if given, expand near each row's own response instead
    shape: float | None = None  # the negative binomial's, once it has been estimated
    sampled: float = 0.0  # the share of the rows that are sent back, to test the model on

    @cached_property
    def family(self) -> Family:
        return self.spec.distribution.with_parameter(self.shape)


def tabulate(rows: Rows, plan: Plan) -> Tables:
    tabulation = Tabulation(plan)
    tabulation.add(rows)
    return tabulation.tables()


class Tabulation:
    """Tables in the making, for rows that come in pieces. It keeps no piece."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._accepted, self._totals = plan, 0, Totals()
        linear, sizes = (
            tuple(term.has_multiplier for term in plan.layout),
            [term.size for term in plan.layout],
        )
        self._information = Moments.zeros(linear, sizes, 2)
        self._working, self._counts, self._scores, self._squares = (
            Moments.zeros(linear, sizes, 1) for _ in range(4)
        )
        self._expansion = None
        if second_order.is_kept(plan.spec):
            coarse = [term.coarse_size for term in plan.layout]
            self._expansion = second_order.Expansion(*(Moments.zeros(linear, coarse, n) for n in (3, 2, 1)))
        self._coverage: list[Coverage] | None = None
        self._probing, self._sample = Probing(plan.layout), RowSample()
        self._steps: StepSums | None = None
        # Of the rows that the pair and triple tables still lack:
        self._weights: list[Floats] = []
        self._bends: list[Floats] = []
        self._binned: list[list[Binned]] = []

    def add(self, rows: Rows) -> None:
        self._accepted += len(rows)
        if rows.weight is not None and not rows.weight.all():
            rows = rows[rows.weight > 0]
        for start in range(0, len(rows), PIECE_ROWS):
            self._add_piece(rows[start : start + PIECE_ROWS])
            if sum(map(len, self._weights)) >= TILE_ROWS:
                self._fill_wide_tables()

    def tables(self) -> Tables:
        self._fill_wide_tables()
        plan, layout = self._plan, self._plan.layout
        return Tables(
            layout,
            plan.curves,
            self._accepted,
            self._information.compacted(),
            self._working,
            self._counts,
            tuple(self._coverage or (term.unseen() for term in layout)),
            self._totals,
            self._expansion,
            Residuals(coarsened(self._scores, layout), coarsened(self._squares, layout), self._sample),
            self._squares,
            self._probing.probes(),
            None if plan.family.linear else self._scores,
            self._steps,
        )

    def _add_piece(self, rows: Rows) -> None:
        plan, stakes, coverage = self._plan, stakes_of(rows, self._plan.spec), []
        every: list[Binned] = []
        for j, term in enumerate(plan.layout):
            column = given_to(plan.layout, j, every if term.parents else rows.covariates)
            every.append(term.bin(column))
            coverage.append(term.survey(column, every[-1], stakes))
        self._binned.append(every)
        self._sample += RowSample.of(rows, plan.sampled)
        self._coverage = list(map(Coverage.__add__, self._coverage, coverage)) if self._coverage else coverage
        scores = []
        for start in range(0, len(rows), STRIP_ROWS):
            strip = slice(start, start + STRIP_ROWS)
            part, binned = rows[strip], [each[strip] for each in every]
            eta, score, weight, bend, sums = _expand(part, _predictor(plan.curves, binned, len(part)), plan)
            self._totals += sums
            self._weights.append(weight)
            scores.append(score)
            if self._expansion:
                self._bends.append(bend)
            self._add_singles(score + weight * eta, score, binned)
            if plan.spec.most_found or len(part) <= HINTING_ROWS:
                self._probing.add(score, weight, binned, slice(None))
            elif not start:
                at = (_GOLDEN_STEPS * len(part)).astype(int)
                self._probing.add(score, weight, binned, at[np.append(True, np.diff(at) > 0)])
        if (place := level_place(plan.layout)) is not None:
            score, weight = np.concatenate(scores), np.concatenate(self._weights[-len(scores) :])
            time, level = np.asarray(rows.covariates[place]), plan.curves.terms[place]
            found = StepSums.of(plan.layout, every, time, score, weight, level)
            self._steps = joined_steps(self._steps, found)

    def _add_singles(self, working: Floats, score: Floats, binned: list[Binned]) -> None:
        singles = self._counts, self._working, self._scores, self._squares
        weights = np.ones(len(score)), working, score, score * score
        for moments, weight in zip(singles, weights, strict=True):
            moments[()][...] += weight.sum()
        for j, each in enumerate(binned):
            if each.values is None:
                loops.add_scores(*(moments[j] for moments in singles), working, score, each.cells)
            else:
                for moments, weight in zip(singles, weights, strict=True):
                    loops.add_singles(moments[j], weight * each.values, each.cells)

    def _fill_wide_tables(self) -> None:
        if not self._weights:
            return
        binned = [Binned.concatenate(pieces) for pieces in zip(*self._binned, strict=True)]
        self._information.accumulate(np.concatenate(self._weights), binned)
        if self._expansion:
            coarse = [
                Binned(term.coarse.astype(np.uint16).take(each.cells), each.values)
                for term, each in zip(self._plan.layout, binned, strict=True)
            ]
            self._expansion.cubic.accumulate(np.concatenate(self._bends), coarse)
        self._weights, self._bends, self._binned = [], [], []


def _predictor(curves: Curves, binned: list[Binned], rows: int) -> Floats:
    eta = np.full(rows, curves.intercept)
    for curve, each in zip(curves.terms, binned, strict=True):
        if each.values is None:
            loops.add_curve(eta, each.cells, curve)
        else:
            eta += curve.take(each.cells) * each.values
    return eta


def stakes_of(rows: Rows, spec: Spec) -> Stakes:
    family, mass = spec.distribution, rows.weight
    if family.has_exposure and spec.link == "log" and rows.offset is not None:
        mass = np.exp(rows.offset) * (1.0 if mass is None else mass)
    has_levels = "label" in (KINDS[term.kind].reads for term in spec.parsed.terms)
    sides = tuple((rows.response != end).astype(float) for end in family.ends) if has_levels else ()
    return Stakes(mass, not family.dispersed, sides)


def response_totals(rows: Rows, spec: Spec) -> Totals:
    """The sums from which the intercept-only model follows."""
    count, weight = float(len(rows)), rows.weight
    total = count if weight is None else float(weight.sum())
    if rows.offset is None:
        offset = total if spec.link == "log" else 0.0
    else:
        link = spec.distribution.link
        offset = _sum(np.exp(rows.offset.clip(*link.bounds)) if spec.link == "log" else rows.offset, weight)
    lightness = count if weight is None else float((1 / weight.clip(1e-100)).sum())
    totals = Totals(count, count, total, _sum(rows.response, weight), offset, lightness=lightness)
    if spec.distribution.is_quasi:
        positive = rows.response[rows.response > 0]
        reciprocals = float((1 / positive.clip(1e-100)).sum())
        return replace(totals, positives=float(len(positive)), reciprocals=reciprocals)
    if spec.distribution.has_exposure:
        return replace(totals, events=float(np.count_nonzero(rows.response > 0)))
    return totals


def _sum(values: Floats, weight: Floats | None) -> float:
    return float(values.sum() if weight is None else (values * weight).sum())


def _expand(rows: Rows, eta: Floats, plan: Plan) -> tuple[Floats, Floats, Floats, Floats, Totals]:
    """Each row's η less its offset, its weighted q₁, w and c, and the totals."""
    family, y, weight = plan.family, rows.response, rows.weight
    offset = np.zeros(1) if rows.offset is None else rows.offset
    bounds = family.bounds(plan.null)
    if plan.starting_mean is not None:
        eta = family.link.eta(family.starting_mean(y, plan.starting_mean))
    elif rows.offset is not None:
        eta = eta + offset
    eta = eta.clip(*bounds)
    mean = family.link.mean(eta)
    found = family.derivatives(y, eta, mean)
    score, information, bend = found.score, found.information, found.bend
    if weight is not None:
        score, information, bend = score * weight, information * weight, bend * weight
    if rows.offset is not None:
        eta = eta - offset
    squared = score * score
    worst = int(squared.argmax())
    sums = Totals(
        eta=float(eta.sum()),
        pearson=_sum((y - mean) ** 2 / family.variance(mean), weight),
        deviance=_sum(family.deviance(y, mean), weight),
        null_deviance=_sum(family.deviance(y, family.link.mean((plan.null + offset).clip(*bounds))), weight),
        score_squared=float(squared.sum()),
        score_fourth=float((squared * squared).sum()),
        worst=(float(squared[worst]), float(y[worst])),
    )
    if plan.spec.distribution.is_estimated:
        damping = 1 / (1 + mean / family.value)
        excess, scale = _sum(damping**2 * ((y - mean) ** 2 - y), weight), _sum((damping * mean) ** 2, weight)
        sums = replace(sums, overdispersion=excess, overdispersion_scale=scale)
    return eta, score, information, bend, sums + response_totals(rows, plan.spec)
