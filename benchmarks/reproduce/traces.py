"""Streams of the Poisson simulation, fitted online and in batch, and all that the studies read from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.simulation import (
    AUTHORS,
    FORMULA,
    PAPER,
    Frame,
    as_in_paper,
    cut,
    errors,
    paper_block_sizes,
    take,
)
from ogam_core.bandwidth.candidates import match
from ogam_core.bandwidth.schedule import candidate_bandwidths

BLOCKS = 1000
CHECKPOINTS = np.array([10, 20, *range(50, BLOCKS + 1, 50)])  # the K at which errors are measured
LENGTHS = (3, 5, 10, 20)
AUTHORS_BLOCK_ROWS = 500


@dataclass(frozen=True)
class Online:
    errors: np.ndarray  # (checkpoints, 2)
    candidates: np.ndarray  # (blocks, L, 2) η_kℓ, of which the first is h
    parents: np.ndarray  # (blocks, L) the old chain that each candidate joined; −1 if all were made afresh

    def selected(self, blocks: int) -> np.ndarray:
        """(blocks, 2) η_k|K: the bandwidth at which each block enters the estimate at K = `blocks`."""
        chosen, chain = np.empty((blocks, 2)), 0
        for k in reversed(range(blocks)):
            chosen[k], chain = self.candidates[k, chain], self.parents[k, chain]
            if chain < 0:
                chosen[:k] = chosen[k]
                break
        return chosen


@dataclass(frozen=True)
class Batch:
    errors: np.ndarray  # (checkpoints, 2)
    bandwidths: np.ndarray  # (checkpoints, 2)


@dataclass(frozen=True)
class Repeat:
    sizes: np.ndarray  # (blocks,)
    batch: Batch
    online: dict[int, Online]  # by L


def paper_repeat(seed: int) -> Repeat:
    rng = np.random.default_rng([1, seed])
    sizes = paper_block_sizes(rng, BLOCKS)
    return _repeat(PAPER.draw(rng, sizes.sum()), sizes, LENGTHS)


def authors_rows(seed: int) -> Frame:
    return AUTHORS.draw(np.random.default_rng([4, seed]), BLOCKS * AUTHORS_BLOCK_ROWS)


def authors_repeat(seed: int) -> Repeat:
    return _repeat(authors_rows(seed), np.full(BLOCKS, AUTHORS_BLOCK_ROWS), [10])


def _repeat(rows: Frame, sizes: np.ndarray, lengths: Sequence[int]) -> Repeat:
    return Repeat(sizes, _batch(rows, sizes), {length: trace(rows, sizes, length) for length in lengths})


def _batch(rows: Frame, sizes: np.ndarray) -> Batch:
    model, found = as_in_paper(FORMULA, "poisson"), []
    for end in np.cumsum(sizes)[CHECKPOINTS - 1]:
        model.fit(take(rows, slice(end)))
        found.append((errors(model), list(model.bandwidths_.values())))
    return Batch(*map(np.array, zip(*found, strict=True)))


def trace(rows: Frame, sizes: np.ndarray, length: int, **options: Any) -> Online:
    """As in the paper, only the first block is fitted in batch."""
    model = as_in_paper(FORMULA, "poisson", candidates=length, warmup_rows=sizes[0], **options)
    measured, found, centroids = [], [], None
    for blocks, block in enumerate(cut(rows, sizes), 1):
        model.partial_fit(block).catch_up()
        fit = model._learner.fit
        candidates = candidate_bandwidths(fit.tables.layout, fit.estimate.bandwidths, length)
        new = fit.chains.centroids if fit.chains else candidates
        parents = _parents(centroids, new, candidates, len(block["y"]) / model.n_samples_seen_)
        found.append((candidates, parents))
        centroids = new
        if blocks in CHECKPOINTS:
            measured.append(errors(model))
    return Online(np.array(measured), *map(np.array, zip(*found, strict=True)))


def _parents(old: np.ndarray | None, new: np.ndarray, candidates: np.ndarray, share: float) -> np.ndarray:
    """The matches, if they account for the model's new centroids."""
    if old is not None:
        parents = match(candidates, old)
        if np.allclose((1 - share) * old[parents] + share * candidates, new):
            return parents
    return np.full(len(candidates), -1)
