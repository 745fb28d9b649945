"""From a roll and a table of transfers, both CSV files, to every parcel's value at one date.

Writes its tables and pictures to the folder given, by default output. The two files are read from
there too, and are Lucas County's unless they exist. For your own, change the names below,
in lower case. It needs the extra ratio-study.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import assesspy
import duckdb
import numpy as np
import pandas as pd

from sklearn_hsar import HSEMRegressor, StackedTrendRegressor, read_columns
from sklearn_hsar.datasets import load_lucas_roll
from sklearn_hsar.outputs import output_folder, write_csv
from sklearn_hsar.plotting import ComparablesDisplay, PredictionMapDisplay, PriceIndexDisplay
from sklearn_hsar.weights import KNNWeights

VALUATION_DATE = "1998-01-01"
COORDS, YEAR_BUILT = ["x", "y"], "yrbuilt"
INPUTS = ["roll.csv", "transfers.csv"]
OUTPUTS = ["values.csv", "price_index.csv", "price_index.png", "value_map.png", "comparables.png"]


def write_lucas_county(folder: Path) -> None:
    lucas = load_lucas_roll()
    with output_folder(folder, INPUTS) as scratch:
        for name, table in zip(INPUTS, (lucas.roll, lucas.sales), strict=True):
            write_csv(table, scratch / name)


def read_tables(folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The roll has a row for each parcel. The transfers have parcel, date, price and deed."""
    of_roll = {"parcel": "id", YEAR_BUILT: "number", **dict.fromkeys(COORDS, "number")}
    of_transfers = {"parcel": "id", "date": "date", "price": "number", "deed": "id"}
    roll = read(folder / INPUTS[0], of_roll, keeps_others=True)
    transfers = read(folder / INPUTS[1], of_transfers, keeps_others=False)
    if both := sorted({"date", "price"} & set(roll)):
        sys.exit(f"{INPUTS[0]} has the column {both}. Drop it: the sales come from {INPUTS[1]}.")
    # A spreadsheet may have taken the ids in one of the files for numbers.
    ids, padding = roll["parcel"].drop_duplicates(), r"^0+|\.0$"
    by_digits = pd.Series(ids.array, ids.str.replace(padding, "", regex=True))
    if by_digits.index.is_unique:
        found = transfers["parcel"].str.replace(padding, "", regex=True).map(by_digits)
        transfers["parcel"] = found.fillna(transfers["parcel"])
    return roll, transfers


def cells_in(path: Path) -> pd.DataFrame:
    """As text, without empty rows and totals. DuckDB finds the delimiter."""
    options = {"header": False, "all_varchar": True, "comment": "", "quotechar": '"'}
    with tempfile.TemporaryDirectory() as folder:
        filled = Path(folder, path.name)
        lines = path.read_bytes().splitlines()
        filled.write_bytes(b"\n".join(line for line in lines if line.strip(b" \t,;")))
        try:
            rows = duckdb.read_csv(str(filled), sample_size=-1, **options).df()
        except duckdb.Error as error:
            sys.exit(f"{path} must be a CSV file in UTF-8, with as many cells in each row. {error}")
    rows = rows.astype(object).map(str.strip, na_action="ignore")
    rows = rows[~rows.iloc[:, 0].astype(str).str.lower().isin(["total", "totals", "sum"])]
    return rows.mask(rows == "").dropna(how="all").dropna(how="all", axis=1)


def read(path: Path, types: dict[str, str], keeps_others: bool) -> pd.DataFrame:
    rows = cells_in(path)
    # A title may come first.
    top = rows[:10].fillna("").map(str.lower)
    start = int(top.isin(list(types)).sum(axis=1).argmax()) if len(rows) else 0
    header = top.iloc[start].tolist() if len(rows) else []
    try:
        if len(rows) <= start + 1 or not set(types) <= set(header):
            raise ValueError(
                f"It needs a header that names {', '.join(types)}, and rows below it that all have "
                "as many cells."
            )
        table = rows[start + 1 :].set_axis(header, axis=1).reset_index(drop=True)
        # A column without a name is the row number that pandas saves.
        table = table.loc[:, [name in types or (keeps_others and name != "") for name in header]]
        return read_columns(with_whole_numbers(table, types), types)
    except ValueError as error:
        sys.exit(f"Cannot read {path}. {error}\nThe header found is {header}.")


