"""scikit-learn's scorers, on values that are predicted already."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import get_scorer

from .._tables.frames import take_rows
from .._tables.response import as_response, as_sample_weight
from .._typing import Array


class _Predicted(RegressorMixin, BaseEstimator):
    """Stands in for the estimator."""

    def __init__(self, values: Array) -> None:
        self.values = values

    def predict(self, X: Any) -> Array:
        return self.values


def as_scorer(scoring: Any) -> Callable[..., float]:
    if not (scoring is None or isinstance(scoring, str) or callable(scoring)):
        raise ValueError(
            f"scoring must be the name of a scorer or one from make_scorer, not {scoring!r}."
        )
    if getattr(scoring, "__module__", "").startswith("sklearn.metrics._regression"):
        raise ValueError(
            f"scoring is the metric {scoring.__name__}, and not a scorer. Pass make_scorer("
            f"{scoring.__name__}), with greater_is_better=False for an error."
        )
    return get_scorer("r2" if scoring is None else scoring)


def score_rows(
    scorer: Callable[..., float], X: Any, y: Array, values: Array, rows: Array, **options: Any
) -> float:
    # Taking rows of a frame costs more than a score, and scikit-learn's own scorers ignore X.
    X = None if type(scorer).__module__.startswith("sklearn.") else take_rows(X, rows)
    return float(scorer(_Predicted(values[rows]), X, y[rows], **options))


@dataclass
class ObservedScorer:
    scoring: Any

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        # All rows are predicted, since a fixed W may know them by their positions alone.
        values = np.asarray(estimator.predict(X), dtype=float).ravel()
        seen = np.flatnonzero(~np.isnan(response := as_response(y, X, values.size)))
        weights = as_sample_weight(sample_weight, values.size, X)
        options = {} if weights is None else {"sample_weight": weights[seen]}
        return score_rows(as_scorer(self.scoring), X, response, values, seen, **options)


def observed_scorer(scoring: Any) -> ObservedScorer:
    """Make a scorer skip the rows where y is NaN.

    Parameters
    ----------
    scoring : str or callable
        Any of scikit-learn's regression scorers: a name, or the result of ``make_scorer``.

    Returns
    -------
    callable
        For the ``scoring`` of a search, ``cross_val_score`` or ``permutation_importance``.

    See Also
    --------
    sklearn_hsar.model_selection.LeaveOneOutSearch : A search that needs no folds.

    Examples
    --------
    >>> from sklearn.dummy import DummyRegressor
    >>> from sklearn_hsar.metrics import observed_scorer
    >>> model = DummyRegressor().fit([[0]], [5])
    >>> observed_scorer("neg_mean_absolute_error")(model, [[0]] * 3, [4, float("nan"), 8])
    -2.0
    """
    as_scorer(scoring)
    return ObservedScorer(scoring)
