"""Predictions, ranges, explanations and the export, from each term's curve and without the tables."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from ogam_core.data.columns import Column
from ogam_core.data.rows import Rows
from ogam_core.diagnostics.outcomes import Outcomes
from ogam_core.diagnostics.ranges import quantiles_of
from ogam_core.errors import InputError
from ogam_core.fitting.dispersion import score_noise
from ogam_core.fitting.fit import Fit, components_of
from ogam_core.fitting.outcome_tests import NO_RANGES, has_ranges
from ogam_core.model.families import Family
from ogam_core.model.reading import Reading, read_rows
from ogam_core.model.spec import Spec
from ogam_core.moving.baseline import Baseline
from ogam_core.moving.effects import Forecast, MovingEffects
from ogam_core.numerics.arrays import Floats
from ogam_core.scoring import novelty
from ogam_core.scoring.moving_tables import moving_tables
from ogam_core.scoring.one_row import OneRow
from ogam_core.terms import Layout, given_to
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.level import LevelComponent

# Numbers are scored so many at a time, so that the arrays in between stay in the cache.
_TILE_ROWS = 32_768
_SCORERS: "WeakKeyDictionary[Fit, Scorer]" = WeakKeyDictionary()


@dataclass(frozen=True)
class Prediction:
    """Some rows' η, with what their ranges depend on."""

    eta: Floats
    long_run: Floats  # the same without the moving effects
    lead_variance: Floats  # what a longer lead than one step adds; NaN for a row that is no forecast
    record: Outcomes | None  # of earlier forecasts, once there have been enough

    @staticmethod
    def concatenate(parts: Sequence["Prediction"]) -> "Prediction":
        """The predictions of consecutive rows, which must share their record."""
        arrays = np.hstack([[each.eta, each.long_run, each.lead_variance] for each in parts])
        return Prediction(arrays[0], arrays[1], arrays[2], parts[0].record)


