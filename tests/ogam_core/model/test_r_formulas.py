"""Formulas as R's users type them fit what they say."""

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam import FitWarning, InputError, OnlineGAM
from ogam_core.altering import with_columns_renamed
from ogam_core.model.formula import parse

pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
ROWS = pd.DataFrame({"x": RANDOM.uniform(1, 3, 400), "pm2.5": RANDOM.uniform(1, 3, 400)})
X, Z = ROWS.x, ROWS["pm2.5"]


@pytest.mark.parametrize(
    ("term", "values"),
    [
        ("pm2.5", Z),
        ("I(x^2)", X**2),
        ("I(-x^2 + 2^-x)", -(X**2) + 2**-X),
        ("I((-x)^2 * 2^x^2)", X**2 * 2 ** (X**2)),
        ("log(x + 1)", np.log(X + 1)),
        ("I(x - (pm2.5 - 1) / (2 * x))", X - (Z - 1) / (2 * X)),
        ("sqrt(abs(x - pm2.5))", np.sqrt(abs(X - Z))),
        ("log10(x)", np.log10(X)),
        ("I(x > 2)", X > 2),
        ("I(floor(x) == 1)", X < 2),
    ],
)
def test_arithmetic_has_the_value_that_it_has_in_r(term, values, tmp_path):
    y = 1 + 3 * values.to_numpy(float)
    ogam.save(OnlineGAM(f"y ~ {term}").fit(ROWS, y), tmp_path / "store")
    model = ogam.load(tmp_path / "store")
    assert model.summary().coefficients[parse(f"y ~ {term}").terms[0].name][0] == pytest.approx(3, rel=1e-4)
    assert model.predict(ROWS) == pytest.approx(y, abs=1e-3 * y.std())
    assert model.predict(ROWS[:1].to_dict("records")) == pytest.approx(model.predict(ROWS)[:1])


def test_a_row_whose_arithmetic_fails_is_left_out_with_the_cause():
    rows = {"a": [1, 2, 3, 1, None, -5], "b": [1, 1, 2, 0, 1, 1], "y": np.arange(6.0)}
    with pytest.warns(FitWarning, match="left out"):
        reasons = OnlineGAM("y ~ log(a / b)").fit(rows).status()["rejected_by_reason"]
    assert reasons == {
        "a is missing": 1,
        "I(a / b) is not a finite number": 1,
        "I(a / b) must be above 0 for log(a / b)": 1,
    }


def test_a_missing_value_in_arithmetic_can_have_its_own_effect():
    model = OnlineGAM("y ~ I(x > 0)", missing="level").fit({"x": [-1, 1, None] * 5, "y": [0, 1, 7] * 5})
    assert model.predict({"x": [-2, 2, None]}) == pytest.approx([0, 1, 7], abs=0.01)


def test_a_component_takes_the_column_or_the_result():
    model = OnlineGAM("y ~ I(x^2) + I(a / b)").fit({"x": X, "a": Z, "b": Z[::-1].values, "y": X**2})
    assert np.diff(model.component("x", [1, 3])) == pytest.approx(8, rel=1e-4)
    assert np.diff(model.component("I(x^2)", [1, 3])) == pytest.approx(2, rel=1e-4)
    assert model.component("I(a / b)", {"a": [3], "b": [2]}) == model.component("I(a / b)", [1.5])


def test_failures_may_be_trials_less_successes():
    rows = {"g": ["a", "b", "a", "b"], "w": [1, 30, 3, 10], "n": [10, 40, 10, 10]}
    model = OnlineGAM("cbind(w, n - w) ~ C(g)", "binomial")
    assert model.fit(rows).predict(rows)[:2] == pytest.approx([0.2, 0.8], abs=1e-3)
    counts = np.column_stack([rows["w"], np.subtract(rows["n"], rows["w"])])
    assert model.fit({"g": rows["g"]}, counts).predict(rows)[:2] == pytest.approx([0.2, 0.8], abs=1e-3)


def test_a_response_that_is_given_apart_is_transformed_too():
    assert OnlineGAM("log(y + 1) ~ x").fit(ROWS, np.expm1(X)).predict({"x": [2]}) == pytest.approx(
        [2], rel=1e-4
    )


