"""Test-then-train figures: how recent rows fared against an estimate that had not yet seen them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.diagnostics.forgetting import half_life_rows
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables, coarsened
from ogam_core.tables.moments import Curves, Key, Moments
from ogam_core.tables.totals import Totals
from ogam_core.terms import Layout
from ogam_core.terms.cells import Move
from ogam_core.terms.level import LevelTerm, level_place

# Recent rows fade with this half-life, or with the model's own if that is shorter.
WINDOW_ROWS = 10_000
# The chance that one look at a stationary stream raises an alarm for any term.
FALSE_ALARM_RATE = 0.001
# Under a curved link, a large change in one term leaves traces in the others. A term is named only if its
# evidence is at least this share of the strongest.
LEADING_SHARE = 0.2
# Each cell's variance is raised by this many typical surprises, so that one rare event is not an alarm.
SPARE_EVENTS = 3
# A block's residuals share the error of the estimate that it was tested on, and in a pipeline the
# other blocks in flight share it too.
SHARED_ERROR = 2
_RIDGE = 1e-6
_EMPTY = 1e-9
# A direction of an interaction's cells belongs to the main terms if they leave less than this share of it.
_OVERLAP = 0.05


@dataclass(frozen=True)
class Drift:
    """One term's test of whether recent rows need another effect."""

    statistic: float  # about χ² on `df` degrees of freedom while the term is unchanged
    df: int
    p_value: float
    alarm: bool


@dataclass(frozen=True)
class RecentSums:
    """Sums on coarse cells over the recent rows, each faded by some d ≤ 1."""

    score: Moments  # Σ d q₁ φ
    squared: Moments  # Σ d² q₁² φ
    information: Moments  # Σ d² w φ φ
    weight: float  # Σ d w
    doubt: Moments  # Σ d² (a block's information)² / (the information before it)
    totals: Totals
    working: Moments | None = None  # Σ d² z φ; None in a model from a store of format 1

    @staticmethod
    def updated(
        old: "RecentSums | None", spec: Spec, history: Tables, block: Tables, tested: Totals
    ) -> "RecentSums":
        """Add a block that was tested on the estimate from `history`."""
        assert block.residuals
        score, squared = block.residuals.score, block.residuals.squared
        if (level := level_place(block.layout)) is not None:
            score = score + _taken_by_level(block, level) * -1.0
        information, doubt = (
            coarsened(block.information, block.layout),
            _estimation_variance(spec, history, block),
        )
        working = coarsened(block.working, block.layout)
        if old is None:
            return RecentSums(score, squared, information, information.total, doubt, tested, working)
        d = 0.5 ** (tested.rows / min(WINDOW_ROWS, half_life_rows(spec, history) or WINDOW_ROWS))
        return RecentSums(
            old.score * d + score,
            old.squared * d**2 + squared,
            old.information * d**2 + information,
            old.weight * d + information.total,
            old.doubt * d**2 + doubt,
            old.totals * d + tested,
            (old.working or old.information.contract(history.coarse(block.curves))) * d**2 + working,
        )

    def restarted(self, layout: Layout) -> "RecentSums":
        """Empty sums for a model with other terms. Only the totals are kept."""
        linear, sizes = tuple(term.has_multiplier for term in layout), [term.coarse_size for term in layout]
        score, squared, information, doubt = (Moments.zeros(linear, sizes, order) for order in (1, 1, 2, 1))
        return RecentSums(score, squared, information, 0.0, doubt, self.totals)

    def moved(self, moves: Mapping[int, Move]) -> "RecentSums":
        """The same sums on the new coarse cells of the terms that have moved."""
        names = ("score", "squared", "information", "doubt")
        working = self.working and self.working.moved(moves)
        return replace(self, working=working, **{name: getattr(self, name).moved(moves) for name in names})

    def drift(self, history: Tables, curves: Curves) -> list[Drift]:
        """For each term, the score test that recent rows need no change in its curve, given the others."""
        from scipy.special import chdtrc

        tests = list(self._statistics(history, curves))
        strongest = max((statistic - df for statistic, df in tests), default=0.0)
        results = []
        for statistic, df in tests:
            p_value = float(chdtrc(df, statistic))
            alarm = p_value < FALSE_ALARM_RATE / len(tests) and statistic - df >= LEADING_SHARE * strongest
            results.append(Drift(statistic, df, p_value, alarm))
        return results

    def _statistics(self, history: Tables, curves: Curves) -> Iterator[tuple[float, int]]:
        """Each term's score statistic, and its degrees of freedom."""
        layout, total = history.layout, self.information.total
        if not (total and self.squared.total):
            yield from [(0.0, 1)] * len(layout)
            return
        information, spans = self.information.dense(), self.score.spans()
        everything = coarsened(history.information, layout).dense()
        misfits, scores = coarsened(history.scores(curves), layout).flat(), self.score.flat()
        mains = np.arange(
            max((span.stop for term, span in zip(layout, spans, strict=True) if not term.parents), default=1)
        )

        def fitted(cells: np.ndarray) -> tuple[Floats, Floats]:
            """The inverse information of these cells, and the change in them that recent rows ask for."""
            own, inverse = (
                information[np.ix_(cells, cells)],
                ridged_inverse(information[np.ix_(cells, cells)]),
            )
            # What the curves miss in all history, such as a corner that they smooth over, is not a change.
            misfit = ridged_inverse(everything[np.ix_(cells, cells)]) @ misfits[cells]
            return inverse, inverse @ (scores[cells] - own @ misfit * (self.weight / total))

        # An interaction overlaps its margins, so main terms are tested without any, and each of those after
        # them.
        noise, of_mains = self.squared.total / total, fitted(mains)
        surprise = self.totals.score_fourth / max(self.totals.score_squared, 1e-300)
        for j, (term, span) in enumerate(zip(layout, spans, strict=True)):
            if isinstance(term, LevelTerm):  # it is meant to move
                yield 0.0, 1
                continue
            own = np.diag(information)[span]
            used = np.flatnonzero(own > _EMPTY * total * (not term.has_multiplier))
            inverse, change = fitted(np.r_[mains, span]) if term.parents else of_mains
            at = (len(mains) if term.parents else span.start) + used
            kept = np.linalg.inv(inverse[np.ix_(at, at)])  # the information left once the others are fitted
            df = len(used) - (not term.has_multiplier)
            if term.parents:
                df = int(
                    (np.linalg.eigvalsh(kept / np.sqrt(np.outer(own[used], own[used]))) > _OVERLAP).sum()
                )
            if df < 1:
                yield 0.0, 1
                continue
            if term.has_multiplier:
                variance = noise * kept * (1 + SHARED_ERROR * self.doubt.total / total)
            else:
                spread = np.sqrt(np.maximum(noise, self.squared[j][used] / self.information[j][used]))
                variance = (kept + SHARED_ERROR * np.diag(self.doubt[j][used])) * np.outer(spread, spread)
                variance += SPARE_EVENTS * surprise * np.eye(len(used))
            efficient = kept @ change[at]
            yield max(float(efficient @ np.linalg.solve(variance, efficient)), 0.0), df


