"""A kind of term that is defined outside the package."""

from dataclasses import dataclass

import numpy as np
import pytest

import ogam
from ogam_core.terms import FUNCTIONS, KINDS, Term, register
from ogam_core.terms.cells import Binned


@dataclass(frozen=True)
class SignTerm(Term):
    """One effect for negative values, and one for the rest."""

    kind = "sign"
    functions = ("sign",)
    size = 2

    def bin(self, column):
        return Binned((column >= 0).astype(np.uint16))


@pytest.fixture(autouse=True)
def _registered():
    register(SignTerm)
    yield
    del KINDS["sign"], FUNCTIONS["sign"]


@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_a_new_kind_of_term_is_fitted_stored_and_predicts(method, tmp_path):
    rng, model = np.random.default_rng(0), ogam.OnlineGAM("y ~ s(x) + sign(z)", "poisson", method=method)
    for _ in range(3):
        x, z = rng.uniform(-1, 1, (2, 5000))
        model.partial_fit({"x": x, "z": z, "y": rng.poisson(np.exp(1 + x**2 + 0.5 * (z >= 0)))})
    ogam.save(model, tmp_path / "model.zarr")
    loaded = ogam.load(tmp_path / "model.zarr")

    assert loaded.predict({"x": [0.5, 0.5], "z": [-3, 3]}) == pytest.approx(np.exp([1.25, 1.75]), rel=0.03)
    assert np.ptp(loaded.component("z", [-1, 1])) == pytest.approx(0.5, abs=0.02)
    assert loaded.summary().edf["z"] == pytest.approx(1, abs=0.01)
