"""One checkpoint's model, and its scores for decoded records. Files, requests and topics all come here."""

from collections.abc import Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from ogam_core.errors import InputError
from ogam_core.numerics.arrays import Floats
from ogam_core.results.calibration import checked_shares
from ogam_core.results.one_row import OneRow
from ogam_core.results.prediction import Predictor

from ..decoding.chunks import Decoded
from ..decoding.json_columns import FEWEST_SCANNED, decode_json
from ..decoding.notation import Notation
from ..store.reader import Snapshot

MOST_QUANTILES = 99


@dataclass(frozen=True)
class Extras:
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

    means: dict[str, Floats]  # by the names in Extras.figures
    parts: dict[str, Floats]  # which add up to η; empty unless they were asked for
    faults: dict[int, str]
    unfamiliar: dict[str, int]  # by kind, the rows with a new level or a value far out of range


class LoadedModel:
    def __init__(self, snapshot: Snapshot) -> None:
        learner = snapshot.checkpoint.learner
        self.entry, self.reading = snapshot.entry, snapshot.checkpoint.reading
        self.notation, self.former_names = (
            Notation.of_messages(self.reading),
            snapshot.checkpoint.former_names,
        )
        self.columns, self.predictor = learner.spec.columns(training=False), Predictor(learner)
        self.one_row = OneRow(self.predictor)
        self.outer_fields = {name.partition(".")[0] for name in self.columns if "." in name}

    def decode(self, records: Sequence[bytes]) -> Decoded:
        """As a topic's messages are decoded, so that a field means here what it meant in training."""
        return decode_json(records, self.columns, self.notation)

    def score(self, decoded: Decoded, extras: Extras) -> Scores:
        predictor, columns = self.predictor, decoded.columns
        means = {"prediction": predictor.predict(columns)}
        faults: dict[int, str] = {}
        if np.isnan(means["prediction"]).any():
            faults = {row: why for why, rows in predictor.faults(columns).items() for row in rows.tolist()}
        faults |= decoded.faults
        if extras.level:
            means["lower"], means["upper"] = predictor.interval(columns, extras.level)
        if extras.quantiles:
            names = extras.figures[-len(extras.quantiles) :]
            means |= zip(names, predictor.quantiles(columns, extras.quantiles).T, strict=True)
        parts = predictor.explain(columns) if extras.explain else {}
        if decoded.faults:
            usable = np.ones(len(means["prediction"]), bool)
            usable[list(decoded.faults)] = False
            means, parts = (
                {name: np.where(usable, values, np.nan) for name, values in each.items()}
                for each in (means, parts)
            )
        return Scores(means, parts, faults, predictor.unfamiliar(columns))

    def warm(self, extras: Extras) -> None:
        """Do now what the first records would wait for: imports, compiled loops and the covariance."""
        rows = [dict.fromkeys(self.columns, 1)] * FEWEST_SCANNED + [dict.fromkeys(self.columns, "1")]
        self.score(self.decode([*map(msgspec.json.encode, rows)]), extras)
        self.one_row.mean({})
