"""Kill parts of a running pipeline at random, and check that every row is in the model exactly once.

A broker, a Dask scheduler, two workers, the coordinator and a scorer run as separate processes while rows
keep arriving. The seed fixes the rows, the victims and the pauses; where in its work each victim dies is up
to the machine. Among the rows are wild values, junk levels and bursts of bad messages. When a burst stops the
run, it is passed as the operations page says. Every message must also be scored exactly once.

The curves are compared with those of a clean run, which learns the good rows alone. With --time, the shops'
levels wander, and the next hour's forecasts are compared with those of an unbroken run on the same topic.
"""

import argparse
import json
import random
import sys
import tempfile
import time
import uuid
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import pipeline
from benchmarks.processes import OGAM, PATIENCE, Cluster, LocalBroker, Process, ogam
from benchmarks.streams import FORMULA, distance, lines, rows_in, simulate
from pipeline.store import read_status
from tests.servers.kafka import ApacheKafka

# How often each is chosen.
VICTIMS = {"coordinator": 42, "worker": 20, "all workers": 8, "scheduler": 6, "scorer": 12, "broker": 12}
ROWS_PER_KILL, PARTITIONS = 6000, 4
JUNK_PER_KILL = 50
# A short burst comes before each kill. Before every so many comes a long one, which stops the run.
SHORT_BURST, LONG_BURST, LONG_EVERY = 200, 3000, 10
WILD = ((2147483647, 1), (99999, 1), (1e25, 1), (3, 1e20))  # a response and its weight
MODEL = ("--formula", f"{FORMULA} + C(shop)", "--family", "poisson", "--weights", "w")
CLOCK = ("--time", "t", "--step", "1h", "--series", "shop")
HOUR, HOURS_PER_KILL, FIRST_HOUR = 3600, 6, 480_000
# The rms differences that are allowed between the curves, and between the forecasts' logarithms.
LIMIT, FORECAST_LIMIT = 0.01, 0.03
# Small blocks and ceaseless commits, so that a kill often lands inside one.
BRISK = ("--block-rows", 1000, "--block-seconds", 0.2, "--checkpoint-seconds", 0)


def times_in(turn: int, shares: np.ndarray) -> np.ndarray:
    """The seconds since 1970 at these shares of the hours that belong to one kill."""
    return (HOUR * (FIRST_HOUR + HOURS_PER_KILL * (turn + shares))).astype(int)


def good_rows(turn: int, seed: int, wanders: bool) -> list[bytes]:
    """One turn's rows, in order of time. If it `wanders`, each shop's level goes up and down."""
    columns, random = simulate(ROWS_PER_KILL, [seed, turn]), np.random.default_rng([turn, seed, 1])
    shop, times = (
        (1e6 * columns["x1"]).astype(int) % 3,
        times_in(turn, np.arange(ROWS_PER_KILL) / ROWS_PER_KILL),
    )
    if wanders:  # a Poisson count that is thinned at random is a Poisson count with a lower mean
        columns["y"] = random.binomial(columns["y"], 0.65 + 0.3 * np.sin(times / (12 * HOUR) + 2 * shop))
    pattern = b'{"y": %d, "x1": %r, "x2": %r, "w": 1, "shop": "s%d", "t": %d}'
    return lines(columns | {"shop": shop, "t": times}, pattern)


def spoiled(good: list[bytes], turn: int, chance: random.Random) -> tuple[list[bytes | None], int]:
    """These messages among junk and bad ones, and the number of those that must be rejected."""

    def message(y: float, weight: float, shop: str) -> tuple[int, bytes]:
        """Its place among the good rows, and its text."""
        place = chance.randrange(len(good) - PARTITIONS)
        row = {"y": y, "x1": chance.random(), "x2": chance.random(), "w": weight, "shop": shop}
        return place, json.dumps(row | {"t": json.loads(good[place])["t"]}).encode()

    junk = [
        message(chance.randrange(12), 1, str(uuid.UUID(int=chance.getrandbits(128))))
        for _ in range(JUNK_PER_KILL)
    ]
    wild = [message(3, 1, "x" * 20_000), *(message(y, weight, "s0") for y, weight in WILD)]
    # A good row comes last in each partition, so that every message is counted once the rows are.
    mixed = [text for _, text in sorted([*enumerate(good), *junk, *wild])]
    burst = chance.choices([b"{", b'{"y": "?"}'], k=LONG_BURST if turn % LONG_EVERY == 2 else SHORT_BURST)
    return [None, *burst, *mixed], len(burst) + len(wild)


