"""The cost of flags, parts and comparables on a roll of 100,000, as shares of the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from .common import print_table, timed

GRAPH, PARCELS, HOUSES = KNNWeights(10, coords=["x", "y"]), 100_000, 100


def roll(sold: float) -> tuple[pd.DataFrame, pd.Series]:
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(PARCELS, 5)), columns=list("abcde"))
    X = X.assign(x=rng.random(PARCELS), y=rng.random(PARCELS))
    y = 0.2 * X.a + 0.1 * X.b * X.c + 0.3 * np.sin(25 * X.x) * np.cos(20 * X.y)
    return X, (y + 0.15 * rng.normal(size=PARCELS)).where(rng.random(PARCELS) < sold)


def rows() -> Iterator[list[str]]:
    models = {"H-SEM": HSEMRegressor(GRAPH), "H-SAM": HSAMRegressor(GRAPH)}
    models["The stack"] = StackedTrendRegressor(HSEMRegressor(GRAPH), random_state=0)
    for name, model in models.items():
        for sold in (0.15, 1.0):
            X, y = roll(sold)
            fit, houses = timed(model.fit, X, y)[0], X.sample(HOUSES, random_state=0)
            methods = model.comparables, model.support, model.explain
            shares = (f"{timed(method, houses)[0] / fit:.1%}" for method in methods)
            yield [name, f"{sold:.0%}", f"{fit:.1f}", *shares]


if __name__ == "__main__":
    print_table(["Model", "Sold", "Fit, s", "comparables", "support", "explain"], rows())
