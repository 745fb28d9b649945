"""StackedTrendRegressor beside CatBoost, both at their defaults on raw sales tables."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from . import peer, tables
from .common import print_table, rmse, timed
from .compare import worker
from .released import interval_on_encoded

GRAPH = KNNWeights(10, coords=["x", "y"])


def stack(X: pd.DataFrame, **options: Any) -> StackedTrendRegressor:
    unit_id = "parcel" if "parcel" in X else None
    return StackedTrendRegressor(HSEMRegressor(GRAPH, unit_id=unit_id, **options), random_state=0)


def interval_score(limits: np.ndarray, truth: np.ndarray) -> float:
    lower, upper = limits.T
    return float(
        np.mean(upper - lower + 40 * (np.maximum(lower - truth, 0) + np.maximum(truth - upper, 0)))
    )


def measure(
    X: pd.DataFrame, truth: np.ndarray, y: np.ndarray, with_peer: bool, other: Any
) -> dict[str, Any]:
    hidden = np.isnan(y)
    seconds, model = timed(stack(X).fit, X, y)
    seconds += timed(model.predict, X)[0]
    frames = {level: model.predict_frame(X, level)[hidden] for level in (0.5, 0.8, 0.95)}
    inside = {
        k: (f["lower"] <= truth[hidden]) & (truth[hidden] <= f["upper"]) for k, f in frames.items()
    }
    mean = frames[0.95]["mean"].to_numpy()
    fifths = np.array_split(inside[0.95].to_numpy()[np.argsort(mean)], 5)
    found = {
        "RMSE": rmse(mean, truth[hidden]),
        "RMSE by its own summary": model.summary().statistics["held-out RMSE, stack"],
        "RMSE, bagged trend alone": rmse(model.trend_values_[hidden], truth[hidden]),
        "Seconds": seconds,
        **{f"{level:.0%} intervals hold": held.mean() for level, held in inside.items()},
        **{f"95% in fifth {k + 1}": part.mean() for k, part in enumerate(fifths)},
        "Interval score": interval_score(
            frames[0.95][["lower", "upper"]].to_numpy(), truth[hidden]
        ),
    }
    if "wfnt" in X:
        found["95% on the waterfront"] = inside[0.95][X["wfnt"][hidden] > 0].mean()
    if with_peer:
        bare = X.drop(columns="parcel", errors="ignore")
        for name, table in (
            ("CatBoost", bare),
            ("CatBoost, our columns", peer.with_our_columns(X)),
        ):
            found[f"Seconds, {name}"], predicted = timed(peer.catboost_values, table, y)
            found[f"RMSE, {name}"] = rmse(predicted[hidden], truth[hidden])
    if other:
        limits = other.submit(interval_on_encoded, X, y).result()
        found["Interval score, other checkout"] = interval_score(limits[hidden], truth[hidden])
    return found


def robustness(X: pd.DataFrame, truth: np.ndarray, y: np.ndarray, seed: int) -> dict[str, float]:
    hidden, spoiled = np.isnan(y), tables.with_gifts(y, seed)[0]
    model = stack(X, error_df=4).fit(X, spoiled)
    boosted = peer.catboost_values(peer.with_our_columns(X), spoiled, loss_function="MAE")
    return {
        "RMSE, 3% gifts and error_df=4": rmse(model.impute()[hidden], truth[hidden]),
        "RMSE, 3% gifts, CatBoost with absolute loss": rmse(boosted[hidden], truth[hidden]),
    }


def report(title: str, runs: dict[str, list[dict[str, float]]]) -> None:
    names = sorted({name for rows in runs.values() for row in rows for name in row})
    cells = defaultdict(list)
    for name in names:
        for rows in runs.values():
            values = [row[name] for row in rows if name in row]
            cells[name].append(f"{np.mean(values):.4g}" if values else "")
    print_table([title, *runs], ([name, *cells[name]] for name in names))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seattle", type=Path, help="a CSV of hpiR's seattle_sales")
    parser.add_argument("--against", type=Path, help="a checkout whose intervals to score too")
    parser.add_argument("--masks", type=int, default=5)
    parser.add_argument("--parts", nargs="+", default=["main", "shares", "one-hot"])
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = {"Lucas": tables.lucas(), "Ames": tables.ames()}
    if args.seattle:
        sets["Seattle"] = tables.seattle(args.seattle)
    if "main" in args.parts:
        with TemporaryDirectory() as folder:
            other = args.against and worker(args.against, folder)
            runs = {
                name: [
                    measure(X, truth, y, True, other) | robustness(X, truth, y, seed)
                    for seed, y in enumerate(tables.masked(truth, 0.8, args.masks))
                ]
                for name, (X, truth) in sets.items()
            }
        report("80% hidden", runs)
    for missing in (0.5, 0.9) * ("shares" in args.parts):
        runs = {
            n: [measure(X, t, next(tables.masked(t, missing)), True, None)]
            for n, (X, t) in sets.items()
        }
        report(f"{missing:.0%} hidden, one mask", runs)
    if "one-hot" in args.parts:
        X, truth = pd.get_dummies(sets["Ames"][0]), sets["Ames"][1]
        report(
            "90% hidden",
            {
                "One-hot Ames": [
                    measure(X, truth, y, False, None) for y in tables.masked(truth, 0.9)
                ]
            },
        )


if __name__ == "__main__":
    main()
