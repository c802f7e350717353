"""Which bandwidths to use now: those last chosen, scaled for the rows that have come since."""

from collections.abc import Container, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ogam_core.bandwidth.candidates import shrinkage
from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.equations import Equations, LearnedPenalties
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.totals import fewest_rows
from ogam_core.terms import Layout, kernel_smoothers

# Bandwidths are chosen again when the rows have grown by this share. In between they are scaled as N^(−1/5).
CHOOSE_AFTER = 0.25


@dataclass(frozen=True)
class BandwidthChoice:
    constants: Floats  # (terms,) h·N^(1/5)
    rows: int  # accepted when it was made
    penalties: LearnedPenalties = ()
    fine: tuple[int, ...] = ()  # the terms that were found to need more nodes than usual
    straight: tuple[int, ...] = ()  # the terms that were found to be lines, and stay so until the next choice

    @classmethod
    def of(
        cls, spec: Spec, tables: Tables, bandwidths: Floats, penalties: LearnedPenalties = ()
    ) -> "BandwidthChoice":
        kernels = kernel_smoothers(tables.layout)
        fine = tuple(j for j, kernel in kernels.items() if bandwidths[j] < kernel.limits[0])
        straight = tuple(j for j, kernel in kernels.items() if kernel.grid.is_line(bandwidths[j]))
        return cls(bandwidths * tables.totals.size(spec) ** 0.2, tables.rows, penalties, fine, straight)

    def rearranged(self, sources: Sequence[int | None]) -> "BandwidthChoice":
        """The same choice for a layout with other interactions, given each term's old place."""
        constants = np.array([0.0 if j is None else self.constants[j] for j in sources])
        penalties = tuple(() if j is None or j >= len(self.penalties) else self.penalties[j] for j in sources)
        return replace(self, constants=constants, penalties=penalties)

    def equations(self, spec: Spec, tables: Tables) -> Equations:
        return Equations(spec, tables, self.bandwidths(spec, tables), penalties=self.penalties)

    def is_due(self, tables: Tables) -> bool:
        return tables.rows - self.rows >= CHOOSE_AFTER * min(self.rows, tables.totals.rows)

    def bandwidths(self, spec: Spec, tables: Tables) -> Floats:
        rows = tables.totals.size(spec)
        wanted = self.constants * rows**-0.2
        wanted[list(self.straight)] = np.inf
        if spec.bandwidth:
            wanted[list(kernel_smoothers(tables.layout))] = _from_function(spec, tables)
        elif rows < fewest_rows(spec):
            wanted[:] = np.inf
        return _allowed(tables.layout, wanted, self.fine)


def needs_choosing(spec: Spec, tables: Tables) -> bool:
    """Whether any term's smoothness is left to the data, and there are enough rows to choose it from."""
    kernels = kernel_smoothers(tables.layout) if spec.bandwidth else {}
    free = any(term.smoother.is_tuned and j not in kernels for j, term in enumerate(tables.layout))
    return free and tables.totals.size(spec) >= fewest_rows(spec)


def candidate_bandwidths(layout: Layout, bandwidths: Floats, length: int) -> Floats:
    """(L, terms): the candidates η_ℓ. A straight line is the same in all of them."""
    wanted = np.where(are_lines(layout, bandwidths), bandwidths, shrinkage(length)[:, None] * bandwidths)
    return _allowed(layout, wanted)


def are_lines(layout: Layout, bandwidths: Floats) -> np.ndarray:
    """For each term, whether this bandwidth, or this mean of bandwidths, makes it a straight line."""
    kernels = kernel_smoothers(layout)
    return np.array(
        [j in kernels and kernels[j].grid.is_line(h + 1e-9) for j, h in enumerate(bandwidths)], bool
    )


def within_limits(layout: Layout, wanted: Floats, fine: Container[int] = ()) -> Floats:
    """Bandwidths held within what each term's grid allows. Terms in `fine` may take more nodes."""
    limited = np.zeros_like(wanted)
    for j, kernel in kernel_smoothers(layout).items():
        limited[..., j] = wanted[..., j].clip(
            kernel.finest if j in fine else kernel.limits[0], kernel.limits[1]
        )
    return limited


def _allowed(layout: Layout, wanted: Floats, fine: Container[int] = ()) -> Floats:
    """As `within_limits`, with any bandwidth that the formula fixes in its place."""
    allowed = within_limits(layout, wanted, fine)
    for j, kernel in kernel_smoothers(layout).items():
        allowed[..., j] = kernel.fixed or allowed[..., j]
    return allowed


def _from_function(spec: Spec, tables: Tables) -> Floats:
    assert spec.bandwidth
    given = np.asarray(spec.bandwidth(tables.totals.size(spec)), float)
    if given.shape not in ((), (len(kernel_smoothers(tables.layout)),)) or not (given > 0).all():
        raise InputError(
            f"bandwidth(N) must give one positive number, or one for each s() term, not {given}."
        )
    return given
