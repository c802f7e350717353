"""A fitted model's state."""

from dataclasses import dataclass, field, replace

import numpy as np

from ogam_core.bandwidth.candidates import Chains
from ogam_core.bandwidth.schedule import BandwidthChoice
from ogam_core.learning.drift import RecentSums
from ogam_core.learning.search import SearchState
from ogam_core.model.spec import Spec
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.relayout import Relayout
from ogam_core.tables.tabulation import Plan
from ogam_core.terms import Layout


@dataclass(frozen=True)
class Fit:
    tables: Tables  # of all rows
    estimate: Estimate
    choice: BandwidthChoice
    reviewed: int  # the rows accepted when the axes were last looked at
    converged: bool
    chains: Chains | None = None  # None until needed: they can always be made from the tables
    recent: RecentSums | None = None  # None until a block has been tested
    search: SearchState = field(default_factory=SearchState)

    def plan(self, spec: Spec) -> Plan:
        tables, curves = self.tables, self.estimate.curves
        terms = tuple(term.held(curves.terms[j], tables.counts[j]) for j, term in enumerate(tables.layout))
        return Plan(
            spec,
            tables.layout,
            Curves(curves.intercept, terms),
            tables.totals.null(spec),
            shape=tables.totals.shape(spec),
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
        return replace(
            self,
            tables=change.tables(),
            estimate=Estimate(
                bandwidths, None, change.curves(estimate.curves), estimate.second_order, choice.penalties
            ),
            choice=choice,
            chains=self.chains if keeps_chains else None,
            recent=self.recent
            and (
                self.recent.moved(change.coarse_moves)
                if change.keeps_terms
                else self.recent.restarted(layout)
            ),
            search=replace(self.search, recent=change.probes(self.search.recent)),
        )
