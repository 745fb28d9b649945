"""The cost of flags, parts and comparables on a roll of 100,000, as shares of the fit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from .common import print_table, timed

GRAPH, PARCELS, HOUSES = KNNWeights(10, coords=["x", "y"]), 100_000, 100


def roll(sold: float, n: int = PARCELS, side: float = 1.0) -> tuple[pd.DataFrame, pd.Series]:
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 5)), columns=list("abcde"))
    X = X.assign(x=side * rng.random(n), y=side * rng.random(n))
    y = 0.2 * X.a + 0.1 * X.b * X.c + 0.3 * np.sin(25 * X.x) * np.cos(20 * X.y)
    return X, (y + 0.15 * rng.normal(size=n)).where(rng.random(n) < sold)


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


def for_all_rows() -> Iterator[list[str]]:
    """Ten times the parcels cover ten times the ground, or else the field gets smoother."""
    for sold in (0.15, 1.0):
        few = whole_roll(sold, PARCELS // 10, 1.0)[1]
        for ground in (10, 1):
            error, many = whole_roll(sold, PARCELS, ground**0.5)
            times = f"{few:.1f} to {many:.1f}", f"{many / few:.0f}"
            yield [f"{sold:.0%}", f"{ground}", *times, f"{error:.0e}"]


def whole_roll(sold: float, n: int, side: float) -> tuple[float, float]:
    """The weights' largest error, against a few rows solved exactly, and the seconds."""
    X, y = roll(sold, n, side)
    model = HSEMRegressor(GRAPH).fit(X, y)
    seconds, found = timed(model.comparables, X)
    exact = model.comparables(X[:300]).weight.to_numpy()
    return np.abs(found.weight.to_numpy()[: exact.size] - exact).max(), seconds


if __name__ == "__main__":
    print_table(["Model", "Sold", "Fit, s", "comparables", "support", "explain"], rows())
    print_table(["Sold", "Ground", "All comparables, s", "Ratio", "Largest error"], for_all_rows())
