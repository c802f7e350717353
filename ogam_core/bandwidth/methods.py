"""The two ways to keep history: the paper's candidate chains, or the bin tables alone."""

from functools import partial
from itertools import combinations

import numpy as np

from ogam_core.bandwidth.candidates import Chains, match
from ogam_core.bandwidth.schedule import are_lines, candidate_bandwidths
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.smoothing import smooth_each
from ogam_core.terms import Layout, kernel_smoothers

# The candidates follow a bandwidth that falls as N^(−1/5). If it leaves every chain by more than this
# factor, as when a sorted stream reaches a new part of a curve, the chains are made again from the tables.
FURTHEST_CENTROID = 1.5
# Chains larger than this (10 smooth terms at L = 10) are not kept, since a run holds several copies. The
# tables are smoothed at the current bandwidth instead, which is what the chains tend to as L grows.
MOST_CHAIN_BYTES = 64_000_000


def is_averaged(spec: Spec) -> bool:
    """Whether the curves reported are the kernel-averaged ones, or the paper's local linear values.

    An interaction or the level is fitted to what the averaged curves leave, so only those add up with it.
    """
    return spec.method == "tables" or spec.has_interactions or spec.time is not None


def chain_bytes(spec: Spec, layout: Layout) -> int:
    """The memory that the chains would take on the usual grids, or 0 for a model that has none."""
    if spec.method == "tables" or spec.has_learned_terms:
        return 0
    kernels = kernel_smoothers(layout)
    sizes = [kernels[j].coefficients(1.0) if j in kernels else term.size for j, term in enumerate(layout)]
    pairs = (pair for pair in combinations(range(len(layout)), 2) if kernels.keys() & pair)
    return 8 * spec.candidates * (sum(sizes) + sum(sizes[j] * sizes[k] for j, k in pairs))


def keeps_chains(spec: Spec, layout: Layout, bandwidths: Floats) -> bool:
    """Whether chains are kept: they must fit in memory, and be on the usual grids so as to be matched."""
    is_usual = all(bandwidths[j] >= kernel.limits[0] for j, kernel in kernel_smoothers(layout).items())
    return is_usual and 0 < chain_bytes(spec, layout) <= MOST_CHAIN_BYTES


def prepare(spec: Spec, history: Tables, chains: Chains | None, old: Floats, new: Floats) -> Chains | None:
    """The chains, if any, to which a block will be added as the bandwidths go from `old` to `new`."""
    if not keeps_chains(spec, history.layout, new):
        return None
    candidates = candidate_bandwidths(history.layout, old, spec.candidates)
    centroids = chains.centroids if chains else candidates
    nearest = centroids[match(new[None], centroids)[0]]
    is_far = np.maximum(nearest, new) > FURTHEST_CENTROID * np.minimum(nearest, new)
    if (is_far | (are_lines(history.layout, nearest) != are_lines(history.layout, new))).any():
        chains, candidates = None, candidate_bandwidths(history.layout, new, spec.candidates)
    return chains or Chains.of(partial(smooth_each, history), candidates)
