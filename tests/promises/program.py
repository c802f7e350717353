"""A user's program, written against release 0.2.0: python program.py BROKER, in an empty folder.

It uses the whole Python interface, every flag of every command and every route of that release. It imports
nothing private, and passes on 0.2.0 itself. Never change it to suit a later release.
"""

import csv
import io
import json
import math
import os
import pickle
import socket
import ssl
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager, redirect_stdout
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.error import HTTPError, URLError
from urllib.request import urlopen

import numpy as np

FORMULA = "y ~ s(x, grid=17) + z + C(shop)"
SHOPS = {"a": -0.5, "b": 0.0, "c": 0.5}
NEW = {"x": [0.25, 0.75], "z": [0.0, 1.0], "shop": ["a", "c"]}
TRUTH = np.array([3.5, 3.0])
MODEL_STATUS = """rows blocks formula family link method warming bandwidths bandwidths_on_floor clamped
    second_order dispersion deviance null_deviance drift notes rejected rejected_by_reason"""
RUN_METRICS = """rows_total blocks_total rejected_total rejected_by_reason_total lag_messages workers ready
    stage_seconds_total checkpoints_total checkpoint_age_seconds deviance null_deviance bandwidth
    drift_alarm"""
PATIENCE = 120


def draw(seed, rows=1500):
    random = np.random.RandomState(seed)
    x, z, shop = random.rand(rows), random.rand(rows), random.choice(list(SHOPS), rows)
    mean = 3 + np.sin(2 * np.pi * x) + 0.5 * z + [SHOPS[each] for each in shop]
    return {"y": mean + 0.1 * random.randn(rows), "x": x, "z": z, "shop": shop, "w": 1 + random.rand(rows)}


def near(values, expected=TRUTH, within=0.15):
    return np.shape(values) == np.shape(expected) and np.allclose(values, expected, rtol=0, atol=within)


def the_estimator():
    import pandas as pd
    import polars as pl
    import pyarrow as pa

    from ogam_core import FitWarning, InputError, OnlineGAM

    model = OnlineGAM(FORMULA, "gaussian", candidates=2, warmup_rows=500)
    for seed, table in enumerate((dict, pd.DataFrame, pl.DataFrame, pa.table)):
        assert model.partial_fit(table(draw(seed, 500))) is model
    assert model.n_samples_seen_ == 2000
    assert near(model.predict(X=NEW))
    assert near(model.predict([{"x": 0.25, "z": 0, "shop": "a"}]), TRUTH[:1])
    lower, upper = model.predict_interval(X=NEW, level=0.9)
    assert np.all((lower < model.predict(NEW)) & (model.predict(NEW) < upper))
    assert np.all(model.predict_interval(NEW, 0.99)[0] < lower)
    parts = model.explain(X=NEW)
    assert list(parts) == ["intercept", "x", "z", "shop"]
    assert near(sum(parts.values()), model.predict(NEW), 1e-9)
    assert near(model.intercept_, 3.25)
    assert near(model.component(name="x", points=[0.25, 0.75]), [1, -1])
    assert near(model.component("shop", list(SHOPS)), list(SHOPS.values()))
    lower, upper = model.band(name="x", points=[0.5], level=0.9)
    assert model.band("x", [0.5], 0.99)[0] < lower < model.component("x", [0.5]) < upper
    assert len(model.plot(level=0.9).axes) >= 3
    summary = model.summary()
    assert summary.edf["x"] > 3
    assert near(summary.coefficients["z"], (0.5, 0))
    assert {"intercept", "shop[a]"} <= summary.coefficients.keys()
    assert (summary.status["rows"], summary.text) == (2000, str(summary))
    assert model.status().keys() >= set(MODEL_STATUS.split())
    assert model.status()["drift"]["x"].keys() >= {"statistic", "df", "p_value", "alarm"}
    assert list(model.bandwidths_) == ["x"]
    assert model.resmooth(bandwidths={"x": 0.3}).bandwidths_ == {"x": 0.3}
    assert near(pickle.loads(pickle.dumps(model)).predict(NEW), model.predict(NEW), 1e-12)

    rows = draw(4)
    y, weights = rows.pop("y"), rows.pop("w")
    other = OnlineGAM(**model.get_params()).fit(X=rows, y=y, sample_weight=weights)
    other.partial_fit(X=rows, y=y, sample_weight=weights)
    assert model.merge(other).n_samples_seen_ == 5000
    assert near(OnlineGAM().fit(rows, y, weights).predict(NEW))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model.partial_fit(NEW | {"y": [3.5, math.nan]})
    assert FitWarning in [each.category for each in caught]
    assert issubclass(FitWarning, UserWarning)
    assert model.status()["rejected_by_reason"] == {"y is missing": 1}
    try:
        model.predict({"x": [0.5]})
    except ValueError as error:
        refusal = error
    assert isinstance(refusal, InputError)


