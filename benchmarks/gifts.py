"""H-SEM with Student's t error on sales with 3% gifts; and leave-one-out with many columns."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights

from . import tables
from .common import print_table, rmse, timed

GRAPH = KNNWeights(10, coords=["x", "y"])


def lucas_design() -> tables.Sales:
    d = load_lucas_county(as_frame=True)
    return d.data.join(d.coords), d.target.to_numpy()


def seattle_design(path: Path) -> tables.Sales:
    raw, y = tables.seattle(path)
    logs = np.log(raw[["lot_sf", "tot_sf"]])
    plain = raw[["wfnt", "bldg_grade", "beds", "baths", "age", "eff_age", "x", "y"]]
    years = pd.get_dummies(raw["sale_date"].dt.year, prefix="year", drop_first=True)
    return pd.concat([logs, plain, years], axis=1).assign(house=raw["use_type"] == "sfr"), y


def gifts(name: str, X: Any, truth: np.ndarray, n_masks: int) -> list[str]:
    rows = []
    for seed, y in enumerate(tables.masked(truth, 0.8, n_masks)):
        (spoiled, is_gift), hidden = tables.with_gifts(y, seed), np.isnan(y)
        runs = [
            timed(HSEMRegressor(GRAPH, error_df=df).fit, X, given)
            for df in (np.inf, 4)
            for given in (y, spoiled)
        ]
        errors = [rmse(model.impute()[hidden], truth[hidden]) for _, model in runs]
        flagged = runs[3][1].outliers_
        shares = flagged[is_gift].mean(), flagged[~hidden & ~is_gift].mean()
        rows.append([*errors, *shares, runs[2][0] / runs[0][0], runs[3][0] / runs[1][0]])
    mean = np.mean(rows, axis=0)
    return [
        name,
        *(f"{x:.4f}" for x in mean[:4]),
        *(f"{x:.1%}" for x in mean[4:6]),
        *(f"{x:.1f}" for x in mean[6:]),
    ]


def many_columns() -> Iterator[list[str]]:
    raw, truth = tables.ames()
    X = pd.get_dummies(raw, drop_first=True)
    for criterion in ("ml", "reml"):
        rows = []
        for y in tables.masked(truth, 0.8):
            model, hidden = HSEMRegressor(GRAPH, criterion=criterion).fit(X, y), np.isnan(y)
            own = rmse(model.loo_predict()[~hidden], y[~hidden])
            true, (low, high) = (
                rmse(model.impute()[hidden], truth[hidden]),
                model.predict_interval(X).T,
            )
            rows.append(
                [own, true, own / true, np.mean(((low <= truth) & (truth <= high))[hidden])]
            )
        yield [criterion, *(f"{x:.3f}" for x in np.median(rows, axis=0))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seattle", type=Path, help="a CSV of hpiR's seattle_sales")
    parser.add_argument("--masks", type=int, default=5)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    sets = {"Lucas": lucas_design()} | (
        {"Seattle": seattle_design(args.seattle)} if args.seattle else {}
    )
    header = ["Data", "Gaussian, clean", "Gaussian, gifts", "t, clean", "t, gifts", "Gifts flagged"]
    header += ["Others flagged", "Time of t / Gaussian, clean", "With gifts"]
    print_table(header, (gifts(name, *data, args.masks) for name, data in sets.items()))
    print_table(
        ["One-hot Ames", "Leave-one-out RMSE", "Hidden RMSE", "Ratio", "Coverage"], many_columns()
    )


if __name__ == "__main__":
    main()
