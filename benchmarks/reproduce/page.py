"""The parts of the Markdown page."""

import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

SYMBOLS = ("β₁", "β₂")
BLUE, ORANGE, GREY = "#1f68b4", "#d9730d", "#555555"


@dataclass(frozen=True)
class Claim:
    statement: str
    measured: str
    met: bool


@dataclass(frozen=True)
class Picture:
    name: str
    description: str
    figure: Figure

    def save(self, folder: Path) -> str:
        """Write the image under `folder`, and return the Markdown that shows it."""
        path = Path("images", f"reproduction-{self.name}.png")
        (folder / path).parent.mkdir(parents=True, exist_ok=True)
        self.figure.savefig(folder / path, dpi=90, metadata={"Software": None})
        return f"![{self.description}]({path.as_posix()})"


@dataclass(frozen=True)
class Section:
    title: str
    parts: Sequence[str | Picture]
    claims: Sequence[Claim] = field(default_factory=list)


def panels(rows: int, columns: int, height: float = 2.9, **sharing: bool | str) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, **sharing)
    for each in axes.flat:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def prose(text: str) -> str:
    return textwrap.fill(" ".join(text.split()), 110, break_on_hyphens=False, break_long_words=False)


def table(header: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
