"""On a slow topic with default options: how soon `ogam serve` holds a new row, and what the run writes."""

import re
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import median
from urllib.request import urlopen

from benchmarks.processes import OGAM, PATIENCE, LocalBroker, Process, free_port
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, duration, megabytes
from pipeline.run.pacing import SNAPSHOT_HOURLY_BYTES
from pipeline.store import read_entry

TERMS, MESSAGES_A_SECOND, FIRST_ROWS = (8, 15), 100, 6000
SECONDS, LOOK_SECONDS = 90, 0.1
HOURLY_BYTES, MOST_DELAY = 1e9, 5.0


class _Writes:
    """Adds up the files that appear or change in a store, other than snapshots' tables."""

    def __init__(self, store: Path) -> None:
        self._store, self._seen, self._number, self._written = store, set[tuple[Path, int]](), 0, 0
        self._marks: list[tuple[float, int]] = []  # the time and the bytes so far, at each checkpoint

    def look(self) -> None:
        if (number := read_entry(self._store).number) == self._number:
            return
        for file in self._store.rglob("*"):
            with suppress(FileNotFoundError):
                is_counted = file.is_file() and "state" not in file.relative_to(self._store).parts
                if is_counted and (key := (file, file.stat().st_mtime_ns)) not in self._seen:
                    self._seen.add(key)
                    self._written += file.stat().st_size
        self._number = number
        self._marks.append((time.monotonic(), self._written))

    def figures(self) -> Figures:
        """Over whole intervals. The first mark is of a checkpoint from before the watch began."""
        (start, before), (end, after) = self._marks[1], self._marks[-1]
        return {"seconds": end - start, "bytes": after - before, "checkpoints": len(self._marks) - 2}


def measure(bench: Bench) -> Figures:
    with LocalBroker(bench.folder) as broker:
        return {"cases": [_case(bench, broker, each) for each in (TERMS if bench.scale >= 1 else TERMS[-1:])]}


def _case(bench: Bench, broker: LocalBroker, terms: int) -> Figures:
    """With one partition, a model of n rows holds the first n messages."""
    count = round(max(SECONDS * bench.scale, 15) * MESSAGES_A_SECOND)
    topic, messages = broker.topic(1), list(data.messages(data.draw(FIRST_ROWS + count, terms)))
    broker.send(topic, messages[:FIRST_ROWS])
    store, port, producer = runs.new_store(bench.folder), free_port(), broker.producer()
    with ExitStack() as stack:
        run = stack.enter_context(Process(runs.run_command(broker.url(topic), store, terms), bench.folder))
        stack.callback(run.wait, PATIENCE)
        stack.callback(run.terminate)  # so that it takes its workers with it
        stack.enter_context(Process([*OGAM, "serve", store, "--http", f":{port}"], bench.folder))
        run.until(lambda: _served_rows(port) == FIRST_ROWS, "the backlog")
        writes, start, sent, delays = _Writes(store), time.monotonic(), list[float](), list[float]()
        while len(delays) < count:
            while len(sent) < min(count, (time.monotonic() - start) * MESSAGES_A_SECOND):
                producer.produce(topic, messages[FIRST_ROWS + len(sent)])
                sent.append(time.monotonic())
            served, now = _served_rows(port) - FIRST_ROWS, time.monotonic()
            delays += [now - each for each in sent[len(delays) : max(served, 0)]]
            writes.look()
            if now > start + count / MESSAGES_A_SECOND + PATIENCE:
                raise RuntimeError(f"The messages did not reach the server:\n{run.output}")
            time.sleep(LOOK_SECONDS)
    return {"terms": terms, "median": median(delays), "longest": max(delays), **writes.figures()}


def _served_rows(port: int) -> int:
    with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/metrics", timeout=PATIENCE) as reply:
        if found := re.search(r"^ogam_model_rows (\S+)", reply.read().decode(), re.MULTILINE):
            return int(float(found[1]))
    return 0


def section(found: Figures) -> Section:
    cases = [case for case in found["cases"] if "median" in case]
    hourly = [3600 * case["bytes"] / case["seconds"] + SNAPSHOT_HOURLY_BYTES for case in cases]
    lines = [
        [
            case["terms"],
            duration(case["median"]),
            duration(case["longest"]),
            f"{case['bytes'] / case['checkpoints'] / 1e3:,.0f} kB",
            duration(case["seconds"] / case["checkpoints"]),
            megabytes(rate),
        ]
        for case, rate in zip(cases, hourly, strict=True)
    ]
    text = f"""{MESSAGES_A_SECOND} messages a second for {SECONDS} s, with default options. A message's delay
        lasts from its being sent until `ogam serve` has a model that holds it. The bytes an hour are those of
        the checkpoints and segments measured, plus the {megabytes(SNAPSHOT_HOURLY_BYTES)} to which a run
        holds its snapshots."""
    heads = ["Terms", "Median delay", "Longest", "Checkpoint", "Every", "An hour"]
    targets = [
        target
        for case, rate in zip(cases[-1:], hourly[-1:], strict=True)
        for target in (
            Target(
                f"A new row is served, {case['terms']} terms",
                duration(case["median"]),
                f"within {MOST_DELAY:.0f} s",
                case["median"] <= MOST_DELAY,
            ),
            Target("Written an hour on a slow topic", megabytes(rate), "under 1 GB", rate < HOURLY_BYTES),
        )
    ]
    return Section("A slow topic", [prose(text), table(heads, lines)], targets)