def the_options_terms_and_families():
    from ogam_core import OnlineGAM

    rows = draw(5, 600)
    for options in (
        {"family": "tweedie", "power": 1.5, "link": "identity", "weights": "w", "missing": "level"},
        {"family": "negative_binomial", "shape": 50.0, "link": "identity", "second_order": False},
        {"method": "tables", "half_life": 5000, "warmup_rows": 200},
        {"curvature_pilot": 0.4, "variance_pilot": 0.6, "bandwidth": lambda n: 0.35 * n**-0.2},
    ):
        assert near(OnlineGAM(formula=FORMULA, **options).partial_fit(rows).predict(NEW), within=0.3), options

    links = {
        "gaussian": "identity log inverse",
        "binomial": "logit probit cloglog",
        "quasibinomial": "logit",
        "poisson": "log identity sqrt",
        "quasipoisson": "log",
        "gamma": "log identity sqrt inverse",
        "inverse_gaussian": "log identity inverse inverse_squared",
    }
    shares = rows | {"y": rows["y"] / 6}
    for family, names in links.items():
        for link in names.split():
            model = OnlineGAM("y ~ z", family, link=link).fit(shares)
            assert near(model.predict(shares).mean(), shares["y"].mean(), 0.02), (family, link)

    rows["the time"] = np.datetime64("2024-01-01") + (rows["w"] * 3e7).astype("timedelta64[s]")
    for formula in (
        "y ~ s(x, range=(0, 1), bandwidth=0.1) + sqrt(z) + C(shop) + C(weekday(`the time`))",
        "y ~ s(x, cyclic=(0, 1)) + s(log(z)) + C(shop) + s(hour(`the time`)) + s(dayofyear(`the time`))",
        "log(y) ~ s(x) + C(shop) + offset(log(w)) + offset(z) + w + z",
    ):
        fitted = OnlineGAM(formula).fit(rows).predict(rows)
        assert np.corrcoef(fitted, rows["y"])[0, 1] > 0.9, formula


def scikit_learn():
    from sklearn.base import clone
    from sklearn.pipeline import make_pipeline

    from ogam_core import GAMClassifier, GAMRegressor

    rows = draw(6, 600)
    X, y = np.column_stack([rows["x"], rows["z"]]), rows["y"]
    assert make_pipeline(clone(GAMRegressor())).fit(X, y).score(X, y) > 0.6
    regressor = GAMRegressor("y ~ s(x0) + x1", "gaussian").partial_fit(X, y, sample_weight=rows["w"])
    assert (regressor.n_features_in_, regressor.predict(X).shape) == (2, (600,))

    labels = np.where(y > 3.25, "high", "low")
    options = {"link": "probit", "weights": None, "missing": "level", "method": "tables", "candidates": 2}
    classifier = GAMClassifier(formula=None, half_life=10_000, warmup_rows=300, **options)
    classifier.partial_fit(X, labels, sample_weight=rows["w"], classes=["high", "low"])
    assert list(classifier.classes_) == ["high", "low"]
    assert classifier.score(X, labels) > 0.75
    assert near(classifier.predict_proba(X).sum(axis=1), np.ones(600), 1e-9)
    merged = classifier.merge(clone(classifier).fit(X, labels, rows["w"]))
    assert set(merged.predict(X)) == {"high", "low"}


def ogam(line, *more, code=0):
    """Run a command through the `ogam` script's entry point, which spares starting Python again."""
    from pipeline.__main__ import main

    sys.argv, ended = ["ogam", *line.split(), *more], 0
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), write_through=True)) as out:
        try:
            main()
        except SystemExit as end:
            ended = end.code or 0
    assert ended == code, (sys.argv, ended)
    return out.buffer.getvalue().decode()


@contextmanager
def running(line):
    with subprocess.Popen([sys.executable, "-m", "pipeline", *line.split()]) as process:
        try:
            yield
            process.terminate()
            assert process.wait(PATIENCE) == 0, line
        finally:
            process.kill()


def status(store):
    return json.loads(ogam(f"status {store} --json"))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def fetch(port, path, body=None):
    try:
        with urlopen(f"http://127.0.0.1:{port}{path}", body and json.dumps(body).encode(), PATIENCE) as reply:
            return reply.status, reply.read().decode()
    except HTTPError as refusal:
        return refusal.code, refusal.read().decode()
    except (URLError, ConnectionError):
        return None, ""


def wait_for(port, path, text=""):
    deadline = time.monotonic() + PATIENCE
    while (reply := fetch(port, path))[0] != 200 or text not in reply[1]:
        assert time.monotonic() < deadline, (path, text, reply)
        time.sleep(0.2)
    return reply[1]


