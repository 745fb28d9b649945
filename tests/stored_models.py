"""Write the stored models of a new format version: python -m tests.stored_models"""

import pickle
from pathlib import Path

import numpy as np
import sklearn
from sklearn.linear_model import LinearRegression

from sklearn_hsar import (
    HSACRegressor,
    HSAMRegressor,
    HSEMRegressor,
    LogTargetRegressor,
    SelectionRegressor,
    StackedTrendRegressor,
)
from sklearn_hsar._saving.versioned import FORMAT_VERSION
from sklearn_hsar.model_selection import Transductive
from sklearn_hsar.weights import KNNWeights

from .problems import houses, small
from .selection_oracle import hide


def stored_path(version):
    return Path(__file__).parent / "data" / f"models_format_{version}.pickle"


def outputs(model, X):
    if isinstance(model, LogTargetRegressor):
        return {"frame": model.predict_frame(X), "impute": model.impute()}
    found = {"predict": model.predict(X, return_std=True), "impute": model.impute()}
    if hasattr(model, "sensitivity"):
        found |= {"interval": model.predict_interval(X), "conf_int": model.conf_int()}
    elif hasattr(model, "impacts"):
        found |= {
            "conf_int": model.conf_int(),
            "impacts": model.impacts().total,
            "loo": model.loo_predict(),
            "summary": model.summary().columns["std_error"],
            "attributes": [*model.coef_, model.rho_, model.aic_, model.n_observed_],
        }
    return found


if __name__ == "__main__":
    W, X, y = small("sem", side=8)
    table, price = houses("sam", n=60, seed=2)
    table, builder = table.to_numpy(), KNNWeights(4, coords=[2, 3])
    stacked = StackedTrendRegressor(HSAMRegressor(builder), LinearRegression(), 3, random_state=0)
    sales = np.c_[np.r_[X, X[:20] + 0.5], np.r_[:64, :20]]
    wide, covariates, truth = small("sam", missing=0, side=20)
    panel = np.c_[np.r_[X, X + 0.5], np.r_[:64, :64], np.repeat([1, 2], 64)]
    both, later = np.r_[y, y + np.sin(np.arange(64))], np.add(panel[64:], [0, 0, 0, 1])
    cases = [
        (HSEMRegressor(W).fit(X, y), X),
        (HSAMRegressor(builder, durbin=[0]).fit(table, price), np.r_[table[:5], table[:5] + 0.01]),
        (stacked.fit(table, price), np.r_[table[:5], table[:5] + 0.01]),
        (Transductive(HSAMRegressor(W), X).fit(X[:50], y[:50]), X[50:]),
        (
            HSEMRegressor(W, unit_id=2, criterion="reml", error_df=5).fit(
                sales, np.r_[y, y[:20] + np.sin(np.arange(20))], 1 + sales[:, 0] ** 2
            ),
            sales,
        ),
        (HSEMRegressor(rho=0, sigma2_eps=0.5).fit(X, y, 1 + X[:, 0] ** 2), np.r_[X[:5], X[:5] + 1]),
        (SelectionRegressor(HSAMRegressor(wide)).fit(covariates, hide(truth, 0.5)), covariates + 1),
        (HSACRegressor(wide).fit(covariates, truth), covariates + 1),
        (HSEMRegressor(W, unit_id=2, period=3, group_effects=[2]).fit(panel, both), later),
        (LogTargetRegressor(HSEMRegressor(W)).fit(X, np.exp(y / 9)), X),
    ]
    # "x": a stored file stands for models that users hold, so it is never rewritten.
    with stored_path(FORMAT_VERSION).open("xb") as file:
        stored = [
            (
                pickle.dumps(model),
                rows.tolist(),
                {k: np.array(v).tolist() for k, v in outputs(model, rows).items()},
            )
            for model, rows in cases
        ]
        pickle.dump({"scikit-learn": sklearn.__version__, "cases": stored}, file)
