"""One checkpoint's model, and its scores for decoded records. Files, requests and topics all come here."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec
import numpy as np

from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats
from ogam_core.scoring.scorer import checked_shares

from ..decoding.chunks import Decoded
from ..decoding.json_columns import FEWEST_SCANNED
from ..decoding.messages import MessageChunk, Origin
from ..decoding.notation import Notation
from ..screening.rejections import decode_renamed
from ..store.reader import StoredScorer
from .intervals import IntervalTables

MOST_QUANTILES = 99


@dataclass(frozen=True)
class Outputs:
    """What is wanted besides the prediction."""

    kept: Sequence[str] = ()  # the input's own columns
    level: float | None = None  # of the interval
    explain: bool = False
    quantiles: Sequence[float] = ()

    @property
    def figures(self) -> list[str]:
        """The names of the numbers on the response's scale."""
        limits = ["lower", "upper"] if self.level else []
        return ["prediction", *limits, *(f"q{share!r}" for share in self.quantiles)]


def parse_quantiles(text: str) -> list[float]:
    """The distinct shares in a text such as "0.05,0.95"."""
    try:
        shares = checked_shares([float(each) for each in text.split(",")])
    except ValueError:
        raise InputError(f"Write quantiles between 0 and 1 like 0.05,0.95, not {text!r}.") from None
    if len(shares) > MOST_QUANTILES:
        raise InputError(f"Ask for at most {MOST_QUANTILES} quantiles at once.")
    return list(dict.fromkeys(shares))


@dataclass(frozen=True)
class Scores:
    """Each array has one entry for each record, and NaN for those in `faults`."""

    means: dict[str, Floats]  # by the names in Outputs.figures
    parts: dict[str, Floats]  # which add up to η; empty unless they were asked for
    faults: dict[int, str]
    unfamiliar: dict[str, int]  # by kind, the rows with a new level or a value far out of range


class LoadedModel:
    """A checkpoint's scorer, with what its store says about reading records. It never changes."""

    def __init__(self, stored: StoredScorer, tables: IntervalTables | None = None) -> None:
        self._stored, self._tables = stored, tables or IntervalTables()
        self.entry, self.scorer, self.reading = stored.entry, stored.scorer, stored.reading
        self.notation = Notation.of_messages(self.reading)
        self.columns = self.scorer.spec.columns(training=False)
        # A former name that is in use again means another column now.
        used = self.scorer.spec.columns()
        self.former_names = {
            name: [each for each in former if each not in used]
            for name, former in stored.former_names.items()
        }
        self._outer_fields = {name.partition(".")[0] for name in self.columns if "." in name}
        # For each column, the keys of a JSON object that may hold it.
        self.fields = {
            column: {
                key
                for name in (column, *self.former_names.get(column, ()))
                for key in (name, name.partition(".")[0])
            }
            for column in self.columns
        }

    def decode(self, chunk: MessageChunk) -> Decoded:
        """The model's columns, read as they are for learning: a renamed column may have its old name."""
        return decode_renamed(chunk, self.columns, self.former_names, self.scorer.spec.schema)

    def decode_rows(self, rows: Sequence[bytes]) -> Decoded:
        """The model's columns from JSON objects, which mean what they would as a topic's messages."""
        return self.decode(
            MessageChunk(rows, Origin("rows", [(0, range(len(rows)))]), notation=self.notation)
        )

    def one_row_mean(self, row: Mapping[str, Any]) -> float | None:
        """The prediction for one ordinary row, without arrays. None if the row needs `decode` and `score`."""
        # A name with a dot means a nested field before it means a field of that name.
        if any(isinstance(row.get(each), dict) for each in self._outer_fields):
            return None
        return self.scorer.one_row.mean(row, self.notation.na)

    def score(self, decoded: Decoded, outputs: Outputs) -> Scores:
        scorer, reading = self.scorer, self.scorer.read(decoded.columns)
        means = {"prediction": scorer.predict(reading)}
        if outputs.level:
            results = self._tables.results_for(self._stored)
            means["lower"], means["upper"] = results.interval(reading, outputs.level, scorer)
        if outputs.quantiles:
            names = outputs.figures[-len(outputs.quantiles) :]
            means |= zip(names, scorer.quantiles(reading, outputs.quantiles).T, strict=True)
        parts = scorer.explain(reading) if outputs.explain else {}
        if decoded.faults:
            usable = np.ones(len(means["prediction"]), bool)
            usable[list(decoded.faults)] = False
            means, parts = (
                {name: np.where(usable, values, np.nan) for name, values in each.items()}
                for each in (means, parts)
            )
        faults = {row: reason for reason, rows in reading.faults.items() for row in rows.tolist()}
        return Scores(means, parts, faults | decoded.faults, scorer.unfamiliar(reading))

    def prepare(self, outputs: Outputs) -> None:
        """Do now what the first records would wait for: imports, compiled loops, and any tables."""
        rows = [dict.fromkeys(self.columns, 1)] * FEWEST_SCANNED + [dict.fromkeys(self.columns, "1")]
        self.score(self.decode_rows([*map(msgspec.json.encode, rows)]), outputs)
