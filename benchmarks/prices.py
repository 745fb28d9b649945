"""Imputed dollars: their total, and the median ratio, against the hidden prices."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklearn_hsar import HSAMRegressor, HSEMRegressor, LogTargetRegressor, StackedTrendRegressor

from . import tables
from .common import print_table
from .raw_tables import GRAPH


def ratios(regressor: Any, X: pd.DataFrame, truth: np.ndarray, y: np.ndarray) -> list[float]:
    warnings.simplefilter("ignore")
    model, hidden = LogTargetRegressor(regressor).fit(X, np.exp(y)), np.isnan(y)
    prices, medians = np.exp(truth[hidden]), model.predict_frame(X)["median"][hidden]
    naive = np.exp(model.regressor_.predict(X)[hidden])
    found = (model.impute()[hidden], medians), (naive, naive)
    return [x for a, b in found for x in (a.sum() / prices.sum(), np.median(b / prices))]


def rows(sets: dict[str, tables.Sales]) -> Iterator[list[str]]:
    for name, (X, truth) in sets.items():
        options = {"unit_id": "parcel"} if "parcel" in X else {}
        for label, regressor in (
            ("The stack", StackedTrendRegressor(HSEMRegressor(GRAPH, **options))),
            ("H-SEM", HSEMRegressor(GRAPH, **options)),
            ("H-SAM", HSAMRegressor(GRAPH, **options)),
        ):
            masks = tables.masked(truth, 0.8)
            runs = Parallel(-1)(delayed(ratios)(regressor, X, truth, y) for y in masks)
            yield [name, label, *(f"{x:.3f}" for x in np.mean(runs, axis=0))]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seattle", type=Path, help="a CSV of hpiR's seattle_sales")
    path = parser.parse_args().seattle
    sets = {"Lucas": tables.lucas()} | ({"Seattle": tables.seattle(path)} if path else {})
    header = ["Data", "Model", "Total", "Median ratio", "Total by exp", "Median ratio by exp"]
    print_table(header, rows(sets))
