"""A level means the same in every container, and text keeps the spellings that tell levels apart."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import ogam
from ogam import OnlineGAM
from ogam_core.data.columns import Labels, joined_levels

pytestmark = pytest.mark.filterwarnings("error")

TRUTHS = [[False, True], [0, 1], [0.0, 1.0], ["FALSE", "True"], ["0", "1"], pl.Series([False, True])]


def learned(formula, *blocks, warmup_rows=5000):
    """A model of blocks that are each a column g and its responses, ten times over."""
    model = OnlineGAM(formula, warmup_rows=warmup_rows)
    for g, y in blocks:
        g = g[np.arange(10 * len(g)) % len(g)] if isinstance(g, Labels | pl.Series) else list(g) * 10
        model.partial_fit(
            {"g": g, "h": ["a"] * len(g)}, np.tile(y, 10) + np.repeat([0.01, -0.01], 5 * len(y))
        )
    return model.catch_up()


def levels(model):
    return [name[2:-1] for name in model.summary().coefficients if name != "intercept"]


@pytest.mark.parametrize("formula", ["y ~ C(g)", "y ~ re(g)", "y ~ C(g:h)"])
@pytest.mark.parametrize("first", TRUTHS, ids=str)
def test_true_and_1_are_one_level(formula, first):
    model = learned(formula, (first, [0, 10]), (TRUTHS[0], [0, 10]), (TRUTHS[1], [0, 10]), warmup_rows=20)
    assert len(levels(model)) == 2
    for asked in TRUTHS:
        assert model.predict({"g": asked, "h": ["a", "a"]}) == pytest.approx([0, 10], abs=0.1)
        assert model.predict([{"g": asked[1], "h": "a"}]) == pytest.approx([10], abs=0.1)


def test_true_and_1_stay_apart_among_other_levels():
    model = learned("y ~ C(g)", (["TRUE", "1", "north"], [0, 5, 10]))
    assert model.predict({"g": ["true", "1.0", "north"]}) == pytest.approx([0, 5, 10], abs=0.01)


@pytest.mark.parametrize("warmup_rows", [20, 5000])
def test_versions_in_text_are_levels_of_their_own_whenever_they_arrive(warmup_rows, tmp_path):
    model = learned("y ~ C(g)", (["1.1", "1.20"], [0, 5]), (["1.10"], [10]), warmup_rows=warmup_rows)
    ogam.save(model, tmp_path / "store")
    model = ogam.load(tmp_path / "store")
    assert levels(model) == ["1.1", "1.20", "1.10"]
    asked = ["1.1", " 1.10 ", "1.20", "1.2", 1.2, 1.1]
    assert [model.predict([{"g": each}])[0] for each in asked] == pytest.approx([0, 10, 5, 5, 5, 0], abs=0.01)
    assert model.predict({"g": asked}) == pytest.approx([0, 10, 5, 5, 5, 0], abs=0.01)


@pytest.mark.parametrize("warmup_rows", [20, 5000])
@pytest.mark.parametrize("later", [[0.5, 7.0], [Decimal("0.500"), Decimal(7)]], ids=["floats", "decimals"])
def test_a_number_joins_the_only_text_that_fits_it(later, warmup_rows):
    model = learned("y ~ C(g)", (["0.50", "7.0"], [0, 10]), (later, [2, 12]), warmup_rows=warmup_rows)
    assert levels(model) == ["0.50", "7.0"]
    assert model.predict({"g": later}) == pytest.approx([1, 11], abs=0.01)


def test_a_coefficient_is_found_in_any_spelling():
    found = learned("y ~ C(g)", (["a", "0.50", "TRUE"], [0, 3, 6])).summary().coefficients
    assert list(found) == ["intercept", "g[a]", "g[0.50]", "g[true]"]
    assert found["g[0.5]"] == found["g[0.50]"] == found.get("g[.5]") != found["g[True]"]
    assert "g[0.5]" in found
    assert "g[0.6]" not in found
    with pytest.raises(KeyError):
        found["h[0.5]"]


def test_an_untyped_file_that_writes_one_number_in_two_ways_holds_versions():
    model = learned("y ~ C(g)", (Labels.of(["1.1", "1.10"]), [0, 10]))
    assert model.predict({"g": ["1.1", "1.10"]}) == pytest.approx([0, 10], abs=0.01)


@pytest.mark.parametrize("warmup_rows", [20, 5000])
@pytest.mark.parametrize(("first", "later"), [("1.1", "1.10"), ("1.10", "1.1")])
def test_a_second_spelling_that_comes_later_is_merged_with_a_note(first, later, warmup_rows):
    blocks = (Labels.of([first, "2.5"]), [0, 5]), (Labels.of([later]), [10])
    model = learned("y ~ C(g)", *blocks, warmup_rows=warmup_rows)
    assert levels(model) == [first, "2.5"]
    assert any(f"{first} and {later} are the same number" in each for each in model.status()["notes"])


def test_a_bin_is_one_level_in_every_container():
    bins = pd.cut([20, 40, 70], [0, 30, 60, 99])
    model = OnlineGAM("y ~ g").fit({"g": bins.repeat(10)}, np.repeat([0.0, 10, 20], 10))
    assert levels(model) == ["(0, 30]", "(30, 60]", "(60, 99]"]
    as_r_writes_them = ["(0,30]", "(30,60]", "(60,99]"]
    floats = pd.cut([20, 40, 70], [0.0, 30.0, 60.0, 99.0])
    for asked in (
        bins,
        list(bins),
        pd.IntervalIndex(bins),
        pa.array(bins),
        pa.array(as_r_writes_them),
        floats,
    ):
        assert model.predict({"g": asked}) == pytest.approx([0, 10, 20], abs=0.01)


def test_a_bin_keeps_the_level_that_an_older_store_gave_it():
    model = learned("y ~ C(g)", (["{'left': 0, 'right': 30}", "{'left': 30, 'right': 60}"], [0, 10]))
    assert model.predict({"g": pd.cut([20, 40], [0, 30, 60])}) == pytest.approx([0, 10], abs=0.01)


def test_two_combinations_never_get_one_name():
    pairs = [("a:b", "c"), ("a", "b:c"), ("a\\", ":c"), ("a\\:", "c"), (None, "a"), ("a", None), ("a", "b:c")]
    key = joined_levels([Labels.of(each) for each in zip(*pairs, strict=True)])
    names = [key.names[code] for code in key.codes]
    assert len(set(names)) == 6
    assert names[1] == names[6]
