"""Kill parts of a running pipeline at random, and check that every row is in the model exactly once.

A real broker, a Dask scheduler, two workers and the coordinator run as separate processes while rows keep
arriving. The seed fixes the rows, the victims and the pauses; where in its work each victim dies is up to
the machine.
"""

import argparse
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.processes import OGAM, PATIENCE, Cluster, LocalBroker, Process, ogam
from benchmarks.streams import MODEL, distance, messages, rows_in, simulate
from pipeline.store import read_status

# How often each is chosen. The broker is shut down in good order, as it does not outlive SIGKILL whole.
VICTIMS = {"coordinator": 50, "worker": 28, "all workers": 10, "scheduler": 7, "broker": 5}
ROWS_PER_KILL = 6000
BAD_PER_KILL = 3
LIMIT = 0.01
# Small blocks and ceaseless commits, so that a kill often lands inside one.
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)


class Pipeline:
    def __init__(self, folder: Path, broker: LocalBroker, cluster: Cluster, chance: random.Random) -> None:
        self.folder, self.broker, self.cluster, self.chance = folder, broker, cluster, chance
        self.store, self.topic = folder / "chaos.zarr", broker.topic(4)
        self.command = ("run", broker.url(self.topic), *MODEL, "--scheduler", cluster.address)
        self.start_coordinator()

    def start_coordinator(self) -> None:
        fetch = self.chance.choice(["coordinator", "workers"])
        self.coordinator = Process(
            [*OGAM, *self.command, "--store", self.store, "--fetch", fetch, *BRISK], self.folder
        )

    def await_rows(self, count: int) -> None:
        """Fails if the coordinator ends by itself or stops making progress."""
        self.coordinator.until(lambda: rows_in(self.store) >= count, f"{count:,} rows")

    def kill(self, victim: str) -> None:
        """Kill it, and start another in its place."""
        cluster = self.cluster
        if victim == "coordinator":
            self.coordinator.end()
            self.start_coordinator()
        elif victim == "scheduler":
            cluster.scheduler.end()
            cluster.start_scheduler()
            cluster.scheduler.says("listens")
        elif victim == "broker":
            self.broker.stop()
            time.sleep(self.chance.uniform(0, 3))
            self.broker.start()
        else:
            for worker in self.chance.sample(cluster.workers, 1 if victim == "worker" else 2):
                worker.end()
                cluster.workers.remove(worker)
                cluster.add_worker()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100, help="SIGKILLs; the broker's restarts come on top")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    chance, started = random.Random(arguments.seed), time.monotonic()
    kills: Counter[str] = Counter()
    sent = bad = in_flight = 0

    with tempfile.TemporaryDirectory() as name, LocalBroker(name) as broker, Cluster(name) as cluster:
        folder = Path(name)
        run = Pipeline(folder, broker, cluster.ready(), chance)
        try:
            while kills.total() - kills["broker"] < arguments.kills:
                values = messages(simulate(ROWS_PER_KILL, [arguments.seed, kills.total()]))
                broker.send(run.topic, [None, *[b"{"] * BAD_PER_KILL, *values])
                # The last victim is replaced and the backlog is gone once some of these rows are in.
                run.await_rows(sent + 1)
                sent, bad = sent + ROWS_PER_KILL, bad + BAD_PER_KILL
                time.sleep(chance.uniform(0, 0.15))
                (victim,) = chance.choices(list(VICTIMS), list(VICTIMS.values()))
                rows = rows_in(run.store)
                run.kill(victim)
                kills[victim] += 1
                in_flight += rows < sent
                print(f"{kills.total():4} {victim:12} at {rows:,} of {sent:,} rows", file=sys.stderr)
            run.await_rows(sent)
            run.coordinator.terminate()
            run.coordinator.wait(PATIENCE)
        finally:
            run.coordinator.end()

        # Reading on to the end shows any row that would still be counted a second time.
        for store in (run.store, folder / "calm.zarr"):
            done = ogam(*run.command, "--store", store, "--until-end")
            if done.returncode:
                sys.exit(done.stderr)
        status, rms = read_status(str(run.store)), distance(run.store, folder / "calm.zarr")

    print(f"seed {arguments.seed}, {time.monotonic() - started:.0f} s")
    print(
        f"faults    {kills.total()}: " + ", ".join(f"{name} {count}" for name, count in kills.most_common())
    )
    print(f"          {in_flight} of them with rows not yet in a checkpoint")
    print(f"rows      {status['rows']:,} of {sent:,} produced")
    print(f"rejected  {status['rejected']:,} of {bad:,} bad messages")
    print(f"curves    {rms:.5f} rms from an uninterrupted run's (limit {LIMIT})")
    passed = (status["rows"], status["rejected"]) == (sent, bad) and rms < LIMIT
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
