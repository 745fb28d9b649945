"""Small dated rolls, whose true index is known."""

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

START, GRAPH = pd.Timestamp("2015-01-01"), KNNWeights(6, coords=["x", "y"])


def boom_and_bust(dates):
    years = np.asarray((pd.DatetimeIndex(dates) - START).days) / 365.25
    return 0.02 * years + 0.15 * np.sin(years)


def roll(n=900, years=5.0, sold=0.7, seed=0):
    """Parcels with a date and a log price if sold, and each one's price without the market."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"size": rng.normal(size=n), "x": rng.random(n), "y": rng.random(n)})
    X["wall"] = rng.choice(["brick", "wood"], n)
    own = 12 + 0.3 * X["size"] + 0.1 * (X.wall == "brick") + 0.3 * np.sin(5 * X.x) * np.cos(4 * X.y)
    own += 0.08 * rng.normal(size=n)
    dates = START + pd.to_timedelta(rng.integers(0, int(years * 365.25), n), "D")
    X["date"] = pd.Series(dates).where(rng.random(n) < sold)
    return X, own + boom_and_bust(X.date), own


def stack(trend=None, spatial=None, **options):
    spatial = HSEMRegressor(GRAPH) if spatial is None else spatial
    return StackedTrendRegressor(spatial, trend, **{"cv": 3, "random_state": 0, **options})
