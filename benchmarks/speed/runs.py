"""The `ogam` command, watched from outside."""

import itertools
import os
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

import pipeline
from benchmarks.processes import OGAM, Cluster
from benchmarks.speed import data
from benchmarks.speed.bench import Figures, Target, count, duration, rate, times
from benchmarks.speed.timing import peak_bytes
from ogam_core.errors import InputError
from pipeline.store import read_status

# Seldom enough to take no noticeable share of a core from the run.
SAMPLE_SECONDS = 0.1
SAMPLES_PER_SEARCH = 10  # for child processes, which reads the whole process table
# A run waits for ever for a broker that has stopped answering, and the benchmark must not.
LONGEST_RUN_SECONDS = 600
# Of runs on both cores, whose ratios are small beside the machine's changes of speed.
ROUNDS = 3


def new_store(folder: Path) -> Path:
    return folder / f"{uuid.uuid4().hex[:8]}.zarr"


def run_command(source: object, store: Path, terms: int, *flags: object, levels: int = 0) -> list[str]:
    model = ("--formula", data.formula(terms, levels), "--family", "binomial")
    return list(map(str, (*OGAM, "run", source, "--store", store, *model, *flags)))


def rows_in(store: Path) -> int:
    try:
        return read_status(str(store))["rows"]
    except InputError:  # no checkpoint yet
        return 0


def store_figures(store: Path, rows: int, terms: int, levels: int = 0, with_accuracy: bool = True) -> Figures:
    """Its accuracy and size. A time counts only if the store holds every row."""
    status = read_status(str(store))
    if status["rows"] != rows:
        raise RuntimeError(f"{store} holds {status['rows']:,} rows, not {rows:,}.")
    accuracy = data.model_accuracy(pipeline.load(str(store)), terms, levels) if with_accuracy else {}
    return {"blocks": status["blocks"], "checkpoint_bytes": status["checkpoints"][-1]["bytes"], **accuracy}


def timed_run(
    folder: Path,
    source: object,
    rows: int,
    terms: int,
    *flags: object,
    levels: int = 0,
    with_accuracy: bool = True,
) -> Figures:
    """The whole command, into a new store."""
    store, peaks = new_store(folder), dict[int, int]()
    command = run_command(source, store, terms, *flags, levels=levels)
    start = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        threading.Thread(target=_note_peaks, args=(process, peaks), daemon=True).start()
        limit = threading.Timer(LONGEST_RUN_SECONDS, process.kill)
        limit.start()
        try:
            said = process.stderr.read()
        except BaseException:
            process.terminate()
            raise
        finally:
            limit.cancel()
    seconds = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError(f"ogam run failed:\n{said}")
    return {
        "seconds": seconds,
        "peak_bytes": sum(peaks.values()),
        "store_bytes": sum(os.path.getsize(file) for file in store.rglob("*") if file.is_file()),
        **store_figures(store, rows, terms, levels, with_accuracy),
    }


def in_turns(contenders: Mapping[str, Callable[[], Figures]]) -> dict[str, Figures]:
    """Each one's median run, and all its times. They take turns, so that a slow spell falls on all."""
    found = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    return {
        name: sorted((each[name] for each in found), key=lambda run: run["seconds"])[ROUNDS // 2]
        | {"every": [each[name]["seconds"] for each in found]}
        for name in contenders
    }


def speed_cells(found: Figures) -> list[str]:
    """The rows, the times of the baseline and the run, its rate, and their ratio with its range."""
    run, baseline = found["ogam"], found["baseline"]
    return [
        count(found["rows"]),
        duration(baseline["seconds"]),
        duration(run["seconds"]),
        rate(found["rows"], run["seconds"]),
        f"{times(speed(found))} ({spread(run, baseline)})",
    ]


def spread(run: Figures, baseline: Figures) -> str:
    ratios = [theirs / ours for ours, theirs in zip(run["every"], baseline["every"], strict=True)]
    return f"{min(ratios):.2f} to {max(ratios):.2f}"


def speed(found: Figures) -> float:
    return found["baseline"]["seconds"] / found["ogam"]["seconds"]


def roles(coordinator: subprocess.Popen, cluster: Cluster) -> dict[str, list[psutil.Process]]:
    found = {"coordinator": [coordinator], "scheduler": [cluster.scheduler], "workers": cluster.workers}
    return {role: [psutil.Process(each.pid) for each in processes] for role, processes in found.items()}


def processor_seconds(
    folder: Path, inputs: Sequence[tuple[object, int]], terms: int, *flags: object
) -> list[Figures]:
    """What each role uses for the whole command on each source, of so many rows, if workers read it."""
    found = []
    with Cluster(folder) as cluster:
        nodes = {"scheduler": [cluster.ready().scheduler], "workers": cluster.workers}

        def used() -> dict[str, float]:
            # Only a child that has ended counts among the children.
            return {"coordinator": sum(os.times()[2:4])} | {
                role: sum(sum(psutil.Process(each.pid).cpu_times()[:2]) for each in processes)
                for role, processes in nodes.items()
            }

        # The first is run twice, since the nodes import much during their first run.
        for source, rows in (inputs[0], *inputs):
            joined, before = ("--scheduler", cluster.address, "--fetch", "workers", *flags), used()
            command = run_command(source, store := new_store(folder), terms, *joined)
            done = subprocess.run(command, capture_output=True, text=True, timeout=LONGEST_RUN_SECONDS)
            if done.returncode:
                raise RuntimeError(f"ogam run failed:\n{done.stderr}")
            seconds = {role: now - before[role] for role, now in used().items()}
            found.append({"rows": rows, "seconds": seconds, **store_figures(store, rows, terms)})
    return found[1:]


def serial_share(found: Sequence[Figures], what: str, most: float) -> tuple[str, Target]:
    """A sentence on the coordinator's and the scheduler's part in the work that more rows add."""
    few, many = found
    added = {role: many["seconds"][role] - seconds for role, seconds in few["seconds"].items()}
    total = sum(added.values())
    share = 1 - added["workers"] / total
    text = f"""On a cluster, going from {count(few["rows"])} to {count(many["rows"])} adds {duration(total)}
        of processor time, {share:.1%} of it serial."""
    return text, Target(f"Serial share, {what}", f"{share:.1%}", f"at most {most:.0%}", share <= most)


def _note_peaks(process: subprocess.Popen, peaks: dict[int, int]) -> None:
    family = [process.pid]
    for turn in itertools.count():
        if process.returncode is not None:
            return
        with suppress(psutil.Error):
            if turn % SAMPLES_PER_SEARCH == 0:
                family = [process.pid, *(child.pid for child in psutil.Process(process.pid).children(True))]
            for pid in family:
                peaks[pid] = max(peak_bytes(pid), peaks.get(pid, 0))
        time.sleep(SAMPLE_SECONDS)
