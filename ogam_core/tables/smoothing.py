"""From bin tables to the sub-sufficient statistics of one bandwidth vector."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ogam_core.numerics import loops
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.pair_tables import as_dense
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.moments import Key
from ogam_core.terms import kernel_smoothers


@dataclass(frozen=True)
class Statistics:
    """The parts of D_j θ_j + Σ_k A_jᵀ W_jk A_k θ_k + A_jᵀ W_j β₀ = A_jᵀ Z_j that depend on a bandwidth.

    They are sums over rows, where the paper has means, so merging is addition.
    """

    local: dict[Key, Floats]  # (j,) -> (2·degree + 1, nodes): Σ_b W_j K Δ^p, the entries of D_j
    margins: dict[Key, Floats]  # (j,) -> A_jᵀ W_j
    working: dict[Key, Floats]  # (j,) -> A_jᵀ Z_j
    pairs: dict[Key, Floats]  # (j, k) -> A_jᵀ W_jk A_k, where j or k is smooth

    def plus_faded(self, older: "Statistics", decay: float) -> "Statistics":
        """These statistics plus faded older ones, whose factors may have had fewer levels."""
        mine, theirs = vars(self), vars(older)
        return Statistics(
            **{
                name: {key: _sum(new, theirs[name][key], decay) for key, new in mine[name].items()}
                for name in mine
            }
        )


def _sum(new: Floats, old: Floats, decay: float) -> Floats:
    if old.shape != new.shape:
        old = np.pad(old, [(0, more - fewer) for more, fewer in zip(new.shape, old.shape, strict=True)])
    return new + (old if decay == 1 else decay * old)


def smooth(tables: Tables, bandwidths: Floats) -> Statistics:
    statistics, bases = smooth_singles(tables, bandwidths)

    kernels = kernel_smoothers(tables.layout)

    def along_rows(j: int, table: Floats) -> Floats:
        return kernels[j].grid.apply(bases[j], bandwidths[j], table) if j in kernels else table

    for key, table in tables.information.tables.items():
        if len(key) == 2 and (key[0] in bases or key[1] in bases):
            if key[0] in bases and key in tables.entries:
                rows, columns, weights = tables.entries[key]
                half = np.zeros((table.shape[1], bases[key[0]].shape[1]))
                loops.add_rows(half, columns, bases[key[0]], rows, weights)
            else:
                half = along_rows(key[0], as_dense(table)).T
            statistics.pairs[key] = along_rows(key[1], half).T
    return statistics


def smooth_each(tables: Tables, bandwidths: Iterable[Floats]) -> Iterator[Statistics]:
    """The statistics of each bandwidth vector, made only when they are asked for."""
    return (smooth(tables, each) for each in bandwidths)


def smooth_singles(
    tables: Tables, bandwidths: Floats, degree: int = 1
) -> tuple[Statistics, dict[int, Floats]]:
    """The statistics without their pairs, and each smooth term's A."""
    statistics, bases = Statistics({}, {}, {}, {}), {}
    for j, kernel in kernel_smoothers(tables.layout).items():
        found = kernel.summed(tables.information[j], tables.working[j], bandwidths[j], degree)
        bases[j], statistics.local[j,], statistics.margins[j,], statistics.working[j,] = found
    return statistics, bases