@pytest.mark.parametrize("answers", [["N", "Y"], ["n", "y"], ["F", "T"]])
def test_a_response_may_be_y_or_n(answers):
    rows = {"g": ["a"] * 4 + ["b"] * 4, "y": np.array(answers)[[0, 0, 0, 1, 0, 1, 1, 1]]}
    model = OnlineGAM("y ~ C(g)", "binomial")
    assert model.fit(rows).predict({"g": ["a", "b"]}) == pytest.approx([0.25, 0.75], abs=1e-3)
    assert model.fit({"g": rows["g"]}, rows["y"]).predict({"g": ["a"]}) == pytest.approx([0.25], abs=1e-3)


def test_a_letter_among_numbers_is_no_truth_value():
    with pytest.warns(FitWarning, match="rain is not a number"):
        OnlineGAM("y ~ s(rain)").fit({"rain": ["T", *X[1:]], "y": Z})


def test_a_key_has_a_level_for_each_combination():
    rows = pd.DataFrame({"a": RANDOM.choice(["UA", "AA"], 400), "b": RANDOM.integers(5, size=400)})
    y = rows.b * np.where(rows.a == "UA", 1, -1) + RANDOM.normal(0, 0.01, 400)
    model = OnlineGAM("y ~ re(a:b)").fit(rows, y)
    assert model.predict({"a": ["UA", "AA"], "b": ["3", 3.0]}) == pytest.approx([3, -3], abs=0.02)
    assert model.summary().coefficients["a:b[UA:3]"][0] == model.component("a:b", {"a": ["UA"], "b": [3]})
    assert model.component("a:b", ["UA:3"]) == model.component("a:b", {"a": ["UA"], "b": [3]})


@pytest.mark.parametrize(("values", "ends"), [(np.arange(24), (0, 24)), (np.arange(1, 13), (1, 13))])
def test_a_cyclic_basis_takes_its_ends_from_the_first_values(values, ends):
    rows = {
        "h": np.tile(values, 20),
        "y": np.tile(np.sin(values), 20) + RANDOM.normal(0, 0.1, 20 * len(values)),
    }
    with pytest.warns(FitWarning, match=rf"cyclic=\({ends[0]}, {ends[1]}\)"):
        model = OnlineGAM("y ~ s(h, bs='cc', k=12)").fit(rows)
    written = OnlineGAM(f"y ~ s(h, cyclic={ends})").fit(rows)
    assert np.array_equal(model.predict({"h": values + 0.5}), written.predict({"h": values + 0.5}))
    with pytest.warns(FitWarning, match="h is beyond its first cycle"):
        model.partial_fit({"h": [30], "y": [0]})


def test_a_cyclic_basis_is_refused_if_the_first_values_show_no_cycle():
    with pytest.raises(InputError, match=r"cyclic=\(0, 24\)"):
        OnlineGAM("y ~ s(h, bs='cc')").partial_fit({"h": [3], "y": [1]})


@pytest.mark.parametrize(("ends", "first"), [((1, 12), [1, 2]), ((0, 23), [5, 6]), ((1, 10), [1, 5, 10])])
def test_a_cycle_that_ends_on_its_last_value_draws_a_warning(ends, first):
    with pytest.warns(FitWarning, match=rf"write cyclic=\({ends[0]}, {ends[1] + 1}\)"):
        OnlineGAM(f"y ~ s(m, cyclic={ends})").partial_fit({"m": first, "y": first})


@pytest.mark.parametrize(
    ("ends", "first"), [((0, 360), [0, 90, 360]), ((0, 6), [0.5, 2]), ((1, 13), [1, 12])]
)
def test_a_true_cycle_draws_none(ends, first):
    OnlineGAM(f"y ~ s(m, cyclic={ends})").partial_fit({"m": first, "y": first})


def test_a_column_is_renamed_within_arithmetic_and_keys():
    model = OnlineGAM("y ~ I(x == 1) + C(x:g)").fit({"x": [0, 1] * 5, "g": ["a"] * 10, "y": [0, 1] * 5})
    renamed = with_columns_renamed(model._learner, {"x": "new x"})
    assert renamed.spec.formula == "y ~ I(`new x` == 1) + C(`new x`:g)"
    assert "new x" in renamed.spec.schema