def with_whole_numbers(table: pd.DataFrame, types: dict[str, str]) -> pd.DataFrame:
    """A CSV file has no types, so plain digits are numbers. Leading zeros mark a code."""
    pattern = r"0|-?[1-9]\d{0,14}"
    # One file has one decimal mark, which its coordinates show.
    if any("." in str(cell) for cell in table.filter(COORDS)[:100].to_numpy().flat):
        pattern += r"|[1-9]\d{0,2}(,\d{3})+"

    def read_whole(cells: pd.Series) -> pd.Series:
        are_whole = cells.name not in types and cells.dropna().str.fullmatch(pattern).all()
        return cells.str.replace(",", "").astype(float) if are_whole else cells

    return table.apply(read_whole)


def screened(transfers: pd.DataFrame, roll: pd.DataFrame) -> pd.DataFrame:
    built = transfers["parcel"].map(roll.groupby("parcel")[YEAR_BUILT].max())
    has_deed = transfers["deed"].astype(str).str.contains("[1-9]", na=False)  # Not "N/A" or 0.
    unusable = pd.DataFrame(
        {
            "no price": ~(transfers["price"] > 0),
            "several parcels": transfers.duplicated("deed", keep=False) & has_deed,
            "not yet built": transfers["date"].dt.year < built,
            "not on the roll": ~transfers["parcel"].isin(roll["parcel"]),
        }
    )
    print(f"Of {len(transfers):,} transfers, these are left out\n{unusable.sum().to_string()}\n")
    return transfers.loc[~unusable.any(axis=1), ["parcel", "date", "price"]]


def value_the_roll(model: StackedTrendRegressor, roll: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Returns the parcels that the sales support. The others get a reason, and no value."""
    parcels = roll.assign(date=pd.NaT)
    flags = model.support(parcels)
    houses = parcels[flags["supported"]]
    logs = model.predict_frame(houses)[["mean", "lower", "upper"]]
    dollars = np.exp(logs).round(-2).rename(columns={"mean": "value"})
    values = roll[["parcel"]].join(dollars).join(flags)
    write_csv(values, folder / "values.csv")
    print(f"\nValues on {VALUATION_DATE}, with 95% intervals\n{values.iloc[:5, :4]}")
    print(f"{len(parcels) - len(houses):,} parcels are flagged, and left for an appraiser")
    return houses


def ratio_study(model: StackedTrendRegressor, sold: pd.DataFrame) -> None:
    sold = sold[model.support(sold.drop(columns="price"))["supported"]].reset_index(drop=True)
    value, price = pd.Series(np.exp(model.predict(sold.drop(columns="price")))), sold["price"]
    print(f"\nRatio study of {len(price):,} later sales, each valued at its date")
    print(f"  median ratio {np.median(value / price):.3f}")
    for name, statistic in (("COD", assesspy.cod), ("PRD", assesspy.prd), ("PRB", assesspy.prb)):
        print(f"  {name} {statistic(value, price):.3f}")


def value_county(roll: pd.DataFrame, transfers: pd.DataFrame, folder: Path) -> None:
    sales = screened(transfers, roll)
    is_later = sales["date"] >= VALUATION_DATE

    table = roll.merge(sales[~is_later], on="parcel", how="left")
    spatial = HSEMRegressor(KNNWeights(10, coords=COORDS), unit_id="parcel")
    model = StackedTrendRegressor(spatial, valuation_date=VALUATION_DATE, random_state=0)
    print(model.fit(table.drop(columns="price"), np.log(table["price"])).summary())
    write_csv(model.price_index(), folder / "price_index.csv")
    houses = value_the_roll(model, roll, folder)

    house = houses.iloc[[len(houses) // 2]]
    print(f"\nParcel {house['parcel'].item()}, as factors\n{np.exp(model.explain(house)).round(2)}")
    comparables = model.comparables(house).set_index("sale")[["weight", "residual"]].round(2)
    print(f"\nIts comparables\n{comparables.join(table[['parcel', 'date', 'price']])}")
    if is_later.any():
        ratio_study(model, roll.merge(sales[is_later], on="parcel"))

    displays = {
        "price_index": PriceIndexDisplay.from_estimator(model, name="log price"),
        "value_map": PredictionMapDisplay.from_estimator(model, houses, name="log value"),
    }
    if len(comparables):  # There are none where the place has no effect.
        displays["comparables"] = ComparablesDisplay.from_estimator(model, house)
    for name, display in displays.items():
        display.figure_.savefig(folder / f"{name}.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    folder = parser.parse_args().folder
    try:
        if not any((folder / name).exists() for name in INPUTS):
            write_lucas_county(folder)
        with output_folder(folder, OUTPUTS) as scratch:
            value_county(*read_tables(folder), scratch)
    except (OSError, ValueError) as error:
        sys.exit(str(error))
    print(f"\nWrote values.csv, price_index.csv and the pictures to {folder}")


if __name__ == "__main__":
    main()
