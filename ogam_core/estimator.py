"""OnlineGAM, the public face of the statistics."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.utils import estimator_html_repr
from sklearn.utils.validation import check_is_fitted

from ogam_core.altering import with_extremes
from ogam_core.data import lazy
from ogam_core.data.frames import Frame
from ogam_core.data.missing_values import missing_values
from ogam_core.errors import InputError, PredictionWarning, unknown
from ogam_core.feed import Feed
from ogam_core.fitting.search import found_terms
from ogam_core.learning import merging
from ogam_core.learning.learner import Learner
from ogam_core.learning.retyping import with_schema
from ogam_core.model.inputs import (
    default_formula,
    read_block,
    read_columns,
    read_pairs,
    read_points,
    wanted_columns,
    with_schema_from,
)
from ogam_core.model.reading import Reading
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats
from ogam_core.results import status
from ogam_core.results.fit_results import FitResults
from ogam_core.results.notebook import as_html
from ogam_core.results.plotting import plot
from ogam_core.results.summary import Summary, summarise
from ogam_core.scoring.scorer import Scorer
from ogam_core.terms.interaction import interactions


class OnlineGAM(BaseEstimator):
    """A generalized additive model that learns block by block, by Yang and Yao's online smooth backfitting.

    >>> x = np.linspace(0, 1, 1000)
    >>> model = OnlineGAM("y ~ s(x)").partial_fit({"x": x, "y": np.sin(3 * x)})
    >>> model.predict({"x": [0.5]}).round(2)
    array([1.])

    Parameters
    ----------
    formula : such as ``"y ~ s(x1) * C(x2) + x3 + re(x4) + offset(log(x5))"``. Without one, every column
        of numbers or times is a smooth term, and every other a factor or a random effect.
    family, link : the response's distribution, and a link other than its usual one.
    power, shape : the Tweedie family's parameter, and the negative binomial's. The shape can be estimated.
    weights : the name of a column of row weights.
    missing : ``"reject"`` leaves out a row with a missing covariate; ``"level"`` gives missingness an effect.
    method : ``"candidates"``, the paper's, or ``"tables"``, which can use any bandwidth on all history.
    candidates : L, the number of candidate bandwidths.
    half_life : the number of rows, or the duration, after which a row counts half. By default, never.
    warmup_rows : the rows that are held, and fitted in batch, before the model goes online.
    curvature_pilot, variance_pilot : G and R, the constants of the pilot bandwidths.
    second_order : whether to keep the paper's second-order statistics.
    bandwidth : a function from N to the bandwidth, or to one for each smooth term, for studies.
    bandwidth_rule : ``"auto"`` checks the plug-in bandwidth by Cp; ``"plug-in"`` is the paper's rule alone.
    interactions : ``"auto"``, or the most interactions that may be found beyond those in the formula.
    search_rows : the rows that are kept while interactions are first sought. 0 keeps only the warm-up's.
    extremes : ``"reject"`` leaves out a row whose response or weight is absurd beside all the others, such as
        99999 among values near 5. ``"keep"`` learns it. It can be changed between blocks.
    time : the name of the column that says when a row happened.
    step : a duration, such as ``"1d"``. A row is predicted from the rows of earlier steps.
    series : a column, or several, whose levels each have their own course in time.
    timezone : that of the calendar functions and of the steps' edges, such as ``"Europe/Berlin"``.
    moving : whether, with `time`, the effects follow the stream.
    """

    _feed: Feed
    _options_used: dict[str, Any]  # when it last learned
    _origins: tuple[dict[str, Any], ...] = ()  # what the stores that it was loaded from had read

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
        half_life: float | str | timedelta | None = None,
        warmup_rows: int = 5000,
        curvature_pilot: float = 0.5,
        variance_pilot: float = 0.5,
        second_order: bool = True,
        bandwidth: Callable[[float], Any] | None = None,
        bandwidth_rule: str = "auto",
        interactions: int | str = 0,
        search_rows: int = 200_000,
        extremes: str = "reject",
        time: str | None = None,
        step: str | timedelta | None = None,
        series: str | Sequence[str] | None = None,
        timezone: str | None = None,
        moving: bool = True,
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
        self.extremes = extremes
        self.time = time
        self.step = step
        self.series = series
        self.timezone = timezone
        self.moving = moving

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more block of rows, of any size. If this raises, the model is as it was.

        Rows are checked at once. In a model of over 500 rows they then wait until they are 4 % of all, so
        predictions may trail by that share. `summary`, `status`, `merge` and saving leave none out.
        A Dask DataFrame or a Polars LazyFrame is read a part at a time, so it need not fit in memory.

        Parameters
        ----------
        X : a data frame, a dict of columns, a list of dicts or a matrix. Columns are matched by name.
        y : the response, unless it is a column of X. Two columns are successes and failures.
        sample_weight : a weight for each row. Where the dispersion is 1, it counts trials or exposure.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ x")
        >>> for part in np.split(x, 4):
        ...     _ = model.partial_fit({"x": part, "y": 2 * part})
        >>> model.n_samples_seen_
        200
        """
        if not self.__sklearn_is_fitted__():
            return self._learn(X, y, sample_weight, None)
        feed, options = self._feed, self._options()
        if options != self._options_used:
            if options != self._options_used | {"extremes": self.extremes}:
                raise InputError(
                    "The options have changed since the first block. Call fit, or make a new model."
                )
            feed = replace(feed, learner=with_extremes(feed.learner, self.extremes))
        self._learn(X, y, sample_weight, feed)
        self._options_used = options
        return self

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start afresh with the batch fit: every row at the final smoothness, iterated to convergence.

        Parameters
        ----------
        X : a data frame, a dict of columns, a list of dicts or a matrix. Columns are matched by name.
        y : the response, unless it is a column of X. Two columns are successes and failures.
        sample_weight : a weight for each row. Where the dispersion is 1, it counts trials or exposure.

        Returns
        -------
        The model itself. `partial_fit` can go on from it.

        Examples
        --------
        >>> model = OnlineGAM("y ~ C(g)").fit({"g": ["a", "a", "b", "b"]}, [1, 3, 7, 9])
        >>> model.predict({"g": ["a", "b"]}).round(2)
        array([2., 8.])
        """
        return self._learn(X, y, sample_weight, None, in_batch=True)

    def catch_up(self) -> Self:
        """Absorb the rows that wait, so that predictions reflect every row that has been learned.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> x = np.linspace(0, 1, 1000)
        >>> model = OnlineGAM("y ~ x", warmup_rows=1000).fit({"x": x, "y": x})
        >>> model.partial_fit({"x": [0.5], "y": [10.5]}).catch_up().predict({"x": [0.5]}).round(2)
        array([0.51])
        """
        check_is_fitted(self)
        self._feed = self._feed.caught_up
        return self

    def predict(self, X: Any) -> Any:
        """Predict the mean response.

        Parameters
        ----------
        X : a data frame, a dict of columns, a list of dicts or a matrix. Columns are matched by name.

        Returns
        -------
        An array with one value for each row, in order: NaN for a row that cannot be used.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.predict({"x": [0.5, None]}).round(1)
        array([1.5, nan])
        """
        scorer = self._scorer
        quick = scorer.one_row.predict(X, self._na)
        return scorer.predict(self._checked(X)) if quick is None else quick

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Give confidence limits for each row's mean response.

        Parameters
        ----------
        X : a data frame, a dict of columns, a list of dicts or a matrix. Columns are matched by name.
        level : the share of such intervals that should hold the truth.

        Returns
        -------
        Two arrays: the lower limits and the upper ones.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> lower, upper = model.predict_interval({"x": [0.5]})
        >>> bool(1.4 < lower[0] < 1.5 < upper[0] < 1.6)
        True
        """
        return self._results.interval(self._checked(X), level)

    def predict_quantiles(self, X: Any, quantiles: Any = (0.05, 0.95)) -> Floats:
        """Quantiles of a new response: a range for one outcome, where `predict_interval` is for the mean.

        They come from the residuals of recent rows with like predictions, so the family need not be right.

        Parameters
        ----------
        X : the rows, as for `predict`.
        quantiles : numbers between 0 and 1.

        Returns
        -------
        An array of (rows, quantiles), with NaN for a row that cannot be used.

        Examples
        --------
        >>> x, noise = np.random.default_rng(0).random((2, 4000))
        >>> model = OnlineGAM("y ~ x").fit({"x": x, "y": 2 * x + noise})
        >>> model.predict_quantiles({"x": [0.5]}, [0.1, 0.9]).round(1)
        array([[1.1, 1.9]])
        """
        return self._scorer.quantiles(self._checked(X), quantiles)

    def explain(self, X: Any) -> dict[str, Floats]:
        """Split each prediction into parts that add up on the link scale.

        Parameters
        ----------
        X : a data frame, a dict of columns, a list of dicts or a matrix. Columns are matched by name.

        Returns
        -------
        A dict of arrays: "intercept", each term by its name, and "offset" if there is one.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> {name: part.round(1) for name, part in model.explain({"x": [0.8]}).items()}
        {'intercept': array([1.5]), 'x': array([0.9])}
        """
        return self._scorer.explain(self._checked(X))

    def component(self, name: str, points: Any) -> Floats:
        """Give one term's centred effect, on the link scale.

        Parameters
        ----------
        name : the term's, such as "x" or "hour:weekday". For s(log(x)), "x" takes values of x, and "log(x)"
            takes their logarithms.
        points : its values. For an interaction, a dict or a frame with a column for each side.

        Returns
        -------
        An array with one value for each point.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.component("x", [0.2, 0.8]).round(1)
        array([-0.9,  0.9])
        """
        j, column, unusable = self._points(name, points)
        return np.where(unusable, np.nan, self._scorer.components[j](column))

    def band(self, name: str, points: Any, level: float = 0.95) -> tuple[Floats, Floats]:
        """Give pointwise confidence limits around `component`, allowing for smoothing bias.

        Parameters
        ----------
        name, points : as for `component`.
        level : the share of such intervals that should hold the truth.

        Returns
        -------
        Two arrays: the lower limits and the upper ones.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> lower, upper = model.band("x", [0.8])
        >>> bool(lower[0] < 0.9 < upper[0])
        True
        """
        j, column, unusable = self._points(name, points)
        lower, upper = self._results.band(j, column, level)
        return np.where(unusable, np.nan, lower), np.where(unusable, np.nan, upper)

    def plot(self, level: float = 0.95) -> Any:
        """Draw each effect, with its band and where the rows lie. It needs the `plot` extra.

        Parameters
        ----------
        level : that of the bands.

        Returns
        -------
        A matplotlib figure.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.plot().savefig("curves.png")
        """
        return plot(self._final_results, level)

    def summary(self) -> Summary:
        """Sum the model up in a table.

        Returns
        -------
        An object to print. Its `edf`, `p_values` and `standard_deviations` are dicts by term, and its
        `coefficients` holds pairs of an estimate and its standard error.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.summary().p_values["x"] < 0.001
        True
        """
        return summarise(self._final_results, self.status())

    def status(self) -> dict[str, Any]:
        """Give the figures that `ogam status` shows.

        Returns
        -------
        A dict of plain values: counts, dispersion, test-then-train deviance, drift, notes and more.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.status()["rows"], model.status()["warming"]
        (200, True)
        """
        check_is_fitted(self)
        rejected = {"rejected": self._rejected.total(), "rejected_by_reason": dict(self._rejected)}
        return status.status(self._learner) | rejected

    def merge(self, *others: "OnlineGAM") -> Self:
        """Join models of one formula that were fitted on different rows.

        Parameters
        ----------
        *others : the other models. None of them is changed.

        Returns
        -------
        A new model of all their rows.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> one, other = (OnlineGAM("y ~ x").fit({"x": half, "y": half}) for half in np.split(x, 2))
        >>> one.merge(other).n_samples_seen_
        200
        """
        models: list[OnlineGAM] = [self, *others]
        for model in models:
            check_is_fitted(model)
        merged = self._copy_with(merging.merge([model._learner for model in models]))
        merged._adopt(merged._learner, sum((model._rejected for model in models), Counter()))
        merged._origins = tuple(each for model in models for each in model._origins)
        return merged

    def resmooth(self, bandwidths: Mapping[str, float]) -> Self:
        """Fix some bandwidths at new values. It needs no data.

        Parameters
        ----------
        bandwidths : by term, each as a fraction of the term's axis.

        Returns
        -------
        A new model of the same rows.

        Examples
        --------
        >>> x = np.linspace(0, 1, 200)
        >>> model = OnlineGAM("y ~ s(x)").fit({"x": x, "y": 3 * x + np.resize([0.1, -0.1], 200)})
        >>> model.resmooth({"x": 0.2}).bandwidths_
        {'x': 0.2}
        """
        check_is_fitted(self)
        learner = merging.resmooth(self._learner, bandwidths)
        return self._copy_with(learner, formula=learner.spec.formula)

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
        return self._feed.learner.rows if self.__sklearn_is_fitted__() else 0

    @property
    def intercept_(self) -> float:
        return self._scorer.intercept

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__() or self._learner.is_empty:
            return estimator_html_repr(self)
        return as_html(self._final_results, self.status())

    def _repr_mimebundle_(self, **options: Any) -> dict[str, str]:
        return {"text/plain": repr(self), "text/html": self._repr_html_()}

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_feed")

    @property
    def _learner(self) -> Learner:
        """The learner with no row waiting."""
        return self._feed.caught_up.learner

    @property
    def _rejected(self) -> Counter[str]:
        return self._feed.caught_up.rejected

    @classmethod
    def _from_learner(cls, learner: Learner, rejected: Mapping[str, int] | None = None) -> Self:
        spec = learner.spec
        options: dict[str, Any] = spec.to_dict() | {
            "half_life": spec.half_life or spec.half_life_duration,
            "series": spec.series or None,
        }
        model = cls(**{name: options[name] for name in cls._get_param_names() if name in options})
        model._adopt(learner, Counter(rejected))
        return model

    def _copy_with(self, learner: Learner, **options: Any) -> Self:
        """A new estimator like this one, with this learner and these options."""
        model = clone(self).set_params(**options)
        vars(model).update({name: value for name, value in vars(self).items() if name.endswith("_")})
        model._adopt(learner, self._rejected)
        model._origins = self._origins
        return model

    def _adopt(self, learner: Learner, rejected: Counter[str]) -> None:
        self._feed, self._options_used = Feed(learner, rejected), self._options()

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _OPTIONS}

    @property
    def _scorer(self) -> Scorer:
        if not self.__sklearn_is_fitted__():  # the check itself would cost more than predicting one row
            check_is_fitted(self)
        return self._feed.learner.scorer

    @property
    def _results(self) -> FitResults:
        """The bands and intervals that go with the scorer."""
        check_is_fitted(self)
        return self._feed.results

    @property
    def _final_results(self) -> FitResults:
        """The same with no row waiting."""
        check_is_fitted(self)
        return self._feed.caught_up.results

    def _frame(self, X: Any, reset: bool) -> Frame:
        return Frame.of(X)

    def _read(self, X: Any) -> Reading:
        """The rows of X that can be predicted."""
        scorer = self._scorer
        return scorer.read(read_columns(scorer.spec, self._later_frame(X)))

    def _checked(self, X: Any) -> Reading:
        """As `_read`, with a warning if any row is unlike those that were learned."""
        scorer, reading = self._scorer, self._read(X)
        sentences = scorer.lookalikes(reading)
        if counts := scorer.unfamiliar(reading):
            listed = "; ".join(f"{kind} ({count:,})" for kind, count in counts.items())
            sentences.insert(0, f"Some rows are unlike any that the model has learned from: {listed}.")
        if sentences:
            warnings.warn(" ".join(sentences), PredictionWarning, stacklevel=3)
        return reading

    def _later_frame(self, X: Any) -> Frame:
        """X, read by the conventions of the rows that the model has already learned."""
        frame = self._frame(X, reset=False)
        return replace(frame, missing=missing_values(*self._na)) if self._na else frame

    @property
    def _na(self) -> list[str]:
        """The values that the store, if the model came from one, was told are missing."""
        return self._origins[0]["reading"].get("na") or [] if self._origins else []

    def _spec(self, frame: Frame, y: Any) -> Spec:
        options = self._options()
        if self.formula is None:
            if y is None:
                raise InputError('Give a formula, such as "y ~ s(x)", or pass the response as y.')
            options["formula"] = default_formula(frame, self.weights, options["time"])
        return with_schema_from(Spec(**options), frame, y)

    def _read_afresh(self, X: Any, y: Any) -> tuple[Spec, Reading]:
        """The spec that these rows would give a new model, and the usable ones among them."""
        frame = clone(self)._frame(X, reset=True)
        spec = self._spec(frame, y)
        return spec, read_block(spec, frame, y, None)

    def _needed_columns(self, y: Any) -> set[str]:
        """The columns to read from a lazy frame, or none for all."""
        if self.formula is None:
            return set()
        return set(wanted_columns(Spec(**self._options()), y))

    def _learn(self, X: Any, y: Any, sample_weight: Any, old: Feed | None, in_batch: bool = False) -> Self:
        """Add these rows to `old`, or start afresh if that is None. The model changes only at the end."""
        blocks: Iterable[Sequence[Any]] = [(X, y, sample_weight)]
        if lazy.is_lazy(X) and not in_batch:
            blocks = lazy.parts(X, {"y": y, "sample_weight": sample_weight}, self._needed_columns(y))
        feed, unlearned = old, list[Reading]()
        for part, response, weights in blocks:
            frame = self._later_frame(part) if old else self._frame(part, reset=feed is None)
            start = feed or Feed(Learner(self._spec(frame, response)))
            if feed and feed.learner.spec.undecided:  # a column that was empty may have values now
                spec = with_schema_from(feed.learner.spec, frame, response)
                start = replace(feed, learner=with_schema(feed.learner, spec.schema))
            unlearned.append(read_block(start.learner.spec, frame, response, weights))
            # A first part without a usable row says nothing of what the columns hold, so it waits.
            if start.learner.rows or len(unlearned[-1].rows):
                while unlearned:
                    feed = start = start.plus(unlearned.pop(), in_batch)
        for reading in unlearned:
            feed = start = start.plus(reading, in_batch)
        assert feed
        self._feed = feed
        if old is None:
            self._options_used = self._options()
            self.__dict__.pop("_origins", None)
        return self

    def _points(self, name: str, points: Any) -> tuple[int, Any, np.ndarray]:
        """The term's place, what its component takes, and which points cannot be used."""
        spec, layout = self._scorer.spec, self._scorer.layout
        for j, term in interactions(layout).items():
            first, second = ({each.name, *each.variable.columns} for each in term.spec.margins)
            if any(name in (f"{a}:{b}", f"{b}:{a}") for a in first for b in second):
                return j, *read_pairs(spec, term.spec, points)
        if ":" in name and all(name not in (term.name, *term.variable.columns) for term in spec.parsed.terms):
            raise unknown("interaction", name, self.interactions_)
        j = spec.parsed.index(name)
        return j, *read_points(spec, j, name, points)


_OPTIONS = OnlineGAM._get_param_names()
