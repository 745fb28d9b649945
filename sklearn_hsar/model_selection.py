"""Cross-validation when responses are missing and the graph stays whole."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, clone
from sklearn.model_selection import BaseCrossValidator, KFold
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ._base import all_or_nothing, observed_r2
from ._input.graph import labels_of
from ._input.options import check_count
from ._input.tables import Container, as_response
from ._persistence import Versioned
from ._typing import Array
from ._units.roster import Roster
from .weights._builder import WeightsBuilder

__all__ = ["ObservedKFold", "Transductive"]


def _n_rows(X: Any) -> int:
    return int(X.shape[0]) if sparse.issparse(X) else len(X)


class ObservedKFold(BaseCrossValidator):
    """K-fold splits that test on observed rows only. Rows with NaN in y always train.

    Parameters
    ----------
    n_splits : int, default=5
        The number of folds.
    shuffle : bool, default=True
        Whether to shuffle the observed rows before cutting them into folds.
    random_state : int, RandomState or None, default=0
        Seeds the shuffle.
    """

    def __init__(self, n_splits: int = 5, shuffle: bool = True, random_state: Any = 0) -> None:
        check_count(n_splits, "n_splits", 2)
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds. The arguments X, y and groups are ignored."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of the training and test rows of X and y. groups is ignored."""
        if y is None:
            raise ValueError("ObservedKFold needs y, to see which rows are observed. Pass it.")
        observed = np.flatnonzero(~np.isnan(as_response(y, X, _n_rows(X))))
        if observed.size < self.n_splits:
            raise ValueError(
                f"y has {observed.size} observed values, too few for n_splits={self.n_splits}. "
                "Lower n_splits."
            )
        seed = self.random_state if self.shuffle else None
        for _, test in KFold(self.n_splits, shuffle=self.shuffle, random_state=seed).split(
            observed
        ):
            yield np.delete(np.arange(_n_rows(X)), observed[test]), observed[test]


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def _weights_of(estimator: Any) -> Any:
    last = _last_step(estimator)
    return getattr(getattr(last, "spatial", last), "W", None)


def _last_step_has(method: str) -> Any:
    return available_if(lambda self: hasattr(_last_step(self.estimator), method))


class Transductive(Versioned, MetaEstimatorMixin, RegressorMixin, BaseEstimator):
    """Fit an estimator or pipeline on all units, with y hidden outside the training rows.

    Transformers then see every unit's covariates, and no held-out response reaches the fit.

    Parameters
    ----------
    estimator : estimator or Pipeline
        It must accept NaN in y.
    X_all : array-like of shape (n, n_features)
        All units, as the estimator takes them. Frames are matched to it by label, and arrays
        with fewer rows by value.

    Attributes
    ----------
    estimator_ : estimator
        The fitted clone.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only when X has column names.
    """

    def __init__(self, estimator: Any, X_all: Any) -> None:
        self.estimator = estimator
        self.X_all = X_all

    def fit(self, X: Any, y: Any) -> Self:
        """Fit on all units, given the responses y of the units in X."""
        with all_or_nothing(self):
            # Transformers drop labels, so the rows must be in the order of W beforehand.
            roster = Roster.arranged(self.X_all, labels_of(_weights_of(self.estimator)))
            self._rows = roster.find(X, training=True)
            validate_data(self, X, skip_check_array=True)
            hidden = np.full(_n_rows(roster.table), np.nan)
            hidden[self._rows] = as_response(y, X, self._rows.size)
            self._table, self._container = roster.table, Container.of(y)
            self.estimator_ = clone(self.estimator).fit(roster.table, hidden)
        return self

    def _on_rows(self, method: str, X: Any, *args: Any, **options: Any) -> Any:
        check_is_fitted(self)
        roster = Roster(self._table)
        validate_data(self, X, reset=False, skip_check_array=True)
        if isinstance(_weights_of(self.estimator_), WeightsBuilder):
            # The builder tells units from new locations by itself.
            table, rows = roster.like_table(X), np.arange(_n_rows(X))
        else:
            rows = roster.find(X, training=False)
            table = roster.with_rows(rows, X)
        step = self.estimator_
        while isinstance(step, Pipeline):
            table, step = step[:-1].transform(table) if len(step) > 1 else table, step[-1]
        result = getattr(step, method)(table, *args, **options)
        return tuple(part[rows] for part in result) if isinstance(result, tuple) else result[rows]

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Predict the rows of X, with their standard deviations if return_std is true."""
        return self._on_rows("predict", X, **({"return_std": True} if return_std else {}))

    @_last_step_has("predict_interval")
    def predict_interval(self, X: Any, level: float = 0.95) -> Array:
        """Return intervals at this level for new observations of the rows of X."""
        return self._on_rows("predict_interval", X, level)

    @_last_step_has("sample_y")
    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = None) -> Array:
        """Return n_samples joint draws for the rows of X, seeded by random_state."""
        return self._on_rows("sample_y", X, n_samples, random_state)

    @_last_step_has("impute")
    def impute(self) -> Any:
        """Return the y given to ``fit`` with its gaps filled."""
        check_is_fitted(self)
        return self._container.wrap(_last_step(self.estimator_).impute()[self._rows])

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return R² over the rows of X where y is observed, weighted by sample_weight."""
        return observed_r2(X, y, self.predict(X), sample_weight)
