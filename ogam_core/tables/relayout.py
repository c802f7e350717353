"""The passage of some tables from their layout to a new one, whose interactions need not be the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import eye_array

from ogam_core.numerics.pair_tables import as_dense
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves, Moments
from ogam_core.tables.probes import Probes
from ogam_core.terms import Layout
from ogam_core.terms.cells import Move, ParentChange, Relocation, TermUsage
from ogam_core.terms.interaction import interactions


@dataclass(frozen=True)
class Relayout:
    old: Tables
    layout: Layout
    estimate: Curves  # on the old cells. Rows that move roughly keep their residuals from it.

    @cached_property
    def sources(self) -> list[int | None]:
        """Each term's place in the old layout. The old rows go to the spare cell of a term that has none."""
        sources: list[int | None] = list(range(len(self.layout)))
        known = {term.parents: (j, term) for j, term in interactions(self.old.layout).items()}
        for j, term in interactions(self.layout).items():
            at, old = known.get(term.parents, (0, None))
            sources[j] = at if old and old.can_move_to(term, self.old.counts[at]) else None
        # A line that has seen only missing values may turn out to be a factor, and then starts afresh.
        pairs = enumerate(zip(self.old.layout, self.layout, strict=False))
        changed = {j for j, (old, new) in pairs if not (old.parents or new.parents) and old.kind != new.kind}
        return [None if changed & {j, *self.layout[j].parents} else each for j, each in enumerate(sources)]

    @property
    def keeps_terms(self) -> bool:
        return self.sources == list(range(len(self.old.layout)))

    @cached_property
    def _changes(self) -> dict[int, Relocation]:
        changes: dict[int, Relocation] = {}
        for j, (new, source) in enumerate(zip(self.layout, self.sources, strict=True)):
            if source is not None and (old := self.old.layout[source]) != new:
                parents = [self._main_change(k, changes.get(k)) for k in new.parents]
                changes[j] = old.relocation(new, self.old.usage(source), parents)
        return changes

    def _main_change(self, j: int, change: Relocation | None) -> ParentChange:
        old = self.old.usage(j)
        if change is None:
            return ParentChange(old, old, Move(eye_array(old.term.size).tocsr()))
        return ParentChange(
            old, TermUsage(self.layout[j], change.coverage, change.move.matrix @ old.counts), change.move
        )

    @cached_property
    def coarse_moves(self) -> dict[int, Move]:
        """How each old coarse cell is shared among the new ones, by its information. Terms must be kept."""
        moves = {}
        for j, change in self._changes.items():
            term, move = self.layout[j], change.move
            matrix = as_dense(term.coarsening() @ (move.matrix @ self.old.averaging(j).T))
            moves[j] = Move(matrix, None if move.shift is None else term.joined(move.shift))
        return moves

    def curves(self, curves: Curves) -> Curves:
        intercept, terms = curves.intercept, []
        for j, source in enumerate(self.sources):
            curve = np.zeros(self.layout[j].size) if source is None else curves.terms[source]
            if j in self._changes:
                curve, rise = self._changes[j].carry(curve)
                intercept += rise
            terms.append(curve)
        return Curves(intercept, tuple(terms))

    def probes(self, probes: Probes | None) -> Probes | None:
        """The probes on the new cells, or None once a term has joined or left and changed the residuals."""
        if not (probes and self.keeps_terms):
            return None
        changes = {
            j: self._main_change(j, each) for j, each in self._changes.items() if not self.layout[j].parents
        }
        return probes.moved(self.old.layout, self.layout, changes)

    def _moments(self, moments: Moments) -> Moments:
        if not self.keeps_terms:
            linear = tuple(term.has_multiplier for term in self.layout)
            moments = moments.rearranged(self.sources, linear, [term.size for term in self.layout])
        return moments.moved({j: change.move for j, change in self._changes.items()})

    def tables(self) -> Tables:
        old, information, working = self.old, self._moments(self.old.information), self.old.working
        rough = [j for j, change in self._changes.items() if change.is_rough]
        if rough:
            working = (
                working
                + old.information.contract(_only(self.estimate, [self.sources[j] for j in rough])) * -1.0
            )
        working = self._moments(working)
        if rough:
            working = working + information.contract(_only(self.curves(self.estimate), rough))
        coverage = (
            self._changes[j].coverage
            if j in self._changes
            else term.unseen()
            if source is None
            else old.coverage[source]
            for j, (term, source) in enumerate(zip(self.layout, self.sources, strict=True))
        )
        return replace(
            old,
            layout=self.layout,
            curves=self.curves(old.curves),
            information=information,
            working=working,
            counts=self._moments(old.counts),
            coverage=tuple(coverage),
            expansion=old.expansion and old.expansion.moved(self.coarse_moves),
            residuals=None,
            squares=old.squares and self._moments(old.squares),
            first_scores=old.first_scores and self._moments(old.first_scores),
            probes=self.probes(old.probes),
        )


def _only(curves: Curves, kept: Sequence[int | None]) -> Curves:
    return Curves(0.0, tuple(each * (j in kept) for j, each in enumerate(curves.terms)))
