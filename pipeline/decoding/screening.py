"""A worker's side of rejected rows: sort a chunk's records into usable rows and rejections."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ogam_core.data.columns import Kind
from ogam_core.data.rows import Rows
from ogam_core.errors import unknown
from ogam_core.model.reading import read_rows
from ogam_core.model.spec import Spec
from pipeline.decoding.chunks import Chunk, Record
from pipeline.decoding.json_records import Unreadable, field_names, parse_object


@dataclass(frozen=True)
class Rejections:
    """What was left out of one chunk."""

    records: int  # all of the chunk's, rejected or not
    indices: NDArray[np.intp]  # (rejected,) ascending
    counts: dict[str, int]  # by reason
    examples: dict[str, str]  # reason -> its first record, described for the log
    letters: list[tuple[str, Record]]  # every rejected record with its reason, if those were asked for


def screen(chunk: Chunk, spec: Spec, keep_all: bool = False) -> tuple[Rows, Rejections]:
    columns = spec.columns()
    decoded = chunk.decode(columns)
    reading = read_rows(spec, decoded.columns, skip=decoded.faults.keys())
    return reading.rows, gather(chunk, columns, decoded.faults, reading.faults, keep_all)


def gather(
    chunk: Chunk,
    columns: Mapping[str, Kind],
    unreadable: Mapping[int, str],
    invalid: Mapping[str, NDArray[np.intp]],
    keep_all: bool = False,
) -> Rejections:
    """Join the decoder's faults and the model's. A record with both keeps the decoder's reason."""
    reasons = {index: reason for reason, indices in invalid.items() for index in indices.tolist()}
    reasons.update(unreadable)
    indices = sorted(reasons)
    counts: dict[str, int] = {}
    firsts: dict[str, int] = {}
    for index in indices:
        firsts.setdefault(reason := reasons[index], index)
        counts[reason] = counts.get(reason, 0) + 1
    shown = chunk.records(list(firsts.values())) if firsts else []
    examples = {why: _described(why, record, columns) for why, record in zip(firsts, shown, strict=True)}
    records = chunk.records(indices) if keep_all and indices else []
    letters = [(reasons[index], record) for index, record in zip(indices, records, strict=False)]
    return Rejections(len(chunk), np.array(indices, np.intp), counts, examples, letters)


def _described(reason: str, record: Record, columns: Mapping[str, Kind], longest: int = 200) -> str:
    # Escaped, so that a record can neither forge a line of the log nor steer the terminal.
    text = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in record.text[:longest])
    described = f"{record.position}: {text}{'...' * (len(record.text) > longest)}"
    if (column := reason.removesuffix(" is missing")) in columns:
        with suppress(Unreadable):
            fields = field_names(parse_object(record.text.encode()))
            if fields and column not in fields:
                others = [name[:60] for name in fields if name.isprintable()]
                return f"{described} ({unknown('field', column, others)})"
    return described
