"""50,000 flats in 2,000 buildings: each builder with merged spots, beside separate ones."""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sklearn_hsar.weights import DelaunayWeights, DistanceBandWeights, KNNWeights

from .common import NAMES, REGRESSORS, median_time, print_table, rmse

XY = ["x", "y"]
BUILDERS = {
    "8 nearest, separate": KNNWeights(coords=XY, shared_spots="separate"),
    "8 nearest, merged": KNNWeights(coords=XY),
    "Distance band, merged": DistanceBandWeights(0.04, coords=XY),
    "Delaunay, merged": DelaunayWeights(coords=XY),
}


def rows(n: int = 50_000, n_spots: int = 2000) -> Iterator[list[str]]:
    """Half of the buildings have no sale, and in the others a fifth of the flats sold."""
    rng = np.random.default_rng(0)
    at = rng.integers(n_spots, size=n)
    table = pd.DataFrame(rng.random((n_spots, 2))[at], columns=XY).assign(size=rng.normal(size=n))
    price = 0.3 * table["size"] + 0.5 * np.sin(12 * table.x) * np.cos(10 * table.y)
    price += 0.1 * rng.normal(size=n)
    y = price.mask((rng.random(n_spots) < 0.5)[at] | (rng.random(n) < 0.8))
    first: dict[str, float] = {}
    for name, builder in BUILDERS.items():
        row = [name]
        for kind, Regressor in REGRESSORS.items():
            seconds = median_time(3, (model := Regressor(builder)).fit, table, y)
            error = rmse(model.impute()[y.isna()], price[y.isna()])
            row += [f"{seconds / first.setdefault(kind, seconds):.2f}", f"{error:.3f}"]
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = [f"{name}: {what}" for name in NAMES.values() for what in ("time", "RMSE")]
    print_table(["Builder", *header], rows())
