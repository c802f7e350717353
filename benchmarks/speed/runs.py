"""The `ogam` command, watched from outside."""

import itertools
import os
import subprocess
import threading
import time
import uuid
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path

import psutil

import pipeline
from benchmarks.processes import OGAM, Cluster
from benchmarks.speed import data
from benchmarks.speed.bench import Figures, times
from benchmarks.speed.timing import peak_bytes
from ogam_core.errors import InputError
from pipeline.store import read_status

# Seldom enough to take no noticeable share of a core from the run.
SAMPLE_SECONDS = 0.1
SAMPLES_PER_SEARCH = 10  # for child processes, which reads the whole process table
# A run waits for ever for a broker that has stopped answering, and the benchmark must not.
LONGEST_RUN_SECONDS = 600
# Of runs on both cores, whose ratios are small beside the machine's changes of speed.
ROUNDS = 7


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


def store_figures(store: Path, rows: int, terms: int, levels: int = 0) -> Figures:
    """Its accuracy and size. A time counts only if the store holds every row."""
    status = read_status(str(store))
    if status["rows"] != rows:
        raise RuntimeError(f"{store} holds {status['rows']:,} rows, not {rows:,}.")
    accuracy = data.model_accuracy(pipeline.load(str(store)), terms, levels)
    return {"blocks": status["blocks"], "checkpoint_bytes": status["checkpoints"][-1]["bytes"], **accuracy}


def timed_run(
    folder: Path, source: object, rows: int, terms: int, *flags: object, levels: int = 0
) -> Figures:
    """`seconds` is from the run's first log line, when its workers are up, to its last checkpoint."""
    store, peaks = new_store(folder), dict[int, int]()
    command = run_command(source, store, terms, *flags, levels=levels)
    start = time.perf_counter()
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        threading.Thread(target=_note_peaks, args=(process, peaks), daemon=True).start()
        limit = threading.Timer(LONGEST_RUN_SECONDS, process.kill)
        limit.start()
        try:
            lines = [(time.perf_counter(), line) for line in process.stderr]
        except BaseException:
            process.terminate()
            raise
        finally:
            limit.cancel()
    whole = time.perf_counter() - start
    if process.returncode:
        raise RuntimeError("ogam run failed:\n" + "".join(line for _, line in lines))
    begun, ended = (next(at for at, line in lines if word in line) for word in ("Starting", "Finished"))
    return {
        "seconds": ended - begun,
        "whole_seconds": whole,
        "peak_bytes": sum(peaks.values()),
        "store_bytes": sum(os.path.getsize(file) for file in store.rglob("*") if file.is_file()),
        **store_figures(store, rows, terms, levels),
    }


def in_turns(contenders: Mapping[str, Callable[[], Figures]]) -> dict[str, Figures]:
    """Each one's median run, and all its times. They take turns, so that a slow spell falls on all."""
    found = [{name: run() for name, run in contenders.items()} for _ in range(ROUNDS)]
    return {
        name: sorted((each[name] for each in found), key=lambda run: run["seconds"])[ROUNDS // 2]
        | {"every": [each[name]["seconds"] for each in found]}
        for name in contenders
    }


def spread(run: Figures, baseline: Figures) -> str:
    """The lowest and highest speed over the baseline's, within a round."""
    ratios = [theirs / ours for ours, theirs in zip(run["every"], baseline["every"], strict=True)]
    return f"{times(min(ratios))} to {times(max(ratios))}"


def roles(coordinator: subprocess.Popen, cluster: Cluster) -> dict[str, list[psutil.Process]]:
    found = {"coordinator": [coordinator], "scheduler": [cluster.scheduler], "workers": cluster.workers}
    return {role: [psutil.Process(each.pid) for each in processes] for role, processes in found.items()}


def processor_seconds(command: list[str], cluster: Cluster) -> dict[str, float]:
    """What each role used between a resumed run's first log line and its last."""
    marks = []
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        members = roles(process, cluster)
        for line in process.stderr:
            if "Resuming" in line or "Finished" in line:
                marks.append({role: sum(sum(p.cpu_times()[:2]) for p in members[role]) for role in members})
    if process.returncode:
        raise RuntimeError(f"ogam run failed: {line}")
    return {role: marks[1][role] - marks[0][role] for role in members}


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
