"""What a section is given, and what it hands back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

Figures = dict[str, Any]  # a section's measurements, as JSON

# Enough to leave the warm-up, so that the smallest trial still takes the online path.
FEWEST_ROWS = 12_000


@dataclass(frozen=True)
class Bench:
    folder: Path  # for files, stores and logs; emptied after each section
    scale: float
    installed: Mapping[str, str]  # the peers and the broker, with their versions
    earlier: Mapping[str, Figures]  # by section

    def rows(self, full: int) -> int:
        return max(round(full * self.scale), FEWEST_ROWS)


@dataclass(frozen=True)
class Target:
    work: str
    measured: str
    wanted: str
    met: bool | None  # None if its baseline is not installed
    ratios: tuple[float, float] | None = None  # measured and wanted, if it is a speed against a baseline


@dataclass(frozen=True)
class Section:
    title: str  # consecutive sections may share one
    parts: Sequence[str]
    targets: Sequence[Target] = field(default_factory=list)


def speed_target(work: str, ratio: float | None, wanted: float, at_least: bool = False) -> Target:
    """`at_least` says that the baseline was stopped, so the true ratio is higher."""
    if ratio is None:
        return Target(work, "no baseline", times(wanted), None)
    return Target(work, "over " * at_least + times(ratio), times(wanted), ratio >= wanted, (ratio, wanted))


def times(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 100 else f"{ratio:.3g}×" if ratio >= 1 else f"{ratio:.2g}×"


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def count(rows: float) -> str:
    return f"{rows / 1e6:.3g} M" if rows >= 1e6 else f"{rows:,.0f}"


def rate(rows: float, seconds: float) -> str:
    return f"{rows / seconds / 1e6:.3g} M"


def megabytes(size: float) -> str:
    return f"{size / 1e6:,.0f} MB" if size >= 1e7 else f"{size / 1e6:.1f} MB"


ACCURACY = ("Error", "Deviance")


def accuracy_cells(found: Mapping[str, Any]) -> list[str]:
    return [f"{found['error']:.4f}", f"{found['deviance']:.5f}"] if "error" in found else ["", ""]
