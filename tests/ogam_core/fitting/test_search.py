"""Interactions that are found."""

import numpy as np
import pytest

import ogam
from ogam_core import OnlineGAM
from tests.ogam_core.streams import eta, feed, first, respond, rms, second

pytestmark = pytest.mark.filterwarnings("error")


FORMULA = "y ~ s(a) + s(b) + s(c) + C(g) + d"


def rows(count, seed=0, surface=1.0, curves=1.0, family="gaussian"):
    """b and c are correlated, so a:c resembles the true a:b."""
    rng = np.random.default_rng(seed)
    (a, b, c, d), g = rng.random((4, count)), rng.integers(3, size=count)
    c = 0.6 * b + 0.4 * c
    truth = first(a) + second(c) + d + surface * 3 * (a - 0.5) * (b - 0.5) + curves * (g - 1) * (d - 0.5)
    return {"a": a, "b": b, "c": c, "d": d, "g": g, "y": respond(rng, family, truth), "truth": truth}


def seeking(family="gaussian", **options):
    return OnlineGAM(FORMULA, family, **{"interactions": "auto", "warmup_rows": 500} | options)


@pytest.mark.parametrize(("family", "search_rows"), [("gaussian", 8000), ("binomial", 0), ("poisson", 0)])
def test_the_true_pairs_are_found_and_no_other(family, search_rows):
    model, fresh = (
        feed(seeking(family, search_rows=search_rows), rows(30_000, family=family), 3000),
        rows(2000, 1),
    )
    assert model.interactions_ == ["a:b", "g:d"]
    assert rms(eta(model, fresh) - fresh["truth"]) < (0.12 if family == "binomial" else 0.05)
    assert model._learner.kept is None
    for each in model.status()["interactions"]:
        assert f"{each['name']} after {each['rows']:,} rows" in each["message"]


@pytest.mark.parametrize("noise", [1.0, "uneven"])
def test_none_is_added_where_there_is_none(noise):
    data = rows(20_000, surface=0, curves=0)
    if noise == "uneven":
        data["y"] = data["truth"] + (data["y"] - data["truth"]) * np.exp(4 * data["a"] * data["b"])
    assert feed(seeking(search_rows=4000), data, 2000).status()["interactions"] == []


def test_the_number_is_limited_and_the_best_comes_first():
    assert seeking(interactions=1).fit(rows(4000, curves=0.5)).interactions_ == ["a:b"]


@pytest.mark.slow
def test_a_pair_that_appears_late_is_found_and_one_that_goes_is_dropped():
    model = feed(seeking(search_rows=0, half_life=8000), rows(20_000, surface=0), 2000)
    assert model.interactions_ == ["g:d"]
    assert feed(model, rows(80_000, 1, curves=0), 2000).interactions_ == ["a:b"]
    assert [(each["name"], each["dropped"]) for each in model.status()["interactions"]] == [
        ("g:d", False),
        ("a:b", False),
        ("g:d", True),
    ]


def test_a_merge_has_every_shards_interactions():
    one, other = (
        seeking(search_rows=0).partial_fit(rows(8000, seed, *on)) for seed, on in enumerate([(1, 0), (0, 1)])
    )
    assert (one.interactions_, other.interactions_) == (["a:b"], ["g:d"])
    merged, fresh = one.merge(other), rows(2000, 2)
    assert merged.interactions_ == ["a:b", "g:d"]
    assert merged.n_samples_seen_ == 16_000
    assert rms(merged.predict(fresh) - fresh["truth"]) < 0.07


def test_a_store_that_keeps_rows_goes_on_as_the_model_does(tmp_path):
    model, later = feed(seeking(search_rows=6000), rows(3000), 1000), rows(5000, 1)
    ogam.save(model, tmp_path / "store")
    assert len(model._learner.kept) == 3000
    loaded = feed(ogam.load(tmp_path / "store"), later, 700)
    assert np.array_equal(loaded.predict(later), feed(model, later, 700).predict(later))
    assert loaded.n_samples_seen_ == 8000


def test_a_model_that_does_not_seek_gives_a_hint_of_the_gain():
    data = rows(30_000, surface=2, curves=0)
    additive, written = (OnlineGAM(FORMULA + more).partial_fit(data) for more in ("", " + a:b"))
    share = 1 - np.var(data["y"] - written.predict(data)) / np.var(data["y"] - additive.predict(data))
    (hint,) = additive.status()["notes"]
    assert hint.startswith("a:b would cut the deviance by about")
    assert int(hint.split()[7]) == pytest.approx(100 * share, rel=0.25)
    assert written.status()["notes"] == []
