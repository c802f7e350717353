"""Terms, missing values and output, as a user meets them."""

import json
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest

from ogam_core import FitWarning, InputError, OnlineGAM
from tests.ogam_core.streams import GRID, curve_error, draw, feed, first, respond, take

matplotlib.use("agg")


def test_a_cyclic_term_joins_up_and_wraps():
    data = draw(20_000)
    model = feed(
        OnlineGAM("y ~ s(hour, cyclic=(0, 24)) + s(x2)"), data | {"hour": 24 * data["x1"] + 48}, 5000
    )
    assert curve_error(model, "hour", points=24 * GRID) < 0.025
    assert model.component("hour", [0, 24 - 1e-9, 24, -24]) == pytest.approx(model.component("hour", [0])[0])


def test_offsets_and_functions_inside_terms():
    rng = np.random.default_rng(0)
    size, area, people = np.exp(8 * rng.random(30_000)), rng.random(30_000), rng.lognormal(10, 1.5, 30_000)
    eta = -9 + first(np.log(size) / 8) + 0.7 * np.sqrt(area) + np.log(people)
    data = {"size": size, "area": area, "people": people, "y": respond(rng, "poisson", eta)}
    model = feed(OnlineGAM("y ~ s(log(size)) + sqrt(area) + offset(log(people))", "poisson"), data, 5000)
    assert curve_error(model, "size", points=np.exp(8 * GRID)) < 0.015
    assert model.component("log(size)", 8 * GRID) == pytest.approx(model.component("size", np.exp(8 * GRID)))
    assert model.summary().coefficients["sqrt(area)"][0] == pytest.approx(0.7, abs=0.03)
    assert model.predict(data | {"people": 2 * people}) == pytest.approx(2 * model.predict(data))
    assert np.exp(sum(model.explain(data).values())) == pytest.approx(model.predict(data))


def test_timestamps_and_their_calendar_parts():
    rng = np.random.default_rng(0)
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.random(20_000) * 366, "D")
    hours, weekend = time.hour + time.minute / 60, time.day_of_week >= 5
    y = respond(rng, "gaussian", np.asarray(first(hours / 24) + weekend + time.day_of_year / 366))
    frame = pd.DataFrame({"t": time, "y": y})
    model = OnlineGAM("y ~ s(t) + s(hour(t)) + C(weekday(t))").fit(frame)
    assert curve_error(model, "hour(t)", points=24 * GRID) < 0.03
    assert np.diff(model.component("weekday(t)", [4, 5])) == pytest.approx(1, abs=0.05)
    assert np.diff(model.component("t", pd.to_datetime(["2024-04-01", "2024-10-01"]))) == pytest.approx(
        0.5, abs=0.08
    )
    for spelled in (time.strftime("%Y-%m-%dT%H:%M:%S.%fZ"), time.tz_localize("UTC").tz_convert("Asia/Tokyo")):
        assert model.predict({"t": spelled}) == pytest.approx(model.predict(frame), abs=1e-6)


def test_a_row_of_weight_three_counts_as_three_rows():
    data, weight = draw(3000, "poisson"), np.random.default_rng(0).integers(1, 4, 3000)
    model = OnlineGAM("y ~ s(x1, range=(0, 1), bandwidth=0.1) + x2", "poisson")
    repeated = model.fit(take(data, np.repeat(np.arange(3000), weight))).predict(data)
    assert model.fit(data, sample_weight=weight).predict(data) == pytest.approx(repeated, rel=0.003)


def test_smooth_terms_hold_their_edge_and_linear_ones_go_on():
    data = draw(12_000)
    model = feed(OnlineGAM("y ~ s(x1) + x2"), take(data, np.argsort(data["x1"])), 2000)
    assert model.component("x1", [1.1, 50]) == pytest.approx(model.component("x1", [data["x1"].max()])[0])
    assert np.diff(model.component("x2", [0, 1, 100])) == pytest.approx([-0.5, -49.5], rel=0.1)


def test_unusable_rows_are_counted_explained_and_kept_out():
    clean = draw(6000, "poisson") | {"p": np.ones(6000), "g": ["a"] * 6000}
    bad = pd.DataFrame(
        {
            "y": [np.nan, -1, 1, 1, 1, 1, 1],
            "x1": [0.5, 0.5, None, "high", np.inf, 0.5, 0.5],
            "p": [1, 1, 1, 1, 1, 0, 1],
            "g": [*"aaaaaa", None],
        }
    )
    model, twin = (OnlineGAM("y ~ s(x1) + C(g) + offset(log(p))", "poisson") for _ in range(2))
    with pytest.warns(FitWarning, match="Rows were left out"):
        model.partial_fit(pd.concat([bad, pd.DataFrame(clean)]))
    assert model.status()["rejected_by_reason"] == {
        "y is missing": 1,
        "y must be 0 or more for the poisson family": 1,
        "x1 is missing": 1,
        "x1 is not a number": 1,
        "x1 is too large": 1,
        "p must be above 0 for log(p)": 1,
        "g is missing": 1,
    }
    assert np.array_equal(model.predict(clean), twin.partial_fit(clean).predict(clean))
    assert np.isnan(model.predict(bad)).tolist() == [False] * 2 + [True] * 5
    with pytest.raises(InputError, match=r"No row can be used: g is not a number.*C\(name\)"):
        OnlineGAM("y ~ s(g)").fit(clean)


