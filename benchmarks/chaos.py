"""Kill parts of a running pipeline at random, and check that every row is in the model exactly once.

A real broker, a Dask scheduler, two workers and the coordinator run as separate processes while rows keep
arriving. The seed fixes the rows, the victims and the pauses; where in its work each victim dies is up to
the machine. Among the rows are wild values, junk levels and bursts of bad messages. When a burst stops the
run, it is passed as the operations page says. The clean run learns the good rows alone, undisturbed.
"""

import argparse
import json
import random
import sys
import tempfile
import time
import uuid
from collections import Counter
from pathlib import Path

from benchmarks.processes import OGAM, PATIENCE, Cluster, LocalBroker, Process, ogam
from benchmarks.streams import FORMULA, distance, lines, rows_in, simulate
from pipeline.store import read_status

# How often each is chosen. The broker is shut down in good order, as it does not outlive SIGKILL whole.
VICTIMS = {"coordinator": 50, "worker": 28, "all workers": 10, "scheduler": 7, "broker": 5}
ROWS_PER_KILL, PARTITIONS = 6000, 4
JUNK_PER_KILL = 50
# A short burst comes before each kill. Before every so many comes a long one, which stops the run.
SHORT_BURST, LONG_BURST, LONG_EVERY = 200, 3000, 10
WILD = ((2147483647, 1), (99999, 1), (1e25, 1), (3, 1e20))  # a response and its weight
MODEL = ("--formula", f"{FORMULA} + C(shop)", "--family", "poisson", "--weights", "w")
LIMIT = 0.01
# Small blocks and ceaseless commits, so that a kill often lands inside one.
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)


def good_rows(count: int, seed: list[int]) -> list[bytes]:
    columns = simulate(count, seed)
    columns["shop"] = (1e6 * columns["x1"]).astype(int) % 3
    return lines(columns, b'{"y": %d, "x1": %r, "x2": %r, "w": 1, "shop": "s%d"}')


def spoiled(good: list[bytes], turn: int, chance: random.Random) -> tuple[list[bytes | None], int]:
    """These messages among junk and bad ones, and the number of those that must be rejected."""

    def message(y: float, weight: float, shop: str) -> bytes:
        return json.dumps(
            {"y": y, "x1": chance.random(), "x2": chance.random(), "w": weight, "shop": shop}
        ).encode()

    junk = [
        message(chance.randrange(12), 1, str(uuid.UUID(int=chance.getrandbits(128))))
        for _ in range(JUNK_PER_KILL)
    ]
    wild = [message(3, 1, "x" * 20_000), *(message(y, weight, "s0") for y, weight in WILD)]
    mixed = [*good, *junk, *wild]
    chance.shuffle(mixed)
    burst = chance.choices([b"{", b'{"y": "?"}'], k=LONG_BURST if turn % LONG_EVERY == 2 else SHORT_BURST)
    # A good row comes last in each partition, so that every message is counted once the rows are.
    return [None, *burst, *mixed, *good_rows(PARTITIONS, [turn])], len(burst) + len(wild)


class Pipeline:
    def __init__(self, folder: Path, broker: LocalBroker, cluster: Cluster, chance: random.Random) -> None:
        self.folder, self.broker, self.cluster, self.chance = folder, broker, cluster, chance
        self.store, self.topic = folder / "chaos.zarr", broker.topic(PARTITIONS)
        self.command = ("run", broker.url(self.topic), *MODEL, "--scheduler", cluster.address)
        self.skips = 0
        self.start_coordinator()

    def start_coordinator(self) -> None:
        fetch = self.chance.choice(["coordinator", "workers"])
        self.coordinator = Process(
            [*OGAM, *self.command, "--store", self.store, "--fetch", fetch, *BRISK], self.folder
        )

    def await_rows(self, count: int) -> None:
        """Fails if the coordinator stops making progress, or ends for anything but a burst."""
        while rows_in(self.store) < count:
            self.coordinator.until(
                lambda: rows_in(self.store) >= count or self._is_stuck(), f"{count:,} rows"
            )
            if self._is_stuck():
                ogam("skip", self.store, check=True)
                self.skips += 1
                self.start_coordinator()

    def _is_stuck(self) -> bool:
        return self.coordinator.poll() == 2 and "`ogam skip" in self.coordinator.output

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
        folder, clean = Path(name), Path(name, "clean.jsonl")
        run = Pipeline(folder, broker, cluster.ready(), chance)
        try:
            while kills.total() - kills["broker"] < arguments.kills:
                good = good_rows(ROWS_PER_KILL, [arguments.seed, kills.total()])
                values, rejects = spoiled(good, kills.total(), chance)
                broker.send(run.topic, values)
                with clean.open("ab") as file:
                    file.writelines(each + b"\n" for each in [*good, *values[-PARTITIONS:]])
                # The last victim is replaced and the backlog is gone once some of these rows are in.
                run.await_rows(sent + 1)
                sent, bad = sent + len(values) - 1 - rejects, bad + rejects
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
        calm = ("run", clean, *MODEL, "--store", folder / "calm.zarr")
        for command in ((*run.command, "--store", run.store, "--until-end"), calm):
            if (done := ogam(*command)).returncode:
                sys.exit(done.stderr)
        status, rms = read_status(str(run.store)), distance(run.store, folder / "calm.zarr")

    print(f"seed {arguments.seed}, {time.monotonic() - started:.0f} s")
    print(
        f"faults    {kills.total()}: " + ", ".join(f"{name} {count}" for name, count in kills.most_common())
    )
    print(f"          {in_flight} of them with rows not yet in a checkpoint")
    print(f"bursts    {run.skips} stopped the run, and were passed by `ogam skip`")
    print(f"rows      {status['rows']:,} of {sent:,}, {kills.total() * JUNK_PER_KILL:,} with junk levels")
    print(f"rejected  {status['rejected']:,} of {bad:,} bad or wild messages")
    print(f"curves    {rms:.5f} rms from a clean run's (limit {LIMIT})")
    passed = (status["rows"], status["rejected"]) == (sent, bad) and rms < LIMIT
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
