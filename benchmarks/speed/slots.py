"""A simulation of a large cluster: all is real but the work on rows, for which a task sleeps.

The coordinator, the scheduler and the workers plan, send, add, smooth, solve and commit as in any run, and
the tables have their real size. A block holds a few rows, and counts the rest as rows of no weight.
"""

import threading
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.processes import Cluster
from benchmarks.reproduce.page import prose
from benchmarks.simulation import Frame
from benchmarks.speed import data, runs
from benchmarks.speed.bench import Bench, Figures, Section, duration, speed_target, times
from benchmarks.speed.timing import best_of, on_one_core
from ogam_core.data.columns import Kind
from ogam_core.fitting.memory import machine_budget
from ogam_core.tables.bin_tables import Tables
from ogam_core.tables.tabulation import Plan, Tabulation
from pipeline.decoding.chunks import Decoded, Record
from pipeline.process.figures import RunFigures
from pipeline.process.stopping import Stop
from pipeline.run import assembly
from pipeline.run.inputs import OpenInput, open_files
from pipeline.run.options import RunOptions
from pipeline.run.resuming import rules_of
from pipeline.run.sizes import IN_FLIGHT
from pipeline.sources.base import Batch, Position, Split
from pipeline.sources.files.options import FileOptions
from pipeline.store import Store
from pipeline.workers import tasks
from pipeline.workers.base import Task
from pipeline.workers.cluster import DaskWorkers

TERMS = 8
PROCESSES, THREADS = 2, 16
WANTED = 24
FIRST_ROWS, ROWS = 4_000_000, 8_000_000_000
# One slot gets this share of the rows, since all would take it most of an hour.
LONE_SHARE = 1 / 250
REAL_ROWS = 10_000


@dataclass(frozen=True)
class _Drawn:
    """A chunk of rows that are all usable."""

    frame: Frame

    def __len__(self) -> int:
        return len(self.frame["y"])

    def decode(self, columns: Mapping[str, Kind], schema: object = None) -> Decoded:
        return Decoded({name: self.frame[name] for name in columns}, {})

    def records(self, indices: Sequence[int]) -> list[Record]:
        return []


@dataclass(frozen=True)
class _RowGroup(Split):
    seed: int
    is_first: bool  # of its block

    def __len__(self) -> int:
        return data.PIECE_ROWS

    def chunks(self) -> Generator[_Drawn, None, None]:
        yield _Drawn(data.draw(REAL_ROWS, TERMS, self.seed))


class _RowGroups:
    def __init__(self, count: int, position: Position) -> None:
        self._seeds, self._position = range(FIRST_ROWS, FIRST_ROWS + count), position

    def read(self, rows: int) -> Batch | None:
        taken = self._seeds[: max(rows // data.PIECE_ROWS, 1)]
        self._seeds = self._seeds[len(taken) :]
        groups = [_RowGroup(seed, seed == taken[0]) for seed in taken]
        return Batch(groups, lambda receipts: self._position) if groups else None

    def committed(self, position: Position) -> None: ...

    def close(self) -> None: ...


# A worker makes one set of tables for each plan: making them is part of the work that it sleeps through.
_made: dict[float, Tables] = {}
_making = threading.Lock()


def sleep_through(row_seconds: float, share: tasks.Share, request: tasks.Request) -> tasks.Result:
    """In place of `tasks.tabulate`, whose measured time includes making the tables."""
    due = time.monotonic() + row_seconds * len(share)
    result = tasks.tabulate(tasks.Share(share.splits[:1] * share.splits[0].is_first), request)
    tables = result.tables or _empty_tables(request.plan)
    time.sleep(max(due - time.monotonic(), 0))
    return replace(result, tables=replace(tables, rows=len(share)))


def _empty_tables(plan: Plan) -> Tables:
    with _making:
        if (key := plan.curves.intercept) not in _made:
            _made[key] = Tabulation(plan).tables()
        if len(_made) > 2 * IN_FLIGHT:
            del _made[next(iter(_made))]
        return _made[key]


class _SleepingWorkers(DaskWorkers):
    row_seconds = 0.0

    def submit(self, function: Callable[..., Any], *arguments: Any, **options: Any) -> Task:
        if function is tasks.tabulate:
            function, arguments = sleep_through, (self.row_seconds, *arguments)
        return super().submit(function, *arguments, **options)


def measure(bench: Bench) -> Figures:
    file = data.write_parquet(bench.folder / "first.parquet", FIRST_ROWS, TERMS)
    row_seconds = on_one_core(_row_seconds, file, _begun(file))
    groups = max(bench.rows(ROWS) // data.PIECE_ROWS, 1)
    return {
        "row_seconds": row_seconds,
        "one": on_one_core(_simulated, _begun(file), max(round(groups * LONE_SHARE), 1), 1, 1, row_seconds),
        "many": on_one_core(_simulated, _begun(file), groups, PROCESSES, THREADS, row_seconds),
    }


def _begun(file: Path) -> Path:
    """A store of real rows. The few that follow would not settle a new model as all of them would."""
    store, model = runs.new_store(file.parent), {"formula": data.formula(TERMS), "family": "binomial"}
    assembly.run(RunOptions([str(file)], str(store), model), Stop())
    return store


def _row_seconds(file: Path, store: Path) -> float:
    """Of a real task, which reads, decodes and tabulates."""
    state = replace(Store.open(str(store)).checkpoint, position={})
    request = tasks.Request(state.learner.spec, rules_of(state), state.learner.plan(), 0)
    with closing(open_files([str(file)], state, FileOptions())) as source:
        share = tasks.Share(source.read(FIRST_ROWS).splits)
        return best_of(lambda: tasks.tabulate(share, request))[0] / len(share)


def _simulated(path: Path, groups: int, processes: int, threads: int, row_seconds: float) -> Figures:
    store, rows = Store.open(str(path)), groups * data.PIECE_ROWS
    first, options = store.checkpoint, RunOptions(["simulated"], str(path), {})
    opened = OpenInput(_RowGroups(groups, first.position), first, lambda position: None)
    with Cluster(path.parent, 0) as cluster:
        for _ in range(processes):
            cluster.add_worker({"OGAM_THREADS": str(threads), "PYTHONPATH": str(Path(__file__).parents[2])})
        address, figures, start = cluster.ready().address, RunFigures(first.learner), time.perf_counter()
        with closing(_SleepingWorkers.join(address, None, figures)) as workers:
            workers.row_seconds, slots = row_seconds, len(workers.places())
            store.claim()
            assembly.learn(options, store, opened, workers, machine_budget(), None, figures, Stop())
        seconds = time.perf_counter() - start
    return {
        "slots": slots,
        "rows": rows,
        "seconds": seconds,
        **runs.store_figures(path, FIRST_ROWS + rows, TERMS),
    }


def section(found: Figures) -> Section:
    one, many = found["one"], found["many"]
    # A longer input would bring one slot nearer to doing nothing but sleep, so it is given that rate.
    speed = many["rows"] * found["row_seconds"] / many["seconds"]
    return Section(
        "Many workers, simulated",
        [
            prose(f"""**A simulation:** scheduler, workers, tables and commits are real, but each task sleeps
                for its rows' measured {1e9 * found["row_seconds"]:.0f} ns. {many["slots"]} slots take
                {many["rows"] / 1e9:.3g} billion rows of {TERMS} terms in {duration(many["seconds"])},
                {times(speed)} as fast as one that loses no time between tasks. A real slot took
                {1e9 * one["seconds"] / one["rows"]:.0f} ns a row on a short input.""")
        ],
        [speed_target(f"{many['slots']} simulated slots, against one", speed, WANTED)],
    )
