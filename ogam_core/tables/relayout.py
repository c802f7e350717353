"""The passage of some tables from their layout to a new one."""

from dataclasses import dataclass, replace
from functools import cached_property

from ogam_core.numerics.pair_tables import as_dense
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Curves
from ogam_core.terms import Layout
from ogam_core.terms.cells import Move, Relocation


@dataclass(frozen=True)
class Relayout:
    old: Tables
    layout: Layout

    @cached_property
    def _changes(self) -> dict[int, Relocation]:
        pairs = enumerate(zip(self.old.layout, self.layout, strict=True))
        return {j: term.relocation(new, self.old.usage(j)) for j, (term, new) in pairs if term != new}

    @cached_property
    def coarse_moves(self) -> dict[int, Move]:
        """Each old coarse cell is shared among the new ones as its information is."""
        return {
            j: Move(
                as_dense(self.layout[j].coarsening() @ (each.move.matrix @ self.old.averaging(j).T)),
                each.move.shift,
            )
            for j, each in self._changes.items()
        }

    def curves(self, curves: Curves) -> Curves:
        intercept, terms = curves.intercept, list(curves.terms)
        for j, change in self._changes.items():
            terms[j], rise = change.carry(terms[j])
            intercept += rise
        return Curves(intercept, tuple(terms))

    def tables(self) -> Tables:
        old, moves = self.old, {j: each.move for j, each in self._changes.items()}
        return replace(
            old,
            layout=self.layout,
            curves=self.curves(old.curves),
            information=old.information.moved(moves),
            working=old.working.moved(moves),
            counts=old.counts.moved(moves),
            coverage=tuple(
                self._changes[j].coverage if j in moves else each for j, each in enumerate(old.coverage)
            ),
            expansion=old.expansion and old.expansion.moved(self.coarse_moves),
            residuals=None,
        )
