"""A simulated parcel roll of any size. It uses no name of the package, to serve any release."""

import numpy as np
import pandas as pd

SOLD, NOISE = 0.15, 0.12
# The number of levels of each text column, other than the neighbourhood.
LEVELS = {"use": 6, "style": 14, "wall": 9, "roof": 7, "heating": 5, "zoning": 24, "quality": 10}
AS_TEXT = ("stories", "garage", "condition", "fireplaces", "baths", "bedrooms", "pool", "corner")
# Metres between parcels, and parcels in a neighbourhood.
SPACING, NEIGHBOURHOOD = 40.0, 400


def smooth(rng: np.random.Generator, x: np.ndarray, y: np.ndarray, reach: float) -> np.ndarray:
    """A random field of variance 1, as a sum of waves."""
    waves = zip(*rng.standard_normal((2, 40)) / reach, rng.uniform(0, 2 * np.pi, 40), strict=True)
    return sum(np.cos(a * x + b * y + phase) for a, b, phase in waves) / np.sqrt(20)


def roll(n: int, n_text: int = 8, seed: int = 0) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The table, the log prices of the sold parcels, and those of all parcels.

    The table has an id and 25 columns: two coordinates, 12 numbers, two booleans, eight of text
    and the date. For an unsold parcel, that is the date on which it is valued. With ``n_text`` up
    to 16, some of the counts and booleans are written as text, as many assessors write them.
    """
    rng, side = np.random.default_rng(seed), SPACING * np.sqrt(n)
    x, y = rng.uniform(0, side, (2, n))
    wealth, era = smooth(rng, x, y, 1500), smooth(rng, x, y, 800)
    cells = np.floor(np.array([x, y]) / (SPACING * np.sqrt(NEIGHBOURHOOD))).astype(int)
    neighbourhood = np.unique(cells[0] * n + cells[1], return_inverse=True)[1]
    area = np.exp(7.4 + 0.15 * wealth + 0.3 * rng.standard_normal(n)).round()
    built = np.clip(1970 + 22 * era + 12 * rng.standard_normal(n), 1880, 2018).round()
    X = pd.DataFrame(
        {
            "parcel": np.arange(n) + 10**7,
            "x": x,
            "y": y,
            "area": area,
            "lot": np.exp(9 + 0.3 * era + 0.5 * rng.standard_normal(n)).round(),
            "built": built,
            "remodelled": np.where(rng.random(n) < 0.3, rng.integers(1990, 2019, n), np.nan),
            "bedrooms": np.clip(area / 550 + 0.6 * rng.standard_normal(n), 1, 8).round(),
            "baths": np.clip(area / 800 + 0.5 * rng.standard_normal(n), 1, 6).round(),
            "stories": rng.choice([1, 1.5, 2, 3], n, p=[0.5, 0.15, 0.3, 0.05]),
            "basement": (area * rng.uniform(0.3, 0.7, n) * (rng.random(n) < 0.5)).round(),
            "garage": rng.integers(0, 4, n),
            "fireplaces": rng.poisson(0.6, n),
            "frontage": np.where(rng.random(n) < 0.9, rng.gamma(9, 8, n).round(), np.nan),
            "condition": rng.binomial(6, 0.55, n) + 1,
            "pool": rng.random(n) < 0.06,
            "corner": rng.random(n) < 0.15,
        }
    )
    log_area = np.log(area) - 7.4
    price = 12.3 + 0.55 * log_area + 0.1 * np.log(X["lot"] / 8000) + 0.05 * X["condition"]
    price += 0.12 * ((built - 1950) / 50) ** 2 + 0.06 * X["remodelled"].notna() + 0.07 * X["pool"]
    price += 0.03 * X["garage"] + 0.02 * X["baths"] + 5e-5 * X["basement"]
    price += 0.08 * log_area * wealth - 0.03 * (built < 1950) * (4 - X["condition"])
    for name, count in LEVELS.items():
        codes = rng.choice(count, n, p=(shares := 1 / np.arange(1, count + 1)) / shares.sum())
        X[name] = np.array([f"{name} {k}" for k in range(count)])[codes]
        price += rng.normal(0, 0.04, count)[codes] * (1 + log_area)
    X["neighbourhood"] = np.char.add("N", neighbourhood.astype(str))
    price += 0.25 * wealth + 0.1 * smooth(rng, x, y, 200)
    price += rng.normal(0, 0.06, neighbourhood.max() + 1)[neighbourhood]
    is_sold = rng.permutation(n) < SOLD * n
    days = np.where(is_sold, rng.integers(0, 1826, n), 1825)
    X["date"] = pd.Timestamp("2019-01-01") + pd.to_timedelta(days, unit="D")
    price += 0.05 * days / 365 + 0.04 * np.sin(days / 300)
    truth = price.to_numpy() + NOISE * rng.standard_normal(n)
    for name in AS_TEXT[: n_text - 8]:
        X[name] = f"{name} " + X[name].astype(str)
    return X, np.where(is_sold, truth, np.nan), truth
