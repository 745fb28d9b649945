"""A job that any release can run, since it needs only numbers."""

import warnings
from typing import Any

import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights


def interval_on_encoded(X: pd.DataFrame, y: Any) -> Any:
    warnings.simplefilter("ignore")
    X = X.drop(columns="parcel", errors="ignore")
    X = pd.get_dummies(X.astype(dict.fromkeys(X.select_dtypes("datetime"), "int64")), dtype=float)
    model = StackedTrendRegressor(HSEMRegressor(KNNWeights(10, coords=["x", "y"])), random_state=0)
    return model.fit(X, y).predict_interval(X)
