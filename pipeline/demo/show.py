"""The demo: the whole pipeline on real flights, scored beside a linear logistic model."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec
import numpy as np
import pyarrow as pa
from confluent_kafka import Producer
from rich.console import Console
from rich.table import Table
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss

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
HELD_OUT = 5  # one flight in this many
# Small blocks, so that there is a stream to watch.
BLOCK_ROWS = 10_000

log = logging.getLogger("ogam.demo")


def show(folder: Path) -> None:
    store, picture, report = folder / "flights.zarr", folder / "curves.png", folder / "report.html"
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {folder}: {error.strerror}. Give another --folder."
        ) from None
    _clear(store)
    table = flights.load()
    held_out = np.arange(len(table)) % HELD_OUT == HELD_OUT - 1
    train, test = table.filter(~held_out), table.filter(held_out)
    log.info("Producing %s flights to an embedded Kafka broker.", f"{len(train):,}")
    if not _stream(train, store):
        return

    model = load_estimator(str(store))
    model.plot().savefig(picture, dpi=130)
    write_report(str(store), report)
    scores = Table("model", "deviance", "error", box=None, pad_edge=False)
    late = test["late"].to_numpy()
    for name, chance in (("ogam", model.predict(test)), ("linear logistic", _linear_chances(train, test))):
        scores.add_row(name, f"{2 * log_loss(late, chance):.4f}", f"{np.mean((chance > 0.5) != late):.2%}")
    print(f"\n{flights.FORMULA}\n\nOn {len(test):,} held-out flights (lower is better):")
    Console(highlight=False).print(scores)
    print(f"\nStore:   {store}\nCurves:  {picture}\nReport:  {report}")


def _clear(store: Path) -> None:
    """Remove the last demo's store, and nothing else."""
    if store.exists():
        checkpoint = Store.open(str(store)).checkpoint
        demos = [str(parse(each)) for each in (flights.FORMULA, flights.EARLIER_FORMULA)]
        if checkpoint and checkpoint.learner.spec.formula not in demos:
            raise InputError(f"{store} holds another model. Move it, or give another --folder.")
        shutil.rmtree(store)


def _stream(train: pa.Table, store: Path) -> bool:
    """Whether the stream ran to its end."""
    stop = Stop()
    model = {"formula": flights.FORMULA, "family": "binomial"}
    try:
        with stop.on_signals(), _broker(train) as url:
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
    """librdkafka's mock cluster, holding these rows. It keeps 5 MB a partition, so they go in compressed."""
    settings = {"compression.type": "zstd", "batch.num.messages": 500, "queue.buffering.max.messages": 0}
    producer = Producer({"test.mock.num.brokers": 1, "log_level": 3, **settings})
    (broker,) = producer.list_topics(TOPIC, timeout=10).brokers.values()
    for index, row in enumerate(table.to_pylist()):
        producer.produce(TOPIC, msgspec.json.encode(row), partition=index % PARTITIONS)
    producer.flush()
    yield f"kafka://{broker.host}:{broker.port}/{TOPIC}"


def _linear_chances(train: pa.Table, test: pa.Table) -> np.ndarray:
    """A logistic regression on the same columns, with straight lines in place of the curves."""
    both = pa.concat_tables([train, test])
    numbers = np.column_stack([both[name].to_numpy() for name in ("minute", "distance", "day_of_year")])
    codes = [
        both[name].combine_chunks().dictionary_encode().indices.to_numpy() for name in ("carrier", "origin")
    ]
    indicators = [np.eye(each.max() + 1)[each][:, 1:] for each in codes]
    design = np.column_stack([(numbers - numbers.mean(0)) / numbers.std(0), *indicators])
    fit = LogisticRegression(solver="newton-cholesky").fit(design[: len(train)], train["late"].to_numpy())
    return fit.predict_proba(design[len(train) :])[:, 1]
