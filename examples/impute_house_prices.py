"""Hide 90% of the prices in Lucas County, Ohio, and impute them.

Writes imputed_prices.csv and price_map.png to the folder given, by default output.
"""

import argparse
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression
from sklearn.metrics import root_mean_squared_error
from sklearn.utils import Bunch

from sklearn_hsar import HSAMRegressor, HSEMRegressor, StackedTrendRegressor
from sklearn_hsar.datasets import load_lucas_county
from sklearn_hsar.outputs import output_folder, write_csv
from sklearn_hsar.plotting import PredictionMapDisplay
from sklearn_hsar.weights import KNNWeights

Model = HSEMRegressor | HSAMRegressor | StackedTrendRegressor


def fit(name: str, model: Model, X: pd.DataFrame, lucas: Bunch) -> Model:
    start = time.perf_counter()
    model.fit(X, lucas.target)
    seconds, unsold, truth = time.perf_counter() - start, lucas.target.isna(), lucas.complete_target
    found = model.predict_frame(X)
    error = root_mean_squared_error(truth[unsold], found["mean"][unsold])
    covered = truth.between(found["lower"], found["upper"])[unsold].mean()
    print(f"  {name:28} RMSE {error:.4f}, 95% intervals hold {covered:.1%} ({seconds:.1f} s)")
    return model


def write_prices(model: Model, X: pd.DataFrame, lucas: Bunch, path: Path) -> None:
    logs = model.predict_frame(X)
    # exp(mean) is a typical price. The expected price, which is what adds up, is higher.
    prices = {
        "typical_price": logs["mean"],
        "expected_price": logs["mean"] + logs["std"] ** 2 / 2,
        "low_95": logs["lower"],
        "high_95": logs["upper"],
    }
    table = lucas.coords.join(np.exp(pd.DataFrame(prices)))[lucas.target.isna()]
    write_csv(table.round().astype(int).reset_index(names="house"), path)


def value_district(model: Model, X: pd.DataFrame, lucas: Bunch) -> None:
    """Neighbours' errors move together, so the interval of a total needs joint draws."""
    district = np.linalg.norm(lucas.coords - np.median(lucas.coords, axis=0), axis=1) < 1000
    unsold = np.isnan(lucas.target)
    draws = np.exp(model.sample_y(X[district & unsold], n_samples=1000, random_state=0))
    totals = (draws.sum(axis=0) + np.exp(lucas.target[district & ~unsold]).sum()) / 1e6
    low, high = np.quantile(totals, [0.025, 0.975])
    print(
        f"\nThe {district.sum()} houses within 1 km of the centre are worth ${totals.mean():.1f} "
        f"million (95% interval {low:.1f} to {high:.1f}).\n"
        f"They sold for ${np.exp(lucas.complete_target[district]).sum() / 1e6:.1f} million."
    )


def impute(folder: Path) -> None:
    lucas = load_lucas_county(as_frame=True, missing=0.9)
    # avalue is the assessor's own valuation, which would give the answer away.
    raw, sold = lucas.frame.drop(columns=["price", "avalue"]), lucas.target.notna()
    print(f"On the {(~sold).sum():,} hidden log prices")
    stack = StackedTrendRegressor(HSEMRegressor(KNNWeights(10, coords=["x", "y"])), random_state=0)
    fit("Stacked, from the raw table", stack, raw, lucas)
    plain = fit("H-SEM, the paper's design", HSEMRegressor(lucas.W), lucas.data, lucas)
    fit("H-SAM, the paper's design", HSAMRegressor(lucas.W), lucas.data, lucas)
    line = LinearRegression().fit(lucas.data[sold], lucas.target[sold]).predict(lucas.data[~sold])
    error = root_mean_squared_error(lucas.complete_target[~sold], line)
    print(f"  {'Least squares':28} RMSE {error:.4f}")
    print(f"\n{plain.summary()}")

    value_district(stack, raw, lucas)
    write_prices(stack, raw, lucas, folder / "imputed_prices.csv")
    display = PredictionMapDisplay.from_estimator(stack, raw, name="log price")
    display.figure_.savefig(folder / "price_map.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("output"))
    folder = parser.parse_args().folder
    try:
        with output_folder(folder, ["imputed_prices.csv", "price_map.png"]) as scratch:
            impute(scratch)
    except OSError as error:
        sys.exit(str(error))
    print(f"\nWrote {folder / 'imputed_prices.csv'} and {folder / 'price_map.png'}")


if __name__ == "__main__":
    main()
