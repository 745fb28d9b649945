"""From a raw CSV of Ames, Iowa, to every parcel's value at one date.

Writes sales.csv, values.csv, suspect_sales.csv and value_map.png to the folder given, by default
output. To value your own county, replace write_sales and the column names below.
"""

import argparse
from pathlib import Path

import assesspy
import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_ames
from sklearn_hsar.plotting import PredictionMapDisplay
from sklearn_hsar.weights import KNNWeights

VALUATION_DATE = "2010-01-01"
COORDS = ["Longitude", "Latitude"]


def write_sales(path: Path) -> None:
    """A register as an assessor might export it: half of the parcels unsold, and a few gifts."""
    ames = load_ames(missing=0.5)
    table = ames.data.drop(columns=["Year_Sold", "Mo_Sold", "Sale_Type", "Sale_Condition"])
    dates = pd.to_datetime(
        {"year": ames.data["Year_Sold"], "month": ames.data["Mo_Sold"], "day": 1}
    )
    price = np.exp(ames.target).round()
    price[price.dropna().index[::150]] = 1
    table = table.assign(date=dates.where(price.notna()), price=price)
    table.set_axis([f"P{i:04}" for i in table.index]).to_csv(path, index_label="parcel")


def ratio_study(estimate: pd.Series, price: pd.Series) -> None:
    print(f"\nRatio study of {len(price):,} sales, each valued without its own price")
    print(f"  median ratio {np.median(estimate / price):.3f}")
    for name, statistic in (("COD", assesspy.cod), ("PRD", assesspy.prd), ("PRB", assesspy.prb)):
        print(f"  {name} {statistic(estimate, price):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    write_sales(folder / "sales.csv")

    # "None" is a level here, so only an empty cell is a gap.
    table = pd.read_csv(
        folder / "sales.csv", keep_default_na=False, na_values="", parse_dates=["date"]
    )
    X, log_price = table.drop(columns="price"), np.log(table["price"])
    graph = KNNWeights(10, coords=COORDS, metric="haversine")
    spatial = HSEMRegressor(graph, unit_id="parcel", error_df=4)
    model = StackedTrendRegressor(spatial, random_state=0).fit(X, log_price)
    print(model.summary())

    parcels = X.drop_duplicates("parcel", keep="last").assign(date=pd.Timestamp(VALUATION_DATE))
    logs = model.predict_frame(parcels).set_axis(parcels["parcel"])
    values = np.exp(logs[["mean", "lower", "upper"]]).round(-2).rename(columns={"mean": "value"})
    values["suspect_sale"] = values.index.isin(table["parcel"][model.outliers_])
    values.to_csv(folder / "values.csv")
    print(f"\nValues on {VALUATION_DATE}, with 95% intervals\n{values.head()}")

    table["held_out"] = np.exp(model.loo_predict()).round(-2)
    suspects = table.loc[model.outliers_, ["parcel", "date", "price", "held_out"]]
    suspects.to_csv(folder / "suspect_sales.csv", index=False)
    print(f"\n{len(suspects)} suspect sales, such as\n{suspects.head().to_string(index=False)}")
    usable = table[table["price"].notna() & ~model.outliers_].reset_index()
    ratio_study(usable["held_out"], usable["price"])

    display = PredictionMapDisplay.from_estimator(model, parcels, name="log value")
    display.figure_.savefig(folder / "value_map.png", dpi=110)
    print(f"\nWrote values.csv, suspect_sales.csv and value_map.png to {folder}")


if __name__ == "__main__":
    main()
