import re
import socket
import time
from pathlib import Path
from types import SimpleNamespace

import httpx
import pytest
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.processes import PATIENCE, listening
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.results.status import status
from pipeline.monitoring.server import serving
from pipeline.process.figures import RunFigures
from pipeline.process.listening import listen
from tests.pipeline.stores import BLOCK, SPEC, after

ROOT = Path(__file__).parents[3]


@pytest.fixture
def figures():
    return RunFigures(Learner(SPEC))


@pytest.fixture
def client(figures, tmp_path):
    with (
        serving("127.0.0.1:0", figures, str(tmp_path / "model.zarr")) as url,
        httpx.Client(base_url=url, trust_env=False, timeout=PATIENCE) as client,
    ):
        yield client
    assert not listening(client.base_url.port)


def scrape(client):
    families = text_string_to_metric_families(client.get("/metrics").text)
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def get_going(figures):
    figures.learner, figures.lag, figures.running = after(12).learner, {0: 7, 3: 0}, True
    figures.rejected = {'"y"\\ is\nmissing': 5, "not valid JSON": 1}
    figures.checkpoint_time = time.time() - 1000
    figures.stage_seconds["solve"] = 2.5


def test_metrics_follow_the_run(client, figures):
    assert scrape(client)["ogam_rows_total",] == 0
    get_going(figures)
    metrics = scrape(client)
    assert metrics["ogam_rows_total",] == 12 * BLOCK
    assert metrics["ogam_rejected_total",] == 6
    assert metrics["ogam_rejected_by_reason_total", '"y"\\ is\nmissing'] == 5
    assert (metrics["ogam_lag_messages", "0"], metrics["ogam_lag_messages", "3"]) == (7, 0)
    assert metrics["ogam_stage_seconds_total", "solve"] == 2.5
    assert 1000 <= metrics["ogam_checkpoint_age_seconds",] < 1000 + PATIENCE
    assert metrics["ogam_deviance",] == pytest.approx(0.3**2, rel=0.2)
    assert 0 < metrics["ogam_bandwidth", "x"] < 0.5
    assert metrics["ogam_drift_alarm", "x"] == 0


def test_an_alarm_in_the_status_is_a_metric(client, figures, monkeypatch):
    get_going(figures)
    raise_alarm(monkeypatch)
    assert scrape(client)["ogam_alarm", "x", "units"] == 1


def raise_alarm(monkeypatch):
    alarms = {"alarms": [{"kind": "units", "column": "x", "since_rows": 10, "message": "x has grown."}]}
    monkeypatch.setattr("pipeline.monitoring.metrics.model_status", lambda learner: status(learner) | alarms)


@pytest.mark.parametrize("from_pipe", [False, True])
def test_waiting_for_records_is_idle_and_not_read(figures, from_pipe, monkeypatch):
    clock = SimpleNamespace(perf_counter=iter([0, 60]).__next__, thread_time=iter([0, 2]).__next__)
    monkeypatch.setattr("pipeline.process.figures.time", clock)
    with figures.reading(from_pipe):
        figures.idle_seconds += 0 if from_pipe else 58
    assert (figures.stage_seconds["read"], figures.stage_seconds["idle"]) == (2, 58)


def test_the_docs_list_every_metric_and_the_alerts_use_no_other(client, figures, monkeypatch):
    raise_alarm(monkeypatch)
    get_going(figures)
    served = {name for name, *_ in scrape(client) if name.startswith("ogam_")}
    table = (ROOT / "docs/serving.md").read_text().partition("| Metric |")[2].partition("\n\n")[0]
    assert set(re.findall(r"ogam_\w+", table)) == served
    alerted = set(re.findall(r"ogam_\w+", (ROOT / "deploy/prometheus-rules.yaml").read_text()))
    assert {
        "ogam_lag_messages",
        "ogam_rejected_total",
        "ogam_checkpoint_age_seconds",
        "ogam_drift_alarm",
    } <= alerted
    assert alerted <= served


def test_a_run_is_healthy_throughout_but_ready_only_with_all_its_parts(client, figures):
    assert client.get("/readyz").status_code == 503
    figures.running = True
    assert client.get("/readyz").status_code == 200
    figures.waiting_for = frozenset({"workers"})
    assert (client.get("/readyz").status_code, client.get("/readyz").text) == (503, "waiting for: workers\n")
    assert client.get("/healthz").status_code == client.head("/healthz").status_code == 200


def test_the_page_is_there_before_any_row_or_store(client):
    assert "nothing to draw yet" in client.get("/").text


def test_nothing_else_is_served_and_nothing_can_be_changed(client):
    assert client.get("/zarr.json").status_code == 404
    assert {client.request(method, "/").status_code for method in ("POST", "PUT", "DELETE")} == {501}


@pytest.mark.parametrize("address", ["0", ":0"])
def test_with_no_host_it_listens_on_loopback(address):
    with listen(address) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


@pytest.mark.parametrize("address", ["localhost", "127.0.0.1:70000", "http://127.0.0.1:80", ""])
def test_a_malformed_address_is_refused(address):
    with pytest.raises(InputError, match="HOST:PORT"):
        listen(address)


def test_a_port_in_use_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(InputError, match="already in use"):
        listen(f"127.0.0.1:{taken.getsockname()[1]}")