@pytest.mark.parametrize("method", ["candidates", "tables"])
def test_missingness_can_have_its_own_effect_in_every_kind_of_term(method):
    rng, rows = np.random.default_rng(0), 20_000
    x1, x2, g = rng.random(rows), rng.random(rows), rng.choice(["a", "b"], rows).astype(object)
    gone = rng.random((3, rows)) < 0.1
    eta = np.where(gone[0], 1.5, first(x1)) + np.where(gone[1], -1, x2) + np.where(gone[2], 0.7, 0)
    x1[gone[0]], x2[gone[1]], g[gone[2]] = np.nan, np.nan, None
    data = {"x1": x1, "x2": x2, "g": g, "y": respond(rng, "poisson", eta)}
    model = feed(OnlineGAM("y ~ s(x1) + x2 + C(g)", "poisson", missing="level", method=method), data, 4000)
    assert model.n_samples_seen_ == rows
    assert np.std(np.log(model.predict(data)) - eta) < 0.03
    lower, upper = model.predict_interval(data)
    assert np.mean((lower < np.exp(eta)) & (np.exp(eta) < upper)) > 0.85


def test_a_level_is_the_same_however_it_is_spelled():
    levels = np.array(
        [1, 1.0, "1", " 1.0", True, "TRUE", "Zürich Nord", "Zu\u0308rich\u00a0Nord", "01"], object
    )
    model = OnlineGAM("y ~ C(g)").fit({"g": levels, "y": np.arange(9.0)})
    assert list(model.summary().coefficients) == ["intercept", "g[1]", "g[true]", "g[Zürich Nord]", "g[01]"]


def test_an_unknown_column_or_term_suggests_the_nearest():
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        OnlineGAM("y ~ s(X1)").partial_fit(draw(10))
    with pytest.raises(InputError, match="Did you mean 'x1'"):
        OnlineGAM("y ~ s(x1)").partial_fit(draw(10)).component("x_1", [0.5])


def test_options_cannot_change_in_mid_stream():
    model = OnlineGAM("y ~ s(x1)").partial_fit(draw(10))
    with pytest.raises(InputError, match="options have changed"):
        model.set_params(family="poisson").partial_fit(draw(10, "poisson"))


def test_a_model_without_terms_is_the_mean():
    data = draw(7000, "poisson")
    assert feed(OnlineGAM("y ~ 1", "poisson"), data, 1000).predict(data) == pytest.approx(
        data["y"].mean(), rel=1e-4
    )


def test_many_terms_fall_back_to_first_order_and_say_so():
    data = draw(1500, "poisson") | {f"z{n}": draw(1500, seed=n + 1)["x1"] for n in range(5)}
    formula = "y ~ s(x1) + s(x2) + " + " + ".join(f"s(z{n})" for n in range(5))
    status = feed(OnlineGAM(formula, "poisson", warmup_rows=1000), data, 500).status()
    assert not status["second_order"]
    assert "first order" in status["notes"][0]
    json.dumps(status, allow_nan=False)


def test_chains_too_large_to_keep_give_way_to_the_batch_equations(monkeypatch):
    monkeypatch.setattr("ogam_core.bandwidth.methods.MOST_CHAIN_BYTES", 1_000_000)
    data = draw(12_000)
    model = feed(OnlineGAM("y ~ s(x1, range=(0, 1)) + s(x2, range=(0, 1))"), data, 1000)
    assert model._learner.fit.chains is None
    assert "Chains of candidates" in model.status()["notes"][0]
    batch = OnlineGAM(model.formula, bandwidth=lambda rows: list(model.bandwidths_.values())).fit(data)
    assert model.predict(data) == pytest.approx(batch.predict(data), abs=1e-7)


def test_a_finer_grid_lifts_a_bandwidth_off_its_floor():
    x = np.random.default_rng(0).random(50_000)
    data = {"x": x, "y": np.sin(25 * x) + 0.2 * np.random.default_rng(1).standard_normal(50_000)}
    with pytest.warns(FitWarning, match="resolution of s.x. has run out"):
        coarse = OnlineGAM("y ~ s(x, grid=33)").partial_fit(data)
    fine = OnlineGAM("y ~ s(x, grid=257)").partial_fit(data)
    assert (coarse.status()["bandwidths_on_floor"], fine.status()["bandwidths_on_floor"]) == (["x"], [])
    errors = [curve_error(model, "x", lambda x: np.sin(25 * x)) for model in (coarse, fine)]
    assert errors[1] < 0.7 * errors[0]


def test_nothing_is_kept_for_each_row_after_the_warm_up():
    model = OnlineGAM("y ~ s(x1) + s(x2)", "poisson", method="tables")
    early = len(pickle.dumps(feed(model, draw(20_000, "poisson"), 10_000)))
    assert len(pickle.dumps(model.partial_fit(draw(400_000, "poisson")))) < 1.02 * early


def test_the_plot_draws_each_term_on_its_own_scale():
    data = draw(3000)
    data |= {"size": np.exp(5 * data["x1"]), "g": np.where(data["x2"] > 0.5, r"$\bad{$", "b")}
    data["time"] = (1.7e9 + 1e7 * draw(3000, seed=1)["x1"]).astype("datetime64[s]")
    model = OnlineGAM("y ~ s(log(size)) + x2 + C(g) + s(time)").fit(data)
    figure = model.plot()
    figure.canvas.draw()
    smooth, _, factor, time = figure.axes
    x, y = smooth.lines[1].get_data()
    assert (x[0], x[-1]) == pytest.approx((data["size"].min(), data["size"].max()))
    assert y == pytest.approx(model.component("size", x))
    assert len(smooth.collections) == 2  # the band and the density
    assert {label.get_text() for label in factor.get_yticklabels()} == {r"$\bad{$", "b"}
    assert time.lines[1].get_xdata().dtype.kind == "M"