SPREADSHEET = "--format csv --encoding cp1252 --delimiter ; --decimal , --date-order dmy --na ohne"


def save_spreadsheet(name, rows):
    """As a German spreadsheet would, with one more row that lacks its x."""
    lines = [";".join(map(str, row)).replace(".", ",") for row in zip(*rows.values(), strict=True)]
    lines = [f"{line};01/02/2024" for line in [*lines, "3;ohne;0,5;a;1"]]
    Path(name).write_text("\n".join(["y;x;z;shop;w;Fällig", *lines, ""]), encoding="cp1252")


def files_and_stores():
    import pipeline

    assert ogam("--version").startswith("ogam ")
    assert "predict" in ogam("--help")
    save_spreadsheet("rows.csv", draw(7))
    model = "--family tweedie --power 1.5 --link identity --weights w --missing reject --method candidates"
    model += " --candidates 2 --half-life 50000 --warmup-rows 500"
    blocks = "--block-rows 1000 --checkpoint-seconds 60 --dead-letter dead.jsonl --keep-going"
    ogam(f"run rows.csv --store a.zarr {model} {blocks} {SPREADSHEET} --formula", FORMULA)
    first = status("a.zarr")
    assert first.keys() >= {*MODEL_STATUS.split(), "position", "run", "updated", "format", "epoch"}
    assert (first["rows"], first["rejected_by_reason"]) == (1500, {"x is missing": 1})
    assert first["checkpoint"] in [each["number"] for each in first["checkpoints"]]
    assert json.loads(Path("dead.jsonl").read_text()).keys() >= {"position", "reason", "record"}
    assert "1,500" in ogam("status a.zarr")
    assert near(pipeline.load(url=Path("a.zarr")).predict(NEW))

    printed = ogam(f"predict a.zarr rows.csv --keep shop,w --interval --level 0.9 --explain {SPREADSHEET}")
    header, *scores = csv.reader(io.StringIO(printed))
    effects = [f"effect_{name}" for name in ("intercept", "x", "z", "shop")]
    assert header == ["shop", "w", "prediction", "lower", "upper", *effects]
    expected = pipeline.load("a.zarr").predict(draw(7))
    assert near([float(row[2]) for row in scores[:-1]], expected, 1e-9)
    assert scores[-1][2] == "NaN"

    for flag in ("-o", "--output"):
        ogam(f"report a.zarr {flag} report{flag}.html")
        assert "shop" in Path(f"report{flag}.html").read_text()
        ogam(f"export a.zarr {flag} model{flag}.json")
        exported = json.loads(Path(f"model{flag}.json").read_text())
        assert exported == json.loads(ogam("export a.zarr"))
    assert exported.keys() >= {"formula", "family", "rows", "intercept", "terms", "offsets", "bounds", "link"}
    smooth, linear, factor = exported["terms"]
    eta = exported["intercept"] + np.interp(0.25, smooth["x"], smooth["y"])
    eta += factor["y"][factor["levels"].index("a")] - linear["slope"] * linear["centre"]
    assert exported["ogam_export"] == 1
    assert near(eta, pipeline.load("a.zarr").predict(NEW)[0], 1e-9)

    ogam("merge a.zarr -o copy.zarr")
    ogam("merge a.zarr copy.zarr --output twice.zarr", code=2)
    ogam("merge a.zarr copy.zarr --output twice.zarr --allow-overlap")
    assert status("twice.zarr")["rows"] == 3000

    save_spreadsheet("rows.csv", draw(8, 500))
    ogam(f"run rows.csv --store a.zarr {SPREADSHEET}", code=2)
    ogam(f"run rows.csv --store a.zarr --replaced {SPREADSHEET}")
    second = status("a.zarr")
    assert second["rows"] == 2000
    ogam(f"rollback a.zarr {first['checkpoint']} --replay")
    assert status("a.zarr")["position"] == first["position"]
    ogam(f"rollback a.zarr {second['checkpoint']} --replay")
    ogam(f"rollback a.zarr {first['checkpoint']} --skip")
    assert (status("a.zarr")["rows"], status("a.zarr")["position"]) == (1500, second["position"])

    Path("run.toml").write_text(f'formula = "{FORMULA}"\nfamily = "negative_binomial"\n')
    os.environ["OGAM_LINK"] = "identity"
    ogam(f"run rows.csv --store b.zarr --config run.toml --shape 50 --workers 1 {SPREADSHEET}")
    del os.environ["OGAM_LINK"]
    assert [status("b.zarr")[key] for key in ("rows", "link")] == [500, "identity"]

    ogam("demo --folder demo --save-data flights.csv")
    with open("flights.csv") as flights:
        assert "carrier" in flights.readline()


