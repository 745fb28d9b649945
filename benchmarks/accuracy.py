"""The error of imputed responses over five masks, beside other methods.

Ours and scikit-learn's run at their defaults. GPBoost's trees diverge at theirs, so they get a line
search and the linear fit's covariance. Every method with trees sees the same features.
"""

import argparse
from collections import defaultdict
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights

from .common import print_table, rmse, timed

# Tables hold the two coordinates, and then the covariates.
GRAPH = KNNWeights(k=10, coords=[0, 1])
STACKED, BOOSTING = "StackedTrendRegressor", "Boosting"
MASKS = range(5)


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


def gpboost(table: np.ndarray, y: np.ndarray, trees: bool) -> np.ndarray:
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
    booster = gpb.train(settings, training, 100, gp_model=process, train_gp_model_cov_pars=False)
    return booster.predict(X[~sold], gp_coords_pred=xy[~sold])["response_mean"]


def methods(stacked: Any, with_gpboost: bool) -> dict[str, Callable[..., np.ndarray]]:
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
        found["GPBoost, trees"] = lambda table, y: gpboost(table, y, trees=True)
    return found


def masked(truth: np.ndarray, missing: float) -> Iterator[np.ndarray]:
    for seed in MASKS:
        y = truth.copy()
        y[np.random.RandomState(seed).permutation(y.size)[: round(missing * y.size)]] = np.nan
        yield y


def by_fifth(values: np.ndarray, inside: np.ndarray) -> list[float]:
    return [part.mean() for part in np.array_split(inside[np.argsort(values, kind="stable")], 5)]


def compare(table: np.ndarray, truth: np.ndarray, missing: float, with_gpboost: bool) -> None:
    stacked = StackedTrendRegressor(HSEMRegressor(GRAPH), random_state=0)
    errors, times, covered = defaultdict(list), defaultdict(list), defaultdict(list)
    for y in masked(truth, missing):
        hidden = np.isnan(y)
        for name, method in methods(stacked, with_gpboost).items():
            seconds, predicted = timed(method, table, y)
            errors[name].append(rmse(predicted, truth[hidden]))
            times[name].append(seconds)
        low, high = stacked.predict_interval(table)[hidden].T
        inside = (low <= truth[hidden]) & (truth[hidden] <= high)
        for name, values in (("predicted", low + high), ("true", truth[hidden])):
            covered[name].append([inside.mean(), *by_fifth(values, inside)])
    print_table(
        ["Method", *(f"Mask {seed}" for seed in MASKS), "Mean", "Seconds"],
        (
            [name, *(f"{x:.4f}" for x in [*found, np.mean(found)]), f"{np.median(times[name]):.1f}"]
            for name, found in errors.items()
        ),
    )
    overall = [shares[0] for shares in covered["true"]]
    print(f"{STACKED}'s 95% intervals cover {min(overall):.1%} to {max(overall):.1%}")
    print_table(
        ["Fifths of", "All", "Lowest", "2", "3", "4", "Highest"],
        ([name, *(f"{x:.1%}" for x in np.mean(rows, axis=0))] for name, rows in covered.items()),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-gpboost", action="store_true", help="it takes most of the time")
    with_gpboost = not parser.parse_args().no_gpboost
    for title, (table, truth) in {"Lucas County": lucas(), "Simulated": simulated()}.items():
        for missing in (0.9, 0.5):
            print(f"{title}, {missing:.0%} missing: RMSE")
            compare(table, truth, missing, with_gpboost)


if __name__ == "__main__":
    main()
