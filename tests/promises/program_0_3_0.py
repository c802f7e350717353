"""A user's program, written against release 0.3.0: python program_0_3_0.py BROKER, in an empty folder.

It uses every function, argument, flag and route that the release added. With program.py, which has those of
0.2.0, that is all of it. It passes on 0.3.0 itself. Never change it to suit a later release.
"""

import csv
import io
import json
import os
import pickle
import sys
import time
from pathlib import Path

import numpy as np
from program import FORMULA, NEW, PATIENCE, TRUTH, draw, fetch, free_port, near, running, status, wait_for
from program import ogam as command

import ogam

MODEL_STATUS = "alarms interactions standard_deviations shape quality ranges"
STORE_STATUS = "half_life where left_out stopped"
CHECKPOINT_KEYS = "number path rows rejected bytes state held names time"
MODEL_METRICS = """model_checkpoint model_rows model_age_seconds model_ready store_readable predictions_total
    unusable_total unfamiliar_total"""
RUN_METRICS = "left_out_total checkpoint_interval_seconds checkpoints_paused alarm"
ROW = {"x": 0.25, "z": 0, "shop": "a"}


def lacking(metrics, names):
    return [each for each in names.split() if f"# TYPE ogam_{each} " not in metrics]


def the_estimator():
    import dask.dataframe as dd
    import pandas as pd
    import polars as pl

    assert {"FitWarning", "GAMClassifier", "GAMRegressor", "InputError", "OnlineGAM"} <= set(ogam.__all__)
    assert ogam.__version__[0].isdigit()
    options = {"bandwidth_rule": "plug-in", "extremes": "keep", "candidates": 2, "warmup_rows": 500}
    model = ogam.OnlineGAM("y ~ s(x, grid=17) + z + shop", **options)
    model.partial_fit(pl.LazyFrame(draw(1)))
    model.partial_fit(dd.from_pandas(pd.DataFrame(draw(2)), npartitions=2))
    for row in pd.DataFrame(draw(3, 20)).to_dict("records"):
        model.partial_fit([row])
    assert model.n_samples_seen_ == model.status()["rows"] == 3020
    assert model.status().keys() >= set(MODEL_STATUS.split())
    assert model.status()["quality"].keys() >= {"deviance_explained", "auc", "typical_error"}
    assert model.status()["ranges"].keys() >= {"level", "coverage", "below", "above"}
    low, high = model.predict_quantiles(X=NEW, quantiles=[0.05, 0.95]).T
    assert near(high - low, [0.33, 0.33], 0.1)
    assert model.predict_quantiles(NEW).shape == (2, 2)
    assert model.summary().p_values["x"] < 1e-6
    assert near(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW), 1e-12)

    assert ogam.save(model=model, store=Path("saved.zarr")) is None
    assert near(ogam.load(store="saved.zarr").predict(NEW), model.predict(NEW), 1e-9)
    ogam.save(ogam.load("saved.zarr").partial_fit(draw(4)), "saved.zarr", overwrite=True)
    assert [ogam.load("saved.zarr", checkpoint=each).n_samples_seen_ for each in (1, None)] == [3020, 4520]


def the_terms_and_families():
    rows = draw(5)
    crossed = rows | {"y": rows["y"] + 4 * (rows["x"] - 0.5) * (rows["z"] - 0.5)}
    written = ogam.OnlineGAM("y ~ s(x) * z + re(shop)").fit(crossed)
    assert np.ptp(written.component("x:z", {"x": [0.1, 0.1], "z": [0.1, 0.9]})) > 1
    assert near(written.summary().standard_deviations["shop"], 0.5, 0.25)
    found = ogam.OnlineGAM(FORMULA, interactions="auto", search_rows=10_000).fit(crossed)
    assert found.interactions_ == ["x:z"]
    assert "x" in found.status()["interactions"][0]["message"]
    assert ogam.OnlineGAM("y ~ s(x):C(shop)", interactions=1).fit(rows).predict(NEW).shape == (2,)

    rising = ogam.OnlineGAM("y ~ s(x, monotone='decreasing') + s(log1p(z), monotone='increasing')").fit(rows)
    assert np.diff(rising.component("x", np.linspace(0, 1, 20))).max() <= 1e-9
    wins = np.random.RandomState(1).binomial(10, rows["z"])
    shares = ogam.OnlineGAM("cbind(wins, losses) ~ s(z)", "binomial")
    assert near(shares.fit(rows | {"wins": wins, "losses": 10 - wins}).predict({"z": [0.5]}), [0.5], 0.05)
    counts = rows | {"y": np.random.RandomState(2).negative_binomial(3, 0.4, len(wins))}
    assert near(ogam.OnlineGAM("y ~ z", "negative_binomial").fit(counts).status()["shape"], 3, 1)


