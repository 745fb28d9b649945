"""Real rolls: fit on five years of sales, and value the next year's sales at their dates.

The folder must hold Charlottesville's and Seattle's files, which docs/accuracy.md describes.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path

import assesspy
import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.metrics import ratio_study
from sklearn_hsar.weights import KNNWeights

from . import peer
from .common import print_table, rmse

YEARS = {"Charlottesville": (2006, 2009, 2016, 2021), "Seattle": (2012, 2014, 2016)}
AREAS = ["SquareFootageFinishedLiving", "tot_sf"]
ASSESSED = ["Assessment", "Assessment2021"]


def charlottesville_parcels(folder: Path) -> pd.DataFrame:
    """Those with one building or none, and with coordinates."""
    parcels = pd.read_csv(folder / "cville_parcels.csv.xz", dtype={"ParcelNumber": str})
    parcels = parcels.rename(columns={"ParcelNumber": "id", "X": "lon", "Y": "lat"})
    return parcels.dropna(subset="lon").drop(columns=["TaxYear", "GeoParcelIdentificationNumber"])


def charlottesville(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Homes, and their sales of $10,000 or more, on a deed of their own and once built."""
    roll = charlottesville_parcels(folder)
    roll = roll[roll.UseCode.str.contains("Single Family|Condominium|Duplex", na=False)]
    roll = roll[~roll.id.duplicated(keep=False)].drop(columns=ASSESSED)
    deeds = pd.read_csv(folder / "cville_sales.csv.xz", dtype={"ParcelNumber": str})
    is_shared = deeds.duplicated(["SaleDate", "SaleAmount", "BookPage"], keep=False)
    sales = deeds.assign(
        id=deeds.ParcelNumber, date=pd.to_datetime(deeds.SaleDate.str[:10]), price=deeds.SaleAmount
    )
    built = sales.id.map(roll.set_index("id").YearBuilt)
    is_kept = ~is_shared & (sales.price >= 10_000) & (sales.date.dt.year > built)
    return roll, sales.loc[is_kept, ["id", "date", "price"]]


