"""Raw sales tables, as a user would bring them: covariates, coordinates x and y, and log price."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

# As a module, so that a worker on a release without load_ames can still import this file.
from sklearn_hsar import datasets

Sales = tuple[pd.DataFrame, np.ndarray]


def lucas() -> Sales:
    frame = datasets.load_lucas_county(as_frame=True).frame
    return frame.drop(columns=["price", "avalue"]), np.log(frame["price"].to_numpy())


def _in_km(frame: pd.DataFrame, longitude: str, latitude: str) -> pd.DataFrame:
    east = 111.32 * np.cos(np.radians(frame[latitude].mean())) * frame[longitude]
    return frame.assign(x=east, y=110.57 * frame[latitude]).drop(columns=[longitude, latitude])


def ames() -> Sales:
    d = datasets.load_ames()
    return _in_km(d.data, "Longitude", "Latitude"), d.target.to_numpy()


def seattle(path: Path) -> Sales:
    """From the sales of the R package hpiR, which is under the GPL and so is not shipped."""
    frame = pd.read_csv(path, parse_dates=["sale_date"], dtype={"area": "category"})
    table = _in_km(frame.drop(columns="sale_price"), "longitude", "latitude")
    return table, np.log(frame["sale_price"].to_numpy())


def masked(truth: np.ndarray, missing: float, n_masks: int = 5) -> Iterator[np.ndarray]:
    for seed in range(n_masks):
        y = truth.copy()
        y[np.random.RandomState(seed).permutation(y.size)[: round(missing * y.size)]] = np.nan
        yield y


def with_gifts(y: np.ndarray, seed: int, share: float = 0.03) -> tuple[np.ndarray, np.ndarray]:
    """Half of the gifts are for $1, and half for 8 to 50% of the price."""
    rng = np.random.default_rng(seed)
    is_gift = ~np.isnan(y) & (rng.random(y.size) < share)
    cheap = np.where(rng.random(y.size) < 0.5, 0.0, y + np.log(rng.uniform(0.08, 0.5, y.size)))
    return np.where(is_gift, cheap, y), is_gift
