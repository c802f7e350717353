"""What a run writes to its store while a few messages come each second."""

import itertools
import time
from contextlib import ExitStack, suppress
from pathlib import Path

from benchmarks.processes import LocalBroker, Process
from benchmarks.reproduce.page import prose, table
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, Target, megabytes
from pipeline.store import read_status

TERMS, MESSAGES_A_SECOND, FIRST_ROWS = (8, 12, 15), 3, 6000
# It watches from the first checkpoint after the warm-up to the first that is at least this much later.
SECONDS = 200
HOURLY_BYTES = 1e9


class _Watch:
    """Counts each file that appears or changes in a store, over whole intervals between checkpoints."""

    def __init__(self, store: Path) -> None:
        self.store, self.seen, self.written = store, set[tuple[Path, int]](), 0
        self.number, self.marks = 0, list[tuple[float, int]]()

    def look(self) -> None:
        status = read_status(str(self.store)) if runs.rows_in(self.store) else {"warming": True}
        if status["warming"] or status["checkpoint"] == self.number:
            return
        for file in self.store.rglob("*"):
            with suppress(FileNotFoundError):
                if file.is_file() and (key := (file, file.stat().st_mtime_ns)) not in self.seen:
                    self.seen.add(key)
                    self.written += file.stat().st_size
        self.number = status["checkpoint"]
        self.marks.append((time.monotonic(), self.written))

    def figures(self) -> Figures | None:
        if len(self.marks) < 2:
            return None
        (start, before), (end, after) = self.marks[0], self.marks[-1]
        return {"seconds": end - start, "bytes": after - before, "checkpoints": len(self.marks) - 1}


def measure(bench: Bench) -> Figures:
    terms = TERMS if bench.scale >= 1 else TERMS[:1]
    with LocalBroker(bench.folder) as broker, ExitStack() as stack:
        topic, messages = broker.topic(1), data.messages(data.draw(10 * FIRST_ROWS, max(terms)))
        broker.send(topic, itertools.islice(messages, FIRST_ROWS))
        watches, processes = [_Watch(runs.new_store(bench.folder)) for _ in terms], []
        for count, watch in zip(terms, watches, strict=True):
            command = runs.run_command(broker.url(topic), watch.store, count, "--workers", 1)
            processes.append(stack.enter_context(Process(command, bench.folder)))
        while not all(
            (found := each.figures()) and found["seconds"] >= SECONDS * bench.scale for each in watches
        ):
            broker.send(topic, itertools.islice(messages, MESSAGES_A_SECOND))
            for process, watch in zip(processes, watches, strict=True):
                if process.poll() is not None:
                    raise RuntimeError(f"ogam run failed:\n{process.output}")
                watch.look()
            time.sleep(1)
    return {"cases": [{"terms": count, **each.figures()} for count, each in zip(terms, watches, strict=True)]}


def section(found: Figures) -> Section:
    hourly = [3600 * case["bytes"] / case["seconds"] for case in found["cases"]]
    lines = [
        [
            case["terms"],
            megabytes(case["bytes"] / case["checkpoints"]),
            f"{case['seconds'] / case['checkpoints']:.0f} s",
            megabytes(rate),
        ]
        for case, rate in zip(found["cases"], hourly, strict=True)
    ]
    most = max(hourly)
    return Section(
        "A slow topic",
        [
            prose(f"""About {MESSAGES_A_SECOND} messages a second. The bytes are those of the files written
                over whole intervals, in {SECONDS} s or more."""),
            table(["Terms", "Checkpoint", "Every", "An hour"], lines),
        ],
        [Target("Written an hour on a slow topic", megabytes(most), "under 1 GB", most < HOURLY_BYTES)],
    )