class Pipeline:
    def __init__(
        self,
        broker: LocalBroker | ApacheKafka,
        cluster: Cluster,
        chance: random.Random,
        model: tuple[str, ...],
    ) -> None:
        self.folder, self.broker, self.cluster, self.chance = cluster.folder, broker, cluster, chance
        self.store = self.folder / "chaos.zarr"
        self.topic, self.scores = broker.topic(PARTITIONS), broker.topic(PARTITIONS)
        self.command = ("run", broker.url(self.topic), *model, "--scheduler", cluster.address)
        self.scoring = ("score", self.store, broker.url(self.topic), "--to", broker.url(self.scores))
        self.scorer: Process | None = None  # until the store has a model
        self.skips = 0
        self.start_coordinator()

    def start_scorer(self) -> None:
        self.scorer = Process([*OGAM, *self.scoring], self.folder)

    def stop(self) -> None:
        """Stop the coordinator and the scorer in good order."""
        for process in filter(None, (self.coordinator, self.scorer)):
            process.terminate()
            process.wait(PATIENCE)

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
        cluster, broker = self.cluster, self.broker
        assert self.scorer
        assert self.scorer.poll() is None, self.scorer.output
        if victim == "scorer":
            self.scorer.end()
            self.start_scorer()
        elif victim == "coordinator":
            self.coordinator.end()
            self.start_coordinator()
        elif victim == "scheduler":
            cluster.scheduler.end()
            cluster.start_scheduler()
            cluster.scheduler.says("listens")
        elif victim == "broker" and isinstance(broker, ApacheKafka):
            node = self.chance.choice(list(broker.leaders(self.topic).values()))
            broker.kill(node)
            time.sleep(self.chance.uniform(0, 8))  # which may or may not be long enough for an election
            broker.start(node)
        elif victim == "broker":
            broker.stop()  # in good order, since noida-db loses messages to SIGKILL
            time.sleep(self.chance.uniform(0, 3))
            broker.start()
        else:
            for worker in self.chance.sample(cluster.workers, 1 if victim == "worker" else 2):
                worker.end()
                cluster.workers.remove(worker)
                cluster.add_worker()


def forecast_distance(one: Path, other: Path, turn: int) -> float:
    """The rms difference between the logarithms of two stores' forecasts, for the first hour of `turn`."""
    rows = simulate(300) | {"shop": ["s0", "s1", "s2"] * 100, "t": times_in(turn, np.zeros(300))}
    first, second = (pipeline.load(str(store)).predict(rows) for store in (one, other))
    return float(np.sqrt(np.mean(np.log(first / second) ** 2)))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--broker", choices=["noida", "apache"], default="noida", help="apache has three nodes"
    )
    parser.add_argument("--time", action="store_true", help="give the model a time, a step and a series")
    arguments = parser.parse_args()
    chance, started = random.Random(arguments.seed), time.monotonic()
    kills: Counter[str] = Counter()
    sent = bad = in_flight = keys = 0

    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(
            ApacheKafka(folder, 3) if arguments.broker == "apache" else LocalBroker(folder)
        )
        cluster, clean, calm = (
            stack.enter_context(Cluster(folder)),
            folder / "clean.jsonl",
            folder / "calm.zarr",
        )
        run = Pipeline(broker, cluster.ready(), chance, MODEL + CLOCK * arguments.time)
        stack.callback(lambda: [each.end() for each in (run.coordinator, run.scorer) if each])
        for turn in range(arguments.kills):
            good = good_rows(turn, arguments.seed, arguments.time)
            values, rejects = spoiled(good, turn, chance)
            # A producer sends one partition's batch before another's, so a long send arrives out of order.
            size = ROWS_PER_KILL // HOURS_PER_KILL if arguments.time else len(values)
            for first in range(0, len(values), size):
                broker.send(run.topic, values[first : first + size], first_key=keys + first)
            keys += len(values)
            with clean.open("ab") as file:
                file.writelines(each + b"\n" for each in good)
            # The last victim is replaced and the backlog is gone once some of these rows are in.
            run.await_rows(sent + 1)
            if not run.scorer:
                run.start_scorer()
            sent, bad = sent + len(values) - 1 - rejects, bad + rejects
            time.sleep(chance.uniform(0, 0.15))
            (victim,) = chance.choices(list(VICTIMS), list(VICTIMS.values()))
            rows = rows_in(run.store)
            run.kill(victim)
            kills[victim] += 1
            in_flight += rows < sent
            print(f"{turn + 1:4} {victim:12} at {rows:,} of {sent:,} rows", file=sys.stderr)
        run.await_rows(sent)
        run.stop()

        unbroken = (*run.command, *BRISK[:2], "--until-end", "--keep-going")
        reference = (*(unbroken if arguments.time else ("run", clean, *MODEL)), "--store", calm)
        # Reading on to the end shows any message that would still be counted or scored a second time.
        endings = [(*each, "--until-end") for each in ((*run.command, "--store", run.store), run.scoring)]
        for command in (*endings, reference):
            if (done := ogam(*command)).returncode:
                sys.exit(done.stderr)
        status, rms, scored = (
            read_status(str(run.store)),
            distance(run.store, calm),
            broker.committed_keys(run.scores),
        )
        forecasts = forecast_distance(run.store, calm, arguments.kills) if arguments.time else 0.0

    print(f"seed {arguments.seed}, {arguments.broker}, {time.monotonic() - started:.0f} s")
    print(
        f"faults    {kills.total()}: " + ", ".join(f"{name} {count}" for name, count in kills.most_common())
    )
    print(f"          {in_flight} of them with rows not yet in a checkpoint")
    print(f"bursts    {run.skips} stopped the run, and were passed by `ogam skip`")
    print(f"rows      {status['rows']:,} of {sent:,}, {kills.total() * JUNK_PER_KILL:,} with junk levels")
    print(f"rejected  {status['rejected']:,} of {bad:,} bad or wild messages")
    print(f"scored    {len(set(scored)):,} of {keys:,} messages, {len(scored) - len(set(scored))} twice")
    print(f"curves    {rms:.5f} rms from an unbroken run's (limit {LIMIT})")
    if arguments.time:
        print(f"forecasts {forecasts:.5f} rms from that run's, on the log scale (limit {FORECAST_LIMIT})")
    is_exact = (status["rows"], status["rejected"], scored) == (sent, bad, list(range(keys)))
    passed = is_exact and rms < LIMIT and forecasts < FORECAST_LIMIT
    print("passed" if passed else "FAILED")
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
