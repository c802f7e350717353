"""The demo: the whole pipeline on real flights, and forecasts of later ones beside a linear model's."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from confluent_kafka import Producer
from rich.console import Console
from rich.table import Table
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, roc_auc_score

from ogam_core.errors import InputError
from ogam_core.model.formula import parse

from ..process.stopping import Interrupted, Stop
from ..report import write_report
from ..run import assembly
from ..run.options import RunOptions
from ..store import Store
from ..store.estimators import load_estimator
from ..workers.base import RunError
from . import flights

TOPIC = "flights"
PARTITIONS = 4  # what the embedded broker gives a new topic
# Flights before this day are streamed, and the others are forecast.
FIRST_UNSEEN_DAY = "2013-11-01"
# Small blocks, so that there is a stream to watch.
BLOCK_ROWS = 10_000

log = logging.getLogger("ogam.demo")


def show(folder: Path) -> None:
    """Run the demo, print its scores, and leave its store, picture and report in the folder."""
    store, picture, report = folder / "flights.zarr", folder / "curves.png", folder / "report.html"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Give another --folder."
        ) from None
    _clear(store)
    table = flights.load()
    is_unseen = _days(table) >= np.datetime64(FIRST_UNSEEN_DAY)
    train, test = table.filter(~is_unseen), table.filter(is_unseen)
    log.info("Producing %s flights to an embedded Kafka broker.", f"{len(train):,}")
    if not _stream(train, store):
        return

    model = load_estimator(str(store))
    model.plot().savefig(picture, dpi=130)
    write_report(str(store), report)
    log.info("Forecasting each later day from the days before it.")
    chances = {
        "ogam, learning each day": _daily_chances(load_estimator(str(store)), test),
        "ogam, not updated": model.predict(test),
        "linear logistic, not updated": _linear_chances(train, test),
    }
    scores = Table("model", "deviance", "AUC", box=None, pad_edge=False)
    late = test["late"].to_numpy()
    for name, chance in chances.items():
        scores.add_row(name, f"{2 * log_loss(late, chance):.4f}", f"{roc_auc_score(late, chance):.3f}")
    print(f"\n{flights.FORMULA}\n")
    print(f"On {len(test):,} flights from {FIRST_UNSEEN_DAY} on (lower deviance is better):")
    Console(highlight=False).print(scores)
    print(f"\nStore:   {store}\nCurves:  {picture}\nReport:  {report}")


def _clear(store: Path) -> None:
    """Remove the last demo's store, and nothing else."""
    if store.exists():
        checkpoint = Store.open(str(store)).checkpoint
        demos = [str(parse(each)) for each in (flights.FORMULA, *flights.EARLIER_FORMULAS)]
        if checkpoint and checkpoint.learner.spec.formula not in demos:
            raise InputError(f"{store} holds another model. Move it, or give another --folder.")
        shutil.rmtree(store)


def _stream(train: pa.Table, store: Path) -> bool:
    """Learn the rows from a topic into the store, and return whether that ran to the end."""
    stop = Stop()
    model = {"formula": flights.FORMULA, **flights.OPTIONS}
    try:
        with stop.on_signals(), _broker(train.select(["late", "time", "carrier", "origin"])) as url:
            log.info("Starting two Dask workers.")
            options = RunOptions([url], str(store), model, until_end=True, block_rows=BLOCK_ROWS, workers=2)
            learner = assembly.run(options, stop)
    except Interrupted:
        return False
    if not stop.requested and learner.rows != len(train):
        raise RunError(f"The embedded broker kept only {learner.rows:,} of {len(train):,} flights.")
    return not stop.requested


@contextmanager
def _broker(table: pa.Table) -> Iterator[str]:
    """Yield the address of a topic of these rows, in librdkafka's mock cluster.

    That keeps only 5 MB a partition, so the rows go in compressed.
    """
    settings = {"compression.type": "zstd", "batch.num.messages": 500, "queue.buffering.max.messages": 0}
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 3, **settings})
    (broker,) = producer.list_topics(TOPIC, timeout=10).brokers.values()
    for index, row in enumerate(table.to_pylist()):
        producer.produce(TOPIC, msgspec.json.encode(row), partition=index % PARTITIONS)
    producer.flush()
    yield f"kafka://{broker.host}:{broker.port}/{TOPIC}"


def _days(table: pa.Table) -> np.ndarray:
    return np.array(table["time"].to_pylist(), "datetime64[m]").astype("datetime64[D]")


def _daily_chances(model: Any, table: pa.Table) -> np.ndarray:
    """Each flight's chance of being late, from a model that then learns that day's flights."""
    chances = []
    for start, end in pairwise([*np.unique(_days(table), return_index=True)[1], len(table)]):
        chances.append(model.predict(table[start:end]))
        model.partial_fit(table[start:end])
    return np.concatenate(chances)


def _linear_chances(train: pa.Table, test: pa.Table) -> np.ndarray:
    """The chances from a logistic regression on the same columns, with a line for the time of day."""
    both = pa.concat_tables([train, test])
    minutes = both["minute"].to_numpy()
    codes = [
        both[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in ("carrier", "origin")
    ]
    codes.append(_days(both).astype(int) % 7)
    indicators = [np.eye(each.max() + 1)[each][:, 1:] for each in codes]
    design = np.column_stack([(minutes - minutes.mean()) / minutes.std(), *indicators])
    fit = LogisticRegression(solver="newton-cholesky").fit(design[: len(train)], train["late"].to_numpy())
    return fit.predict_proba(design[len(train) :])[:, 1]
