"""The memory that a run may take on this machine, and what it needs there beyond a model in Python."""

from dataclasses import dataclass, replace

from ogam_core.fitting.memory import MemoryBudget, first_layout, process_budgets, shared_budgets, tightest
from ogam_core.learning.learner import Learner

# These are fitted to the peaks that `make bench` measures.
# The readers, the store and their libraries; and a worker process with its own.
RUN_BYTES, WORKER_BYTES = 10e6, 250e6
# Sets of tables: for the blocks that run ahead and the checkpoint being written, and in each worker.
RUN_COPIES, WORKER_COPIES = 3.0, 1.5
# Sets of chains: a block's statistics come back all together, and checkpoints hold earlier models.
RUN_CHAIN_COPIES = 2.8


@dataclass(frozen=True)
class LocalWorkers:
    """The workers that this run starts itself."""

    threads: int = 0
    processes: int = 0


def run_budget(memory: float | None, local: LocalWorkers) -> MemoryBudget:
    """Return the tightest limit on the run. `memory` is --memory.

    That, the machine's memory and a container's limit count the worker processes too. An rlimit does not.
    """
    shared = shared_budgets() if memory is None else [MemoryBudget(memory, "--memory")]
    own = process_budgets() if memory is None else []
    alone = replace(local, processes=0)
    return tightest([*(_with(each, local) for each in shared), *(_with(each, alone) for each in own)])


def require_room(budget: MemoryBudget, learner: Learner) -> None:
    """Raise if the model as it stands does not fit. A new one's factors have no levels yet."""
    layout = learner.fit.tables.layout if learner.fit else first_layout(learner.spec, learner.buffer)
    budget.require(learner.spec, layout, learner.rows)


def _with(budget: MemoryBudget, local: LocalWorkers) -> MemoryBudget:
    workers = local.threads + local.processes
    return replace(
        budget,
        overhead=budget.overhead + RUN_BYTES + WORKER_BYTES * local.processes,
        table_copies=budget.table_copies + RUN_COPIES + WORKER_COPIES * workers,
        chain_copies=budget.chain_copies + RUN_CHAIN_COPIES,
        # A checkpoint being written has the names again, and so does each worker process.
        level_bytes=budget.level_bytes * (2 + local.processes),
    )
