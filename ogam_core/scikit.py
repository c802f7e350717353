"""OnlineGAM as a scikit-learn regressor and as a binary classifier."""

import warnings
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import Any, Self

import numpy as np
from scipy.sparse import issparse
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import _check_sample_weight, check_array, column_or_1d, validate_data

from ogam_core.data.frames import Frame
from ogam_core.errors import InputError, PredictionWarning
from ogam_core.estimator import OnlineGAM
from ogam_core.feed import Feed
from ogam_core.model.reading import Reading
from ogam_core.model.spec import Spec
from ogam_core.numerics.arrays import Floats


class _Conventions(OnlineGAM):
    """Checks arrays as scikit-learn does. Data frames are still matched by name, in any order."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _frame(self, X: Any, reset: bool) -> Frame:
        if hasattr(X, "columns") or (isinstance(X, dict) and not issparse(X)):
            frame = Frame.of(X)
            if reset:
                self.n_features_in_ = len(frame.names)
                if frame.is_named:
                    self.feature_names_in_ = np.array(frame.names, object)
            if frame.is_named:
                return frame
            if not hasattr(self, "feature_names_in_"):  # its columns are named by integers
                validate_data(self, X, reset=reset, skip_check_array=True)
                return frame
        matrix = np.asarray(X)
        has_text = matrix.dtype.kind in "USM" or (
            matrix.dtype == object
            and (self.formula or any(isinstance(each, str | bool | date) for each in matrix.flat))
        )
        dtype = None if has_text or hasattr(X, "columns") else "numeric"
        frame = Frame.of(validate_data(self, X, reset=reset, dtype=dtype, ensure_all_finite=False))
        if not hasattr(self, "feature_names_in_"):
            return frame
        places = dict(zip(self.feature_names_in_, frame.names, strict=True))
        return Frame(list(places), lambda name: frame.get(places[name]))

    def _needed_columns(self, y: Any) -> set[str]:
        """No names, which stands for every column: `feature_names_in_` lists them all."""
        return set()

    def _target(self, y: Any) -> Any:
        if y is None:
            raise InputError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        return check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=None, ensure_min_samples=0, input_name="y"
        )

    def _learn(self, X: Any, y: Any, sample_weight: Any, old: Feed | None, in_batch: bool = False) -> Self:
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, y, ensure_non_negative=True)
        return super()._learn(X, y, sample_weight, old, in_batch)


class GAMRegressor(RegressorMixin, _Conventions):
    """OnlineGAM with scikit-learn's conventions for a regressor. It takes the same options."""

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start afresh with the batch fit.

        Parameters
        ----------
        X : a data frame or a matrix.
        y : the response.
        sample_weight : a weight for each row.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> GAMRegressor().fit(X, 2 * X[:, 0]).predict([[0.25]]).round(1)
        array([0.5])
        """
        return super().fit(X, self._target(y), sample_weight)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more block of rows.

        Parameters
        ----------
        X : a data frame or a matrix.
        y : the response.
        sample_weight : a weight for each row.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> GAMRegressor().partial_fit(X, X[:, 0]).partial_fit(X, X[:, 0]).n_samples_seen_
        400
        """
        return super().partial_fit(X, self._target(y), sample_weight)


