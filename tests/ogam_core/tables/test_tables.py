"""The tables against sums written out row by row."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ogam_core.tables.moments import Curves, Moments
from ogam_core.tables.second_order import Expansion
from ogam_core.terms.axes import FENCE, WILD_SHARE, Axis, Points, learn_axis
from ogam_core.terms.cells import Binned, Move
from ogam_core.terms.kernels import Grid

LINEAR, SIZES, ROWS = (False, True, False, False), (4, 2, 3, 5), 60


@pytest.fixture
def rows():
    rng = np.random.default_rng(0)
    binned = [
        Binned(rng.integers(size, size=ROWS).astype(np.uint16), rng.normal(size=ROWS) if linear else None)
        for linear, size in zip(LINEAR, SIZES, strict=True)
    ]
    features = [
        np.eye(size)[each.cells] * (1 if each.values is None else each.values[:, None])
        for size, each in zip(SIZES, binned, strict=True)
    ]
    return rng, binned, features


def summed(weight, binned, order):
    moments = Moments.zeros(LINEAR, SIZES, order)
    moments.accumulate(weight, binned)
    return moments


def design(features):
    return np.hstack([np.ones((ROWS, 1)), *features])


def random_curves(rng):
    return Curves(rng.normal(), tuple(rng.normal(size=size) for size in SIZES))


def test_pair_tables_are_the_weighted_gram_matrix(rows):
    rng, binned, features = rows
    weight, matrix = rng.random(ROWS), design(features)
    assert summed(weight, binned, 2).dense() == pytest.approx(matrix.T * weight @ matrix)


def test_second_order_sums_follow_the_estimate_through_two_moves(rows):
    rng, binned, features = rows
    bend, matrix = rng.normal(size=ROWS), design(features)
    start = Expansion(summed(bend, binned, 3), *(Moments.zeros(LINEAR, SIZES, order) for order in (2, 1)))
    one, two = random_curves(rng), random_curves(rng)
    end, gap = start.shifted(one).shifted(two), matrix @ (one.flat() + two.flat())
    assert end.score.flat() == pytest.approx(bend * gap**2 @ matrix)
    assert end.quadratic.dense() == pytest.approx(matrix.T * (bend * gap) @ matrix)


def test_moving_a_linear_term_equals_summing_the_moved_features(rows):
    rng, binned, features = rows
    weight, move, curves = (
        rng.random(ROWS),
        Move(rng.normal(size=(2, 2)), rng.normal(size=2)),
        random_curves(rng),
    )
    features[1] = features[1] @ move.matrix.T + move.shift
    matrix = design(features)
    found = summed(weight, binned, 3).moved({1: move}).contract(curves).dense()
    assert found == pytest.approx(matrix.T * (weight * (matrix @ curves.flat())) @ matrix)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("bandwidth", [0.024, 0.07, 0.15, 0.5])
def test_kernel_rows_sum_to_one_and_the_banded_product_is_the_dense_one(cyclic, bandwidth):
    grid = Grid(64, cyclic, 256)
    basis, table = grid.basis(grid.centres(), bandwidth, 2), np.random.default_rng(0).random((256, 256))
    assert basis[:, : grid.nodes].sum(axis=1) == pytest.approx(1)
    for each in (table, table.T, table[:, :3].copy()):
        assert grid.apply(basis, bandwidth, each) == pytest.approx(basis.T @ each)


def test_interpolation_between_nodes_is_exact_for_a_cubic():
    u, cubic = np.linspace(0, 1, 257), np.polynomial.Polynomial([1, -2, 5, -3])
    assert Grid(64, False, 256).interpolation(u) @ cubic(np.linspace(0, 1, 65)) == pytest.approx(cubic(u))


@given(st.integers(0, 1000), st.floats(0.1, 6), st.sampled_from([0, 1e9]))
def test_bins_are_those_of_a_plain_search_on_any_learned_axis(seed, skew, shift):
    x = np.random.default_rng(seed).lognormal(0, skew, 2000) + shift
    axis = learn_axis(Points.of(x), x.min(), x.max(), 256)
    x = np.append(x, [-1e30, 1e30])
    cuts = axis.edges[1:-1] - 1e-6 * np.diff(axis.edges)[:-1]
    assert np.array_equal(axis.find(x), np.searchsorted(cuts, x, side="right"))


def test_an_axis_is_straight_for_even_data_and_half_quantile_for_skewed_data():
    rng = np.random.default_rng(0)
    assert learn_axis(Points.of(rng.random(20_000)), 0, 1, 256) == Axis.straight(0, 1, 256)
    skewed = rng.exponential(size=20_000)
    axis, x = learn_axis(Points.of(skewed), 0, skewed.max(), 256), np.array([0.3, 1, 3])
    assert axis.u(x) == pytest.approx((1 - np.exp(-x) + x / skewed.max()) / 2, abs=0.02)


def test_a_sample_of_very_many_values_keeps_their_ends_and_quantiles():
    values = np.append(np.sort(np.random.default_rng(0).exponential(size=500_000)), 1e9)
    points = Points.sampled(values, 2048)
    assert points.total == pytest.approx(len(values))
    assert (points.x[0], points.x[-1]) == (values[0], 1e9)
    core = np.quantile(values, 1 - WILD_SHARE)
    assert core < points.without_outliers().x[-1] <= (1 + FENCE) * core
    shares = (np.cumsum(points.weight) - points.weight / 2)[:-1] / points.total
    assert shares == pytest.approx(1 - np.exp(-points.x[:-1]), abs=0.005)
    assert Points.sampled(np.full(500_000, 3.0), 2048).distinct().x.tolist() == [3]


def test_headroom_does_not_bend_an_axis():
    points = Points.of(np.random.default_rng(0).random(20_000))
    assert learn_axis(points, 0, 1.25, 256) == Axis.straight(0, 1.25, 256)
