"""SelectionRegressor on real values, where the hidden ones are known.

Lucas County's log prices are hidden by a probit rule. Charlottesville's log assessments are kept
where the home really sold in 2015 to 2019. The folder must hold that city's files.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, SelectionRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.weights import KNNWeights
from tests.selection_oracle import hide

from .backtests import charlottesville, charlottesville_parcels
from .common import print_table


def row(name: str, W: Any, X: Any, truth: np.ndarray, y: np.ndarray) -> list[str]:
    plain, hidden = HSEMRegressor(W), np.isnan(y)
    model = SelectionRegressor(plain).fit(X, y)
    biases = (np.mean((each.impute() - truth)[hidden]) for each in (plain.fit(X, y), model))
    (low, high), (lower, upper) = model.conf_int()[-1], model.predict_interval(X).T
    covered = np.mean(((lower <= truth) & (truth <= upper))[hidden])
    slope = f"{model.slope_:.2f} ({low:.2f} to {high:.2f})"
    return [name, f"{hidden.mean():.0%}", slope, *(f"{b:.3f}" for b in biases), f"{covered:.0%}"]


def rows(folder: Path) -> Iterator[list[str]]:
    lucas = load_lucas_county()
    for slope in (0.7, 0.0):
        y = hide(lucas.target, slope, 0.75)
        yield row(f"Lucas County, slope {slope:g}", lucas.W, lucas.data, lucas.target, y)
    roll, sales = charlottesville(folder)
    assessed = charlottesville_parcels(folder).drop_duplicates("id").set_index("id").Assessment
    roll = roll.assign(value=roll.id.map(assessed)).query(
        "value > 0 and SquareFootageFinishedLiving > 0 and 1700 < YearBuilt <= 2020"
    )
    X = pd.DataFrame({"lon": roll.lon, "lat": roll.lat, "age": (2020 - roll.YearBuilt) / 100})
    X = X.assign(age2=X.age**2, area=np.log(roll.SquareFootageFinishedLiving))
    X["is_flat"] = roll.UseCode.str.contains("Condominium").astype(float)
    truth, sold = np.log(roll.value.to_numpy()), sales.id[sales.date.dt.year.between(2015, 2019)]
    graph = KNNWeights(10, coords=["lon", "lat"], metric="haversine")
    yield row("Charlottesville", graph, X, truth, np.where(roll.id.isin(sold), truth, np.nan))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    warnings.simplefilter("default")
    header = ["Data", "Hidden", "Slope", "Plain bias", "Bias", "Covered"]
    print_table(header, rows(parser.parse_args().folder))
