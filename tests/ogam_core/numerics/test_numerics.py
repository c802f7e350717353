import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from ogam_core.numerics import banded, pair_tables
from ogam_core.numerics.threads import one_thread


def test_the_inverses_band_is_that_of_the_dense_inverse():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((30, 5))
    band = np.where(rows + columns < 30, rng.random((30, 5)), 0) + 9 * (columns == 0)
    matrix = np.zeros((35, 35))
    matrix[rows + columns, rows] = matrix[rows, rows + columns] = band
    expected = np.pad(np.linalg.inv(matrix[:30, :30]), (0, 5))[rows + columns, rows]
    assert banded.inverse_band(banded.factorised(band)) == pytest.approx(expected)


@pytest.mark.parametrize(("rows", "is_sparse"), [(500, True), (30_000, True), (200_000, False)])
def test_a_pair_table_is_sparse_while_it_is_mostly_empty_and_acts_as_a_dense_one(rows, is_sparse):
    rng, shape = np.random.default_rng(0), (700, 300)
    (a, b), weight = (rng.integers(size, size=rows).astype(np.uint16) for size in shape), rng.random(rows)
    dense = np.zeros(shape)
    np.add.at(dense, (a, b), weight)
    table = pair_tables.compacted(pair_tables.with_rows(pair_tables.zeros(shape), weight, a, b))
    assert isinstance(table, pair_tables.SparseTable) == is_sparse
    left, right = rng.random(700), rng.random(300)
    np.testing.assert_allclose(left @ table, left @ dense)
    np.testing.assert_allclose(table @ right, dense @ right)
    np.testing.assert_allclose(pair_tables.as_dense(dense + (table * 2.0 + table)), 4 * dense)


def test_overlapping_calls_from_two_threads_give_blas_its_threads_back():
    def counts():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    entered, may_leave = threading.Event(), threading.Event()

    def later():
        with one_thread():
            entered.set()
            may_leave.wait()

    with threadpool_limits(2):
        before, thread = counts(), threading.Thread(target=later)
        with one_thread():
            thread.start()
            entered.wait()
            during = counts()
        may_leave.set()
        thread.join()
        assert (during, counts()) == ({1}, before)
