"""The former name of FitResults and its scorer together, until its last users have moved."""

from typing import Any

from ogam_core.results.fit_results import FitResults


class Predictor(FitResults):
    def __getattr__(self, name: str) -> Any:
        if name not in ("predict", "quantiles", "explain", "faults", "unfamiliar", "export"):
            raise AttributeError(name)
        return getattr(self.scorer, name)
