"""`ogam status`: what a store holds."""

import json
from collections.abc import Iterator, Sequence
from typing import Annotated, Any

import typer

from ..process.logs import printable
from ..store import read_status
from ..store.alarms import alarms_in
from .store_flags import StoreArgument

# The JSON has them all.
REASONS_SHOWN, MOVES_SHOWN = 10, 5


def status(
    store: StoreArgument,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
) -> None:
    """Show a store's model, its rejected rows, alarms and checkpoints, and why its last run stopped."""
    figures = read_status(store)
    if as_json:
        print(json.dumps(figures, indent=2))
    else:
        sections = (_trouble, _overview, _terms, _interactions, _rejects, _checkpoints, _notes)
        print("\n\n".join(filter(None, ("\n".join(section(figures)) for section in sections))))


def _trouble(figures: dict[str, Any]) -> Iterator[str]:
    if (stopped := figures["stopped"]) and stopped["failed"]:
        yield f"THE LAST RUN FAILED, at {_time(stopped['time'])}."
        yield from map(printable, [stopped["reason"], stopped["advice"] or ""])
    for alarm in alarms_in(figures):
        yield printable(f"ALARM: {alarm['message']}")


def _overview(figures: dict[str, Any]) -> Iterator[str]:
    warming = " (still warming up)" if figures["warming"] else ""
    rows = [
        ("Formula", figures["formula"]),
        ("Family", f"{figures['family']}, {figures['link']} link"),
        ("Method", figures["method"]),
        ("Rows", f"{figures['rows']:,}{warming}"),
        ("Rejected", f"{figures['rejected']:,}"),
        ("Blocks", f"{figures['blocks']:,}"),
    ]
    if span := figures.get("half_life"):
        rows.insert(3, ("Half-life", span if isinstance(span, str) else f"{span:,.0f} rows"))
    if figures["where"]:
        rows.insert(1, ("Where", figures["where"]))
    if figures["left_out"]:
        rows.insert(-1, ("Left out", f"{figures['left_out']:,}, by --where"))
    if figures.get("shape") is not None:
        rows.append(("Shape", f"{figures['shape']:.4g}"))
    for name, spread in figures.get("standard_deviations", {}).items():
        rows.append(("Random effect", f"{name}, with a standard deviation of {spread:.4g}"))
    if figures["deviance"] is not None:
        null = figures["null_deviance"]
        beside = f"; {null:.5g} for a constant" if null else ""
        rows.append(
            ("Deviance", f"{figures['deviance']:.5g} a row, on recent rows before learning them{beside}")
        )
    rows += [*_clock(figures), *_quality(figures)]
    if figures["run"].get("lag") is not None:
        rows.append(("Lag", f"{figures['run']['lag']:,} messages, at the last checkpoint"))
    rows.append(("Updated", _time(figures["updated"])))
    if (stopped := figures["stopped"]) and not stopped["failed"]:
        rows.append(("Last run", f"Ended at {_time(stopped['time'])}. {stopped['reason']}"))
    return _table(rows, "<<")


def _clock(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not (clock := figures.get("time")):
        return
    yield "Time", f"{clock['column']}, in steps of {clock['step']} ({clock['timezone'] or 'UTC'})"
    if clock["newest_step"]:
        yield "Newest step", f"begins at {_time(clock['newest_step'].replace('Z', '+00:00'))}"
        yield "Late rows", f"{clock['late_rows']:,}"
    if clock["series"]:
        yield "Series", f"{clock['series']:,}"
    if moved := list((clock["moved"] or {}).items()):
        yield "Moved", ", ".join(f"{name} by {size:.3g}" for name, size in moved[:MOVES_SHOWN])


def _quality(figures: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if not (quality := figures["quality"]):
        if not figures["warming"]:
            yield "Ranges", "no ranges yet; they come as it learns more rows"
        return
    explained, auc, ranges = quality["deviance_explained"], quality["auc"], figures["ranges"]
    error = f"typical error {quality['typical_error']:.4g}" if auc is None else f"AUC {auc:.3f}"
    yield "Quality", error + ("" if explained is None else f"; {explained:.1%} of the deviance explained")
    if auc is None and ranges["coverage"] is not None:
        held = (
            "the {level:.0%} range held {coverage:.1%} of recent rows ({below:.1%} below, {above:.1%} above)"
        )
        yield "Ranges", held.format(**ranges)


def _interactions(figures: dict[str, Any]) -> Iterator[str]:
    return (printable(event["message"]) for event in figures.get("interactions", ()))


def _terms(figures: dict[str, Any]) -> Iterator[str]:
    bandwidths, drift = figures["bandwidths"], figures["drift"]
    rows = []
    for name in {**bandwidths, **drift}:
        bandwidth = f"{bandwidths[name]:.4f}" if name in bandwidths else ""
        floor = " (floor)" if name in figures["bandwidths_on_floor"] else ""
        clamped = f"{figures['clamped'][name]:,.0f}" if figures["clamped"].get(name) else ""
        rows.append((name, bandwidth + floor, clamped, _drift(drift.get(name))))
    if rows:
        yield from _table([("Term", "Bandwidth", "Clamped", "Drift"), *rows], "<<><")
    if any(test["alarm"] for test in drift.values()):
        yield "A change in one effect lowers the others' p too, so only the strongest raise an alarm."


def _drift(test: dict[str, Any] | None) -> str:
    if test is None:
        return ""
    return f"{'ALARM: this effect has changed' if test['alarm'] else 'no alarm'} (p = {test['p_value']:.2g})"


def _rejects(figures: dict[str, Any]) -> Iterator[str]:
    counts = sorted(figures["rejected_by_reason"].items(), key=lambda each: -each[1])
    if others := sum(count for _, count in counts[REASONS_SHOWN:]):
        counts[REASONS_SHOWN:] = [("other reasons (see --json)", others)]
    if counts:
        yield from _table(
            [("Rejected", "Reason"), *((f"{count:,}", reason) for reason, count in counts)], "><"
        )


def _checkpoints(figures: dict[str, Any]) -> Iterator[str]:
    rows = [("Checkpoint", "Written", "Rows", "Rejected", "Size", "")]
    for each in reversed(figures["checkpoints"]):
        state = "current" if each["number"] == figures["checkpoint"] else each["state"].replace("good", "")
        remarks = [state, *(f"kept as {name}" for name in each["names"]), each["held"]]
        counts = f"{each['rows']:,}", f"{each['rejected']:,}", f"{each['bytes'] / 1e6:,.1f} MB"
        rows.append((str(each["number"]), _time(each["time"]), *counts, ", ".join(filter(None, remarks))))
    return _table(rows, "><>>><")


def _notes(figures: dict[str, Any]) -> Iterator[str]:
    return (f"Note: {printable(note)}" for note in figures["notes"])


def _table(rows: Sequence[Sequence[str]], alignments: str) -> Iterator[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (f"{cell:{side}{width}}" for cell, side, width in zip(row, alignments, widths, strict=True))
        yield "  ".join(cells).rstrip()


def _time(iso: str) -> str:
    return iso.replace("T", " ").replace("+00:00", " UTC")
