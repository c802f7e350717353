"""From producing a message to its being in a checkpoint, on a slow topic."""

import time

import numpy as np

from benchmarks.processes import PATIENCE, Broker, Process
from benchmarks.reproduce.page import prose
from benchmarks.speed import data, kafka, runs
from benchmarks.speed.bench import FEWEST_ROWS, Bench, Figures, Section, duration

NEEDS_BROKER = True
TITLE = "Freshness and start-up"
TERMS = 4
MESSAGES_PER_SECOND = 20
LOOK_SECONDS = 0.01
# The flags, and the seconds of messages: several checkpoints' worth.
WAYS = {"": 21, "--block-seconds 0.1 --checkpoint-seconds 0": 6}


def measure(bench: Bench) -> Figures:
    with kafka.running(bench.folder) as broker:
        sent = {
            flags: max(round(each * bench.scale * MESSAGES_PER_SECOND), 5) for flags, each in WAYS.items()
        }
        return {"ways": {flags: _delays(bench, broker, flags, each) for flags, each in sent.items()}}


def _delays(bench: Bench, broker: Broker, flags: str, messages: int) -> Figures:
    """With one partition, a store of n rows holds the first n messages."""
    topic, store = kafka.filled_topic(broker, FEWEST_ROWS, TERMS, partitions=1), runs.new_store(bench.folder)
    producer, waiting = broker.producer(), data.messages(data.draw(messages, TERMS, seed=2))
    sent: list[float] = []
    delays: list[float] = []
    with Process(runs.run_command(broker.url(topic), store, TERMS, *flags.split()), bench.folder) as run:
        try:
            run.until(lambda: runs.rows_in(store) == FEWEST_ROWS, "the backlog")
            start = time.perf_counter()
            while len(delays) < messages:
                if len(sent) < min(messages, (time.perf_counter() - start) * MESSAGES_PER_SECOND):
                    sent.append(time.perf_counter())
                    producer.produce(topic, next(waiting))
                stored, now = runs.rows_in(store) - FEWEST_ROWS, time.perf_counter()
                delays += [now - each for each in sent[len(delays) : stored]]
                if now > start + PATIENCE:
                    raise RuntimeError(f"The messages did not reach the store:\n{run.output}")
                time.sleep(LOOK_SECONDS)
        finally:
            run.terminate()  # so that it takes its workers with it
            run.wait(PATIENCE)
    median, high, longest = np.quantile(delays, [0.5, 0.95, 1]).tolist()
    return {"messages": messages, "median": median, "high": high, "longest": longest}


def section(found: Figures) -> Section:
    (_, usual), (flags, brisk) = found["ways"].items()
    text = f"""At {MESSAGES_PER_SECOND} messages a second, one is in the store after a median of
        {duration(usual["median"])}, and at most {duration(usual["longest"])}. With `{flags}` those are
        {duration(brisk["median"])} and {duration(brisk["longest"])}."""
    return Section(TITLE, [prose(text)])
