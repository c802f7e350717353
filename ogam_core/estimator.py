"""OnlineGAM, the public face of the statistics."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils.validation import check_is_fitted

from ogam_core.data.columns import Column
from ogam_core.data.frames import Frame
from ogam_core.errors import FitWarning, InputError, unknown
from ogam_core.learning import merging
from ogam_core.learning.learner import Learner
from ogam_core.learning.search import found_terms
from ogam_core.model.inputs import default_formula, read_block, read_pairs, read_points, suited
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.results import notes, status
from ogam_core.results.effects import effects, surfaces
from ogam_core.results.one_row import OneRow
from ogam_core.results.plotting import plot
from ogam_core.results.prediction import Predictor
from ogam_core.results.summary import Summary, summarise
from ogam_core.terms.interaction import interactions


class OnlineGAM(BaseEstimator):
    """A generalized additive model that learns block by block, by Yang and Yao's online smooth backfitting.

    >>> x = np.linspace(0, 1, 1000)
    >>> model = OnlineGAM("y ~ s(x)").partial_fit({"x": x, "y": np.sin(3 * x)})
    >>> model.predict({"x": [0.5]}).round(2)
    array([1.])

    Parameters
    ----------
    formula : such as ``"y ~ s(x1) + x2 + C(x3) + offset(log(x4))"``. Without one, every column of numbers or
        times is a smooth term and every other column a factor.
    family, link : the response's distribution, and a link other than its usual one.
    power, shape : the parameter of the Tweedie, or of the negative binomial, family.
    weights : the name of a column of row weights.
    missing : ``"reject"`` leaves out a row with a missing covariate; ``"level"`` gives missingness an effect.
    method : ``"candidates"``, the paper's, or ``"tables"``, which can use any bandwidth on all history.
    candidates : L, the number of candidate bandwidths.
    half_life : the number of rows after which a row counts half. By default nothing is forgotten.
    warmup_rows : the rows that are held, and fitted in batch, before the model goes online.
    curvature_pilot, variance_pilot : G and R, the constants of the pilot bandwidths.
    second_order : whether to keep the paper's second-order statistics.
    bandwidth : a function from N to the bandwidth, or to one for each smooth term, for studies.
    """

    _learner: Learner
    _origins: tuple[dict[str, Any], ...] = ()  # what the stores that it was loaded from had read
    _warned: frozenset[str] = frozenset()  # the warnings that held after the last block

    def __init__(
        self,
        formula: str | None = None,
        family: str = "gaussian",
        *,
        link: str | None = None,
        power: float | None = None,
        shape: float | None = None,
        weights: str | None = None,
        missing: str = "reject",
        method: str = "candidates",
        candidates: int = 10,
        half_life: float | None = None,
        warmup_rows: int = 5000,
        curvature_pilot: float = 0.5,
        variance_pilot: float = 0.5,
        second_order: bool = True,
        bandwidth: Callable[[float], Any] | None = None,
        bandwidth_rule: str = "auto",
        interactions: int | str = 0,
        search_rows: int = 200_000,
    ) -> None:
        self.formula = formula
        self.family = family
        self.link = link
        self.power = power
        self.shape = shape
        self.weights = weights
        self.missing = missing
        self.method = method
        self.candidates = candidates
        self.half_life = half_life
        self.warmup_rows = warmup_rows
        self.curvature_pilot = curvature_pilot
        self.variance_pilot = variance_pilot
        self.second_order = second_order
        self.bandwidth = bandwidth
        self.bandwidth_rule = bandwidth_rule
        self.interactions = interactions
        self.search_rows = search_rows

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more block of rows. If this raises, the model is as it was."""
        if not self.__sklearn_is_fitted__():
            return self._learn(X, y, sample_weight, None, Learner.absorb_rows)
        if self._options() != self._options_used:
            raise InputError("The options have changed since the first block. Call fit, or make a new model.")
        return self._learn(X, y, sample_weight, self._learner, Learner.absorb_rows)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start afresh with the batch fit: every row at the final bandwidth, iterated to convergence."""
        return self._learn(X, y, sample_weight, None, lambda empty, rows: Learner.batch(empty.spec, rows))

    def predict(self, X: Any) -> Any:
        """The mean response of each row, in order; NaN for a row that cannot be used."""
        predictor = self._predictor
        if "one_row" not in self._cache:
            self._cache["one_row"] = OneRow(predictor)
        quick = self._cache["one_row"].predict(X)
        return predictor.predict(self._columns(X)) if quick is None else quick

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Confidence limits (lower, upper) for each row's mean response."""
        return self._predictor.interval(self._columns(X), level)

    def explain(self, X: Any) -> dict[str, Floats]:
        """The intercept, each term's effect and any offset, for each row. They add up on the link scale."""
        return self._predictor.explain(self._columns(X))

    def component(self, name: str, points: Any) -> Floats:
        """A term's centred effect on the link scale.

        For s(log(x)), the name "x" takes values of x and the name "log(x)" takes their logarithms.
        """
        j, column, unusable = self._points(name, points)
        return np.where(unusable, np.nan, self._predictor.components[j](column))

    def band(self, name: str, points: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Pointwise confidence limits (lower, upper) around `component`, allowing for smoothing bias."""
        j, column, unusable = self._points(name, points)
        lower, upper = self._predictor.band(j, column, level)
        return np.where(unusable, np.nan, lower), np.where(unusable, np.nan, upper)

    def plot(self, level: float = 0.95) -> Any:
        """A matplotlib figure of each component, with its band and the density of the data."""
        return plot(
            [*effects(self._predictor, level), *surfaces(self._predictor, level)],
            str(self._learner.spec.link),
        )

    def summary(self) -> Summary:
        """Degrees of freedom, coefficients and standard errors. Print it, or read its attributes."""
        return summarise(self._predictor, self.status())

    def status(self) -> dict[str, Any]:
        """What `ogam status` shows: dispersion, test-then-train deviance, drift, notes and more."""
        check_is_fitted(self)
        rejected = {"rejected": self._rejected.total(), "rejected_by_reason": dict(self._rejected)}
        return status.status(self._learner) | rejected

    def merge(self, *others: "OnlineGAM") -> Self:
        """A new model of this one's rows and the others'. Each must have been fitted on different rows."""
        models: list[OnlineGAM] = [self, *others]
        for model in models:
            check_is_fitted(model)
        merged = self._like(merging.merge([model._learner for model in models]))
        merged._rejected = sum((model._rejected for model in models), Counter())
        merged._origins = tuple(each for model in models for each in model._origins)
        return merged

    def resmooth(self, bandwidths: Mapping[str, float]) -> Self:
        """A new model of the same rows, with these terms' bandwidths fixed. It needs no data."""
        check_is_fitted(self)
        learner = merging.resmooth(self._learner, bandwidths)
        return self._like(learner, formula=learner.spec.formula)

    @property
    def bandwidths_(self) -> dict[str, float]:
        """Each smooth term's bandwidth, as a fraction of its axis."""
        check_is_fitted(self)
        return {} if self._learner.is_empty else status.bandwidths(self._learner.fitted)

    @property
    def interactions_(self) -> list[str]:
        """The names of the interactions: those in the formula, then those found, in formula order."""
        check_is_fitted(self)
        spec = self._learner.spec
        layout = () if self._learner.is_empty else self._learner.fitted.tables.layout
        found = sorted(found_terms(spec, layout).values(), key=lambda term: term.parents)
        return [each.name for each in (*spec.parsed.interactions, *(term.spec for term in found))]

    @property
    def n_samples_seen_(self) -> int:
        """The rows accepted, warm-up included."""
        return self._learner.rows if self.__sklearn_is_fitted__() else 0

    @property
    def intercept_(self) -> float:
        return self._predictor.intercept

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_learner")

    @classmethod
    def _from_learner(cls, learner: Learner, rejected: Mapping[str, int] | None = None) -> Self:
        options = learner.spec.to_dict()
        model = cls(**{name: options[name] for name in cls._get_param_names() if name in options})
        model._adopt(learner, Counter(rejected))
        return model

    def _like(self, learner: Learner, **options: Any) -> Self:
        model = clone(self).set_params(**options)
        vars(model).update({name: value for name, value in vars(self).items() if name.endswith("_")})
        model._adopt(learner, self._rejected)
        model._origins = self._origins
        return model

    def _adopt(self, learner: Learner, rejected: Counter[str]) -> None:
        self._learner, self._rejected, self._options_used = learner, rejected, self._options()
        self._cache: dict[str, Any] = {}

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in OnlineGAM._get_param_names()}

    @property
    def _predictor(self) -> Predictor:
        check_is_fitted(self)
        if not self._cache:
            self._cache["predictor"] = Predictor(self._learner)
        return self._cache["predictor"]

    def _frame(self, X: Any, reset: bool) -> Frame:
        return Frame.of(X)

    def _columns(self, X: Any) -> dict[str, Column]:
        return self._frame(X, reset=False).columns(self._learner.spec.columns(training=False))

    def _spec(self, frame: Frame, y: Any) -> Spec:
        options = self._options()
        if self.formula is None:
            if y is None:
                raise InputError('Give a formula, such as "y ~ s(x)", or pass the response as y.')
            options["formula"] = default_formula(frame, self.weights)
        return suited(Spec(**options), frame, has_response=y is not None)

    def _learn(
        self, X: Any, y: Any, sample_weight: Any, old: Learner | None, step: Callable[..., Learner]
    ) -> Self:
        frame = self._frame(X, reset=old is None)
        learner = old or Learner(self._spec(frame, y))
        reading = read_block(learner.spec, frame, y, sample_weight)
        counts = Counter({reason: len(rows) for reason, rows in reading.faults.items()})
        reasons = "; ".join(f"{reason} ({count:,})" for reason, count in counts.most_common(5))
        if counts and not learner.rows and not len(reading.rows):
            raise InputError(f"No row can be used: {reasons}. For a column of categories, write C(name).")
        new, known = step(learner, reading.rows), self._rejected if old else Counter()
        # Warnings come first, so that one which is set to raise leaves the model as it was.
        if counts.keys() - known.keys():
            warnings.warn(
                f"Rows were left out: {reasons}. status() keeps the counts.", FitWarning, stacklevel=3
            )
        warned = self._warned if old else frozenset()
        if new.fit:
            sentences = notes.warnings(new.spec, new.fit)
            for sentence in (each for each in sentences if each not in warned):
                warnings.warn(sentence, FitWarning, stacklevel=3)
            warned = frozenset(sentences)
        self._warned = warned
        if old is None:
            self.__dict__.pop("_origins", None)
        self._adopt(new, known + counts)
        return self

    def _points(self, name: str, points: Any) -> tuple[int, Any, np.ndarray]:
        """The term's place, what its component takes, and which points cannot be used."""
        spec, layout = self._predictor.spec, self._predictor.layout
        for j, term in interactions(layout).items():
            first, second = ({each.name, each.variable.column} for each in term.spec.margins)
            if any(name in (f"{a}:{b}", f"{b}:{a}") for a in first for b in second):
                return j, *read_pairs(spec, term.spec, points)
        if ":" in name and all(name not in (term.name, term.variable.column) for term in spec.parsed.terms):
            raise unknown("interaction", name, self.interactions_)
        j = spec.parsed.index(name)
        return j, *read_points(spec, j, name, points)
