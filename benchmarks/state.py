"""The accuracy of examples/value_a_state.py at county borders, beside one fit of the whole."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from examples.value_a_state import County, default_model, value_county

from . import rolls, tables
from .common import print_table, rmse

DATE, MARGIN = "2023-12-31", 1000.0


def write_counties(roll: pd.DataFrame, folder: Path, across: int) -> np.ndarray:
    """Cut into a grid of counties at quantiles. Returns each parcel's distance from a border."""
    shares, names, gaps = np.arange(1, across) / across, 0, [np.full(len(roll), np.inf)]
    for axis in ("x", "y"):
        cuts = np.quantile(roll[axis], shares)
        names = names * across + np.searchsorted(cuts, roll[axis])
        gaps += [np.abs(roll[axis].to_numpy() - cut) for cut in cuts]
    for name, county in roll.groupby(names):
        county.to_parquet(folder / f"{name}.parquet")
    return np.min(gaps, axis=0)


def valued(roll: pd.DataFrame, across: int, margin: float) -> tuple[pd.DataFrame, np.ndarray]:
    """The log values in the order of the roll, and the distances from a border."""
    with TemporaryDirectory() as folder:
        gaps, parts = write_counties(roll, Path(folder), across), []
        counties = [County.survey(path) for path in sorted(Path(folder).iterdir())]
        for county in counties:
            neighbours = county.neighbours(counties, margin)
            value_county(
                county, neighbours, margin, default_model(DATE), out := Path(folder, "out")
            )
            parts.append(pd.read_parquet(out))
    values = pd.concat(parts).set_index("parcel").loc[roll["parcel"]]
    return np.log(values[["value", "lower", "upper"]]), gaps


def states() -> Iterator[tuple[str, pd.DataFrame, np.ndarray, np.ndarray]]:
    yield "Simulated, 200,000 parcels", *rolls.roll(200_000)
    X, truth = tables.lucas()
    y = next(tables.masked(truth, 0.8))
    # All sales get the day of valuation, so that hidden prices can be scored against the values.
    dates = pd.Series(pd.Timestamp(DATE), X.index)
    yield "Lucas County", X.assign(parcel=range(len(X)), date=dates), y, truth


def rows() -> Iterator[list[str]]:
    for name, X, y, truth in states():
        roll, hidden = X.assign(price=np.exp(y), date=X["date"].where(~np.isnan(y))), np.isnan(y)
        bare, gaps = valued(roll, 3, 0.0)
        fits = {"No margin": bare, "With the margin": valued(roll, 3, MARGIN)[0]}
        for how, values in {**fits, "One fit": valued(roll, 1, 0.0)[0]}.items():
            is_inside = (values["lower"] <= truth) & (truth <= values["upper"])
            at_border, inland = hidden & (gaps < 100), hidden & (gaps >= 100)
            errors = (f"{rmse(values['value'][m], truth[m]):.4f}" for m in (at_border, inland))
            yield [name, how, *errors, f"{is_inside[at_border].mean():.1%}", f"{at_border.sum():,}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    header = ["RMSE within 100 m of a border", "Elsewhere", "95% intervals hold at borders"]
    print_table(["Roll", "Fitted", *header, "Parcels there"], rows())
