"""Models with no formula, and tables with no names."""

import numpy as np
import pandas as pd
import pytest
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline

from ogam import FitWarning, GAMRegressor, OnlineGAM

pytestmark = pytest.mark.filterwarnings("error")

X = np.random.default_rng(0).random(200)
NOISE = np.resize([0.01, -0.01], 200)
DAYS = pd.date_range("2024-01-01", periods=200)
TABLE = pd.DataFrame({"a": X, "b": X[::-1]})


@pytest.mark.parametrize(
    ("values", "term"),
    [
        (X.astype(str), "s(x)"),
        (["?", *X[1:]], "s(x)"),
        (["?", *(10 * X[1:]).astype(int).astype(str)], "s(x)"),
        (DAYS.astype(str), "s(x)"),
        (["?", *DAYS[1:]], "s(x)"),
        (DAYS.to_period("M"), "s(x)"),
        (DAYS.to_period("M").astype(str), "s(x)"),
        (np.resize(["01234", "10115"], 200), "C(x)"),
        (np.resize(["1.1", "1.10"], 200), "C(x)"),
        (np.resize(["yes", "no"], 200), "C(x)"),
        (X > 0.5, "C(x)"),
        (pd.Categorical((3 * X).astype(int)), "C(x)"),
    ],
)
def test_numbers_and_times_become_curves_however_they_are_held(values, term):
    assert OnlineGAM(missing="level").fit({"x": values}, X + NOISE).status()["formula"] == f"y ~ {term}"


@pytest.mark.parametrize("formula", [None, "y ~ x"])
@pytest.mark.parametrize(
    "values", [DAYS.strftime("%m/%d/%Y"), ["$1,200.50", "$80"] * 100, ["5%", "7.5%"] * 100]
)
def test_dates_and_amounts_in_a_spreadsheets_notation_are_not_taken_as_levels_in_silence(formula, values):
    with pytest.warns(FitWarning, match="If they are dates or amounts, convert them"):
        OnlineGAM(formula).fit({"x": values}, X)


@pytest.mark.parametrize("kind", [object, str])
def test_a_matrix_of_numbers_and_words_needs_no_formula(kind):
    matrix = np.column_stack([X.astype(object), np.resize(["north", "south"], 200)]).astype(kind)
    model = GAMRegressor().fit(matrix, X + np.resize([0, 5], 200) + np.repeat(NOISE[:100], 2))
    assert model.predict(np.array([[0.5, "north"], [0.5, "south"]], kind)) == pytest.approx(
        [0.5, 5.5], abs=0.02
    )


def test_a_matrix_in_another_order_than_the_table_draws_a_warning():
    y = 10 * TABLE.a + TABLE.b + NOISE
    with pytest.warns(FitWarning, match="formula's order: b, a. .* with the order a, b"):
        assert OnlineGAM("y ~ b + a").fit(TABLE, y).predict([[1.0, 0.0]]) == pytest.approx([1], abs=0.02)
    assert OnlineGAM("y ~ a + b").fit(TABLE, y).predict([[1.0, 0.0]]) == pytest.approx([10], abs=0.02)


def test_a_pipeline_that_drops_the_names_draws_one_warning_with_the_remedy():
    steps = make_pipeline(SimpleImputer(), GAMRegressor("y ~ b + a"))
    with pytest.warns(FitWarning, match="set_output") as caught:
        steps.fit(TABLE, X + NOISE).predict(TABLE)
    assert len(caught) == 1
    assert (
        steps.set_output(transform="pandas").fit(TABLE, X + NOISE)[-1].summary().coefficients["a"][0] > 0.99
    )


@pytest.mark.parametrize("formula", ["y ~ x1 + x0", "y ~ x1 + x2"])
def test_numbered_columns_leave_no_doubt(formula):
    OnlineGAM(formula).fit(TABLE.to_numpy(), X + NOISE).predict(TABLE.to_numpy())