class GAMClassifier(ClassifierMixin, _Conventions):
    """A binomial OnlineGAM for two classes with any labels. Its curves are those of `classes_[1]`.

    Weights count rows. For survey or class weights, give `family="quasibinomial"`.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        family: str = "binomial",
        link: str | None = None,
        weights: str | None = None,
        missing: str = "reject",
        method: str = "candidates",
        candidates: int = 10,
        half_life: float | str | timedelta | None = None,
        warmup_rows: int = 5000,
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
        self.weights = weights
        self.missing = missing
        self.method = method
        self.candidates = candidates
        self.half_life = half_life
        self.warmup_rows = warmup_rows
        self.bandwidth_rule = bandwidth_rule
        self.interactions = interactions
        self.search_rows = search_rows
        self.extremes = extremes
        self.time = time
        self.step = step
        self.series = series
        self.timezone = timezone
        self.moving = moving

    def _options(self) -> dict[str, Any]:
        if self.family not in ("binomial", "quasibinomial"):
            raise InputError(f"A classifier's family is binomial or quasibinomial, not {self.family!r}.")
        return self.get_params()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Start afresh with the batch fit.

        Parameters
        ----------
        X : a data frame or a matrix.
        y : the class of each row, of two.
        sample_weight : a weight for each row.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> y = np.where(X[:, 0] + np.resize([0.3, -0.3], 200) > 0.5, "late", "early")
        >>> GAMClassifier().fit(X, y).classes_.tolist()
        ['early', 'late']
        """
        return self._classify(super().fit, X, y, sample_weight, None)

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None, classes: Any = None) -> Self:
        """Learn from one more block of rows.

        Parameters
        ----------
        X : a data frame or a matrix.
        y : the class of each row, of two.
        sample_weight : a weight for each row.
        classes : both classes. It is needed if the first block holds only one.

        Returns
        -------
        The model itself.

        Examples
        --------
        >>> GAMClassifier().partial_fit([[0.1]], ["early"], classes=["early", "late"]).n_samples_seen_
        1
        """
        known = getattr(self, "classes_", None)
        if known is not None and classes is not None and not np.array_equal(np.unique(classes), known):
            raise InputError(f"classes={classes!r} differs from the classes seen before, {known!r}.")
        return self._classify(super().partial_fit, X, y, sample_weight, classes if known is None else known)

    def _read_afresh(self, X: Any, y: Any) -> tuple[Spec, Reading]:
        classes: Any = [] if y is None else np.unique(y := self._target(y))
        return super()._read_afresh(X, y == classes[1] if len(classes) == 2 else y)

    def _classify(self, learn: Callable[..., Any], X: Any, y: Any, sample_weight: Any, classes: Any) -> Self:
        y = self._target(y)
        check_classification_targets(y)
        classes = np.unique(y if classes is None else classes)
        if len(classes) > 2:
            raise InputError(
                f"Only binary classification is supported. The target is {type_of_target(classes)}."
            )
        if len(classes) < 2:
            raise InputError(
                f"y has {len(classes)} class, and two are needed. With partial_fit, pass classes=."
            )
        if not np.isin(y, classes).all():
            raise InputError(
                f"y holds {np.setdiff1d(y, classes)[0]!r}, which is not one of the classes {classes!r}."
            )
        learn(X, y == classes[1], sample_weight)
        self.classes_ = classes
        return self

    def merge(self, *others: OnlineGAM) -> Self:
        """Join classifiers of the same classes that were fitted on different rows.

        Parameters
        ----------
        *others : the other classifiers. None of them is changed.

        Returns
        -------
        A new classifier of all their rows.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> y = np.where(X[:, 0] + np.resize([0.3, -0.3], 200) > 0.5, "late", "early")
        >>> GAMClassifier().fit(X[:99], y[:99]).merge(GAMClassifier().fit(X[99:], y[99:])).n_samples_seen_
        200
        """
        if any(not np.array_equal(getattr(other, "classes_", ()), self.classes_) for other in others):
            raise InputError("Classifiers can be merged only if they have the same classes.")
        return super().merge(*others)

    def predict_proba(self, X: Any) -> Floats:
        """Predict the chance of each class.

        Parameters
        ----------
        X : a data frame or a matrix.

        Returns
        -------
        An array of shape (rows, 2), in the order of `classes_`: NaN for a row that cannot be used.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> y = np.where(X[:, 0] + np.resize([0.3, -0.3], 200) > 0.5, "late", "early")
        >>> GAMClassifier("y ~ x0").fit(X, y).predict_proba([[0.5]]).round(1)
        array([[0.5, 0.5]])
        """
        chance = super().predict(X)
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Any:
        """Predict the likelier class.

        Parameters
        ----------
        X : a data frame or a matrix.

        Returns
        -------
        An array of classes. A row that cannot be used gets the commoner one, with a warning.

        Examples
        --------
        >>> X = np.linspace(0, 1, 200)[:, None]
        >>> y = np.where(X[:, 0] + np.resize([0.3, -0.3], 200) > 0.5, "late", "early")
        >>> GAMClassifier().fit(X, y).predict([[0.1], [0.9]]).tolist()
        ['early', 'late']
        """
        chance = super().predict(X)
        if (is_unscored := np.isnan(chance)).any():
            learner = self._feed.learner
            chance = np.where(is_unscored, learner.scored_fit.tables.totals.null_mean(learner.spec), chance)
            warnings.warn(
                f"{is_unscored.sum():,} of {len(chance):,} rows cannot be scored, and were given the "
                f"commoner class: {'; '.join(self._read(X).faults)}. predict_proba gives NaN for them. "
                'To learn what a missing value means, set missing="level".',
                PredictionWarning,
                stacklevel=2,
            )
        return self.classes_[(chance > 0.5).astype(int)]
