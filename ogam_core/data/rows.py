"""Rows that a model can learn from or predict for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ogam_core.data.columns import Column, Labels
from ogam_core.data.level_index import LevelIndex
from ogam_core.numerics.arrays import Floats


@dataclass(frozen=True)
class Rows:
    """Validated rows. Each array has one entry for each row."""

    covariates: tuple[Column, ...]  # one for each term, transformed; NaN or -1 only if missing="level"
    response: Floats  # zeros when predicting
    weight: Floats | None = None
    offset: Floats | None = None
    time: Floats | None = None  # seconds since 1970, if the model has `time`
    series: Labels | None = None  # if it has `series`

    def __len__(self) -> int:
        return len(self.response)

    def __getitem__(self, rows: slice | np.ndarray) -> "Rows":
        optional: tuple[Any, ...] = (self.weight, self.offset, self.time, self.series)
        return Rows(
            tuple(each[rows] for each in self.covariates),
            self.response[rows],
            *(None if each is None else each[rows] for each in optional),
        )

    @staticmethod
    def concatenate(parts: Sequence["Rows"]) -> "Rows":
        """A copy of the parts, end to end."""
        weights = [np.ones(len(part)) if part.weight is None else part.weight for part in parts]
        offsets = [part.offset for part in parts if part.offset is not None]
        times = [part.time for part in parts if part.time is not None]
        series = [part.series for part in parts if part.series is not None]
        return Rows(
            tuple(_joined(columns) for columns in zip(*(part.covariates for part in parts), strict=True)),
            np.concatenate([part.response for part in parts]),
            np.concatenate(weights) if any(part.weight is not None for part in parts) else None,
            np.concatenate(offsets) if offsets else None,
            np.concatenate(times) if times else None,
            _joined(series) if series else None,
        )


def _joined(columns: Sequence[Any]) -> Any:
    if not isinstance(columns[0], Labels):
        return np.concatenate(columns)
    texts = [column for column in columns if column.is_text]
    if 0 < len(texts) < len(columns):  # the number 0.5 joins the text 0.50
        index = LevelIndex(name for column in texts for name in column.names)
        columns = [Labels(each.codes, [index.find(name) or name for name in each.names]) for each in columns]
    seen: dict[str, int] = {}
    codes = []
    for column in columns:
        recode = np.full(len(column.names) + 1, -1, np.int32)
        used = np.flatnonzero(np.bincount(column.codes + 1)[1:]).tolist()
        recode[used] = [seen.setdefault(column.names[code], len(seen)) for code in used]
        codes.append(recode[column.codes])
    return Labels(np.concatenate(codes), tuple(seen), bool(texts) or None)