def seattle(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    table = pd.read_csv(folder / "seattle_sales.csv.xz", dtype={"area": "category"})
    names = {"parcel": "id", "sale_price": "price", "longitude": "lon", "latitude": "lat"}
    table = table.rename(columns=names).assign(date=pd.to_datetime(table.sale_date))
    roll = table.drop(columns=["sale_date", "date", "price"]).drop_duplicates("id")
    return roll, table[["id", "date", "price"]]


def stack() -> StackedTrendRegressor:
    graph = KNNWeights(peer.NEIGHBOURS, coords=["lon", "lat"], metric="haversine")
    return StackedTrendRegressor(HSEMRegressor(graph, unit_id="id"), random_state=0)


def boosted(X: pd.DataFrame, y: pd.Series, later: pd.DataFrame) -> np.ndarray:
    """CatBoost at its defaults, on the sales alone."""
    table = pd.concat([X, later], ignore_index=True)
    return peer.catboost_values(table, np.r_[y, np.full(len(later), np.nan)])[len(X) :]


def with_neighbourhood_means(roll: pd.DataFrame) -> pd.DataFrame:
    numbers = roll.drop(columns=["id", "lon", "lat"]).select_dtypes("number")
    spots = np.c_[roll.lon * np.cos(np.radians(roll.lat.mean())), roll.lat]
    return roll.assign(**peer.neighbourhood_means(numbers, spots))


def ratios(value: pd.Series, price: pd.Series) -> list[str]:
    """They must be assesspy's."""
    value, price = (pd.Series(np.asarray(values, dtype=float)) for values in (value, price))
    figures = ratio_study(price, value).loc[0, ["median_ratio", "cod", "prd", "prb"]].tolist()
    theirs = [statistic(value, price) for statistic in (assesspy.cod, assesspy.prd, assesspy.prb)]
    np.testing.assert_allclose(figures[1:], theirs, 1e-9)
    return [f"{x:.{digits}f}" for x, digits in zip(figures, (3, 1, 3, 3), strict=True)]


def grids(
    model: StackedTrendRegressor, X: pd.DataFrame, later: pd.DataFrame, truth: pd.Series
) -> list[str]:
    """Five adjusted prices' RMSE over the model's, and their gap in area over comparables'."""
    grid, area = model.adjustment_grid(later), X.filter(AREAS).columns[0]
    adjusted = grid.groupby("row")["adjusted"].mean()[later.index]
    gaps = [
        np.nanmean(np.abs(X[area][sales["sale"]].to_numpy() - later[area][sales["row"]].to_numpy()))
        for sales in (grid, model.comparables(later))
    ]
    errors = rmse(adjusted, truth), rmse(model.predict(later), truth)
    return [f"{np.divide(*pair):.2f}" for pair in (errors, gaps)]


def backtest(roll: pd.DataFrame, sales: pd.DataFrame, year: int) -> tuple[list[float], list[str]]:
    """The three RMSEs and our coverage, and our ratio study."""
    years = sales.date.dt.year
    past, future = sales[years.between(year - 5, year - 1)], sales[years == year]
    X, later = roll.merge(past, how="left"), roll.merge(future)
    y, price = np.log(X.pop("price")), later.pop("price")
    model, truth = stack().fit(X, y), np.log(price)
    ours = model.predict_frame(later)
    plain = boosted(X[y.notna()].drop(columns="id"), y.dropna(), later.drop(columns="id"))

    index = model.price_index("D", until=f"{year}-12-31").set_index("date")["index"]
    richer = with_neighbourhood_means(roll)
    known, new = richer.merge(past), richer.merge(future).drop(columns="price")
    deflated = np.log(known.pop("price")) - index[known.date].to_numpy()
    known, new = (table.astype({"id": str}) for table in (known, new))
    helped = boosted(known, deflated, new) + index[new.date].to_numpy()

    errors = [rmse(values, truth) for values in (plain, helped, ours["mean"])]
    coverage = truth.between(ours.lower, ours.upper).mean()
    return [*errors, coverage], ratios(np.exp(ours["median"]), price) + grids(
        model, X, later, truth
    )


def rows(folder: Path) -> Iterator[list[str]]:
    found = []
    for city, load in (("Charlottesville", charlottesville), ("Seattle", seattle)):
        for year in YEARS[city]:
            (*errors, coverage), figures = backtest(*load(folder), year)
            found.append([*np.divide(errors, errors[0]), coverage])
            yield [f"{city} {year}", *(f"{x:.3f}" for x in errors), f"{coverage:.1%}", *figures]
    *shares, coverage = np.mean(found, axis=0)
    yield ["Mean, over CatBoost's", *(f"{x:.3f}" for x in shares), f"{coverage:.1%}", *[""] * 6]

    roll, sales = charlottesville(folder)
    sold = sales[sales.date.dt.year == 2021].merge(charlottesville_parcels(folder))
    sold = sold[sold.id.isin(roll.id) & (sold.Assessment2021 > 0)]
    for label, column in zip(("2020", "2021"), ASSESSED, strict=True):
        error = f"{rmse(np.log(sold[column]), np.log(sold.price)):.3f}"
        figures = ratios(sold[column], sold.price)
        yield [f"Assessments of {label}, on 2021", "", "", error, "", *figures, "", ""]


def flags(folder: Path) -> Iterator[list[str]]:
    """All parcels, with the sales of homes alone."""
    parcels = charlottesville_parcels(folder).drop(columns=ASSESSED)
    sales = charlottesville(folder)[1]
    X = parcels.merge(sales[sales.date.dt.year.between(2016, 2020)], how="left")
    y = np.log(X.pop("price"))
    is_flagged = ~stack().fit(X, y).support(parcels.assign(date=pd.NaT)).supported
    for use in ("Vacant", "Single Family"):
        some = is_flagged[parcels.UseCode.str.contains(use, na=False)]
        yield [use, f"{some.size:,}", f"{some.mean():.1%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore")
    header = ["CatBoost", "With our index, ids and means", "The stack", "Coverage"]
    header += ["Median ratio", "COD", "PRD", "PRB", "Grid's RMSE", "Grid's gap in area"]
    print_table(["Roll and year", *header], rows(folder))
    print_table(["Use", "Parcels", "Flagged"], flags(folder))
