"""The Markdown page and its chart, from the recorded figures."""

import os
import platform
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

import psutil
from matplotlib.figure import Figure

from benchmarks.reproduce.page import BLUE, GREY, ORANGE, prose, table
from benchmarks.speed import data, peers
from benchmarks.speed.bench import Figures, Section, Target
from benchmarks.speed.runs import ROUNDS

CHART = Path("images", "performance.png")
# Beyond this share of processor time lost to other virtual machines, the page says so.
NOTABLE_THEFT = 0.03
VERDICTS = {True: "met", False: "**missed**", None: "not judged"}


def machine(installed: Mapping[str, str]) -> str:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    tools = [
        f"{name} {installed[name]}" if name in installed else f"no {name}"
        for name in (*peers.PEERS, peers.BROKER)
    ]
    memory = psutil.virtual_memory().total / 2**30
    hardware = f"{os.cpu_count()} cores of {processor}, {memory:.0f} GiB, {platform.system()}"
    return ", ".join([hardware, f"Python {platform.python_version()}", f"ogam {version('ogam')}", *tools])


def targets_table(targets: Sequence[Target]) -> str:
    lines = [[each.work, each.measured, each.wanted, VERDICTS[each.met]] for each in targets]
    return table(["", "Measured", "Target", ""], lines)


def write(sections: Mapping[str, Section], results: Mapping[str, Figures], folder: Path) -> Path:
    targets = [each for section in sections.values() for each in section.targets]
    parts = ["# Performance", _origin({name: results[name]["machine"] for name in sections})]
    if ratios := [each for each in targets if each.ratios]:
        (folder / CHART).parent.mkdir(exist_ok=True)
        _chart(ratios).savefig(folder / CHART, dpi=100, metadata={"Software": None})
        parts.append(f"![Speed over each baseline, beside its target]({CHART.as_posix()})")
    unmet = [each for each in targets if not each.met]
    parts.append(
        f"{len(targets) - len(unmet)} of {len(targets)} targets are met." + " The others:" * bool(unmet)
    )
    parts += [targets_table(unmet)] * bool(unmet)
    for title, group in groupby(sections.values(), lambda section: section.title):
        parts += [f"## {title}", *(part for section in group for part in section.parts)]
    parts += ["## Method", *_method(max((results[name].get("stolen", 0) for name in sections), default=0))]
    page = folder / "performance.md"
    page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    return page


def _origin(machines: Mapping[str, str]) -> str:
    distinct = list(dict.fromkeys(machines.values()))
    if len(distinct) > 1:
        distinct = [f"{one} ({', '.join(k for k in machines if machines[k] == one)})" for one in distinct]
    return prose(f"""`make bench` writes this page and `performance.json`; `ARGS="--only kafka"` measures one
        section. The machine: {"; ".join(distinct)}.""")


def _method(stolen: float) -> list[str]:
    theft = f"This machine's host withheld up to {stolen:.0%} of a section's processor time."
    return [
        prose(f"""Unless stated, rows are binary, with a logit that sums sine waves of uniform covariates, and
            options are the defaults. *Error* is the rms difference from the true logit, and *deviance* the
            mean binomial deviance, on {data.HELD_OUT_ROWS:,} other rows."""),
        prose(f"""Commands are timed whole, from start to exit. Beside a baseline, they take turns for
            {ROUNDS} rounds: the medians count, and brackets give the rounds' range. Work in Python, baselines
            included, is timed after imports and compilation, and if repeated, the best counts. *One core* is
            a process with one BLAS thread. {theft * (stolen > NOTABLE_THEFT)} A ratio near its target may
            fall on either side."""),
        prose("""A *cluster* is `ogam scheduler` and two workers that read for themselves; *serial* work is
            the coordinator's and the scheduler's. A *peak* adds up the processes' own."""),
    ]


def _chart(targets: Sequence[Target]) -> Figure:
    figure = Figure(figsize=(9.5, 1.3 + 0.33 * len(targets)), layout="constrained")
    axes = figure.subplots()
    measured, wanted = zip(*(each.ratios for each in targets), strict=True)
    places = range(len(targets))
    for met, colour, label in ((True, BLUE, "met"), (False, ORANGE, "missed")):
        if chosen := [place for place in places if targets[place].met == met]:
            axes.hlines(chosen, 1, [measured[place] for place in chosen], colour, linewidth=2)
            axes.plot([measured[place] for place in chosen], chosen, "o", color=colour, label=label)
    axes.plot(wanted, places, "|", color="black", markersize=13, markeredgewidth=1.5, label="target")
    for place, each in enumerate(targets):
        at = max(*each.ratios, 1), place
        axes.annotate(each.measured, at, (8, 0), textcoords="offset points", va="center")
    axes.axvline(1, color=GREY, linewidth=0.8)
    axes.set(xscale="log", xlabel="speed, as a multiple of the baseline's", ylim=(len(targets) - 0.4, -0.6))
    axes.set_xlim(min(*measured, *wanted, 1) / 1.5, 3.5 * max(*measured, *wanted))
    axes.xaxis.set_major_formatter("{x:,g}×")
    axes.set_yticks(places, [each.work.replace("`", "") for each in targets])
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.legend(frameon=False, loc="lower right")
    return figure
