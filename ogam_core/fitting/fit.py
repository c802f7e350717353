"""A fitted model's state."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.bandwidth.candidates import Chains
from ogam_core.bandwidth.methods import is_averaged
from ogam_core.bandwidth.schedule import BandwidthChoice
from ogam_core.diagnostics.drift import RecentSums
from ogam_core.diagnostics.forgetting import half_life_rows
from ogam_core.diagnostics.outcomes import Outcomes
from ogam_core.fitting.search import SearchState
from ogam_core.model.families import Family
from ogam_core.model.spec import Spec
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.relayout import Relayout
from ogam_core.tables.tabulation import Plan
from ogam_core.tables.totals import Totals
from ogam_core.terms import Layout, kernel_smoothers
from ogam_core.terms.components import Component, TermFit

# The half-life of the record of outcomes is this share of the model's rows, within these limits.
OUTCOME_MEMORY, FEWEST_REMEMBERED, MOST_REMEMBERED = 0.5, 200, 1_000_000
# About so many rows are tested in each of those half-lives.
TESTED_ROWS = 4000


@dataclass(frozen=True)
class OpenChains(Chains):
    """Chains that lack the latest rows, which will go into them as one block. They are never stored."""

    lacking: Tables
    decay: float  # by which the chains' own rows have faded since they were last extended


@dataclass(frozen=True, eq=False)
class Fit:
    """The slow state: the tables of the rows learned, and the estimate that they give."""

    tables: Tables  # of all rows
    estimate: Estimate
    choice: BandwidthChoice
    reviewed: int  # the rows accepted when the axes were last looked at
    converged: bool
    chains: Chains | None = None  # None until needed: they can always be made from the tables
    recent: RecentSums | None = None  # None until a block has been tested
    search: SearchState = field(default_factory=SearchState)
    outcomes: Outcomes | None = None  # None in a model from a store of format 1, until it learns again
    clock: float | None = None  # the time that it has reached, if its half-life is a duration
    # With `time`, the last block's totals once its own level had been fitted.
    latest: Totals | None = None

    def half_life_rows(self, spec: Spec) -> float | None:
        """The model's half-life in rows, which for a duration is an estimate. None if it forgets nothing."""
        return half_life_rows(spec, self.tables)

    def family(self, spec: Spec) -> Family:
        """The response's distribution, with any shape that has been estimated."""
        return spec.distribution.with_parameter(self.tables.totals.shape(spec))

    def outcome_half_life(self, spec: Spec) -> float:
        """The half-life, in rows, of the record of outcomes. It grows, since a larger model changes less."""
        rows = max(self.tables.totals.rows * OUTCOME_MEMORY, FEWEST_REMEMBERED)
        return min(rows, self.half_life_rows(spec) or math.inf, MOST_REMEMBERED)

    def sampled_share(self, spec: Spec) -> float:
        """The share of the next block's rows that may be tested for the record of outcomes."""
        is_thin = self.outcomes is None or self.outcomes.entries < TESTED_ROWS
        return 1.0 if is_thin else min(TESTED_ROWS / self.outcome_half_life(spec), 1.0)

    def term_fits(self, spec: Spec, noise: float = 1.0) -> tuple[TermFit, ...]:
        """Each term's own part of the fit. `noise` matters only to standard deviations."""
        estimate, kernels = self.estimate, kernel_smoothers(self.tables.layout)
        assert estimate.coefficients is not None
        found, start = [], 1
        for j, (term, sums, tuning) in enumerate(
            zip(self.tables.layout, self.tables.sums(spec), estimate.tunings(), strict=True)
        ):
            end = start + (kernels[j].coefficients(tuning.bandwidth) if j in kernels else term.size)
            own = sums, tuning, estimate.coefficients[start:end], estimate.curves.terms[j]
            found.append(TermFit(*own, is_averaged(spec), spec.has_interactions, noise))
            start = end
        return tuple(found)

    def components(self, spec: Spec) -> list[Component]:
        """Each term's fitted effect."""
        return components_of(self.tables.layout, self.term_fits(spec))

    def plan(self, spec: Spec) -> Plan:
        """How the next block is to be tabulated: on these cells, and at this estimate."""
        tables, curves = self.tables, self.estimate.curves
        terms = tuple(term.held(curves.terms[j], tables.counts[j]) for j, term in enumerate(tables.layout))
        return Plan(
            spec,
            tables.layout,
            Curves(curves.intercept, terms),
            tables.totals.null(spec),
            shape=tables.totals.shape(spec),
            sampled=self.sampled_share(spec),
        )

    def relaid(self, layout: Layout) -> "Fit":
        """The same rows on other cells, or with other interactions.

        It must be solved again before it predicts.
        """
        old, estimate = self.tables.layout, self.estimate
        change = Relayout(self.tables, layout, estimate.curves)
        choice = self.choice.rearranged(change.sources)
        bandwidths = np.array([0.0 if j is None else estimate.bandwidths[j] for j in change.sources])
        # A new level only adds a cell, which the chains can take in as they are.
        keeps_chains = change.keeps_terms and all(
            one.only_grows_to(other) for one, other in zip(old, layout, strict=True)
        )
        chains = self.chains if keeps_chains else None
        if isinstance(chains, OpenChains):
            chains = replace(chains, lacking=Relayout(chains.lacking, layout, estimate.curves).tables())
        return replace(
            self,
            tables=change.tables(),
            estimate=Estimate(
                bandwidths, None, change.curves(estimate.curves), estimate.second_order, choice.penalties
            ),
            choice=choice,
            chains=chains,
            recent=self.recent
            and (
                self.recent.moved(change.coarse_moves)
                if change.keeps_terms
                else self.recent.restarted(layout)
            ),
            search=replace(self.search, recent=change.probes(self.search.recent)),
        )


def components_of(layout: Layout, fits: Sequence[TermFit]) -> list[Component]:
    """Each term's fitted effect. An interaction hands the means along each margin to its main effects."""
    found: list[Component] = []
    for term, fit in zip(layout, fits, strict=True):
        found.append(term.component(replace(fit, parents=tuple(found[k] for k in term.parents))))
    return found
