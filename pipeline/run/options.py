"""The options of a run. Each is declared here alone: its flag, variable and key in a file follow from it."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any

from ogam_core.errors import InputError

from ..sources.files.options import FileOptions

# The headings in --help.
MODEL = "Model (an existing store knows these)"
TOPICS = "Topics"
BLOCKS = "Blocks, checkpoints and rejected rows"
WORKERS = "Workers"


class Fetcher(StrEnum):
    coordinator = "coordinator"
    workers = "workers"


def flag(panel: str | None, metavar: str | None, text: str, default: Any = None, **more: Any) -> Any:
    """A field that is also a flag. `more` may hold its `min`, or say that it is `secret`."""
    shown = not more.pop("secret", False)
    described = {"rich_help_panel": panel, "metavar": metavar, "help": text, **more}
    return field(default=default, repr=shown, metadata=described)


@dataclass(frozen=True)
class ModelFlags:
    """Those fields of Spec that the command offers. None leaves one to the store, or to Spec's default."""

    formula: str | None = flag(MODEL, "TEXT", 'Such as "y ~ s(x1) + x2 + C(group)".')
    family: str | None = flag(MODEL, "NAME", "gaussian (the default), binomial, poisson, gamma...")
    link: str | None = flag(MODEL, "NAME", "By default, the family's usual link.")
    power: float | None = flag(MODEL, "P", "The Tweedie family's power.")
    shape: float | None = flag(MODEL, "K", "The negative binomial family's shape.")
    weights: str | None = flag(MODEL, "COLUMN", "The column of row weights.")
    missing: str | None = flag(
        MODEL, "NAME", "For a missing covariate: reject (the row; the default) or level."
    )
    extremes: str | None = flag(
        MODEL, "NAME", "For an absurd response or weight: reject (the default) or keep."
    )
    method: str | None = flag(MODEL, "NAME", "candidates (the default) or tables.")
    candidates: int | None = flag(MODEL, "L", "Candidate bandwidths; 10 by default.")
    half_life: str | None = flag(
        MODEL, "ROWS|DURATION", "Forget: halve a row's weight after so many rows, or with --time so long."
    )
    warmup_rows: int | None = flag(MODEL, "ROWS", "Rows fitted in batch first; 5000 by default.")
    bandwidth_rule: str | None = flag(MODEL, "NAME", "auto (the default), or plug-in for the paper's alone.")
    interactions: str | None = flag(MODEL, "auto|N", "Find interactions, at most N; by default none.")
    search_rows: int | None = flag(
        MODEL, "ROWS", "Rows kept while interactions are first sought; 200,000 by default."
    )
    time: str | None = flag(MODEL, "COLUMN", "When each row happened. With it, effects move with the stream.")
    step: str | None = flag(
        MODEL, "DURATION", "Such as 1h or 1d: a row is predicted from earlier steps. By default it is chosen."
    )
    series: list[str] | None = flag(
        MODEL, "COLUMN", "Each of its levels has its own course in time. Repeat it, or use commas."
    )
    timezone: str | None = flag(MODEL, "NAME", "Such as Europe/Berlin, for the calendar and the steps.")
    no_moving: bool = flag(MODEL, None, "With --time, keep the long-run effects alone.", False)

    def given(self) -> dict[str, Any]:
        """Return the options that were given, as Spec takes them."""
        options = vars(self) | {"moving": False if self.no_moving else None, "no_moving": None}
        options["series"] = (
            tuple(name.strip() for each in self.series or () for name in each.split(",")) or None
        )
        return {name: value for name, value in options.items() if value is not None}


@dataclass(frozen=True)
class RunOptions:
    """What `ogam run` was told; docs/cli.md explains each."""

    sources: Sequence[str]
    store: str
    model: Mapping[str, Any]  # those of Spec's options that were given
    files: FileOptions = field(default_factory=FileOptions)
    kafka: Mapping[str, str] = field(default_factory=dict, repr=False)
    tls: tuple[Path | None, Path | None, Path | None] = (None, None, None)  # authority, certificate, key

    http: str | None = flag(None, "HOST:PORT", "Serve a live page, /metrics, /healthz and /readyz.")

    where: str | None = flag(
        MODEL, "CONDITION", "Learn only such rows, as in \"country == 'DE' and 0 < price < 1e4\"."
    )

    start: str | None = flag(
        TOPICS, "WHEN", "earliest, latest or an ISO 8601 time, for a store that has not read the topic."
    )
    until_end: bool = flag(TOPICS, None, "Stop at the ends seen at the start.", False)
    skip_gaps: bool = flag(
        TOPICS, None, "Go on if messages expired or were lost, or the topic was recreated.", False
    )
    schema_registry: str | None = flag(TOPICS, "URL", "Needed for Avro messages.", secret=True)
    schema_registry_ca: str | None = flag(TOPICS, "FILE", "The registry's certificate authority.")

    block_rows: int | None = flag(
        BLOCKS, "ROWS", "The longest block; by default blocks grow with the backlog.", min=1
    )
    block_seconds: float = flag(BLOCKS, "SECONDS", "A topic's block closes after this long.", 1.0)
    checkpoint_seconds: float | None = flag(
        BLOCKS, "SECONDS", "Between checkpoints; by default 2 to 5, or more for a very wide model."
    )
    one_pass: bool = flag(
        BLOCKS, None, "Never read files again, even if they are sorted by the response.", False
    )
    dead_letter: str | None = flag(BLOCKS, "WHERE", "A file or kafka:// topic for rejected rows.")
    keep_going: bool = flag(BLOCKS, None, "Go on even if most rows are rejected.", False)

    workers: int | None = flag(WORKERS, "N", "Local worker processes; by default one a core.", min=1)
    scheduler: str | None = flag(WORKERS, "ADDRESS", "Use the Dask cluster of this scheduler.")
    fetch: Fetcher = flag(
        WORKERS, "WHO", "Who reads the brokers, or a shared disk: coordinator or workers.", "coordinator"
    )
    memory: str | None = flag(
        WORKERS, "SIZE", "Such as 6GB, for the run and its local workers; by default all that there is."
    )

    @property
    def shares_disk(self) -> bool:
        """Whether the workers see this machine's files."""
        return not self.scheduler or self.fetch == Fetcher.workers

    def __post_init__(self) -> None:
        for name in ("block_seconds", "checkpoint_seconds"):
            seconds = getattr(self, name)
            if seconds is not None and not 0 <= seconds < math.inf:
                raise InputError(f"{flag_name(name)} must be a number of seconds, 0 or more, not {seconds}.")
        _ = self.memory_bytes

    @property
    def memory_bytes(self) -> float | None:
        if self.memory is None:
            return None
        found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", self.memory, re.IGNORECASE)
        size = 0.0
        if found:
            size = float(found[1]) * (1024 if found[3] else 1000) ** " kmgt".index((found[2] or " ").lower())
        if size < 1e6:
            raise InputError(f"--memory must be a size such as 6GB, 500MB or 4Gi, not {self.memory!r}.")
        return size


def flag_name(option: str) -> str:
    return "--no-moving" if option == "moving" else "--" + option.replace("_", "-")
