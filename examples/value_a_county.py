"""From a roll and a table of transfers, both CSV files, to every parcel's value at one date.

Writes its tables and pictures to the folder given, by default output. The two files are read from
there too, and are Lucas County's unless they exist. For your own, change the names below,
in lower case. It needs the extra plot, and duckdb.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import duckdb
import pandas as pd
from matplotlib import pyplot as plt

from sklearn_hsar import HSEMRegressor, LogTargetRegressor, StackedTrendRegressor, read_columns
from sklearn_hsar.datasets import load_lucas_roll
from sklearn_hsar.metrics import ratio_study
from sklearn_hsar.outputs import output_folder, write_csv
from sklearn_hsar.plotting import (
    ExplanationDisplay,
    PredictionMapDisplay,
    PriceIndexDisplay,
    RatioStudyDisplay,
)
from sklearn_hsar.weights import KNNWeights

VALUATION_DATE = "1998-01-01"
COORDS, YEAR_BUILT = ["x", "y"], "yrbuilt"
DISTRICT = "district"  # If the roll has no such column, the study is by ninths of the map.
INPUTS = ["roll.csv", "transfers.csv"]
OUTPUTS = ["values.csv", "price_index.csv", "price_index.png", "value_map.png", "house_sheet.png"]
OUTPUTS += ["ratio_study.csv", "ratio_study.png"]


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


def value_the_roll(model: LogTargetRegressor, roll: pd.DataFrame, folder: Path) -> pd.DataFrame:
    """Returns the parcels that the sales support. The others get a reason, and no value."""
    parcels = roll.assign(date=pd.NaT)
    flags = model.support(parcels)
    houses = parcels[flags["supported"]]
    dollars = model.predict_frame(houses)[["median", "lower", "upper"]]
    dollars = dollars.round(-2).rename(columns={"median": "value"})
    values = roll[["parcel"]].join(dollars).join(flags)
    write_csv(values, folder / "values.csv")
    print(f"\nValues on {VALUATION_DATE}, with 95% intervals\n{values.iloc[:5, :4]}")
    print(f"{len(parcels) - len(houses):,} parcels are flagged, and left for an appraiser")
    return houses


def house_sheet(model: LogTargetRegressor, house: pd.DataFrame, table: pd.DataFrame) -> plt.Figure:
    """One page: why the house has its value, and the sales most like it."""
    found, grid = model.predict_frame(house).iloc[0], model.adjustment_grid(house).set_index("sale")
    amounts = grid.loc[:, "market":].drop(columns="adjusted")
    largest = amounts.abs().mean().nlargest(8).index
    lines = grid[["distance", "response", *largest]].rename(columns={"response": "price"})
    lines = lines.assign(
        others=amounts.drop(columns=largest).sum(axis=1), adjusted=grid["adjusted"]
    )
    sales = table.loc[grid.index]
    cells = pd.concat([sales["date"].dt.date, lines.map("{:z,.0f}".format)], axis=1).T

    figure, (top, bottom) = plt.subplots(2, figsize=(8.3, 9), layout="constrained")
    ExplanationDisplay.from_estimator(model, house, ax=top)
    top.set_title(f"From the average sale to the expected price, ${found['mean']:,.0f}")
    bottom.set_axis_off()
    bottom.set_title("The sales most like it, adjusted in dollars")
    labels = {"rowLabels": cells.index, "colLabels": sales["parcel"].tolist()}
    for cell in bottom.table(cells.to_numpy(), **labels, bbox=(0, 0, 1, 1)).get_celld().values():
        cell.set_text_props(parse_math=False)
    figure.suptitle(
        f"Parcel {house['parcel'].item()} on {VALUATION_DATE}: ${found['median']:,.0f}\n"
        f"95% interval ${found['lower']:,.0f} to ${found['upper']:,.0f}",
        parse_math=False,
    )
    return figure


def study_ratios(model: LogTargetRegressor, sold: pd.DataFrame, folder: Path) -> None:
    sold = sold[model.support(sold.drop(columns="price"))["supported"]]
    value = model.predict_frame(sold.drop(columns="price"))["median"]
    # The model resists gifts, but a study must not have them.
    price = sold["price"].where(sold["price"] > value / 20)
    east, north = (pd.cut(sold[name].fillna(0).rank(), 3, labels=False) for name in COORDS)
    study = ratio_study(price, value, by=sold.get(DISTRICT, 1 + east + 3 * north))
    write_csv(study, folder / "ratio_study.csv")
    print(f"\nLater sales, each valued at its date, without {price.isna().sum():,} gifts")
    print(study[["group", "n", "median_ratio", "cod", "prd", "prb", "small"]].round(3))
    RatioStudyDisplay.from_predictions(price, value).figure_.savefig(folder / "ratio_study.png")


def value_county(roll: pd.DataFrame, transfers: pd.DataFrame, folder: Path) -> None:
    sales = screened(transfers, roll)
    is_later = sales["date"] >= VALUATION_DATE

    table = roll.merge(sales[~is_later], on="parcel", how="left")
    spatial = HSEMRegressor(KNNWeights(10, coords=COORDS), unit_id="parcel")
    model = LogTargetRegressor(StackedTrendRegressor(spatial, valuation_date=VALUATION_DATE))
    stack = model.fit(table.drop(columns="price"), table["price"]).regressor_
    print(stack.summary())
    write_csv(stack.price_index(), folder / "price_index.csv")
    houses = value_the_roll(model, roll, folder)
    for name, figure in (
        ("price_index", PriceIndexDisplay.from_estimator(stack, name="log price").figure_),
        ("value_map", PredictionMapDisplay.from_estimator(stack, houses, name="log value").figure_),
        ("house_sheet", house_sheet(model, houses.iloc[[len(houses) // 2]], table)),
    ):
        figure.savefig(folder / f"{name}.png", dpi=110)
    if is_later.any():
        study_ratios(model, roll.merge(sales[is_later], on="parcel"), folder)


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
    print(f"\nWrote values.csv, and the other tables and pictures, to {folder}")


if __name__ == "__main__":
    main()