@dataclass(frozen=True, eq=False)
class Scorer:
    """A model as it predicts. It never changes, so any thread may use it.

    A method that takes columns gives one value for each record, in order, and NaN for one that cannot be
    used. A method that takes `Rows` gives one for each row.
    """

    spec: Spec
    layout: Layout  # each term's binning
    terms: tuple[TermFit, ...]  # each term's curve, and its own sums by cell
    constant: float  # the intercept before the terms are centred
    null: float  # the η of a model with no terms
    shape: float | None  # the negative binomial's, if it is estimated
    outcomes: Outcomes | None  # None until enough rows have been tested to give ranges
    rows: int  # how many its curves reflect
    moving: MovingEffects | None = None

    @classmethod
    def of(cls, spec: Spec, fit: Fit) -> "Scorer":
        """The scorer of this fit, which is the same object each time."""
        if (known := _SCORERS.get(fit)) is not None and known.spec is spec:
            return known
        totals = fit.tables.totals
        _SCORERS[fit] = scorer = cls(
            spec,
            fit.tables.layout,
            fit.term_fits(spec, score_noise(spec, fit) if spec.has_learned_terms else 1.0),
            fit.estimate.curves.intercept,
            totals.null(spec),
            totals.shape(spec),
            fit.outcomes if has_ranges(fit) else None,
            fit.tables.rows,
        )
        return scorer

    def with_moving(self, moving: MovingEffects) -> "Scorer":
        """The same curves with these moving effects."""
        new = replace(self, moving=moving)
        vars(new).update(components=self.components, intercept=self.intercept, family=self.family)
        return new

    def __reduce__(self) -> tuple[Any, ...]:
        return Scorer, tuple(_without_caches(getattr(self, each.name)) for each in fields(self))

    @cached_property
    def components(self) -> list[Component]:
        return components_of(self.layout, self.terms)

    @cached_property
    def intercept(self) -> float:
        return self.constant + sum(each.shift for each in self.components)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The least and greatest η that a prediction may have."""
        return self.spec.distribution.bounds(self.null)

    @cached_property
    def family(self) -> Family:
        return self.spec.distribution.with_parameter(self.shape)

    @property
    def level(self) -> LevelComponent | None:
        """The level over time, if the model has `time`."""
        return next((each for each in self.components if isinstance(each, LevelComponent)), None)

    @cached_property
    def one_row(self) -> OneRow:
        """The quick way to predict one row. A model with `time` has none, so it declines every row."""
        exported = {"intercept": 0.0, "terms": []} if self.spec.time else self.export()
        return OneRow(self.spec, exported, self.components, self.bounds)

    def read(self, columns: Mapping[str, Column]) -> Reading:
        return read_rows(self.spec, columns, training=False)

    def term_inputs(self, rows: Rows) -> list[Any]:
        """What each term's component takes: its column, or for an interaction a pair of columns."""
        return [given_to(self.layout, j, rows.covariates) for j in range(len(self.layout))]

    def parts(self, rows: Rows) -> list[Floats]:
        """Each term's centred effect. With the intercept and the offset they add up to the long-run η."""
        return [each(column) for each, column in zip(self.components, self.term_inputs(rows), strict=True)]

    def eta(self, rows: Rows) -> Floats:
        """The linear predictor, with the offset, and not yet held within `bounds`."""
        if self.moving:
            baseline, forecast = self._forecast(self.moving, rows)
            return baseline.eta + forecast.parts.sum(axis=1)
        return self.long_run_eta(rows)

    def long_run_eta(self, rows: Rows) -> Floats:
        """The same without the moving effects."""
        eta = np.full(len(rows), self.intercept) if rows.offset is None else self.intercept + rows.offset
        for component, column in zip(self.components, self.term_inputs(rows), strict=True):
            if isinstance(column, np.ndarray):
                for start in range(0, len(eta), _TILE_ROWS):
                    component.add(eta[start : start + _TILE_ROWS], column[start : start + _TILE_ROWS])
            else:
                component.add(eta, column)
        return eta

    def mean(self, eta: Floats) -> Floats:
        return self.spec.distribution.link.mean(eta.clip(*self.bounds))

    def predict(self, columns: Mapping[str, Column] | Reading) -> Floats:
        """The mean response."""
        reading = self._reading(columns)
        return by_record(reading, self.mean(self.eta(reading.rows)))

    def quantiles(self, columns: Mapping[str, Column] | Reading, shares: Any) -> Floats:
        """(records, shares): quantiles of a new response."""
        shares, reading = checked_shares(shares), self._reading(columns)
        found = self.ranges(reading.rows, self.prediction(reading.rows), shares)
        return np.column_stack([by_record(reading, each) for each in found.T])

    def prediction(self, rows: Rows) -> Prediction:
        if not self.moving:
            eta = self.eta(rows)
            return Prediction(eta, eta, np.full(len(rows), np.nan), None)
        baseline, forecast = self._forecast(self.moving, rows)
        eta, record = baseline.eta + forecast.parts.sum(axis=1), self.moving.latest(self).record.usable
        return Prediction(eta, baseline.eta, np.where(forecast.is_moved, forecast.variance, np.nan), record)

    def ranges(self, rows: Rows, prediction: Prediction, shares: Sequence[float]) -> Floats:
        """(rows, shares): quantiles of each row's response.

        A forecast's come from the errors of earlier forecasts, and lie further apart the longer its lead.
        """
        if self.outcomes is None:
            raise InputError(NO_RANGES)
        eta, unknown = prediction.eta.clip(*self.bounds), novelty.unknown_variance(self.components, rows)
        is_forecast = ~np.isnan(prediction.lead_variance) & (prediction.record is not None)
        unknown[is_forecast] += prediction.lead_variance[is_forecast]
        found = np.empty((len(rows), len(shares)))
        for record, at in ((self.outcomes, ~is_forecast), (prediction.record, is_forecast)):
            if record and at.any():
                found[at] = quantiles_of(record, self.family, eta[at], shares, unknown[at], self.bounds)
        return found

    def explain(self, columns: Mapping[str, Column] | Reading) -> dict[str, Floats]:
        """Parts that add up to η, by name."""
        reading = self._reading(columns)
        rows = reading.rows
        parts = {"intercept": np.full(len(rows), self.intercept)}
        others = {} if rows.offset is None else {"offset": rows.offset}
        if self.moving:
            forecast = self._forecast(self.moving, rows)[1]
            others |= {
                f"moving {name}": part for name, part in zip(forecast.names, forecast.parts.T, strict=True)
            }
        for component, part in zip(self.components, self.parts(rows), strict=True):
            name = component.term.spec.name
            if component is not self.level:  # a column may itself be called "intercept" or "offset"
                parts[f"`{name}`" if name == "intercept" or name in others else name] = part
        return {name: by_record(reading, values) for name, values in (parts | others).items()}

    def faults(self, columns: Mapping[str, Column]) -> dict[str, np.ndarray]:
        """By reason, the records that cannot be used."""
        return self.read(columns).faults

    def unfamiliar(self, columns: Mapping[str, Column] | Reading) -> dict[str, int]:
        """By kind, how many usable rows have a new level, or a value far outside those learned from."""
        return novelty.unfamiliar(self.components, self._reading(columns).rows)

    def lookalikes(self, columns: Mapping[str, Column] | Reading) -> list[str]:
        """A sentence for each new level that differs from a known one only in case or spacing."""
        return self._known_levels.lookalikes(self._reading(columns).rows)

    def export(self) -> dict[str, Any]:
        """Look-up tables, as JSON, that score as `predict` does. Any moving effects are apart from them."""
        formula = self.spec.parsed
        return {
            "link": self.spec.link,
            "bounds": [end if math.isfinite(end) else None for end in self.bounds],
            "intercept": self.intercept,
            "offsets": [each.export() for each in formula.offsets],
            "terms": [
                {
                    "name": term.spec.name,
                    "kind": term.kind,
                    **({} if term.parents else term.spec.variable.export()),
                    **component.export(),
                }
                for term, component in zip(self.layout, self.components, strict=True)
                if component is not self.level
            ],
        }

    def export_moving(self) -> dict[str, Any]:
        """What an export adds for the moving effects: their tables under "moving", or nothing."""
        return {"moving": moving_tables(self, self.moving)} if self.moving else {}

    def _forecast(self, moving: MovingEffects, rows: Rows) -> tuple[Baseline, Forecast]:
        """The long-run model's prediction of these rows, and what the moving effects add to it."""
        baseline = Baseline.of(self, rows, moving.steps)
        return baseline, moving.forecast(self, baseline)

    @cached_property
    def _known_levels(self) -> novelty.KnownLevels:
        return novelty.KnownLevels(self.layout)

    def _reading(self, columns: Mapping[str, Column] | Reading) -> Reading:
        return columns if isinstance(columns, Reading) else self.read(columns)


def _without_caches(value: Any) -> Any:
    """A copy that has only the fields of each dataclass. What they cache is quickly made again."""
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{each.name: _without_caches(getattr(value, each.name)) for each in fields(value)}
        )
    if isinstance(value, tuple) and value and is_dataclass(value[0]):
        return tuple(map(_without_caches, value))
    return value


def checked_shares(shares: Any) -> list[float]:
    """The quantiles that a user asked for, as a list of numbers between 0 and 1."""
    try:
        found = np.atleast_1d(np.asarray(shares, float))
    except (TypeError, ValueError):
        found = np.zeros(0)
    if found.ndim != 1 or not len(found) or not ((found > 0) & (found < 1)).all():
        raise InputError(f"Quantiles are numbers between 0 and 1, such as 0.05 and 0.95, not {shares!r}.")
    return found.tolist()


def by_record(reading: Reading, values: Floats) -> Floats:
    """The usable rows' values at their records' places, with NaN for the other records."""
    if len(values) == len(reading.usable):
        return values
    every = np.full(len(reading.usable), np.nan)
    every[reading.usable] = values
    return every
