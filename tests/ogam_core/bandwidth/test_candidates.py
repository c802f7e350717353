"""Centroids and matching, section 2.3 of the paper, on examples worked by hand."""

from dataclasses import dataclass

import numpy as np
import pytest

from ogam_core import OnlineGAM
from ogam_core.bandwidth.candidates import ChainExtension, Chains, match, shrinkage


@dataclass(frozen=True)
class Trail:
    """Stands in for statistics, and records the bandwidth at which each block was smoothed."""

    bandwidths: tuple[float, ...]

    def plus_faded(self, older, decay):
        return Trail(older.bandwidths + self.bandwidths)


def smoother(candidates):
    return (Trail((float(each[0]),)) for each in candidates)


def column(*values):
    return np.array(values, float)[:, None]


def test_candidates_are_the_fifth_roots_of_even_steps():
    np.testing.assert_allclose(shrinkage(4) ** 5, [1, 0.75, 0.5, 0.25])


def test_matching_is_in_the_l1_norm():
    # From the origin (3, 3) is the nearer as the crow flies, 4.2 against 5, but not in L1: 6 against 5.
    assert match(np.zeros((1, 2)), np.array([[3.0, 3.0], [5.0, 0.0]])).tolist() == [1]


def test_chains_follow_a_worked_example():
    chains = Chains.of(smoother, column(10, 8, 6))

    # Half of all rows. 9.5 is nearest to 10; 6.8 and 5 are both nearest to 6; the chain at 8 ends.
    chains = ChainExtension(chains, smoother, column(9.5, 6.8, 5), share=0.5).finished()
    np.testing.assert_allclose(chains.centroids, column(9.75, 6.4, 5.5))
    assert [each.bandwidths for each in chains.statistics] == [(10, 9.5), (6, 6.8), (6, 5)]

    # A fifth of all rows. 7 and 6 both go to 6.4, the second taking its old value and not the first's result.
    extension = ChainExtension(chains, smoother, column(7, 6, 4), share=0.2)
    chains = extension.finished()
    np.testing.assert_allclose(chains.centroids, column(5.12 + 1.4, 5.12 + 1.2, 4.4 + 0.8))
    assert [each.bandwidths for each in chains.statistics] == [(6, 6.8, 7), (6, 6.8, 6), (6, 5, 4)]
    assert extension.first == chains.statistics[0]


def test_a_model_weighs_its_centroids_by_rows():
    h, second = {300: 0.2, 400: 0.18, 1000: 0.15}, 0.5**0.2  # second = 0.871
    model = OnlineGAM(
        "y ~ s(x, range=(0, 1))", candidates=2, warmup_rows=300, bandwidth=lambda n: h[round(n)]
    )
    rng = np.random.default_rng(0)
    for rows in (300, 100, 600):
        model.partial_fit({"x": rng.random(rows), "y": rng.normal(size=rows)})

    # The first centroids are 0.2 and 0.174. Then 0.18 and 0.157 both go to 0.174, and make 0.176 and 0.170.
    # Then 0.15 and 0.131 both go to 0.170.
    earlier = 0.3 * 0.2 * second + 0.1 * 0.18 * second
    expected = [earlier + 0.6 * 0.15, earlier + 0.6 * 0.15 * second]
    assert model._learner.fit.chains.centroids[:, 0] == pytest.approx(expected)
