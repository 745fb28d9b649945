"""The default trend: boosting, on target-encoded categories."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.model_selection import KFold
from sklearn.preprocessing import TargetEncoder

from .._typing import Array


def default_trend(is_category: Array, n_observed: int) -> Any:
    booster = HistGradientBoostingRegressor(
        learning_rate=0.14,
        max_iter=60,
        max_leaf_nodes=int(np.clip(n_observed // 100, 6, 20)),
        min_samples_leaf=int(np.clip(n_observed // 50, 2, 20)),
        max_features=0.3,
        # So that a leaf of light responses cannot take a wild value.
        l2_regularization=3.0,
        max_bins=63,
        early_stopping=False,
    )
    if not is_category.any() or n_observed < 20:
        return booster
    return EncodedRegressor(booster, np.flatnonzero(is_category))


class EncodedRegressor(RegressorMixin, BaseEstimator):
    """A regressor behind a ``TargetEncoder`` of these columns, which also minds the weights."""

    def __init__(self, regressor: Any, columns: Array, random_state: int | None = None) -> None:
        self.regressor = regressor
        self.columns = columns
        self.random_state = random_state

    def fit(self, X: Array, y: Array, sample_weight: Array | None = None) -> Self:
        seeded = {"shuffle": True, "random_state": self.random_state}
        # From 1.9, scikit-learn wants a splitter in place of these two arguments.
        takes_seed = TargetEncoder().get_params().get("random_state", "") is None
        folds = {"cv": 3, **seeded} if takes_seed else {"cv": KFold(3, **seeded)}
        self.encoder_, target = TargetEncoder(target_type="continuous", **folds), y
        if sample_weight is not None:
            # The encoder takes no weights, so a light response is drawn towards the mean.
            mean = np.average(y, weights=sample_weight)
            target = mean + (y - mean) * np.minimum(sample_weight / np.median(sample_weight), 1)
        X = X.copy()
        X[:, self.columns] = self.encoder_.fit_transform(X[:, self.columns], target)
        self.regressor_ = clone(self.regressor).fit(X, y, sample_weight)
        return self

    def predict(self, X: Array) -> Array:
        X = X.copy()
        X[:, self.columns] = self.encoder_.transform(X[:, self.columns])
        return self.regressor_.predict(X)
