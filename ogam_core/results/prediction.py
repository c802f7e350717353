"""Scoring rows with a fitted model."""

import math
from collections.abc import Mapping
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from ogam_core.bandwidth.methods import METHODS
from ogam_core.data.columns import Column
from ogam_core.data.rows import Rows
from ogam_core.errors import InputError
from ogam_core.learning.fit import Fit
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import Reading, read_rows
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.threads import one_thread
from ogam_core.results.inference import Inference
from ogam_core.terms import kernel_smoothers
from ogam_core.terms.components import Component, TermFit
from ogam_core.terms.smoothers import Tuning


def normal_quantile(level: float) -> float:
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


class Predictor:
    """Every method gives one value for each input row, in order, and NaN for a row that cannot be used."""

    def __init__(self, learner: Learner) -> None:
        self.spec, self.fit = learner.spec, learner.fitted
        self.components = _components(self.spec, self.fit)
        self.intercept = self.fit.estimate.curves.intercept + sum(each.shift for each in self.components)
        self.bounds = self.spec.distribution.bounds(self.fit.tables.totals.null(self.spec))

    @cached_property
    def inference(self) -> Inference:
        with one_thread():
            return Inference(self.spec, self.fit, self.components)

    def _read(self, columns: Mapping[str, Column]) -> Reading:
        return read_rows(self.spec, columns, training=False)

    def _eta(self, rows: Rows) -> Floats:
        eta = np.full(len(rows), self.intercept) if rows.offset is None else self.intercept + rows.offset
        for component, column in zip(self.components, rows.covariates, strict=True):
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
        reach = quantile * self.inference.errors(dict(enumerate(reading.rows.covariates)), len(eta), True)
        ends = self._mean(eta - reach), self._mean(eta + reach)
        return _spread(reading, np.minimum(*ends)), _spread(reading, np.maximum(*ends))

    def explain(self, columns: Mapping[str, Column]) -> dict[str, Floats]:
        """Parts that add up to η."""
        reading = self._read(columns)
        rows, terms = reading.rows, self.spec.parsed.terms
        parts = {"intercept": np.full(len(rows), self.intercept)}
        for term, component, column in zip(terms, self.components, rows.covariates, strict=True):
            # A column may itself be called "intercept" or "offset".
            taken = term.name == "intercept" or (term.name == "offset" and rows.offset is not None)
            parts[f"`{term.name}`" if taken else term.name] = component(column)
        if rows.offset is not None:
            parts["offset"] = rows.offset
        return {name: _spread(reading, values) for name, values in parts.items()}

    def band(self, j: int, column: Column, level: float = 0.95) -> tuple[Floats, Floats]:
        """Confidence limits for term j's effect at these transformed values."""
        reach = normal_quantile(level) * self.inference.errors({j: column}, len(column), False)
        effect = self.components[j](column)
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
                {"name": term.name, "kind": term.kind, **vars(term.variable), **component.export()}
                for term, component in zip(formula.terms, self.components, strict=True)
            ],
        }


def _components(spec: Spec, fit: Fit) -> list[Component]:
    estimate, kernels = fit.estimate, kernel_smoothers(fit.tables.layout)
    assert estimate.coefficients is not None
    found, start = [], 1
    for j, (term, sums) in enumerate(zip(fit.tables.layout, fit.tables.sums(spec), strict=True)):
        end = start + (kernels[j].coefficients if j in kernels else term.size)
        own = TermFit(
            sums,
            Tuning(float(estimate.bandwidths[j])),
            estimate.coefficients[start:end],
            estimate.curves.terms[j],
            METHODS[spec.method].is_averaged,
        )
        found.append(term.component(own))
        start = end
    return found


def _spread(reading: Reading, values: Floats) -> Floats:
    if len(values) == len(reading.usable):
        return values
    every = np.full(len(reading.usable), np.nan)
    every[reading.usable] = values
    return every
