import json

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss, roc_auc_score

from ogam_core import GAMClassifier, InputError, OnlineGAM, backtest
from tests.ogam_core.moving.shops import daily, wandering

ROWS = wandering(50)


@pytest.fixture(scope="module")
def result():
    return backtest(daily(series="shop"), ROWS, ahead=[1, 3])


@pytest.mark.parametrize("lead", [1, 3])
def test_it_gives_what_a_plain_loop_does(result, lead):
    model = daily(series="shop").partial_fit(ROWS[ROWS.day <= 7])
    expected = np.full(len(ROWS), np.nan)
    for day in range(8, 50):
        if 10 <= day - 1 + lead < 50:
            expected[ROWS.day == day - 1 + lead] = model.predict(ROWS[ROWS.day == day - 1 + lead])
        model.partial_fit(ROWS[ROWS.day == day])
    np.testing.assert_allclose(result.leads[lead].predictions, expected)


def test_no_response_reaches_a_forecast_that_is_less_than_its_lead_later(result):
    changed = backtest(daily(series="shop"), ROWS.eval("y = y + 5 * (day >= 30)"), ahead=[1, 3])
    for lead in (1, 3):
        differs = np.abs(changed.leads[lead].predictions - result.leads[lead].predictions) > 0
        assert ROWS.day[differs].min() == 30 + lead


def test_the_scores_are_those_of_its_predictions(result):
    errors = (ROWS.y - result.predictions)[ROWS.day >= 10]
    assert (result.rows, result.auc) == (len(errors), None)
    assert (result.deviance, result.mae) == pytest.approx(((errors**2).mean(), errors.abs().mean()))
    assert result.deviance < result.leads[3].deviance
    assert result.deviance < result.long_run_deviance < result.constant_deviance
    assert [each.start for each in result.periods[:2]] == ["2023-01-12", "2023-01-16"]
    assert np.mean([each.deviance for each in result.periods]) == pytest.approx(result.deviance)


def test_it_can_be_printed_drawn_and_written_as_json(result):
    assert f"{result.deviance:.5g}" in str(result)
    assert len(result.plot().axes) == 2
    assert [each["ahead"] for each in json.loads(json.dumps(result.to_dict()))["leads"]] == [1, 3]


def test_predictions_keep_the_order_of_the_rows_and_bad_rows_are_counted(result):
    bad = pd.concat([ROWS[-1:].assign(x=np.nan), ROWS[-1:].assign(y=1e9)])
    days = [ROWS[ROWS.day == day] for day in np.random.default_rng(0).permutation(50)]
    found = backtest(daily(series="shop"), pd.concat([*days, bad]), ahead=[1, 3])
    np.testing.assert_allclose(found.predictions[:-2], result.predictions[pd.concat(days).index])
    assert (sum(found.rejected.values()), found.deviance) == (2, pytest.approx(result.deviance))


def test_a_classifier_is_scored_by_its_auc(capsys):
    y = np.where(ROWS.y > ROWS.y.median(), "yes", "no")
    found = backtest(GAMClassifier(time="t", step="1d"), ROWS[["t", "x"]], y, progress=True)
    chances, outcomes = found.predictions[ROWS.day >= 10], y[ROWS.day >= 10] == "yes"
    assert (found.auc, found.deviance) == pytest.approx(
        (roc_auc_score(outcomes, chances), 2 * log_loss(outcomes, chances))
    )
    assert (found.mae, found.coverage) == (None, None)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "ahead", "message"),
    [
        (OnlineGAM("y ~ x"), 1, "needs the option time"),
        (daily(), 0, "ahead must be"),
        (daily(), 60, "too few"),
        (daily(step="4w"), 1, "too few"),
    ],
)
def test_what_cannot_be_tested_is_refused(model, ahead, message):
    with pytest.raises(InputError, match=message):
        backtest(model, ROWS, ahead=ahead)
