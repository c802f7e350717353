"""What a store remembers of how it reads, and changing that: bare factors, --where, --start and `alter`."""

import json
import logging

import numpy as np
import pandas as pd
import pytest

import ogam
from ogam_core.errors import InputError
from pipeline.store import read_status
from pipeline.workers.threads import ThreadWorkers
from tests.pipeline.sources.kafka.reading import recreate
from tests.pipeline.stores import command, contents, run

MODEL = {"formula": "y ~ s(x) + shop", "method": "tables", "warmup_rows": 300}
POINTS = {"x": [0.2, 0.8], "shop": ["a", "b"]}
WHERE = "country == 'DE' and 0 < price < 50"


def orders(seed=0, rows=2000):
    random = np.random.default_rng(seed)
    x, shop = random.random(rows).round(4), random.choice(["a", "b"], rows)
    y = (x + (shop == "b") + random.normal(0, 0.1, rows)).round(4)
    more = {"country": random.choice(["DE", "FR"], rows), "price": random.integers(0, 100, rows)}
    return pd.DataFrame({"y": y, "x": x, "shop": shop, **more, "email": "ann@example.com"})


@pytest.fixture
def store(tmp_path):
    return tmp_path / "model.zarr"


@pytest.fixture
def source(tmp_path, request, monkeypatch):
    """Makes a file of this kind, or a topic."""

    def source(frame, kind="csv"):
        if kind == "topic":
            monkeypatch.setattr(
                "pipeline.workers.cluster.DaskWorkers.start", lambda *arguments: ThreadWorkers(1)
            )
            broker = request.getfixturevalue("broker")
            broker.send(topic := broker.topic(1), json.loads(frame.to_json(orient="records")))
            return broker.url(topic)
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.{kind}"
        if kind == "jsonl":
            frame.to_json(path, orient="records", lines=True)
        else:
            getattr(frame, f"to_{kind}")(path, index=False)
        return path

    return source


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet", "topic"])
def test_every_source_learns_a_bare_factor_under_a_condition_and_logs_no_other_column(
    source, store, kind, caplog
):
    caplog.set_level(logging.INFO, "ogam")
    frame = orders()
    frame.loc[::100, "x"] = None
    run(source(frame, kind), store, model=MODEL, where=WHERE)
    meeting, status = frame.query(WHERE), read_status(store)
    counts = meeting["x"].notna().sum(), meeting["x"].isna().sum(), len(frame) - len(meeting)
    assert (status["rows"], status["rejected"], status["left_out"]) == counts
    assert ogam.load(store).predict(POINTS) == pytest.approx([0.2, 1.8], abs=0.05)
    assert "shop holds words or categories, so it is a factor" in caplog.text
    assert "x is missing. The first is" in caplog.text
    assert f"{meeting[meeting['x'].isna()]['y'].iloc[0]}" in caplog.text
    assert "ann@" not in caplog.text


def test_a_store_remembers_its_factors_and_condition_until_it_is_altered(source, store):
    first, digits, later = orders(), orders(1).assign(shop=7), orders(2)
    run(source(first), store, model=MODEL, where=WHERE)
    run(source(digits), store, model=MODEL)
    run(source(orders(3).assign(country="FR")), store, where=WHERE.replace("==", "="))
    rows = len(first.query(WHERE)) + len(digits.query(WHERE))
    assert (read_status(store)["rows"], read_status(store)["left_out"]) == (rows, 6000 - rows)
    assert ogam.load(store).predict({"x": [0.5], "shop": [7]}) == pytest.approx([1], abs=0.1)
    with pytest.raises(InputError, match=r"ogam alter .* --where 'price > 9'"):
        run(source(later), store, where="price > 9")
    command("alter", store, "--where", "none")
    assert run(source(later), store).rows == rows + 2000


def test_a_condition_that_nothing_meets_or_that_names_no_column_makes_no_store(source, store, caplog):
    with pytest.raises(InputError, match="left out all 2,000"):
        run(source(orders()), store, model=MODEL, where="country == 'de'")
    with pytest.raises(InputError, match="Did you mean 'country'"):
        run(source(orders()), store, model=MODEL, where="contry == 'DE'")
    with pytest.raises(InputError, match="left out all"):
        run(source(orders(), "topic"), store, model=MODEL, where="contry == 'DE'")
    assert "they have no contry" in caplog.text
    assert not store.exists()


def test_workers_that_fetch_apply_the_condition_and_former_names(broker, cluster, store):
    topic, frames = broker.topic(2), [orders(), orders(1), orders(2)]
    options = {"scheduler": cluster.address, "fetch": "workers"}
    broker.send(topic, json.loads(frames[0].to_json(orient="records")))
    run(broker.url(topic), store, model=MODEL, where=WHERE, **options)
    command("alter", store, "--rename", "country=land", "--rename", "shop=outlet")
    for frame in (frames[1], frames[2].rename(columns={"country": "land", "shop": "outlet"})):
        broker.send(topic, json.loads(frame.to_json(orient="records")))
    assert run(broker.url(topic), store, **options).rows == len(pd.concat(frames).query(WHERE))
    assert "It reached the end of its input" in command("status", store)


