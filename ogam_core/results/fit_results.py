"""What needs a fit's tables as well as its curves: bands, confidence intervals and p-values."""

from collections.abc import Mapping
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from ogam_core.data.columns import Column
from ogam_core.errors import InputError
from ogam_core.fitting.dispersion import residual_freedom
from ogam_core.learning.learner import Learner
from ogam_core.model.reading import Reading
from ogam_core.numerics.arrays import Floats
from ogam_core.numerics.threads import one_thread
from ogam_core.results.inference import Inference
from ogam_core.results.significance import p_values
from ogam_core.scoring.scorer import Scorer, by_record
from ogam_core.terms.level import level_place


def normal_quantile(level: float) -> float:
    """How many standard errors a two-sided interval of this level reaches."""
    if not 0 < level < 1:
        raise InputError(f"The level must be between 0 and 1, such as 0.95, not {level!r}.")
    return -NormalDist().inv_cdf((1 - level) / 2)


class FitResults:
    """The fit behind a learner's scorer, with its uncertainty, which is worked out when first asked for."""

    def __init__(self, learner: Learner) -> None:
        self.spec, self.fit, self.scorer = learner.spec, learner.scored_fit, learner.scorer
        self.layout, self.components = self.scorer.layout, self.scorer.components
        self.intercept, self.bounds = self.scorer.intercept, self.scorer.bounds

    @cached_property
    def inference(self) -> Inference:
        with one_thread():
            return Inference(self.spec, self.fit, self.components)

    @cached_property
    def p_values(self) -> list[float]:
        freedom = residual_freedom(self.spec, self.fit) if self.spec.distribution.dispersed else None
        with one_thread():
            return p_values(self.inference, freedom)

    def interval(
        self, columns: Mapping[str, Column] | Reading, level: float = 0.95, scorer: Scorer | None = None
    ) -> tuple[Floats, Floats]:
        """Confidence limits for each record's mean response. A newer `scorer` may give their centres."""
        quantile, scorer = normal_quantile(level), scorer or self.scorer
        reading = columns if isinstance(columns, Reading) else scorer.read(columns)
        eta, inputs = scorer.eta(reading.rows), dict(enumerate(self.scorer.term_inputs(reading.rows)))
        if (level_at := level_place(self.layout)) is not None:
            # A prediction is for the average level, so the row's own counts as one that has not been seen.
            inputs[level_at] = np.full(len(eta), np.inf)
        reach = quantile * self.inference.errors(inputs, len(eta), True)
        ends = scorer.mean(eta - reach), scorer.mean(eta + reach)
        return by_record(reading, np.minimum(*ends)), by_record(reading, np.maximum(*ends))

    def band(self, j: int, column: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Confidence limits for term j's effect at these transformed values. An interaction takes a pair."""
        effect = self.components[j](column)
        reach = normal_quantile(level) * self.inference.errors({j: column}, len(effect), False)
        return effect - reach, effect + reach
