"""Values that a user has named as missing, such as -999."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from numbers import Real

import numpy as np

from ogam_core.data.columns import Column, Labels
from ogam_core.data.levels import level_name
from ogam_core.data.numbers import parse_number


@dataclass(frozen=True)
class MissingValues:
    spellings: frozenset[str] = frozenset()

    @cached_property
    def numbers(self) -> list[float]:
        """The numbers among the spellings, so that -999 also covers -999.0."""
        found = [parse_number(each) for each in self.spellings if not each.isalpha() or "inf" in each.lower()]
        found += [
            float(np.float32(each)) for each in found if not each.is_integer() or 1e19 < abs(each) < 3e38
        ]
        return [each for each in found if not math.isnan(each)]

    @cached_property
    def _levels(self) -> frozenset[str]:
        return frozenset(map(level_name, self.spellings))

    def covers(self, level: str) -> bool:
        return level in self.spellings or (bool(self.numbers) and level_name(level) in self._levels)

    def may_cover(self, value: object) -> bool:
        """Whether one value of any type may be among these. When in doubt, it says that it may."""
        if isinstance(value, str):
            return self.covers(value.strip())
        return isinstance(value, bool) or not isinstance(value, Real) or value in self.numbers

    def masked(self, column: Column) -> Column:
        """The column without these values."""
        if not self.spellings:
            return column
        if not isinstance(column, Labels):
            return np.where(np.isin(column, self.numbers), np.nan, column) if self.numbers else column
        codes = [-1 if self.covers(name.strip()) else code for code, name in enumerate(column.names)]
        return Labels(np.array([*codes, -1], np.int32)[column.codes], column.names, column.is_text)


@lru_cache(maxsize=16)
def missing_values(*spellings: str) -> MissingValues:
    return MissingValues(frozenset(spellings))
