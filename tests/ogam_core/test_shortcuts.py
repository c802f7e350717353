"""Each quick way against the plain one that it stands for."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from ogam_core import OnlineGAM
from ogam_core.data.frames import arrow_values
from ogam_core.model.reading import read_rows
from ogam_core.tables import tabulation
from ogam_core.tables.bin_tables import coarsened
from ogam_core.tables.smoothing import smooth, smooth_singles
from ogam_core.terms.smoothers import Tuning

FORMULA = "y ~ s(a) + s(b, cyclic=(0, 1)) + c + C(level)"
BANDWIDTHS = np.array([0.05, 0.2, 0, 0])


def draw(rows, seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.random((3, rows))
    y = rng.poisson(np.exp(np.sin(3 * a) + np.cos(2 * np.pi * b) / 2 - c))
    a[::17] = c[::19] = np.nan
    return {"a": a, "b": b, "c": c, "level": np.floor(40 * rng.random(rows)), "y": y}


def plan_and_rows(rows, formula=FORMULA):
    plan = OnlineGAM(formula, "poisson", missing="level").partial_fit(draw(600, 0))._learner.plan()
    return plan, read_rows(plan.spec, draw(rows, 1)).rows


def assert_same(one, other):
    assert one.tables.keys() == other.tables.keys()
    for key in one.tables:
        np.testing.assert_allclose(one[key], other[key], rtol=1e-9, atol=1e-9)


def test_tables_do_not_depend_on_the_pieces_that_the_rows_come_in(monkeypatch):
    # In one tile there are more rows than cells, so the narrow tables are margins of the wide ones.
    plan, rows = plan_and_rows(70_000)
    whole = tabulation.tabulate(rows, plan)
    for name, size in (("STRIP_ROWS", 300), ("PIECE_ROWS", 700), ("TILE_ROWS", 1000)):
        monkeypatch.setattr(tabulation, name, size)
    growing = tabulation.Tabulation(plan)
    for piece in (slice(0, 1), slice(1, 1), slice(1, 30_001), slice(30_001, None)):
        growing.add(rows[piece])
    pieces = growing.tables()
    for name in ("information", "working", "counts"):
        assert_same(getattr(whole, name), getattr(pieces, name))
    assert_same(whole.expansion.cubic, pieces.expansion.cubic)
    assert_same(whole.residuals.squared, pieces.residuals.squared)
    assert pieces.rows == pieces.counts.total == 70_000
    assert pieces.totals.deviance == pytest.approx(whole.totals.deviance)
    a, edges, coverage = rows.covariates[0], plan.layout[0].axis.edges, pieces.coverage[0]
    assert (coverage.low, coverage.high) == (np.nanmin(a), np.nanmax(a))
    total = coverage.positions.sum() + edges[:-1] @ pieces.counts[0][:-1]
    assert total == pytest.approx(np.nansum(a.clip(edges[0], edges[-1])))


@pytest.mark.parametrize(("rows", "is_sparse"), [(300, True), (20_000, False)])
def test_pairs_are_smoothed_and_coarsened_as_by_dense_products(rows, is_sparse):
    plan, rows = plan_and_rows(rows)
    tables, layout = tabulation.tabulate(rows, plan), plan.layout
    assert ((0, 1) in tables.entries) == is_sparse
    bases = [layout[0].smoother.basis(0.05), layout[1].smoother.basis(0.2), np.eye(2), np.eye(layout[3].size)]
    pairs, coarse = smooth(tables, BANDWIDTHS).pairs, coarsened(tables.information, layout)
    assert len(pairs) == 5
    for (j, k), found in pairs.items():
        table = tables.information[j, k]
        np.testing.assert_allclose(found, bases[j].T @ table @ bases[k], atol=1e-10)
        np.testing.assert_allclose(coarse[j, k], layout[j].coarsening() @ table @ layout[k].coarsening().T)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "term", ["s(a)", "s(a, grid=17)", "s(a, cyclic=(0, 1))", "s(a, cyclic=(0, 1), grid=18)"]
)
def test_one_terms_equations_are_summed_and_solved_as_dense_ones_are(term, degree):
    plan, rows = plan_and_rows(2000, f"y ~ {term}")
    (term,), tables, h = plan.layout, tabulation.tabulate(rows, plan), 0.3
    w, z, nodes = tables.information[0], tables.working[0], term.smoother.grid.nodes
    sums, bases = smooth_singles(tables, [h], degree)
    basis, local, margin, right = bases[0], sums.local[0,], sums.margins[0,], sums.working[0,]
    gaps = term.smoother.grid.centres()[:, None] - np.arange(nodes) / term.smoother.grid.steps
    gaps = (gaps + 0.5) % 1 - 0.5 if term.spec.cyclic else gaps
    kernel = (1 - (gaps / h) ** 2).clip(0) * term.smoother.grid.weights()
    powers = [kernel / kernel.sum(axis=1, keepdims=True) * gaps**p for p in range(2 * degree + 1)]
    np.testing.assert_allclose(basis[:-1, :-1], np.hstack(powers[: degree + 1]), atol=1e-12)
    np.testing.assert_allclose(local, w[:-1] @ np.array(powers), atol=1e-10)
    np.testing.assert_allclose([margin, right], [w @ basis, z @ basis], atol=1e-10)

    diagonal = term.smoother.diagonal(tables.sums(plan.spec)[0], Tuning(h), local)
    np.testing.assert_allclose(diagonal.solve(right), replace(diagonal, band=None).solve(right), atol=1e-7)


def test_a_block_far_larger_than_the_history_gives_the_batch_fit_and_chains_follow():
    x = np.random.default_rng(0).random((3, 31_000))
    data = {"a": x[0], "b": x[1], "y": np.sin(5 * x[0]) + x[1] ** 2 + x[2]}

    def rows(start, stop):
        return {name: column[start:stop] for name, column in data.items()}

    model = OnlineGAM("y ~ s(a, range=(0, 1)) + s(b, range=(0, 1))")
    model.partial_fit(rows(0, 5000)).partial_fit(rows(5000, 30_000))
    assert model._learner.fit.chains is None
    batch = OnlineGAM(model.formula, bandwidth=lambda _: list(model.bandwidths_.values())).fit(
        rows(0, 30_000)
    )
    assert model.predict(data) == pytest.approx(batch.predict(data), abs=1e-7)
    assert len(model.partial_fit(rows(30_000, None))._learner.fit.chains.statistics) == 10


@pytest.mark.parametrize("kind", [pa.float64(), pa.int32()])
@pytest.mark.parametrize("part", [slice(0, 0), slice(0, 2), slice(1, 2), slice(3, 21), slice(None)])
def test_arrow_values_are_read_from_any_slice(kind, part):
    values = [None if each % 3 == 2 else each for each in range(30)]
    found = arrow_values(pa.array(values, kind)[part], -1)
    assert found.tolist() == [-1 if each is None else each for each in values[part]]
    assert found.dtype == kind.to_pandas_dtype()
