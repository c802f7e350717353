"""One row at a time: over HTTP beside an empty route, and in Python."""

import http.client
import json
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import partial
from statistics import median

import pandas as pd

import ogam
from benchmarks.processes import OGAM, Process, free_port, listening
from benchmarks.reproduce.page import prose
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, duration, times
from benchmarks.speed.models import new_model

TERMS = 8
TRAINING_ROWS = 20_000
MOST_OF_EMPTY = 1.5
MOST_SECONDS = 1e-4  # a tenth of the millisecond that release 0.2.0 took
EMPTY, ONE_ROW = "`GET /healthz`", "`POST /predict`, one row"


def measure(bench: Bench) -> Figures:
    calls, store, port = max(round(5000 * bench.scale), 50), runs.new_store(bench.folder), free_port()
    model = new_model(TERMS).fit(data.draw(TRAINING_ROWS, TERMS))
    ogam.save(model, store)
    row = {name: 0.1 * (at + 1) for at, name in enumerate(data.names(TERMS))}
    tables = {
        "a list of one dict": [row],
        "a dict of lists": {name: [value] for name, value in row.items()},
        "a pandas frame": pd.DataFrame([row]),
    }
    in_python = {
        name: _medians({"": partial(model.predict, each)}, calls)[""] for name, each in tables.items()
    }

    with Process([*OGAM, "serve", store, "--http", f":{port}"], bench.folder) as server:
        server.until(lambda: listening(port))
        with closing(http.client.HTTPConnection("127.0.0.1", port)) as connection:

            def ask(*request) -> bytes:
                connection.request(*request)
                return connection.getresponse().read()

            one_row = partial(ask, "POST", "/predict", json.dumps(row).encode())
            if abs(json.loads(one_row())["prediction"][0] - model.predict([row, row])[0]) > 1e-9:
                raise RuntimeError("The server's prediction is not the model's.")
            over_http = _medians({EMPTY: partial(ask, "GET", "/healthz"), ONE_ROW: one_row}, calls)
    return {"calls": calls, "http": over_http, "python": in_python}


def _medians(works: Mapping[str, Callable[[], object]], calls: int) -> dict[str, float]:
    """They take turns, so that a slow spell falls on all."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    for _ in range(calls):
        for name, work in works.items():
            start = time.perf_counter()
            work()
            seconds[name].append(time.perf_counter() - start)
    return {name: median(each) for name, each in seconds.items()}


def section(found: Figures) -> Section:
    ratio, slowest = found["http"][ONE_ROW] / found["http"][EMPTY], max(found["python"].values())
    in_python = ", ".join(f"{duration(each)} for {name}" for name, each in found["python"].items())
    return Section(
        "One row at a time",
        [
            prose(f"""With {TERMS} smooth terms, `ogam serve` answers in {duration(found["http"][ONE_ROW])}
                over a kept-alive loopback connection: {times(ratio)} the time of `/healthz`. In Python,
                `predict` takes {in_python}. Each is the median of {found["calls"]:,} calls.""")
        ],
        [
            Target(
                "A one-row request's time, against an empty route's",
                times(ratio),
                f"under {times(MOST_OF_EMPTY)}",
                ratio < MOST_OF_EMPTY,
            ),
            Target(
                "One-row `predict` in Python",
                duration(slowest),
                f"under {duration(MOST_SECONDS)}",
                slowest < MOST_SECONDS,
            ),
        ],
    )
