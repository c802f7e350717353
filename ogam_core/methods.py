"""The two ways to keep history: the paper's candidate chains, or the bin tables alone."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np

from ogam_core import cp, plug_in
from ogam_core.bandwidth import candidate_bandwidths
from ogam_core.blocks import Block
from ogam_core.candidates import Chains, match
from ogam_core.columns import Floats
from ogam_core.equations import Equations
from ogam_core.smoothing import smooth
from ogam_core.spec import Spec
from ogam_core.tables import Tables

# The candidates follow a bandwidth that falls as N^(−1/5). If it leaves every chain by more than this
# factor, as when a sorted stream reaches a new part of a curve, the chains are made again from the tables.
FURTHEST_CENTROID = 1.5

Finish = Callable[[], Chains | None]


class Method(Protocol):
    is_averaged: bool  # whether the curve reported is the kernel-averaged one, or the local linear values

    def choose(self, spec: Spec, tables: Tables, current: Floats) -> Floats:
        """Bandwidths for all these rows."""

    def prepare(
        self, spec: Spec, history: Tables, chains: Chains | None, old: Floats, new: Floats
    ) -> Chains | None:
        """The chains to which a block will be added, as the bandwidths go from `old` to `new`."""

    def merge(
        self,
        spec: Spec,
        chains: Chains | None,
        decay: float,
        block: Block,
        tables: Tables,
        total: Tables,
        h: Floats,
    ) -> tuple[Equations, Finish]:
        """The equations with the block's `tables` included, and how to finish the chains if they stand."""


class CandidateMethod:
    is_averaged = False
    choose = staticmethod(plug_in.choose)

    def prepare(self, spec: Spec, history: Tables, chains: Chains | None, old: Floats, new: Floats) -> Chains:
        candidates = candidate_bandwidths(history.layout, old, spec.candidates)
        centroids = chains.centroids if chains else candidates
        nearest = centroids[match(new[None], centroids)[0]]
        if (np.maximum(nearest, new) > FURTHEST_CENTROID * np.minimum(nearest, new)).any():
            chains, candidates = None, candidate_bandwidths(history.layout, new, spec.candidates)
        return chains or Chains.of(lambda wanted: (smooth(history, each) for each in wanted), candidates)

    def merge(
        self,
        spec: Spec,
        chains: Chains | None,
        decay: float,
        block: Block,
        tables: Tables,
        total: Tables,
        h: Floats,
    ) -> tuple[Equations, Finish]:
        assert chains
        candidates = candidate_bandwidths(total.layout, h, spec.candidates)
        share = tables.totals.rows / total.totals.rows
        first, finish = chains.extended(partial(block.smooth, tables), candidates, share, decay)
        return Equations(spec, total, h, first), finish


class TableMethod:
    is_averaged = True
    choose = staticmethod(cp.choose)

    def prepare(self, spec: Spec, history: Tables, chains: Chains | None, old: Floats, new: Floats) -> None:
        return None

    def merge(
        self,
        spec: Spec,
        chains: Chains | None,
        decay: float,
        block: Block,
        tables: Tables,
        total: Tables,
        h: Floats,
    ) -> tuple[Equations, Finish]:
        return Equations(spec, total, h), lambda: None


METHODS: dict[str, Method] = {"candidates": CandidateMethod(), "tables": TableMethod()}
