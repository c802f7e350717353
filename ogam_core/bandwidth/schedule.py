"""Which bandwidths to use now: those last chosen, scaled for the rows that have come since."""

from dataclasses import dataclass

import numpy as np

from ogam_core.bandwidth.candidates import shrinkage
from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.totals import fewest_rows
from ogam_core.terms import Layout, kernel_smoothers

# Bandwidths are chosen again when this share of the rows is new. By then h has moved by only 2 %.
CHOOSE_AFTER = 0.1


@dataclass(frozen=True)
class BandwidthChoice:
    constants: Floats  # (terms,) h·N^(1/5)
    rows: int  # accepted when it was made

    @classmethod
    def of(cls, bandwidths: Floats, tables: Tables) -> "BandwidthChoice":
        return cls(bandwidths * tables.totals.effective_rows**0.2, tables.rows)

    def is_due(self, tables: Tables) -> bool:
        return tables.rows - self.rows >= CHOOSE_AFTER * min(self.rows, tables.totals.rows)

    def bandwidths(self, spec: Spec, tables: Tables) -> Floats:
        rows = tables.totals.effective_rows
        wanted = self.constants * rows**-0.2
        if spec.bandwidth:
            wanted[list(kernel_smoothers(tables.layout))] = _from_function(spec, tables)
        elif rows < fewest_rows(spec):
            wanted[:] = np.inf
        return _allowed(tables.layout, wanted)


def needs_choosing(spec: Spec, tables: Tables) -> bool:
    free = any(each.fixed is None for each in kernel_smoothers(tables.layout).values())
    return free and not spec.bandwidth and tables.totals.effective_rows >= fewest_rows(spec)


def candidate_bandwidths(layout: Layout, bandwidths: Floats, length: int) -> Floats:
    """(L, terms) η_ℓ."""
    return _allowed(layout, shrinkage(length)[:, None] * bandwidths)


def within_limits(layout: Layout, wanted: Floats) -> Floats:
    limited = np.zeros_like(wanted)
    for j, kernel in kernel_smoothers(layout).items():
        limited[..., j] = wanted[..., j].clip(*kernel.limits)
    return limited


def _allowed(layout: Layout, wanted: Floats) -> Floats:
    allowed = within_limits(layout, wanted)
    for j, kernel in kernel_smoothers(layout).items():
        allowed[..., j] = kernel.fixed or allowed[..., j]
    return allowed


def _from_function(spec: Spec, tables: Tables) -> Floats:
    assert spec.bandwidth
    given = np.asarray(spec.bandwidth(tables.totals.effective_rows), float)
    if given.shape not in ((), (len(kernel_smoothers(tables.layout)),)) or not (given > 0).all():
        raise InputError(
            f"bandwidth(N) must give one positive number, or one for each s() term, not {given}."
        )
    return given
