"""From rows to bin tables: the only step that touches rows."""

from dataclasses import dataclass

import numpy as np

from ogam_core import loops, second_order
from ogam_core.columns import Floats
from ogam_core.moments import Binned, Curves, Moments
from ogam_core.rows import Rows
from ogam_core.spec import Spec
from ogam_core.tables import Residuals, Tables, coarsened
from ogam_core.terms import Layout
from ogam_core.totals import Totals

# Rows are taken this many at a time: few enough to bound the working memory, and enough to repay bringing
# each pair table into the cache.
TILE_ROWS = 1 << 20
# All but the pair and triple tables are filled this many rows at a time, whose arrays stay in the cache.
STRIP_ROWS = 1 << 15


@dataclass(frozen=True)
class Plan:
    """All that a worker needs to tabulate rows."""

    spec: Spec
    layout: Layout
    curves: Curves  # the estimate at which to expand the score
    null: float  # the intercept of a model without terms
    starting_mean: float | None = None  # if given, expand near each row's own response instead


def tabulate(rows: Rows, plan: Plan) -> Tables:
    layout, accepted = plan.layout, len(rows)
    if rows.weight is not None and not rows.weight.all():
        rows = rows[rows.weight > 0]
    linear = tuple(term.linear for term in layout)
    sizes = [term.size for term in layout]
    information = Moments.zeros(linear, sizes, 2)
    working, counts, scores, squares = (Moments.zeros(linear, sizes, 1) for _ in range(4))
    expansion = None
    if second_order.is_kept(plan.spec):
        coarse_sizes = [term.coarse_size for term in layout]
        expansion = second_order.Expansion(*(Moments.zeros(linear, coarse_sizes, n) for n in (3, 2, 1)))

    every = [term.bin(column) for term, column in zip(layout, rows.covariates, strict=True)]
    totals = Totals()
    for tile in _slices(len(rows), TILE_ROWS):
        tile_rows, tile_binned = rows[tile], [each[tile] for each in every]
        weights, bends = np.empty(len(tile_rows)), np.empty(len(tile_rows) if expansion else 0)
        for strip in _slices(len(tile_rows), STRIP_ROWS):
            part, binned = tile_rows[strip], [each[strip] for each in tile_binned]
            eta, score, weight, bend, sums = _expand(part, _predictor(plan.curves, binned, len(part)), plan)
            totals += sums
            weights[strip] = weight
            if expansion:
                bends[strip] = bend
            working.accumulate(score + weight * eta, binned)
            counts.accumulate(np.ones(len(part)), binned)
            scores.accumulate(score, binned)
            squares.accumulate(score * score, binned)
        information.accumulate(weights, tile_binned)
        if expansion:
            coarse = [
                Binned(term.coarse.astype(np.uint16).take(each.cells), each.values)
                for term, each in zip(layout, tile_binned, strict=True)
            ]
            expansion.cubic.accumulate(bends, coarse)

    coverage = tuple(
        term.survey(column, binned)
        for term, column, binned in zip(layout, rows.covariates, every, strict=True)
    )
    residuals = Residuals(coarsened(scores, layout), coarsened(squares, layout))
    return Tables(
        layout, plan.curves, accepted, information, working, counts, coverage, totals, expansion, residuals
    )


def _slices(length: int, most: int) -> list[slice]:
    return [slice(start, start + most) for start in range(0, length, most)]


def _predictor(curves: Curves, binned: list[Binned], rows: int) -> Floats:
    eta = np.full(rows, curves.intercept)
    for curve, each in zip(curves.terms, binned, strict=True):
        if each.values is None:
            loops.add_curve(eta, each.cells, curve)
        else:
            eta += curve.take(each.cells) * each.values
    return eta


def response_totals(rows: Rows, spec: Spec) -> Totals:
    """The sums from which the intercept-only model follows."""
    count, weight = float(len(rows)), rows.weight
    total = count if weight is None else float(weight.sum())
    if rows.offset is None:
        offset = total if spec.link == "log" else 0.0
    else:
        link = spec.distribution.link
        offset = _sum(np.exp(rows.offset.clip(*link.bounds)) if spec.link == "log" else rows.offset, weight)
    return Totals(count, count, total, _sum(rows.response, weight), offset)


def _sum(values: Floats, weight: Floats | None) -> float:
    return float(values.sum() if weight is None else (values * weight).sum())


def _expand(rows: Rows, eta: Floats, plan: Plan) -> tuple[Floats, Floats, Floats, Floats, Totals]:
    """Each row's η less its offset, its weighted q₁, w and c, and the totals."""
    family, y, weight = plan.spec.distribution, rows.response, rows.weight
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
    return eta, score, information, bend, sums + response_totals(rows, plan.spec)
