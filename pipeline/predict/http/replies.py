"""The scores for a request's rows, and the JSON that carries them.

A reply can be hundreds of times larger than its request. So it is held as arrays, at 8 bytes a number, and
turned into text a slice at a time, as the client takes it.
"""

from collections import Counter
from collections.abc import Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from ogam_core.numerics.arrays import Floats

from ...decoding.limits import NESTING
from ...screening.condition import is_absent
from ..model import LoadedModel, Outputs, Scores
from .bodies import NO_COLUMNS, misshapen_rows

# Rows that are scored, or numbers that are written, in one step. It bounds the memory that a step takes.
SLICE = 10_000
# What Python's objects for one row take at most, if it is rejected, beside the row's text.
_ROW_BYTES = 128

_encode = msgspec.json.Encoder().encode  # which writes NaN as null
_decode_rows = msgspec.json.Decoder(dict[str, Any] | list[dict[str, Any]]).decode


@dataclass(frozen=True)
class Reply:
    checkpoint: int
    scores: Scores
    error: str = ""  # if no row could be used

    @property
    def rows(self) -> int:
        return len(self.scores.means["prediction"])

    @property
    def numbers(self) -> int:
        return self.rows * (len(self.scores.means) + len(self.scores.parts))

    def json(self) -> Generator[bytes, None, None]:
        """The reply's text, in pieces."""
        scores = self.scores
        yield b'{"checkpoint":%d,' % self.checkpoint
        yield from _named_lists(scores.means)
        if scores.parts:
            yield b',"explain":{'
            yield from _named_lists(scores.parts)
            yield b"}"
        yield b',"rejected":'
        yield from _list(
            [{"row": row, "reason": scores.faults[row]} for row in rows]
            for rows in _slices(sorted(scores.faults))
        )
        if scores.unfamiliar:
            yield b',"unfamiliar":' + _encode(scores.unfamiliar)
        if self.error:
            yield b',"error":' + _encode(self.error)
        yield b"}"


def one_row_reply(model: LoadedModel, body: bytes) -> bytes | None:
    """The reply's text if the body is one ordinary row, which is scored without arrays; otherwise None."""
    if body.count(b"{") + body.count(b"[") > NESTING:
        return None
    try:
        rows = _decode_rows(body)
    except (msgspec.DecodeError, ValueError):
        return None
    rows = rows if isinstance(rows, list) else [rows]
    mean = model.one_row_mean(rows[0]) if len(rows) == 1 else None
    if mean is None:
        return None
    return _encode({"checkpoint": model.entry.number, "prediction": [mean], "rejected": []})


def reply_bytes(model: LoadedModel, rows: int, outputs: Outputs) -> int:
    """About how much memory the reply to so many rows holds until it has been sent."""
    parts = len(model.scorer.components) + 2 if outputs.explain else 0  # with the intercept and an offset
    return rows * (8 * (len(outputs.figures) + parts) + _ROW_BYTES)


def reply_to(model: LoadedModel, rows: Sequence[bytes], outputs: Outputs) -> Reply:
    """Score the rows, each of which is JSON."""
    means: dict[str, Floats] = {}
    parts: dict[str, Floats] = {}
    faults: dict[int, str] = {}
    unfamiliar: Counter[str] = Counter()
    blank: list[int] = []
    for start in range(0, len(rows) or 1, SLICE):
        decoded = model.decode_rows(rows[start : start + SLICE])
        scores = model.score(decoded, outputs)
        for whole, found in ((means, scores.means), (parts, scores.parts)):
            if not start:  # as one allocation, which goes back to the system when it is freed
                whole.update(zip(found, np.empty((len(found), len(rows))), strict=True))
            for name, values in found.items():
                whole[name][start : start + SLICE] = values
        faults |= {start + at: reason for at, reason in scores.faults.items()}
        unfamiliar.update(scores.unfamiliar)
        if model.columns:
            is_blank = np.all([is_absent(each) for each in decoded.columns.values()], axis=0)
            blank += (start + np.flatnonzero(is_blank)).tolist()
    if misshapen := [at for at in misshapen_rows(rows, blank, model.fields) if at not in faults]:
        faults |= dict.fromkeys(misshapen, NO_COLUMNS)
        for values in (*means.values(), *parts.values()):
            values[misshapen] = np.nan
    error = ""
    if rows and len(faults) == len(rows):
        error = f"No row can be used: {faults[0]}. Each is an object with: {', '.join(model.columns)}."
    return Reply(model.entry.number, Scores(means, parts, faults, dict(unfamiliar)), error)


def _named_lists(columns: Mapping[str, Floats]) -> Iterator[bytes]:
    for at, (name, values) in enumerate(columns.items()):
        yield b"%s%s:" % (b"," if at else b"", _encode(name))
        yield from _list(each.tolist() for each in _slices(values))


def _list(slices: Iterable[list[Any]]) -> Iterator[bytes]:
    yield b"["
    for at, items in enumerate(slices):
        yield (b"," if at else b"") + _encode(items)[1:-1]
    yield b"]"


def _slices(items: Any) -> Iterator[Any]:
    return (items[start : start + SLICE] for start in range(0, len(items), SLICE))
