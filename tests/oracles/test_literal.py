"""The product against the literal implementation, on 16 blocks of which only the first is warm-up.

The mean drifts by 1 on the link scale, so that the second order matters, and the bandwidths fall by 43 %, so
that the candidates do. Distances are the root mean square difference in η over the interior nodes.

Where the tolerances come from:

- With rows at the centres of bins and no penalty, the two Gaussian estimators are the same algebra. They can
  differ only by the oracle's stopping rule, 1e-7.
- The other families expand q₁ about each row's own η, where the paper uses β(X, x). That drops terms in the
  square of the fit's variation within a window: O(h⁴) from the curves, O(1/Nh) from their noise, and O(δh²)
  for old rows once the estimate has moved by δ. With rows at the centres of bins these were measured at
  0.0019 to 0.0025 on this stream, hence EXPANSION.
- Binning moves each row by up to half a bin, at random. That changes a curve by a share of its standard
  error, which `tolerance` works out from the kernel.
"""

from functools import cache

import numpy as np
import pytest

from benchmarks.reproduce.literal import LiteralGAM
from ogam_core import OnlineGAM
from ogam_core.tables import totals

EXACT = 1e-7
EXPANSION = 0.003

BLOCKS, BLOCK_ROWS, CANDIDATES = 16, 500, 3
NODES = {2: 25, 3: 17}  # by the number of covariates
CONSTANTS = {2: [0.7, 0.63], 3: [0.8, 0.75, 0.85]}  # h·N^(1/5); no candidate reaches the grid's floor

RESPONSES = {
    "gaussian": lambda rng, eta: rng.normal(eta, 0.5),
    "binomial": lambda rng, eta: rng.binomial(1, 1 / (1 + np.exp(1.5 - eta))),
    "poisson": lambda rng, eta: rng.poisson(np.exp(1 + eta)),
    "gamma": lambda rng, eta: rng.gamma(5, np.exp(eta) / 5),
}
# Roughly, a row's mean information divided by the dispersion: the inverse of the paper's σ².
INFORMATION = {"gaussian": 4, "binomial": 0.18, "poisson": 4.5, "gamma": 5}


def tolerance(family, d):
    """A shift with variance width²/12 adds R(K′) width² / (12 N h³) to a curve's variance, for each σ²."""
    rows, width = BLOCKS * BLOCK_ROWS, 1 / (4 * (NODES[d] - 1))
    h = np.array(CONSTANTS[d]) * rows**-0.2
    binning = np.sqrt(np.sum(1.5 * width**2 / (12 * rows * h**3)) / INFORMATION[family])
    return EXPANSION + binning


def signal(X):
    return 0.5 * np.cos(4 * X[:, 0]) + 0.4 * np.sin(5 * X[:, 1]) + (2 * (X[:, 2:] - 0.5) ** 2).sum(axis=1)


def at_bin_centres(X, nodes):
    bins = 4 * (nodes - 1)
    return (np.floor(X * bins) + 0.5) / bins


def stream(family, d, centred):
    rng = np.random.default_rng(0)
    for k in range(BLOCKS):
        X = rng.random((BLOCK_ROWS, d))
        X[:, 1] = np.where(rng.random(BLOCK_ROWS) < 0.3, (X[:, 0] + 0.3 * X[:, 1]) % 1, X[:, 1])
        X = at_bin_centres(X, NODES[d]) if centred else X
        yield X, RESPONSES[family](rng, signal(X) + k / BLOCKS).astype(float)


def run_literal(blocks, family, d, nodes, bandwidth, candidates=CANDIDATES, **mistakes):
    model = LiteralGAM(family, d, nodes, bandwidth, candidates, **mistakes)
    for X, y in blocks:
        model.update(X, y)
    return model.intercept, model.curves[:, 1:-1, 0]


def run_product(blocks, family, d, nodes, bandwidth, candidates=CANDIDATES, **options):
    names = [f"x{j}" for j in range(d)]
    formula = "y ~ " + " + ".join(f"s({name}, range=(0, 1), grid={nodes})" for name in names)
    model = OnlineGAM(
        formula, family, candidates=candidates, warmup_rows=BLOCK_ROWS, bandwidth=bandwidth, **options
    )
    for X, y in blocks:
        model.partial_fit(dict(zip(names, X.T, strict=True)), y)
    return model.intercept_, np.array(
        [model.component(name, np.linspace(0, 1, nodes)[1:-1]) for name in names]
    )


@cache
def on_stream(run, family, d, centred=False, **options):
    def bandwidth(rows):
        return np.array(CONSTANTS[d]) * rows**-0.2

    return run(stream(family, d, centred), family, d, NODES[d], bandwidth, **options)


def distance(one, other):
    curves = one[1] - other[1]
    level = one[0] - other[0] + curves.mean(axis=1).sum()
    return np.sqrt(level**2 + curves.var(axis=1).sum())


@pytest.fixture
def no_penalty(monkeypatch):
    monkeypatch.setattr(totals, "PENALTY_ROWS", 1e-9)


@pytest.mark.parametrize("d", [2, pytest.param(3, marks=pytest.mark.slow)])
@pytest.mark.parametrize("family", RESPONSES)
def test_product_agrees_with_the_literal_estimator(family, d):
    ours, literal = (on_stream(run, family, d) for run in (run_product, run_literal))
    assert distance(ours, literal) < tolerance(family, d)


@pytest.mark.slow
@pytest.mark.parametrize("d", [2, 3])
def test_gaussian_product_is_the_literal_estimator_but_for_binning_and_the_penalty(d, no_penalty):
    ours, literal = (on_stream(run, "gaussian", d, centred=True) for run in (run_product, run_literal))
    assert distance(ours, literal) < EXACT


def test_expanding_about_the_rows_own_predictor_costs_the_fourth_power_of_the_bandwidth(no_penalty):
    X = at_bin_centres(np.random.default_rng(0).random((2000, 2)), 65)
    noiseless = [(X, np.exp(1 + signal(X)))]
    wide, narrow = (
        distance(
            *(run(noiseless, "poisson", 2, 65, lambda _, h=h: h, 1) for run in (run_product, run_literal))
        )
        for h in (0.1, 0.05)
    )
    assert np.log2(wide / narrow) == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gamma"])
@pytest.mark.parametrize(
    ("run", "mistake"),
    [
        pytest.param(run_product, {"second_order": False}, id="first order only"),
        pytest.param(run_product, {"candidates": 1}, id="no candidates"),
        pytest.param(run_literal, {"taylor_factor": 1.0}, id="section 3's missing half"),
        pytest.param(run_literal, {"boundary_correction": False}, id="kernel not normalised"),
    ],
)
def test_a_wrong_variant_falls_outside_the_tolerance(family, run, mistake):
    right = run_literal if run is run_product else run_product
    assert distance(on_stream(run, family, 2, **mistake), on_stream(right, family, 2)) > tolerance(family, 2)
