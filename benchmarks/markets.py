"""Simulated booms and busts: how often the index's band holds, and what one sale can do."""

import argparse
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.dummy import DummyRegressor

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.weights import KNNWeights

from .common import print_table

START, YEAR = pd.Timestamp("2010-01-01"), 365.25
SPATIAL = HSEMRegressor(KNNWeights(10, coords=["x", "y"]))
Market = Callable[[np.ndarray, float, np.random.Generator], np.ndarray]


def cycle(t: np.ndarray, years: float, rng: np.random.Generator) -> np.ndarray:
    phase = 2 * np.pi * (t / rng.uniform(6, 12) + rng.random())
    return 0.03 * t + rng.uniform(0.1, 0.25) * np.sin(phase)


def bubble(t: np.ndarray, years: float, rng: np.random.Generator) -> np.ndarray:
    peak, width = rng.uniform(0.3, 1) * years, rng.uniform(0.9, 1.8)
    return 0.03 * t + rng.uniform(0.15, 0.35) * np.exp(-(((t - peak) / width) ** 2) / 2)


def sudden(t: np.ndarray, years: float, rng: np.random.Generator) -> np.ndarray:
    """Straight lines, with turns that may come at any time, after the last sale too."""
    peak, length = rng.uniform(0.3, 1.15) * years, rng.uniform(1.5, 3)
    slopes = rng.uniform([0.05, -0.15, 0.0], [0.13, -0.05, 0.08])
    return slopes @ [np.minimum(t, peak), np.clip(t - peak, 0, length), (t - peak - length).clip(0)]


def wandering(t: np.ndarray, years: float, rng: np.random.Generator) -> np.ndarray:
    """A cycle, with a season and a random walk."""
    walk = np.cumsum(rng.normal(0, 0.015 / YEAR**0.5, t.size))
    return cycle(t, years, rng) + 0.015 * np.sin(2 * np.pi * t) + walk


MARKETS = {"Cycle": cycle, "Bubble": bubble, "Sudden turns": sudden, "Wandering": wandering}


def simulate(market: Market, years: float, n: int, seed: int) -> tuple[Any, Any, np.ndarray]:
    """Sales, whose houses grow larger and move east with time, and the index on each day."""
    rng = np.random.default_rng(seed)
    index = market(np.arange(int((years + 1.1) * YEAR)) / YEAR, years, rng)
    when = np.sort(rng.random(n))
    days = (when * years * YEAR).astype(int)
    X = pd.DataFrame({"size": rng.normal(size=n) + when, "x": rng.random(n) + 0.3 * when})
    X = X.assign(y=rng.random(n), date=START + pd.to_timedelta(days, "D"))
    house = 12 + 0.3 * X["size"] + 0.3 * np.sin(6 * X.x) * np.cos(5 * X.y) + 0.3 * X.x
    return X, house + index[days] + 0.15 * rng.normal(size=n), index


def held(market: Market, years: float, n: int, seed: int) -> list[float]:
    """The shares of the past's and the next year's months, and whether its last month is held."""
    X, y, index = simulate(market, years, n, seed)
    # The index does not depend on the trend, so a quick one will do.
    model = StackedTrendRegressor(SPATIAL, DummyRegressor(), 2, seed).fit(X, y)
    table = model.price_index(until=X.date.max() + pd.Timedelta(days=366))
    truth = index[(table.date - START).dt.days]
    inside = pd.Series(truth - truth[0]).between(table.lower, table.upper)[1:]
    is_past = (table.date <= X.date.max())[1:]
    return [inside[is_past].mean(), inside[~is_past].mean(), inside.iloc[-1]]


def coverage(repeats: int) -> Iterator[list[str]]:
    cases = [(name, 8, 3000) for name in MARKETS]
    cases += [("Wandering", 0.4, 300), ("Wandering", 30, 3000), ("Cycle", 8, 300)]
    for name, years, n in cases:
        jobs = (delayed(held)(MARKETS[name], years, n, seed) for seed in range(repeats))
        shares = np.mean(Parallel(-1)(jobs), axis=0)
        yield [name, f"{years:g}", f"{n:,}", *(f"{share:.1%}" for share in shares)]


def one_sale() -> Iterator[list[str]]:
    """The largest change in the total, over three markets and the day and a year after the last."""

    def totals(seed: int, row: int, times: float) -> np.ndarray:
        X, y, _ = simulate(cycle, 5, 3000, seed)
        y.iloc[row] += np.log(times)
        model = StackedTrendRegressor(SPATIAL, random_state=0).fit(X, y)
        dates = (X.date.max() + pd.Timedelta(days=days) for days in (1, 365))
        return np.array([np.exp(model.predict(X.assign(date=date))).sum() for date in dates])

    clean = np.array([totals(seed, 0, 1.0) for seed in range(3)])
    for name, row in (("The first", 0), ("The middle one", 1500), ("The last", -1)):
        moves = [
            np.abs(Parallel(-1)(delayed(totals)(s, row, times) for s in range(3)) / clean - 1).max()
            for times in (0.7, 0.1, 10, 1e-5)
        ]
        yield [name, *(f"{move:.2%}" for move in moves)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=500)
    header = ["Market", "Years", "Sales", "The past", "The next year", "Its last month"]
    print_table(header, coverage(parser.parse_args().repeats))
    print_table(["Sale", "Price times 0.7", "times 0.1", "times 10", "times 0.00001"], one_sale())
