"""The two ways to keep history: the paper's candidate chains, or the bin tables alone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations

import numpy as np

from ogam_core.bandwidth import cp, plug_in
from ogam_core.bandwidth.candidates import BlockSmoother, Chains, match
from ogam_core.bandwidth.schedule import candidate_bandwidths
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.solver.equations import Equations
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.smoothing import smooth_each
from ogam_core.terms import Layout, kernel_smoothers

# The candidates follow a bandwidth that falls as N^(−1/5). If it leaves every chain by more than this
# factor, as when a sorted stream reaches a new part of a curve, the chains are made again from the tables.
FURTHEST_CENTROID = 1.5
# Chains larger than this (18 smooth terms at L = 10) are not kept, since a run holds several copies. The
# tables are smoothed at the current bandwidth instead, which is what the chains tend to as L grows.
MOST_CHAIN_BYTES = 200_000_000


@dataclass(frozen=True)
class Method:
    choose: Callable[[Spec, Tables, Floats], Floats]  # bandwidths for these tables, given the current ones
    has_chains: bool
    is_averaged: bool  # whether the curve reported is the kernel-averaged one, or the local linear values


METHODS = {
    "candidates": Method(plug_in.choose, has_chains=True, is_averaged=False),
    "tables": Method(cp.choose, has_chains=False, is_averaged=True),
}


def keeps_chains(spec: Spec, layout: Layout) -> bool:
    kernels = kernel_smoothers(layout)
    sizes = [kernels[j].coefficients if j in kernels else term.size for j, term in enumerate(layout)]
    pairs = (pair for pair in combinations(range(len(layout)), 2) if kernels.keys() & pair)
    size = 8 * spec.candidates * sum(sizes[j] * sizes[k] for j, k in pairs)
    return METHODS[spec.method].has_chains and size <= MOST_CHAIN_BYTES


def prepare(spec: Spec, history: Tables, chains: Chains | None, old: Floats, new: Floats) -> Chains | None:
    """The chains, if any, to which a block will be added as the bandwidths go from `old` to `new`."""
    if not keeps_chains(spec, history.layout):
        return None
    candidates = candidate_bandwidths(history.layout, old, spec.candidates)
    centroids = chains.centroids if chains else candidates
    nearest = centroids[match(new[None], centroids)[0]]
    if (np.maximum(nearest, new) > FURTHEST_CENTROID * np.minimum(nearest, new)).any():
        chains, candidates = None, candidate_bandwidths(history.layout, new, spec.candidates)
    return chains or Chains.of(partial(smooth_each, history), candidates)


@dataclass(frozen=True)
class EarlierRows:
    """All that came before a block."""

    spec: Spec
    tables: Tables  # already faded by the block's rows
    chains: Chains | None  # not yet faded
    decay: float

    def merge(
        self, smoother: BlockSmoother, tables: Tables, total: Tables, bandwidths: Floats
    ) -> tuple[Equations, Callable[[], Chains | None]]:
        """The equations with the block's `tables` included, and how to finish the chains if those stand."""
        if self.chains is None:
            return Equations(self.spec, total, bandwidths), lambda: None
        candidates = candidate_bandwidths(total.layout, bandwidths, self.spec.candidates)
        share = tables.totals.rows / total.totals.rows
        first, finish = self.chains.extended(smoother, candidates, share, self.decay)
        return Equations(self.spec, total, bandwidths, first), finish
