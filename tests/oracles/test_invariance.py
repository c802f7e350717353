"""What must not change the fit: the cutting of Gaussian rows into blocks, units, and the order of terms."""

from functools import cache
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.simulation import cut, take
from ogam_core import OnlineGAM

ROWS = 6000


@cache
def rows(family):
    rng = np.random.default_rng(2)
    a, c, level = rng.beta(2, 4, ROWS), rng.normal(size=ROWS), rng.integers(4, size=ROWS)
    a[:2000] *= 0.6  # so that a learned axis has to move
    b = (a + rng.random(ROWS)) / 2
    eta = np.sin(5 * a) + np.cos(4 * b) + 0.2 * c + 0.1 * level
    y = rng.normal(eta) if family == "gaussian" else rng.poisson(np.exp(eta))
    return {"a": a, "b": b, "c": c, "level": level, "y": y}


def streamed(terms, family, frame, sizes=500, **options):
    model = OnlineGAM("y ~ " + " + ".join(terms), family, warmup_rows=500, candidates=3, **options)
    for block in cut(frame, sizes):
        model.partial_fit(block)
    return model


FIXED = ("s(a, range=(0, 1), bandwidth=0.1)", "s(b, range=(0, 1), bandwidth=0.15)", "c", "C(level)")


@settings(max_examples=20)
@given(cuts=st.sets(st.integers(1, ROWS - 1), max_size=15), sort=st.booleans())
def test_gaussian_online_fit_equals_the_batch_fit_however_the_rows_are_cut(cuts, sort):
    frame = rows("gaussian")
    arriving = take(frame, np.argsort(frame["a"])) if sort else frame
    online = streamed(FIXED, "gaussian", arriving, np.diff([0, *sorted(cuts), ROWS]))
    batch = OnlineGAM(online.formula).fit(frame)
    assert not online.status()["warming"]
    np.testing.assert_allclose(online.catch_up().predict(frame), batch.predict(frame), atol=1e-6, rtol=0)


def test_gaussian_online_fit_equals_the_batch_fit_one_row_at_a_time():
    frame = take(rows("gaussian"), slice(600))
    online, batch = (
        streamed(FIXED, "gaussian", frame, [500] + [1] * 100),
        OnlineGAM("y ~ " + " + ".join(FIXED)),
    )
    np.testing.assert_allclose(
        online.catch_up().predict(frame), batch.fit(frame).predict(frame), atol=1e-6, rtol=0
    )


@cache
def predictions(family, declared, method, shift=0.0, scale=1.0, order=(0, 1, 2, 3)):
    frame = rows(family) | {name: shift + scale * rows(family)[name] for name in "abc"}
    ends = f", range={tuple(sorted([shift, shift + scale]))}" if declared else ""
    terms = [f"s(a{ends})", f"s(b{ends})", "c", "C(level)"]
    return streamed([terms[j] for j in order], family, frame, method=method).predict(frame)


MODELS = pytest.mark.parametrize(
    "model",
    [
        ("gaussian", False, "candidates"),
        ("poisson", False, "candidates"),
        ("poisson", True, "candidates"),
        ("poisson", False, "tables"),
    ],
    ids=lambda model: f"{model[0]}-{'declared' if model[1] else 'learned'}-{model[2]}",
)


@MODELS
@pytest.mark.parametrize(("shift", "scale"), [(-1000.0, 1.0), (0.0, 1e-6), (1.7e9, 86400.0)])
def test_shifting_and_rescaling_covariates_leaves_predictions_unchanged(model, shift, scale):
    np.testing.assert_allclose(predictions(*model, shift, scale), predictions(*model), atol=1e-5, rtol=1e-5)


def test_reversing_a_declared_axis_leaves_predictions_unchanged():
    model = ("poisson", True, "candidates")
    np.testing.assert_allclose(predictions(*model, 1.0, -1.0), predictions(*model), atol=1e-5, rtol=1e-5)


@MODELS
@pytest.mark.parametrize("order", list(permutations(range(4)))[7::8], ids=str)
def test_reordering_terms_leaves_predictions_unchanged(model, order):
    np.testing.assert_allclose(predictions(*model, order=order), predictions(*model), atol=1e-5, rtol=1e-5)