def predictions_over_http():
    port, row = free_port(), {"x": 0.25, "z": 0, "shop": "a"}
    with running(f"serve a.zarr --http 127.0.0.1:{port} --max-request-bytes 1000"):
        wait_for(port, "/healthz")
        assert near(json.loads(fetch(port, "/predict", row)[1])["prediction"], TRUTH[:1])
        reply = json.loads(
            fetch(port, "/predict?interval=0.95&explain=true", [row, {"z": 0, "shop": "a"}])[1]
        )
        assert reply["checkpoint"] == status("a.zarr")["checkpoint"]
        assert reply["lower"][0] < reply["prediction"][0] < reply["upper"][0]
        assert near(sum(each[0] for each in reply["explain"].values()), reply["prediction"][0], 1e-9)
        assert (reply["prediction"][1], reply["rejected"]) == (None, [{"row": 1, "reason": "x is missing"}])
        for body, code in (("text", 400), ([row] * 100, 413), ({"x": 1}, 422)):
            refused, text = fetch(port, "/predict", body)
            assert (refused, "error" in json.loads(text)) == (code, True)


class Registry(BaseHTTPRequestHandler):
    """A Schema Registry in which every schema is a record of one row."""

    def do_GET(self):
        fields = [{"name": name, "type": "double"} for name in "yxz"] + [{"name": "shop", "type": "string"}]
        self.send_response(200)
        self.end_headers()
        schema = json.dumps({"type": "record", "name": "Row", "fields": fields})
        self.wfile.write(json.dumps({"schema": schema}).encode())


def a_topic_and_a_cluster(broker):
    from confluent_kafka import Producer
    from confluent_kafka.admin import AdminClient, NewTopic

    admin, name = AdminClient({"bootstrap.servers": broker}), f"program-{os.getpid()}"
    admin.create_topics([NewTopic(name, 2, 1)])[name].result(PATIENCE)
    topic = f"kafka://{broker}/{name}"
    Path("kafka.toml").write_text('[kafka]\nclient.id = "program"\n')
    ogam(f"produce rows.csv {topic} --rate 100000 --config kafka.toml {SPREADSHEET}")
    producer = Producer({"bootstrap.servers": broker})
    producer.produce(name, b"\0\0\0\0\1" + np.array([3.5, 0.25, 0], "<f8").tobytes() + b"\2a")  # Avro
    assert producer.flush(PATIENCE) == 0

    certify = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=ogam"
    certify += " -addext subjectAltName=IP:127.0.0.1 -out cert.pem -keyout key.pem"
    subprocess.run(certify.split(), check=True, capture_output=True)
    registry, context = HTTPServer(("127.0.0.1", 0), Registry), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain("cert.pem", "key.pem")
    registry.socket = context.wrap_socket(registry.socket, server_side=True)
    threading.Thread(target=registry.serve_forever, daemon=True).start()

    port, health, worker_port, worker_health, http = (free_port() for _ in range(5))
    tls = "--tls-ca cert.pem --tls-cert cert.pem --tls-key key.pem --config kafka.toml"
    joining = f"--scheduler tls://127.0.0.1:{port} {tls}"
    node = "--host 127.0.0.1 --port {} --health 127.0.0.1:{}".format
    run = f"run {topic} --store c.zarr --block-seconds 0.1 --checkpoint-seconds 0 --skip-gaps {joining}"
    run += f" --schema-registry https://127.0.0.1:{registry.server_port} --schema-registry-ca cert.pem"
    with (
        running(f"scheduler {node(port, health)} {tls}"),
        running(f"worker {node(worker_port, worker_health)} --threads 1 {joining}"),
    ):
        for each in (health, worker_health):
            wait_for(each, "/health")
            wait_for(each, "/metrics", "dask_")
        ogam(f"{run} --until-end --fetch workers --warmup-rows 200 --candidates 2 --formula", FORMULA)
        assert (status("c.zarr")["rows"], status("c.zarr")["rejected"]) == (501, 1)
        ogam(f"produce rows.csv {topic} {SPREADSHEET}")
        with running(f"{run} --fetch coordinator --http 127.0.0.1:{http}"):
            wait_for(http, "/healthz")
            wait_for(http, "/readyz")
            metrics = wait_for(http, "/metrics", "ogam_rows_total 1001")
            assert [each for each in RUN_METRICS.split() if f"# TYPE ogam_{each} " not in metrics] == []
            wait_for(http, "/", "shop")
    assert status("c.zarr")["rows"] == 1001


if __name__ == "__main__":
    (BROKER,) = sys.argv[1:]  # now, since each command replaces the arguments
    the_estimator()
    the_options_terms_and_families()
    scikit_learn()
    files_and_stores()
    predictions_over_http()
    a_topic_and_a_cluster(BROKER)
    print("Everything worked.")
