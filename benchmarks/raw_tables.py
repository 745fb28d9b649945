"""StackedTrendRegressor beside CatBoost, both at their defaults on raw sales tables."""

import argparse
import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from . import peer, tables
from .common import print_table, rmse, timed

GRAPH = KNNWeights(10, coords=["x", "y"])


def stack(X: pd.DataFrame) -> StackedTrendRegressor:
    unit_id = "parcel" if "parcel" in X else None
    return StackedTrendRegressor(HSEMRegressor(GRAPH, unit_id=unit_id), random_state=0)


def measure(X: pd.DataFrame, truth: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    hidden = np.isnan(y)
    seconds, model = timed(stack(X).fit, X, y)
    seconds += timed(model.predict_frame, X)[0]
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
    }
    if "wfnt" in X:
        found["95% on the waterfront"] = inside[0.95][X["wfnt"][hidden] > 0].mean()
    bare = X.drop(columns="parcel", errors="ignore")
    for name, table in (("CatBoost", bare), ("CatBoost, our columns", peer.with_our_columns(X))):
        found[f"Seconds, {name}"], predicted = timed(peer.catboost_values, table, y)
        found[f"RMSE, {name}"] = rmse(predicted[hidden], truth[hidden])
    return found


def robustness(X: pd.DataFrame, truth: np.ndarray, y: np.ndarray, seed: int) -> dict[str, float]:
    hidden, spoiled = np.isnan(y), tables.with_gifts(y, seed)[0]
    values = stack(X).fit(X, spoiled).impute()
    return {"RMSE, 3% gifts": rmse(values[hidden], truth[hidden])}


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
    parser.add_argument("--masks", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = {"Lucas": tables.lucas(), "Ames": tables.ames()}
    if args.seattle:
        sets["Seattle"] = tables.seattle(args.seattle)
    runs = {
        name: [
            measure(X, truth, y) | robustness(X, truth, y, seed)
            for seed, y in enumerate(tables.masked(truth, 0.8, args.masks))
        ]
        for name, (X, truth) in sets.items()
    }
    report("80% hidden", runs)


if __name__ == "__main__":
    main()
