"""A model with a clock: `ogam backtest`, and its forecasts from `predict`, `serve` and `score`."""

import json

import numpy as np
import pandas as pd
import pytest
from starlette.testclient import TestClient

import ogam
from ogam import InputError
from pipeline.predict.following import Follower
from tests.pipeline.predict.in_process import app_of, every_way
from tests.pipeline.stores import command

OPTIONS = {"formula": "y ~ s(x)", "time": "t", "step": "1d", "series": "shop", "timezone": "Europe/Berlin"}
FLAGS = [word for name, value in OPTIONS.items() for word in (f"--{name}", value)]
ROWS_A_DAY = 40


def sales(days=30):
    """Shop b sells 10 more from the 21st day on."""
    random, count = np.random.default_rng(0), days * ROWS_A_DAY
    day, x, shop = np.arange(count) // ROWS_A_DAY, random.random(count), np.resize(["a", "b"], count)
    y = 2 * x + 10 * ((shop == "b") & (day >= 20)) + random.normal(0, 0.3, count)
    t = (np.datetime64("2026-01-01T12:00") + day * np.timedelta64(1, "D")).astype(str)
    return pd.DataFrame({"t": t, "shop": shop, "x": x, "y": y})


def test_every_command_forecasts_with_the_moving_effects_of_the_newest_checkpoint(tmp_path):
    rows, store = sales(), tmp_path / "store"
    rows[: 20 * ROWS_A_DAY].to_csv(tmp_path / "before.csv", index=False)
    rows[20 * ROWS_A_DAY :].to_csv(tmp_path / "after.csv", index=False)
    command("run", tmp_path / "before.csv", "--store", store, *FLAGS)
    follower = Follower(str(store))
    client = TestClient(app_of(follower))
    asked = [{"t": "2026-01-31T12:00", "shop": shop, "x": 0.5} for shop in "ab"]
    assert client.post("/predict", json=asked).json()["prediction"] == pytest.approx([1, 1], abs=0.2)

    command("run", tmp_path / "after.csv", "--store", store)
    follower.refresh()
    file, request, topic = every_way(
        store, asked, {"explain": "true", "interval": "0.9"}, "--explain", "--level", 0.9
    )
    assert file["prediction"] == pytest.approx([1, 11], abs=1)
    for name in ("prediction", "lower", "upper"):
        assert file[name] == request[name] == [each[name] for each in topic]
    assert "moving level" in request["explain"]
    assert np.sum(list(request["explain"].values()), axis=0) == pytest.approx(file["prediction"])
    assert client.post("/predict", json=asked[1]).json()["prediction"] == pytest.approx(
        file["prediction"][1:]
    )
    assert "t is missing" in client.post("/predict", json={"shop": "b", "x": 0.5}).json()["error"]


def test_a_backtest_of_a_file_gives_what_python_does_and_counts_unusable_rows(tmp_path):
    rows = sales()
    others = pd.concat([rows[:3].assign(x="high"), rows[:50].assign(shop="test", y=1000)])
    pd.concat([others, rows]).to_csv(tmp_path / "sales.csv", index=False, sep=";")
    flags = ["--where", "shop != 'test'", "--delimiter", ";", "--ahead", 1, "--ahead", 3]
    found = json.loads(
        command("backtest", tmp_path / "sales.csv", *FLAGS, *flags, "--json", "--plot", tmp_path / "plot.png")
    )
    expected = ogam.backtest(ogam.OnlineGAM(**OPTIONS), rows, ahead=[1, 3])
    assert [each["deviance"] for each in found["leads"]] == pytest.approx(
        [each.deviance for each in expected.leads.values()]
    )
    assert found["deviance"] < found["long_run_deviance"] / 2
    assert (found["rows"], found["rejected"]) == (24 * ROWS_A_DAY, {"x is not a number": 3})
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_backtest_reads_a_topic_to_its_end(broker):
    topic = broker.topic(3)
    broker.send(topic, sales(10).to_dict("records"))
    lead = command("backtest", broker.url(topic), *FLAGS).splitlines()[1].split()
    assert lead[:4] == ["1", "×", "1d", str(8 * ROWS_A_DAY)]
    assert float(lead[4]) == pytest.approx(0.3**2, rel=0.25)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (FLAGS[:2], "--time COLUMN"),
        ([*FLAGS, "--plot", "plot.txt"], ".png"),
        ([*FLAGS, "--where", "x > 2"], r"does not meet --where \(400\)"),
    ],
)
def test_a_backtest_that_cannot_work_says_why(tmp_path, flags, message):
    sales(10).to_csv(tmp_path / "sales.csv", index=False)
    with pytest.raises(InputError, match=message):
        command("backtest", tmp_path / "sales.csv", *flags)