def test_found_interactions_are_logged_once_listed_and_outlast_a_change(source, store, caplog):
    def crossed(seed):
        return orders(seed).assign(y=lambda rows: rows["y"] + 2 * rows["x"] * (rows["shop"] == "b"))

    caplog.set_level(logging.INFO, "ogam")
    flags = ("--interactions", "auto", "--search-rows", 3000, "--bandwidth-rule", "plug-in", "--store", store)
    flags += ("--formula", MODEL["formula"], "--method", "tables", "--warmup-rows", 300)
    command("run", source(crossed(0)), *flags)
    (found,) = read_status(store)["interactions"]
    assert found["name"] == "x:shop"
    assert found["message"] in command("status", store)
    command("run", source(crossed(1)[:200]), *flags)
    assert caplog.messages.count(found["message"]) == 1
    command("alter", store, "--rename", "shop=outlet", "--half-life", 2000)
    model = ogam.load(store).partial_fit(crossed(2).rename(columns={"shop": "outlet"}))
    assert (model.interactions_, model.n_samples_seen_) == (["x:outlet"], 4200)
    assert model.predict({"x": [0.2, 0.8], "outlet": ["a", "b"]}) == pytest.approx([0.2, 3.4], abs=0.08)


@pytest.mark.parametrize(
    ("formula", "renamed"),
    [
        ("y ~ s(x, by=shop) + re(country)", {"x": "by", "shop": "s", "country": "the land"}),
        ("y ~ te(x, price) + offset(log1p(price))", {"price": "cost", "y": "x2"}),
    ],
)
def test_columns_of_every_kind_of_term_can_be_renamed(store, formula, renamed):
    frame = orders(rows=400)
    model = ogam.OnlineGAM(formula, warmup_rows=300).fit(frame)
    ogam.save(model, store)
    command("alter", store, *(f"--rename={old}={new}" for old, new in renamed.items()))
    assert ogam.load(store).predict(frame.rename(columns=renamed)) == pytest.approx(model.predict(frame))


def test_a_narrow_condition_does_not_make_tiny_blocks(source, store):
    # The warm-up needs 30,000 of these records. Asked for 300 at a time, they would make 100 blocks.
    assert run(source(orders(rows=50_000)), store, model=MODEL, where="price == 1").blocks < 20


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_after_a_rename_old_and_new_files_are_each_read_once(source, store, kind):
    names = {"x": "unit x", "shop": "outlet", "price": "cost", "y": "sales"}
    old = source(orders(), kind)
    rows, before = run(old, store, model=MODEL, where="price < 90").rows, ogam.load(store).predict(POINTS)
    said = command("alter", store, *(f"--rename={was}={new}" for was, new in names.items()))
    assert "sales ~ s(`unit x`) + outlet" in said
    assert (
        ogam.load(store).predict({names[name]: POINTS[name] for name in POINTS}).tolist() == before.tolist()
    )
    command("run", old, source(orders(1).rename(columns=names), kind), "--store", store)
    assert read_status(store)["rows"] == rows + (orders(1)["price"] < 90).sum()
    assert "--formula went back too" in command("rollback", store, 1, "--replay")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["alter"], "Say what to change"),
        (["alter", "--rename", "shopp=a"], "Did you mean 'shop'"),
        (["alter", "--rename", "x=shop"], "two columns"),
        (["alter", "--rename", "x"], "OLD=NEW"),
        (["alter", "--half-life", "5"], "100 or more"),
        (["alter", "--half-life", "long"], "a number of rows"),
        (["alter", "--where", "x >"], "Cannot read the condition"),
        (["skip"], "not stopped by rejected rows"),
        (["skip", "--to", "latest"], "give one topic"),
    ],
)
def test_a_change_that_is_refused_fences_no_run(store, arguments, message):
    ogam.save(ogam.OnlineGAM("y ~ x + C(shop)").fit(orders(rows=50)), store)
    before = contents(store)
    with pytest.raises(InputError, match=message):
        command(arguments[0], store, *arguments[1:])
    assert contents(store) == before


def test_skipped_row_groups_are_known_as_read(source, store):
    run(source(orders()), store, model=MODEL)
    bad = source(orders(1, 300_000), "parquet")
    assert "Passed 300,000 rows" in command("skip", store, bad)
    assert run(bad, store).rows == 2000


def test_a_start_at_the_latest_is_kept_at_once_so_that_the_same_command_loses_nothing(broker, source, store):
    url = source(orders(), "topic")
    assert run(url, store, model=MODEL | {"formula": "y ~ mistyped"}, start="latest").rows == 0
    broker.send(url.rpartition("/")[2], json.loads(orders(1, 400).to_json(orient="records")))
    learner = run(url, store, model=MODEL, start="latest")
    assert (learner.rows, learner.spec.factors) == (400, ("shop",))


def test_skipping_in_a_recreated_topic_takes_the_flag_that_it_asks_for(broker, source, store):
    url = source(orders(), "topic")
    run(url, store, model=MODEL)
    recreate(broker, topic := url.rpartition("/")[2], 1)
    broker.send(topic, [b"{"] * 50)
    with pytest.raises(InputError, match="--skip-gaps"):
        command("skip", store, url, "--to", "latest")
    command("skip", store, url, "--to", "latest", "--skip-gaps")
    broker.send(topic, json.loads(orders(1, 10).to_json(orient="records")))
    assert (run(url, store).rows, read_status(store)["rejected"]) == (2010, 0)


def test_a_saved_classifier_goes_on_with_its_own_classes(source, store):
    frame = orders().assign(y=lambda rows: np.where(rows["y"] + rows["price"] / 50 > 2, 2, 1))
    ogam.save(ogam.GAMClassifier("y ~ x").fit(frame[["x"]][:200], frame["y"][:200]), store)
    frame.loc[1999, "y"] = 0
    run(source(frame[200:]), store)
    assert read_status(store)["rejected_by_reason"] == {"y is neither 1 nor 2": 1}
    model = ogam.load(store)
    assert model.predict_proba(frame[["x"]])[:, 1].mean() == pytest.approx((frame["y"] == 2).mean(), abs=0.01)
