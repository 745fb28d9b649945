"""Jobs that an earlier release can run too."""

import warnings
from typing import Any

import pandas as pd

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights


def spatial_model(kind: str, X: pd.DataFrame) -> Any:
    regressor = {"sem": HSEMRegressor, "sam": HSAMRegressor}[kind]
    return regressor(KNNWeights(10, coords=["x", "y"]), unit_id="parcel" if "parcel" in X else None)


def stack_values(kind: str, X: pd.DataFrame, y: Any) -> Any:
    warnings.simplefilter("ignore")
    return StackedTrendRegressor(spatial_model(kind, X), random_state=0).fit(X, y).impute()
