"""Choose a weight construction for Lucas County, by leave-one-out and by AIC."""

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, PolynomialFeatures

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.model_selection import LeaveOneOutSearch
from sklearn_hsar.weights import DelaunayWeights, KNNWeights

XY = ["x", "y"]
CANDIDATES = {
    "5 nearest": KNNWeights(5, coords=XY),
    "10 nearest": KNNWeights(10, coords=XY),
    "15 nearest, fading": KNNWeights(15, coords=XY, decay="gaussian"),
    "10 nearest, one-way": KNNWeights(10, coords=XY, symmetric=False),
    "Delaunay": DelaunayWeights(coords=XY),
}


def make_pipeline() -> Pipeline:
    log = FunctionTransformer(np.log, feature_names_out="one-to-one")
    columns = ColumnTransformer(
        [
            ("age", PolynomialFeatures(3, include_bias=False), ["age"]),
            ("log", log, ["lotsize", "TLA"]),
            ("year", OneHotEncoder(drop="first", sparse_output=False), ["syear"]),
            # The coordinates must reach the builder unscaled.
            ("keep", "passthrough", ["rooms", "beds", *XY]),
        ],
        verbose_feature_names_out=False,
    ).set_output(transform="pandas")
    return Pipeline([("columns", columns), ("model", HSEMRegressor())])


def main() -> None:
    lucas = load_lucas_county(as_frame=True, missing=0.9)
    houses, log_price = lucas.frame.drop(columns=["price", "avalue"]), lucas.target
    pipeline = make_pipeline()

    grid = {"model__W": list(CANDIDATES.values())}
    search = LeaveOneOutSearch(pipeline, grid, "neg_root_mean_squared_error", n_jobs=-1)
    search.fit(houses, log_price)
    table = pd.DataFrame({"RMSE": -search.cv_results_["mean_test_score"]}, list(CANDIDATES))

    # AIC is comparable, because all candidates fit the same responses.
    unsold = log_price.isna()
    for name, W in CANDIDATES.items():
        model = clone(pipeline).set_params(model__W=W).fit(houses, log_price)[-1]
        errors = (model.impute() - lucas.complete_target)[unsold]
        table.loc[name, ["AIC", "RMSE on the hidden"]] = model.aic_, np.sqrt((errors**2).mean())

    print(table.round({"RMSE": 4, "AIC": 1, "RMSE on the hidden": 4}))
    print(f"\nLeave-one-out picks: {table['RMSE'].idxmin()}")
    print(f"AIC picks: {table['AIC'].idxmin()}")


if __name__ == "__main__":
    main()
