"""The error of imputed responses on numeric tables with 90% and 50% hidden, beside other methods.

Ours and scikit-learn's run at their defaults. GPBoost's trees get a line search. On Lucas County
they also keep the covariance of GPBoost's linear fit, since they diverge when they estimate it.
Every method with trees sees the same features.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights

from .common import print_table, rmse
from .tables import masked

# Tables hold the two coordinates, and then the covariates.
GRAPH = KNNWeights(k=10, coords=[0, 1])
STACKED, BOOSTING = "StackedTrendRegressor", "Boosting"


def lucas() -> tuple[np.ndarray, np.ndarray]:
    d = load_lucas_county()
    return np.column_stack([d.coords, d.data]), d.target


def simulated(n: int = 8000) -> tuple[np.ndarray, np.ndarray]:
    """Friedman's nonlinear trend, plus a Gaussian process: GPBoost's model, not ours."""
    rng = np.random.default_rng(0)
    xy, X = rng.random((n, 2)), rng.random((n, 6))
    trend = 10 * np.sin(np.pi * X[:, 0] * X[:, 1]) + 20 * (X[:, 2] - 0.5) ** 2 + X[:, 3:5] @ [10, 5]
    # Cauchy frequencies give an exponential covariance, here of range 0.05 and variance 9.
    waves = rng.standard_normal((2, 2000)) / np.abs(rng.standard_normal(2000)) / 0.05
    field = 3 * np.sqrt(2 / 2000) * np.cos(xy @ waves + rng.uniform(0, 2 * np.pi, 2000)).sum(axis=1)
    return np.column_stack([xy, X]), trend + field + rng.standard_normal(n)


def tree_features(table: np.ndarray) -> np.ndarray:
    W = GRAPH.build(table)
    near = W @ table[:, 2:]
    return np.hstack([table, near, W @ (W @ near)])


def plain(model: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    sold = ~np.isnan(y)
    return model.fit(X[sold], y[sold]).predict(X[~sold])


def ours(model: Any, table: np.ndarray, y: np.ndarray) -> np.ndarray:
    return model.fit(table, y).impute()[np.isnan(y)]


def gpboost(table: np.ndarray, y: np.ndarray, trees: bool, frozen: bool = False) -> np.ndarray:
    import gpboost as gpb

    sold, xy = ~np.isnan(y), table[:, :2]
    kernel = {"gp_coords": xy[sold], "cov_function": "exponential", "gp_approx": "vecchia"}
    linear, X = gpb.GPModel(**kernel), np.column_stack([np.ones(y.size), table[:, 2:]])
    linear.fit(y=y[sold], X=X[sold])
    if not trees:
        return linear.predict(gp_coords_pred=xy[~sold], X_pred=X[~sold])["mu"]
    process, X = gpb.GPModel(**kernel), tree_features(table)
    process.set_optim_params({"init_cov_pars": np.ravel(linear.get_cov_pars(format_pandas=False))})
    settings = {"line_search_step_length": True, "verbose": -1}
    training = gpb.Dataset(X[sold], y[sold])
    booster = gpb.train(
        settings, training, 100, gp_model=process, train_gp_model_cov_pars=not frozen
    )
    return booster.predict(X[~sold], gp_coords_pred=xy[~sold])["response_mean"]


def methods(stacked: Any, with_gpboost: bool, frozen: bool) -> dict[str, Callable[..., np.ndarray]]:
    booster = HistGradientBoostingRegressor(random_state=0)
    found = {
        "Least squares": lambda table, y: plain(LinearRegression(), table[:, 2:], y),
        "H-SAM": lambda table, y: ours(HSAMRegressor(GRAPH), table, y),
        "H-SEM": lambda table, y: ours(HSEMRegressor(GRAPH), table, y),
        BOOSTING: lambda table, y: plain(booster, tree_features(table), y),
        STACKED: lambda table, y: ours(stacked, table, y),
    }
    if with_gpboost and find_spec("gpboost"):
        found["GPBoost, linear trend"] = lambda table, y: gpboost(table, y, trees=False)
        found["GPBoost, trees"] = lambda table, y: gpboost(table, y, trees=True, frozen=frozen)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-gpboost", action="store_true", help="it takes most of the time")
    parser.add_argument("--masks", type=int, default=2)
    args, cells, titles = parser.parse_args(), defaultdict(list), []
    stacked = StackedTrendRegressor(HSEMRegressor(GRAPH), random_state=0)
    for title, (table, truth) in {"Lucas": lucas(), "Simulated": simulated()}.items():
        for missing in (0.9, 0.5):
            titles.append(f"{title}, {missing:.0%}")
            for name, method in methods(stacked, not args.no_gpboost, title == "Lucas").items():
                masks = masked(truth, missing, args.masks)
                errors = [rmse(method(table, y), truth[np.isnan(y)]) for y in masks]
                cells[name].append(f"{np.mean(errors):.3f}")
    print_table(["Method", *titles], ([name, *row] for name, row in cells.items()))


if __name__ == "__main__":
    main()
