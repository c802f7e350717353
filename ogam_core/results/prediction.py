"""Scoring rows with a fitted model."""

import math
from collections.abc import Mapping
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from ogam_core.data.columns import Column
from ogam_core.data.rows import Rows
from ogam_core.diagnostics.ranges import quantiles_of
from ogam_core.errors import InputError
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import Reading, read_rows
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.threads import one_thread
from ogam_core.results.calibration import checked_shares, outcomes_of
from ogam_core.results.inference import Inference, residual_freedom, score_noise
from ogam_core.results.significance import p_values
from ogam_core.terms import given_to


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Predictor:
    """Every method gives one value for each input row, in order, and NaN for a row that cannot be used."""

    def __init__(self, learner: Learner) -> None:
        self.spec, self.fit = learner.spec, learner.fitted
        noise = score_noise(self.spec, self.fit) if self.spec.has_learned_terms else 1.0
        self.layout, self.components = self.fit.tables.layout, self.fit.components(self.spec, noise)
        self.intercept = self.fit.estimate.curves.intercept + sum(each.shift for each in self.components)
        self.bounds = self.spec.distribution.bounds(self.fit.tables.totals.null(self.spec))

    @cached_property
    def inference(self) -> Inference:
        with one_thread():
            return Inference(self.spec, self.fit, self.components)

    @cached_property
    def p_values(self) -> list[float]:
        freedom = residual_freedom(self.spec, self.fit) if self.spec.distribution.dispersed else None
        with one_thread():
            return p_values(self.inference, freedom)

    def _given(self, rows: Rows) -> dict[int, Any]:
        """What each term's component takes."""
        return {j: given_to(self.layout, j, rows.covariates) for j in range(len(self.layout))}

    def unfamiliar(self, columns: Mapping[str, Column]) -> dict[str, int]:
        """By kind, how many usable rows have a new level, or a value far outside those learned from."""
        counts = {}
        for component, column in zip(self.components, self._read(columns).rows.covariates, strict=False):
            if (found := component.unfamiliar(column)) is not None and found.any():
                what = (
                    "an unseen level" if component.term.reads == "label" else "a value far outside its range"
                )
                counts[f"{component.term.spec.name} has {what}"] = int(found.sum())
        return counts

    def _read(self, columns: Mapping[str, Column]) -> Reading:
        return read_rows(self.spec, columns, training=False)

    def _eta(self, rows: Rows) -> Floats:
        eta = np.full(len(rows), self.intercept) if rows.offset is None else self.intercept + rows.offset
        for component, column in zip(self.components, self._given(rows).values(), strict=True):
            component.add(eta, column)
        return eta

    def _mean(self, eta: Floats) -> Floats:
        return self.spec.distribution.link.mean(eta.clip(*self.bounds))

    def faults(self, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
        return self._read(columns).faults

    def predict(self, columns: Mapping[str, Column]) -> Floats:
        reading = self._read(columns)
        return _spread(reading, self._mean(self._eta(reading.rows)))

    def interval(self, columns: Mapping[str, Column], level: float = 0.95) -> tuple[Floats, Floats]:
        """Confidence limits for the mean response."""
        quantile, reading = normal_quantile(level), self._read(columns)
        eta = self._eta(reading.rows)
        reach = quantile * self.inference.errors(self._given(reading.rows), len(eta), True)
        ends = self._mean(eta - reach), self._mean(eta + reach)
        return _spread(reading, np.minimum(*ends)), _spread(reading, np.maximum(*ends))

    def quantiles(self, columns: Mapping[str, Column], shares: Any) -> Floats:
        """(rows, shares): quantiles of a new response."""
        shares, outcomes, reading = checked_shares(shares), outcomes_of(self.fit), self._read(columns)
        eta = self._eta(reading.rows).clip(*self.bounds)
        found = quantiles_of(outcomes, self.fit.family(self.spec), eta, shares)
        return np.column_stack([_spread(reading, each) for each in found.T])

    def explain(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        """Parts that add up to η."""
        reading = self._read(columns)
        rows, terms = reading.rows, [term.spec for term in self.layout]
        parts = {"intercept": np.full(len(rows), self.intercept)}
        for term, component, column in zip(terms, self.components, self._given(rows).values(), strict=True):
            # A column may itself be called "intercept" or "offset".
            taken = term.name == "intercept" or (term.name == "offset" and rows.offset is not None)
            parts[f"`{term.name}`" if taken else term.name] = component(column)
        if rows.offset is not None:
            parts["offset"] = rows.offset
        return {name: _spread(reading, values) for name, values in parts.items()}

    def band(self, j: int, column: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Confidence limits for term j's effect at these transformed values. An interaction takes a pair."""
        effect = self.components[j](column)
        reach = normal_quantile(level) * self.inference.errors({j: column}, len(effect), False)
        return effect - reach, effect + reach

    def export(self) -> dict[str, Any]:
        """Look-up tables, as JSON, that score as `predict` does."""
        formula = self.spec.parsed
        return {
            "link": self.spec.link,
            "bounds": [end if math.isfinite(end) else None for end in self.bounds],
            "intercept": self.intercept,
            "offsets": [{"column": each.column, "transform": each.transform} for each in formula.offsets],
            "terms": [
                {
                    "name": term.spec.name,
                    "kind": term.kind,
                    **({} if term.parents else vars(term.spec.variable)),
                    **component.export(),
                }
                for term, component in zip(self.layout, self.components, strict=True)
            ],
        }


def _spread(reading: Reading, values: Floats) -> Floats:
    if len(values) == len(reading.usable):
        return values
    every = np.full(len(reading.usable), np.nan)
    every[reading.usable] = values
    return every
