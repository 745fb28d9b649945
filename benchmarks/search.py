"""LeaveOneOutSearch beside GridSearchCV with five folds, on one grid of graphs."""

import warnings
from collections.abc import Iterator

import numpy as np
from sklearn.model_selection import GridSearchCV

from sklearn_hsar import HSAMRegressor, HSEMRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.model_selection import LeaveOneOutSearch, ObservedKFold
from sklearn_hsar.weights import DelaunayWeights, KNNWeights

from .common import print_table, rmse, timed

XY, SCORING = ["x", "y"], "neg_root_mean_squared_error"
GRID = {"W": [*(KNNWeights(k, coords=XY) for k in (4, 8, 16)), DelaunayWeights(coords=XY)]}


def rows() -> Iterator[list[str]]:
    for missing in (0.5, 0.8):
        lucas = load_lucas_county(as_frame=True, missing=missing)
        X, y, hidden = lucas.data.join(lucas.coords), lucas.target, lucas.target.isna()
        for Regressor in (HSEMRegressor, HSAMRegressor):
            searches = (
                LeaveOneOutSearch(Regressor(), GRID, SCORING),
                GridSearchCV(Regressor(), GRID, scoring=SCORING, cv=ObservedKFold(5)),
            )
            ours, theirs = (timed(search.fit, X, y)[0] for search in searches)
            values = (search.best_estimator_.impute()[hidden] for search in searches)
            errors = [rmse(own, lucas.complete_target[hidden]) for own in values]
            figures = f"{ours:.1f}", f"{theirs / ours:.1f}", f"{np.divide(*errors):.4f}"
            yield [f"{missing:.0%}", Regressor.__name__, *figures]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_table(["Hidden", "Model", "Seconds", "Times as fast", "RMSE over the other's"], rows())
