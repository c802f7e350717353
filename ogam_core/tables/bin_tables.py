"""Bin tables: all that is kept of the rows. They do not depend on the bandwidth, and they add."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.loops import Indices
from ogam_core.numerics.pair_tables import SparseTable
from ogam_core.tables.moments import Curves, Key, Moments
from ogam_core.tables.outcome_samples import RowSample
from ogam_core.tables.probes import Probes, joined_probes
from ogam_core.tables.second_order import Expansion
from ogam_core.tables.step_sums import StepSums, joined_steps
from ogam_core.tables.totals import Totals
from ogam_core.terms import Layout
from ogam_core.terms.cells import Coverage, TermUsage
from ogam_core.terms.level import LevelTerm, level_place
from ogam_core.terms.net_information import NetInformation
from ogam_core.terms.random_effect import RandomSmoother
from ogam_core.terms.smoothers import TermSums, Tuning

# With fewer rows than this share of its cells, a pair table is smoothed quicker entry by entry.
SPARSE_SHARE = 1 / 16


def coarsened(moments: Moments, layout: Layout) -> Moments:
    """The same sums on coarse cells, for tables of one or two terms."""
    tables = {}
    for key, table in moments.tables.items():
        for j in key:  # each turn joins the cells of the first axis, and makes it the last
            table = layout[j].joined(table).T
        tables[key] = table.copy()
    return Moments(moments.linear, moments.order, tables)


@dataclass(frozen=True)
class Residuals:
    """Sums on coarse cells of the score a·q₁, and of its square."""

    score: Moments
    squared: Moments
    sample: RowSample = field(default_factory=RowSample)  # of the same rows

    def __add__(self, other: "Residuals") -> "Residuals":
        return Residuals(self.score + other.score, self.squared + other.squared, self.sample + other.sample)


@dataclass(frozen=True)
class Tables:
    layout: Layout
    curves: Curves  # where the newest rows were expanded
    rows: int  # accepted, however long ago
    information: Moments  # W: Σ w φ φ
    working: Moments  # Z: Σ z φ, with z = q₁ + w (η − offset)
    counts: Moments  # Σ φ
    coverage: tuple[Coverage, ...]
    totals: Totals
    expansion: Expansion | None
    residuals: Residuals | None  # only while all the rows share `curves`
    squares: Moments | None = None  # Σ q₁² φ; None in a model from a store of format 1
    probes: Probes | None = None  # since the model's terms last changed
    first_scores: Moments | None = None  # Σ q₁ φ, where each row was expanded; None before store format 3
    steps: StepSums | None = None  # in a model with `time`

    @staticmethod
    def total(chunks: Sequence["Tables"]) -> "Tables":
        return reduce(Tables.__add__, chunks)

    def __add__(self, newer: "Tables") -> "Tables":
        """Both sets of rows, with the second order held about the newer curves. Layouts must be equal."""
        expansion, residuals, totals = self.expansion, None, self.totals
        step = newer.curves - self.curves
        if not step.flat().any():
            residuals = self.residuals and newer.residuals and self.residuals + newer.residuals
        else:
            expansion = expansion and expansion.shifted(self.coarse(step))
            rise = -2 * self.scores(self.curves.plus(step, 0.5)).contract(step).total
            totals = replace(totals, staleness=totals.staleness + rise)
        return Tables(
            self.layout,
            newer.curves,
            self.rows + newer.rows,
            self.information + newer.information,
            self.working + newer.working,
            self.counts + newer.counts,
            tuple(old + new for old, new in zip(self.coverage, newer.coverage, strict=True)),
            totals + newer.totals,
            expansion and newer.expansion and expansion + newer.expansion,
            residuals,
            self.squares and newer.squares and self.squares + newer.squares,
            joined_probes(self.probes, newer.probes),
            self.first_scores and newer.first_scores and self.first_scores + newer.first_scores,
            joined_steps(self.steps, newer.steps),
        )

    def __mul__(self, decay: float) -> "Tables":
        return replace(
            self,
            information=self.information * decay,
            working=self.working * decay,
            counts=self.counts * decay,
            coverage=tuple(each * decay for each in self.coverage),
            totals=self.totals * decay,
            expansion=self.expansion and self.expansion * decay,
            residuals=None,
            squares=self.squares and self.squares * decay**2,
            probes=self.probes and self.probes * decay,
            first_scores=self.first_scores and self.first_scores * decay,
        )

    @property
    def noise(self) -> float:
        """Σq₁²/Σw: the variance of the score for each unit of information.

        Where the model holds it is the dispersion. It is estimated for every family, so that bandwidths are
        right when counts are overdispersed, weights have any scale or old rows are fading.
        """
        return self.totals.score_squared * self.totals.ageing / self.information.total

    def design_effect(self, spec: Spec) -> float:
        """How many times the score's variance exceeds what it would be if the weights were precisions.

        It is well above 1 for survey weights, whose heavy rows are no less noisy than the others. It is taken
        as 1 where weights are counts or all equal, and where chance could explain the excess.
        """
        totals = self.totals
        is_even = totals.weight * totals.lightness <= totals.rows**2 * (1 + 1e-9)
        if is_even or not (spec.distribution.dispersed and totals.pearson and totals.score_squared):
            return 1.0
        ratio = self.noise * totals.effective_rows / (totals.pearson * totals.ageing)
        relative_error = math.sqrt(totals.score_fourth) / totals.score_squared
        return ratio if ratio > math.exp(2 * relative_error) else 1.0

    @cached_property
    def entries(self) -> dict[Key, tuple[Indices, Indices, Floats]]:
        """The rows, columns and values that are not zero, of each pair table that has few."""
        found: dict[Key, tuple[Indices, Indices, Floats]] = {}
        for key, table in self.information.tables.items():
            if isinstance(table, SparseTable):
                rows = np.repeat(np.arange(table.shape[0]), np.diff(table.starts))
                found[key] = (rows, table.columns.astype(np.intp), table.values)
            elif len(key) == 2 and self.rows < SPARSE_SHARE * table.size:
                places = np.flatnonzero(table != 0)
                found[key] = (*np.divmod(places, table.shape[1]), table.take(places))
        return found

    @cached_property
    def _shares(self) -> list[Floats]:
        """For each term, each cell's share of the information in its coarse cell."""
        shares = []
        for j, term in enumerate(self.layout):
            weight = np.ones(term.size) if term.has_multiplier else self.information[j]
            shares.append(weight / np.maximum(term.joined(weight), 1e-300)[term.coarse])
        return shares

    def averaged(self, j: int, table: Floats) -> Floats:
        """The information-weighted mean, in each of term j's coarse cells, of a table's rows."""
        return self.layout[j].joined(table, self._shares[j])

    def averaging(self, j: int) -> Any:
        """`averaged` as a sparse matrix: (coarse cells, cells)."""
        return self.layout[j].coarsening(self._shares[j])

    def coarse(self, curves: Curves) -> Curves:
        return Curves(curves.intercept, tuple(self.averaged(*each) for each in enumerate(curves.terms)))

    def scores(self, curves: Curves) -> Moments:
        """Σ q₁ φ at `curves`, to first order."""
        return self.working + self.information.contract(curves) * -1.0

    def sums(self, spec: Spec) -> list[TermSums]:
        """Each term's own part of the tables."""
        information, penalty, family = self.information, self.totals.penalty(spec), spec.distribution
        unit = self.totals.typical_weight(spec) if family.dispersed else None
        growths = family.with_parameter(self.totals.shape(spec)).growths(self.totals.null_mean(spec))
        return [
            TermSums(
                information[j],
                information.diagonal(j),
                self.working[j],
                self.counts[j],
                coverage,
                information.total,
                penalty,
                unit,
                bool(family.ends),
                self.first_scores[j] if self.first_scores and self.layout[j].has_bandwidth else None,
                *growths,
            )
            for j, coverage in enumerate(self.coverage)
        ]

    def net_of_level(self, sums: Sequence[TermSums], tunings: Sequence[Tuning]) -> dict[int, NetInformation]:
        """By place, each main term's information net of the level. Empty in a model without `time`."""
        r = level_place(self.layout)
        if r is None:
            return {}
        level, held = self.layout[r], np.flatnonzero(self.information[r] > 0)
        assert isinstance(level, LevelTerm)
        ridge = RandomSmoother().diagonal(sums[r], tunings[r]).ridge
        effects = self.steps.design_effects(level) if self.steps else np.ones(r)
        return {
            j: NetInformation(
                sums[j], self.information.pair(j, r)[:, held], self.information[r][held], ridge, effect
            )
            for j, effect in enumerate(effects.tolist())
        }

    def usage(self, j: int) -> TermUsage:
        return TermUsage(self.layout[j], self.coverage[j], self.counts[j])
