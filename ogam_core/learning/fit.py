"""A fitted model's state."""

from dataclasses import dataclass

from ogam_core.bandwidth.candidates import Chains
from ogam_core.bandwidth.schedule import BandwidthChoice
from ogam_core.learning.drift import RecentSums
from ogam_core.model.spec import Spec
from ogam_core.solver.backfitting import Estimate
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.tables.tabulation import Plan


@dataclass(frozen=True)
class Fit:
    tables: Tables  # of all rows
    estimate: Estimate
    choice: BandwidthChoice
    reviewed: int  # the rows accepted when the axes were last looked at
    converged: bool
    chains: Chains | None = None  # None until needed: they can always be made from the tables
    recent: RecentSums | None = None  # None until a block has been tested

    def plan(self, spec: Spec) -> Plan:
        tables, curves = self.tables, self.estimate.curves
        terms = tuple(term.held(curves.terms[j], tables.counts[j]) for j, term in enumerate(tables.layout))
        return Plan(spec, tables.layout, Curves(curves.intercept, terms), tables.totals.null(spec))
