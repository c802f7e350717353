"""Every study, in the order of the page."""

import os
import platform
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.reproduce import (
    airline,
    bandwidths,
    convergence,
    efficiency,
    pointwise,
    published,
    sorted_stream,
    timing,
    traces,
)
from benchmarks.reproduce.page import Picture, Section, prose, table
from benchmarks.simulation import Frame


@dataclass(frozen=True)
class Results:
    repeats: int
    paper: list[traces.Repeat]
    authors: list[traces.Repeat]
    timing: timing.Times
    published: published.Errors
    pointwise: pointwise.Pointwise
    convergence: convergence.Convergence
    airline: airline.Airline | None
    sorted_stream: sorted_stream.Distances
    minutes: float  # of processor time, R's included


def _step(name: str, work: Callable[..., Any], *arguments: Any) -> Any:
    print(f"{name}...", file=sys.stderr, flush=True)
    return work(*arguments)


def measure(repeats: int, flights: Frame | None) -> Results:
    seeds = range(repeats)
    return Results(
        repeats,
        [
            _step(f"The paper's simulation, {seed + 1} of {repeats}", traces.paper_repeat, seed)
            for seed in seeds
        ],
        [
            _step(f"The authors' variant, {seed + 1} of {repeats}", traces.authors_repeat, seed)
            for seed in seeds
        ],
        _step("Time for each block", timing.measure),
        _step("Batch fits, the tables method and mgcv", published.measure, repeats),
        _step("Bias and variance", pointwise.measure, repeats),
        _step("Convergence", convergence.measure),
        flights and _step("Airline delays", airline.measure, flights),
        _step("Sorted streams", sorted_stream.measure, repeats),
        sum(os.times()[:4]) / 60,
    )


def sections(results: Results) -> dict[str, Section]:
    return {
        "1": efficiency.section(results.paper),
        "2": bandwidths.section(results.paper, results.authors),
        "3": timing.section(results.timing),
        "4": published.candidates_section(results.authors, results.published),
        "5a": pointwise.section(results.pointwise),
        "5b": convergence.section(results.convergence),
        "6": airline.section(results.airline),
        "7": sorted_stream.section(results.sorted_stream),
        "8": published.tables_section(results.published),
    }


def claims_table(found: dict[str, Section]) -> str:
    rows = (
        [number, claim.statement, claim.measured, "yes" if claim.met else "**no**"]
        for number, section in found.items()
        for claim in section.claims
    )
    return table(["Study", "Claim", "Measured", "Met"], rows)


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    return next((line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine())


def write_page(results: Results, found: dict[str, Section], folder: Path) -> Path:
    arguments = f"--repeats {results.repeats}" + (" --airline airline.csv.gz" if results.airline else "")
    parts = [
        "# Reproducing the paper",
        prose("""The studies of Ying Yang and Fang Yao's *Online Generalized Additive Model*, run with ogam.
            [The method](method.md) gives the equations, and where ogam departs from them. The
            paper's numbers are set beside ours; its plots are described, not copied."""),
        claims_table(found),
        "## How this page was made",
        f'```sh\nmake reproduce ARGS="{arguments}"\n```',
        prose(f"""That is **{results.repeats} repeats**, where the paper has 100, of streams at their full
            length. It took {results.minutes:.0f} minutes on one core ({_processor()}, Python
            {platform.python_version()}). Plain `make reproduce` runs 3 repeats, too few for tight intervals,
            and `ARGS=--full` 100. Each writes this page and its figures afresh, unless given
            `--output FOLDER`, and exits with 1 if a claim is not met."""),
        prose("""The simulation is Poisson, with log E[y] = 2 + β₁(x₁) + β₂(x₂), β₁ = cos(√2 π x₁) and
            β₂ = (x₂ + sin 2πx₂)/2. *Error* is the authors' measure: the variance of estimate minus truth over
            40 points on [0.05, 0.95]. The batch fit is `OnlineGAM.fit`. Simulated streams go online from
            their second block, as in the paper. A figure after ± is one Monte Carlo standard error."""),
    ]
    for number, section in found.items():
        parts.append(f"## {number}. {section.title}")
        parts += [part.save(folder) if isinstance(part, Picture) else part for part in section.parts]
    page = folder / "reproduction.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page