def scikit_learn():
    rows = draw(6, 600)
    X, labels = np.column_stack([rows["x"], rows["z"]]), np.where(rows["y"] > 3.25, "high", "low")
    options = {"bandwidth_rule": "auto", "interactions": 0, "search_rows": 0, "extremes": "reject"}
    ogam.save(ogam.GAMClassifier(family="quasibinomial", **options).fit(X, labels), "classifier.zarr")
    assert ogam.load("classifier.zarr").score(X, labels) > 0.75
    ogam.save(ogam.GAMRegressor(**options).fit(X, rows["y"]), "regressor.zarr")
    assert isinstance(ogam.load("regressor.zarr"), ogam.GAMRegressor)


def save_rows(name, rows):
    with open(name, "w", newline="") as file:
        csv.writer(file).writerows([list(rows), *zip(*rows.values(), strict=True)])


def files_and_stores():
    save_rows("one.csv", draw(7))
    model = "--extremes reject --bandwidth-rule auto --interactions 1 --search-rows 1000 --warmup-rows 500"
    run = f"run one.csv --store a.zarr {model} --candidates 2 --one-pass --memory 8GB --quoting standard"
    command(run, "--formula", FORMULA, "--where", "w < 1.9 and shop in ('a', 'b', 'c')")
    first = status("a.zarr")
    assert first.keys() >= {*MODEL_STATUS.split(), *STORE_STATUS.split()}
    assert first["checkpoints"][0].keys() >= set(CHECKPOINT_KEYS.split())
    assert first["stopped"].keys() >= {"time", "reason", "failed", "advice"}
    assert first["left_out"] == np.count_nonzero(draw(7)["w"] >= 1.9) == 1500 - first["rows"]

    command(f"keep a.zarr approved --checkpoint {first['checkpoint']}")
    command("alter a.zarr --half-life 50000 --where none --extremes keep --rename z=size")
    assert [status("a.zarr")[key] for key in ("half_life", "where")] == [50000, None]
    renamed = {"size" if name == "z" else name: values for name, values in draw(8, 500).items()}
    for name in ("two.csv", "copy.csv"):
        save_rows(name, renamed)
        command(f"run {name} --store a.zarr --copies")
    save_rows("bad.csv", renamed | {"y": -renamed["y"]})
    command("skip a.zarr bad.csv")
    command("run bad.csv --store a.zarr")
    assert status("a.zarr")["rows"] == first["rows"] + 500
    save_rows("empty.csv", {name: ["" if name == "y" else 1] * 2000 for name in renamed})
    command("run empty.csv --store a.zarr", code=2)
    command("skip a.zarr")
    command("run empty.csv --store a.zarr")
    assert status("a.zarr")["rejected"] == 2000

    printed = command("predict a.zarr one.csv --checkpoint approved --quantiles 0.05,0.95 --quoting standard")
    header, *scores = csv.reader(io.StringIO(printed))
    assert header == ["prediction", "q0.05", "q0.95"]
    assert near([float(row[0]) for row in scores], ogam.load("a.zarr", "approved").predict(draw(7)), 1e-9)
    assert json.loads(command("export a.zarr --checkpoint approved"))["rows"] == first["rows"]
    command("report a.zarr --checkpoint approved -o approved.html")
    command("rollback a.zarr approved --skip")
    assert status("a.zarr")["rows"] == first["rows"]


