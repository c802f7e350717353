"""The memory that a model needs, worked out before its tables are made, and the memory that there is."""

import math
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from pathlib import Path

import numpy as np

from ogam_core.bandwidth.methods import MOST_CHAIN_BYTES, chain_bytes
from ogam_core.data.columns import Labels
from ogam_core.data.durations import DAY
from ogam_core.data.rows import Rows
from ogam_core.errors import InputError
from ogam_core.model.spec import Spec
from ogam_core.numerics.pair_tables import ALWAYS_DENSE
from ogam_core.tables import second_order
from ogam_core.terms import KINDS, Layout
from ogam_core.terms.interaction import InteractionTerm

# These are fitted to the peaks that `make bench` measures.
# Python with its libraries and compiled loops.
PROCESS_BYTES = 280e6
# How many sets of tables, and of chains, are alive at once while a block is absorbed.
TABLE_COPIES, CHAIN_COPIES = 5.4, 3.4
# A level's name, with the indexes and lists that hold it while a block is absorbed.
LEVEL_BYTES = 400
# A sparse table holds a value and a column for each entry.
_ENTRY_BYTES = 12
_GUESS_ROWS = 256
LESS_MEMORY = (
    "Use fewer smooth terms or interactions, write a straight line as plain x, join rare levels, or give it "
    "more memory. Under `ogam run`, fewer --workers help."
)


class TooLarge(InputError):
    """The model would not fit in memory. Nothing has been changed."""


@dataclass(frozen=True)
class MemoryBudget:
    limit: float  # in bytes
    origin: str  # completes "... is 6 GB"
    overhead: float = PROCESS_BYTES  # what does not depend on the tables
    table_copies: float = TABLE_COPIES
    chain_copies: float = CHAIN_COPIES
    level_bytes: float = LEVEL_BYTES

    def need(self, spec: Spec, layout: Layout, rows: float) -> float:
        """The peak, in bytes, of a model on these cells that holds so many rows."""
        chains = chain_bytes(spec, layout)
        chains = chains if chains <= MOST_CHAIN_BYTES else 0
        tables, levels = (
            table_bytes(spec, layout, rows),
            sum(term.size for term in layout if term.most_levels),
        )
        return (
            self.overhead
            + self.table_copies * tables
            + self.chain_copies * chains
            + self.level_bytes * levels
        )

    def require(self, spec: Spec, layout: Layout, rows: float) -> None:
        if (need := self.need(spec, layout, rows)) <= self.limit:
            return
        largest = sorted(layout, key=lambda term: -term.size)[:3]
        sizes = ", ".join(f"{term.spec.name} ({term.size:,})" for term in largest)
        raise TooLarge(
            f"This model needs about {_spelled(need)} of memory, and {self.origin} is "
            f"{_spelled(self.limit)}. It has a table for each pair of its {len(layout)} terms, and those "
            f"with the most cells are {sizes}. {LESS_MEMORY}"
        )


def table_bytes(spec: Spec, layout: Layout, rows: float) -> float:
    """Return the size of one set of tables. A large pair table holds only the cells that rows reach."""
    total = 8.0 * 8 * sum(term.size for term in layout)
    for one, other in combinations([term.size for term in layout], 2):
        cells = one * other
        reached = -cells * math.expm1(-rows / cells)
        total += 8 * cells if cells <= ALWAYS_DENSE or 4 * reached >= cells else _ENTRY_BYTES * reached
    if second_order.is_kept(spec):
        total += 8 * sum(map(math.prod, combinations([term.coarse_size for term in layout], 3)))
    return total


def first_layout(spec: Spec, rows: Rows | None = None) -> Layout:
    """About the cells that a batch fit would give these rows. Without any, a factor has one level."""
    layout = []
    for j, term in enumerate(spec.parsed.terms):
        kind = KINDS[term.kind]
        column: object = np.linspace(0, 1, _GUESS_ROWS)
        if kind.reads == "label":
            # Each name stands for its rows, which would take far longer to go through.
            names = getattr(rows.covariates[j], "names", ()) if rows else ["a"]
            column = Labels(np.arange(min(len(names), len(rows) if rows else 1)), names)
        layout.append(kind.learn(term, spec.missing == "level", column, True, None))
    if spec.time:
        times = rows.time if rows else np.arange(_GUESS_ROWS) * DAY
        layout.append(KINDS["level"].learn(spec.terms[-1], False, times, True, None))
    mains = tuple(layout)
    return (*mains, *(InteractionTerm.of(mains, pair) for pair in spec.parsed.pairs))


def machine_budget() -> MemoryBudget:
    """The tightest of the machine's, the container's and the process's limits."""
    return tightest([*shared_budgets(), *process_budgets()])


def tightest(budgets: Sequence[MemoryBudget]) -> MemoryBudget:
    """The one with room for the smallest tables."""
    unlimited = MemoryBudget(math.inf, "the memory")
    return min(budgets, key=lambda each: (each.limit - each.overhead) / each.table_copies, default=unlimited)


def process_budgets() -> list[MemoryBudget]:
    """The limits that hold for each process apart."""
    if sys.platform == "win32":
        return []
    import resource

    found = (resource.getrlimit(each)[0] for each in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    origin = "this process's limit"
    return [MemoryBudget(limit, origin, PROCESS_BYTES + _reserved_bytes()) for limit in found if limit > 0]


@cache
def _reserved_bytes() -> int:
    """Addresses that libraries and threads hold without using them. A process's limit counts those too."""
    with suppress(OSError, ValueError):
        size, resident, *_ = map(int, Path("/proc/self/statm").read_text().split())
        return (size - resident) * os.sysconf("SC_PAGE_SIZE")
    return 0


@cache
def shared_budgets() -> Sequence[MemoryBudget]:
    """The limits that a process shares with those it starts."""
    limits: list[tuple[float, str]] = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append((os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), "this machine's memory"))
    limits += [(limit, "this container's limit") for limit in container_limits(Path("/"))]
    return [MemoryBudget(*each) for each in limits]


def container_limits(root: Path) -> list[int]:
    """Return the memory limits of this process's control group and of those above it (cgroup v1 or v2)."""
    files = [root / "sys/fs/cgroup/memory.max", root / "sys/fs/cgroup/memory/memory.limit_in_bytes"]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            files += [
                each.parent / folder / each.name for each in files[:2] for folder in (group, *group.parents)
            ]
    limits = []
    for file in dict.fromkeys(files):
        with suppress(OSError, ValueError):  # "max" is no limit
            limits.append(int(file.read_text()))
    return limits


def _spelled(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"
