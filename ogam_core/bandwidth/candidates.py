"""Yang and Yao's dynamic candidate bandwidths: L chains of statistics, matched by their centroids."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ogam_core.numerics.arrays import Floats
from ogam_core.tables.smoothing import Statistics

BlockSmoother = Callable[[Sequence[Floats]], Iterator[Statistics]]


def shrinkage(length: int) -> Floats:
    """η_ℓ / h = ((L − ℓ + 1) / L)^(1/5), for ℓ = 1, ..., L."""
    return (np.arange(length, 0, -1) / length) ** 0.2


def match(candidates: Floats, centroids: Floats) -> np.ndarray:
    """For each candidate, the old chain whose centroid is nearest in the L1 norm."""
    return np.abs(candidates[:, None] - centroids[None]).sum(axis=2).argmin(axis=1)


def _each(
    smoother: BlockSmoother, candidates: Floats, then: Callable[[int, Statistics], Statistics]
) -> Iterator[Statistics]:
    """Smooth at each candidate and apply `then`. Equal candidates, as at a floor, are smoothed once."""
    is_new = np.append(True, (candidates[1:] != candidates[:-1]).any(axis=1))
    smoothed = smoother(list(candidates[is_new]))
    for index in range(len(candidates)):
        if is_new[index]:
            result = then(index, next(smoothed))
        yield result


@dataclass(frozen=True)
class Chains:
    centroids: Floats  # (L, terms) φ_ℓ: the mean bandwidths of the blocks in each chain
    statistics: tuple[Statistics, ...]  # (L,)

    @classmethod
    def of(cls, smoother: BlockSmoother, candidates: Floats) -> "Chains":
        """The chains of a single block."""
        return cls(candidates, tuple(_each(smoother, candidates, lambda _, statistics: statistics)))


class ChainExtension:
    """The chains with one more block, which holds `share` of all rows. Each grows from an old one's values.

    The estimate needs only `first`. The others are smoothed by `finished`, once the block is final.
    """

    def __init__(
        self, old: Chains, smoother: BlockSmoother, candidates: Floats, share: float, decay: float = 1.0
    ) -> None:
        matched = match(candidates, old.centroids)
        self._centroids = (1 - share) * old.centroids[matched] + share * candidates
        self._rest = _each(
            smoother, candidates, lambda at, new: new.plus_faded(old.statistics[matched[at]], decay)
        )
        self.first = next(self._rest)

    def finished(self) -> Chains:
        return Chains(self._centroids, (self.first, *self._rest))