def _taken_by_level(block: Tables, level: int) -> Moments:
    """The part of the block's score, on coarse cells, that goes when each period's level is fitted to it.

    The rows of a period share the error in its level, which says nothing about any other term.
    """
    information = block.information[level]
    shifts = block.scores(block.curves)[level] / np.maximum(information, 1e-300) * (information > 0)
    terms = tuple(shifts if j == level else np.zeros(term.size) for j, term in enumerate(block.layout))
    return coarsened(block.information.contract(Curves(0.0, terms)), block.layout)


def _estimation_variance(spec: Spec, history: Tables, block: Tables) -> Moments:
    """What the estimate's own error adds to the variance of the block's score.

    It is very large for a new level, or a new stretch of an axis, so news is not taken for change.
    """
    new, old, penalty = block.information, history.information, history.totals.penalty(spec)
    tables: dict[Key, Floats] = {(): np.array(new.total**2 / old.total)}
    for j, term in enumerate(block.layout):
        tables[j,] = term.estimation_error(new[j], old[j], penalty)
    return Moments(new.linear, 1, tables)


def ridged_inverse(information: Floats) -> Floats:
    """The inverse, with 0 for empty cells. A ridge is added, since the terms share an intercept."""
    diagonal = np.diag(information)
    scale = np.divide(1, np.sqrt(diagonal.clip(0)), np.zeros(len(diagonal)), where=diagonal > 1e-200)
    scales = np.outer(scale, scale)
    return np.linalg.inv(information * scales + _RIDGE * np.eye(len(scale))) * scales