def the_layout():
    import zarr

    root = zarr.open("a.zarr", mode="r")
    curves = root[root.attrs["current"]]["curves"]
    smooth = curves.attrs["terms"][0]
    x, y = (curves[name][smooth["start"] : smooth["stop"]] for name in "xy")
    assert near(np.interp([0.25, 0.75], x, y), [1, -1])


def predictions_over_http():
    port = free_port()
    with running(
        f"serve a.zarr --http 127.0.0.1:{port} --checkpoint approved --processes 2 --read-timeout 9"
    ):
        wait_for(port, "/readyz")
        deadline, rows = time.monotonic() + PATIENCE, [ROW, ROW | {"shop": "new"}]
        while (answer := fetch(port, "/predict?quantiles=0.05,0.95", rows))[0] == 503:  # the other process
            assert time.monotonic() < deadline
        reply = json.loads(answer[1])
        assert reply["q0.05"][0] < reply["prediction"][0] < reply["q0.95"][0]
        assert near(reply["prediction"][:1], TRUTH[:1])
        assert reply["unfamiliar"]
        assert not lacking(
            wait_for(port, "/metrics"), f"{MODEL_METRICS} requests_total request_seconds_total"
        )


def topics(broker):
    from confluent_kafka import Consumer, TopicPartition
    from confluent_kafka.admin import AdminClient, NewTopic

    admin, names = (
        AdminClient({"bootstrap.servers": broker}),
        [f"{each}-{os.getpid()}" for each in ("in", "out")],
    )
    for made in admin.create_topics([NewTopic(name, 1, 1) for name in names]).values():
        made.result(PATIENCE)
    source, scores = (f"kafka://{broker}/{name}" for name in names)
    Path("kafka.toml").write_text('[kafka]\nclient.id = "program"\n')
    save_rows("few.csv", draw(9, 200))
    command(f"produce few.csv {source} --quoting standard")
    run = f"run {source} --store b.zarr --workers 1"
    command(f"{run} --start latest --until-end --formula", FORMULA)
    command(f"produce few.csv {source}")
    command(f"skip b.zarr {source} --to 0=300 --skip-gaps --config kafka.toml")
    port = free_port()
    with running(f"{run} --start earliest --http 127.0.0.1:{port}"):
        assert not lacking(wait_for(port, "/metrics", "ogam_rows_total 100"), RUN_METRICS)
    assert status("b.zarr")["rows"] == 100

    score = f"score a.zarr {source} --to {scores} --checkpoint approved --group program --config kafka.toml"
    score += " --keep w --interval --level 0.9 --quantiles 0.5 --explain --start earliest --skip-gaps"
    command(f"{score} --until-end")
    command(f"produce few.csv {source}")
    with running(f"{score} --http 127.0.0.1:{port} --schema-registry http://127.0.0.1:{free_port()}"):
        wait_for(port, "/healthz")
        wait_for(port, "/readyz")
        metrics = wait_for(port, "/metrics", "ogam_predictions_total 200")
        assert not lacking(metrics, f"{MODEL_METRICS} score_lag_messages")
    consumer = Consumer({"bootstrap.servers": broker, "group.id": "reader"})
    consumer.assign([TopicPartition(names[1], 0, 0)])
    replies = [json.loads(each.value()) for each in consumer.consume(600, PATIENCE)]
    consumer.close()
    assert replies[0].keys() >= {"prediction", "checkpoint", "w", "lower", "upper", "q0.5", "explain"}
    expected = ogam.load("a.zarr", "approved").predict(draw(9, 200))
    assert near([each["prediction"] for each in replies], np.tile(expected, 3), 1e-9)
    command("keep a.zarr approved --drop")


if __name__ == "__main__":
    (BROKER,) = sys.argv[1:]  # now, since each command replaces the arguments
    the_estimator()
    the_terms_and_families()
    scikit_learn()
    files_and_stores()
    the_layout()
    predictions_over_http()
    topics(BROKER)
    print("Everything worked.")
