"""CatBoost at its defaults, and the further columns that the stack makes for itself."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

NEIGHBOURS = 10


def catboost_values(X: pd.DataFrame, y: Any, **options: Any) -> np.ndarray:
    """Fitted on the rows that have a response, and predicted for all."""
    from catboost import CatBoostRegressor

    X, sold = X.copy(), ~np.isnan(np.asarray(y))
    for name in X.select_dtypes("datetime"):
        X[name] = (X[name] - pd.Timestamp(0)).dt.days
    text = [name for name in X if not pd.api.types.is_numeric_dtype(X[name])]
    for name in text:
        X[name] = X[name].astype(object).fillna("").astype(str) if X[name].hasnans else X[name]
    model = CatBoostRegressor(verbose=0, cat_features=text, allow_writing_files=False, **options)
    return model.fit(X[sold], np.asarray(y)[sold]).predict(X)


def neighbourhood_means(numbers: pd.DataFrame, spots: np.ndarray) -> dict[str, np.ndarray]:
    """Over each row's neighbours, and over those three steps away."""
    neighbours = KDTree(spots).query(spots, NEIGHBOURS + 1)[1][:, 1:]
    means = [numbers.fillna(numbers.median()).to_numpy(float)]
    for _ in range(3):
        means.append(means[-1][neighbours].mean(axis=1))
    return {f"{name} {k}": means[k][:, j] for k in (1, 3) for j, name in enumerate(numbers)}


def with_our_columns(X: pd.DataFrame) -> pd.DataFrame:
    """The id as a category, and the neighbourhood means. The coordinates are x and y."""
    numbers = X.drop(columns=["parcel", "x", "y"], errors="ignore").select_dtypes("number")
    ids = {"parcel": X["parcel"].astype(str)} if "parcel" in X else {}
    means = pd.DataFrame(neighbourhood_means(numbers, X[["x", "y"]].to_numpy()), X.index)
    return X.assign(**ids).join(means)
