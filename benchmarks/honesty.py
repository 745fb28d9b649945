"""What the stack claims of itself, beside its errors on hidden prices, from few columns to all."""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from sklearn_hsar import StackedTrendRegressor

from . import tables
from .common import NAMES, print_table, rmse
from .compare import worker
from .released import spatial_model, stack_values

# One text column, one 0/1 column and one number.
COLUMNS = {
    "Lucas": ("wall", lambda X: X["halfbaths"] > 0, "TLA"),
    "Ames": ("Neighborhood", lambda X: X["Central_Air"] == "Y", "Gr_Liv_Area"),
    "Seattle": ("area", lambda X: X["wfnt"] > 0, "tot_sf"),
}


def selections(name: str, X: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    (text, flag, number), places = COLUMNS[name], X.filter(["parcel", "x", "y"])
    yield "Coordinates", places
    yield "Text", places.assign(text=X[text].astype("category"))
    yield "0/1", places.assign(flag=flag(X).astype(int))
    yield "Number", places.assign(number=X[number])
    yield "All", X


def measure(kind: str, X: pd.DataFrame, truth: np.ndarray, y: np.ndarray) -> list[float]:
    """The claimed RMSE, that on the hidden prices, the coverage, and the plain model's RMSE
    on the numbers alone and with dummies.
    """
    warnings.simplefilter("ignore")
    hidden, spatial = np.isnan(y), spatial_model(kind, X)
    stack = StackedTrendRegressor(spatial, random_state=0).fit(X, y)
    found = stack.predict_frame(X)[hidden]
    numbers = X.astype(dict.fromkeys(X.select_dtypes("datetime"), "int64"))
    designs = numbers.select_dtypes("number"), pd.get_dummies(numbers, drop_first=True, dtype=float)
    return [
        stack.summary().statistics["held-out RMSE, stack"],
        rmse(found["mean"], truth[hidden]),
        np.mean((found["lower"] <= truth[hidden]) & (truth[hidden] <= found["upper"])),
        *(rmse(spatial.fit(design, y).impute()[hidden], truth[hidden]) for design in designs),
    ]


def rows(
    sets: dict[str, tables.Sales], args: argparse.Namespace, other: Any
) -> Iterator[list[str]]:
    for name, (table, truth) in sets.items():
        masks = list(tables.masked(truth, 0.8, args.masks))
        for columns, X in selections(name, table):
            for kind in NAMES:
                runs = Parallel(args.jobs)(delayed(measure)(kind, X, truth, y) for y in masks)
                claimed, true, coverage, *plain = np.mean(runs, axis=0)
                row = [name, columns, NAMES[kind], f"{true:.4f}", f"{claimed / true:.3f}"]
                row += [f"{coverage:.1%}", f"{true / min(plain):.3f}", ""]
                if other and columns == "All":
                    values = [other.submit(stack_values, kind, X, y).result() for y in masks]
                    errors = [
                        rmse(v[np.isnan(y)], truth[np.isnan(y)])
                        for v, y in zip(values, masks, strict=True)
                    ]
                    row[-1] = f"{true / np.mean(errors):.3f}"
                yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seattle", type=Path, help="a CSV of hpiR's seattle_sales")
    parser.add_argument("--against", type=Path, help="a checkout to compare with, on all columns")
    parser.add_argument("--masks", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1, help="masks fitted at once")
    parser.add_argument("--data", nargs="+", default=[*COLUMNS], choices=[*COLUMNS])
    args = parser.parse_args()
    sets = {"Lucas": tables.lucas(), "Ames": tables.ames()}
    if args.seattle:
        sets["Seattle"] = tables.seattle(args.seattle)
    sets = {name: sales for name, sales in sets.items() if name in args.data}
    header = ["Data", "Columns", "Model", "RMSE", "Claimed / true", "95% intervals hold"]
    header += ["Stack / plain", "Stack / other checkout"]
    with TemporaryDirectory() as folder:
        print_table(header, rows(sets, args, args.against and worker(args.against, folder)))


if __name__ == "__main__":
    main()
